"""Local cubic interpolation between knots, as four weights a point."""

from typing import Any, NamedTuple

import numpy as np


class Stencil(NamedTuple):
    """The value at a point is `sum(weights * knot_values[index], axis=0)`."""

    index: Any
    weights: Any


def cubic_stencil(knots: np.ndarray, at: np.ndarray) -> Stencil:
    """Hermite cubics with central-difference slopes, flat outside the (two or more) knots."""
    last = len(knots) - 1
    at = np.clip(at, knots[0], knots[-1])
    cell = np.clip(np.searchsorted(knots, at, side="right") - 1, 0, last - 1)
    index = np.stack([np.clip(cell + shift, 0, last) for shift in (-1, 0, 1, 2)])
    before, left, right, after = knots[index]
    width = right - left
    t = (at - left) / width
    rise = t * t * (3 - 2 * t)
    start = t * (1 - t) ** 2 * width / (right - before)
    end = t * t * (t - 1) * width / (after - left)
    return Stencil(index, np.stack([-start, 1 - rise - end, rise + start, end]))
