"""The moves of the spot and of vol over which every Greek is taken, whichever solver prices it.

With local vol fixed in strike, gamma at a point is mostly the bend of local vol at the spot in the
first days, which a few expiring quotes can double. So the spot moves by a finite amount, and the
move takes time: until it is over, local vol moves with the spot.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.market.black import VOL_POINT
from lvgp.model.knots import Knots

_MOVE_IN_DEVIATIONS = 1 / 12
"""Differences over at most this are within a fraction of a percent of smooth derivatives."""
_ROUND_MOVE = 0.01
"""A move is this times a power of two, so that many contracts share their solves."""
_LARGEST_MOVE = 0.08  # As a share of the spot.
_LONGEST_MOVE = 5 / 252  # A move lasts a trading week at most.
_DURATION_OVER_DIFFUSION = 8.0
"""A smaller move lasts this many times the time in which it is one deviation. So it never takes
over an eighteenth of a contract's life."""


class SpotMove(NamedTuple):
    """A move of the spot, and how long local vol moves with it."""

    share: float  # Of the spot, with its sign.
    duration: float  # In trading time.

    @classmethod
    def of(cls, knots: Knots, share: float) -> "SpotMove":
        """Return the move by this share, with its duration."""
        return cls(share, min(_DURATION_OVER_DIFFUSION * (share / knots.vol) ** 2, _LONGEST_MOVE))

    def reversed(self) -> "SpotMove":
        return self._replace(share=-self.share)

    def log_ratio(self, knots: Knots) -> float:
        """Return the move in the log of the risky part, which bears all of it."""
        spot = knots.curves.spot
        return float(np.log1p(self.share * spot / (spot - knots.curves.floor(0.0))))

    def share_of_steps(self, times: NDArray) -> NDArray:
        """Return how much of each step between these trading times lies within the move."""
        return np.clip((self.duration - times[:-1]) / np.maximum(np.diff(times), 1e-300), 0, 1)


NO_MOVE = SpotMove(0.0, 0.0)


def move_shares(knots: Knots, maturity: ArrayLike) -> NDArray:
    """Return the share of the spot by which it moves for a contract of each maturity."""
    most = _MOVE_IN_DEVIATIONS * knots.vol * np.sqrt(knots.timeline.elapsed(maturity))
    return np.minimum(_ROUND_MOVE * 2 ** np.floor(np.log2(most / _ROUND_MOVE)), _LARGEST_MOVE)


def spot_move(knots: Knots, maturity: float) -> SpotMove:
    """Return the upward move over which a contract of this maturity takes its Greeks."""
    return SpotMove.of(knots, float(move_shares(knots, maturity)))


def vol_bump(knots: Knots, maturity: ArrayLike) -> NDArray:
    """Return what is added to local vol in trading time, to add a point to a flat implied vol."""
    return VOL_POINT * np.sqrt(maturity / knots.timeline.elapsed(maturity))


def delta_and_gamma(down: NDArray, centre: NDArray, up: NDArray, step: float) -> tuple:
    """Return central differences of the prices at spots that are `step` apart."""
    return (up - down) / (2 * step), (up - 2 * centre + down) / step**2
