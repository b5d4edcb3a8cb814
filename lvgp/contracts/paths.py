"""Simulated paths, as contracts read them.

Contracts use only what NumPy and JAX share, through `xp`. So they need no compiling, and one
simulation serves any number of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from lvgp.arrays import NDArray, Slice
from lvgp.errors import InputError
from lvgp.untyped import Foreign

if TYPE_CHECKING:
    from jaxtyping import Array, Float

Statistic = TypeVar("Statistic")
TIME_SLACK = 1e-9
"""Two times whose ratio is this close to one are the same time."""


class Path(NamedTuple):
    """One simulated path: `time` in years, the `spot` then, and the `variance` of each step."""

    time: Float[Array, " steps+1"]
    spot: Float[Array, " steps+1"]
    variance: Float[Array, " steps"]
    """sigma^2 dt over each step."""


class Corridor(NamedTuple):
    """The spots at which no barrier is touched, and when that is looked at."""

    lower: float = 0.0
    upper: float = np.inf
    dates: Float[NDArray, " dates"] | None = None  # Those to come; None if it is continuous.

    def holds(self, spot: float) -> bool:
        """Return whether a spot lies strictly between the barriers."""
        return self.lower < spot < self.upper

    def is_breached(self, spot: float) -> bool:
        """Return whether today's spot has touched a barrier that is watched at all times."""
        return self.dates is None and not self.holds(spot)


@dataclass(frozen=True, eq=False)
class Paths:
    """Many paths on the same times, which include every date that their contracts name."""

    time: Float[NDArray, " times"]  # In years.
    spot: Float[Array, "times paths"]
    variance: Float[Array, "times-1 paths"]  # Of the log of the spot, over each step.
    find_extremes: Callable[[], tuple[Array, Array]] | None = None
    """Gives the logs of the least and greatest spot up to each time, between the times too."""
    _shared: dict[Hashable, Foreign] = field(default_factory=dict)

    @property
    def xp(self) -> ModuleType:
        """NumPy or jax.numpy, whichever holds the paths."""
        return self.spot.__array_namespace__()

    def shared(self, key: Hashable, compute: Callable[[], Statistic]) -> Statistic:
        """Compute a statistic of the paths once, for all the contracts that ask by this key."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]

    def row(self, dates: Foreign) -> Foreign:
        """Return the place of a date among the times, or the places of several."""
        return self.time.searchsorted(dates * (1 - TIME_SLACK))

    def at(self, dates: Foreign) -> Array:
        """Return the spot on a date, or on each of several along a first axis."""
        return self.spot[self.row(dates)]

    def growth(self, dates: Foreign, first: float | None = None) -> Float[Array, "dates paths"]:
        """Return the spot on each date over that on the one before, or over `first` or today's."""
        spots = self.at(dates)
        start = self.spot[:1] if first is None else self.xp.full_like(self.spot[:1], first)
        return spots / self.xp.concatenate([start, spots])[:-1]

    def variance_until(self, maturity: float) -> Float[Array, " paths"]:
        """Return the variance of the log spot that each path accrues up to `maturity`."""
        return self.shared(
            ("variance", maturity), lambda: self.variance[: self.row(maturity)].sum(axis=0)
        )

    def is_touched(self, corridor: Corridor, maturity: float) -> Array:
        """Return whether each path leaves the corridor by `maturity`."""
        if corridor.dates is not None:
            return self._is_outside_on_dates(corridor).any(axis=0)
        return self._has_left(corridor, self.row(maturity))

    def touch_time(self, corridor: Corridor, maturity: float) -> Float[Array, " paths"]:
        """Return when each path first leaves the corridor, or `maturity` if it never does."""
        xp = self.xp
        if corridor.dates is not None:
            is_outside = self._is_outside_on_dates(corridor)
            return xp.where(is_outside, corridor.dates[:, None], maturity).min(0, initial=maturity)
        last = self.row(maturity)
        first = (~self._has_left(corridor, slice(last + 1))).sum(axis=0)
        # A touch is known only to lie within a step, so it is put at the middle.
        middles = np.r_[0.0, (self.time[:last] + self.time[1 : last + 1]) / 2, maturity]
        return xp.asarray(middles)[first]

    def _is_outside_on_dates(self, corridor: Corridor) -> Array:
        spots = self.at(corridor.dates)
        return (spots <= corridor.lower) | (spots >= corridor.upper)

    def _has_left(self, corridor: Corridor, rows: int | Slice) -> Array:
        """Return whether each path has left the corridor by the times at `rows`."""
        if self.find_extremes is None:
            raise InputError("A barrier that is watched at all times must go to `exotic` itself.")
        lowest, highest = self.shared("extremes", self.find_extremes)
        lower = math.log(corridor.lower) if corridor.lower else -math.inf
        return (lowest[rows] <= lower) | (highest[rows] >= math.log(corridor.upper))


class TracedPath(Paths):
    """One `Path` within a user's own payoff. Its times may be traced, and may lack some dates."""

    @classmethod
    def of(cls, path: Path) -> TracedPath:
        import jax.numpy as jnp

        spot = jnp.asarray(path.spot)
        variance = jnp.asarray(path.variance)
        return cls(path.time, spot[:, None], variance[:, None])  # type: ignore[arg-type]

    def shared(self, key: Hashable, compute: Callable[[], Statistic]) -> Statistic:
        return compute()

    def row(self, dates: Foreign) -> int:
        """Return the last place. Only `at` is asked for a date before the maturity."""
        return len(self.time) - 1

    def at(self, dates: Foreign) -> Array:
        return self.xp.interp(dates, self.time, self.spot[:, 0])[..., None]
