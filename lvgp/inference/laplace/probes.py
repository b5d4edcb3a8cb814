"""The likelihood of many surfaces and its gradient, for callers that work in NumPy."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvgp.arrays import AnyArray, NDArray, Operand
from lvgp.compiling import program, returned_by_programs
from lvgp.inference.target import LatentModel, finite
from lvgp.untyped import PyTree

PROBED_TOGETHER = 4
"""Surfaces in one call of a program. The solver takes four in little more time than one."""


@returned_by_programs
class Probe(NamedTuple):
    """The likelihood at one surface."""

    log_likelihood: Float[AnyArray, "..."]
    residuals: Float[AnyArray, "... residuals"]
    scores: Float[AnyArray, "... residuals"]  # The log likelihood's derivative in each.
    weights: Float[AnyArray, "... residuals"]  # Minus its second derivative.


@program
@partial(jax.vmap, in_axes=(None, None, 0))
def probe(model: LatentModel, noise: Array, f: Array) -> Probe:
    """Evaluate the likelihood and its derivatives in the residuals, for a batch of surfaces."""
    residuals = model.residuals(f)
    density = jax.value_and_grad(lambda r: model.log_density(r, noise))
    # The residuals are independent, so the Hessian in them is diagonal.
    (value, scores), (_, bends) = jax.jvp(density, (residuals,), (jnp.ones_like(residuals),))
    return Probe(finite(value), residuals, scores, -bends)


@program
def pull_back(model: LatentModel, f: Array, vectors: Array) -> Array:
    """Multiply each of a batch of vectors by the Jacobian of the residuals at `f`."""
    transposed = jax.vjp(model.residuals, f)[1]
    return jax.vmap(transposed)(vectors)[0]


def probe_each(model: LatentModel, surfaces: AnyArray, noise: Operand) -> Probe:
    """Probe any number of surfaces, which lie along the first axis."""
    return _in_batches(partial(probe, model.without_priors(), np.float64(noise)), surfaces)


def probe_at(model: LatentModel, f: AnyArray, noise: Operand) -> Probe:
    """Probe one surface."""
    return Probe(*(x[0] for x in probe_each(model, f[None], noise)))


def pull_back_each(
    model: LatentModel, f: AnyArray, vectors: Float[AnyArray, "count residuals"]
) -> Float[NDArray, "count knots"]:
    """Multiply each vector by the Jacobian of the residuals at `f`."""
    return _in_batches(partial(pull_back, model.without_priors(), f), vectors)


def _in_batches(function: Callable, rows: AnyArray) -> PyTree:
    """Call a program on a few rows at a time, so that it is compiled for one shape."""
    shape = -(-len(rows) // PROBED_TOGETHER), PROBED_TOGETHER, rows.shape[1]
    found = [function(batch) for batch in np.resize(rows, shape)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *found)
