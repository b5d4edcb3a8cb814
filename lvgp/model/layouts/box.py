"""The paper's knots: a grid of maturities and strikes, mapped to the unit square."""

from typing import Self

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.model.knots import Frame, Knots, Ranges
from lvgp.options.model import ModelSettings


class BoxKnots(Knots):
    """The paper's layout, whose inputs are the maturity and the strike.

    `box` scales them: it holds the first maturity, their span, the first strike and their span.
    """

    layout = "box"
    flat_wings = True
    follows_the_market = False

    @classmethod
    def lay_out(
        cls, quotes: pd.DataFrame, frame: Frame, settings: ModelSettings, like: Knots | None
    ) -> Self:
        maturities = np.unique(quotes["maturity"])
        strikes = np.unique(quotes["strike"])
        ends = frame.timeline.elapsed(maturities)
        box = like.box if like else (ends[0], np.ptp(ends) or ends[0], strikes[0], np.ptp(strikes))
        return cls(maturities, (strikes - box[2]) / box[3], *frame, box)

    def ranges(self) -> Ranges:
        names = "length_scale_maturity", "length_scale_strike", "amplitude"
        return {**dict.fromkeys(names, (0.1, 1.0)), "mean_level": (0.0, 0.5)}

    def spread_noise_range(self, scatter: float | None) -> tuple[float, float]:
        return 0.15, 2.0

    @property
    def rows(self) -> NDArray:
        return self.time_input(self.ends)

    @property
    def deviations(self) -> NDArray:
        return 4 * self.columns - 2

    def time_input(self, time: NDArray) -> NDArray:
        return (time - self.box[0]) / self.box[1]

    def strike_input(self, time: NDArray, log_moneyness: NDArray) -> NDArray:
        t = self.maturities[self.row_of(time)]
        floor = self.curves.floor(t)
        strike = floor + (self.curves.forward(t) - floor) * np.exp(log_moneyness)
        return (strike - self.box[2]) / self.box[3]

    def strikes(self) -> NDArray:
        return np.broadcast_to(self.box[2] + self.box[3] * self.columns, self.shape)
