"""Correlation matrices of a stationary kernel, which is one of lvgp's or a user's own."""

from types import ModuleType

import numpy as np
from jaxtyping import Float

from lvgp.arrays import AnyArray, Operand
from lvgp.kernels import CORRELATIONS
from lvgp.user_model import UserFunction

Kernel = str | UserFunction
"""The name of one of lvgp's kernels, or a user's own."""
JITTER = 1e-6
"""Added to the diagonal of each Kronecker factor; the squared exponential is singular without."""


def correlation(
    kernel: Kernel,
    a: Float[AnyArray, "... n"],
    b: Float[AnyArray, "... m"],
    length: Operand,
    xp: ModuleType = np,
) -> Float[AnyArray, "... n m"]:
    """Return the correlations between points `a` and `b`. Leading axes broadcast."""
    of_distance = CORRELATIONS[kernel] if isinstance(kernel, str) else kernel.table.at
    return of_distance(xp.abs(a[..., :, None] - b[..., None, :]) / length, xp)


def gram(
    kernel: Kernel,
    x: Float[AnyArray, "... n"],
    length: Operand,
    nugget: Operand = 0.0,
    xp: ModuleType = np,
) -> Float[AnyArray, "... n n"]:
    """Return the correlation of `x` with itself, plus independent noise of relative sd `nugget`."""
    return correlation(kernel, x, x, length, xp) + (nugget**2 + JITTER) * xp.eye(x.shape[-1])
