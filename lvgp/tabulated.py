"""A function of one variable as a table of polynomials, which is plain data.

A table can be stored as JSON and evaluated in NumPy or JAX, long after the function is gone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from types import ModuleType
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from lvgp.arrays import AnyArray, NDArray, Operand
from lvgp.untyped import JsonObject

_DEGREE = 11
_POINTS = -np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))
"""Chebyshev points. A piece passes through the even ones, and is checked at the odd ones."""
_NARROWEST = 1e-12
"""A piece this narrow holds a kink or a jump, and is not halved again."""
MOST_PIECES = 2048


class TooRoughError(ValueError):
    """The function cannot be followed by `MOST_PIECES` polynomials."""


@dataclass(frozen=True)
class Table:
    """A piecewise polynomial. Beyond its first and last edge, it keeps its value there."""

    edges: tuple[float, ...]  # The rising ends of the pieces.
    coefficients: tuple[tuple[float, ...], ...]
    """For each piece, those of the powers of a variable that runs from -1 to 1 across it."""

    @classmethod
    def of(
        cls, function: Callable[[NDArray], NDArray], edges: Sequence[float], tolerance: float
    ) -> Self:
        """Halve the pieces between `edges` until each follows `function` within `tolerance`."""
        waiting = list(pairwise(edges))[::-1]
        ends = [float(edges[0])]
        pieces = []
        while waiting:
            low, high = waiting.pop()
            values = function(low + (high - low) * (1 + _POINTS) / 2)
            series = chebyshev.chebfit(_POINTS[::2], values[::2], _DEGREE)
            error = np.abs(chebyshev.chebval(_POINTS, series) - values).max()
            if error > tolerance and high - low > _NARROWEST:
                waiting += [((low + high) / 2, high), (low, (low + high) / 2)]
                continue
            powers = chebyshev.cheb2poly(series)
            ends.append(float(high))
            pieces.append(tuple(np.pad(powers, (0, _DEGREE + 1 - len(powers))).tolist()))
            if len(pieces) > MOST_PIECES:
                raise TooRoughError
        return cls(tuple(ends), tuple(pieces))

    @classmethod
    def from_json(cls, content: JsonObject) -> Self:
        """Rebuild a table from the form in which a run stores it."""
        return cls(tuple(content["edges"]), tuple(map(tuple, content["coefficients"])))

    def at(self, x: Operand, xp: ModuleType = np) -> AnyArray:
        """Evaluate the table at each of `x`."""
        edges = xp.asarray(self.edges)
        coefficients = xp.asarray(self.coefficients)
        x = xp.clip(x, edges[0], edges[-1])
        piece = xp.searchsorted(edges[1:-1], x)
        across = 2 * (x - edges[piece]) / xp.diff(edges)[piece] - 1
        own = coefficients[piece]
        value = own[..., -1]
        for power in reversed(range(coefficients.shape[1] - 1)):
            value = value * across + own[..., power]
        return value
