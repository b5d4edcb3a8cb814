"""How closely a posterior fits its quotes."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvgp.market import black
from lvgp.market.synthetic import SyntheticMarket
from lvgp.model.noise import noise_scales
from lvgp.model.sizes import RESULT_REFINEMENT
from lvgp.runs.cautions import poor_expiries
from lvgp.surfaces.draws import Surfaces
from lvgp.untyped import JsonObject
from lvgp.valuation.american import premiums
from lvgp.valuation.tables import model_prices
from lvgp.venues.record import AMERICAN

_DRAWS = 128  # The draws whose mean price is reported for each fitted quote.


def fitted_table(surfaces: Surfaces, mode: Surfaces, quotes: pd.DataFrame) -> pd.DataFrame:
    """Return the quotes with the posterior's mean price, and how far it misses.

    `miss` is in half-spreads; where there is no spread, in vol points. An American price
    takes its premium from the `mode`, not from the rougher surface that the fit took it from.
    """
    prices = model_prices(surfaces.thinned(_DRAWS, centred=True), quotes)
    european = prices.mean(axis=0) - quotes["exercise_premium"]
    if quotes["exercise"].iloc[0] == AMERICAN:
        prices = prices - quotes["exercise_premium"].to_numpy() + premiums(mode, quotes)[0]
    mean = prices.mean(axis=0)
    half = (quotes["ask"] - quotes["bid"]) / 2
    locked = quotes["noise_scale"] if surfaces.settings.noise_scale == "spread" else np.nan
    unit = half.where(half > 0, locked).fillna(pd.Series(noise_scales(quotes, "vega")))
    return quotes.drop(
        columns=["date", "stamp", "settlement_time", "calendar", "dividends", "futures"]
    ).assign(
        model_price=mean,
        model_price_sd=prices.std(axis=0),
        model_implied_vol=black.table_implied_vol(quotes, european),
        miss=(mean - quotes["price"]) / unit,
    )


def fit_figures(fitted: pd.DataFrame, mode: Surfaces) -> JsonObject:
    """Return the record's figures on how closely the quotes are fitted."""
    spreads = fitted[fitted["bid"].notna()]
    inside = spreads["model_price"].between(spreads["bid"], spreads["ask"])
    t = fitted["maturity"].to_numpy()
    k = (fitted["strike"] / fitted["forward"]).to_numpy()
    usual = mode.smile(t, k)
    finer = mode.smile(t, k, 2 * RESULT_REFINEMENT)
    return {
        "inside_spread": float(inside.mean()) if len(spreads) else None,
        "price_rmse": rms(fitted["model_price"] - fitted["price"]),
        "implied_vol_rmse": rms(fitted["model_implied_vol"] - fitted["implied_vol"]),
        "poor_expiries": len(poor_expiries(fitted)),
        "mesh_error": float(np.nanmax(np.abs(usual - finer))),
    }


def rms(errors: ArrayLike) -> float:
    """Return the root mean square, leaving out NaN."""
    return float(np.sqrt(np.nanmean(np.square(errors))))


def recovery(surfaces: Surfaces, fitted: pd.DataFrame, market: SyntheticMarket) -> dict[str, float]:
    """Measure how well a synthetic market's prices and local vols were found, with 90% bands.

    Local vol is judged at each quote's strike, at a time drawn evenly from the interval that its
    expiry ends.
    """
    some = surfaces.thinned(512)
    t = fitted["maturity"].to_numpy()
    strike = fitted["strike"].to_numpy()
    start = np.r_[0.0, np.unique(t)][np.searchsorted(np.unique(t), t)]
    during = start + np.random.default_rng(0).uniform(size=len(t)) * (t - start)
    figures = {}
    for name, draws, truth in (
        (
            "true_price",
            model_prices(some, fitted),
            market.price(t, strike, fitted["type"] == "call"),
        ),
        ("true_local_vol", some.local_vol(during, strike), market.local_vol(during, strike)),
    ):
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        figures[f"{name}_rmse"] = rms(draws.mean(axis=0) - truth)
        figures[f"{name.removeprefix('true_')}_sd"] = rms(draws.std(axis=0))
        figures[f"{name}_coverage_90"] = float(np.mean((low <= truth) & (truth <= high)))
    return figures
