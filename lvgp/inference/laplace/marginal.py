"""The marginal density of the hyperparameters, with the surface integrated out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvgp import lapack
from lvgp.compiling import program, returned_by_programs
from lvgp.gp.gaussian import KroneckerPrecision
from lvgp.inference.laplace.linearised import Linearisation, conditional_at
from lvgp.inference.target import LatentModel


class Marginal(NamedTuple):
    """The log marginal density at one z."""

    value: float
    gradient: Float[np.ndarray, " z"]
    information: Float[np.ndarray, "z z"]  # A guess at minus its Hessian, which is never negative.


@returned_by_programs
class Slopes(NamedTuple):
    """Derivatives in z, along the last axis."""

    gradient: Any  # Of the log marginal.
    spreads: Any  # Of the prior's covariance, times the prior's pull on the posterior mean.
    means: Any  # Of the prior's mean.
    noises: Any  # Of the log noise.


def marginal_at(model: LatentModel, line: Linearisation, z: np.ndarray) -> Marginal:
    """Find the gradient by Fisher's identity, and the average information.

    That gradient is the joint density's, averaged over f given z, so nothing is differentiated
    through the large factorisation. The information is that of restricted maximum likelihood
    (Gilmour, Thompson and Cullis, 1995), with the prior's.
    """
    given, line_on_host = conditional_at(model, line, z), jax.tree.map(np.asarray, line)
    size, noise = len(given.factor), given.quadratic.noise
    precision = given.quadratic.prior_precision
    half = lapack.lower_half_of_inverse(given.factor)
    # Against a symmetric matrix, the covariance has twice the trace of its half.
    if isinstance(precision, KroneckerPrecision):
        weights: Any = precision.trace_weights(half.T)
        pairs = zip(weights.rows, precision.rows, strict=True)
        prior_trace = 2 * sum(np.vdot(weight, rows) for weight, rows in pairs)
    else:
        weights = np.pad(half.T, (0, len(given.mean) - size))
        prior_trace = 2 * np.vdot(weights, np.asarray(precision.matrix))
    offset = given.mean - line_on_host.point
    misfit = line_on_host.misfit(offset, line_on_host.curvature @ offset)
    # The likelihood's precision and the prior's add up to the inverse of the covariance.
    expected_misfit = misfit + noise**2 * (size - prior_trace)
    slopes = jax.device_get(slopes_at(model, line.count, z, given.mean, weights, expected_misfit))

    moves = np.c_[slopes.spreads, slopes.means].T
    pulls = precision.times(np.vstack([moves, given.mean - given.quadratic.prior_mean]))[:, :size]
    explained = pulls @ half @ pulls.T
    explained += explained.T
    seen, count = moves[:, :size] @ pulls[:-1].T - explained[:-1, :-1], len(z)
    cross = np.outer(explained[-1, :count], slopes.noises)
    own = 2 * (misfit / noise**2 - explained[-1, -1]) * np.outer(slopes.noises, slopes.noises)
    information = seen[:count, :count] / 2 + seen[count:, count:] + cross + cross.T + own
    return Marginal(given.log_marginal, slopes.gradient, information + np.eye(count))


def trace_weights_like(precision: Any) -> Any:
    """Return the parts of a precision whose shapes the `weights` of `slopes_at` have."""
    return precision if isinstance(precision, KroneckerPrecision) else precision.matrix


@program
def slopes_at(
    model: LatentModel, count: Array, z: Array, mean: Array, weights: Any, expected_misfit: Array
) -> Slopes:
    """Differentiate the prior and the noise, given the posterior `mean` of f.

    `weights` is the derivative of half of trace(covariance @ prior precision) in that precision: in
    each of its Kronecker factors, or else in its matrix.
    """

    def expected_log_joint(z: Array) -> tuple[Array, Array]:
        prior, noise = model.prior(z), model.noise(z)
        precision, offset = prior.precision(), mean - prior.mean
        parts = trace_weights_like(precision)
        half_trace = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, weights, parts)))
        pull = precision.times(offset)
        log_prior = (precision.log_det - offset @ pull - z @ z) / 2 - half_trace
        return log_prior - count * jnp.log(noise) - expected_misfit / (2 * noise**2), pull

    gradient, pull = jax.grad(expected_log_joint, has_aux=True)(z)

    def moving(z: Array) -> tuple:
        prior = model.prior(z)
        return prior.times(pull), prior.mean, jnp.log(model.noise(z))

    return Slopes(gradient, *jax.jacfwd(moving)(z))
