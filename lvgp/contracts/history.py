"""What the spot did over a span that starts today, as contracts need it in order to grow older."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lvgp.arrays import NDArray
from lvgp.contracts.paths import Corridor, Paths

if TYPE_CHECKING:
    from jaxtyping import Float

SAME_TIME = 1e-7
"""Times that differ by fewer years than this, which is three seconds, differ only by rounding."""


@dataclass(frozen=True, eq=False)
class History:
    """The spots that are known, from today's on. A time is repeated where the spot jumps."""

    times: Float[NDArray, " known"]  # In years, from zero to the end of the span.
    spots: Float[NDArray, " known"]
    lows: Float[NDArray, " known"]  # The least spot that was seen since the time before.
    highs: Float[NDArray, " known"]
    dividends: Float[NDArray, " known"]  # What went ex since the time before.
    fixing: Callable[[float], float]
    """Gives the spot at a time within the span, or raises an `InputError` that asks for it."""

    @classmethod
    def after_a_jump(
        cls,
        spot: float,
        moved: float,
        years: float,
        ex_dates: Float[NDArray, " dividends"],
        amounts: Float[NDArray, " dividends"],
    ) -> History:
        """Return the history of a spot that moves at once, and then falls by its dividends."""
        times = np.r_[0.0, 0.0, ex_dates, years]
        dividends = np.r_[0.0, 0.0, amounts, 0.0]
        spots = np.r_[spot, moved - dividends[1:].cumsum()]

        def fixing(time: float) -> float:
            return float(spots[np.searchsorted(times, time + SAME_TIME) - 1])

        return cls(times, spots, spots, spots, dividends, fixing)

    @property
    def years(self) -> float:
        return float(self.times[-1])

    @property
    def first(self) -> float:
        """Today's spot, before any move."""
        return float(self.spots[0])

    def holds(self, time: float) -> bool:
        """Return whether a time has come by the end of the span."""
        return time <= self.years + SAME_TIME

    def passed(self, dates: Float[NDArray, " dates"]) -> Float[NDArray, " passed"]:
        """Return those of a contract's dates to come that lie within the span."""
        return dates[dates <= self.years + SAME_TIME]

    def fixings(self, dates: Float[NDArray, " dates"]) -> Float[NDArray, " passed"]:
        """Return the spot on each of the dates that lie within the span."""
        return np.array([self.fixing(float(date)) for date in self.passed(dates)])

    def returns(self, dates: NDArray, start: float | None) -> tuple[NDArray, float]:
        """Return each fixing over the one before, from `start` or today's spot, and the last."""
        levels = np.r_[start or self.first, self.fixings(dates)]
        return levels[1:] / levels[:-1], float(levels[-1])

    def touches(self, corridor: Corridor) -> bool:
        """Return whether the spot left the corridor at a time when it was watched."""
        if corridor.dates is None:
            return not (corridor.holds(self.lows.min()) and corridor.holds(self.highs.max()))
        # A date after the touch is never asked for, since nothing hangs on it.
        dates = self.passed(corridor.dates).tolist()
        return any(not corridor.holds(self.fixing(date)) for date in dates)

    def variances(self) -> Float[NDArray, " known-1"]:
        """Return the squared log returns between the known spots. A dividend's drop is none."""
        return np.log((self.spots[1:] + self.dividends[1:]) / self.spots[:-1]) ** 2

    def as_paths(self, dates: Float[NDArray, " dates"]) -> Paths:
        """Return one path that lands on `dates`, and ends on the last of them."""
        fixed = self.fixings(dates)
        is_earlier = self.times < dates[-1] - SAME_TIME
        is_apart = np.abs(self.times[:, None] - dates).min(axis=1) > SAME_TIME
        is_kept = is_earlier & is_apart
        times = np.r_[self.times[is_kept], dates]
        order = np.argsort(times, kind="stable")
        spots = np.r_[self.spots[is_kept], fixed][order]
        seen = np.searchsorted(self.times, times[order] + SAME_TIME) - 1
        paid = np.diff(self.dividends.cumsum()[seen])
        variances = np.log((spots[1:] + paid) / spots[:-1]) ** 2
        lowest = np.minimum.accumulate(np.minimum(np.minimum.accumulate(self.lows)[seen], spots))
        highest = np.maximum.accumulate(np.maximum(np.maximum.accumulate(self.highs)[seen], spots))
        columns = spots[:, None], variances[:, None]
        extremes = np.log(lowest)[:, None], np.log(highest)[:, None]
        return Paths(times[order], *columns, lambda: extremes)  # type: ignore[arg-type, return-value]
