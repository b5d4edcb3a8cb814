"""The leverage of each model, calibrated once for all the positions on an asset."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.model.knots import Knots
from lvgp.model.sizes import aligned_zeros
from lvgp.pricing.factors import FactorSteps, StochasticVol
from lvgp.pricing.particles import calibrate_leverage
from lvgp.pricing.random_numbers import normal_blocks
from lvgp.runtime import imap_in_threads
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.path_grid import PathGrid

LOCAL_VOL = StochasticVol(0.0, 0.0, 0.0, mixing=0.0)
"""Local vol itself, as a factor that never moves."""
_Arrays = TypeVar("_Arrays")
_MOST_PAIRS = 65_536
"""Of particles that move together. Their noise is about 0.03 vol points on an index."""
_PATHS_A_PARTICLE = 2
"""More paths than this many to each particle get further, independent calibrations to average."""
_STEPS_TO_FIRST = 80
"""So many steps reach the first maturity, and a later step is at most this share of its time."""
_STEPS_A_YEAR = 128  # No step is longer than a year over this,
_MOST_EVEN_STEPS = 640  # unless the horizon would then take more steps than this.
_STREAM = 1
"""Keeps the particles' random numbers apart from those of the paths that are priced."""


def single_precision(arrays: _Arrays) -> _Arrays:
    """Halve the memory and much of the time. Rounding is far below the Monte Carlo error."""
    return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype == float else x, arrays)


def factor_on(grid: PathGrid, model: StochasticVol) -> FactorSteps:
    """Discretise a model's factor on a grid's steps."""
    return single_precision(FactorSteps.of(model, grid.padded(np.diff(grid.trading).clip(0))))


def graded_grid(knots: Knots, first: float, horizon: float) -> PathGrid:
    """Return steps that are short at first, where the smile is narrow and changes fast."""
    first_end, end = knots.timeline.elapsed([first, horizon])
    longest = max(1 / _STEPS_A_YEAR, end / _MOST_EVEN_STEPS)
    trading = [0.0]
    while trading[-1] < end:
        trading.append(trading[-1] + min(max(trading[-1], first_end) / _STEPS_TO_FIRST, longest))
    return PathGrid.through(knots, np.array([horizon]), np.array(trading))


class Leverage(NamedTuple):
    """What multiplies local vol and the root of V, in each step of one model's calibration."""

    trading: Float[NDArray, " steps"]
    values: Float[NDArray, "steps nodes"]

    def levered(self, grid: PathGrid, deviations: NDArray) -> Float[NDArray, "size nodes"]:
        """Return local vol's `deviations` on another grid, times the leverage.

        The nodes widen with the root of time, so the table changes slowly between its steps.
        """
        place = np.interp(grid.padded(grid.trading), self.trading, np.arange(len(self.trading)))
        before = np.minimum(place.astype(int), len(self.trading) - 2)
        share = (place - before)[:, None]
        leverage = (1 - share) * self.values[before] + share * self.values[before + 1]
        return (deviations * leverage).astype(np.float32)


def _particle_normals(seed: list[int], steps: int, pairs: int) -> Float[NDArray, "2 steps pairs"]:
    """Return all normals of all particles at once, in half precision, which is ample."""
    normals = aligned_zeros((2, steps, pairs), np.float16)
    done = 0
    for block in normal_blocks(seed, steps, pairs, 2, np.float32):
        normals[..., done : done + block.shape[-1]] = block
        done += block.shape[-1]
    return normals


def calibrated(
    surface: Surfaces,
    grid: PathGrid,
    models: Sequence[StochasticVol],
    pairs: int,
    seed: int,
    report: Callable[[float], None],
) -> list[Leverage]:
    """Calibrate each model to one surface, all on the same particles' random numbers."""
    widths, deviations = single_precision((grid.widths, grid.deviations(surface)))
    rounds = max(pairs // (_PATHS_A_PARTICLE * _MOST_PAIRS), 1)
    totals = np.zeros((len(models), *deviations.shape), np.float32)

    def calibrate(normals: jax.Array, wanted: NDArray, model: StochasticVol) -> tuple:
        factor = factor_on(grid, model)
        return jax.device_get(calibrate_leverage(widths, deviations, factor, normals, wanted))

    for done in range(rounds):
        normals = jax.device_put(
            _particle_normals([seed, _STREAM, done], grid.size, min(pairs, _MOST_PAIRS))
        )
        _, wanted = calibrate(normals, 0 * deviations, LOCAL_VOL)
        each = imap_in_threads(partial(calibrate, normals, wanted), models)
        for place, (leverage, _) in enumerate(each):
            totals[place] += leverage
            report((done + (place + 1) / len(models)) / rounds)
    return [Leverage(grid.trading[:-1], total[: grid.steps] / rounds) for total in totals]
