"""Where the Gaussian process lives: rows of knots in time, columns in strike."""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from lvgp.gp.interpolation import Stencil, cubic_stencil
from lvgp.market.curves import Curves


@dataclass(frozen=True)
class Knots:
    """Row i holds on (maturities[i - 1], maturities[i]], as a function of k = K / F(t).

    `market` inputs are log t at the middle of a row's interval and asinh(log k / (v sqrt(T))),
    where v is `input_vol`: the at-the-money `vol`, or in a series that of the first date.
    `paper` inputs are T and K, mapped to the unit square by `box` = (T0, T span, K0, K span).
    """

    preset: str
    maturities: np.ndarray
    columns: np.ndarray
    curves: Curves
    vol: float
    input_vol: float
    box: tuple[float, float, float, float] = (0.0, 1.0, 0.0, 1.0)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.maturities), len(self.columns)

    @property
    def starts(self) -> np.ndarray:
        return np.r_[0.0, self.maturities[:-1]]

    @property
    def rows(self) -> np.ndarray:
        """The GP's time input for each row."""
        if self.preset == "paper":
            return self.time_input(self.maturities)
        return self.time_input((self.starts + self.maturities) / 2)

    def time_input(self, t: np.ndarray) -> np.ndarray:
        if self.preset == "paper":
            return (t - self.box[0]) / self.box[1]
        return np.log(np.maximum(t, self.maturities[0] / 4))

    def row_of(self, t: np.ndarray) -> np.ndarray:
        # The slack keeps a maturity that was printed and read back in its own row.
        row = np.searchsorted(self.maturities * (1 + 1e-9), t)
        return np.minimum(row, len(self.maturities) - 1)

    def strike_input(self, row: np.ndarray, log_moneyness: np.ndarray) -> np.ndarray:
        maturity = self.maturities[row]
        if self.preset == "paper":
            strike = self.curves.forward(maturity) * np.exp(log_moneyness)
            return (strike - self.box[2]) / self.box[3]
        return np.arcsinh(log_moneyness / (self.input_vol * np.sqrt(maturity)))

    def strikes(self) -> np.ndarray:
        """The strike of each knot at the end of its row."""
        if self.preset == "paper":
            return np.broadcast_to(self.box[2] + self.box[3] * self.columns, self.shape)
        deviation = self.input_vol * np.sqrt(self.maturities)[:, None]
        log_moneyness = np.clip(deviation * np.sinh(self.columns), -50, 50)
        return self.curves.forward(self.maturities)[:, None] * np.exp(log_moneyness)

    def stencil(self, row: np.ndarray, log_moneyness: np.ndarray) -> Stencil:
        """Interpolation weights into the flattened knot values."""
        index, weights = cubic_stencil(self.columns, self.strike_input(row, log_moneyness))
        return Stencil(index + row * len(self.columns), weights)

    def extended(self, horizon: float) -> "Knots":
        """With rows added up to `horizon`, on a lattice that does not depend on it."""
        last, ratio = self.maturities[-1], 1.25
        count = max(int(np.ceil(np.log(horizon / last) / np.log(ratio) - 1e-7)), 0)
        extra = last * ratio ** np.arange(1, count + 1)
        return replace(self, maturities=np.r_[self.maturities, extra])


def link(name: str, f: Any, xp: ModuleType = np) -> Any:
    """Local vol from the Gaussian process."""
    return xp.exp(f) if name == "exp" else xp.logaddexp(f, 0.0)


def inverse_link(name: str, vol: Any, xp: ModuleType = np) -> Any:
    return xp.log(vol) if name == "exp" else xp.log(xp.expm1(vol))
