"""Contracts by the backward solver. Each one says for itself which legs it is made of."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lvgp.arrays import NDArray
from lvgp.contracts.barrier import KnockedOption
from lvgp.contracts.base import Solver
from lvgp.contracts.paths import Corridor
from lvgp.model.knots import Knots
from lvgp.pricing.backward import Arrears, Leg, ramp, share_above
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.lattice import Lattice, on_own_clock
from lvgp.surfaces.reach import Reach, reach_of
from lvgp.untyped import Given, JsonObject
from lvgp.valuation.positions import Position
from lvgp.valuation.refinement import Mesh, Solved, refined

if TYPE_CHECKING:
    from lvgp.contracts.base import Figures

_MANY_DATES = 24
"""Between more dates than this the spot moves little, so the mesh must be twice as fine."""


class Problem(NamedTuple):
    """All that a solve needs beside its draws and its mesh."""

    position: Position
    greeks: bool
    reach: Reach
    usual: Knots | None = None  # Those of all draws, for one that is on its own clock.
    centre: float | None = None  # Of the nodes, if it is not the spot.


class _Solver:
    """The lattice of one contract. `lvgp.contracts.base.Solver` describes its methods."""

    def __init__(self, surfaces: Surfaces, problem: Problem, mesh: Mesh) -> None:
        (contract, maturity), greeks, reach, usual, centre = problem
        spot = float(surfaces.knots.curves.path(0.0, maturity))
        self._corridor = contract.corridor(spot, maturity) or Corridor()
        self.maturity = maturity
        self.dates = contract.dates(maturity)
        is_continuous = self._corridor.dates is None
        watched = [x for x in self._corridor[:2] if 0 < x < np.inf and is_continuous]
        nodes = mesh.nodes * (2 if len(self.dates) > _MANY_DATES else 1)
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
            centre=centre,
        )
        self.levels = self.lattice.levels
        self._greeks = greeks
        self._draws = len(surfaces)
        self._solve = partial(self.lattice.solve, greeks=greeks, batch=mesh.batch)

    def constant(self, amount: float) -> NDArray:
        return np.full(len(self.levels), float(amount))

    def above(self, level: float) -> NDArray:
        return share_above(self.levels, level)

    def ramp(self, strike: float, is_call: bool) -> NDArray:
        return ramp(self.levels, np.array([strike]), np.array([is_call]))[:, 0]

    def free(self, payoff: NDArray, **events: Given) -> Figures:
        return self._solve(Leg(payoff[:, None], **events))[..., 0]

    def knocked_out(self, payoff: NDArray, rebate: float = 0.0, **events: Given) -> Figures:
        lower, upper, monitoring = self._corridor
        if self._corridor.is_breached(self.lattice.spot):
            return np.outer([rebate, 0, 0, 0][: 4 if self._greeks else 1], np.ones(self._draws))
        if monitoring is not None:
            inside = share_above(self.levels, lower) - share_above(self.levels, upper)
            return self.free(payoff, **self.on_dates(inside, rebate * (1 - inside)))
        dead = (self.levels <= lower * (1 + 1e-10)) | (self.levels >= upper * (1 - 1e-10))
        return self.free(payoff, dead=dead, rebate=np.float64(rebate), **events)

    def on_dates(self, keep: NDArray, pay: NDArray) -> JsonObject:
        shape = len(self.lattice.times) - 1, len(self.levels)
        steps = self.lattice.step_ending(self.dates)
        events = {"keep": np.ones(shape), "pay": np.zeros(shape)}
        events["keep"][steps] = keep
        events["pay"][steps] = pay
        return events

    def arrears(self, accrued: NDArray, keep: NDArray, pay: NDArray) -> JsonObject:
        by_step = np.zeros(len(self.lattice.times) - 1)
        by_step[self.lattice.step_ending(self.dates)] = accrued
        return {"arrears": Arrears(by_step, **self.on_dates(keep, pay))}


def _of_the_vanilla(found: Solved, vanilla: Figures, knocks_out: bool) -> Solved:
    """Put the forward solver's vanilla in place of the mesh's, so that in and out sum to it."""
    share = found.figures[0].clip(0, 1)
    excess = found.figures[1:]
    figures = share * vanilla + np.r_[[0 * share], excess]
    error = np.r_[found.error[0] * vanilla[0].mean(), found.error[1:]]
    return Solved(figures, error) if knocks_out else Solved(vanilla - figures, -error)


def reach_for(surfaces: Surfaces, position: Position) -> Reach:
    """Return the extent of the mesh that a position needs."""
    contract, maturity = position
    levels = [level for _, level in contract.levels()]
    return reach_of(surfaces, maturity, levels, whole_tails=contract.spans_all_strikes)


def _sure_values(surfaces: Surfaces, position: Position) -> NDArray:
    """Return the present value, in each draw, of what the contract pays on any path."""
    contract, maturity = position
    ratios = surfaces.discount_ratio(np.array([maturity]))[:, 0]
    return contract.sure_payment(maturity) * surfaces.knots.curves.discount(maturity) * ratios


def prices_on(surfaces: Surfaces, problem: Problem, mesh: Mesh, vanilla: NDArray | None) -> NDArray:
    """Return each draw's price on one mesh. `vanilla` has the prices of a barrier's vanilla."""
    contract = problem.position.contract
    solver = _Solver(surfaces, problem, mesh)
    found = Solved(contract.solve(solver), np.zeros(1))
    if vanilla is None or not isinstance(contract, KnockedOption):
        return found.figures[0] + _sure_values(surfaces, problem.position)
    prices = _of_the_vanilla(found, vanilla[None], contract.knocks_out).figures[0]
    return prices + contract.solve_rebate(solver)[0] if contract.rebate else prices


def solved_values(
    surfaces: Surfaces,
    position: Position,
    vanilla: Figures | None,
    greeks: bool,
    *,
    all_fine: bool = False,
) -> Solved:
    """Solve under the draws of one asset. `vanilla` has the figures of a barrier's vanilla."""
    contract = position.contract
    reach = reach_for(surfaces, position)
    problem = Problem(position, greeks, reach)

    def by(rule: Callable[[Solver], Figures], blur: float = 0.0) -> Solved:
        """Apply a contract's rule on ever finer meshes, until its error is small."""

        def on(mesh: Mesh, draws: NDArray) -> Figures:
            if mesh.clocks != "own":
                return rule(_Solver(surfaces.take(draws), problem, mesh))
            alone = problem._replace(usual=surfaces.knots)
            each = (on_own_clock(surfaces.take(draw)) for draw in draws[:, None])
            return np.hstack([rule(_Solver(draw, alone, mesh)) for draw in each])

        return refined(
            on,
            len(surfaces),
            reach.doublings,
            blur=blur,
            all_fine=all_fine,
            as_released=surfaces.knots.keeps_released_steps,
        )

    blur = 0.0 if vanilla is None else vanilla[0].std() / max(vanilla[0].mean(), 1e-300)
    found = by(contract.solve, blur)
    found.figures[0] += _sure_values(surfaces, position)
    if vanilla is None or not isinstance(contract, KnockedOption):
        return found
    found = _of_the_vanilla(found, vanilla, contract.knocks_out)
    return Solved(*map(np.add, found, by(contract.solve_rebate))) if contract.rebate else found
