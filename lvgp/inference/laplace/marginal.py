"""The marginal density of the hyperparameters, with the surface integrated out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvgp import lapack
from lvgp.compiling import program, returned_by_programs
from lvgp.gp.gaussian import KroneckerPrecision
from lvgp.inference.laplace.linearised import Conditional, Linearisation, conditional_at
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
    given = conditional_at(model, line, z)
    line_on_host = jax.tree.map(np.asarray, line)
    size = len(given.factor)
    noise = given.quadratic.noise
    precision = given.quadratic.prior_precision
    weigh = _factor_weights if isinstance(precision, KroneckerPrecision) else _dense_weights
    weights, prior_trace, covariances_of = weigh(given)
    offset = given.mean - line_on_host.point
    misfit = line_on_host.misfit(offset, line_on_host.curvature @ offset)
    # The likelihood's precision and the prior's add up to the inverse of the covariance.
    expected_misfit = misfit + noise**2 * (size - prior_trace)
    slopes = jax.device_get(slopes_at(model, line.count, z, given.mean, weights, expected_misfit))

    moves = np.c_[slopes.spreads, slopes.means].T
    pulls = precision.times(np.vstack([moves, given.mean - given.quadratic.prior_mean]))[:, :size]
    explained = covariances_of(pulls)
    seen = moves[:, :size] @ pulls[:-1].T - explained[:-1, :-1]
    count = len(z)
    cross = np.outer(explained[-1, :count], slopes.noises)
    own = 2 * (misfit / noise**2 - explained[-1, -1]) * np.outer(slopes.noises, slopes.noises)
    information = seen[:count, :count] / 2 + seen[count:, count:] + cross + cross.T + own
    return Marginal(given.log_marginal, slopes.gradient, information + np.eye(count))


@returned_by_programs
class DenseWeights(NamedTuple):
    """What differentiates a dense prior without inverting it again."""

    pull: Any  # The prior's precision times the offset of the posterior mean.
    by_covariance: Any  # Twice the derivative of the log marginal in the prior's covariance.


def _factor_weights(given: Conditional) -> tuple[KroneckerPrecision, float, Callable]:
    """Return three things that need the posterior's covariance S, where P is the prior's precision.

    They are the `weights` of `slopes_at`, the trace of S P, and a function from rows V to V S V'.
    """
    precision = given.quadratic.prior_precision
    half = lapack.lower_half_of_inverse(given.factor)
    # Against a symmetric matrix, the covariance has twice the trace of its half.
    weights = precision.trace_weights(half.T)
    trace = 2 * sum(np.vdot(*pair) for pair in zip(weights.rows, precision.rows, strict=True))

    def covariances_of(rows: np.ndarray) -> np.ndarray:
        product = rows @ half @ rows.T
        return product + product.T

    return weights, trace, covariances_of


def _dense_weights(given: Conditional) -> tuple[DenseWeights, float, Callable]:
    """Return those of `_factor_weights`, for a dense prior."""
    size = len(given.factor)
    precision = given.quadratic.prior_precision.matrix
    pull = precision @ (given.mean - given.quadratic.prior_mean)
    root = lapack.inverse_of_lower(given.factor)
    whitened = lapack.lower_times(root, precision[:size, :size].T)
    by_covariance = np.outer(pull, pull)
    by_covariance[:size, :size] += whitened.T @ whitened - precision[:size, :size]

    def covariances_of(rows: np.ndarray) -> np.ndarray:
        product = rows @ root.T
        return product @ product.T

    return DenseWeights(pull, by_covariance), np.einsum("ij,ij", whitened, root), covariances_of


def trace_weights_like(precision: Any) -> Any:
    """Return arrays of the shapes that the `weights` of `slopes_at` have."""
    if isinstance(precision, KroneckerPrecision):
        return precision
    return DenseWeights(np.zeros(len(precision.matrix)), precision.matrix)


@program
def slopes_at(
    model: LatentModel, count: Array, z: Array, mean: Array, weights: Any, expected_misfit: Array
) -> Slopes:
    """Differentiate the prior and the noise, given the posterior `mean` of f.

    For a Kronecker prior, `weights` is the derivative of half of trace(covariance @ precision) in
    each factor of the prior's precision.
    """

    def expected_log_joint(z: Array) -> tuple[Array, Array]:
        prior = model.prior(z)
        noise = model.noise(z)
        log_prior, pull = _expected_log_prior(prior, mean, weights)
        misfit = expected_misfit / (2 * noise**2)
        return log_prior - z @ z / 2 - count * jnp.log(noise) - misfit, pull

    gradient, pull = jax.grad(expected_log_joint, has_aux=True)(z)

    def moving(z: Array) -> tuple:
        prior = model.prior(z)
        return prior.times(pull), prior.mean, jnp.log(model.noise(z))

    return Slopes(gradient, *jax.jacfwd(moving)(z))


def _expected_log_prior(prior: Any, mean: Array, weights: Any) -> tuple[Array, Array]:
    """Return a number whose gradient is that of the expected log prior, and the prior's pull."""
    if isinstance(weights, DenseWeights):
        pull = weights.pull
        return pull @ prior.mean + jnp.vdot(weights.by_covariance, prior.covariance) / 2, pull
    precision = prior.precision()
    offset = mean - prior.mean
    half_trace = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, weights, precision)))
    pull = precision.times(offset)
    return (precision.log_det - offset @ pull) / 2 - half_trace, pull
