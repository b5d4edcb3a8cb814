"""A soft ceiling on the Gaussian process, which keeps the wings to what a market could have.

Prices stop responding to local vol once it is high, since they then no longer fall with the strike.
Quotes at a floor of a few ticks look just like that, so they would push a Gaussian up without end.
"""

from types import ModuleType
from typing import Any

_LEAK = 0.1
"""The slope far above the ceiling. It is not zero, so that every stored vol has one value of f."""
_CORNER = 0.5
"""The width of the bend between the two slopes."""


def held_under(ceiling: Any, f: Any, xp: ModuleType) -> Any:
    """Follow `f` well below the `ceiling`, and level off above it. A ceiling of None is none."""
    if ceiling is None:
        return f
    excess = f - ceiling
    return f - (1 - _LEAK) * (excess + xp.sqrt(excess**2 + _CORNER**2)) / 2


def released_from(ceiling: Any, held: Any, xp: ModuleType) -> Any:
    """Invert `held_under`."""
    if ceiling is None:
        return held
    excess = held - ceiling
    root = xp.sqrt(excess**2 + _LEAK * _CORNER**2)
    return ceiling + ((1 + _LEAK) * excess + (1 - _LEAK) * root) / (2 * _LEAK)
