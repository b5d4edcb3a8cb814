"""Log-Euler paths under a tabulated local vol, on quasi-random numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lvgp.pricing.payoffs import Path

_NODES = 401
_QUASI_DIMENSIONS = 24


class Grid(NamedTuple):
    """Each step's deviation is tabulated evenly in x / (width + |x|), with x = log k."""

    times: Any
    width: Any
    floor_shares: Any
    """At each time, the share of the forward that is cash dividends to come."""
    is_moving: Any
    """One for each step in which local vol has moved with the paths' start, and else zero."""

    def log_moneyness(self) -> np.ndarray:
        u = np.clip(np.linspace(-1, 1, _NODES), -0.998, 0.998)
        return np.clip(self.width * u / (1 - np.abs(u)), -30, 30)


def quasi_normals(
    rng: np.random.Generator, steps: int, paths: int
) -> Float[np.ndarray, "steps paths"]:
    """Scrambled Sobol points drive a path's slowest cosines, which decide most payoffs."""
    from scipy.fft import idct
    from scipy.special import ndtri
    from scipy.stats import qmc

    modes, count = rng.standard_normal((steps, paths)), min(steps, _QUASI_DIMENSIONS)
    points = qmc.Sobol(count, seed=rng).random_base2((paths - 1).bit_length())[:paths]
    modes[:count] = ndtri(points.T + 2.0**-31)
    return idct(modes, axis=0, norm="ortho")


def bridged(
    rng: np.random.Generator, normals: Float[np.ndarray, "steps paths"], parts: int
) -> Float[np.ndarray, "steps*parts paths"]:
    """Return the normals of the same Brownian paths, with each step cut into equal `parts`."""
    detail = rng.standard_normal((len(normals), parts, normals.shape[1]))
    detail -= detail.mean(axis=1, keepdims=True)
    return (normals[:, None] / np.sqrt(parts) + detail).reshape(-1, normals.shape[1])


def simulate(
    payoff: Callable[[Path], Array],
    grid: Grid,
    forwards: Float[Array, " steps+1"],
    deviations: Float[Array, "steps nodes"],
    normals: Float[Array, "steps paths"],
    start: Array,
) -> tuple[Array, Array]:
    """Return the payoff and the last spot of antithetic paths that begin at log k = `start`."""

    def advance(x: Array, step: tuple) -> tuple:
        table, normal, is_moving = step
        read_at = x - is_moving * start
        place = (1 + read_at / (grid.width + jnp.abs(read_at))) * ((_NODES - 1) / 2)
        node = jnp.minimum(place.astype(jnp.int32), _NODES - 2)
        left, right = jnp.take(table, node, mode="clip"), jnp.take(table, node + 1, mode="clip")
        deviation = left + (place - node) * (right - left)
        x = x + deviation * (jnp.concatenate([normal, -normal]) - deviation / 2)
        return x, (x, deviation**2)

    first, floor = jnp.full(2 * normals.shape[1], start), grid.floor_shares[:, None]
    _, (x, variance) = lax.scan(advance, first, (deviations, normals, grid.is_moving))
    risky = (1 - floor) * jnp.exp(jnp.concatenate([first[None], x]))
    spots = forwards[:, None] * (floor + risky)
    variance *= jnp.where(floor > 0, risky / (floor + risky), 1.0)[:-1] ** 2
    return jax.vmap(lambda s, v: payoff(Path(grid.times, s, v)), in_axes=1)(spots, variance), spots[
        -1
    ]
