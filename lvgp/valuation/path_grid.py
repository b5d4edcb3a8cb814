"""Which positions share a simulation, and the times and tables that it runs on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Array, Float

from lvgp.arrays import NDArray
from lvgp.contracts.history import SAME_TIME
from lvgp.contracts.paths import TIME_SLACK, Paths
from lvgp.model.knots import Knots
from lvgp.model.sizes import bucket, pad
from lvgp.pricing.monte_carlo import NODES, Grid, node_positions, running_extremes
from lvgp.runtime import on_cpu
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.positions import Position

MOST_POSITIONS = 256  # The most positions that share paths, which bounds the memory.
_MOST_SHARED_DATES = 4000  # Likewise, the most dates of those positions.
_CATCHING_UP = 1 / 8
"""A later date's paths catch up by their first date, but take at least this share of their life."""
_TABLE_STEPS = 256
"""The steps of a table that are interpolated at once."""
_WIDTH = 1.5
"""Half of a step's nodes lie within this many deviations of the forward."""
_BESIDE_EX_DATE = np.array([1 - 1e-6, 1 + 1e-6])
"""A dividend has a step to itself, so that a barrier sees its drop as a jump."""


def sharing_paths(
    positions: Sequence[Position], places: Sequence[int], most: int
) -> Iterator[list[int]]:
    """Cut `places` into runs of at `most` positions, of like maturities, that share one path."""
    run: list[int] = []
    dates: set[float] = set()
    for place in sorted(places, key=lambda place: positions[place].maturity):
        own = set(positions[place].dates().tolist())
        if run and (len(run) == most or len(dates | own) > _MOST_SHARED_DATES):
            yield run
            run = []
            dates = set()
        run.append(place)
        dates |= own
    if run:
        yield run


@dataclass(frozen=True, eq=False)
class PathGrid:
    """The times of a simulation of one asset. Arrays are padded, so that grids share programs."""

    knots: Knots
    times: Float[NDArray, " times"]
    earlier: "PathGrid | None" = None
    """The grid of an earlier date, whose random numbers this one goes on with."""
    steps_to_catch_up: int = 0
    """The first steps, by the end of which each path is about where it was on the earlier grid."""

    @classmethod
    def through(cls, knots: Knots, dates: NDArray, trading: NDArray) -> "PathGrid":
        """Land on `dates`, on ex-dates, on the ends of the rows and on rising `trading` times.

        One of the last is left out where the others already lie as close together as they do.
        """
        horizon = dates.max()
        clock = knots.timeline.elapsed
        rows = knots.extended(float(clock(horizon))).maturities
        ex_dates = np.outer(knots.curves.dividends.times, _BESIDE_EX_DATE).ravel()
        fixed = np.unique(np.r_[0.0, dates, rows, ex_dates].clip(max=horizon))
        ends = clock(fixed)
        gaps = np.diff(ends)[np.searchsorted(ends, trading).clip(1, len(ends) - 1) - 1]
        is_needed = (gaps > np.diff(trading, prepend=0)) & (trading < ends[-1])
        times = np.union1d(
            fixed, knots.timeline.calendar_time(trading[is_needed]).clip(max=horizon)
        )
        # Of two times that differ only by rounding the first stays, and `Paths.row` finds it.
        is_distinct = np.r_[True, np.diff(times) > TIME_SLACK / 4 * times[1:]]
        return cls(knots, np.r_[times[is_distinct][:-1], horizon])

    def later(self, knots: Knots, years: float, dates: NDArray) -> "PathGrid":
        """Return the steps left after some years. `dates` lie on them, but for rounding."""
        left = self.times[self.times > years + SAME_TIME] - years
        left[np.searchsorted((left[1:] + left[:-1]) / 2, dates)] = dates
        if not years:
            return PathGrid(knots, np.r_[0.0, left])
        caught_up = max(dates.min(), _CATCHING_UP * dates.max())
        return PathGrid(knots, np.r_[0.0, left], self, int(np.searchsorted(left, caught_up)) + 1)

    def carried_on(self, normals: Float[NDArray, "1 size pairs"]) -> NDArray:
        """Return this grid's normals, from those of the earlier one.

        To drop the steps that have passed would move each path by the root of their length, and
        that noise would swamp a day's theta. So the normals are first rotated, which leaves them
        independent, until the steps to catch up hold the move of the passed ones too.
        """
        if self.earlier is None:
            return normals
        passed = self.earlier.steps - self.steps
        count = passed + self.steps_to_catch_up
        steps = np.diff(self.earlier.trading), np.r_[np.zeros(passed), np.diff(self.trading)]
        old, new = (np.sqrt(x[:count] / x[:count].sum()) for x in steps)
        first = normals[0, :count]
        both = old + new
        normals = normals.copy()
        normals[0, :count] += np.outer(2 * new, old @ first)
        normals[0, :count] -= np.outer(both, both @ first / (1 + old @ new))
        return np.roll(normals, -passed, axis=1)

    def with_steps_cut(self, parts: int) -> "PathGrid":
        """Return the grid with each step cut into `parts` of equal trading time."""
        trading = self.trading
        times = self.times
        within = trading[:-1, None] + np.diff(trading)[:, None] * np.arange(1, parts) / parts
        inner = np.clip(
            self.knots.timeline.calendar_time(within), times[:-1, None], times[1:, None]
        )
        return PathGrid(self.knots, np.r_[np.c_[times[:-1], inner].ravel(), times[-1]])

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    @property
    def size(self) -> int:
        """The steps with their padding."""
        return self.earlier.size if self.earlier else bucket(len(self.times), 32, 8)

    @cached_property
    def trading(self) -> Float[NDArray, " times"]:
        return self.knots.timeline.elapsed(self.times)

    @cached_property
    def widths(self) -> Float[NDArray, " size"]:
        """The scale of each step's nodes, in log moneyness."""
        widths = _WIDTH * self.knots.vol * np.sqrt(self.trading[1:].clip(1e-10))
        return pad(widths, self.size, mode="edge")

    def padded(self, by_step: NDArray) -> NDArray:
        return pad(by_step, self.size, axis=0)

    def deviations(self, draw: Surfaces) -> Float[NDArray, "size nodes"]:
        """Return one draw's local vol times the root of each step, on the steps' nodes."""
        found = np.zeros((self.size, NODES))
        for first in range(0, self.steps, _TABLE_STEPS):
            last = min(first + _TABLE_STEPS, self.steps)
            nodes = node_positions(self.widths[first:last])
            found[first:last] = np.sqrt(draw.step_variances(self.times[first : last + 1], nodes)[0])
        return found

    def arrays(self, draw: Surfaces) -> Grid:
        """Return the grid with one draw's own forwards."""
        curves = self.knots.curves
        horizon = float(self.times[-1])
        ratios = draw.path_ratio(self.times, horizon)[0]
        floors = curves.floor(self.times)
        parts = floors, curves.path(self.times, horizon) - floors
        return Grid(self.widths, *(pad(ratios * x, self.size, mode="edge") for x in parts))

    def discounts(self, draw: Surfaces) -> Float[NDArray, " times"]:
        """Return one draw's discount factor at each time."""
        return self.knots.curves.discount(self.times) * draw.discount_ratio(self.times)[0]

    def paths(self, spot: Array, variance: Array, exponentials: Array | None = None) -> Paths:
        """Return a program's results without padding. On a CPU, NumPy reads them in place.

        With `exponentials` for `running_extremes`, the paths can tell whether they touch a barrier.
        """

        def rows(array: Array, count: int) -> Array:
            held = np.asarray(array) if on_cpu() else array
            return held.reshape(self.size, -1)[:count]  # type: ignore[return-value]

        def find_extremes() -> tuple[Array, Array]:
            lowest, highest = running_extremes(spot, variance, exponentials)
            return rows(lowest, len(self.times)), rows(highest, len(self.times))

        unpadded = rows(spot, len(self.times)), rows(variance, self.steps)
        return Paths(self.times, *unpadded, None if exponentials is None else find_extremes)
