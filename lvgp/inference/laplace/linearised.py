"""The Gaussian posterior of a model whose log likelihood is made quadratic in f.

Compiled programs give the matrices, at padded sizes. They are factorised in NumPy, without their
padding, so the cubic work is no larger than it must be, and none of it is compiled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular

from lvgp import lapack
from lvgp.arrays import AnyArray, NDArray
from lvgp.compiling import program, returned_by_programs
from lvgp.gp.gaussian import KroneckerPrecision, Precision
from lvgp.inference.target import LatentModel

CAUTION = 0.3
"""The least share of its weight that an outlier keeps in the curvature. With none, its gradient
would promise a gain without end, and the search for z would follow it."""


@returned_by_programs
class Linearisation(NamedTuple):
    """A quadratic approximation of the log likelihood around `point`, for any noise."""

    point: Float[AnyArray, " knots"]  # Knot values at which the prices were linearised.
    gradient: Float[AnyArray, " knots"]  # J'Wr, at unit noise.
    curvature: Float[AnyArray, "knots knots"]  # J'WJ, at unit noise.
    squares: Float[AnyArray, ""]  # r'Wr.
    count: Float[AnyArray, ""]  # type: ignore[assignment]
    """The number of residuals r."""
    constant: Float[AnyArray, ""]  # What makes the approximation exact at the point.

    def misfit(self, offset: AnyArray, curved: AnyArray) -> AnyArray:
        """Return r'Wr at `offset` from the point. `curved` is `curvature @ offset`."""
        return self.squares + offset @ (curved - 2 * self.gradient)

    def log_likelihood(self, offset: Array, curved: Array, noise: Array) -> Array:
        """Return the approximation at `offset`. `curved` is `curvature @ offset`."""
        misfit = self.misfit(offset, curved)
        return self.constant - self.count * jnp.log(noise) - misfit / (2 * noise**2)


@returned_by_programs
class Quadratic(NamedTuple):
    """The log joint density at one z: `value + gradient @ e - e @ precision @ e / 2`.

    Here e is f less the linearisation's point.
    """

    value: Float[AnyArray, ""]
    gradient: Float[AnyArray, " knots"]
    precision: Float[AnyArray, "knots knots"]  # The prior's and the likelihood's together.
    prior_mean: Float[AnyArray, " knots"]
    prior_precision: Precision | KroneckerPrecision
    noise: Float[AnyArray, ""]


class Conditional(NamedTuple):
    """Given z, the free knots are N(mean, (factor @ factor.T)^-1). Its arrays are NumPy's."""

    mean: Float[NDArray, " knots"]  # With the padding.
    factor: Float[NDArray, "free free"]
    log_marginal: float  # log N(z; 0, I) + log Z(z), less the constant of the first.
    quadratic: Quadratic

    def colour(self, whitened: Float[NDArray, "count free"]) -> Float[NDArray, "count knots"]:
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
    prior_gradient = precision.times(offset)
    log_prior = (precision.log_det - offset @ prior_gradient - z @ z) / 2
    return Quadratic(
        line.log_likelihood(0 * offset, 0 * offset, noise) + log_prior,
        prior_gradient + line.gradient / noise**2,
        precision.matrix + line.curvature / noise**2,
        prior.mean,
        precision,
        noise,
    )


def conditional_at(
    model: LatentModel, line: Linearisation, z: AnyArray, least_noise: float = 0.0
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


def noise_at(model: LatentModel, z: NDArray) -> float:
    """Return the noise at z as a plain number."""
    return float(_noise(model, z))


@program
def _noise(model: LatentModel, z: Array) -> AnyArray:
    return model.noise(z)
