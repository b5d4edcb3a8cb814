"""What the samplers need from a model."""

from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lvgp.errors import InputError
from lvgp.gp.gaussian import Gaussian


class LatentModel(Protocol):
    """z ~ N(0, I), f ~ prior(z), and residuals(f) have a density with scale noise(z).

    It is a pytree, and calling it runs the NumPyro program with sites `z` and `whitened`.
    """

    @property
    def initial(self) -> Any: ...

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

    def derived(self, f: Array, z: Array) -> dict[str, Array]: ...

    def prior(self, z: Array) -> Gaussian: ...

    def noise(self, z: Array) -> Array: ...

    def residuals(self, f: Array) -> Array: ...

    def log_density(self, residuals: Array, noise: Array) -> Array: ...

    def normal_equations(
        self, f: Array, residuals: Array, noise: Array, caution: Array
    ) -> tuple[Array, Array, Array, Array]:
        """J'WJ, J'Wr, r'Wr and the number of residuals r, with W = I for Gaussian errors.

        With heavy-tailed errors, `caution` = 1 overstates the curvature so that steps are safe,
        and 0 gives the best local approximation.
        """

    def without_priors(self) -> Self:
        """The likelihood alone, so that models of other priors share its compiled code."""

    def refined(self, f: Any) -> Self:
        """The model with its numerical error removed near f."""


class Position(NamedTuple):
    f: Any
    z: Any


def finite(log_value: Array) -> Array:
    """A failed solve is a point of zero density; NaN would slip through comparisons."""
    return jnp.where(jnp.isfinite(log_value), log_value, -jnp.inf)


def log_likelihood(model: LatentModel, f: Array, z: Array) -> Array:
    return finite(model.log_density(model.residuals(f), model.noise(z)))


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != jnp.float64:
        raise InputError(
            "lvgp's samplers need float64. Call numpyro.enable_x64() first, or work inside "
            "`with jax.enable_x64(True):`."
        )
