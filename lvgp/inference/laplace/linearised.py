"""The Gaussian posterior of a model whose log likelihood is made quadratic in f.

Compiled programs give the matrices, at padded sizes. They are factorised in NumPy, without their
padding, so the cubic work is no larger than it must be, and none of it is compiled.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular

from lvgp import lapack
from lvgp.compiling import program, returned_by_programs
from lvgp.inference.target import LatentModel, finite

CAUTION = 0.3
"""The least share of its weight that an outlier keeps in the curvature. With none, its pull would
promise a gain without end, and the search for z would follow it."""
PROBED_TOGETHER = 4
"""Surfaces in one call of `probe`. The solver takes four in little more time than one."""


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
class Probe(NamedTuple):
    """The likelihood at one surface."""

    log_likelihood: Any
    residuals: Any
    weights: Any  # Minus the log likelihood's second derivative in each residual.
    pulled_back: Any  # The given vector times the Jacobian of the residuals.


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
@partial(jax.vmap, in_axes=(None, 0, None, 0))
def probe(model: LatentModel, f: Array, noise: Array, vector: Array) -> Probe:
    """Evaluate the likelihood of each surface, and pull its `vector` back to the knots."""
    residuals, pull_back = jax.vjp(model.residuals, f)
    density = jax.value_and_grad(lambda r: model.log_density(r, noise))
    # The residuals are independent, so the Hessian in them is diagonal.
    (value, _), (_, bends) = jax.jvp(density, (residuals,), (jnp.ones_like(residuals),))
    return Probe(finite(value), residuals, -bends, pull_back(vector)[0])


def probe_each(
    model: LatentModel, surfaces: np.ndarray, noise: float, vectors: np.ndarray | None = None
) -> Probe:
    """Probe any number of surfaces, and return NumPy's arrays."""
    count = len(surfaces)
    vectors = np.zeros((count, model.num_residuals)) if vectors is None else vectors
    shape = -(-count // PROBED_TOGETHER), PROBED_TOGETHER
    batches = (np.resize(x, (*shape, x.shape[1])) for x in (surfaces, vectors))
    likelihood = model.without_priors()
    found = [probe(likelihood, f, np.float64(noise), v) for f, v in zip(*batches, strict=True)]
    return Probe(*(np.concatenate(parts)[:count] for parts in zip(*found, strict=True)))


def probe_at(model: LatentModel, f: np.ndarray, noise: float) -> Probe:
    """Probe one surface."""
    return Probe(*(x[0] for x in probe_each(model, f[None], noise)))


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
    prior, noise = model.prior(z), jnp.maximum(model.noise(z), least_noise)
    precision, offset = prior.precision(), prior.mean - line.point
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
    found, size = (
        jax.tree.map(np.asarray, quadratic(model, line, z, np.float64(least_noise))),
        model.free_knots,
    )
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
