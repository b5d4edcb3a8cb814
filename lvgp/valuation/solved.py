"""Digitals, barriers, touches, autocallables and variance swaps, by the backward solver."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lvgp.model.knots import Knots
from lvgp.pricing.backward import Leg, ramp, share_above
from lvgp.pricing.payoffs import (
    Autocallable,
    Barrier,
    Digital,
    DoubleBarrier,
    NoTouch,
    OneTouch,
    VarianceSwap,
    levels_of,
)
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.lattice import Lattice, on_own_clock
from lvgp.surfaces.reach import Reach, reach_of
from lvgp.valuation.refinement import Figures, Mesh, Solved, refined


class Corridor(NamedTuple):
    """The spots at which no barrier is touched, and how often that is looked at."""

    lower: float
    upper: float
    monitoring: int | None

    def is_breached(self, spot: float) -> bool:
        return self.monitoring is None and not self.lower < spot < self.upper


def corridor(payoff: Any, spot: float) -> Corridor | None:
    if isinstance(payoff, DoubleBarrier):
        return Corridor(payoff.lower, payoff.upper, payoff.monitoring)
    if isinstance(payoff, Autocallable) and payoff.kind == "continuous":
        return Corridor(payoff.barrier, np.inf, None)
    if not isinstance(payoff, Barrier | OneTouch):
        return None
    above = payoff.kind.startswith("up") if payoff.kind else payoff.barrier > spot
    return Corridor(
        *((0.0, payoff.barrier) if above else (payoff.barrier, np.inf)), payoff.monitoring
    )


class _Problem(NamedTuple):
    payoff: Any
    maturity: float
    greeks: bool
    reach: Reach
    usual: Knots | None = None  # Those of all draws, for one that is on its own clock.


class _Solver:
    """The lattice of one contract."""

    def __init__(self, surfaces: Surfaces, problem: _Problem, mesh: Mesh) -> None:
        payoff, maturity, greeks, reach, usual = problem
        spot = float(surfaces.knots.curves.path(0.0, maturity))
        self._corridor = corridor(payoff, spot) or Corridor(0.0, np.inf, None)
        count = self._corridor.monitoring or getattr(payoff, "observations", 0)
        self.dates = maturity * np.arange(1, count + 1) / max(count, 1)
        watched = [
            x for x in self._corridor[:2] if 0 < x < np.inf and not self._corridor.monitoring
        ]
        # Between frequent dates the spot moves little, so the mesh must be finer.
        nodes = mesh.nodes * (2 if count > 24 else 1)
        self.lattice = Lattice(
            surfaces,
            maturity,
            reach,
            nodes,
            mesh.steps,
            dates=self.dates,
            barriers=watched,
            leans=mesh.clocks == "leaning",
            usual=usual,
            as_released=mesh.as_released,
        )
        self.levels, self._greeks, self._draws = self.lattice.levels, greeks, len(surfaces)
        self._solve = partial(self.lattice.solve, greeks=greeks, batch=mesh.batch)

    def free(self, payoff: np.ndarray, **events: Any) -> Figures:
        """Price `payoff` as if there were no barrier, unless the `events` hold one."""
        return self._solve(Leg(payoff[:, None], **events))[..., 0]

    def knocked_out(self, payoff: np.ndarray, rebate: float = 0.0, **events: Any) -> Figures:
        """`payoff` if no barrier is touched, and `rebate` when one is."""
        lower, upper, monitoring = self._corridor
        if self._corridor.is_breached(self.lattice.spot):
            return np.outer([rebate, 0, 0, 0][: 4 if self._greeks else 1], np.ones(self._draws))
        if monitoring:
            inside = share_above(self.levels, lower) - share_above(self.levels, upper)
            return self.free(payoff, **self.on_dates(inside, rebate * (1 - inside)))
        dead = (self.levels <= lower * (1 + 1e-10)) | (self.levels >= upper * (1 - 1e-10))
        return self.free(payoff, dead=dead, rebate=np.float64(rebate), **events)

    def on_dates(self, keep: np.ndarray, pay: np.ndarray) -> dict[str, Any]:
        shape, steps = (
            (len(self.lattice.times) - 1, len(self.levels)),
            self.lattice.step_ending(self.dates),
        )
        events = {"keep": np.ones(shape), "pay": np.zeros(shape)}
        events["keep"][steps], events["pay"][steps] = keep, pay
        return events


def _digital(solver: _Solver, terms: Digital) -> Figures:
    above = share_above(solver.levels, terms.strike)
    return solver.free(above if terms.type == "call" else 1 - above)


def _barrier(solver: _Solver, terms: Barrier | DoubleBarrier) -> Figures:
    """Return the knock-out's share of the vanilla, and its Greeks less that share of the vanilla's.

    Much of the mesh's error is the same in both options, and so cancels.
    """
    payoff = ramp(solver.levels, np.array([terms.strike]), np.array([terms.type == "call"]))[:, 0]
    whole, knock_out = solver.free(payoff), solver.knocked_out(payoff)
    share = np.clip(knock_out[0] / np.maximum(whole[0], 1e-300), 0, 1)
    return np.r_[[share], (knock_out - share * whole)[1:]]


def _of_the_vanilla(found: Solved, vanilla: Figures, knocks_out: bool) -> Solved:
    """Put the forward solver's vanilla in place of the mesh's, so that in and out sum to it."""
    share, excess = found.figures[0].clip(0, 1), found.figures[1:]
    figures = share * vanilla + np.r_[[0 * share], excess]
    error = np.r_[found.error[0] * vanilla[0].mean(), found.error[1:]]
    return Solved(figures, error) if knocks_out else Solved(vanilla - figures, -error)


def _rebate(solver: _Solver, terms: Barrier | DoubleBarrier) -> Figures:
    nothing = np.zeros(len(solver.levels))
    if terms.kind.endswith("out"):
        return solver.knocked_out(nothing, terms.rebate)
    return solver.knocked_out(nothing + terms.rebate)


def _touch(solver: _Solver, terms: OneTouch) -> Figures:
    one = np.ones(len(solver.levels))
    if isinstance(terms, NoTouch):
        return solver.knocked_out(one)
    if terms.paid == "at-hit":
        return solver.knocked_out(0 * one, 1.0)
    return solver.free(one) - solver.knocked_out(one)


def _autocallable(solver: _Solver, terms: Autocallable) -> Figures:
    """The note as if knocked in, plus the loss that it is spared while the barrier holds."""
    called = share_above(solver.levels, terms.trigger)
    repaid = 1 + terms.coupon * np.arange(1, terms.observations + 1)[:, None]
    loss = ramp(solver.levels, np.array([terms.strike]), np.array([False]))[:, 0] / terms.strike
    calls = solver.on_dates(1 - called, repaid * called)
    if terms.kind == "at-expiry":
        return solver.free(1 - loss * (1 - share_above(solver.levels, terms.barrier)), **calls)
    spared = solver.knocked_out(loss, **solver.on_dates(1 - called, 0 * called))
    return solver.free(1 - loss, **calls) + spared


def _variance(solver: _Solver, terms: VarianceSwap) -> Figures:
    """Return the worth of the annualised variance, without the strike."""
    return solver.free(0 * solver.levels, accrual=1 / solver.lattice.times[-1])


RULES: dict[type, Callable] = {
    Digital: _digital,
    Barrier: _barrier,
    DoubleBarrier: _barrier,
    OneTouch: _touch,
    NoTouch: _touch,
    Autocallable: _autocallable,
    VarianceSwap: _variance,
}


def solved_values(
    surfaces: Surfaces,
    payoff: Any,
    maturity: float,
    vanilla: Figures | None,
    greeks: bool,
    *,
    all_fine: bool = False,
) -> Solved:
    """Solve under the draws of one asset. `vanilla` has the figures of a barrier's vanilla."""
    is_swap = isinstance(payoff, VarianceSwap)
    reach = reach_of(surfaces, maturity, levels_of(payoff), whole_tails=is_swap)
    problem = _Problem(payoff, maturity, greeks, reach)

    def by(rule: Callable, blur: float = 0.0) -> Solved:
        def on(mesh: Mesh, draws: np.ndarray) -> Figures:
            if mesh.clocks != "own":
                return rule(_Solver(surfaces.take(draws), problem, mesh), payoff)
            alone = problem._replace(usual=surfaces.knots)
            each = (on_own_clock(surfaces.take(draw)) for draw in draws[:, None])
            return np.hstack([rule(_Solver(draw, alone, mesh), payoff) for draw in each])

        return refined(
            on,
            len(surfaces),
            reach.doublings,
            blur=blur,
            all_fine=all_fine,
            as_released=surfaces.knots.keeps_released_steps,
        )

    blur = 0.0 if vanilla is None else vanilla[0].std() / max(vanilla[0].mean(), 1e-300)
    found = by(RULES[type(payoff)], blur)
    if is_swap:
        discount = surfaces.knots.curves.discount(maturity) * surfaces.discount_ratio(
            np.array([maturity])
        )
        found.figures[0] -= payoff.strike**2 * discount[:, 0]
    if vanilla is None:
        return found
    found = _of_the_vanilla(found, vanilla, payoff.kind.endswith("out"))
    return Solved(*map(np.add, found, by(_rebate))) if payoff.rebate else found
