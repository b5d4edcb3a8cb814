"""Stationary correlation functions of a scaled distance r = |x - x'| / length."""

from types import ModuleType
from typing import Any

import numpy as np

from lvgp.user_model import UserFunction

Kernel = str | UserFunction
"""The name of one of lvgp's kernels, or a user's own."""
JITTER = 1e-6
"""Added to the diagonal of each Kronecker factor; the squared exponential is singular without."""


def _squared_exponential(r: Any, xp: ModuleType) -> Any:
    return xp.exp(-0.5 * r**2)


def _matern32(r: Any, xp: ModuleType) -> Any:
    s = 3**0.5 * r
    return (1 + s) * xp.exp(-s)


def _matern52(r: Any, xp: ModuleType) -> Any:
    s = 5**0.5 * r
    return (1 + s + s**2 / 3) * xp.exp(-s)


_BY_NAME = {"matern32": _matern32, "matern52": _matern52, "se": _squared_exponential}


def correlation(kernel: Kernel, a: Any, b: Any, length: Any, xp: ModuleType = np) -> Any:
    """Return the matrix between points `a` and `b`. Leading axes broadcast, `length`'s too."""
    of_distance = _BY_NAME[kernel] if isinstance(kernel, str) else kernel.table.at
    return of_distance(xp.abs(a[..., :, None] - b[..., None, :]) / length, xp)


def gram(kernel: Kernel, x: Any, length: Any, nugget: Any = 0.0, xp: ModuleType = np) -> Any:
    """Return the correlation of `x` with itself, plus independent noise of relative sd `nugget`."""
    return correlation(kernel, x, x, length, xp) + (nugget**2 + JITTER) * xp.eye(x.shape[-1])
