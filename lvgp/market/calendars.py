"""When a market is open. All times are on its own wall clock."""

import contextlib
import functools
import importlib.metadata
import os
import zipfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.options.limits import MAX_MATURITY
from lvgp.runtime import atomic
from lvgp.untyped import Foreign
from lvgp.venues.record import ALWAYS_OPEN, WEEKDAYS

NONE = "none"  # The calendar on which variance accrues evenly, day and night.
NEW_YORK = "XNYS"
OPEN = pd.Timedelta(hours=9.5)  # The usual hours, for a market that has no record.
CLOSE = pd.Timedelta(hours=16)
_YEARS_KNOWN = 7
"""Later holidays are left out; they are too far away to move a price."""


class Sessions(NamedTuple):
    """A calendar's trading days, with the open and the close of each."""

    days: pd.DatetimeIndex
    opens: pd.DatetimeIndex
    closes: pd.DatetimeIndex
    zone: str

    def on_or_before(self, days: Foreign) -> Foreign:
        """Return the index of the last trading day on or before each of `days`."""
        return np.maximum(self.days.searchsorted(days, side="right") - 1, 0)


def calendar_name(name: str) -> str:
    """Return the one spelling of `weekdays`, `none`, or an exchange's code or alias."""
    if name.lower() in (WEEKDAYS, NONE):
        return name.lower()
    if name.upper() == NEW_YORK:
        return NEW_YORK
    import exchange_calendars

    known = {code.upper(): code for code in exchange_calendars.get_calendar_names()}
    if name.upper() not in known:
        raise InputError(
            f"--calendar is {name!r}; give weekdays, none, or the code of an exchange that the "
            "package exchange_calendars knows, such as XNYS, XEUR, XLON or XTKS."
        )
    return exchange_calendars.resolve_alias(known[name.upper()])


@functools.lru_cache(16)
def sessions(name: str, year: int) -> Sessions:
    """Return a calendar's sessions, from the year before `year` to past the longest maturity."""
    last = f"{min(year + int(MAX_MATURITY) + 2, 2261)}-12-31"
    days = pd.date_range(f"{year - 1}-01-01", last, unit="us")
    if name == ALWAYS_OPEN:
        settles = days + pd.Timedelta(hours=8)
        return Sessions(days, settles - pd.Timedelta(days=1), settles, "UTC")
    if name == NONE:
        return Sessions(days, days + OPEN, days + CLOSE, "")
    days = days[days.day_of_week < 5]
    if name == WEEKDAYS:
        return Sessions(days, days + OPEN, days + CLOSE, "")
    known = _cached_schedule(name, year)
    if not len(known.days):
        return Sessions(days, days + OPEN, days + CLOSE, known.zone)
    before = days[days.year < known.days[0].year]
    after = days[days.year > known.days[-1].year]

    def whole(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        usual = (times - known.days)[-250:].median()
        return (before + usual).append([times, after + usual])

    return Sessions(whole(known.days), whole(known.opens), whole(known.closes), known.zone)


def last_year_known(name: str, year: int) -> int | None:
    """Return the year in which an exchange's published holidays end, if that is near `year`."""
    if name in (ALWAYS_OPEN, NONE, WEEKDAYS):
        return None
    days = _cached_schedule(name, year).days
    last = days[-1].year if len(days) else year - 1
    return last if last < year + _YEARS_KNOWN else None


@functools.lru_cache(16)
def _cached_schedule(name: str, year: int) -> Sessions:
    """Return `_schedule`, from the disk in a tuned process, since it is slow to build."""
    if "LVGP_CACHE" not in os.environ:
        return _schedule(name, year)
    version = importlib.metadata.version("exchange_calendars")
    path = Path(os.environ["LVGP_CACHE"], f"{name.replace('/', '-')}-{year}-{version}.npz")
    unusable = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
    with contextlib.suppress(*unusable), np.load(path, allow_pickle=False) as stored:
        days, opens, closes = map(pd.DatetimeIndex, stored["times"])
        return Sessions(days, opens, closes, str(stored["zone"]))
    found = _schedule(name, year)
    with contextlib.suppress(*unusable), atomic(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, times=np.array([times.to_numpy() for times in found[:3]]), zone=found.zone)
    return found


def _schedule(name: str, year: int) -> Sessions:
    """Return the sessions that an exchange has published for the years around `year`."""
    import exchange_calendars

    start = pd.Timestamp(year - 1, 1, 1)
    end = pd.Timestamp(year + _YEARS_KNOWN, 12, 31)
    try:
        calendar = exchange_calendars.get_calendar(name, start, end)
    except ValueError:  # Some exchanges publish their holidays only for a span of years.
        calendar = exchange_calendars.get_calendar(name)
        start = max(start, calendar.bound_min() or start)
        end = min(end, calendar.bound_max() or end)
        if start >= end:
            nothing = pd.DatetimeIndex([]).as_unit("us")
            return Sessions(nothing, nothing, nothing, str(calendar.tz))
        calendar = exchange_calendars.get_calendar(name, start, end)
    opens, closes = (
        pd.DatetimeIndex(times).tz_convert(calendar.tz).tz_localize(None).as_unit("us")
        for times in (calendar.opens, calendar.closes)
    )
    return Sessions(calendar.sessions.as_unit("us"), opens, closes, str(calendar.tz))
