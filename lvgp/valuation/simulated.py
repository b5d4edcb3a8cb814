"""Positions by Monte Carlo, on shared paths, with every draw on the same random numbers."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import call
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from lvgp.arrays import NDArray
from lvgp.contracts.own import OwnPayoff
from lvgp.model.knots import Knots
from lvgp.options.queries import SimulationSettings
from lvgp.pricing.monte_carlo import NODES, local_vol_paths
from lvgp.pricing.random_numbers import BATCHES, bridged, normal_blocks, whole_pairs
from lvgp.runtime import computing, imap_in_threads, map_in_threads, one_ahead, threads
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.knot_draws import evenly
from lvgp.surfaces.moves import delta_and_gamma, move_shares, spot_move, vol_bump
from lvgp.valuation.estimates import Valued
from lvgp.valuation.path_grid import MOST_POSITIONS, PathGrid, sharing_paths
from lvgp.valuation.positions import Position
from lvgp.valuation.tally import Controls, Pilot, batch_means, present_values

_MOST_POSITION_DRAWS = 200_000
"""Positions times draws. It bounds the sums that one simulation holds."""
_TABLE_SIZE = 2**22
"""The most entries of local vol that are held at once, over all draws."""
_PARTS = 4  # The time step's bias is measured with each step cut into this many parts,
_CHECKED_DRAWS = 2  # on this many draws.
_BIAS_OVER_CHANGE = 2 * 1.25
"""A maximum or a touch errs as the root of the step, which is the slowest of the usual orders, so a
quarter of the step removes half of its bias. The second factor is a margin for higher terms."""
_CONTROLS = np.array([-1.5, 0.0, 1.5])
"""Strikes of puts, in deviations. They are bounded at any vol, and the solver has their prices."""

Blocks = Callable[[], Iterator[Float[NDArray, "1 steps pairs"]]]
"""Gives the same blocks of normals on each call."""


def simulation_groups(
    surfaces: Surfaces, positions: Sequence[Position], places: Sequence[int]
) -> Iterator[tuple[Surfaces, list[int]]]:
    """Yield an asset, and places that share its paths. Their Greeks take one move of the spot."""
    maturities = np.array([positions[place].maturity for place in places])
    most = min(MOST_POSITIONS, max(_MOST_POSITION_DRAWS // len(surfaces), 1))
    for here, asset in surfaces.underlyings(maturities):
        shares = move_shares(asset.knots, maturities[here])
        for share in np.unique(shares):
            alike = [places[i] for i in here[shares == share]]
            yield from ((asset, run) for run in sharing_paths(positions, alike, most))


def even_grid(knots: Knots, positions: Sequence[Position], steps: int) -> PathGrid:
    """Return steps that are even in trading time, with at least `steps` to each maturity."""
    maturities = np.unique([position.maturity for position in positions])
    ends = knots.timeline.elapsed(maturities)
    trading = []
    for start, end in zip(np.r_[0.0, ends[:-1]], ends, strict=True):
        even = np.linspace(0, end, steps + 1)
        trading.append(even[even > start])
    end_of_move = knots.timeline.calendar_time([spot_move(knots, maturities[-1]).duration])
    dates = np.concatenate([end_of_move, *(position.dates() for position in positions)])
    return PathGrid.through(knots, dates, np.concatenate(trading))


class _Sums(NamedTuple):
    """Means of present values. The scenarios are today's, down, up and a higher vol."""

    positions: Float[NDArray, "draws scenarios positions batches"]
    controls: Float[NDArray, "draws controls batches"]  # In today's scenario.
    pilot: Pilot  # Of the first draw, with the positions and then the controls.


class _Simulation:
    """Positions on one asset, and puts at each of their maturities as control variates."""

    def __init__(self, knots: Knots, positions: Sequence[Position], greeks: bool) -> None:
        self.knots = knots
        self.positions = list(positions)
        self.maturities = np.array([position.maturity for position in positions])
        distinct, order = np.unique(self.maturities, return_inverse=True)
        self.horizon = float(distinct[-1])
        deviations = knots.vol * np.sqrt(knots.timeline.elapsed(distinct))
        times = np.repeat(distinct, len(_CONTROLS))
        strikes = (
            knots.curves.path(times, self.horizon) * np.exp(np.outer(deviations, _CONTROLS)).ravel()
        )
        self.controls = Controls(times, strikes, -np.ones(len(times)))
        self.control_rows = (
            len(positions) + len(_CONTROLS) * order[:, None] + np.arange(len(_CONTROLS))
        )
        self.move = spot_move(knots, self.horizon)
        self.bump = float(vol_bump(knots, self.horizon))
        self.scenarios = [(0.0, 0.0)]
        if greeks:
            starts = self.move.reversed().log_ratio(knots), self.move.log_ratio(knots)
            self.scenarios += [(starts[0], 0.0), (starts[1], 0.0), (0.0, self.bump)]

    def run(
        self, surfaces: Surfaces, grid: PathGrid, blocks: Blocks, advance: Callable[[float], None]
    ) -> _Sums:
        """Simulate a few draws at a time. `advance` is told of the pairs that are done."""
        shape = len(self.scenarios), len(self.positions), BATCHES
        sums = _Sums(
            np.zeros((len(surfaces), *shape)),
            np.zeros((len(surfaces), len(self.controls.strikes), BATCHES)),
            Pilot(),
        )
        at_once = max(_TABLE_SIZE // (grid.size * NODES), threads())
        for first in range(0, len(surfaces), at_once):
            draws = range(first, min(first + at_once, len(surfaces)))
            adders = map_in_threads(lambda draw: self._adder(surfaces, draw, grid, sums), draws)
            count = 0
            for block in one_ahead(blocks()):
                normals = jax.device_put(block[0])
                for _ in imap_in_threads(call, [partial(add, normals) for add in adders]):
                    advance(block.shape[-1])
                count += 1
        return sums._replace(positions=sums.positions / count, controls=sums.controls / count)

    def _adder(self, surfaces: Surfaces, draw: int, grid: PathGrid, sums: _Sums) -> Callable:
        """Tabulate one draw, and return what adds its means over a block of normals to `sums`."""
        surface = surfaces.take(np.array([draw]))
        tables = jax.device_put((grid.arrays(surface), grid.deviations(surface)))
        discounts = grid.discounts(surface)
        roots = grid.padded(np.sqrt(np.diff(surface.elapsed(grid.times)[0]).clip(0)))
        is_moving = grid.padded(self.move.share_of_steps(grid.trading).round())

        def add(normals: jax.Array) -> None:
            for scenario, (start, bump) in enumerate(self.scenarios):
                moves = np.float64(start), start * is_moving, bump * roots
                found = local_vol_paths(*tables, normals, *moves)
                paths = grid.paths(*found)
                values = present_values(self.positions, paths, discounts)
                sums.positions[draw, scenario] += batch_means(values)
                if not scenario:
                    controls = self.controls.present_values(paths, discounts)
                    sums.controls[draw] += batch_means(controls)
                    if not draw:
                        sums.pilot.add(np.r_[values, controls])

        return add

    def exact_controls(self, surfaces: Surfaces) -> Float[NDArray, "draws controls"]:
        """Return the controls' present values by the forward solver."""
        times = self.controls.maturities
        curves = self.knots.curves
        forwards = curves.path(times, self.horizon)
        prices = surfaces.values(times, self.controls.strikes / forwards, False).price
        return prices * forwards * curves.discount(times)

    def figures(
        self, sums: _Sums, exact: NDArray, slopes: NDArray
    ) -> Float[NDArray, "positions figures draws batches"]:
        """Return prices, corrected by their `slopes` on the controls, and any Greeks."""
        centre, *moved = np.moveaxis(sums.positions, 1, 0)
        figures = [centre - slopes @ (sums.controls - exact[..., None])]
        if moved:
            down, up, higher = moved
            step = self.move.share * float(self.knots.curves.path(0.0, self.horizon))
            # Each maturity has its own bump, which differs a little from the last one's.
            scale = vol_bump(self.knots, self.maturities)[:, None] / self.bump
            figures += [*delta_and_gamma(down, centre, up, step), scale * (higher - centre)]
        return np.moveaxis(np.array(figures), 2, 0)


def simulated_values(
    surfaces: Surfaces,
    positions: Sequence[Position],
    settings: SimulationSettings,
    greeks: bool,
    *,
    checks_steps: bool = True,
    grid: PathGrid | None = None,
    report: Callable[[float], None] = lambda share: None,
) -> list[Valued]:
    """Simulate one of the `simulation_groups`. `report` is told what share of it is done."""
    simulation = _Simulation(surfaces.knots, positions, greeks)
    grid = grid or even_grid(surfaces.knots, positions, settings.steps)
    checked = evenly(len(surfaces), _CHECKED_DRAWS if checks_steps else 0)
    pairs = whole_pairs(settings.paths)
    work = pairs * (len(surfaces) + len(checked))
    done = 0.0

    def advance(more: float) -> None:
        nonlocal done
        done += more
        report(done / work)

    def blocks() -> Iterator[NDArray]:
        return map(grid.carried_on, normal_blocks(settings.seed, grid.size, pairs))

    with computing(), threadpool_limits(1, "blas"):
        sums = simulation.run(surfaces, grid, blocks, advance)
        exact = simulation.exact_controls(surfaces)
        slopes = sums.pilot.slopes(simulation.control_rows.tolist())[:, len(positions) :]
        figures = simulation.figures(sums, exact, slopes)
        biases = np.full(figures[:, :, 0].shape, np.nan)
        if checks_steps and (
            finer := _on_shorter_steps(
                simulation, surfaces.take(checked), grid, blocks, settings.seed, advance
            )
        ):
            change = figures[:, :, checked] - simulation.figures(finer, exact[checked], slopes)
            biases = _BIAS_OVER_CHANGE * change.mean(axis=2)
    return [
        Valued(own, np.zeros(len(own)), bias, grid.steps)
        for own, bias in zip(figures, biases, strict=True)
    ]


def _on_shorter_steps(
    simulation: _Simulation,
    surfaces: Surfaces,
    grid: PathGrid,
    blocks: Blocks,
    seed: int,
    advance: Callable[[float], None],
) -> _Sums | None:
    """Run the same Brownian paths again. None says that a user's payoff cannot be run so."""
    finer = grid.with_steps_cut(_PARTS)

    def finer_blocks() -> Iterator[NDArray]:
        rng = np.random.default_rng([seed, _PARTS])
        for block in blocks():
            yield finer.padded(bridged(rng, block[:, : grid.steps], _PARTS)[0])[None]

    try:
        return simulation.run(surfaces, finer, finer_blocks, advance)
    except (TypeError, ValueError):
        # It was written for one number of steps. Callers say that its bias is unknown.
        if any(isinstance(contract, OwnPayoff) for contract, _ in simulation.positions):
            return None
        raise
