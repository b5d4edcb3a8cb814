"""Which market a chain is from, and when it stood as quoted."""

import datetime
import zoneinfo
from typing import NamedTuple

import pandas as pd

from lvgp.market.calendars import CLOSE, NONE, calendar_name, sessions
from lvgp.market.timing import DAY, time_of_day
from lvgp.notes import Note
from lvgp.options.reading import ReadOptions
from lvgp.venues.record import ALWAYS_OPEN, UNKNOWN, WEEKDAYS, Market, Session, find_market

_ZONE_OF_UNKNOWN_MARKETS = "America/New_York"


class Venue(NamedTuple):
    """A chain's market, with the calendars that it is read under."""

    market: Market
    hours: str  # The calendar of its opens and closes.
    calendar: str  # The calendar on which its variance accrues.

    @classmethod
    def of(cls, rows: pd.DataFrame, chosen: str | None) -> "Venue":
        """Take the calendar from the option, else its column, else the market's record."""
        stated = chosen or rows["calendar"].max()
        stated = calendar_name(stated) if stated else ""
        named = rows["future"].max() or rows["underlying"].max()
        market = find_market(named, rows["exchange"].max(), stated)
        calendar = stated or (NONE if market.calendar == ALWAYS_OPEN else market.calendar)
        return cls(market, market.calendar if calendar in (WEEKDAYS, NONE) else calendar, calendar)

    def zone(self, year: int) -> str:
        """Return the time zone of its wall clock, or nothing if that is not known."""
        return sessions(self.hours, year).zone

    def on_its_clock(self, year: int) -> Market:
        """Return the record, unless a calendar in another zone makes its hours void."""
        return self.market if self.market.zone == self.zone(year) else UNKNOWN


def on_wall_clock(stamps: pd.Series, offsets: pd.Series, zone: str) -> pd.Series:
    """Move each of `stamps` that has an offset from UTC to `zone`.

    Without a zone, a stamp's own is taken for the market's, unless it is UTC.
    """
    if offsets.isna().all() or (not zone and (offsets.dropna() != pd.Timedelta(0)).any()):
        return stamps
    instants = (stamps - offsets).dt.tz_localize("UTC")
    moved = instants.dt.tz_convert(zone or _ZONE_OF_UNKNOWN_MARKETS).dt.tz_localize(None)
    return stamps.mask(offsets.notna(), moved)


def is_own_zone(letters: str, zone: str, year: int) -> bool:
    """Return whether a zone calls itself by these letters. CST is China's as well as Chicago's."""
    months = (datetime.datetime(year, month, 1) for month in (1, 7))
    return "/" in zone and letters in map(zoneinfo.ZoneInfo(zone).tzname, months)


def local_stamps(rows: pd.DataFrame, venue: Venue, notes: list[Note]) -> pd.Series:
    """Return the stamps on the market's wall clock."""
    offsets = rows["offset"].where(rows["timed"])
    if offsets.isna().all():
        return rows["stamp"]
    year = rows["stamp"].max().year
    zone = venue.zone(year)
    own = [letters for letters in rows["zone"].unique() if is_own_zone(letters, zone, year)]
    local = on_wall_clock(rows["stamp"], offsets.mask(rows["zone"].isin(own)), zone)
    if not zone and not local.equals(rows["stamp"]):
        notes.append(
            Note("Stamps in UTC are moved to New York's time; --calendar names another market.")
        )
    return local


def wall_clock_zone(rows: pd.DataFrame, venue: Venue) -> str:
    """Return the zone that `local_stamps` are in: the market's, else their own, else nothing."""
    offsets = rows["offset"][rows["timed"]].dropna()
    if rows["stamp"].isna().all():
        return ""
    if (zone := venue.zone(rows["stamp"].max().year)) or offsets.empty:
        return zone
    own = offsets.iloc[-1].to_pytimedelta()
    return str(datetime.timezone(own)) if own else _ZONE_OF_UNKNOWN_MARKETS


def market_time(
    rows: pd.DataFrame, venue: Venue, options: ReadOptions, notes: list[Note]
) -> pd.Timestamp:
    """Return when the market stood as quoted, or NaT. A bare date means its close."""
    if rows["stamp"].isna().all():
        return pd.NaT
    stamp, is_timed = rows.loc[rows["stamp"].idxmax(), ["stamp", "timed"]]
    stamp, day = stamp.round("s"), stamp.normalize()
    # lvgp's own table holds market times already.
    if is_timed and (venue.hours == ALWAYS_OPEN or rows["calendar"].max()):
        return stamp
    if venue.hours == WEEKDAYS:
        # Beside a stated time of settlement, the usual close of an unknown market is no guide.
        is_exact = options.settlement_time is not None or rows["settles"].notna().any()
        return day + CLOSE if not is_timed else stamp if is_exact else min(stamp, day + CLOSE)
    known = sessions(venue.hours, stamp.year)
    market = venue.on_its_clock(stamp.year)
    opens = known.opens
    closes = known.closes
    if market.hours:
        opens, closes = (known.days + time_of_day(time) for time in market.hours)
    last = opens.searchsorted(stamp, side="right") - 1 if is_timed else known.on_or_before(day)
    is_extended = any(_is_within(stamp, other, known.days) for other in market.other_sessions)
    if is_timed and (stamp < closes[last] or is_extended):
        return stamp
    if known.days[last] == day:
        return closes[last]
    if not is_timed and day.day_of_week < 5 and rows["is_trade_date"].any():
        notes.append(
            Note(f"The calendar has {day:%Y-%m-%d} as a holiday, but the file says it traded.")
        )
        return day + (closes - known.days)[max(last - 20, 0) : last + 1].max()
    notes.append(
        Note(
            "The market was shut at the file's stamp; it holds "
            f"{known.days[last]:%A %Y-%m-%d}'s close."
        )
    )
    return closes[last]


def _is_within(stamp: pd.Timestamp, session: Session, trading_days: pd.DatetimeIndex) -> bool:
    """Return whether a stamp lies in one of a market's extended sessions."""
    start = time_of_day(session.start)
    end = time_of_day(session.end)
    began_on = (stamp - start).normalize()
    is_running = stamp - began_on - start < (end - start) % DAY
    trade_date = began_on + DAY * int(session.belongs_to_next_day)
    return is_running and trade_date in trading_days and stamp >= pd.Timestamp(session.since)
