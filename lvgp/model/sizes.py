"""The reach of a fit's meshes, and padding to a few sizes so that files share compiled code."""

from typing import Any

import numpy as np

from lvgp.model.knots import Knots

RESULT_REFINEMENT = 3
"""How many times finer than the sampler's mesh is the mesh behind every reported price."""
_ALIGNMENT = 64
"""In bytes, as XLA wants it."""


def pad(array: np.ndarray, size: int, axis: int = -1, mode: Any = "constant") -> np.ndarray:
    if mode == "constant":  # NumPy's own pad is slow enough to show in a book's time.
        shape = list(array.shape)
        shape[axis] = size - shape[axis]
        return np.concatenate([array, np.zeros(shape, array.dtype)], axis)
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths, mode=mode)


def aligned_zeros(shape: tuple[int, ...], kind: type) -> np.ndarray:
    """Return zeros that JAX can use on a CPU in place. Other arrays it must copy."""
    size = int(np.prod(shape)) * np.dtype(kind).itemsize
    raw = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(kind).reshape(shape)


def bucket(size: int, smallest: int, per_doubling: int) -> int:
    """`size` rounded up to one of a few values."""
    size = max(size, smallest)
    grain = max(2 ** (size.bit_length() - 1) // per_doubling, 1)
    return -(-size // grain) * grain


def strike_reach(knots: Knots) -> tuple[float, float]:
    """The ends of a mesh for the fitted quotes, in log moneyness."""
    far = knots.vol * np.sqrt(knots.ends[-1])
    (low, high) = np.clip(knots.span, -12, 12)
    # Skews put far more variance below the money than the at-the-money vol suggests.
    return max(min(1.5 * low - 4 * far, -12 * far), -16), min(
        max(1.2 * high + 2 * far, 6 * far), 16
    )


def mesh_width(knots: Knots) -> float:
    return knots.vol * max(1.2 * np.sqrt(knots.ends[0]), 0.01 * np.sqrt(knots.ends[-1]))
