"""Trading time and the forward as functions of calendar time, with draws of both."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray

_SLACK = 1e-9
"""Keeps a maturity that was printed and read back on its own side of a node."""


@dataclass(frozen=True)
class Timeline:
    """Trading time and the forward's error, piecewise linear between `times`.

    Each has a bank of draws, and the surfaces of a run take the bank's rows in turn.

    Trading time has about one unit a year. At the expiries every draw agrees on it, unless
    the rate is in doubt.
    """

    times: Float[NDArray, " nodes"]
    trading: Float[NDArray, " nodes"]
    leads: Float[NDArray, "bank nodes"]
    """How far each draw's trading time is ahead of the mean."""
    forward_errors: Float[NDArray, "other_bank nodes"]
    """Each draw's forward over the mean one, less one."""
    rate_errors: Float[NDArray, " last_bank"] = field(default_factory=lambda: np.zeros(1))
    """Each draw's interest rate less the curve's, where American quotes came without one."""

    @classmethod
    def even(cls) -> Self:
        """Return the timeline on which trading time is calendar time, and the forward is known."""
        times = np.array([0.0, 1024.0])
        return cls(times, times, np.zeros((1, 2)), np.zeros((1, 2)))

    @property
    def is_even(self) -> bool:
        return len(self.times) == 2 and not self.leads.any()

    def _locate(self, t: ArrayLike) -> tuple[NDArray, NDArray]:
        """Return the cell that holds each time, and how far along it that time lies."""
        t = np.asarray(t, float)
        cell = np.clip(np.searchsorted(self.times * (1 + _SLACK), t) - 1, 0, len(self.times) - 2)
        return cell, (t - self.times[cell]) / np.diff(self.times)[cell]

    def _between(self, values: NDArray, t: ArrayLike) -> NDArray:
        cell, share = self._locate(t)
        return (1 - share) * values[..., cell] + share * values[..., cell + 1]

    def _clocks(self, draws: NDArray | None) -> NDArray:
        return self.trading if draws is None else self.trading + self.leads[draws % len(self.leads)]

    def elapsed(self, t: ArrayLike, draws: NDArray | None = None) -> NDArray:
        """Return the mean trading time at `t`, or each of `draws`' along a new first axis."""
        return self._between(self._clocks(draws), t)

    def rate(self, t: ArrayLike, draws: NDArray | None = None) -> NDArray:
        """Return the slope of `elapsed` just before `t`."""
        slopes = np.maximum(np.diff(self._clocks(draws)) / np.diff(self.times), 1e-8)
        return slopes[..., self._locate(t)[0]]

    def calendar_time(self, trading: ArrayLike) -> NDArray:
        """Invert the mean of `elapsed`."""
        return np.interp(np.asarray(trading, float), self.trading, self.times)

    def forward_ratio(self, t: ArrayLike, draws: NDArray) -> NDArray:
        """Return the forward of each of `draws` over the mean one."""
        errors = self.forward_errors[draws % len(self.forward_errors)]
        return 1 + self._between(errors.astype(float), t)

    def centred(self, draws: NDArray) -> Self:
        """Scale the forwards so that their mean over `draws` is the curve's, and parity holds."""
        errors = self.forward_errors.astype(float)
        uses = np.bincount(draws % len(errors), minlength=len(errors))
        return replace(self, forward_errors=(1 + errors) / (1 + uses @ errors / len(draws)) - 1)

    def after(self, years: float) -> Self:
        """Return the timeline as seen from a later date, whose own forward is then known."""
        times = np.r_[years, self.times[self.times > years + 1e-6], years + 2 * self.times[-1]]
        trading, leads = (self._between(x, times) for x in (self.trading, self.leads))
        none = np.zeros((1, len(times)))
        return type(self)(times - years, trading - trading[0], leads - leads[:, :1], none)
