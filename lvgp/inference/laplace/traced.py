"""The linearised model's posterior of the surface inside compiled code, factorised at each z."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from lvgp.gp.gaussian import cholesky
from lvgp.inference.laplace.linearised import Linearisation, quadratic
from lvgp.inference.target import LatentModel, finite


class Factorised(NamedTuple):
    """f given z is N(mean, (factor @ factor.T)^-1)."""

    mean: Any
    factor: Any
    log_marginal: Any
    """log N(z; 0, I) + log Z(z), less the constant of the first."""
    prior_precision: Any

    def colour(self, whitened: Array) -> Array:
        """Offsets from the mean, for one standard normal vector or for columns of them."""
        return solve_triangular(self.factor, whitened, lower=True, trans=1)

    def whiten(self, offset: Array) -> Array:
        return offset @ self.factor


def condition(model: LatentModel, line: Linearisation, z: Array) -> Factorised:
    """Return what `conditional_at` does, under `jit` and `grad`."""
    found = quadratic.function(model, line, z, jnp.zeros(()))
    factor = cholesky(found.precision)
    half = solve_triangular(factor, found.gradient, lower=True)
    log_marginal = found.value + half @ half / 2 - jnp.log(jnp.diagonal(factor)).sum()
    mean = line.point + solve_triangular(factor, half, lower=True, trans=1)
    return Factorised(mean, factor, finite(log_marginal), found.prior_precision)
