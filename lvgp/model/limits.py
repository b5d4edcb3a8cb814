"""Soft limits on the Gaussian process, which keep the wings to what a market could have.

Prices stop responding to local vol once it is high, since they then no longer fall with the strike.
Quotes at a floor of a few ticks look just like that, so they would push a Gaussian up without end.
Nor do prices respond once it is so low that no path goes further, and a Gaussian that is wide
enough for a steep wing would put most of its lower half there.
"""

from types import ModuleType

import numpy as np
from jaxtyping import Float

from lvgp.arrays import AnyArray, NDArray, SameArray

Limits = Float[NDArray, "2 *knots"] | None
"""The floor and the ceiling of each knot, in the units of the process. None for no limits."""
_LEAK = 0.1
"""The slope far past a limit. It is not zero, so that every stored vol has one value of f."""
_CORNER = 0.5
"""The width of the bend between the two slopes."""


def held_within(limits: Limits, f: SameArray, xp: ModuleType) -> SameArray:
    """Follow `f` well inside the `limits`, and level off past them."""
    if limits is None:
        return f
    under_the_ceiling = _held_under(limits[1], f, xp)
    return xp.negative(_held_under(-limits[0], -under_the_ceiling, xp))


def released_from(limits: Limits, held: NDArray) -> NDArray:
    """Invert `held_within`."""
    if limits is None:
        return held
    return _released(limits[1], -_released(-limits[0], -held))


def _held_under(ceiling: AnyArray, f: AnyArray, xp: ModuleType) -> AnyArray:
    """Return a smooth minimum of `f` and the `ceiling`, which keeps a small slope past it."""
    excess = f - ceiling
    return f - (1 - _LEAK) * (excess + xp.sqrt(excess**2 + _CORNER**2)) / 2


def _released(ceiling: NDArray, held: NDArray) -> NDArray:
    """Invert `_held_under`."""
    excess = held - ceiling
    root = np.sqrt(excess**2 + _LEAK * _CORNER**2)
    return ceiling + ((1 + _LEAK) * excess + (1 - _LEAK) * root) / (2 * _LEAK)
