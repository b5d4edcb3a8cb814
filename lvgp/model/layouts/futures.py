"""The knots of options on futures, where each expiry has an underlying of its own.

A row is the local vol of one future over its whole life, and so is not built on the rows before it.
Total variance may then fall from one expiry to the next. The row is fixed in log K / F, and the
future's clock (`lvgp.model.maturity_effect`) says when its variance accrues.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lvgp.arrays import NDArray
from lvgp.market.curves import Curves
from lvgp.market.timeline import Timeline
from lvgp.model.knots import Ranges
from lvgp.model.layouts.levelled import LevelledKnots
from lvgp.model.maturity_effect import MaturityEffect

_NUGGET_RANGE = 0.001, 1.5
"""Wider than one asset's, since a winter future can have twice the vol of the next."""


@dataclass(frozen=True)
class FuturesKnots(LevelledKnots):
    """The knots of all futures, or with `only_row` those of one."""

    layout = "futures"

    effect: MaturityEffect | None = None
    """None on the knots of one future, whose timeline is its own."""
    only_row: int | None = None

    def ranges(self) -> Ranges:
        return {**super().ranges(), "nugget": _NUGGET_RANGE}

    def width(self, time: NDArray) -> NDArray:
        return self.ends[self.row_of(time)]

    def _fitted(self, row: NDArray) -> NDArray:
        """Return the fitted row that each row stands for."""
        return super()._fitted(row if self.only_row is None else 0 * row + self.only_row)

    def of_one_future(self, maturity: float) -> tuple[Self, NDArray]:
        """Return the knots of the future that a contract of this maturity follows.

        Past the last expiry that is an unlisted future, which has the last one's price and smile.
        The second result is what multiplies its variance in each draw of the bank.
        """
        effect = self.effect
        timeline = self.timeline
        assert effect is not None
        place = int(np.searchsorted(effect.expiries[:-1] * (1 + 1e-6), maturity))
        listed = effect.expiries[place]
        delivery = effect.deliveries[place]
        total = float(timeline.elapsed(listed))
        row = int(self.row_of(timeline.elapsed(listed)))
        times, clocks = self._accrued(effect, listed, delivery)
        ratios = np.ones(len(clocks))
        if maturity > listed * (1 + 1e-6):
            level = clocks[:, -1] / np.exp(effect.unlisted_logs)
            times, clocks = self._accrued(effect, maturity, max(maturity, delivery))
            ratios = clocks[:, -1] / level
        end = times[-1:]
        clocks *= total / clocks[:, -1:]
        # One more cell lets a time that is rounded up be read.
        times = np.r_[times, 2 * end]
        clocks = np.c_[clocks, 2 * clocks[:, -1]]
        errors = timeline.forward_ratio(np.array([listed]), np.arange(len(timeline.forward_errors)))
        own = Timeline(
            times,
            clocks.mean(axis=0),
            clocks - clocks.mean(axis=0),
            np.tile(errors - 1, len(times)),
            timeline.rate_errors,
        )
        price = float(self.curves.forward(listed))
        curves = self.curves
        forwards = np.full(len(curves.maturities), price)
        knots = replace(
            self,
            maturities=end,
            ends=np.array([total]),
            curves=Curves(price, curves.maturities, forwards, curves.discounts, futures=True),
            timeline=own,
            vol=float(effect.vols[place] * np.sqrt(np.median(ratios))),
            input_vol=self.input_vol * np.sqrt(self.ends[row] / total),
            effect=None,
            only_row=row,
        )
        return knots, ratios

    def _accrued(
        self, effect: MaturityEffect, end: float, delivery: float
    ) -> tuple[NDArray, NDArray]:
        """Return times up to `end`, and each draw's variance by then, up to the future's level."""
        nodes = np.union1d(self.timeline.times, effect.cell_ends)
        times = np.r_[nodes[nodes < end * (1 - 1e-6)], end]
        times = times[np.diff(times, prepend=-1) > 1e-9]
        trading = self.timeline.elapsed(times, np.arange(len(effect.front_ratios)))
        steps = np.maximum(np.diff(trading), 0) * effect.weights(times, delivery)
        return times, np.pad(np.cumsum(steps, axis=1), [(0, 0), (1, 0)])
