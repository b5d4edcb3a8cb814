"""The present values of positions on simulated paths, and their control variates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.contracts.paths import Paths
from lvgp.errors import InputError
from lvgp.pricing.random_numbers import BATCHES
from lvgp.valuation.positions import Position

_PILOT_PAIRS = 4096
"""The slopes on the controls are fitted to this many pairs of paths."""


def present_values(
    positions: Sequence[Position], paths: Paths, discounts: Float[NDArray, " times"]
) -> Float[NDArray, "positions pairs"]:
    """Return each position's discounted cash flows, as a mean over each antithetic pair."""
    xp = paths.xp
    pairs = paths.spot.shape[1] // 2
    found = []
    for contract, maturity in positions:
        total = None
        for time, amount in contract.cash_flows(paths, maturity):
            if isinstance(time, float):
                value = float(discounts[paths.row(time)]) * amount
            else:
                value = xp.interp(time, paths.time, discounts) * amount
            total = value if total is None else total + value
        found.append(total[:pairs] + total[pairs:])  # type: ignore[index]
    return np.asarray(xp.stack(found)) * 0.5


class Controls(NamedTuple):
    """Calls and puts that serve as control variates. They are many, so they are valued at once."""

    maturities: Float[NDArray, " controls"]
    strikes: Float[NDArray, " controls"]
    signs: Float[NDArray, " controls"]  # One for a call, and minus one for a put.

    def present_values(
        self, paths: Paths, discounts: Float[NDArray, " times"]
    ) -> Float[NDArray, "controls pairs"]:
        """Return their discounted payoffs, as a mean over each antithetic pair."""
        rows = paths.row(self.maturities)
        kind = paths.spot.dtype
        gains = paths.spot[rows]
        gains -= self.strikes.astype(kind)[:, None]
        gains *= (self.signs * discounts[rows] / 2).astype(kind)[:, None]
        first, second = paths.xp.split(paths.xp.maximum(gains, 0), 2, axis=1)
        return np.asarray(first + second)


def batch_means(values: Float[NDArray, "rows pairs"]) -> Float[NDArray, "rows batches"]:
    """Return the mean over each independent batch of pairs."""
    means = values.reshape(len(values), BATCHES, -1).mean(axis=2)
    if not np.isfinite(means).all():
        raise InputError("The payoff is not finite on some paths; check its formula.")
    return means


class Pilot:
    """The first pairs of a simulation, on which positions are regressed on their controls."""

    def __init__(self) -> None:
        self._blocks: list[NDArray] = []

    def add(self, values: Float[NDArray, "rows pairs"]) -> None:
        """Keep a block of values, until there are enough."""
        if sum(block.shape[1] for block in self._blocks) < _PILOT_PAIRS:
            self._blocks.append(values)

    def slopes(self, controls: Sequence[Sequence[int]]) -> Float[NDArray, "positions rows"]:
        """Return the regression slopes of the first rows, each on the rows listed for it."""
        values = np.concatenate(self._blocks, axis=1, dtype=float)
        values -= values.mean(axis=1, keepdims=True)
        found = np.zeros((len(controls), len(values)))
        for place, rows in enumerate(map(list, controls)):
            regressors = values[rows]
            gram = regressors @ regressors.T
            found[place, rows] = np.linalg.lstsq(gram, regressors @ values[place], rcond=1e-10)[0]
        return found
