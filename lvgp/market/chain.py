"""From one date's typed rows to its clean quote table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.files.advice import MendableError, Remedy
from lvgp.files.fields import VOLS
from lvgp.files.layout import Layout
from lvgp.market import american, black, cleaning, leftovers, negatives, tree
from lvgp.market.assumptions import market_notes
from lvgp.market.cleaning import Sieve
from lvgp.market.curves import Curves
from lvgp.market.exercise import Style, inferred_style, stated_style
from lvgp.market.forwards import GIVEN_CARRY, Carry, find_carry
from lvgp.market.intrinsic import fresher_spot
from lvgp.market.plausibility import doubts
from lvgp.market.quotes import COLUMNS, Quotes, Reading, set_beside, with_times
from lvgp.market.reasons import Reason, dropped_for
from lvgp.market.terms import settled_terms
from lvgp.market.units import PRICES
from lvgp.market.venue import Venue, wall_clock_zone
from lvgp.notes import Note, WarningNote
from lvgp.options.limits import MAX_EXPIRIES, MAX_QUOTES
from lvgp.options.reading import ReadOptions
from lvgp.venues.record import AMERICAN, EUROPEAN

_HINTS: dict[str, str] = {
    Reason.EXPIRED: "The quote date is not before the expiries.",
    **dict.fromkeys(
        (Reason.NO_BID, Reason.NO_ASK, Reason.NO_PRICE, Reason.NO_VOL),
        "Files saved while the market is shut often hold no bids or asks.",
    ),
    Reason.BAD_TYPE: "Name the column that tells them apart with --column type=HEADER.",
    Reason.BAD_MATURITY: "Name a column of dates with --column expiry=HEADER.",
    Reason.BAD_STRIKE: "Name a column of numbers with --column strike=HEADER.",
    **dict.fromkeys(
        (Reason.NO_TIME_VALUE, Reason.DEAR_CALL, Reason.DEAR_PUT),
        "Check the spot, the rate and the units.",
    ),
}
"""What to tell a user whose quotes were all dropped, by the commonest reason."""
_DISPROVING = 0.05
"""The share of a side's quotes below intrinsic value that staleness cannot explain."""


def clean_chain(
    table: pd.DataFrame,
    layout: Layout,
    name: str,
    venue: Venue,
    options: ReadOptions,
    notes: list[Note],
) -> Quotes:
    """Return the quotes in `table`, which holds one date's typed rows from the file `name`."""
    require_few_quotes(len(table))
    given = options.stated()
    options = _with_market_terms(options, table, venue, notes)
    table, now, calendar, settlement = settled_terms(table, layout, venue, options, notes)
    in_vols = table[VOLS].notna().any(axis=None)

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
    _require_some(sieve, layout)

    style = stated_style(table, options)
    style = style if style.name else inferred_style(sieve.kept, venue.market)
    found: list[Note] = []
    carry = _carry(sieve, options, now, style.name == AMERICAN, found)
    if leftovers.drop_foreign_expiries(sieve, carry, now, notes):
        found = []
        carry = _carry(sieve, options, now, style.name == AMERICAN, found)
        listed = listed[~listed["maturity"].isin(leftovers.foreign_maturities(sieve.dropped))]
    if carry.margined:
        style = Style(EUROPEAN, "the options are margined, so early exercise gains nothing")
    notes += [style.note(), *found]
    given_carry = sieve.kept.groupby("maturity")[GIVEN_CARRY].median()
    sieve.kept = _with_carry(sieve.kept, carry).assign(exercise=style.name)
    if in_vols:
        sieve.kept = _priced(sieve.kept, carry.curves)
        cleaning.drop_duplicates(sieve)
    elif style.name == AMERICAN:
        sieve.kept = american.european_equivalents(sieve.kept, carry.curves)
    before = sieve.kept
    cleaning.drop_broken_bounds(sieve)
    negatives.refuse_dear_puts(sieve, carry)
    _note_disproved_carry(before, sieve.kept, carry, notes)
    if not in_vols:
        cleaning.drop_ticks(sieve)
    _require_some(sieve, layout)
    cleaning.drop_stale(sieve, carry.from_parity and style.name != AMERICAN)
    _note_lost_expiries(listed, sieve.kept, notes)

    notes += market_notes(sieve.kept, now, venue, style, carry.curves)
    notes += doubts(sieve.kept, sieve.dropped, now)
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
        given,
        explanation=layout.explanation,
        underlying=str(table["underlying"].max()),
        zone=wall_clock_zone(table, venue),
        settlement=settlement,
        given_carry=given_carry.assign(forward_found=carry.curves.forwards),
        is_in_vols=bool(in_vols),
    )
    return quotes


def _with_market_terms(
    options: ReadOptions, table: pd.DataFrame, venue: Venue, notes: list[Note]
) -> ReadOptions:
    """Turn on the options that the market's record, or the names of its futures, imply."""
    market = venue.market
    name = table["underlying"].max()
    is_on_futures = market.is_on_futures or table["future"].nunique() > 1
    if is_on_futures and not options.futures:
        notes.append(Note(f"Options on {name} follow its futures, so each expiry has its own."))
    if market.is_margined and not options.margined:
        notes.append(
            Note(f"Options on {name} are margined like futures, so no premium is discounted.")
        )
    return replace(
        options,
        futures=options.futures or is_on_futures,
        margined=options.margined or market.is_margined,
    )


def _carry(
    sieve: Sieve, options: ReadOptions, now: pd.Timestamp, is_american: bool, notes: list[Note]
) -> Carry:
    """Find the carry of the quotes that are kept, on the spot that they were quoted on."""
    priced = sieve.kept
    if priced[VOLS].notna().any(axis=None) and priced[["spot", "forward"]].isna().all(axis=None):
        priced = priced.assign(price=priced["last"].where(priced["last"] > 0))
        notes.append(
            Note("With no spot, the last prices serve for put-call parity, and for nothing else.")
        )
    elif is_american and not options.futures and (spot := fresher_spot(priced)):
        notes.append(
            WarningNote(
                f"the spot, {priced['spot'].median():g}, is stale: deep options are offered "
                f"below what exercise would pay there. The quotes show {spot:.6g}, which is taken."
            )
        )
        priced = priced.assign(spot=spot)
    return find_carry(priced, options, now, is_american, notes)


def require_few_quotes(count: int) -> None:
    """Refuse a chain that is past the limit."""
    if count > MAX_QUOTES:
        raise InputError(f"{count:,} quotes are past the limit of {MAX_QUOTES:,} a date.")


def _require_some(sieve: Sieve, layout: Layout) -> None:
    """Refuse a chain of which no quote is left, with the likeliest remedies."""
    if not sieve.kept.empty:
        return
    counts = sieve.dropped["reason"].value_counts()
    listed = "; ".join(f"{count:,} {reason}" for reason, count in counts.items())
    remedies = []
    headers = layout.headers
    if dropped_for(sieve.dropped, Reason.TOO_SHORT).any():
        remedies.append(Remedy({"min_days": 0}))
    if counts.index[0] == Reason.CROSSED and {"bid", "ask"} <= headers.keys():
        remedies.append(Remedy({"column": {"bid": headers["ask"], "ask": headers["bid"]}}))
    hint = _HINTS.get(counts.index[0], "")
    raise MendableError(f"No usable quote is left ({listed})", remedies, hint)


def _infer_type(table: pd.DataFrame, notes: list[Note]) -> str:
    """Tell calls from puts by how their prices move with the strike."""
    steps = table.sort_values("strike").groupby("maturity")["price"].diff().dropna()
    for side, sign in (("call", -1), ("put", 1)):
        if len(steps) and (sign * steps >= 0).mean() >= 0.9 and (sign * steps > 0).any():
            notes.append(
                Note(f"There is no type column; the prices move with strike as {side}s do.")
            )
            return side
    if table.empty:
        return ""
    raise InputError(
        "Calls cannot be told from puts, and no column's two codes part their prices; add a column "
        "`type`."
    )


def _priced(table: pd.DataFrame, curves: Curves) -> pd.DataFrame:
    """Turn implied vols into prices. A quote without a type is taken as out of the money."""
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
    """Give each quote its expiry's forward and discount."""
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
    before: pd.DataFrame, after: pd.DataFrame, carry: Carry, notes: list[Note]
) -> None:
    """Warn if many deep quotes lie below their intrinsic value.

    A wrong forward does that to one side.
    """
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
                WarningNote(
                    f"{count} of {total} {side}s lie below their intrinsic value, which "
                    f"disproves the {'assumed' if carry.assumed else 'given'} carry, so forwards "
                    f"and vols are wrong. {fix}."
                )
            )


def _note_lost_expiries(listed: pd.DataFrame, kept: pd.DataFrame, notes: list[Note]) -> None:
    """Warn of the expiries that have no usable quote."""
    lost = np.setdiff1d(listed["maturity"], kept["maturity"])
    if len(lost):
        days = ", ".join(f"{365 * t:.0f}" for t in lost[:8]) + (", ..." if len(lost) > 8 else "")
        notes.append(
            WarningNote(
                f"{len(lost)} of {listed['maturity'].nunique()} expiries have no usable quote "
                f"({days} days). Files taken after hours hold zero bids and asks; last prices are "
                "not used in their place."
            )
        )
