"""A synthetic index market whose prices and local vol are both known in closed form."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.market import black

_QUOTED_DEVIATIONS = -3.5, 1.8  # The strikes span these at-the-money deviations, as an index's do.


@dataclass(frozen=True)
class SyntheticMarket:
    """Gatheral and Jacquier's SSVI implied-vol surface. No part of it uses lvgp's solver.

    At-the-money variance moves from `short_vol`^2 to `long_vol`^2 at rate `reversion`; `skew` is
    SSVI's correlation, and `curvature` its eta.
    """

    spot: float = 4000.0
    rate: float = 0.03
    dividend: float = 0.015
    short_vol: float = 0.16
    long_vol: float = 0.21
    reversion: float = 1.5
    skew: float = -0.65
    curvature: float = 0.9

    def forward(self, maturity: ArrayLike) -> NDArray:
        """Return the forward at each maturity, in years."""
        return self.spot * np.exp((self.rate - self.dividend) * np.asarray(maturity))

    def _total_variance(self, t: NDArray, x: NDArray) -> NDArray:
        gap = (self.short_vol**2 - self.long_vol**2) / self.reversion
        level = self.long_vol**2 * t - gap * np.expm1(-self.reversion * t)
        y = self.curvature * x / np.sqrt(level + 0.003)
        return level / 2 * (1 + self.skew * y + np.sqrt((y + self.skew) ** 2 + 1 - self.skew**2))

    def implied_vol(self, maturity: ArrayLike, strike: ArrayLike) -> NDArray:
        """Return the true implied vol. The arguments broadcast."""
        t = np.asarray(maturity, float)
        return np.sqrt(self._total_variance(t, np.log(strike / self.forward(t))) / t)

    def local_vol(self, maturity: ArrayLike, strike: ArrayLike) -> NDArray:
        """Return the true local vol, by Dupire's formula in total implied variance."""
        t = np.maximum(maturity, 1e-5)
        h = 1e-4
        x = np.log(strike / self.forward(t))
        below, w, above = (self._total_variance(t, x + shift) for shift in (-h, 0, h))
        slope = (above - below) / (2 * h)
        bend = (above - 2 * w + below) / h**2
        growth = self._total_variance(t * (1 + h), x) - self._total_variance(t * (1 - h), x)
        density = black.density_ratio(x, w, slope, bend)
        return np.sqrt(growth / (2 * h * t) / density)

    def price(self, maturity: ArrayLike, strike: ArrayLike, is_call: ArrayLike = True) -> NDArray:
        """Return the true price of European options."""
        return black.black_price(
            self.implied_vol(maturity, strike),
            maturity,
            strike,
            forward=self.forward(maturity),
            discount=np.exp(-self.rate * np.asarray(maturity)),
            is_call=is_call,
        )

    def quotes(
        self,
        *,
        days: tuple[int, ...] = (14, 30, 60, 91, 182, 273, 365, 730),
        strikes: int = 31,
        spread: float = 0.004,
        strike_step: float | None = None,
        both_sides: bool = False,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return out-of-the-money quotes with noisy mids, rounded outwards to a tick.

        `spread` is the bid-ask spread in implied vol; mids err by a quarter of it. Strikes lie
        on multiples of `strike_step`, by default spot / 800. `both_sides` adds in-the-money quotes.
        """
        tick = self.spot / 80_000
        maturity = np.repeat(np.array(days) / 365, strikes)
        reach = np.tile(np.linspace(*_QUOTED_DEVIATIONS, strikes), len(days))
        forward = self.forward(maturity)
        root_time = np.sqrt(maturity)
        strike = forward * np.exp(reach * self.implied_vol(maturity, forward) * root_time)
        step = strike_step or 100 * tick
        strike = np.round(strike / step) * step
        is_call = strike >= forward
        if both_sides:
            maturity, strike, forward, root_time = np.tile(
                [maturity, strike, forward, root_time], 2
            )
            is_call = np.r_[is_call, ~is_call]
        vega = black.vega(strike / forward, self.implied_vol(maturity, strike) * root_time)
        half = np.maximum(spread / 2 * vega * forward * root_time, tick)
        error = 0.5 * half * np.random.default_rng(seed).standard_normal(len(half))
        mid = self.price(maturity, strike, is_call) + error
        table = {
            "maturity": maturity,
            "strike": strike,
            "type": np.where(is_call, "call", "put"),
            "bid": np.maximum(np.floor((mid - half) / tick) * tick, 0).round(10),
            "ask": (np.ceil((mid + half) / tick) * tick).round(10),
            "spot": self.spot,
            "rate": self.rate,
            "dividend": self.dividend,
        }
        return pd.DataFrame(table).drop_duplicates(
            ["maturity", "strike", "type"], ignore_index=True
        )
