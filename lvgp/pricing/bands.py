"""Tridiagonal matrices, stored as their three bands. These run on NumPy or on `jax.numpy`.

Nodes come first. Any further axes are independent problems, such as Markov chains or draws, so a
sweep over the nodes works on whole vectors.
"""

from types import ModuleType
from typing import Any

import numpy as np

from lvgp import lapack

Bands = Any
"""(3, nodes, ...): below, on and above the diagonal, by row. Entries outside the matrix are zero.

Without the further axes, all problems share one matrix.
"""


def widened(array: Any, ndim: int) -> Any:
    """Add axes of length one at the end of `array`, until it has `ndim`."""
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def neighbours(x: Any, xp: ModuleType) -> tuple[Any, Any, Any]:
    """Return x[j - 1], x[j] and x[j + 1], with zeros past the ends."""
    zero = xp.zeros_like(x[:1])
    padded = xp.concatenate([zero, x, zero])
    return padded[:-2], x, padded[2:]


def multiply(bands: Bands, x: Any, xp: ModuleType) -> Any:
    """Multiply `x`, of shape (nodes, ...), by the matrix."""
    below, centre, above = (widened(band, x.ndim) for band in bands)
    before, _, after = neighbours(x, xp)
    return below * before + centre * x + above * after


def transposed(bands: Bands, xp: ModuleType) -> Bands:
    """Return the bands of the transposed matrix."""
    below, centre, above = bands
    return neighbours(above, xp)[0], centre, neighbours(below, xp)[2]


def solve_by_lapack(bands: Bands, rhs: np.ndarray) -> np.ndarray:
    """Solve NumPy systems as the blocks of one long one. Their arrays may be overwritten."""
    flat = (part.ravel(order="F") for part in (*bands, rhs))
    return lapack.solve_tridiagonal(*flat).reshape(rhs.shape, order="F")
