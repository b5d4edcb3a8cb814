"""The kernels that `--kernel` can name, as correlations at a distance in length scales.

Each runs on NumPy or on `jax.numpy`, whichever is `xp`. A new one needs only a function here. The
module imports neither, because the command line's help lists these names.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from lvgp.arrays import AnyArray

    Correlation = Callable[[AnyArray, ModuleType], AnyArray]

CORRELATIONS: dict[str, Correlation] = {}
"""By name. The first is the default. Runs store the name, so a released kernel never changes."""


def named(function: Correlation) -> Correlation:
    """Offer a kernel under its function's name. Use it as a decorator."""
    CORRELATIONS[function.__name__] = function
    return function


@named
def matern32(distance: AnyArray, xp: ModuleType) -> AnyArray:
    """Return the Matérn 3/2 correlation, whose draws have one derivative."""
    scaled = 3**0.5 * distance
    return (1 + scaled) * xp.exp(-scaled)


@named
def matern52(distance: AnyArray, xp: ModuleType) -> AnyArray:
    """Return the Matérn 5/2 correlation, whose draws have two derivatives."""
    scaled = 5**0.5 * distance
    return (1 + scaled + scaled**2 / 3) * xp.exp(-scaled)


@named
def se(distance: AnyArray, xp: ModuleType) -> AnyArray:
    """Return the squared exponential, whose draws are infinitely smooth."""
    return xp.exp(-0.5 * distance**2)
