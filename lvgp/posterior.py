"""The result of a calibration, with the queries that users make of it."""

import copy
import os
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.errors import InputError, require_count, require_level, worded
from lvgp.files.kept_columns import with_own_columns
from lvgp.files.sources import Source
from lvgp.market.contracts import checked_axis, checked_points, read_contracts
from lvgp.options.keywords import FormatKeywords, with_keywords
from lvgp.options.limits import MAX_QUOTES
from lvgp.options.queries import LEVEL, STICKY_STRIKE
from lvgp.options.reading import FormatOptions, ReadOptions
from lvgp.outputs import require_output
from lvgp.runs.cautions import (
    dynamics_cautions,
)
from lvgp.runs.run import Run
from lvgp.storage.netcdf import RUN
from lvgp.storage.runs import read_run, write_run
from lvgp.untyped import Foreign, Given, JsonObject
from lvgp.valuation import smiles, tables
from lvgp.valuation.for_arviz import inference_data
from lvgp.valuation.futures import future_maturity
from lvgp.valuation.quantlib import export_implied_vols, export_surface
from lvgp.valuation.vanillas import with_greeks

_LISTED_IN_SUMMARY = 20  # The most quotes that a summary lists as out of reach.
_STRIKES_IN_A_SURFACE = 25


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Run):
    """A distribution over local-volatility surfaces. Made by `calibrate` or `load`."""

    def __repr__(self) -> str:
        chains = self.draws.sizes["chain"]
        draws = self.draws.sizes["draw"]
        state = f"{chains} x {draws} draws, converged={self.record['converged']}"
        return f"<Posterior: {len(self.fitted)} quotes, {state}>"

    def summary(self) -> JsonObject:
        """Return the fit's figures, as `lvgp fit --json` prints them. Hyperparameters are means."""
        hyperparameters = self.surfaces.hyperparameters
        unreached = self.unreached()
        worst = unreached.head(_LISTED_IN_SUMMARY)[
            ["maturity", "strike", "type", "price", "model_price"]
        ]
        return copy.deepcopy(dict(self.record)) | {
            "assumed": [worded(note) for note in self.record["assumed"]],
            "hyperparameters": {name: float(x.mean()) for name, x in hyperparameters.items()},
            "hyperparameters_sd": {name: float(x.std()) for name, x in hyperparameters.items()},
            "quotes_unreached": len(unreached),
            "unreached": worst.to_dict("records"),
            "warnings": self.warnings(),
        }

    def unreached(self) -> pd.DataFrame:
        """Return the quotes that are priced outside their spread, worst first.

        A quote without a spread counts if it is over a vol point off.
        """
        missed = self.fitted[self.fitted["miss"].abs() > 1]
        return missed.sort_values("miss", key=abs, ascending=False)

    def local_vol(self, maturity: ArrayLike, strike: ArrayLike) -> xr.DataArray:
        """Return each draw's local vol: the very function that priced the quotes.

        Args:
            maturity: Years. It broadcasts against `strike`; two lists of different lengths, which
                cannot, span a grid.
            strike: In the currency of the quotes.

        Returns:
            Local vols, with the dimensions `chain` and `draw` first.

        Raises:
            InputError: If a point is out of range, or the result would be too large to hold.
        """
        t = np.asarray(maturity)
        k = np.asarray(strike)
        if t.ndim == k.ndim == 1 and 1 != len(t) != len(k) != 1:
            t = t[:, None]
        layout = _labels(t, k)
        t, k = checked_points(t, k)
        tables.require_size(len(self.surfaces), t.size)
        found = self._warn_of(pd.DataFrame({"maturity": t.ravel(), "strike": k.ravel()}))
        values = self.surfaces.local_vol(t.ravel(), k.ravel())
        shape = self.draws.sizes["chain"], self.draws.sizes["draw"], *t.shape
        coords = {"chain": self.draws["chain"], "draw": self.draws["draw"], **layout[1]}
        return xr.DataArray(
            values.reshape(shape),
            coords,
            ("chain", "draw", *layout[0]),
            "local_vol",
            {"warnings": found},
        )

    def map_surface(self, maturity: ArrayLike, strike: ArrayLike) -> NDArray:
        """Return the local vol at the posterior's mode.

        Args:
            maturity: Years. It broadcasts against `strike`.
            strike: In the currency of the quotes.

        Returns:
            An array of the broadcast shape.
        """
        t, k = checked_points(maturity, strike)
        self._warn_of()
        return self.mode_surface.local_vol(t.ravel(), k.ravel()).reshape(t.shape)

    def surface(
        self,
        maturities: ArrayLike | None = None,
        strikes: ArrayLike | None = None,
        *,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Tabulate local vols with their bands, as `lvgp surface` does.

        Args:
            maturities: Years. By default, the expiries.
            strikes: By default, 25 across the quotes at each maturity.
            level: The share of the posterior that a band holds.

        Returns:
            One row for each maturity and strike.

        Raises:
            InputError: If a point is out of range, or there are too many.
        """
        require_level(level)
        t = self.expiries if maturities is None else checked_axis(maturities)
        k = (
            np.linspace(*self.quoted_range(t), _STRIKES_IN_A_SURFACE).T
            if strikes is None
            else checked_axis(strikes)
        )
        require_count("The number of points", len(t) * k.shape[-1], 1, 5 * MAX_QUOTES)
        t, k = (axis.ravel() for axis in checked_points(t[:, None], k))
        found = self._warn_of(pd.DataFrame({"maturity": t, "strike": k}))
        table = tables.surface_table(self.surfaces, self.fitted, t, k, level)
        table.insert(6, "local_vol_map", self.mode_surface.local_vol(t, k)[0])
        table["clock_rate"] = self.knots.timeline.rate(t)
        table.attrs["warnings"] = found
        return table

    @with_keywords(FormatOptions)
    def price(
        self,
        contracts: Source | dict | list,
        *,
        level: float = LEVEL,
        greeks: bool = False,
        smile_dynamics: str = STICKY_STRIKE,
        **options: Unpack[FormatKeywords],
    ) -> pd.DataFrame:
        """Price European and American options with their bands, as `lvgp price` does.

        Args:
            contracts: A table or file of `maturity` (or `expiry`), `strike` and `type`. They are
                European unless a column `exercise` says `american`.
            level: The share of the posterior that a band holds.
            greeks: Whether to add `delta`, `gamma`, `vega` (a vol point) and `theta` (a calendar
                day), and `local_vol_delta`.
            smile_dynamics: What stays as the spot moves for delta and gamma: `sticky-strike`,
                which is each option's implied vol, `sticky-moneyness` or `local-vol`.

        Returns:
            One row a contract, in their order. The table's own columns, such as an `id`, come
            last; one whose name the result uses, such as `price`, ends in `_given`.

        Raises:
            InputError: If a row cannot be read. No row is ever dropped.
        """
        require_level(level)
        cautions = dynamics_cautions(smile_dynamics, STICKY_STRIKE, greeks)
        reading = ReadOptions(**vars(FormatOptions(**options)))
        table, own, assumed = read_contracts(contracts, self._terms, reading)
        found = self._warn_of(table, "contracts", assumed + cautions)
        table = tables.price_table(self.surfaces, self.fitted, self.listed, table, level)
        table = with_greeks(self.surfaces, table, smile_dynamics) if greeks else table
        table.attrs["warnings"] = found
        table = with_own_columns(table, own)
        aligned = isinstance(contracts, pd.DataFrame) and len(contracts) == len(table)
        return table.set_axis(contracts.index) if aligned else table  # type: ignore[union-attr]

    smile = smiles.smile
    density = smiles.density

    def predict(self, maturities: ArrayLike, strikes: ArrayLike) -> xr.Dataset:
        """Return the predictive distribution on a grid of maturities and strikes.

        Args:
            maturities: Years, above zero.
            strikes: In the currency of the quotes.

        Returns:
            Draws of `local_vol`, the fair call `price` and its `implied_vol`; the mean and sd of
            an `observed_price`, noise included; and the attribute `effective_draws`.

        Raises:
            InputError: If a point is out of range, or the result would be too large to hold.
        """
        t = checked_axis(maturities)
        k = checked_axis(strikes)
        if checked_points(t[:, None], k)[0].min() == 0:
            raise InputError("Maturities to predict at must be above zero.")
        found = self._warn_of(
            pd.DataFrame({"maturity": t}).merge(pd.Series(k, name="strike"), "cross")
        )
        chains = self.draws.sizes["chain"]
        grid = tables.predictive(self.surfaces, self.fitted, self.listed, t, k, chains)
        return grid.assign_attrs(warnings=found)

    def to_arviz(
        self, *, log_likelihood: bool = False, posterior_predictive: bool = False
    ) -> Foreign:
        """Return the draws for ArviZ. A Laplace run's are one chain, so they have no R-hat.

        Args:
            log_likelihood: Whether to add each quote's given all the others, which `az.loo` needs.
            posterior_predictive: Whether to add that, and new quotes drawn from the same law, which
                `plot_ppc` and `plot_loo_pit` need.

        Returns:
            InferenceData or a DataTree, as the installed ArviZ takes.
        """
        return inference_data(self, log_likelihood=log_likelihood, predictive=posterior_predictive)

    def to_quantlib(
        self,
        draw: int | None = None,
        *,
        horizon: float | None = None,
        reference_date: Given = None,
        future: Given = None,
    ) -> Foreign:
        """Export one surface as a QuantLib local-vol term structure, with the `quantlib` extra.

        Args:
            draw: A draw, counted through all chains. By default, the MAP.
            horizon: The years that it must reach. By default, the last expiry.
            reference_date: By default the quote date, or else QuantLib's evaluation date.
            future: On futures, the maturity or expiry of the one to export. By default the export
                rolls from each to the next, which suits only vanillas at the expiries.

        Returns:
            The term structure, which also carries `spot`, `risk_free`, `dividend` and a `process`
            that joins them. With cash dividends, `cash_process` and `dividends` are exact for an
            engine that takes a schedule, and `process` stands in for them in any other.
        """
        surface = self.mode_surface
        if draw is not None:
            require_count("draw", draw, 0, len(self.surfaces) - 1)
            surface = self.surfaces.take(np.array([draw]))
        if future is not None:
            surface = surface.underlying(future_maturity(self.knots, self.dating, future, 0.0))
        self._warn_of()
        return export_surface(surface, self.dating, horizon, reference_date or self.record["date"])

    def to_quantlib_black(
        self, *, horizon: float | None = None, reference_date: Given = None
    ) -> Foreign:
        """Export the posterior's mean implied vols as a QuantLib Black vol surface.

        Args:
            horizon: The years that it must reach. By default, the last expiry.
            reference_date: By default the quote date, or else QuantLib's evaluation date.

        Returns:
            The surface, with `spot`, `risk_free`, `dividend` and a `process` for analytic engines.
        """
        self._warn_of()
        date = reference_date or self.record["date"]
        return export_implied_vols(self.surfaces, self.dating, horizon, date)

    def save(self, path: str | os.PathLike) -> None:
        """Write one self-contained netCDF file, atomically.

        Args:
            path: The file to write or replace.

        Raises:
            InputError: If its folder is missing or read-only, or the file exists and is no run.
            OSError: If the disk is full. Nothing is left, and the run can be saved elsewhere.
        """
        write_run(require_output(path, RUN), self)


def load(path: str | os.PathLike) -> Posterior:
    """Open a run that this or any earlier release wrote.

    Args:
        path: A file from `Posterior.save` or `lvgp fit`.

    Returns:
        The posterior as it was saved.

    Raises:
        InputError: If the file is missing, damaged, no run, or of a newer format.
    """
    return read_run(path, Posterior)


def _labels(maturity: NDArray, strike: NDArray) -> tuple[list[str], JsonObject]:
    """Return the dimensions and coordinates of a result at these points.

    An axis along which only the maturity varies, or only the strike, takes that name.
    """
    shape = checked_points(maturity, strike)[0].shape
    dims = ["point" if len(shape) == 1 else f"point_{axis}" for axis in range(len(shape))]
    arrays = {"maturity": maturity, "strike": strike}
    sizes = {name: (1,) * (len(shape) - a.ndim) + a.shape for name, a in arrays.items()}
    varying = {
        name: [axis for axis, n in enumerate(size) if n != 1] for name, size in sizes.items()
    }
    for name, other in (("maturity", "strike"), ("strike", "maturity")):
        if len(varying[name]) == 1 and varying[name][0] not in varying[other]:
            dims[varying[name][0]] = name
    return dims, {
        name: ([dims[i] for i in varying[name]], a.squeeze()) for name, a in arrays.items()
    }
