"""The likelihood of many surfaces, and its pull on them, for callers that work in NumPy."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvgp.compiling import program, returned_by_programs
from lvgp.inference.target import LatentModel, finite

PROBED_TOGETHER = 4
"""Surfaces in one call of a program. The solver takes four in little more time than one."""


@returned_by_programs
class Probe(NamedTuple):
    """The likelihood at one surface."""

    log_likelihood: Any
    residuals: Any
    scores: Any  # The log likelihood's derivative in each residual.
    weights: Any  # Minus its second derivative.


@program
@partial(jax.vmap, in_axes=(None, None, 0))
def probe(model: LatentModel, noise: Array, f: Array) -> Probe:
    residuals = model.residuals(f)
    density = jax.value_and_grad(lambda r: model.log_density(r, noise))
    # The residuals are independent, so the Hessian in them is diagonal.
    (value, scores), (_, bends) = jax.jvp(density, (residuals,), (jnp.ones_like(residuals),))
    return Probe(finite(value), residuals, scores, -bends)


@program
def pull_back(model: LatentModel, f: Array, vectors: Array) -> Array:
    transposed = jax.vjp(model.residuals, f)[1]
    return jax.vmap(transposed)(vectors)[0]


def probe_each(model: LatentModel, surfaces: np.ndarray, noise: float) -> Probe:
    return _in_batches(partial(probe, model.without_priors(), np.float64(noise)), surfaces)


def probe_at(model: LatentModel, f: np.ndarray, noise: float) -> Probe:
    return Probe(*(x[0] for x in probe_each(model, f[None], noise)))


def pull_back_each(
    model: LatentModel, f: np.ndarray, vectors: Float[np.ndarray, "count residuals"]
) -> Float[np.ndarray, "count knots"]:
    """Multiply each vector by the Jacobian of the residuals at `f`."""
    return _in_batches(partial(pull_back, model.without_priors(), f), vectors)


def _in_batches(function: Callable, rows: np.ndarray) -> Any:
    shape = -(-len(rows) // PROBED_TOGETHER), PROBED_TOGETHER, rows.shape[1]
    found = [function(batch) for batch in np.resize(rows, shape)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *found)
