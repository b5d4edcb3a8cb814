"""The market's knots in format version 1, under which a series of that version goes on."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.model.knots import Frame, Knots, fewer_rows, quoted_reach
from lvgp.model.layouts.stationary import StationaryKnots
from lvgp.options.model import ModelSettings


class RowKnots(StationaryKnots):
    """Knots whose smile is fixed over its whole row, and flat just beyond the quotes."""

    layout = "rows"
    flat_wings = True
    follows_the_market = False

    @classmethod
    def lay_out(
        cls, quotes: pd.DataFrame, frame: Frame, settings: ModelSettings, like: Knots | None
    ) -> Self:
        ends = np.unique(quotes["maturity"])
        a_day_apart = ends[np.r_[np.diff(ends) >= 0.9 / 365, True]]
        knots = cls(fewer_rows(a_day_apart, settings.rows), np.zeros(0), *frame)
        low, high = quoted_reach(knots, quotes)
        return replace(knots, columns=np.linspace(low - 0.2, high + 0.2, settings.columns))

    def spread_noise_range(self, scatter: float | None) -> tuple[float, float]:
        return 0.15, 2.0

    def width(self, time: NDArray) -> NDArray:
        return self.ends[self.row_of(time)]
