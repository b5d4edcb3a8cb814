"""A finished fit, as the data that is stored and that every query reads."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.errors import worded
from lvgp.market.contract_table import RunTerms
from lvgp.market.timing import Dating
from lvgp.model.knots import Knots
from lvgp.options.model import ModelSettings
from lvgp.runs.cautions import Caution, Doubt, doubts, fit_cautions, quoted_range, reading_cautions
from lvgp.runs.record import Record
from lvgp.surfaces.building import surfaces_of
from lvgp.surfaces.draws import Surfaces


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """The draws of one fit, with the quotes and the model behind them.

    Valuation and storage need no more than this. `Posterior` adds the queries that users call.

    Attributes:
        knots: Where the Gaussian process lives, with the fit's forwards, discounts and clock.
        settings: The options of the model.
        draws: Local vol on the knots and the hyperparameters, by chain and draw.
        mode: The same at the MAP.
        fitted: The quotes that were fitted, with the model's prices.
        dropped: The quotes that the reader dropped, with their reasons.
        listed: Every live contract in the file, for the VIX.
        record: The fit's figures, assumptions, options and versions.
        other_groups: The sampler's statistics, and in a series what the next date needs.
    """

    knots: Knots
    settings: ModelSettings
    draws: xr.Dataset
    mode: xr.Dataset
    fitted: pd.DataFrame
    dropped: pd.DataFrame
    listed: pd.DataFrame
    record: Record
    other_groups: dict[str, xr.Dataset] = field(default_factory=dict)

    @cached_property
    def surfaces(self) -> Surfaces:
        """Every draw as a surface that can be evaluated and priced, chain after chain."""
        return surfaces_of(self.knots, self.settings, self.draws, self.record["sampling"]["seed"])

    @cached_property
    def mode_surface(self) -> Surfaces:
        """The MAP, as a set of one such surface."""
        return surfaces_of(self.knots, self.settings, self.mode, None)

    @cached_property
    def dating(self) -> Dating:
        """The time stamp and the calendar that turn an expiry date into a maturity."""
        record = self.record
        stamp = pd.Timestamp(record["stamp"])
        return Dating(
            stamp, record["calendar"], self.expiries, record["settlement"], record["zone"]
        )

    @property
    def _terms(self) -> RunTerms:
        """What a book or a list of contracts is read against."""
        record = self.record
        return RunTerms(self.dating, self.knots.curves, record["underlying"], record["exercise"])

    @property
    def expiries(self) -> NDArray:
        """The distinct maturities of the fitted quotes, in years."""
        return np.unique(self.fitted["maturity"])

    def forward(self, maturity: ArrayLike) -> NDArray:
        """Return the forward at each `maturity`, which is in years."""
        return self.knots.curves.forward(maturity)

    def discount(self, maturity: ArrayLike) -> NDArray:
        """Return the discount factor at each `maturity`, which is in years."""
        return self.knots.curves.discount(maturity)

    def quoted_range(self, maturity: ArrayLike) -> tuple[NDArray, NDArray]:
        """Return the lowest and the highest quoted strike, interpolated between expiries."""
        return quoted_range(self.fitted, maturity)

    def warnings(self) -> list[str]:
        """Return the reasons not to rely on this result. There are usually none."""
        return [worded(caution.text) for caution in self._cautions]

    @cached_property
    def _cautions(self) -> list[Caution]:
        of_the_fit = fit_cautions(self.record, self.fitted, self.dating.stamp)
        return of_the_fit + reading_cautions(self.record)

    def _doubts(self, points: pd.DataFrame) -> list[Doubt]:
        """Return the reasons why the answers at some of these points are in doubt."""
        method = self.record["sampling"]["method"]
        return doubts(self.fitted, self.dropped, self.dating.stamp, points, method)

    def _warn_of(
        self, points: pd.DataFrame | None = None, noun: str = "points", own: Sequence[str] = ()
    ) -> list[str]:
        """Issue the run's warnings, those of a query at `points` and its `own`, and return them."""
        texts = [
            f"{doubt.places.sum():,} of {len(doubt.places):,} {noun}: {doubt.text}"
            for doubt in ([] if points is None else self._doubts(points))
        ]
        cautions = [*self._cautions, *(Caution(UserWarning, text) for text in (*texts, *own))]
        for kind, text in cautions:
            warnings.warn(worded(text), kind, stacklevel=3)
        return [worded(caution.text) for caution in cautions]
