"""From what a file says of each contract's expiry to its maturity in years."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.files.advice import MendableError, Remedy
from lvgp.market.calendars import sessions
from lvgp.market.timing import (
    is_formal_saturday,
    settlement_times,
    settles_in_the_morning,
    time_of_day,
    years_between,
)
from lvgp.market.venue import Venue, on_wall_clock, wall_clock_zone
from lvgp.notes import Note, WarningNote
from lvgp.options.reading import TRADING_DAYS, YEARS_IN, ReadOptions
from lvgp.venues.expiry_rules import expiry_day, weekly_rule
from lvgp.venues.record import AT_THE_CLOSE, AT_THE_OPEN, WEEKDAYS, Market

_USUAL_RULES = ("third-friday", "third-wednesday", "second-thursday", "last-thursday")
_LONGEST_PAST = 62
"""A month that began more days ago is likely a day without its year, such as `Mar 21`."""
_END_OF_DAY = time_of_day("23:59")


class Settlement(NamedTuple):
    """When a chain's contracts settle."""

    usual: str  # As `Market.settlement` has it, for a contract that does not say otherwise.
    maturity: pd.Series  # In years, of each row.
    is_assumed: pd.Series  # For each row, whether nothing gave its time of day.


def with_months_dated(
    table: pd.DataFrame, now: pd.Timestamp, venue: Venue, options: ReadOptions, notes: list[Note]
) -> pd.DataFrame:
    """Give each contract month its day, by the option or else by the market's rule."""
    is_open = (table["month"] != "") & table[["expiry", "maturity", "days"]].isna().all(axis=1)
    months = sorted(table["month"][is_open].unique())
    if not months:
        if options.expiry_rule:
            notes.append(
                WarningNote("--expiry-rule has no effect, since no expiry is a bare month.")
            )
        return table
    rules = {month: rule_of(month, venue.market, options.expiry_rule) for month in months}
    if not all(rules.values()):
        raise MendableError(
            f"The expiries are contract months, such as {months[0]}, and the day on which this "
            "market's expire is not known",
            [Remedy({"expiry_rule": _USUAL_RULES[0]}, f"--expiry-rule {_USUAL_RULES[0]}")],
            f"If that is not its day, give the one that is, such as {', '.join(_USUAL_RULES[1:])}.",
        )
    first = pd.Timestamp(months[0][:7])
    if now is not pd.NaT and (now - first).days > _LONGEST_PAST:
        raise InputError(
            f"An expiry reads as the month {months[0]}, long before the quotes; write expiries as "
            "whole dates, with their years."
        )
    year = (first if now is pd.NaT else now).year
    days = {month: day_of(month, rules[month], venue.market, venue.hours, year) for month in months}
    named = ", ".join(dict.fromkeys(rules.values()))
    notes.append(Note(f"Contract months expire by the rule {named}; see --expiry-rule."))
    found = pd.to_datetime(table["month"].where(is_open).map(days)).dt.as_unit("us")
    return table.assign(expiry=table["expiry"].fillna(found))


def rule_of(month: str, market: Market, chosen: str | None = None) -> str:
    """Return the rule for a month as `contract_month` writes it, or nothing if none is known."""
    month, _, week = month.partition(" ")
    return weekly_rule(week) if week else chosen or market.expiry_rule(month) or ""


def day_of(month: str, rule: str, market: Market, hours: str, year: int) -> pd.Timestamp:
    """Return a month's expiry, by the calendar `hours` as it is known in `year`."""
    business_days = sessions(market.business_days or hours, year).days
    return expiry_day(pd.Timestamp(month[:7]), rule, business_days, market.postpones)


def settlement_of(
    table: pd.DataFrame, now: pd.Timestamp, venue: Venue, options: ReadOptions, notes: list[Note]
) -> Settlement:
    """Return each contract's maturity: from stated years, else its expiry, else its days."""
    stated = table["maturity"]
    by_days = table["days"] / 365
    is_dated = stated.isna() & table["expiry"].notna()
    if now is pd.NaT or not is_dated.any():
        if options.settlement_time:
            notes.append(
                WarningNote("--settlement-time has no effect, since no expiry date is used.")
            )
        return Settlement(AT_THE_CLOSE, stated.fillna(by_days), is_dated & False)
    market = venue.on_its_clock(now.year)
    chosen = str(options.settlement_time or "")
    usual = market.settlement or chosen or AT_THE_CLOSE
    if usual == AT_THE_CLOSE and market.hours:
        usual = market.hours[1]
    is_saturday = is_formal_saturday(table["expiry"])
    morning = settles_in_the_morning(table)
    is_untold = (table["root"] == "") & (table["morning"] == "")
    if is_saturday.any():
        notes.append(Note("Saturday expiries settle on the trading day before."))
        # Only the monthly contracts expired on a Saturday.
        morning |= is_saturday & is_untold & bool(market.morning_roots)
    if morning.any():
        notes.append(
            Note("Monthly index contracts settle at the open, and the others at the close.")
        )
    expiry, own = _stated_times(table, now, venue)
    # Vendors put the close beside every expiry, even one that settles at the open.
    own = own.mask(morning)
    by_rule = settlement_times(expiry, morning, venue.hours, now.year, usual)
    is_assumed = is_dated & own.isna() & ~morning & (table["morning"] == "")
    if market.settlement:
        could_be_morning = is_untold & expiry.dt.day.between(15, 21) & (expiry.dt.day_of_week == 4)
        is_assumed &= could_be_morning & (market.afternoon_root is not None)
    if options.settlement_time:
        if not is_assumed.any():
            notes.append(
                WarningNote("--settlement-time has no effect, since the file or its market tells.")
            )
        own = own.fillna((expiry + time_of_day(chosen)).where(is_assumed))
        is_assumed &= False
    elif not market.settlement and own.notna().any():
        usual = own.dropna().dt.strftime("%H:%M").mode()[0]
    if usual not in (AT_THE_CLOSE, "08:00"):
        notes.append(Note(f"Contracts settle at {'the open' if usual == AT_THE_OPEN else usual}."))
    maturity = stated.fillna(years_between(now, own.fillna(by_rule))).fillna(by_days)
    return Settlement(usual, maturity, is_assumed)


def _stated_times(
    table: pd.DataFrame, now: pd.Timestamp, venue: Venue
) -> tuple[pd.Series, pd.Series]:
    """Return the expiries, and the times of settlement that the file gives, on the market's clock.

    Vendors also write a bare date as midnight, the day's last minute, or an hour when all is shut.
    """
    # Beside a bare date, and with no market's close, there is no time of day to count from.
    if table["settles"].isna().all() or (venue.hours == WEEKDAYS and not table["timed"].any()):
        return table["expiry"], table["settles"].mask(table["settles"].notna())
    times = on_wall_clock(table["settles"], table["settles_offset"], wall_clock_zone(table, venue))
    days = times.dt.normalize()
    expiry = table["expiry"].mask(times == days, days)
    is_real = (times > days) & (times - days < _END_OF_DAY) & (days == expiry)
    if venue.hours != WEEKDAYS:
        opens, closes = (
            settlement_times(expiry, is_real & False, venue.hours, now.year, end)
            for end in (AT_THE_OPEN, AT_THE_CLOSE)
        )
        is_real &= times.between(opens, closes)
    return expiry, times.where(is_real)


def years_of_sessions(counts: pd.Series, now: pd.Timestamp, hours: str) -> pd.Series:
    """Return the years to the close of the session that lies each of `counts` ahead.

    Without a date, a year has 252 sessions.
    """
    if now is pd.NaT:
        return counts * YEARS_IN[TRADING_DAYS]
    known = sessions(hours, now.year)
    ahead = years_between(now, known.closes[known.on_or_before(now.normalize()) :])
    return pd.Series(np.interp(counts, np.arange(len(ahead)), ahead, right=np.inf), counts.index)
