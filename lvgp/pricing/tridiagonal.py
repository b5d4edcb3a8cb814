"""The tridiagonal solve in JAX, by the method that is fastest on each platform."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lvgp.pricing.bands import Bands, widened


def solve(bands: Bands, rhs: Float[Array, "nodes ..."]) -> Float[Array, "nodes ..."]:
    """Solve without pivoting, which suits the diagonally dominant matrices of a diffusion."""
    shaped = jnp.broadcast_arrays(*(widened(band, rhs.ndim) for band in bands))
    rhs = jnp.broadcast_to(rhs, jnp.broadcast_shapes(shaped[0].shape, rhs.shape))
    return lax.platform_dependent(tuple(shaped), rhs, cuda=_library_solve, default=_thomas)


def _library_solve(bands: Bands, rhs: Array) -> Array:
    """Make one call of cuSPARSE, with the problems as its batch."""
    below, centre, above, right = [
        jnp.broadcast_to(part, rhs.shape).reshape(len(rhs), -1).T for part in (*bands, rhs)
    ]
    solved = lax.linalg.tridiagonal_solve(below, centre, above, right[..., None])
    return solved[..., 0].T.reshape(rhs.shape)


def _thomas(bands: Bands, rhs: Array) -> Array:
    """Sweep down and up. On a CPU this beats LAPACK, and it cannot deadlock under `vmap`."""

    def eliminate(before: tuple, row: tuple) -> tuple:
        ratio, value = before
        below, centre, above, right = row
        inverse_pivot = 1 / (centre - below * ratio)
        reduced = above * inverse_pivot, (right - below * value) * inverse_pivot
        return reduced, reduced

    def substitute(after: Array, row: tuple) -> tuple:
        ratio, value = row
        return (value - ratio * after,) * 2

    zero = jnp.zeros_like(rhs[0])
    reduced = lax.scan(eliminate, (jnp.zeros_like(bands[0][0]), zero), (*bands, rhs))[1]
    return lax.scan(substitute, zero, reduced, reverse=True)[1]
