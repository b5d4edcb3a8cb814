"""What each model adds to local vol's value of a position.

Local vol and every model run on the same random numbers, so most of the Monte Carlo error and of
the time step's bias cancels in their difference. All of them should agree on vanillas. So vanillas
are control variates with a known difference of zero, and they also take out what is left of the
calibration's error.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.pricing.factors import StochasticVol
from lvgp.pricing.particles import stochastic_vol_paths
from lvgp.pricing.random_numbers import BATCHES, normal_blocks
from lvgp.runtime import map_in_threads, one_ahead
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.model_risk.leverage import LOCAL_VOL, Leverage, factor_on, single_precision
from lvgp.valuation.path_grid import PathGrid
from lvgp.valuation.positions import Position
from lvgp.valuation.tally import Controls, Pilot, batch_means, present_values

_CONTROLS = np.array([-1.5, 0.0, 1.0])
"""Each position has vanillas at these strikes as controls, and at its own first levels."""
_OWN_CONTROLS = 3
_STREAMS = 2, 3  # These keep the paths' random numbers apart from the particles'.


class Differences(NamedTuple):
    """The values of positions on one set of paths."""

    added: Float[NDArray, "models positions batches"]  # Each model's value less local vol's.
    local: Float[NDArray, " positions"]  # Local vol's own values on these paths.


def _controls(surface: Surfaces, position: Position) -> list[tuple[float, float, float]]:
    """Return rows of `Controls` at a position's maturity, of which the first is the forward.

    A knock-in and its knock-out get the same ones, so that they still sum to their vanilla.
    """
    knots = surface.knots
    (contract, maturity) = position
    found = [(maturity, 0.0, 1.0)]
    if contract.priced_by == "forward":
        return found
    forward = float(knots.curves.forward(maturity))
    usual = forward * np.exp(_CONTROLS * knots.vol * np.sqrt(knots.timeline.elapsed(maturity)))
    strikes = dict.fromkeys([*usual, *(level for _, level in contract.levels()[:_OWN_CONTROLS])])
    return found + [(maturity, strike, 1.0 if strike >= forward else -1.0) for strike in strikes]


def _random_blocks(seed: int, steps: int, pairs: int) -> Iterator[tuple[jax.Array, jax.Array]]:
    """Yield blocks of the normals that drive paths, and the exponentials for barriers."""
    rng = np.random.default_rng([seed, _STREAMS[0]])
    for normals in normal_blocks([seed, _STREAMS[1]], steps, pairs, 2, np.float32):
        yield jax.device_put((normals, rng.standard_exponential(normals.shape[1:], np.float32)))


def differences(
    surface: Surfaces,
    grid: PathGrid,
    models: Sequence[tuple[StochasticVol, Leverage]],
    positions: Sequence[Position],
    pairs: int,
    seed: int,
    report: Callable[[float], None],
) -> Differences:
    """Simulate the positions under local vol and under each model, all on one surface."""
    places: dict[tuple, int] = {}
    control_rows = [
        [len(positions) + places.setdefault(x, len(places)) for x in _controls(surface, held)]
        for held in positions
    ]
    controls = Controls(*np.transpose(list(places)))
    arrays = single_precision(grid.arrays(surface))
    discounts = grid.discounts(surface)
    deviations = grid.deviations(surface)
    members = [(factor_on(grid, LOCAL_VOL), deviations.astype(np.float32))]
    members += [(factor_on(grid, model), own.levered(grid, deviations)) for model, own in models]
    sums = np.zeros((len(models), len(positions) + len(places), BATCHES))
    pilots = [Pilot() for _ in models]
    count = 0
    local_sums = np.zeros(len(positions))

    def values_under(normals: jax.Array, exponentials: jax.Array, member: tuple) -> NDArray:
        factor, levered = member
        spots, variances = stochastic_vol_paths(arrays, levered, factor, normals)
        paths = grid.paths(spots, variances, exponentials)
        parts = (
            present_values(positions, paths, discounts),
            controls.present_values(paths, discounts),
        )
        return np.concatenate(parts, dtype=np.float32)

    for normals, exponentials in one_ahead(_random_blocks(seed, grid.size, pairs)):
        local, *others = map_in_threads(partial(values_under, normals, exponentials), members)
        for total, pilot, values in zip(sums, pilots, others, strict=True):
            values -= local
            total += batch_means(values)
            pilot.add(values)
        local_sums += local[: len(positions)].mean(axis=1, dtype=float)
        count += 1
        report(count * normals.shape[-1] / pairs)
    explained = [
        pilot.slopes(control_rows) @ total for pilot, total in zip(pilots, sums, strict=True)
    ]
    return Differences((sums[:, : len(positions)] - explained) / count, local_sums / count)
