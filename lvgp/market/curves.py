"""Forwards and discount factors at any maturity."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Curves:
    """log F and log D are linear between expiries; past the last, the zero rates stay flat."""

    spot: float
    maturities: np.ndarray
    forwards: np.ndarray
    discounts: np.ndarray

    @classmethod
    def from_quotes(cls, quotes: pd.DataFrame) -> "Curves":
        expiries = quotes.groupby("maturity")[["forward", "discount"]].median()
        return cls(
            float(quotes["spot"].median()),
            expiries.index.to_numpy(float),
            expiries["forward"].to_numpy(),
            expiries["discount"].to_numpy(),
        )

    def forward(self, maturity: ArrayLike) -> np.ndarray:
        return self.spot * self._growth(maturity, self.forwards / self.spot)

    def discount(self, maturity: ArrayLike) -> np.ndarray:
        return self._growth(maturity, self.discounts)

    def _growth(self, maturity: ArrayLike, factors: np.ndarray) -> np.ndarray:
        t = np.asarray(maturity, float)
        inside = np.interp(t, np.r_[0.0, self.maturities], np.r_[0.0, np.log(factors)])
        return np.exp(inside * np.maximum(t / self.maturities[-1], 1.0))
