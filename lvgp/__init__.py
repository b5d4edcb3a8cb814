"""Turn an option chain into a posterior distribution over local-volatility surfaces.

    quotes = lvgp.read_quotes("spx_quotedata.csv")
    posterior = lvgp.calibrate(quotes, seed=0)
    posterior.price({"maturity": [0.5], "strike": [3000], "type": ["call"]})
    posterior.save("run.nc")

Only the names here are public. Each is imported on first use, so importing lvgp is quick and
changes no global setting.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

_HOMES = {
    "errors": ("ConvergenceWarning", "InputError"),
    "runtime": ("tune_process",),
    "market.black": ("black_price", "implied_vol"),
    "market.quotes": ("Quotes",),
    "market.reader": ("read_quotes",),
    "market.synthetic": ("SyntheticMarket",),
    "pricing.dupire": ("dupire_prices",),
    "pricing.payoffs": ("Asian", "Barrier", "Digital", "Path", "Vanilla", "VarianceSwap"),
    "model.program": ("LocalVolModel",),
    "inference.gibbs": ("BlockedGibbs",),
    "inference.laplace": ("fit_laplace",),
    "inference.transport": ("TransportSlice",),
    "posterior.batches": ("batch",),
    "posterior.calibration": ("build_model", "calibrate"),
    "posterior.comparison": ("compare",),
    "posterior.exotics": ("exotic",),
    "posterior.result": ("Posterior", "load"),
    "posterior.volatility_index": ("vix",),
    "dynamics.forecasts": ("Forecast", "forecast"),
    "dynamics.scoring": ("Backtest", "backtest"),
    "dynamics.series": ("Series", "load_series"),
    "dynamics.tracking": ("track",),
    "report.page": ("write_report",),
}
__all__ = [name for names in _HOMES.values() for name in names]
__all__ += ["plots"]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("lvgp")
    if name == "plots":
        return import_module("lvgp.plots")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"lvgp.{module}"), name)
    raise AttributeError(f"module 'lvgp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


if TYPE_CHECKING:
    from lvgp import plots as plots
    from lvgp.dynamics.forecasts import Forecast as Forecast
    from lvgp.dynamics.forecasts import forecast as forecast
    from lvgp.dynamics.scoring import Backtest as Backtest
    from lvgp.dynamics.scoring import backtest as backtest
    from lvgp.dynamics.series import Series as Series
    from lvgp.dynamics.series import load_series as load_series
    from lvgp.dynamics.tracking import track as track
    from lvgp.errors import ConvergenceWarning as ConvergenceWarning
    from lvgp.errors import InputError as InputError
    from lvgp.inference.gibbs import BlockedGibbs as BlockedGibbs
    from lvgp.inference.laplace import fit_laplace as fit_laplace
    from lvgp.inference.transport import TransportSlice as TransportSlice
    from lvgp.market.black import black_price as black_price
    from lvgp.market.black import implied_vol as implied_vol
    from lvgp.market.quotes import Quotes as Quotes
    from lvgp.market.reader import read_quotes as read_quotes
    from lvgp.market.synthetic import SyntheticMarket as SyntheticMarket
    from lvgp.model.program import LocalVolModel as LocalVolModel
    from lvgp.posterior.batches import batch as batch
    from lvgp.posterior.calibration import build_model as build_model
    from lvgp.posterior.calibration import calibrate as calibrate
    from lvgp.posterior.comparison import compare as compare
    from lvgp.posterior.exotics import exotic as exotic
    from lvgp.posterior.result import Posterior as Posterior
    from lvgp.posterior.result import load as load
    from lvgp.posterior.volatility_index import vix as vix
    from lvgp.pricing.dupire import dupire_prices as dupire_prices
    from lvgp.pricing.payoffs import Asian as Asian
    from lvgp.pricing.payoffs import Barrier as Barrier
    from lvgp.pricing.payoffs import Digital as Digital
    from lvgp.pricing.payoffs import Path as Path
    from lvgp.pricing.payoffs import Vanilla as Vanilla
    from lvgp.pricing.payoffs import VarianceSwap as VarianceSwap
    from lvgp.report.page import write_report as write_report
    from lvgp.runtime import tune_process as tune_process
