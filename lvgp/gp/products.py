"""Products with a fixed dense basis, which are most of a whole chain's memory traffic.

The basis is defined by its float32 entries, so that one matrix serves every product and stays in
the processor's cache. The map itself is summed in float64. Its gradient only steers trajectories,
so that is summed in float32.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Float32

from lvgp.arrays import AnyArray

_BLOCK = 8
"""Rows that a CPU widens to float64 at a time. More would not fit in its registers."""


def combine(weights: Float[AnyArray, " rows"], basis: Float[AnyArray, "rows knots"]) -> AnyArray:
    """Return `weights @ basis`, in the precision of the weights.

    A basis that is already in that precision takes the plain product, which suits many chains and
    can be differentiated in every way.
    """
    return weights @ basis if basis.dtype == weights.dtype else _widening(weights, basis)


@jax.custom_vjp
def _widening(weights: Float[Array, " rows"], basis: Float32[Array, "rows knots"]) -> Array:
    """Return `weights @ basis` in float64, for a basis in float32."""
    return lax.platform_dependent(weights, basis, cpu=_by_blocks, default=jnp.matmul)


def _by_blocks(weights: Array, basis: Array) -> Array:
    """Multiply a few rows at a time, since XLA would first copy the basis to float64."""

    def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
        return total + sum(w * row.astype(w.dtype) for w, row in zip(*block, strict=True)), None

    size = math.gcd(len(basis), _BLOCK)
    blocks = weights.reshape(-1, size), basis.reshape(-1, size, basis.shape[1])
    return lax.scan(add, jnp.zeros(basis.shape[1], weights.dtype), blocks)[0]


def _project(basis: Array, vector: Array) -> Array:
    return jnp.dot(basis, vector, precision="highest")


def _pull_back(basis: Array, cotangent: Array) -> tuple[Array, None]:
    """Return the gradient of `_widening` in the weights, summed in float32."""
    # A CPU would copy the basis for a product with several vectors, but not for one with a single.
    one_by_one = jax.custom_batching.sequential_vmap(_project)
    rough = cotangent.astype(basis.dtype)
    product = lax.platform_dependent(basis, rough, cpu=one_by_one, default=_project)
    # Without the barrier, XLA fuses the conversion into the next product, where it is slow.
    return lax.optimization_barrier(product.astype(cotangent.dtype)), None


_widening.defvjp(lambda weights, basis: (_widening(weights, basis), basis), _pull_back)
