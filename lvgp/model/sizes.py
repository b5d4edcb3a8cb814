"""The reach of a fit's meshes, and padding to a few sizes so that files share compiled code."""

from typing import Literal

import numpy as np

from lvgp.arrays import AnyArray, NDArray
from lvgp.model.knots import Knots

RESULT_REFINEMENT = 3
"""How many times finer than the sampler's mesh is the mesh behind every reported price."""
_ALIGNMENT = 64
"""In bytes, as XLA wants it."""
WIDEST = 16.0  # The furthest that any mesh reaches, in log moneyness.
_FURTHEST_QUOTE = 12  # In log moneyness. A mesh is not stretched for quotes beyond it.
_DEVIATIONS_BELOW = 12
"""A mesh reaches at least this many of the last expiry's deviations below the money, where a skew
puts far more variance than the at-the-money vol suggests."""
_DEVIATIONS_ABOVE = 6  # And this many above it.
EVEN_DEVIATIONS = 1.2  # A mesh is nearly even over this many of the first expiry's deviations.
_LEAST_EVEN = 0.01  # But it is so over at least this share of the last expiry's deviation.


def pad(
    array: AnyArray, size: int, axis: int = -1, mode: Literal["constant", "edge"] = "constant"
) -> NDArray:
    """Lengthen one axis to `size`, with zeros or with copies of its last entry."""
    if mode == "constant":  # NumPy's own pad is slow enough to show in a book's time.
        shape = list(array.shape)
        shape[axis] = size - shape[axis]
        return np.concatenate([array, np.zeros(shape, array.dtype)], axis)
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths, mode=mode)


def aligned_zeros(shape: tuple[int, ...], kind: type) -> NDArray:
    """Return zeros that JAX can use on a CPU in place. Other arrays it must copy."""
    size = int(np.prod(shape)) * np.dtype(kind).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(kind).reshape(shape)


def bucket(size: int, smallest: int, per_doubling: int) -> int:
    """Round `size` up to one of a few values: `per_doubling` in each octave from `smallest`."""
    size = max(size, smallest)
    grain = max(2 ** (size.bit_length() - 1) // per_doubling, 1)
    return -(-size // grain) * grain


def strike_reach(knots: Knots) -> tuple[float, float]:
    """Return the ends of a mesh for the fitted quotes, in log moneyness."""
    far = knots.vol * np.sqrt(knots.ends[-1])
    low, high = margins_around(knots, *np.clip(knots.span, -_FURTHEST_QUOTE, _FURTHEST_QUOTE))
    low = min(low, -_DEVIATIONS_BELOW * far)
    high = max(high, _DEVIATIONS_ABOVE * far)
    return max(float(low), -WIDEST), min(float(high), WIDEST)


def mesh_width(knots: Knots) -> float:
    """Return the half-width, in log moneyness, of the part of a mesh that is nearly even."""
    return knots.vol * max(
        EVEN_DEVIATIONS * np.sqrt(knots.ends[0]), _LEAST_EVEN * np.sqrt(knots.ends[-1])
    )


def margins_around(knots: Knots, low: NDArray, high: NDArray) -> tuple[NDArray, NDArray]:
    """Return how far a mesh must reach to price contracts from `low` to `high` in log moneyness.

    Its ends then err by less than its cells do. The margin grows with the last expiry's deviation.
    """
    far = knots.vol * np.sqrt(knots.ends[-1])
    return 1.5 * low - 4 * far, 1.2 * high + 2 * far
