"""From one date's typed rows to its clean quote table."""

from typing import Any

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.files.dates import option_date
from lvgp.files.fields import VOLS
from lvgp.market import american, black, cleaning, leftovers, negatives, tree
from lvgp.market.calendars import NONE, WEEKDAYS
from lvgp.market.cleaning import Sieve
from lvgp.market.curves import Curves
from lvgp.market.exercise import AMERICAN, EUROPEAN, IN_DOUBT, inferred_style, stated_style
from lvgp.market.forwards import Carry, find_carry
from lvgp.market.intrinsic import fresher_spot
from lvgp.market.parity import parity_rate
from lvgp.market.plausibility import doubts
from lvgp.market.quotes import COLUMNS, Quotes, Reading, set_beside, with_times
from lvgp.market.timing import Venue, market_time, maturities
from lvgp.market.units import PRICES, mids, rate_unit, settle_units
from lvgp.settings import MAX_EXPIRIES, MAX_MATURITY, MAX_QUOTES, ReadOptions

_ADVICE = {
    "days to expiry": "Pass --min-days 0 to keep short expiries.",
    "expired": "The quote date is not before the expiries; check --date and --date-order.",
    "zero or missing": "Files saved while the market is shut often hold no bids or asks.",
    "crossed": "The bids and asks may be swapped; name them with --column NAME=HEADER.",
    "neither call nor put": "Name the column that tells them apart with --column type=HEADER.",
    "maturity": "Name a column of dates with --column expiry=HEADER.",
    "strike": "Name a column of numbers with --column strike=HEADER.",
    "": "Check the spot, the rate and the units.",
}
_DISPROVING = 0.05
"""The share of a side's quotes below intrinsic value that staleness cannot explain."""


def clean_chain(
    table: pd.DataFrame, name: str, venue: Venue, options: ReadOptions, notes: list[str]
) -> Quotes:
    require_few_quotes(len(table))
    now = market_time(table, venue, notes)
    calendar = _calendar(now, venue, options, notes)
    day = pd.NaT if now is pd.NaT else now.normalize()
    _require_terms(table, now, options)
    dated = ((table["expiry"] - day).dt.days if day is not pd.NaT else table["days"]).fillna(
        table["days"]
    ) / 365
    table = _with_strikes(table.assign(maturity=maturities(table, now, venue, notes)), notes)
    negatives.refuse_negative_markets(table)
    by_delta = table["strike"].isna().all()
    table = settle_units(
        table.assign(strike=table["spot"]) if by_delta else table, dated, options, notes
    )
    table = _one_expiry(_with_decimal_rates(table, options, notes), day, options)
    table.attrs = {}
    in_vols = table[VOLS].notna().any(axis=None)
    if (table["venue"] == "deribit").any():  # Its prices are not discounted.
        table = table.assign(discount=table["discount"].fillna(1.0))
    if by_delta and (live := table["maturity"].between(1e-7, MAX_MATURITY)).any():
        from lvgp.market.deltas import with_delta_strikes  # Its root finders are slow to import.

        curves = find_carry(table[live], options, now, False, []).curves
        table = with_delta_strikes(table, curves, options, notes)

    sieve = Sieve(table)
    cleaning.drop_unusable_contracts(sieve, options.min_days)
    cleaning.drop_earlier_snapshots(sieve)
    listed = sieve.kept
    if listed["maturity"].nunique() > MAX_EXPIRIES:
        raise InputError(
            f"{listed['maturity'].nunique():,} expiries are past the limit of {MAX_EXPIRIES}. "
            "Quotes of one expiry must share one maturity."
        )
    cleaning.drop_unusable_values(sieve, *(VOLS if in_vols else PRICES))
    if not in_vols and not table["type_stated"].any():
        sieve.kept = sieve.kept.assign(type=_infer_type(sieve.kept, notes))
    cleaning.drop_duplicates(sieve)
    leftovers.drop_foreign_strikes(sieve)
    _require_some(sieve)

    style, why = stated_style(table, options)
    style, why = (style, why) if style else inferred_style(sieve.kept)
    found: list[str] = []
    carry = _carry(sieve, options, now, style == AMERICAN, found)
    if leftovers.drop_foreign_expiries(sieve, carry, now, notes):
        found = []
        carry = _carry(sieve, options, now, style == AMERICAN, found)
        listed = listed[~listed["maturity"].isin(leftovers.foreign_maturities(sieve.dropped))]
    if carry.margined:
        style, why = EUROPEAN, "the options are margined, so early exercise gains nothing"
    opening = "Warning: exercise is taken as" if why == IN_DOUBT else "Exercise is"
    notes += [f"{opening} {style.title()}: {why}.", *found]
    sieve.kept = _with_carry(sieve.kept, carry).assign(exercise=style)
    if in_vols:
        sieve.kept = _priced(sieve.kept, carry.curves)
        cleaning.drop_duplicates(sieve)
    elif style == AMERICAN:
        sieve.kept = american.european_equivalents(sieve.kept, carry.curves)
    before = sieve.kept
    cleaning.drop_broken_bounds(sieve)
    negatives.refuse_dear_puts(sieve, carry)
    _note_disproved_carry(before, sieve.kept, carry, notes)
    if not in_vols:
        cleaning.drop_ticks(sieve)
    _require_some(sieve)
    cleaning.drop_stale(sieve, carry.from_parity and style != AMERICAN)
    _note_lost_expiries(listed, sieve.kept, notes)

    notes += [f"Warning: {doubt}" for doubt in doubts(sieve.kept, sieve.dropped, now)]
    ordered = with_times(sieve.kept, now, calendar).sort_values(["maturity", "strike", "type"])
    quotes = Quotes(ordered[COLUMNS].reset_index(drop=True))
    unusable = listed.drop(sieve.kept.index).drop_duplicates(["maturity", "strike", "type"])
    if in_vols or not table["type_stated"].any():
        unusable = unusable.iloc[:0]
    quotes.reading = Reading(
        name,
        len(table),
        tuple(notes),
        sieve.dropped,
        set_beside(unusable, quotes),
        options.stated(),
    )
    return quotes


def _carry(
    sieve: Sieve, options: ReadOptions, now: Any, is_american: bool, notes: list[str]
) -> Carry:
    """Find the carry of the quotes that are kept, on the spot that they were quoted on."""
    priced = sieve.kept
    if priced[VOLS].notna().any(axis=None) and priced[["spot", "forward"]].isna().all(axis=None):
        priced = priced.assign(price=priced["last"].where(priced["last"] > 0))
        notes.append(
            "With no spot, the last prices serve for put-call parity, and for nothing else."
        )
    elif is_american and not options.futures and (spot := fresher_spot(priced)):
        notes.append(
            f"Warning: the spot, {priced['spot'].median():g}, is stale: deep options are offered "
            f"below what exercise would pay there. The quotes show {spot:.6g}, which is taken."
        )
        priced = priced.assign(spot=spot)
    return find_carry(priced, options, now, is_american, notes)


def require_few_quotes(count: int) -> None:
    if count > MAX_QUOTES:
        raise InputError(f"{count:,} quotes are past the limit of {MAX_QUOTES:,} a date.")


def _calendar(now: Any, venue: Venue, options: ReadOptions, notes: list[str]) -> str:
    if now is pd.NaT:
        if options.calendar and venue.calendar != NONE:
            raise InputError(f"--calendar {venue.calendar} needs a quote date; pass --date too.")
        return NONE
    if venue.calendar == WEEKDAYS and not options.calendar:
        notes.append("The market trades on every weekday; --calendar names its exchange.")
    return venue.calendar


def _require_some(sieve: Sieve) -> None:
    if sieve.kept.empty:
        counts = sieve.dropped["reason"].value_counts()
        listed = "; ".join(f"{count:,} {reason}" for reason, count in counts.items())
        advice = next((text for cause, text in _ADVICE.items() if cause in counts.index[0]), "")
        raise InputError(f"No usable quote is left ({listed}). {advice}".strip())


def _with_strikes(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    if table["strike"].notna().any() or table["moneyness"].isna().all():
        return table
    stated = table.attrs.get("stated", {})
    unit = 100.0 if "moneyness" in stated or table["moneyness"].median() > 10 else 1.0
    name = stated.get("base", "spot") if table["forward"].notna().any() else "spot"
    base = table[name].fillna(table["forward"])
    if base.isna().all():
        notes.append(f"Strikes are moneyness and there is no spot, so it is taken as {unit:g}.")
        return table.assign(spot=unit, strike=table["moneyness"])
    notes.append(f"Strikes are moneyness times the {name}.")
    return table.assign(strike=table["moneyness"] / unit * base)


def _one_expiry(table: pd.DataFrame, day: Any, options: ReadOptions) -> pd.DataFrame:
    if options.expiry is None:
        return table
    wanted = option_date("--expiry", options.expiry, options.date_order).normalize()
    chosen = table["expiry"] == wanted
    if day is not pd.NaT:
        chosen |= (table["maturity"] * 365 - (wanted - day).days).abs() < 0.5
    if not chosen.any():
        listed = ", ".join(f"{e:%Y-%m-%d}" for e in sorted(table["expiry"].dropna().unique()))
        raise InputError(
            f"No contract expires on --expiry {wanted:%Y-%m-%d}; "
            f"the file has {listed or 'no expiry dates'}."
        )
    return table[chosen]


def _require_terms(table: pd.DataFrame, now: Any, options: ReadOptions) -> None:
    """Ask at once for all that is missing."""
    needs = []
    if now is pd.NaT and table[["maturity", "days"]].isna().all(axis=None):
        needs.append(("expiries but no quote date", "--date YYYY-MM-DD"))
    if table[["spot", "forward", "moneyness"]].isna().all(axis=None):
        priced = table[(mids(table) > 0) | (table["last"] > 0)]
        sides = priced.groupby(["expiry", "maturity", "days", "strike"], dropna=False)["type"]
        quoted = len(priced) or table[VOLS].notna().any(axis=None)
        if quoted and not (sides.nunique() > 1).any():
            has_rate = options.rate is not None or table["rate"].notna().any()
            cause = "no spot or forward, and no call and put prices that share a strike"
            needs.append((cause, "--spot" if has_rate else "--spot, with --rate and --dividend"))
    if needs:
        causes, flags = zip(*needs, strict=True)
        raise InputError(f"The file has {'; and '.join(causes)}; pass {' and '.join(flags)}.")


def _with_decimal_rates(
    table: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    stated, usual = (table.attrs.get(name, {}) for name in ("stated", "usual"))
    for name in ("rate", "dividend"):
        largest = table[name][np.isfinite(table[name])].abs().max()
        if largest > 0 and getattr(options, name) is None:
            unit = stated.get(name) or options.rate_unit
            implied = (
                parity_rate(table.assign(price=mids(table)))
                if name == "rate" and largest > 0.1
                else np.nan
            )
            if (unit or rate_unit(largest, implied, usual.get(name))) == "percent":
                table, usual = (
                    table.assign(**{name: table[name] / 100}),
                    {**usual, "dividend": "percent"},
                )
                notes.append(f"The {name} column is in percent.")
    return table


def _infer_type(table: pd.DataFrame, notes: list[str]) -> str:
    steps = table.sort_values("strike").groupby("maturity")["price"].diff().dropna()
    for side, sign in (("call", -1), ("put", 1)):
        if len(steps) and (sign * steps >= 0).mean() >= 0.9 and (sign * steps > 0).any():
            notes.append(f"There is no type column; the prices move with strike as {side}s do.")
            return side
    if table.empty:
        return ""
    raise InputError("Calls cannot be told from puts; name the column with --column type=HEADER.")


def _priced(table: pd.DataFrame, curves: Curves) -> pd.DataFrame:
    """Implied vols as prices; without a stated type, those of out-of-the-money options."""
    natural = np.where(table["strike"] >= table["forward"], "call", "put")
    side = table["type"].where(table["type"] != "", natural)
    bid, ask, price = (
        black.black_price(
            table[name],
            table["maturity"],
            table["strike"],
            forward=table["forward"],
            discount=table["discount"],
            is_call=side == "call",
        )
        for name in VOLS
    )
    price = np.where(np.isnan(bid), price, (bid + ask) / 2)
    table, premium = table.assign(type=side), np.zeros(len(table))
    if table["exercise"].iloc[0] == AMERICAN:
        vol = ((table["bid_vol"] + table["ask_vol"]) / 2).fillna(table["implied_vol"])
        premium = tree.premiums(curves, table, vol.to_numpy())
    return table.assign(
        bid=bid + premium, ask=ask + premium, price=price + premium, exercise_premium=premium
    )


def _with_carry(table: pd.DataFrame, carry: Carry) -> pd.DataFrame:
    curves = carry.curves
    index = np.searchsorted(curves.maturities, table["maturity"])
    return table.assign(
        spot=curves.spot,
        forward=curves.forwards[index],
        discount=curves.discounts[index],
        forward_sd=carry.forward_sds[index],
        rate_sd=carry.rate_sd,
        dividends=str(curves.dividends),
        futures=curves.futures,
        exercise_premium=0.0,
    )


def _note_disproved_carry(
    before: pd.DataFrame, after: pd.DataFrame, carry: Carry, notes: list[str]
) -> None:
    """A wrong forward puts one side's deep quotes below their intrinsic value."""
    if carry.from_parity:
        return
    lost = before.drop(after.index)
    floor = (
        lost["discount"]
        * (lost["forward"] - lost["strike"])
        * np.where(lost["type"] == "call", 1, -1)
    )
    highest = lost["ask"].fillna(lost["price"] + cleaning.price_tick(before) / 2)
    under = lost[highest - lost["exercise_premium"] < floor]
    for side, count in under["type"].value_counts().items():
        if count >= max(3, _DISPROVING * (total := (before["type"] == side).sum())):
            fix = (
                "Pass --dividend, --dividends or --rate"
                if carry.assumed
                else "Check the spot, rate and dividends"
            )
            notes.append(
                f"Warning: {count} of {total} {side}s lie below their intrinsic value, which "
                f"disproves the {'assumed' if carry.assumed else 'given'} carry, so forwards and "
                f"vols are wrong. {fix}."
            )


def _note_lost_expiries(listed: pd.DataFrame, kept: pd.DataFrame, notes: list[str]) -> None:
    lost = np.setdiff1d(listed["maturity"], kept["maturity"])
    if len(lost):
        days = ", ".join(f"{365 * t:.0f}" for t in lost[:8]) + (", ..." if len(lost) > 8 else "")
        notes.append(
            f"Warning: {len(lost)} of {listed['maturity'].nunique()} expiries have no usable quote "
            f"({days} days). Files taken after hours hold zero bids and asks; last prices are "
            "not used in their place."
        )
