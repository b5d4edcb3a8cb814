"""The backward solver's meshes for one maturity, under every draw of a set."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.interpolation import CUBIC, Stencil
from lvgp.model.knots import Knots
from lvgp.model.sizes import aligned_zeros, bucket, pad
from lvgp.pricing.backward import CarryByStep, Leg, SpotMesh, Steps, reading, spot_levels
from lvgp.runtime import computing
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.lattice_programs import Clocks, Field, Moves, gradient, solve
from lvgp.surfaces.lattice_steps import lattice_steps
from lvgp.surfaces.moves import delta_and_gamma, spot_move, vol_bump
from lvgp.surfaces.reach import Reach

_USUAL_MOVE_STEPS = 16
_MANY_STEPS = 2048  # Years of daily dates take more steps than this, and then get less padding.
_STEPS_AT_ONCE = 512  # Local vol's stencil is made for so many steps at a time, to save memory.


def on_own_clock(draw: Surfaces) -> Surfaces:
    """Return one draw with its own clock as the mean one, so that a lattice follows it exactly."""
    timeline = draw.knots.timeline
    if timeline.is_even:
        return draw
    trading = np.maximum.accumulate(draw.elapsed(timeline.times)[0])
    own = replace(timeline, trading=trading, leads=0 * timeline.leads[:1])
    return replace(draw, knots=replace(draw.knots, timeline=own))


class Lattice:
    """The meshes of the backward solver for one contract, and the solves on them.

    Its steps land on `dates`, expiries and ex-dates, and its nodes on `barriers`.

    The `surfaces` are those of one asset. They share their steps, and read local vol at their mean
    trading time and forward. If the lattice `leans`, each reading is corrected to first order for
    the draw's own. One draw `on_own_clock` is exact, and takes the moves of its Greeks from the
    `usual` knots of all draws. The nodes are laid out from `centre`, which by default is the spot.
    """

    def __init__(
        self,
        surfaces: Surfaces,
        maturity: float,
        reach: Reach,
        nodes: int,
        steps: int,
        *,
        dates: Sequence[float] | NDArray = (),
        barriers: Sequence[float] = (),
        leans: bool = False,
        usual: Knots | None = None,
        as_released: bool = False,
        centre: float | None = None,
    ) -> None:
        self.surfaces = surfaces
        curves = surfaces.knots.curves
        self._usual = usual or surfaces.knots
        clock = surfaces.knots.timeline.elapsed
        self.knots = surfaces.knots.extended(float(clock(maturity)))
        is_paid = curves.dividends.times <= maturity * (1 + 1e-9)
        ex_dates, amounts = (x[is_paid] for x in curves.dividends)
        self.times, implicitness = lattice_steps(
            self.knots, maturity, np.r_[dates, ex_dates], steps, as_released=as_released
        )
        times = self.times
        middles = (self.times[1:] + self.times[:-1]) / 2
        floors = curves.floor(times)
        risky = curves.path(times, maturity) - floors
        self.spot = float(risky[0] + floors[0])
        self._trading = clock(times)
        self._barriers = np.array(barriers)
        self.levels = spot_levels(
            centre or self.spot, reach.width, reach.ends, self._barriers, nodes
        )

        def by_step(is_counted: NDArray) -> NDArray:
            return np.bincount(self.step_ending(ex_dates), amounts * is_counted, len(middles)) * 1.0

        dividend = by_step(curves.is_cash()[is_paid])
        shared = by_step(~curves.is_cash()[is_paid])
        proportion = shared / (risky[1:] + shared)
        floor = curves.floor(middles)
        growth = np.diff(np.log(risky)) - np.log1p(-proportion)
        self._size = size = bucket(len(middles), 128, 1 if len(middles) < _MANY_STEPS else 8)
        self._log_moneyness = aligned_zeros((size, nodes), np.float64)
        moneyness = self._log_moneyness[: len(middles)]
        moneyness[:] = (self.levels - floor[:, None]) / (risky[:-1] * np.exp(growth / 2))[:, None]
        ratios = surfaces.path_ratio(times, maturity)
        if usual:
            moneyness /= np.sqrt(ratios[0, 1:] * ratios[0, :-1])[:, None]
        np.log(np.maximum(moneyness, 1e-9), out=moneyness)
        income = -floor * (np.diff(np.log(curves.discount(times))) + growth)

        stencil = self._stencil(len(middles), size, 0.0)
        columns = (
            pad(x, size)
            for x in (np.diff(times), implicitness, floor, income, dividend, proportion)
        )
        field = Field(stencil, self._log_moneyness)
        self._meshes = SpotMesh.on(self.levels), Steps(len(middles), *columns), field
        if len(surfaces) > 1:
            with computing():
                self._meshes = jax.device_put(self._meshes)
        self._batches = surfaces.batches(self.knots)
        clocks = surfaces.elapsed(times)
        self._clocks = Clocks(pad(np.maximum(np.diff(clocks), 0), size))
        if leans:
            stretch = np.sqrt(self._widths(self._trading) / self._widths(clocks))
            offset = -stretch * np.log(ratios[:, 1:] * ratios[:, :-1]) / 2
            self._clocks = Clocks(self._clocks.duration, pad(stretch - 1, size), pad(offset, size))
        self._carry = CarryByStep(
            pad(growth + np.diff(np.log(ratios)), size),
            pad(curves.discount(times) * surfaces.discount_ratio(times), size + 1),
        )

    def _widths(self, trading: NDArray) -> NDArray:
        """Return the time whose root scales the smile, in each step between these times."""
        return self.knots.width((trading[..., 1:] + trading[..., :-1]) / 2)

    def _stencil(self, count: int, size: int, shift: float) -> Stencil:
        """Return the stencil of local vol in the first `count` steps, moved by `shift` in log k."""
        middles = (self._trading[1:] + self._trading[:-1])[:count, None] / 2
        shape = size, CUBIC, len(self.levels)
        nodes = aligned_zeros(shape, np.int32)
        weights = aligned_zeros(shape, np.float64)
        for first in range(0, count, _STEPS_AT_ONCE):
            some = slice(first, min(first + _STEPS_AT_ONCE, count))
            part = self.knots.stencil(middles[some], self._log_moneyness[some] - shift)
            nodes[some], weights[some] = (x.swapaxes(0, 1) for x in part)
        return Stencil(nodes, weights)

    def step_ending(self, dates: NDArray) -> NDArray:
        """Return the index of the step that ends on each of the `dates`."""
        return (
            np.searchsorted(self.times, np.asarray(dates) * (1 - 1e-9)).clip(1, len(self.times) - 1)
            - 1
        )

    def solve(
        self, leg: Leg, greeks: bool, batch: int = 1
    ) -> Float[NDArray, "figures draws columns"]:
        """Return the value and, with `greeks`, delta, gamma and vega.

        A leg of one column can be solved under a `batch` of draws at once.
        """
        if leg.keep is not None and leg.pay is not None:
            leg = leg._replace(keep=pad(leg.keep, self._size, 0), pay=pad(leg.pay, self._size, 0))
        leg = leg._replace(arrears=jax.tree.map(lambda x: pad(x, self._size, 0), leg.arrears))
        today = reading(self.levels, np.array([self.spot]), leg.dead)
        if not greeks:
            return self._values(leg, today, 0.0, batch)
        moves, step = self._moves(leg)
        centre, down, up = self._values(leg, moves, 0.0, batch)
        (higher,) = self._values(leg, today, float(vol_bump(self._usual, self.times[-1])), batch)
        return np.array([centre, *delta_and_gamma(down, centre, up, step), higher - centre])

    def _moves(self, leg: Leg) -> tuple[Moves, float]:
        """Return the spot's moves for delta and gamma, and their size in currency.

        A move stops at a barrier that the leg watches.
        """
        move = spot_move(self._usual, self.times[-1])
        if leg.dead is not None:
            room = np.abs(self._barriers / self.spot - 1).min(initial=move.share)
            move = move._replace(share=float(room))
        shares = move.share_of_steps(self._trading)
        count = int(np.count_nonzero(shares))
        size = bucket(count, _USUAL_MOVE_STEPS, 1)
        shifts = 0.0, move.reversed().log_ratio(self.knots), move.log_ratio(self.knots)
        stencils = (self._stencil(count, size, shift) for shift in shifts)
        spots = self.spot * (1 + move.share * np.array([0, -1, 1]))
        moves = Moves(
            reading(self.levels, spots, leg.dead),
            np.int64(count),
            pad(shares[:count], size),
            Stencil(*map(np.stack, zip(*stencils, strict=True))),
        )
        return moves, move.share * self.spot

    def _values(
        self, leg: Leg, asked: Moves | NDArray, bump: float, batch: int
    ) -> Float[NDArray, "spots draws columns"]:
        """Solve a leg under every draw, and read it at the spots that are `asked`."""
        batch = 1 if len(self.surfaces) == 1 else batch
        shared = self.surfaces.settings.link, *self._meshes, leg, asked, np.float64(bump)
        with computing():
            parts = [
                solve(*shared, *self._of_draws(start, batch))
                for start in range(0, len(self.surfaces), batch)
            ]
            found = np.concatenate(jax.device_get(parts), axis=1)
        return found.reshape(len(found), -1, leg.payoff.shape[1])[:, : len(self.surfaces)]

    def gradient(self, leg: Leg, weights: NDArray) -> Float[NDArray, " knots"]:
        """Return the gradient, in `self.knots`, of the first draw's weighted values."""
        today = reading(self.levels, np.array([self.spot]), leg.dead)[0]
        with computing():
            problem = *self._meshes, leg, np.outer(today, weights), *self._of_draws(0, 1)
            found = np.asarray(gradient(self.surfaces.settings.link, *problem))
        return found[: np.prod(self.knots.shape), 0]

    def _of_draws(self, start: int, count: int) -> tuple:
        """Return the arrays of `count` draws, with the draws last.

        The final one fills the batch.
        """
        draws = np.minimum(np.arange(start, start + count), len(self.surfaces) - 1)
        by_step = jax.tree.map(lambda x: x[draws].T.copy(), (self._clocks, self._carry))
        return self._batches(tuple(draws.tolist())), *by_step
