"""How each position's value changes from a base market to a moved one.

Both are valued in the same way, on the same nodes and random numbers where they can be, so that
most of the numerical error cancels.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.contracts.holdings import Holding
from lvgp.market.exercise import intrinsic_value
from lvgp.options.queries import SimulationSettings
from lvgp.runtime import map_in_threads
from lvgp.surfaces.reach import Reach
from lvgp.valuation.american import premiums
from lvgp.valuation.moved.amounts import Amounts
from lvgp.valuation.moved.markets import MEAN, MENDED
from lvgp.valuation.moved.stages import Stage
from lvgp.valuation.path_grid import PathGrid
from lvgp.valuation.positions import vanilla_table
from lvgp.valuation.refinement import LADDER, share_left
from lvgp.valuation.simulated import even_grid, simulated_values, simulation_groups
from lvgp.valuation.solved import Problem, prices_on, reach_for
from lvgp.venues.record import AMERICAN

_SMALL_SHARE = 2e-3  # A mesh's error is small if it is under this share of the change,
_SMALL_IN_SDS = 0.5  # or under this many of the change's sds,
_NEGLIGIBLE_SHARE = 2e-6  # or under this share of the price.
_MOST_RUNGS = 3  # Of the ladder of meshes, above the first.
_MORE_PATHS = 16
"""All draws share Monte Carlo's error, so the mean surface alone takes this many times the paths to
correct it. A day's change is some hundred times smaller than a price, and needs them."""
_MOST_PATHS = 2**19  # The most that it takes.
_NEARBY = 0.25
"""A market keeps the base's nodes if its spot has moved by under this many widths of their even
part, and its deviation by under this share."""


class _Values:
    """One stage's values. Those of solved contracts are added mesh by mesh, as they are needed."""

    def __init__(self, stage: Stage, base: "Revaluation") -> None:
        self.stage = stage
        self._base = base
        self._draws = len(stage.market.smiles.draws)
        self._vanillas: dict[int, Float[NDArray, " draws"]] = {}
        self._problems: dict[int, Problem] = {}
        self._on_mesh: dict[tuple[int, int], NDArray] = {}
        self.unsolved = Amounts.zeros(len(stage.positions), self._draws)
        self.unsolved.draws[:] = stage.cash[:, None]
        self._add_holdings()
        self._add_vanillas()
        self._add_simulated()

    def _add_holdings(self) -> None:
        market = self.stage.market
        for place in self.stage.places("held"):
            holding = self.stage.positions[place].contract
            assert isinstance(holding, Holding)
            discounts = market.discounts(np.array([holding.paid_in]))[:, 0] if holding.cash else 0
            self.unsolved.draws[place] += holding.shares * market.curves.spot
            self.unsolved.draws[place] += holding.cash * discounts

    def _add_vanillas(self) -> None:
        market = self.stage.market
        positions = self.stage.positions
        places = [place for place, held in enumerate(positions) if held.has_vanilla]
        if not places:
            return
        table = vanilla_table([positions[place] for place in places])
        maturity, strike = (table[name].to_numpy(float) for name in ("maturity", "strike"))
        prices = market.vanilla_prices(maturity, strike, (table["type"] == "call").to_numpy())
        if (early := (table["exercise"] == AMERICAN).to_numpy()).any():
            premium = premiums(market.local_vols.mean, table[early])[0]
            floor = intrinsic_value(table[early], market.curves)
            prices[:, early] = np.maximum(prices[:, early] + premium, floor)
        self._vanillas = dict(zip(places, prices.T, strict=True))
        for place in self.stage.places("forward"):
            self.unsolved.draws[place] += self._vanillas[place]

    def _add_simulated(self) -> None:
        stage = self.stage
        alive = set(self.stage.places("paths"))
        for group, grid in self._base.grids:
            if not (places := [place for place in group if place in alive]):
                continue
            tables = stage.market.local_vols
            own = [stage.positions[i] for i in places]
            dates = np.concatenate([position.dates() for position in own])
            grid = grid.later(tables.surfaces.knots, stage.years, dates)
            usual = self._base.settings
            more = replace(
                usual, paths=max(min(_MORE_PATHS * usual.paths, _MOST_PATHS), usual.paths)
            )
            every, mean = (
                simulated_values(surfaces, own, settings, False, checks_steps=False, grid=grid)
                for surfaces, settings in ((tables.surfaces, usual), (tables.mean, more))
            )
            for place, coarse, fine in zip(places, every, mean, strict=True):
                by_draw = coarse.values[0].mean(axis=1)
                by_batch = fine.values[0, 0]
                self.unsolved.draws[place] += by_draw[:MEAN] - by_draw[MEAN] + by_batch.mean()
                self.unsolved.scatter[place] = by_batch - by_batch.mean()
                self.unsolved.table_bias[place] = by_draw[MEAN] - by_draw[MENDED]

    def solved(self, place: int, rung: int) -> NDArray:
        """Return a price under every surface on the first rung, and under the mean one above it.

        A position that is not solved in this stage gives zeros.
        """
        if self.stage.positions[place].contract.priced_by != "backward":
            return np.zeros(1 if rung else self._draws + 2)
        if (place, rung) not in self._on_mesh:
            tables = self.stage.market.local_vols
            vanilla = self._vanillas.get(place)
            surfaces = tables.mean if rung else tables.surfaces
            if vanilla is not None:
                vanilla = np.r_[vanilla, vanilla.mean(), vanilla.mean()][-len(surfaces) :]
            problem = self.problem(place)
            mesh = LADDER[min(self._base.first_rung(place) + rung, len(LADDER) - 1)]
            self._on_mesh[place, rung] = prices_on(surfaces, problem, mesh, vanilla)
        return self._on_mesh[place, rung]

    def problem(self, place: int) -> Problem:
        """Return a position's problem, on the base's own nodes if the market has moved little."""
        if place not in self._problems:
            market = self.stage.market
            position = self.stage.positions[place]
            reach = reach_for(market.local_vols.mean, position)
            problem = Problem(position, False, reach, centre=market.curves.spot)
            if self.stage is not self._base.stage:
                first = self._base.values.problem(place)
                if _is_nearby(first.reach, first.centre, reach, market.curves.spot):
                    problem = first._replace(position=position)
            self._problems[place] = problem
        return self._problems[place]


def _is_nearby(first: Reach, centre: float | None, reach: Reach, spot: float) -> bool:
    is_centred = abs(np.log(spot / (centre or spot))) < _NEARBY * first.width
    return is_centred and abs(reach.width / first.width - 1) < _NEARBY


class Revaluation:
    """Positions on one asset in a base market, from which their changes are measured."""

    def __init__(self, stage: Stage, settings: SimulationSettings) -> None:
        self.stage = stage
        self.settings = settings

    @cached_property
    def values(self) -> _Values:
        return _Values(self.stage, self)

    @cached_property
    def grids(self) -> list[tuple[list[int], PathGrid]]:
        """The places that share each simulation, and its steps."""
        if not (places := self.stage.places("paths")):
            return []
        surfaces = self.stage.market.local_vols.surfaces
        positions = self.stage.positions
        return [
            (group, even_grid(surfaces.knots, [positions[i] for i in group], self.settings.steps))
            for _, group in simulation_groups(surfaces, positions, places)
        ]

    def first_rung(self, place: int) -> int:
        """Return the coarsest mesh on which a position is solved."""
        return min(self.values.problem(place).reach.doublings, len(LADDER) - 2)

    def change_to(self, stage: Stage) -> Amounts:
        """Return the change in one unit of each position, from the base to `stage`."""
        before = self.values
        after = _Values(stage, self)
        change = after.unsolved.plus(before.unsolved, -1)

        def add_solved(place: int) -> None:
            coarse = after.solved(place, 0) - before.solved(place, 0)
            mean = coarse[MEAN]
            first = self.first_rung(place)
            size = abs(before.solved(place, 0)[MEAN])
            spread = (change.draws[place] + coarse[:MEAN]).std()
            for rung in range(1, min(_MOST_RUNGS + 1, len(LADDER) - first)):
                last = mean
                mean = (after.solved(place, rung) - before.solved(place, rung))[0]
                error = share_left(*LADDER[first + rung - 1 : first + rung + 1]) * (last - mean)
                whole = abs(change.draws[place].mean() + mean)
                small = _SMALL_SHARE * whole, _SMALL_IN_SDS * spread, _NEGLIGIBLE_SHARE * size
                if abs(error) <= max(small):
                    break
            change.draws[place] += coarse[:MEAN] - coarse[MEAN] + mean
            change.mesh_bias[place] = error
            change.table_bias[place] += coarse[MEAN] - coarse[MENDED]

        # A contract that is solved in a later stage is solved in the base too.
        if places := self.stage.places("backward"):
            for own in (self.stage, stage):
                if own.places("backward"):
                    _ = own.market.local_vols  # It is made once here, and not by each thread.
            map_in_threads(add_solved, places)
        return change
