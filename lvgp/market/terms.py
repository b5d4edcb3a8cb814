"""Settle one date's times, units and strikes, before any quote is judged."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.files.advice import MendableError, Remedy
from lvgp.files.dates import option_date
from lvgp.files.fields import VOLS
from lvgp.files.layout import Layout
from lvgp.files.numbers import number
from lvgp.files.values import with_chosen_values
from lvgp.market import cleaning, negatives
from lvgp.market.assumptions import idle_options
from lvgp.market.calendars import NONE
from lvgp.market.expiries import settlement_of, with_months_dated, years_of_sessions
from lvgp.market.forwards import find_carry
from lvgp.market.parity import parity_rate
from lvgp.market.units import counts_sessions, mids, rate_unit, settle_units
from lvgp.market.venue import Venue, market_time
from lvgp.notes import Note
from lvgp.options.limits import MAX_MATURITY
from lvgp.options.reading import TRADING_DAYS, YEARS_IN, ReadOptions
from lvgp.venues.record import WEEKDAYS


class Terms(NamedTuple):
    """One date's rows, with the time at which they were quoted."""

    table: pd.DataFrame  # In years, currency and decimals, with a strike for each row.
    now: pd.Timestamp  # When the market stood as quoted, or NaT.
    calendar: str
    settlement: str  # As `Market.settlement` has it.


def settled_terms(
    table: pd.DataFrame, layout: Layout, venue: Venue, options: ReadOptions, notes: list[Note]
) -> Terms:
    """Give every row a maturity in years, a strike in currency, and rates as decimals."""
    table = with_chosen_values(table, layout, options, notes)
    now = market_time(table, venue, options, notes)
    calendar = _calendar(now, venue, options, notes)
    day = pd.NaT if now is pd.NaT else now.normalize()
    table = with_months_dated(table, now, venue, options, notes)
    _require_terms(table, layout, now, options)
    table = _with_days_in_their_unit(table, now, options)
    notes += idle_options(options, _uses_of_options(table, layout, options))

    dated = (table["expiry"] - day).dt.days if day is not pd.NaT else table["days"]
    dated = dated.fillna(table["days"]) / 365
    is_spanned = table["maturity"].notna()
    is_counted = ~is_spanned & (table["expiry"].isna() | (now is pd.NaT))
    settlement = settlement_of(table, now, venue, options, notes)
    table = table.assign(maturity=settlement.maturity, settlement_is_assumed=settlement.is_assumed)
    of_forward = table["strike"].isna().all() and table.attrs["stated"].get("base") == "forward"
    table = _with_strikes(table, notes)
    negatives.refuse_negative_markets(table)
    by_delta = table["strike"].isna().all()
    is_in_coin = venue.market.is_in_coin and (table["exchange"] != "").any()
    table = table.assign(strike=table["spot"]) if by_delta else table
    table = settle_units(table, dated, is_in_coin, options, notes)
    table = _with_sessions_counted(table, is_counted, now, venue, options, notes)
    if is_spanned.any() and table["stamp"].nunique() > 1:
        table = table.assign(maturity=cleaning.at_the_last_stamp(table))
    table = _one_expiry(_with_decimal_rates(table, options, notes), day, options)
    table.attrs = {}
    if is_in_coin:
        table = table.assign(discount=table["discount"].fillna(1.0))
    if by_delta or (of_forward and table["forward"].isna().all()):
        table = _with_strikes_from_carry(table, by_delta, now, options, notes)
    return Terms(table, now, calendar, settlement.usual)


def _uses_of_options(table: pd.DataFrame, layout: Layout, options: ReadOptions) -> dict[str, bool]:
    """Return whether this file has a use for each option that only some files need."""
    in_vols = bool(table[VOLS].notna().any(axis=None))
    by_delta = bool(table[["strike", "moneyness"]].isna().all(axis=None))
    has_curve = options.rate is not None and not np.isfinite(number(options.rate))
    return dict.fromkeys(("delta_convention", "atm_convention", "butterfly"), by_delta) | {
        "vol_unit": in_vols,
        "price_unit": not in_vols,
        "maturity_unit": bool(table["bare_maturity"].any()),
        "rate_unit": has_curve or bool(table[["rate", "dividend"]].notna().any(axis=None)),
        "matrix_rows": layout.is_matrix,
        "sheet": layout.is_from_workbook,
    }


def _with_days_in_their_unit(
    table: pd.DataFrame, now: pd.Timestamp, options: ReadOptions
) -> pd.DataFrame:
    """Take a lone column of days as plain numbers in the unit that was stated."""
    stated = table.attrs["stated"]
    unit = options.maturity_unit or stated.get("days")
    is_alone = table["maturity"].isna().all() and (now is pd.NaT or table["expiry"].isna().all())
    if not (is_alone and unit in (options.maturity_unit, TRADING_DAYS) and unit):
        return table
    table = table.assign(maturity=table["days"], days=np.nan, bare_maturity=True)
    table.attrs["stated"] = stated | {"maturity": unit}
    return table


def _with_sessions_counted(
    table: pd.DataFrame,
    is_counted: pd.Series,
    now: pd.Timestamp,
    venue: Venue,
    options: ReadOptions,
    notes: list[Note],
) -> pd.DataFrame:
    """Turn trading days into calendar years. `is_counted` marks those from a column of days."""
    if (options.maturity_unit or table.attrs["stated"].get("maturity")) == TRADING_DAYS:
        is_counted = table["bare_maturity"]
        counts = table["maturity"] / YEARS_IN[TRADING_DAYS]
    elif is_counted.all() and counts_sessions(table):
        notes.append(
            Note("Days are trading days, as the file's own vols show; see --maturity-unit.")
        )
        counts = table["days"]
    else:
        return table
    return table.assign(
        maturity=table["maturity"].mask(
            is_counted, years_of_sessions(counts.round(9), now, venue.hours)
        )
    )


def _with_strikes_from_carry(
    table: pd.DataFrame, by_delta: bool, now: pd.Timestamp, options: ReadOptions, notes: list[Note]
) -> pd.DataFrame:
    """Find the strikes of vols that are quoted by delta, or as a share of the forward."""
    is_live = table["maturity"].between(1e-7, MAX_MATURITY)
    if not is_live.any():
        return table
    curves = find_carry(table[is_live], options, now, False, []).curves
    if by_delta:
        from lvgp.market.deltas import with_delta_strikes  # Its root finders are slow to import.

        return with_delta_strikes(table, curves, options, notes)
    growth = curves.forward(table["maturity"].where(is_live, 0.0).to_numpy()) / curves.spot
    return table.assign(strike=table["strike"] * growth)


def _calendar(now: pd.Timestamp, venue: Venue, options: ReadOptions, notes: list[Note]) -> str:
    """Return the calendar on which variance accrues. Without a date it is even."""
    if now is pd.NaT:
        if options.calendar and venue.calendar != NONE:
            raise InputError(f"--calendar {venue.calendar} needs a quote date; pass --date too.")
        return NONE
    if venue.calendar == WEEKDAYS and not options.calendar:
        notes.append(Note("The market trades on every weekday; --calendar names its exchange."))
    return venue.calendar


def _with_strikes(table: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    """Find the strikes of quotes that are given by moneyness."""
    if table["strike"].notna().any() or table["moneyness"].isna().all():
        return table
    stated = table.attrs.get("stated", {})
    unit = 100.0 if "moneyness" in stated or table["moneyness"].median() > 10 else 1.0
    name = stated.get("base", "spot")
    # Until the forwards are known, the spot stands in for them.
    base = table[name].fillna(table["forward"]).fillna(table["spot"])
    if base.isna().all():
        notes.append(
            Note(f"Strikes are moneyness and there is no spot, so it is taken as {unit:g}.")
        )
        return table.assign(spot=unit, strike=table["moneyness"])
    notes.append(Note(f"Strikes are moneyness times the {name}."))
    return table.assign(strike=table["moneyness"] / unit * base)


def _one_expiry(table: pd.DataFrame, day: pd.Timestamp, options: ReadOptions) -> pd.DataFrame:
    """Keep only the contracts of `--expiry`, if that is given."""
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


def _require_terms(
    table: pd.DataFrame, layout: Layout, now: pd.Timestamp, options: ReadOptions
) -> None:
    """Ask at once for all that is missing."""
    needs = []
    if now is pd.NaT and table[["maturity", "days"]].isna().all(axis=None):
        stand_in = table["expiry"].min() - pd.Timedelta(days=30)
        asked = Remedy({"date": str(stand_in)[:10]}, "--date YYYY-MM-DD")
        if "date" in layout.guesses:
            asked = Remedy({"column": {"date": layout.guesses["date"]}})
        needs.append(("expiries but no quote date", asked))
    if table[["spot", "forward", "moneyness"]].isna().all(axis=None):
        priced = table[(mids(table) > 0) | (table["last"] > 0)]
        sides = priced.groupby(["expiry", "maturity", "days", "strike"], dropna=False)["type"]
        quoted = len(priced) or table[VOLS].notna().any(axis=None)
        if quoted and not (sides.nunique() > 1).any():
            has_rate = options.rate is not None or table["rate"].notna().any()
            cause = "no spot or forward, and no call and put prices that share a strike"
            wording = "--spot" if has_rate else "--spot, with --rate and --dividend"
            needs.append((cause, Remedy({"spot": _stand_in_spot(table)}, wording)))
    if needs:
        causes, remedies = zip(*needs, strict=True)
        both = functools.reduce(Remedy.then, remedies)
        raise MendableError(f"The file has {'; and '.join(causes)}", [both])


def _stand_in_spot(table: pd.DataFrame) -> float:
    """Return a spot with which a trial can read the quotes: one that leaves no intrinsic value."""
    calls, puts = (table["strike"][table["type"] != side] for side in ("put", "call"))
    values = mids(table).fillna(0)
    # A call is worth more than the spot less its strike, and a put than the reverse.
    limits = [(calls + values).min(), (puts - values).max()]
    found = pd.Series([*limits, table["strike"].dropna().median()]).where(lambda x: x > 0).dropna()
    return float(found.median()) if len(found) else 100.0


def _with_decimal_rates(
    table: pd.DataFrame, options: ReadOptions, notes: list[Note]
) -> pd.DataFrame:
    """Convert the columns of rates and dividend yields that are in percent."""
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
                table = table.assign(**{name: table[name] / 100})
                usual = {**usual, "dividend": "percent"}
                notes.append(Note(f"The {name} column is in percent."))
    return table
