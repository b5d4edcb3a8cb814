"""The result of a calibration."""

import copy
import os
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from lvgp.errors import InputError, require_count, require_level
from lvgp.inference.diagnostics import arviz
from lvgp.market.contracts import checked_points, read_contracts
from lvgp.market.curves import Curves
from lvgp.market.quotes import MAX_QUOTES, Source
from lvgp.model.knots import Knots, inverse_link
from lvgp.model.settings import ModelSettings
from lvgp.posterior import prediction, storage
from lvgp.posterior.assessment import cautions
from lvgp.posterior.quantlib import export_surface
from lvgp.posterior.surfaces import Surfaces

_TABLES = ("fitted", "dropped", "listed")
_LISTED_IN_SUMMARY = 20


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """A distribution over local-volatility surfaces. Made by `calibrate` or `load`.

    Attributes:
        draws: Local vol on the knots and the hyperparameters, by chain and draw.
        mode: The same at the MAP.
        fitted: The quotes that were fitted, with the model's prices.
        dropped: The quotes that the reader dropped, with their reasons.
        listed: Every live contract in the file, for the VIX.
        record: The fit's figures, assumptions, options and versions.
    """

    knots: Knots
    settings: ModelSettings
    draws: xr.Dataset
    mode: xr.Dataset
    fitted: pd.DataFrame
    dropped: pd.DataFrame
    listed: pd.DataFrame
    record: dict[str, Any]
    other_groups: dict[str, xr.Dataset] = field(default_factory=dict)

    def __repr__(self) -> str:
        chains, draws = self.draws.sizes["chain"], self.draws.sizes["draw"]
        state = f"{chains} x {draws} draws, converged={self.record['converged']}"
        return f"<Posterior: {len(self.fitted)} quotes, {state}>"

    @cached_property
    def surfaces(self) -> Surfaces:
        """Every draw, chain after chain."""
        return surfaces_of(self.knots, self.settings, self.draws, self.record["sampling"]["seed"])

    @cached_property
    def mode_surface(self) -> Surfaces:
        return surfaces_of(self.knots, self.settings, self.mode, None)

    @property
    def expiries(self) -> np.ndarray:
        """The maturities of the fitted quotes."""
        return np.unique(self.fitted["maturity"])

    def forward(self, maturity: ArrayLike) -> np.ndarray:
        return self.knots.curves.forward(maturity)

    def discount(self, maturity: ArrayLike) -> np.ndarray:
        return self.knots.curves.discount(maturity)

    def summary(self) -> dict[str, Any]:
        """The fit's figures, as `lvgp fit --json` prints them. Hyperparameters are means."""
        hyperparameters, unreached = self.surfaces.hyperparameters, self.unreached()
        worst = unreached.head(_LISTED_IN_SUMMARY)[
            ["maturity", "strike", "type", "price", "model_price"]
        ]
        return copy.deepcopy(self.record) | {
            "hyperparameters": {name: float(x.mean()) for name, x in hyperparameters.items()},
            "hyperparameters_sd": {name: float(x.std()) for name, x in hyperparameters.items()},
            "quotes_unreached": len(unreached),
            "unreached": worst.to_dict("records"),
        }

    def warnings(self) -> list[str]:
        """Reasons not to rely on this result; usually none."""
        return cautions(self.record)

    def unreached(self) -> pd.DataFrame:
        """Quotes priced outside their spread (without one, over a vol point off), worst first."""
        missed = self.fitted[self.fitted["miss"].abs() > 1]
        return missed.sort_values("miss", key=abs, ascending=False)

    def local_vol(self, maturity: ArrayLike, strike: ArrayLike) -> xr.DataArray:
        """Each draw's local vol: the very function that priced the quotes.

        The arguments broadcast. Two lists of different lengths, which cannot, span a grid.
        """
        t, k = np.asarray(maturity), np.asarray(strike)
        if t.ndim == k.ndim == 1 and 1 != len(t) != len(k) != 1:
            t = t[:, None]
        layout = _labels(t, k)
        t, k = checked_points(t, k)
        prediction.require_size(len(self.surfaces), t.size)
        values = self.surfaces.local_vol(t.ravel(), k.ravel())
        shape = self.draws.sizes["chain"], self.draws.sizes["draw"], *t.shape
        coords = {"chain": self.draws["chain"], "draw": self.draws["draw"], **layout[1]}
        return xr.DataArray(
            values.reshape(shape), coords, ("chain", "draw", *layout[0]), "local_vol"
        )

    def map_surface(self, maturity: ArrayLike, strike: ArrayLike) -> np.ndarray:
        """The MAP local vol. The arguments broadcast."""
        t, k = checked_points(maturity, strike)
        return self.mode_surface.local_vol(t.ravel(), k.ravel()).reshape(t.shape)

    def surface(
        self,
        maturities: ArrayLike | None = None,
        strikes: ArrayLike | None = None,
        *,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """The table of `lvgp surface`. By default, each expiry at 25 strikes across its quotes."""
        require_level(level)
        t = self.expiries if maturities is None else _axis(maturities)
        k = np.linspace(*self.quoted_range(t), 25).T if strikes is None else _axis(strikes)
        require_count("The number of points", len(t) * k.shape[-1], 1, 5 * MAX_QUOTES)
        t, k = (axis.ravel() for axis in checked_points(t[:, None], k))
        table = prediction.surface_table(self.surfaces, self.fitted, t, k, level)
        table.insert(6, "local_vol_map", self.map_surface(t, k))
        return table

    def quoted_range(self, maturity: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest quoted strike, interpolated between expiries."""
        strikes = self.fitted.groupby("maturity")["strike"].agg(["min", "max"])
        t = np.asarray(maturity, float)
        return np.interp(t, strikes.index, strikes["min"]), np.interp(
            t, strikes.index, strikes["max"]
        )

    def price(self, contracts: Source | dict | list, *, level: float = 0.9) -> pd.DataFrame:
        """The table of `lvgp price`, for a table or file of `maturity`, `strike` and `type`."""
        require_level(level)
        table = read_contracts(contracts, self.record["date"])
        table = prediction.price_table(self.surfaces, self.fitted, table, level)
        aligned = isinstance(contracts, pd.DataFrame) and len(contracts) == len(table)
        return table.set_axis(contracts.index) if aligned else table  # type: ignore[union-attr]

    def predict(self, maturities: ArrayLike, strikes: ArrayLike) -> xr.Dataset:
        """The predictive distribution on a grid.

        Holds draws of `local_vol`, the fair call `price` and its `implied_vol`; the mean and sd of
        an `observed_price`, noise included; and, as an attribute, the importance weights'
        `effective_draws`.
        """
        t, k = _axis(maturities), _axis(strikes)
        if checked_points(t[:, None], k)[0].min() == 0:
            raise InputError("Maturities to predict at must be above zero.")
        return prediction.predictive(self.surfaces, self.fitted, t, k, self.draws.sizes["chain"])

    def to_arviz(self, *, log_likelihood: bool = False) -> Any:
        """InferenceData or a DataTree, as the installed ArviZ takes. `az.loo` needs the option."""
        groups = {
            "posterior": self.draws.copy(),
            "observed_data": xr.Dataset({"quotes": ("quote", self.fitted["price"].to_numpy())}),
        }
        if "sample_stats" in self.other_groups:
            groups["sample_stats"] = self.other_groups["sample_stats"].copy()
        if log_likelihood:
            prediction.require_size(len(self.surfaces), len(self.fitted))
            parts = [
                prediction.pointwise_log_likelihood(c, self.fitted)
                for c in self.surfaces.chunks(1024)
            ]
            values = np.concatenate(parts).reshape(self.draws.sizes["chain"], -1, len(self.fitted))
            coords = {"chain": self.draws["chain"], "draw": self.draws["draw"]}
            groups["log_likelihood"] = xr.Dataset(
                {"quotes": (("chain", "draw", "quote"), values)}, coords
            )
        az = arviz()
        return (
            az.InferenceData(**groups)
            if az.__version__.startswith("0.")
            else xr.DataTree.from_dict(groups)
        )

    def to_quantlib(
        self, draw: int | None = None, *, horizon: float | None = None, reference_date: Any = None
    ) -> Any:
        """A QuantLib local-vol term structure: the MAP, or a draw counted through all chains.

        It carries `spot`, `risk_free`, `dividend` and a `process` that joins them. It reaches
        `horizon` years, by default the last expiry. `reference_date` defaults to the quote date,
        or else QuantLib's evaluation date.
        """
        surface = self.mode_surface
        if draw is not None:
            require_count("draw", draw, 0, len(self.surfaces) - 1)
            surface = self.surfaces.take(np.array([draw]))
        last = self.knots.maturities[-1]
        horizon = last if horizon is None else max(float(checked_points(horizon, 1.0)[0]), last)
        return export_surface(surface, horizon, reference_date or self.record["date"])

    def save(self, path: str | os.PathLike) -> None:
        """Write one self-contained netCDF file, atomically."""
        knots, curves = self.knots, self.knots.curves
        constants = xr.Dataset(
            {
                "expiry_maturity": ("expiry", curves.maturities),
                "forward": ("expiry", curves.forwards),
                "discount": ("expiry", curves.discounts),
            },
            attrs={
                "spot": curves.spot,
                "vol": knots.vol,
                "input_vol": knots.input_vol,
                "box": knots.box,
            },
        )
        tables = {name: _to_dataset(getattr(self, name)) for name in _TABLES}
        groups = {"posterior": self.draws, "mode": self.mode, "constant_data": constants}
        record = self.record | {"model": asdict(self.settings)}
        storage.write_groups(path, groups | tables | self.other_groups, record)


def load(path: str | os.PathLike) -> Posterior:
    """Open a file that `Posterior.save` or `lvgp fit` wrote."""
    groups, record = storage.read_groups(path)
    try:
        settings = ModelSettings(**record["model"])
        draws, mode, constants = (
            groups.pop(name) for name in ("posterior", "mode", "constant_data")
        )
        terms = (constants[name].to_numpy() for name in ("expiry_maturity", "forward", "discount"))
        knots = Knots(
            settings.preset,
            draws["maturity"].to_numpy(),
            draws["column"].to_numpy(),
            Curves(float(constants.attrs["spot"]), *terms),
            float(constants.attrs["vol"]),
            float(constants.attrs["input_vol"]),
            tuple(constants.attrs["box"].tolist()),
        )
        fitted, dropped, listed = (
            groups.pop(n).to_pandas().reset_index(drop=True) for n in _TABLES
        )
    except (KeyError, TypeError, ValueError) as error:
        raise storage.damaged(path, error) from error
    return Posterior(knots, settings, draws, mode, fitted, dropped, listed, record, groups)


def surfaces_of(
    knots: Knots, settings: ModelSettings, draws: xr.Dataset, seed: int | None
) -> Surfaces:
    latent = inverse_link(settings.link, draws["local_vol"].to_numpy().reshape(-1, *knots.shape))
    scalars = {str(n): x.to_numpy().ravel() for n, x in draws.data_vars.items() if n != "local_vol"}
    return Surfaces(knots, settings, latent, scalars, seed, np.arange(len(latent)))


def _to_dataset(table: pd.DataFrame) -> xr.Dataset:
    numeric = table.select_dtypes("number").columns
    return xr.Dataset(
        {name: ("entry", table[name].to_numpy(None if name in numeric else str)) for name in table}
    )


def _axis(values: ArrayLike) -> np.ndarray:
    axis = np.atleast_1d(np.asarray(values, float))
    if axis.ndim != 1 or not len(axis):
        raise InputError("Give maturities and strikes as flat lists with at least one entry.")
    return axis


def _labels(maturity: np.ndarray, strike: np.ndarray) -> tuple[list[str], dict[str, Any]]:
    """Dimensions and coordinates. An axis along which only one of them varies takes its name."""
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
