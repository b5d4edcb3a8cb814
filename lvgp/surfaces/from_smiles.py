"""The local vol that reprices a table of implied variances, by Dupire's formula.

It is held as draws on knots of their own, so that every solver takes it as it takes a fit's.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NoReturn, Self

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.market import black
from lvgp.market.curves import Curves
from lvgp.market.timeline import Timeline
from lvgp.model.knots import VOL_LIMITS, Knots
from lvgp.surfaces.draws import Surfaces

_LEAST_DENSITY = 0.02
"""Over a lognormal's. Where smiles hold an arbitrage, it keeps local vol finite."""
_LEAST_GROWTH = 0.002
"""Of total variance, over what it would gain at its mean rate. It keeps local vol above zero."""
_SPACING = 0.125
"""Of the columns, in the asinh of log moneyness over its scale: about half of a fit's."""
_ENDS = -12.0, 6.0
"""Of the columns, in log moneyness."""
_CHECKED_DEVIATIONS = 4.5  # Repricing is checked out to this many deviations.
_FADE_DEVIATIONS = 2.5  # The check's weight fades over the last so many.


def columns_for(scale: float) -> Float[NDArray, " columns"]:
    """Return even values of asinh(log k / scale), one of which is zero."""
    low, high = np.arcsinh(np.array(_ENDS) / scale) / _SPACING
    return _SPACING * np.arange(np.floor(low), np.ceil(high) + 1)


@dataclass(frozen=True)
class TableKnots(Knots):
    """The knots of a table. Each row is fixed in log moneyness, on the scale `input_vol`."""

    layout = "table"
    keeps_released_steps = False

    def width(self, time: NDArray) -> NDArray:
        return np.ones(np.shape(time))

    def extended(self, horizon: float | NDArray) -> Self:
        """Return these knots, since a table is made to reach its contracts."""
        return self

    @classmethod
    def _has_no_prior(cls, *_: object) -> NoReturn:
        raise TypeError("A table of local vol cannot be fitted.")

    lay_out = ranges = spread_noise_range = _has_no_prior  # type: ignore[assignment]


@dataclass(frozen=True)
class TableSurfaces(Surfaces):
    """Draws that share one clock and forward. Each one's own clock is in its rows."""

    def elapsed(self, maturity: NDArray) -> NDArray:
        return np.broadcast_to(self.knots.timeline.elapsed(maturity), (len(self), len(maturity)))

    def batches(self, knots: Knots) -> Callable[[tuple[int, ...]], NDArray]:
        """Return one set of batches for every contract, since a table is never extended."""
        return self._batches

    @cached_property
    def _batches(self) -> Callable[[tuple[int, ...]], NDArray]:
        return super().batches(self.knots)


@dataclass(frozen=True)
class ImpliedTable:
    """The risky part's total implied variances, at `maturities` and `columns_for(scale)`."""

    curves: Curves
    timeline: Timeline
    maturities: Float[NDArray, " rows"]
    scale: float
    variances: Float[NDArray, "draws rows columns"]

    def local_vols(self, like: Surfaces) -> TableSurfaces:
        """Return a surface for each draw. They have the numbers and rates of those `like` them."""
        columns = columns_for(self.scale)
        ends = self.timeline.elapsed(self.maturities)
        before = np.pad(self.variances[:, :-1], [(0, 0), (1, 0), (0, 0)])
        durations = np.maximum(np.diff(ends, prepend=0), 1e-12)[:, None]
        usual = self.variances / np.maximum(ends, 1e-12)[:, None]
        rates = np.maximum((self.variances - before) / durations, _LEAST_GROWTH * usual)
        density = _density_ratio(columns, self.scale, (self.variances + before) / 2)
        vols = np.sqrt(rates / np.maximum(density, _LEAST_DENSITY)).clip(*VOL_LIMITS)
        knots = TableKnots(
            self.maturities,
            columns,
            self.curves,
            self.timeline,
            vol=float(np.sqrt(np.median(usual[:, -1, columns == 0]))),
            input_vol=self.scale,
            span=like.knots.span,
            exercise_share=like.knots.exercise_share,
        )
        settings = replace(like.settings, link="exp")
        return TableSurfaces(knots, settings, np.log(vols), {}, like.seed, like.index)

    def misses(self, like: Surfaces) -> Float[NDArray, "rows columns"]:
        """Return the first draw's repriced log deviations less its own, fading to zero far out."""
        first = replace(self, curves=self.curves.risky(), variances=self.variances[:1])
        wanted = np.sqrt(first.variances[0])
        x = np.broadcast_to(self.scale * np.sinh(columns_for(self.scale)), wanted.shape)
        weights = np.clip((_CHECKED_DEVIATIONS - np.abs(x) / wanted) / _FADE_DEVIATIONS, 0, 1)
        rows, columns = np.nonzero(weights)
        t = self.maturities[rows]
        vols = first.local_vols(like.take(slice(1))).smile(t, np.exp(x[rows, columns]))[0]
        found = np.zeros(wanted.shape)
        found[rows, columns] = np.nan_to_num(np.log(vols * np.sqrt(t) / wanted[rows, columns]))
        return found * weights**2 * (3 - 2 * weights)


def _density_ratio(columns: NDArray, scale: float, variances: NDArray) -> NDArray:
    """Return the denominator of Dupire's formula, by differences in the log of the variance.

    That log is nearly linear across the columns in the wings, where the variance itself is not.
    """
    logs = np.pad(np.log(variances), [(0, 0), (0, 0), (1, 1)], "reflect", reflect_type="odd")
    rise = (logs[..., 2:] - logs[..., :-2]) / (2 * _SPACING)
    turn = np.diff(logs, 2) / _SPACING**2
    stretch = scale * np.cosh(columns)
    slope = variances * rise / stretch
    bend = variances * (turn + rise**2 - rise * np.tanh(columns)) / stretch**2
    return black.density_ratio(scale * np.sinh(columns), variances, slope, bend)
