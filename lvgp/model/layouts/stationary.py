"""The knots under which a series of format version 2 goes on: far columns, and a plain kernel."""

from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.model.knots import Frame, Knots, Ranges, fewer_rows, quoted_reach
from lvgp.options.model import ModelSettings

_REACH = 4.5, 3.2
"""The strike inputs that the columns reach at least: 45 deviations down and 12 up."""
_MARGIN = 1.1
"""And they reach this far past the quotes, which is three times as far from the money."""


class StationaryKnots(Knots):
    """Even columns across the quotes, and a few beyond them, with cubics between all."""

    layout = "stationary"

    @classmethod
    def lay_out(
        cls, quotes: pd.DataFrame, frame: Frame, settings: ModelSettings, like: Knots | None
    ) -> Self:
        knots = cls(fewer_rows(np.unique(quotes["maturity"]), settings.rows), np.zeros(0), *frame)
        low, high = quoted_reach(knots, quotes)
        if settings.columns < 8:
            return replace(knots, columns=np.linspace(low - 0.5, high + 0.5, settings.columns))
        left, right = (
            _outer_columns(edge, reach, settings.columns // 7)
            for edge, reach in zip((-low, high), _REACH, strict=True)
        )
        inner = np.linspace(low, high, settings.columns - len(left) - len(right))
        return replace(knots, columns=np.r_[-left[::-1], inner, right])

    def ranges(self) -> Ranges:
        return {
            "length_scale_maturity": (0.2, 12.0),
            "length_scale_strike": (0.3, 10.0),
            "amplitude": (0.05, 2.0),
            "nugget": (0.001, 0.2),
            "mean_level": (0.3 * self.vol, 3.0 * self.vol),
        }

    def spread_noise_range(self, scatter: float | None) -> tuple[float, float]:
        return 0.05, 2.0


def _outer_columns(edge: float, reach: float, most: int) -> NDArray:
    """Place up to `most` columns past the last quote at `edge`, out to at least `reach`.

    The wings are then part of the fit, so the surface that priced the quotes is the whole surface.
    """
    gap = max(reach - edge, _MARGIN)
    count = min(1 + int(gap / 1.4), most)
    return edge + gap * (np.arange(1, count + 1) / count) ** 1.4
