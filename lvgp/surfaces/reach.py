"""How far the backward solver's mesh must reach for one contract, and how fine it must be."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lvgp.arrays import NDArray
from lvgp.surfaces.draws import Surfaces

_BELOW = 11.0
"""The least reach below the money, in at-the-money deviations. A skew puts variance there."""
_ABOVE = 6.0  # The least reach above it.
_WIDEST = 14.0
"""In log spot."""
_WIDTH = 0.7
"""Of the part of the mesh that is nearly even, over the deviation or a larger drift."""
_PAST_THE_TERMS = 1.5
"""In local deviations. Past its terms a payoff is linear, so the mesh's end errs only on paths that
reach it and come back."""
_PAST_THE_FORWARD = 2.75  # Likewise, for a contract whose terms lie near the forward.
_WHOLE_TAIL = 7.0  # Likewise, for a variance swap, which counts every path that gets there.
_DRAWS = 5  # Local deviations are measured on so many draws,
_TIMES = 8  # at so many times,
_POINTS = 48  # and at so many distances from the spot.
_EASY_DRIFT = 1.5  # The usual mesh follows a drift of this many deviations. More needs a finer one.
_MOST_DOUBLINGS = 3


class Reach(NamedTuple):
    """The extent and the fineness of a mesh in the spot."""

    ends: tuple[float, float]  # In the log of the spot over today's.
    width: float  # Of the part that is nearly even, in log spot.
    doublings: int  # Of the nodes and the steps.


def reach_of(
    surfaces: Surfaces, maturity: float, levels: Sequence[float], *, whole_tails: bool = False
) -> Reach:
    """Return a reach that holds the forward's path and the contract's `levels`, with a margin.

    The margin is measured in local vol, since a wing can have many times the vol of the money.
    """
    knots = surfaces.knots
    curves = surfaces.knots.curves
    total = float(knots.timeline.elapsed(maturity))
    deviation = knots.vol * np.sqrt(total)
    path = curves.path(np.linspace(0, maturity, 2 * _TIMES + 1), maturity)
    drifts = np.log(path / path[0])
    terms = np.log(np.array(levels) / path[0])
    some = surfaces.thinned(_DRAWS)
    ends = []
    for side, least in ((-1, _BELOW), (1, _ABOVE)):
        forward = (side * drifts).max()
        distances = deviation * np.sinh(np.linspace(0, np.arcsinh(_WIDEST / deviation), _POINTS))
        deviations = _local_deviations(some, total, side * distances)
        furthest = np.interp((side * terms).max(initial=forward) - forward, distances, deviations)
        needed = max(furthest + _PAST_THE_TERMS, _WHOLE_TAIL if whole_tails else _PAST_THE_FORWARD)
        usual = max(side * drifts[-1], 0) + least * deviation
        reach = max(usual, forward + np.interp(needed, deviations, distances))
        ends.append(side * min(float(reach), _WIDEST))
    drift = float(np.abs(drifts).max())
    doublings = np.ceil(np.log2(max(drift / deviation / _EASY_DRIFT, 1)))
    width = _WIDTH * max(deviation, drift)
    return Reach((ends[0], ends[1]), width, min(int(doublings), _MOST_DOUBLINGS))


def _local_deviations(surfaces: Surfaces, total: float, log_moneyness: NDArray) -> NDArray:
    """Return each point's distance from the first, in the median draw's own deviations."""
    times = total * (np.arange(_TIMES) + 0.5) / _TIMES
    middles = (log_moneyness[1:] + log_moneyness[:-1]) / 2
    vols = surfaces.trading_vol(times[None, :, None], middles)
    local = np.sqrt(total * np.median(np.mean(vols**2, axis=1), axis=0))
    return np.r_[0.0, np.cumsum(np.abs(np.diff(log_moneyness)) / local)]
