"""A model with a linear forward map, whose posterior is known given its hyperparameters."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lvgp.gp.covariance import gram
from lvgp.gp.gaussian import KroneckerGaussian, SummedGaussian

DESIGN = np.random.default_rng(1).normal(size=(3, 4))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearModel:
    """z sets a length scale, the amplitude, the mean and the noise. Past `wall`, f[0] gives NaN."""

    data: Any
    wall: Any = np.inf
    initial = np.zeros(4)
    free_knots = num_hyperparameters = 4
    columns = 2
    num_residuals = 3
    covariance_coordinates = (True, True, False, False)

    def derived(self, f, z):
        return {"f": f}

    def prior(self, z):
        rows = jnp.exp(z[1]) * gram("matern32", np.arange(2.0), jnp.exp(0.5 * z[0]), xp=jnp)
        return KroneckerGaussian(jnp.full(4, 0.5 * z[2]), rows, gram("se", np.arange(2.0), 1.0))

    def noise(self, z):
        return jnp.exp(0.3 * z[3])

    def residuals(self, f):
        return jnp.where(f[0] > self.wall, jnp.nan, self.data - DESIGN @ f)

    def log_density(self, residuals, noise):
        return jax.scipy.stats.norm.logpdf(residuals, scale=noise).sum()

    def normal_equations(self, f, residuals, noise, damping):
        return DESIGN.T @ DESIGN, DESIGN.T @ residuals, residuals @ residuals, 3.0

    def without_priors(self):
        return self

    def refined(self, f):
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SummedModel(LinearModel):
    """The same model, with its prior in the form that a series has."""

    def prior(self, z):
        mean, rows, columns = super().prior(z)[:3]
        fixed = jnp.kron(jnp.eye(2), columns)[None]
        return SummedGaussian(
            mean, rows[:1, 0], fixed, ((rows - rows[0, 0] * jnp.eye(2), columns),)
        )


def _given_z(model, count):
    """Prior draws of z, with the evidence of each and the mean and covariance of f."""
    z = np.random.default_rng(0).normal(size=(count, 4))
    mean, rows, columns = map(np.asarray, jax.vmap(model.prior)(z)[:3])
    prior = np.einsum("nab,ncd->nacbd", rows, columns).reshape(count, 4, 4)
    marginal = DESIGN @ prior @ DESIGN.T + np.exp(0.6 * z[:, 3, None, None]) * np.eye(3)
    error, inverse = (model.data - mean @ DESIGN.T)[..., None], np.linalg.inv(marginal)
    weight = (
        np.exp(-0.5 * (error.mT @ inverse @ error).ravel())
        / np.linalg.det(2 * np.pi * marginal) ** 0.5
    )
    gain = prior @ DESIGN.T @ inverse
    return z, weight, mean + (gain @ error)[..., 0], prior - gain @ DESIGN @ prior


def exact_draws(model, count):
    """Independent posterior draws of (f, z), by rejection from `count` prior draws of z."""
    rng, (z, weight, mean, covariance) = np.random.default_rng(1), _given_z(model, count)
    kept = rng.uniform(size=count) < weight / weight.max()
    errors = np.linalg.cholesky(covariance[kept]) @ rng.normal(size=(kept.sum(), 4, 1))
    return mean[kept] + errors[..., 0], z[kept]


def exact_moments(model, count=100_000):
    """Means and sds of (z, f), and the log evidence: closed forms given z, averaged over z."""
    z, weight, mean, covariance = _given_z(model, count)
    centres, variances = np.c_[z, mean], np.c_[0 * z, np.diagonal(covariance, axis1=1, axis2=2)]
    first, second = (np.average(x, 0, weight) for x in (centres, centres**2 + variances))
    return first, np.sqrt(second - first**2), np.log(weight.mean())
