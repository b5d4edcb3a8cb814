"""A user's own kernel and priors, checked and turned into tables.

The fit uses the tables too. So a stored run holds the very model that was fitted, and no code.
"""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from lvgp.arrays import NDArray
from lvgp.errors import InputError
from lvgp.tabulated import Table, TooRoughError
from lvgp.untyped import Foreign, Given, JsonValue, Keywords

_DISTANCES = 0.0, *(2.0**power for power in range(-1, 11))
"""In length scales. The default ranges allow about 150 between two knots."""
_KERNEL_TOLERANCE = 1e-11
"""Far below the jitter, so that a table of a smooth kernel is as positive definite as it is."""
_SPACINGS = (0.02, 0.1, 0.3, 1.0)
"""In length scales. A kernel must be positive definite on even grids with these gaps."""
_CHECKED_POINTS = 64  # The points of each of those grids.
_SCORES = -6.0, -3.0, 0.0, 3.0, 6.0
"""A prior is tabulated between these standard scores, which leave out two draws in a billion."""
_PRIOR_TOLERANCE = 1e-7
_MOST_BELOW_ZERO = 1e-3
"""The share of a prior that may be cut off because hyperparameters are positive."""
_MAY_BE_ZERO = (
    *("nugget", "shared_smile", "wing_slope", "wing_growth", "call_wing_growth"),
    *("fast_amplitude", "ripple_amplitude"),
)


@dataclass(frozen=True)
class UserFunction:
    """A user's kernel or prior, as a table.

    For a kernel it maps a distance in length scales to a correlation. For a prior it maps a
    standard normal score to the log of the quantile at that score.
    """

    name: str
    table: Table

    def __str__(self) -> str:
        return self.name

    @classmethod
    def from_json(cls, content: Keywords) -> Self:
        return cls(content["name"], Table.from_json(content["table"]))


def by_name(stored: JsonValue) -> JsonValue:
    """Put the name of a user's kernel or prior in place of its table, for people to read."""
    if not isinstance(stored, dict):
        return stored
    return stored["name"] if _is_stored(stored) else {n: by_name(x) for n, x in stored.items()}


def _is_stored(given: Given) -> bool:
    """Return whether this is a `UserFunction` as JSON holds it."""
    return isinstance(given, Mapping) and given.keys() == {"name", "table"}


def user_kernel(given: Given) -> UserFunction:
    """Tabulate a function from a distance to a correlation, or take a table that was stored."""
    if isinstance(given, UserFunction):
        return given
    if _is_stored(given):
        return UserFunction.from_json(given)
    if not callable(given):
        raise InputError(f"--kernel is {given!r}; give a kernel's name, or a function.")
    name = getattr(getattr(given, "func", given), "__name__", type(given).__name__)
    try:
        table = Table.of(_correlations(given, name), _DISTANCES, _KERNEL_TOLERANCE)
    except TooRoughError:
        raise InputError(
            f"The kernel {name} is too rough to tabulate. Check that it computes in float64."
        ) from None
    if abs(float(table.at(0.0)) - 1) > 1e-6:
        raise InputError(f"The kernel {name} is {table.at(0.0):g} at distance zero; it must be 1.")
    steps = np.abs(np.subtract.outer(*[np.arange(_CHECKED_POINTS)] * 2))
    if any(np.linalg.eigvalsh(table.at(gap * steps))[0] < -1e-7 for gap in _SPACINGS):
        raise InputError(f"The kernel {name} is not positive definite, so it is no correlation.")
    return UserFunction(name, table)


def _correlations(kernel: Callable, name: str) -> Callable[[NDArray], NDArray]:
    """Wrap a user's kernel, so that it takes and gives NumPy arrays and fails clearly."""
    import jax

    def on_each(distances: Given) -> Given:
        try:
            return jax.vmap(kernel)(distances)
        except Exception:  # One that calls NumPy or SciPy cannot be traced, but takes arrays.
            return kernel(distances)

    def at(distances: NDArray) -> NDArray:
        try:
            with jax.enable_x64(True):
                values = np.asarray(on_each(jax.numpy.asarray(distances)), float)
        except Exception as error:
            raise InputError(
                f"The kernel {name} must be a JAX function of one distance, but failed: {error}"
            ) from error
        if values.shape != distances.shape:
            raise InputError(f"The kernel {name} must give one correlation for each distance.")
        if not np.isfinite(values).all():
            where = distances[~np.isfinite(values)][0]
            raise InputError(f"The kernel {name} is not finite at the distance {where:g}.")
        return values

    return at


def user_prior(name: str, given: Given) -> float | UserFunction:
    """Check a hyperparameter's fixed value, or tabulate its distribution."""
    if isinstance(given, UserFunction):
        return given
    if _is_stored(given):
        return UserFunction.from_json(given)
    if isinstance(given, str) and "(" in given:
        given = _parsed(name, given)
    if hasattr(given, "log_prob"):
        return _tabulated_prior(name, given)
    try:
        value = float(given)
    except (TypeError, ValueError):
        value = math.nan
    if not (0 < value < math.inf or (value == 0 and name in _MAY_BE_ZERO)):
        raise InputError(
            f"The prior of {name} is {given!r}; give a positive number or a NumPyro distribution."
        )
    return value


def _parsed(name: str, text: str) -> Foreign:
    """Read a distribution as the command line has it, such as `LogNormal(-2, 0.5)`."""
    import numpyro.distributions as dist

    match = re.fullmatch(r"\s*([A-Z]\w*)\((.*)\)\s*", text)
    try:
        kind = getattr(dist, match[1] if match else "")
        return kind(*map(float, match[2].split(",")), validate_args=True)  # type: ignore[index]
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"The prior of {name} is {text!r}; write a NumPyro distribution with its parameters "
            "in order, such as LogNormal(-2,0.5)."
        ) from error


def _tabulated_prior(name: str, law: Foreign) -> UserFunction:
    """Tabulate the log quantiles of a NumPyro distribution, by integrating its density."""
    import jax
    from scipy.integrate import cumulative_trapezoid
    from scipy.interpolate import PchipInterpolator
    from scipy.special import ndtri

    unusable = InputError(
        f"The prior of {name} must be a proper, continuous NumPyro distribution of one number."
    )
    try:
        with jax.enable_x64(True):
            places, values, density = _density_on_a_grid(law)
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise unusable from error
    total = np.trapezoid(density, places)
    is_positive = values > 0
    if not abs(total - 1) < 1e-3:
        raise unusable
    if (cut := np.trapezoid(density * ~is_positive, places)) > _MOST_BELOW_ZERO:
        raise InputError(
            f"The prior of {name} puts {cut:.1%} of its mass below zero, where {name} cannot be; "
            "truncate it."
        )
    places = places[is_positive]
    values = values[is_positive]
    density = density[is_positive]
    # Each tail is summed from its own end, so that neither is lost in rounding.
    below = cumulative_trapezoid(density, places, initial=0) / (total - cut)
    above = -cumulative_trapezoid(density[::-1], places[::-1], initial=0)[::-1] / (total - cut)
    scores = np.where(below < above, ndtri(below), -ndtri(above))
    scores, first = np.unique(scores.clip(_SCORES[0] - 1, _SCORES[-1] + 1), return_index=True)
    curve = PchipInterpolator(scores[1:-1], np.log(values[first])[1:-1])
    try:
        table = Table.of(lambda z: curve(z.clip(*curve.x[[0, -1]])), _SCORES, _PRIOR_TOLERANCE)
    except TooRoughError:
        raise unusable from None
    return UserFunction(type(law).__name__, table)


def _density_on_a_grid(law: Foreign) -> tuple[NDArray, NDArray, NDArray]:
    """Return unconstrained places, the values that they stand for, and the places' density.

    Many NumPyro distributions have no quantile function, but all have a density.
    """
    import jax
    from numpyro.distributions import biject_to

    if law.shape() != ():
        raise ValueError("It has more than one number.")
    constrained = biject_to(law.support)
    draws = constrained.inv(law.sample(jax.random.key(0), (512,)))
    low, middle, high = np.quantile(draws, [0.25, 0.5, 0.75])
    places = middle + (high - low) * np.sinh(np.linspace(-12, 12, 100_001))
    values = constrained(jax.numpy.asarray(places))
    # The furthest values round to the support's ends, or overflow.
    is_inside = np.asarray(law.support(values)) & np.isfinite(values)
    places = places[is_inside]
    values = values[is_inside]
    with warnings.catch_warnings():
        # Some of the rest do so inside a transformed distribution, which gives them no density.
        warnings.filterwarnings("ignore", "Out-of-support")
        log_density = law.log_prob(values) + constrained.log_abs_det_jacobian(places, values)
    density = np.nan_to_num(jax.numpy.exp(log_density), posinf=0.0)
    return places, np.asarray(values), density
