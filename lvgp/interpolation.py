"""Local interpolation, as a few weights for each point.

A `Stencil` is the one form of it. Prices are read off meshes by `polynomial_stencil`. Local vol is
read between its knots by `hermite_stencil`, whose slope is continuous, as a surface's must be.
"""

from functools import reduce
from operator import add, mul
from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lvgp.arrays import AnyArray, NDArray

CUBIC = 4
"""The number of nodes that a cubic passes through."""


class Stencil(NamedTuple):
    """A linear map from values on nodes to values at points."""

    nodes: Int[AnyArray, "terms *points"]  # The node behind each term.
    weights: Float[AnyArray, "terms *points"]

    def apply(self, values: Float[NDArray, "*batch nodes"]) -> Float[NDArray, "*batch points"]:
        """Interpolate along the last axis of `values`."""
        terms = zip(self.nodes, self.weights, strict=True)
        return reduce(add, (values[..., node] * weight for node, weight in terms))

    def apply_to_columns(
        self, values: Float[AnyArray, "nodes columns"]
    ) -> Float[AnyArray, "points columns"]:
        """Interpolate each column of `values`. The backward solver keeps its nodes first."""
        terms = zip(self.nodes, self.weights, strict=True)
        return reduce(add, (values.take(node, 0, mode="clip") * w[:, None] for node, w in terms))

    def dense(self, columns: int) -> Float[NDArray, "*points columns"]:
        """Return the weight of every column of a grid at each point.

        The grid's nodes are counted row after row, and a point's terms must all lie in one row.
        """
        points = self.nodes[0].size
        places = self.nodes.reshape(-1, points) % columns + columns * np.arange(points)
        summed = np.bincount(places.ravel(), self.weights.ravel(), points * columns)
        return summed.reshape(*self.nodes.shape[1:], columns)


def polynomial_stencil(
    nodes: Float[AnyArray, " nodes"],
    at: Float[AnyArray, " *points"],
    xp: ModuleType = np,
    *,
    terms: int = CUBIC,
    after: Int[AnyArray, " *points"] | None = None,
    within: tuple[AnyArray | int, AnyArray | int] | None = None,
) -> Stencil:
    """Return the polynomials through the rising `nodes` that lie nearest to each point.

    Args:
        nodes: Where values are known.
        at: Where they are wanted.
        xp: `numpy` or `jax.numpy`.
        terms: How many nodes each polynomial passes through.
        after: The index of the first node at or after each point, if the caller has chosen it.
        within: The first and the last node that may be used. No polynomial should span a kink.
    """
    lowest, highest = (0, len(nodes) - 1) if within is None else within
    after = xp.searchsorted(nodes, at) if after is None else after
    first = xp.clip(after - terms // 2, lowest, highest + 1 - terms)
    chosen = xp.stack([first + i for i in range(terms)])
    return Stencil(chosen, lagrange(xp.stack([nodes[i] for i in chosen]), at, xp))


def lagrange(
    nodes: Float[AnyArray, "terms ..."], at: AnyArray, xp: ModuleType
) -> Float[AnyArray, "terms ..."]:
    """Return the weights at `at` of the polynomial through `nodes`, along the first axis."""
    weights = []
    gaps = [at - node for node in nodes]
    for i in range(len(nodes)):
        others = [j for j in range(len(nodes)) if j != i]
        spacing = reduce(mul, (nodes[i] - nodes[j] for j in others))
        weights.append(reduce(mul, (gaps[j] for j in others)) / spacing)
    return xp.stack(weights)


def hermite_stencil(knots: NDArray, at: NDArray, straight: int = 0) -> Stencil:
    """Return Hermite cubics with central-difference slopes, flat outside the knots.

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
