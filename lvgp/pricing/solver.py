"""Crank-Nicolson for Dupire's forward equation, dc/dT = sigma^2 k^2 c'' / 2.

The unknown is the time value u = c - (1 - k)+, which is zero on both boundaries.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lvgp.pricing import tridiagonal
from lvgp.pricing.mesh import Readout, StrikeMesh, TimeMesh


def step_matrix(mesh: StrikeMesh, diffusion: Array, implicitness: Array) -> tridiagonal.Bands:
    """`mass - implicitness * stiffness @ diag(diffusion)`, with diffusion = sigma^2 dt / 2."""
    columns = jnp.stack(tridiagonal.neighbours(diffusion))
    return mesh.mass - implicitness * mesh.stiffness * columns


def convexity(mesh: StrikeMesh, matrix: tridiagonal.Bands, value: Array) -> Array:
    """k^2 c'' over the step that starts from `value`."""
    return tridiagonal.solve(matrix, tridiagonal.multiply(mesh.stiffness, value) + mesh.source)


def march(
    mesh: StrikeMesh, times: TimeMesh, variance: Float[Array, "rows nodes"], stops: int
) -> Float[Array, "stops nodes"]:
    """Time values at each stop."""

    def advance(carry: tuple, step: TimeMesh) -> tuple:
        value, kept = carry
        diffusion = 0.5 * step.duration * variance[step.row]
        matrix = step_matrix(mesh, diffusion, step.implicitness)
        value = value + diffusion * convexity(mesh, matrix, value)
        return (value, lax.dynamic_update_index_in_dim(kept, value, step.stop, 0)), None

    variance = jnp.asarray(variance)
    start = jnp.asarray(mesh.initial, variance.dtype)
    return lax.scan(advance, (start, jnp.zeros((stops, start.size), start.dtype)), times)[0][1]


def read(values: Float[Array, "stops nodes"], contracts: Readout) -> Float[Array, " contracts"]:
    flat, first = values.ravel(), contracts.stop * values.shape[1] + contracts.node
    return contracts.offset + sum(
        contracts.weights[i] * jnp.take(flat, first + i, mode="clip") for i in range(4)
    )
