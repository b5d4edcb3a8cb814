"""A model with a linear forward map, whose posterior is known given its hyperparameters."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lvgp.gp.gaussian import KroneckerGaussian
from lvgp.gp.kernels import gram

DESIGN = np.random.default_rng(1).normal(size=(3, 4))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearModel:
    """z sets a length scale, the amplitude, the mean and the noise. Past `wall`, f[0] gives NaN."""

    data: Any
    wall: Any = np.inf
    initial = np.zeros(4)
    num_hyperparameters = 4
    covariance_coordinates = (True, True, False, False)

    def derived(self, f, z):
        return {"f": f}

    def prior(self, z):
        rows = jnp.exp(z[1]) * gram("matern32", np.arange(2.0), jnp.exp(0.5 * z[0]))
        return KroneckerGaussian(jnp.full(4, 0.5 * z[2]), rows, gram("se", np.arange(2.0), 1.0))

    def noise(self, z):
        return jnp.exp(0.3 * z[3])

    def residuals(self, f):
        return jnp.where(f[0] > self.wall, jnp.nan, self.data - DESIGN @ f)

    def log_density(self, residuals, noise):
        return jax.scipy.stats.norm.logpdf(residuals, scale=noise).sum()

    def normal_equations(self, f, residuals, noise, caution):
        return DESIGN.T @ DESIGN, DESIGN.T @ residuals, residuals @ residuals, 3.0

    def refined(self, f):
        return self


def exact_moments(model, count=100_000):
    """Means and sds of (z, f), and the log evidence: closed forms given z, averaged over z."""
    z = np.random.default_rng(0).normal(size=(count, 4))
    mean, rows, columns = map(np.asarray, jax.vmap(model.prior)(z))
    prior = np.einsum("nab,ncd->nacbd", rows, columns).reshape(count, 4, 4)
    marginal = DESIGN @ prior @ DESIGN.T + np.exp(0.6 * z[:, 3, None, None]) * np.eye(3)
    error, inverse = (model.data - mean @ DESIGN.T)[..., None], np.linalg.inv(marginal)
    weight = (
        np.exp(-0.5 * (error.mT @ inverse @ error).ravel())
        / np.linalg.det(2 * np.pi * marginal) ** 0.5
    )
    gain = prior @ DESIGN.T @ inverse
    centres = np.c_[z, mean + (gain @ error)[..., 0]]
    variances = np.c_[0 * z, np.diagonal(prior - gain @ DESIGN @ prior, axis1=1, axis2=2)]
    first, second = (np.average(x, 0, weight) for x in (centres, centres**2 + variances))
    return first, np.sqrt(second - first**2), np.log(weight.mean())
