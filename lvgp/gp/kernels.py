"""Stationary correlation functions of a scaled distance r = |x - x'| / length."""

from types import ModuleType
from typing import Any

import numpy as np

JITTER = 1e-6
"""Added to the diagonal of each Kronecker factor; the squared exponential is singular without."""


def correlation(kernel: str, a: Any, b: Any, length: Any, xp: ModuleType = np) -> Any:
    """The matrix between points `a` and `b`. Leading axes broadcast, those of `length` too.

    se: exp(-r^2 / 2). matern32: (1 + s) exp(-s) with s = sqrt(3) r.
    matern52: (1 + s + s^2 / 3) exp(-s) with s = sqrt(5) r.
    """
    r = xp.abs(a[..., :, None] - b[..., None, :]) / length
    if kernel == "se":
        return xp.exp(-0.5 * r**2)
    if kernel == "matern32":
        s = 3**0.5 * r
        return (1 + s) * xp.exp(-s)
    s = 5**0.5 * r
    return (1 + s + s**2 / 3) * xp.exp(-s)


def gram(kernel: str, x: Any, length: Any, nugget: Any = 0.0, xp: ModuleType = np) -> Any:
    """The correlation of `x` with itself, plus independent noise of relative sd `nugget`."""
    return correlation(kernel, x, x, length, xp) + (nugget**2 + JITTER) * xp.eye(x.shape[-1])
