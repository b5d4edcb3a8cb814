"""Tridiagonal algebra, with the solver that is fastest on each platform."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Bands = Float[Array, "3 n"]
"""Below, on and above the diagonal, by row. The two entries outside the matrix are zero."""


def neighbours(x: Float[Array, "n ..."]) -> tuple[Array, Array, Array]:
    """x[j - 1], x[j] and x[j + 1], with zeros past the ends."""
    padded = jnp.pad(x, [(1, 1)] + [(0, 0)] * (x.ndim - 1))
    return padded[:-2], x, padded[2:]


def multiply(bands: Bands, x: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    bands = bands.reshape(bands.shape + (1,) * (x.ndim - 1))
    below, centre, above = neighbours(x)
    return bands[0] * below + bands[1] * centre + bands[2] * above


def solve(bands: Bands, rhs: Float[Array, "n ..."]) -> Float[Array, "n ..."]:
    """Solve without pivoting, which suits the diagonally dominant matrices of a diffusion."""
    return lax.platform_dependent(bands, rhs, cuda=_library_solve, default=_thomas)


def _library_solve(bands: Bands, rhs: Array) -> Array:
    columns = rhs.reshape(rhs.shape[0], -1)
    return lax.linalg.tridiagonal_solve(bands[0], bands[1], bands[2], columns).reshape(rhs.shape)


def _thomas(bands: Bands, rhs: Array) -> Array:
    """On CPU two scans beat LAPACK at these sizes, and cannot deadlock under `vmap`."""

    def eliminate(carry: tuple, row: tuple) -> tuple:
        (ratio, value), (below, centre, above, right) = carry, row
        pivot = 1 / (centre - below * ratio)
        carry = above * pivot, (right - below * value) * pivot
        return carry, carry

    def substitute(following: Array, row: tuple) -> tuple:
        value = row[1] - row[0] * following
        return value, value

    zero = jnp.zeros_like(rhs[0])
    _, rows = lax.scan(eliminate, (jnp.zeros_like(bands[0, 0]), zero), (*bands, rhs))
    return lax.scan(substitute, zero, rows, reverse=True)[1]
