"""The marginal density of the hyperparameters, with the surface integrated out."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvgp import lapack
from lvgp.arrays import AnyArray, NDArray
from lvgp.compiling import program, returned_by_programs
from lvgp.gp.gaussian import KroneckerPrecision, Precision
from lvgp.inference.laplace.linearised import Conditional, Linearisation, conditional_at
from lvgp.inference.target import LatentModel
from lvgp.untyped import PyTree


class Marginal(NamedTuple):
    """The log marginal density at one z."""

    value: float
    gradient: Float[NDArray, " z"]
    information: Float[NDArray, "z z"]  # A guess at minus its Hessian, which is never negative.


@returned_by_programs
class Slopes(NamedTuple):
    """Derivatives in z, along the last axis of each."""

    gradient: Float[AnyArray, " z"]  # Of the log marginal.
    spreads: Float[AnyArray, "knots z"]
    """Of K v, for the prior's covariance K and the fixed `scores` v."""
    means: Float[AnyArray, "knots z"]  # Of the prior's mean.
    noises: Float[AnyArray, " z"]  # Of the log noise.


def marginal_at(model: LatentModel, line: Linearisation, z: NDArray) -> Marginal:
    """Return the log marginal of z, with its gradient and its average information.

    By Fisher's identity the gradient is the joint density's, averaged over f given z, so nothing is
    differentiated through the large factorisation. The information is that of restricted maximum
    likelihood (Gilmour, Thompson and Cullis, 1995), with the prior's.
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
    weighted_moves = precision.times(np.vstack([moves, given.mean - given.quadratic.prior_mean]))[
        :, :size
    ]
    explained = covariances_of(weighted_moves)
    seen = moves[:, :size] @ weighted_moves[:-1].T - explained[:-1, :-1]
    count = len(z)
    cross = np.outer(explained[-1, :count], slopes.noises)
    own = 2 * (misfit / noise**2 - explained[-1, -1]) * np.outer(slopes.noises, slopes.noises)
    information = seen[:count, :count] / 2 + seen[count:, count:] + cross + cross.T + own
    return Marginal(given.log_marginal, slopes.gradient, information + np.eye(count))


@returned_by_programs
class DenseWeights(NamedTuple):
    """What differentiates a dense prior without inverting it again."""

    scores: Float[
        AnyArray, " knots"
    ]  # The prior's precision times the offset of the posterior mean.
    by_covariance: Float[AnyArray, "knots knots"]
    """Twice the derivative of the log marginal in the prior's covariance."""


def _factor_weights(given: Conditional) -> tuple[KroneckerPrecision, float, Callable]:
    """Return three things that need the posterior's covariance S, where P is the prior's precision.

    They are the `weights` of `slopes_at`, the trace of S P, and a function from rows V to V S V'.
    """
    precision = given.quadratic.prior_precision
    assert isinstance(precision, KroneckerPrecision)
    half = lapack.lower_half_of_inverse(given.factor)
    # Against a symmetric matrix, the covariance has twice the trace of its half.
    weights = precision.trace_weights(half.T)
    trace = 2 * sum(np.vdot(*pair) for pair in zip(weights.rows, precision.rows, strict=True))

    def covariances_of(rows: NDArray) -> NDArray:
        product = rows @ half @ rows.T
        return product + product.T

    return weights, float(trace), covariances_of


def _dense_weights(given: Conditional) -> tuple[DenseWeights, float, Callable]:
    """Return what `_factor_weights` does, for a prior that is a dense matrix."""
    size = len(given.factor)
    precision = np.asarray(given.quadratic.prior_precision.matrix)
    scores = precision @ (given.mean - given.quadratic.prior_mean)
    root = lapack.inverse_of_lower(given.factor)
    whitened = lapack.lower_times(root, precision[:size, :size].T)
    by_covariance = np.outer(scores, scores)
    by_covariance[:size, :size] += whitened.T @ whitened - precision[:size, :size]

    def covariances_of(rows: NDArray) -> NDArray:
        product = rows @ root.T
        return product @ product.T

    return DenseWeights(scores, by_covariance), np.einsum("ij,ij", whitened, root), covariances_of


def trace_weights_like(
    precision: Precision | KroneckerPrecision,
) -> KroneckerPrecision | DenseWeights:
    """Return arrays of the shapes that the `weights` of `slopes_at` have."""
    if isinstance(precision, KroneckerPrecision):
        return precision
    return DenseWeights(np.zeros(len(precision.matrix)), precision.matrix)


@program
def slopes_at(
    model: LatentModel,
    count: Array,
    z: Array,
    mean: Array,
    weights: KroneckerPrecision | DenseWeights,
    expected_misfit: Array,
) -> Slopes:
    """Differentiate the prior and the noise, given the posterior `mean` of f.

    For a Kronecker prior, `weights` is the derivative of half of trace(covariance @ precision) in
    each factor of the prior's precision.
    """

    def expected_log_joint(z: Array) -> tuple[AnyArray, AnyArray]:
        prior = model.prior(z)
        noise = model.noise(z)
        log_prior, scores = _expected_log_prior(prior, mean, weights)
        misfit = expected_misfit / (2 * noise**2)
        return log_prior - z @ z / 2 - count * jnp.log(noise) - misfit, scores

    gradient, scores = jax.grad(expected_log_joint, has_aux=True)(z)

    def moving(z: Array) -> tuple:
        prior = model.prior(z)
        return prior.times(scores), prior.mean, jnp.log(model.noise(z))

    return Slopes(gradient, *jax.jacfwd(moving)(z))


def _expected_log_prior(
    prior: PyTree, mean: Array, weights: KroneckerPrecision | DenseWeights
) -> tuple[AnyArray, AnyArray]:
    """Return a number whose gradient is that of the expected log prior.

    Also return the scores: the prior's precision times the offset of the posterior `mean`.
    """
    if isinstance(weights, DenseWeights):
        scores = weights.scores
        return scores @ prior.mean + jnp.vdot(weights.by_covariance, prior.covariance) / 2, scores
    precision = prior.precision()
    offset = mean - prior.mean
    half_trace = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, weights, precision)))
    scores = precision.times(offset)
    return (precision.log_det - offset @ scores) / 2 - half_trace, scores
