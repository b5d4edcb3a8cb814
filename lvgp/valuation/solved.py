"""Digitals, barriers, touches and autocallables, by the backward solver."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from lvgp.pricing.backward import Leg, ramp, share_above
from lvgp.pricing.payoffs import Autocallable, Barrier, Digital, DoubleBarrier, NoTouch, OneTouch
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.knot_draws import evenly
from lvgp.surfaces.lattice import Lattice
from lvgp.valuation.vanillas import VOL_POINT


class _Mesh(NamedTuple):
    nodes: int
    steps: int
    batch: int
    """Draws that are solved at once."""


_FINE, _COARSE = _Mesh(240, 64, 8), _Mesh(64, 20, 50)
_FOLLOWS = 0.2
"""The most that the fine mesh may scatter about its line in the coarse one, in posterior sds.

That takes about 2% off a band, and moves the mean no more than the choice of 200 draws does.
"""
_UNDERSTATED = 1.65
"""One time in ten, the true scatter is over this many times what eight draws show."""
Figures = Float[np.ndarray, "figures draws"]
"""The price and, where Greeks are asked for, delta, gamma and vega."""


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


class _Solver:
    def __init__(
        self, surfaces: Surfaces, payoff: Any, maturity: float, greeks: bool, mesh: _Mesh
    ) -> None:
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
            surfaces, maturity, nodes, mesh.steps, dates=self.dates, barriers=watched
        )
        self.levels, self._greeks, self._draws = self.lattice.levels, greeks, len(surfaces)
        self._solve = partial(self.lattice.solve, batch=mesh.batch)

    def free(self, payoff: np.ndarray, greeks: bool = True, **events: Any) -> Figures:
        """Whatever the barriers do."""
        leg = Leg(payoff[:, None], **events)
        found = self._solve(leg)[..., 0]
        if not (self._greeks and greeks):
            return found[:1]
        return np.r_[found, self._solve(leg, VOL_POINT)[:1, :, 0] - found[:1]]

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
    """The price is given as a share of the vanilla, so that in and out sum to it exactly."""
    payoff = ramp(solver.levels, np.array([terms.strike]), np.array([terms.type == "call"]))[:, 0]
    knocks_out = terms.kind.endswith("out")
    whole, result = solver.free(payoff, not knocks_out), solver.knocked_out(payoff)
    share = np.clip(result[0] / np.maximum(whole[0], 1e-300), 0, 1)
    return np.r_[[share], result[1:]] if knocks_out else np.r_[[1 - share], (whole - result)[1:]]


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


RULES: dict[type, Callable] = {
    Digital: _digital,
    Barrier: _barrier,
    DoubleBarrier: _barrier,
    OneTouch: _touch,
    NoTouch: _touch,
    Autocallable: _autocallable,
}


def solved_values(
    surfaces: Surfaces,
    payoff: Any,
    maturity: float,
    vanilla: np.ndarray | None,
    greeks: bool,
    *,
    all_fine: bool = False,
) -> Figures:
    """`vanilla` has each draw's price of a barrier option's vanilla."""

    def by(rule: Callable) -> Figures:
        def on(mesh: _Mesh, draws: Any = slice(None)) -> Figures:
            return rule(_Solver(surfaces.take(draws), payoff, maturity, greeks, mesh), payoff)

        return on(_FINE) if all_fine or len(surfaces) <= 2 * _FINE.batch else _on_two_meshes(on)

    result = by(RULES[type(payoff)])
    if vanilla is None:
        return result
    result[0] = vanilla * np.clip(result[0], 0, 1)
    return result + by(_rebate) if payoff.rebate else result


def _on_two_meshes(on: Callable[..., Figures]) -> Figures:
    """Solve all draws on the coarse mesh, and a few, from lowest to highest, on the fine one.

    A mesh's error hardly differs between draws, so the rest follow the line through those few. A
    figure for which they show that it does differ takes the fine mesh throughout.
    """
    coarse = on(_COARSE)
    some = np.argsort(coarse[0])[evenly(coarse.shape[1], _FINE.batch)]
    fine = on(_FINE, some)
    x, y = coarse - coarse[:, some].mean(axis=1)[:, None], fine - fine.mean(axis=1)[:, None]
    slope = (x[:, some] * y).sum(axis=1) / np.maximum((x[:, some] ** 2).sum(axis=1), 1e-300)
    result = fine.mean(axis=1)[:, None] + slope[:, None] * x
    scatter = _UNDERSTATED * (fine - result[:, some]).std(axis=1, ddof=2)
    astray = scatter > _FOLLOWS * result.std(axis=1) + 1e-10 * np.abs(fine).max(axis=1)
    return np.where(astray[:, None], on(_FINE), result) if astray.any() else result
