"""What the samplers need from a model."""

from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lvgp.arrays import AnyArray
from lvgp.errors import InputError
from lvgp.gp.gaussian import Gaussian


class LatentModel(Protocol):
    """A latent Gaussian model, as the optimiser and the samplers see it.

    The hyperparameters z are standard normal. The knot values f follow `prior(z)`. Their
    `residuals` have a density whose scale is `noise(z)`.

    It is a pytree, and calling it runs the NumPyro program with sites `z` and `whitened`.
    """

    @property
    def initial(self) -> Float[AnyArray, " knots"]:
        """Knot values from which to search for the mode."""

    @property
    def free_knots(self) -> int:
        """How many of the first entries of f matter. The rest are standard normal padding."""

    @property
    def columns(self) -> int:
        """The width of the grid that f flattens, row by row."""

    @property
    def num_residuals(self) -> int: ...

    @property
    def num_hyperparameters(self) -> int: ...

    @property
    def covariance_coordinates(self) -> tuple[bool, ...]:
        """Which entries of z set the prior's covariance, and not its mean or the noise."""

    def __call__(self) -> None: ...

    def derived(self, f: AnyArray, z: AnyArray) -> dict[str, AnyArray]: ...

    def prior(self, z: AnyArray) -> Gaussian: ...

    def noise(self, z: AnyArray) -> AnyArray: ...

    def residuals(self, f: AnyArray) -> AnyArray: ...

    def log_density(self, residuals: AnyArray, noise: AnyArray) -> AnyArray: ...

    def normal_equations(
        self, f: AnyArray, residuals: AnyArray, noise: AnyArray, caution: AnyArray
    ) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
        """Return J'WJ, J'Wr, r'Wr and the number of residuals r. W is I for Gaussian errors.

        With heavy-tailed errors, `caution` = 1 overstates the curvature so that steps are safe,
        and 0 gives the best local approximation.
        """

    def without_priors(self) -> Self:
        """Return the likelihood alone, so that models of other priors share its code."""

    def refined(self, f: AnyArray) -> Self:
        """Return the model with its numerical error removed near `f`."""


class Position(NamedTuple):
    """A point of the posterior, or several along leading axes."""

    f: Float[AnyArray, "... knots"]  # The knot values.
    z: Float[AnyArray, "... hyperparameters"]  # The standard normal behind the hyperparameters.


def finite(log_value: AnyArray) -> Array:
    """Turn NaN into zero density, since it would slip through comparisons. A solve can fail."""
    return jnp.where(jnp.isfinite(log_value), log_value, -jnp.inf)


def log_likelihood(model: LatentModel, f: AnyArray, z: AnyArray) -> Array:
    """Return the log likelihood of the quotes, or minus infinity if the solve fails."""
    return finite(model.log_density(model.residuals(f), model.noise(z)))


def require_float64() -> None:
    """Refuse to go on in single precision, in which the algebra would fail."""
    if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
        raise InputError(
            "lvgp's samplers need float64. Call numpyro.enable_x64() first, or work inside "
            "`with jax.enable_x64(True):`."
        )
