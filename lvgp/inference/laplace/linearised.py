"""The Gaussian posterior of a model whose log likelihood is made quadratic in f.

Compiled programs give the matrices, at padded sizes. They are factorised in NumPy, without their
padding, so the cubic work is no larger than it must be, and none of it is compiled.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular

from lvgp import lapack
from lvgp.compiling import program, returned_by_programs
from lvgp.inference.target import LatentModel

CAUTION = 0.3
"""The least share of its weight that an outlier keeps in the curvature. With none, its pull would
promise a gain without end, and the search for z would follow it."""


@returned_by_programs
class Linearisation(NamedTuple):
    """A quadratic approximation of the log likelihood around `point`, for any noise."""

    point: Any  # Knot values at which the prices were linearised.
    gradient: Any  # J'Wr, at unit noise.
    curvature: Any  # J'WJ, at unit noise.
    squares: Any  # r'Wr.
    count: Any  # Of the residuals r.
    constant: Any

    def misfit(self, offset: Any, curved: Any) -> Any:
        """Return r'Wr at `offset` from the point. `curved` is `curvature @ offset`."""
        return self.squares + offset @ (curved - 2 * self.gradient)

    def log_likelihood(self, offset: Array, curved: Array, noise: Array) -> Array:
        misfit = self.misfit(offset, curved)
        return self.constant - self.count * jnp.log(noise) - misfit / (2 * noise**2)


@returned_by_programs
class Quadratic(NamedTuple):
    """At one z, the log joint density is `value + gradient @ e - e @ precision @ e / 2`.

    Here e is f less the linearisation's point.
    """

    value: Any
    gradient: Any
    precision: Any
    prior_mean: Any
    prior_precision: Any
    noise: Any


class Conditional(NamedTuple):
    """Given z, the free knots are N(mean, (factor @ factor.T)^-1). Its arrays are NumPy's."""

    mean: Float[np.ndarray, " knots"]  # With the padding.
    factor: Float[np.ndarray, "free free"]
    log_marginal: float  # log N(z; 0, I) + log Z(z), less the constant of the first.
    quadratic: Quadratic

    def colour(self, whitened: Float[np.ndarray, "count free"]) -> Float[np.ndarray, "count knots"]:
        """Turn standard normal vectors into offsets from the mean."""
        free = solve_triangular(self.factor, whitened.T, lower=True, trans=1, check_finite=False).T
        return np.pad(free, [(0, 0), (0, len(self.mean) - len(self.factor))])


@program
def linearise(
    model: LatentModel, f: Array, residuals: Array, noise: Array, caution: Array
) -> Linearisation:
    """Linearise the prices at `f`, where the model has these `residuals`."""
    curvature, gradient, squares, count = model.normal_equations(f, residuals, noise, caution)
    constant = model.log_density(residuals, noise) + count * jnp.log(noise) + squares / noise**2 / 2
    return Linearisation(f, gradient, curvature, squares, count, constant)


@program
def quadratic(model: LatentModel, line: Linearisation, z: Array, least_noise: Array) -> Quadratic:
    """Add the prior at z to the linearised likelihood, whose noise is at least `least_noise`."""
    prior = model.prior(z)
    noise = jnp.maximum(model.noise(z), least_noise)
    precision = prior.precision()
    offset = prior.mean - line.point
    prior_pull = precision.times(offset)
    log_prior = (precision.log_det - offset @ prior_pull - z @ z) / 2
    return Quadratic(
        line.log_likelihood(0 * offset, 0 * offset, noise) + log_prior,
        prior_pull + line.gradient / noise**2,
        precision.matrix + line.curvature / noise**2,
        prior.mean,
        precision,
        noise,
    )


def conditional_at(
    model: LatentModel, line: Linearisation, z: np.ndarray, least_noise: float = 0.0
) -> Conditional:
    """Return the linearised model's posterior of f at z, and the marginal density of z."""
    found = jax.tree.map(np.asarray, quadratic(model, line, z, np.float64(least_noise)))
    size = model.free_knots
    factor = lapack.cholesky(found.precision, size)
    half = solve_triangular(factor, found.gradient[:size], lower=True, check_finite=False)
    value = found.value + half @ half / 2 - np.log(np.diagonal(factor)).sum()
    given = Conditional(
        np.asarray(line.point), factor, float(value) if np.isfinite(value) else -np.inf, found
    )
    return given._replace(mean=given.mean + given.colour(half[None])[0])


def noise_at(model: LatentModel, z: np.ndarray) -> float:
    return float(_noise(model, z))


@program
def _noise(model: LatentModel, z: Array) -> Array:
    return model.noise(z)
