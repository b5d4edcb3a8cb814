"""The linearised model's posterior of the surface inside compiled code, factorised at each z."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from lvgp.arrays import AnyArray
from lvgp.gp.gaussian import KroneckerPrecision, Precision, cholesky
from lvgp.inference.laplace.linearised import Linearisation, quadratic
from lvgp.inference.target import LatentModel, finite


class Factorised(NamedTuple):
    """The linearised posterior of f at one z, N(mean, (factor @ factor.T)^-1)."""

    mean: Float[AnyArray, " knots"]
    factor: Float[AnyArray, "knots knots"]
    log_marginal: Float[AnyArray, ""]
    """log N(z; 0, I) + log Z(z), less the constant of the first."""
    prior_precision: Precision | KroneckerPrecision

    def colour(self, whitened: AnyArray) -> AnyArray:
        """Turn a standard normal vector, or columns of them, into offsets from the mean."""
        return solve_triangular(self.factor, whitened, lower=True, trans=1)

    def whiten(self, offset: AnyArray) -> AnyArray:
        """Invert `colour`."""
        return offset @ self.factor


def condition(model: LatentModel, line: Linearisation, z: AnyArray) -> Factorised:
    """Return what `conditional_at` does, under `jit` and `grad`."""
    found = quadratic.function(model, line, z, jnp.zeros(()))
    factor = cholesky(found.precision)
    half = solve_triangular(factor, found.gradient, lower=True)
    log_marginal = found.value + half @ half / 2 - jnp.log(jnp.diagonal(factor)).sum()
    mean = line.point + solve_triangular(factor, half, lower=True, trans=1)
    return Factorised(mean, factor, finite(log_marginal), found.prior_precision)
