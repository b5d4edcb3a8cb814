"""Local interpolation between knots, as a few weights for each point."""

from typing import Any, NamedTuple

import numpy as np


class Stencil(NamedTuple):
    """A linear map from knot values to points. Both arrays have the shape (terms, *points)."""

    index: Any  # Of the knot behind each term.
    weights: Any

    def apply(self, values: Any) -> Any:
        """Interpolate knot values along the last axis of `values`."""
        terms = zip(self.index, self.weights, strict=True)
        return sum(values[..., index] * weights for index, weights in terms)

    def dense(self, columns: int) -> np.ndarray:
        """Return the weight of every column at each point, with the shape (*points, columns).

        Knots are counted row after row, and a point's terms all lie in one row.
        """
        points = self.index[0].size
        places = self.index.reshape(-1, points) % columns + columns * np.arange(points)
        summed = np.bincount(places.ravel(), self.weights.ravel(), points * columns)
        return summed.reshape(*self.index.shape[1:], columns)


def cubic_stencil(knots: np.ndarray, at: np.ndarray, straight: int = 0) -> Stencil:
    """Hermite cubics with central-difference slopes, flat outside the (two or more) knots.

    The outermost `straight` cells on each side are linear, and the cubics beside them take
    one-sided slopes. The knots of those cells then have no weight in the others.
    """
    last = len(knots) - 1
    at = np.clip(at, knots[0], knots[-1])
    cell = np.clip(np.searchsorted(knots, at, side="right") - 1, 0, last - 1)
    # A cubic whose end slopes are both the cell's own is a line.
    cells = np.arange(last)
    is_cubic = (cells >= straight) & (cells < last - straight)
    earlier = np.where(is_cubic, np.maximum(cells - 1, straight), cells)
    later = np.where(is_cubic, np.minimum(cells + 2, last - straight), cells + 1)
    index = np.stack([earlier[cell], cell, cell + 1, later[cell]])
    before, left, right, after = knots[index]
    width = right - left
    t = (at - left) / width
    rise = t * t * (3 - 2 * t)
    start = t * (1 - t) ** 2 * width / (right - before)
    end = t * t * (t - 1) * width / (after - left)
    return Stencil(index, np.stack([-start, 1 - rise - end, rise + start, end]))
