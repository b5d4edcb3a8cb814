"""The Gaussian posterior of a model whose log likelihood is made quadratic in f."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from lvgp.inference.target import LatentModel, finite


class Linearisation(NamedTuple):
    """log likelihood ~ its value at `point` + (gradient @ e - e @ curvature @ e / 2) / noise^2."""

    point: Any
    residuals: Any
    gradient: Any
    curvature: Any


class Conditional(NamedTuple):
    """f given z is N(mean, (factor @ factor.T)^-1)."""

    mean: Any
    factor: Any
    log_marginal: Any
    """log N(z; 0, I) + log Z(z), less the constant of the first."""

    def colour(self, whitened: Array) -> Array:
        """Offsets from the mean, for one standard normal vector or for columns of them."""
        return solve_triangular(self.factor, whitened, lower=True, trans=1)


@jax.jit
def linearise(model: LatentModel, f: Array, noise: Array, caution: Array) -> Linearisation:
    residuals = model.residuals(f)
    curvature, gradient = model.normal_equations(f, residuals, noise, caution)
    return Linearisation(f, residuals, gradient, curvature)


def quadratic(model: LatentModel, line: Linearisation, f: Array, noise: Array) -> Array:
    """The linearised log likelihood."""
    e = f - line.point
    gain = e @ (line.gradient - 0.5 * line.curvature @ e)
    return model.log_density(line.residuals, noise) + gain / noise**2


def condition(model: LatentModel, line: Linearisation, z: Array, noise: Array) -> Conditional:
    prior = model.prior(z)
    precision = prior.precision()
    offset = prior.mean - line.point
    prior_pull = precision.matrix @ offset
    # The matrix is symmetric, and its transpose is already in LAPACK's memory order.
    total = (precision.matrix + line.curvature / noise**2).T
    factor = lax.linalg.cholesky(total, symmetrize_input=False)
    half = solve_triangular(factor, prior_pull + line.gradient / noise**2, lower=True)
    log_marginal = (
        model.log_density(line.residuals, noise)
        + 0.5 * (half @ half - offset @ prior_pull + precision.log_det - z @ z)
        - jnp.log(jnp.diagonal(factor)).sum()
    )
    mean = line.point + solve_triangular(factor, half, lower=True, trans=1)
    return Conditional(mean, factor, finite(log_marginal))


conditional_at = jax.jit(condition)


@jax.jit
def marginal_and_gradient(model: LatentModel, line: Linearisation, z: Array) -> tuple[Array, Array]:
    """The log marginal of z, and its gradient by Fisher's identity.

    That gradient is the joint density's, averaged over f given z, so nothing is differentiated
    through the large factorisation.
    """
    given = condition(model, line, z, model.noise(z))
    root = solve_triangular(given.factor, jnp.eye(len(given.mean)), lower=True)
    covariance = root.T @ root

    def expected_log_joint(z: Array) -> Array:
        prior, noise = model.prior(z), model.noise(z)
        precision, e = prior.precision(), given.mean - prior.mean
        spread = jnp.sum((covariance + jnp.outer(e, e)) * precision.matrix)
        spread += jnp.sum(covariance * line.curvature) / noise**2
        return quadratic(model, line, given.mean, noise) + (precision.log_det - spread - z @ z) / 2

    return given.log_marginal, jax.grad(expected_log_joint)(z)
