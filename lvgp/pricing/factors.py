"""The stochastic factor that multiplies local variance, and how it moves over one step."""

import math
from dataclasses import KW_ONLY, dataclass
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from lvgp.arrays import AnyArray, NDArray
from lvgp.errors import InputError, require_choice

LAWS = "heston", "lognormal"


@dataclass(frozen=True)
class StochasticVol:
    """A factor V of variance, which makes a stochastic local-vol model for `model_risk`.

    Under the law `heston`, dV = k (1 - V) dt + e sqrt(V) dW, and under `lognormal`,
    d log V = -k log V dt + e dW, in trading time. The spot's variance is V times a leverage, which
    is calibrated so that the model reprices the quotes. So the level of V does not matter.

    Args:
        vol_of_vol: e at a mixing of one.
        correlation: Of W with the spot.
        mean_reversion: k, for a year.
        law: `heston` or `lognormal`.
        mixing: What `vol_of_vol` is multiplied by. Zero gives local vol.
        start: V today.
    """

    vol_of_vol: float
    correlation: float
    mean_reversion: float
    _: KW_ONLY
    law: str = "heston"
    mixing: float = 1.0
    start: float = 1.0

    def __post_init__(self) -> None:
        require_choice("`law`", self.law, LAWS)
        for name in ("vol_of_vol", "mean_reversion", "mixing"):
            if not 0 <= getattr(self, name) < math.inf:
                raise InputError(f"`{name}` is {getattr(self, name)}; give zero or more.")
        if not -1 <= self.correlation <= 1:
            raise InputError(f"`correlation` is {self.correlation}; give one from -1 to 1.")
        if not 0 < self.start < math.inf:
            raise InputError(f"`start` is {self.start}; give a positive number.")

    @classmethod
    def heston(
        cls, v0: float, kappa: float, theta: float, sigma: float, rho: float, mixing: float = 1.0
    ) -> Self:
        """Return the factor of Heston's model, dv = kappa (theta - v) dt + sigma sqrt(v) dW."""
        if not theta > 0:
            raise InputError(f"`theta` is {theta}; give a positive variance.")
        return cls(sigma / math.sqrt(theta), rho, kappa, mixing=mixing, start=v0 / theta)


class FactorSteps(NamedTuple):
    """A factor on given steps. Both laws have the same arrays, so that they share programs."""

    is_lognormal: NDArray
    first_state: NDArray  # V under Heston's law, and log V under the other.
    correlation: NDArray
    reversions: NDArray  # The share of its way to the mean that the state goes in each step.
    deviations: NDArray  # Of the state over each step, at V = 1.

    @classmethod
    def of(cls, model: StochasticVol, durations: NDArray) -> "FactorSteps":
        """Discretise a model on steps of these `durations`, in trading time."""
        speed = max(model.mean_reversion, 1e-9)
        is_lognormal = model.law == "lognormal"
        variances = -np.expm1(-2 * speed * durations) / (2 * speed)
        return cls(
            np.array(is_lognormal),
            np.array(math.log(model.start) if is_lognormal else model.start),
            np.array(float(model.correlation)),
            -np.expm1(-speed * durations),
            model.mixing * model.vol_of_vol * np.sqrt(variances),
        )

    def variance(self, state: AnyArray, xp: ModuleType) -> AnyArray:
        """Return V. Heston's state may fall below zero, where V is zero (full truncation)."""
        return xp.where(
            self.is_lognormal, xp.exp(xp.minimum(state, _HIGHEST_LOG)), xp.maximum(state, 0)
        )

    def advance(
        self, state: AnyArray, step: AnyArray | int, normal: AnyArray, xp: ModuleType
    ) -> AnyArray:
        """Return the state after the step at place `step`, in which W moves by `normal`."""
        positive = xp.maximum(state, 0)
        gap = xp.where(self.is_lognormal, -state, 1 - positive)
        scale = xp.where(self.is_lognormal, 1.0, xp.sqrt(positive))
        return state + self.reversions[step] * gap + self.deviations[step] * scale * normal


_HIGHEST_LOG = 30.0
"""Keeps V finite in single precision."""
