"""The cells into which the time ahead is cut, and how much of each the market is open."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.market.calendars import NONE, Sessions, sessions
from lvgp.market.timing import years_between
from lvgp.venues.record import WEEKDAYS

# Cells are days, then weeks, then months, then ever longer: as fine as expiries are listed.
_DAILY = 63 / 365
_WEEKLY = 1.1
_MONTHLY = 6.0
_OPENS = 2 / 365  # In years. Up to here every open is a node too.
_CLOSEST = 1 / 365 / 24 / 30
"""Nodes under two minutes apart are one."""


class Days(NamedTuple):
    """Counts of days since the stamp. A trading day has one `session` and one `night` before it."""

    session: NDArray
    night: NDArray
    shut: NDArray


@dataclass(frozen=True)
class Schedule:
    """A calendar as seen from a stamp, in years. Under `none`, every day is a trading day."""

    stamp: pd.Timestamp
    calendar: str

    @cached_property
    def _sessions(self) -> tuple[Sessions, NDArray, NDArray]:
        # Without a date, any origin at a close will do.
        stamp = pd.Timestamp("2001-01-05 16:00") if self.stamp is pd.NaT else self.stamp
        known = sessions(self.calendar, stamp.year)
        opens, closes = (years_between(stamp, x).to_numpy() for x in (known.opens, known.closes))
        return known, opens, closes

    def days(self, t: NDArray) -> Days:
        """Count the sessions, nights and shut days up to each time."""
        if self.calendar == NONE:
            return Days(365 * t, 365 * t, 0 * t)
        _, opens, closes = self._sessions
        usual = float(np.median(closes - opens))
        dusks = np.maximum(opens - (1 / 365 - usual), np.r_[-np.inf, closes[:-1]])

        def within(starts: NDArray, ends: NDArray) -> NDArray:
            total = np.r_[0.0, np.cumsum(ends - starts)]
            edges = np.c_[starts, ends].ravel(), np.repeat(total, 2)[1:-1]
            return np.interp(t, *edges) - np.interp(0.0, *edges)

        session = within(opens, closes)
        night = within(dusks, opens)
        nights = night / (1 / 365 - usual) if usual < 0.99 / 365 else session / usual
        return Days(session / usual, nights, 365 * np.maximum(t - session - night, 0))

    def session_middles(self) -> NDArray:
        """Return the years to the middle of each session to come."""
        _, opens, closes = self._sessions
        return ((np.maximum(opens, 0) + closes) / 2)[closes > 0]

    def trade_dates(self, t: NDArray, lag: int) -> tuple[NDArray, NDArray]:
        """Return the trading days begun by each time, and the years to a trade's settlement."""
        known, opens, closes = self._sessions
        begun = np.searchsorted(opens - _CLOSEST, t)
        settles = np.minimum(begun - 1 + lag, len(closes) - 1)
        return begun, (known.days[settles] - known.days[0]).days.to_numpy() / 365

    def nodes(self, required: NDArray) -> NDArray:
        """Return the cells' edges, from zero to past the longest maturity. They hold `required`."""
        known, opens, closes = self._sessions
        days = known.days
        week_end = np.r_[np.diff((days - pd.Timestamp(1950, 1, 7)).days // 7) > 0, True]
        month_end = np.r_[np.diff(days.month) != 0, True]
        monthly = (
            week_end
            & (days.day + 4 - days.day_of_week >= 15)
            & (days.day + 4 - days.day_of_week <= 21)
        )
        chosen = (closes < _DAILY) | (week_end | month_end) & (closes < _WEEKLY)
        parts = [closes[chosen | monthly & (closes < _MONTHLY)], _MONTHLY * 1.25 ** np.arange(13)]
        if self.calendar != NONE:
            # Shut days get a cell of their own, which ends a day before the next close.
            after_gap = np.r_[False, np.diff(days) > np.timedelta64(1, "D")] & (closes < _DAILY)
            mornings = monthly & (closes < _WEEKLY) & (self.calendar != WEEKDAYS)
            parts += [closes[after_gap] - 1 / 365, opens[mornings | (opens < _OPENS)]]
        required = np.unique(np.r_[0.0, required])
        free = np.unique(np.concatenate(parts))
        free = free[(free > 0) & (np.diff(free, prepend=-1) > _CLOSEST)]
        return np.union1d(required, free[np.abs(free[:, None] - required).min(axis=1) > _CLOSEST])
