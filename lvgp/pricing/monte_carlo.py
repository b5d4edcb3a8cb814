"""Log-Euler paths under a tabulated local vol.

What is simulated is x, the log of the spot's risky part over its forward. The rest of the spot is
the worth of the cash dividends to come, which has no vol.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from lvgp.arrays import AnyArray, NDArray
from lvgp.compiling import program

NODES = 257  # Local vol is tabulated on this many nodes in each step.
_FURTHEST = 30.0
"""In x. The outermost nodes would lie at infinity."""


class Grid(NamedTuple):
    """The steps of a simulation, with at least one of no length at the end, for the last spot."""

    widths: Float[NDArray, " steps"]  # A step's nodes are even in x / (width + |x|).
    floors: Float[NDArray, " steps"]  # At its start, the worth of the cash dividends to come.
    risky_forwards: Float[NDArray, " steps"]  # At its start too.


def node_positions(widths: Float[NDArray, " steps"]) -> Float[NDArray, "steps nodes"]:
    """Return x on the nodes of each step."""
    even = np.clip(np.linspace(-1, 1, NODES), -0.998, 0.998)
    return np.clip(np.outer(widths, even / (1 - np.abs(even))), -_FURTHEST, _FURTHEST)


def place_of(x: AnyArray, width: AnyArray) -> AnyArray:
    """Return where x lies among the nodes, from 0 at the first to `NODES` - 1 at the last."""
    return (1 + x / (width + jnp.abs(x))) * ((NODES - 1) / 2)


def read(table: Float[AnyArray, " nodes"], place: AnyArray) -> AnyArray:
    """Interpolate a table linearly at each `place` among its nodes."""
    node = jnp.minimum(place.astype(jnp.int32), NODES - 2)
    left, rise = (jnp.take(values, node, mode="clip") for values in (table, jnp.diff(table)))
    return left + (place - node.astype(place.dtype)) * rise


def antithetic(normals: Float[AnyArray, " pairs"]) -> Float[AnyArray, "2 pairs"]:
    """Return the normals of both paths of each pair."""
    return jnp.stack([normals, -normals])


@program
def local_vol_paths(
    grid: Grid,
    deviations: Float[AnyArray, "steps nodes"],
    normals: Float[AnyArray, "steps pairs"],
    start: Float[AnyArray, ""],
    shifts: Float[AnyArray, " steps"],
    bumps: Float[AnyArray, " steps"],
) -> tuple[Float[AnyArray, "steps 2 pairs"], Float[AnyArray, "steps 2 pairs"]]:
    """Return the spot at each step's start and its variance in the step, from x = `start`.

    `deviations` are local vol times the root of each step. For the Greeks, they are read at x
    less its shift, and its bump is added.
    """

    def advance(state: tuple, step: tuple) -> tuple:
        x, place = state
        table, bump, normal, floor, risky_forward, next_width, next_shift = step
        spot = floor + risky_forward * jnp.exp(x)
        deviation = read(table, place) + bump
        x = x + deviation * (antithetic(normal) - deviation / 2)
        # A loop with a look-up in it is not vectorised, so the division is kept out of that one.
        place = place_of(x - next_shift, next_width)
        return (x, place), (spot, (deviation * (1 - floor / spot)) ** 2)

    x = jnp.full((2, normals.shape[1]), start)
    following = jnp.roll(grid.widths, -1), jnp.roll(shifts, -1)
    steps = deviations, bumps, normals, grid.floors, grid.risky_forwards, *following
    return lax.scan(advance, (x, place_of(x - shifts[0], grid.widths[0])), steps)[1]


@program
def running_extremes(
    spots: Float[AnyArray, "steps 2 pairs"],
    variances: Float[AnyArray, "steps 2 pairs"],
    exponentials: Float[AnyArray, "steps pairs"],
) -> tuple[Float[AnyArray, "steps 2 pairs"], Float[AnyArray, "steps 2 pairs"]]:
    """Return the logs of the least and the greatest spot up to each step's start.

    Those within a step are drawn from a Brownian bridge, by standard `exponentials`. A barrier that
    is watched at all times then costs one comparison a path.
    """

    logs = jnp.log(spots)

    def advance(extremes: tuple, step: AnyArray) -> tuple:
        start = logs[step]
        end = logs[jnp.minimum(step + 1, len(logs) - 1)]
        span = jnp.sqrt((end - start) ** 2 + 2 * variances[step] * exponentials[step][None])
        lowest = jnp.minimum(extremes[0], (start + end - span) / 2)
        return (lowest, jnp.maximum(extremes[1], (start + end + span) / 2)), extremes

    return lax.scan(advance, (logs[0], logs[0]), jnp.arange(len(logs)))[1]
