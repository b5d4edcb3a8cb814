"""The part of a series' surface that is carried as weights, beside the slow surface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Float

from lvgp.arrays import AnyArray, NDArray, Operand
from lvgp.model.knots import Hyperparameters, Knots


@dataclass(frozen=True)
class Basis(ABC):
    """Shapes on the knots, and the law by which their weights go from date to date."""

    curves: Float[AnyArray, "rows curves"]  # Shapes in maturity.
    waves: Float[AnyArray, "columns waves"]  # Shapes in strike. Each pair of shapes has a weight.

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of knots and of weights."""
        return len(self.curves) * len(self.waves), self.curves.shape[1] * self.waves.shape[1]

    @property
    def matrix(self) -> NDArray:
        """The map from weights to knots."""
        return np.kron(self.curves, self.waves)

    def surfaces(self, weights: NDArray) -> NDArray:
        """Return values on the knots, for weights along the last axis."""
        leading = weights.shape[:-1]
        grid = weights.reshape(*leading, self.curves.shape[1], self.waves.shape[1])
        return np.asarray(self.curves @ (grid @ self.waves.T)).reshape(*leading, self.shape[0])

    def factors(self, by_curve: AnyArray, by_wave: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the Kronecker factors of the knots' covariance, given those of the weights'."""
        rows = self.curves * by_curve[None] @ self.curves.T
        return rows, self.waves * by_wave[None] @ self.waves.T

    @property
    @abstractmethod
    def groups(self) -> NDArray:
        """Which weights each group holds: (groups, weights). A group reverts at one speed."""

    @abstractmethod
    def kept(self, years: Operand, hyper: Hyperparameters, xp: ModuleType) -> AnyArray:
        """Return the share of each group that is left after `years`."""

    @abstractmethod
    def shocks(
        self, years: Operand, hyper: Hyperparameters, xp: ModuleType
    ) -> tuple[AnyArray, AnyArray]:
        """Return the variance that the weights gain in `years`, by curve and by wave."""

    @abstractmethod
    def lasting(self, years: Operand, hyper: Hyperparameters, xp: ModuleType) -> AnyArray:
        """Return the variance of each wave's move in `years` that goes to the slow surface."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SharedSmile(Basis):
    """The smile that all rows share, where all dates share it too. It is learnt, and never moves.

    A separable kernel forgets within weeks. Were this smile to fade with the rest, forecasts would
    lose the market's skew. Under a layout without a shared smile, it has no weights.
    """

    @classmethod
    def on(cls, knots: Knots) -> "SharedSmile":
        return cls(np.ones((knots.shape[0], 1)), knots.shared_shapes(knots.columns, np).T)

    @property
    def groups(self) -> NDArray:
        count = self.shape[1]
        return np.ones((min(count, 1), count), bool)

    def kept(self, years: Operand, hyper: Hyperparameters, xp: ModuleType) -> AnyArray:
        return xp.ones(len(self.groups))

    def shocks(
        self, years: Operand, hyper: Hyperparameters, xp: ModuleType
    ) -> tuple[AnyArray, AnyArray]:
        return xp.zeros(1), xp.zeros(self.shape[1])

    def lasting(self, years: Operand, hyper: Hyperparameters, xp: ModuleType) -> AnyArray:
        return xp.zeros(self.shape[1])
