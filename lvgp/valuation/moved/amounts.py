"""Values, or changes of value, with what is known of their numerical errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.pricing.random_numbers import BATCHES
from lvgp.valuation.estimates import Estimate


class Amounts(NamedTuple):
    """Values or their changes, with a row for each position or scenario.

    Every field is linear, so errors net as amounts do.
    """

    draws: Float[NDArray, "rows draws"]
    scatter: Float[NDArray, "rows batches"]  # Of Monte Carlo's batches about their mean.
    mesh_bias: Float[NDArray, " rows"]
    table_bias: Float[NDArray, " rows"]  # From the table of a moved market's local vol.

    @classmethod
    def zeros(cls, rows: int, draws: int) -> "Amounts":
        return cls(np.zeros((rows, draws)), np.zeros((rows, BATCHES)), *np.zeros((2, rows)))

    def plus(self, other: "Amounts", weight: float = 1.0) -> "Amounts":
        return Amounts(*(own + weight * more for own, more in zip(self, other, strict=True)))

    def times(self, factor: float) -> "Amounts":
        return Amounts(*(factor * field for field in self))

    def add(self, rows: Sequence[int] | NDArray, part: "Amounts") -> None:
        """Add `part` to some of the rows, in place."""
        for whole, some in zip(self, part, strict=True):
            whole[rows] += some

    def summed(self, units: Float[NDArray, " rows"]) -> "Amounts":
        """Return one row, for a portfolio that holds so many units of each."""
        return Amounts(*(units[None] @ field for field in self))

    def estimates(self) -> Estimate:
        """Return the estimates of the rows, side by side."""
        mc_error = self.scatter.std(axis=1, ddof=1) / np.sqrt(BATCHES)
        bias = np.abs(self.mesh_bias) + np.abs(self.table_bias)
        return Estimate(self.draws.T, mc_error, 0 * bias, bias, 0 * bias)

    def total(self, units: Float[NDArray, " rows"]) -> Estimate:
        """Return the estimate for a portfolio that holds so many units of each row."""
        draws, *errors = self.summed(units).estimates()
        return Estimate(draws[:, 0], *(float(np.ravel(error)[0]) for error in errors))
