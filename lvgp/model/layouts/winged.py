"""The knots of a single date in format version 2. Such runs open, but none is made anew.

The prior's covariance is amplitude^2 times a factor over rows and a factor over columns.

    rows:    k(t, t') + shared_smile^2 + nugget^2 [t = t']
    columns: s(x) s(x') k(x, x') + wing_slope^2 b(x) . b(x')

Their product holds a smile that all rows share, a level and a skew that wander in time, and a
smaller interaction. b is a level, a skew, and a further slope for each wing, which go on past the
quotes. s is one near the money, and rises in the wings by up to `wing_growth`, because there a
market's local vol turns sharply and differs from expiry to expiry.
"""

from types import ModuleType
from typing import NamedTuple

from lvgp.arrays import AnyArray
from lvgp.gp.covariance import JITTER, Kernel, correlation
from lvgp.model.knots import Hyperparameters, Knots
from lvgp.model.layouts.stationary import StationaryKnots

_TURN = 0.15
"""The width of a bend, in the strike input."""
_SLOWED = 0.75
"""Past a wing's end, where no market is quoted, distances lose this share, so vol levels off."""


class _Wing(NamedTuple):
    """The shape of the prior in one wing, from index chains. Distances are in the strike input."""

    side: int
    start: float
    end: float
    growth: float
    slope: float


_WINGS = _Wing(-1, 2.0, 3.5, 0.5, 1.0), _Wing(1, 1.1, 2.0, 1.0, 3.0)


class WingedKnots(StationaryKnots):
    """The columns of a series, under a prior with a shape for each wing."""

    layout = "scaled"

    @staticmethod
    def row_gram(
        kernel: Kernel, rows: AnyArray, hyper: Hyperparameters, xp: ModuleType
    ) -> AnyArray:
        return Knots.row_gram(kernel, rows, hyper, xp) + hyper["shared_smile"] ** 2

    @staticmethod
    def column_gram(
        kernel: Kernel, columns: AnyArray, hyper: Hyperparameters, xp: ModuleType
    ) -> AnyArray:
        size = 1 + hyper["wing_growth"] * wing_shape(columns, xp)[None]
        x = _slowed(columns, xp)
        slopes = (wing.slope * _depth(wing, x, xp) for wing in _WINGS)
        trends = xp.stack([xp.ones_like(x), x, *slopes])
        wiggles = size * size.mT * correlation(kernel, x, x, hyper["length_scale_strike"], xp)
        return wiggles + hyper["wing_slope"] ** 2 * (trends.T @ trends) + JITTER * xp.eye(len(x))


def wing_shape(x: AnyArray, xp: ModuleType) -> AnyArray:
    """Return s - 1 at the strike inputs `x`, for each unit of `wing_growth`."""
    puts, calls = (wing.growth * xp.tanh(_depth(wing, _slowed(x, xp), xp)) for wing in _WINGS)
    return puts + calls


def _depth(wing: _Wing, x: AnyArray, xp: ModuleType) -> AnyArray:
    """Return how far `x` lies inside the wing, which goes smoothly to zero outside it."""
    return _past(wing.side * x - wing.start, xp)


def _slowed(x: AnyArray, xp: ModuleType) -> AnyArray:
    """Return `x` with the distances past each wing's end shortened."""
    return x - _SLOWED * sum(wing.side * _past(wing.side * x - wing.end, xp) for wing in _WINGS)


def _past(distance: AnyArray, xp: ModuleType) -> AnyArray:
    """Return a smooth maximum of `distance` and zero."""
    return _TURN * xp.logaddexp(0.0, distance / _TURN)
