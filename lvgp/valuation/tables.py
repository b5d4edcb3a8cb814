"""Tables of prices and local vols, with their bands."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from lvgp.arrays import NDArray
from lvgp.errors import InputError, require_level
from lvgp.market import black
from lvgp.model.noise import carry_over, error_log_density, innovations
from lvgp.options.limits import MAX_VALUES
from lvgp.surfaces.draws import SMALLEST_VALUE, Surfaces
from lvgp.surfaces.knot_draws import evenly
from lvgp.valuation.american import american_prices
from lvgp.valuation.quote_errors import error_variance, in_the_money
from lvgp.venues.record import AMERICAN

_BLOCK_VALUES = 8_000_000  # The most draws times points that are held at once.
_MIN_EFFECTIVE_DRAWS = 100  # With fewer, draws are not resampled by their importance weights.
_VOL_DRAWS = 256  # The draws behind the sd of an implied vol.


class Mixture(NamedTuple):
    """The draws that answer a query, and how many of them carry the weight."""

    surfaces: Surfaces
    effective_draws: float
    resampled: bool


def require_size(draws: int, points: int) -> None:
    """Refuse a query whose draws would be too many to hold."""
    if draws * points > MAX_VALUES:
        raise InputError(
            f"{draws:,} draws at {points:,} points are past the limit of {MAX_VALUES:,} values; "
            "ask for fewer points at a time."
        )


def model_prices(surfaces: Surfaces, fitted: pd.DataFrame) -> NDArray:
    """Return each draw's price of each quote, on the quotes' own forwards."""
    k = (fitted["strike"] / fitted["forward"]).to_numpy()
    values = surfaces.values(fitted["maturity"].to_numpy(), k, fitted["type"] == "call")
    numeraire = (fitted["forward"] * fitted["discount"]).to_numpy()
    return numeraire * values.price + fitted["exercise_premium"].to_numpy()


def quote_innovations(
    surfaces: Surfaces, fitted: pd.DataFrame, correlation: float
) -> tuple[NDArray, NDArray]:
    """Return what is new in each quote's error, and the unit of that in currency.

    Both have the axes (draws, quotes), and are at the forwards that the fit took.
    """
    surfaces = surfaces.with_known_forwards()
    autocorrelation = carry_over(fitted["maturity"].to_numpy(), correlation)
    scale = surfaces.hyperparameters["noise"][:, None] * fitted["noise_scale"].to_numpy()
    errors = (fitted["price"].to_numpy() - model_prices(surfaces, fitted)) / scale
    return innovations(errors, autocorrelation), scale * np.sqrt(1 - autocorrelation**2)


def _log_likelihood(surfaces: Surfaces, fitted: pd.DataFrame) -> NDArray:
    """Return each draw's log likelihood, with the independent errors of flat wings."""
    errors, scale = quote_innovations(surfaces, fitted, 0.0)
    return (error_log_density(errors, surfaces.settings.tail) - np.log(scale)).sum(axis=1)


def strike_inputs(surfaces: Surfaces, maturity: NDArray, strike: NDArray) -> NDArray:
    """Return the GP's strike input at each maturity and strike."""
    time = surfaces.knots.timeline.elapsed(maturity)
    knots = surfaces.knots.extended(time.max(initial=0.0))
    log_moneyness = np.log(knots.curves.risky_moneyness(maturity, strike))
    return knots.strike_input(time, log_moneyness)


def _outside(surfaces: Surfaces, inputs: NDArray) -> NDArray:
    """Return which inputs lie beyond knots with flat wings. Other knots reach far enough."""
    low, high = surfaces.knots.columns[[0, -1]]
    return surfaces.knots.flat_wings & ((inputs < low - 1e-9) | (inputs > high + 1e-9))


def mixture(surfaces: Surfaces, fitted: pd.DataFrame, inputs: NDArray) -> Mixture:
    """Return draws whose columns reach `inputs`: the paper's prediction, for flat wings.

    New columns change the quotes' prices, so each draw gets the weight p(c | f*, f) / p(c | f).
    If too few draws carry that weight, resampling would collapse the band, and the unweighted
    mixture, which errs on the wide side, is kept.
    """
    if not _outside(surfaces, inputs).any():
        return Mixture(surfaces, float(len(surfaces)), False)
    wide = surfaces.widened(inputs.min(), inputs.max())
    new, old = (
        np.concatenate([_log_likelihood(c, fitted) for c in s.chunks(1024)])
        for s in (wide, surfaces)
    )
    weights = softmax(np.nan_to_num(new - old, nan=-1e300))
    effective = float(1 / (weights @ weights))
    if effective < _MIN_EFFECTIVE_DRAWS:
        return Mixture(wide, effective, False)
    marks = (np.arange(len(wide)) + 0.5) / len(wide)
    return Mixture(wide.take(np.searchsorted(np.cumsum(weights), marks)), effective, True)


def _blocks(
    surfaces: Surfaces, fitted: pd.DataFrame, maturity: NDArray, strike: NDArray
) -> Iterator[tuple[NDArray, Mixture]]:
    """Yield groups of points that are small enough to hold, each with the draws for it."""
    inputs = strike_inputs(surfaces, maturity, strike)
    outside = _outside(surfaces, inputs)
    for points in (np.flatnonzero(~outside), np.flatnonzero(outside)):
        if not len(points):
            continue
        draws = mixture(surfaces, fitted, inputs[points])
        points = points[np.argsort(maturity[points], kind="stable")]
        size = max(_BLOCK_VALUES // len(surfaces), 1)
        for start in range(0, len(points), size):
            yield points[start : start + size], draws


def band(name: str, draws: NDArray, level: float) -> dict[str, NDArray]:
    """Return the mean, the sd and the central interval along the first axis, by column name."""
    require_level(level)
    low, high = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return {
        name: draws.mean(axis=0),
        f"{name}_sd": draws.std(axis=0),
        f"{name}_low": low,
        f"{name}_high": high,
    }


def _joined(parts: list[tuple[pd.DataFrame, Mixture]], *before: pd.DataFrame) -> pd.DataFrame:
    """Join the blocks' tables. The attribute `resampled` says if weights were applied."""
    rows = pd.concat(table.assign(effective_draws=draws.effective_draws) for table, draws in parts)
    table = pd.concat([*before, rows.sort_index()], axis=1)
    table.attrs["resampled"] = any(draws.resampled for _, draws in parts)
    return table


def surface_table(
    surfaces: Surfaces, fitted: pd.DataFrame, maturity: NDArray, strike: NDArray, level: float
) -> pd.DataFrame:
    """Return local vol with its band at each point."""
    parts = []
    for block, draws in _blocks(surfaces, fitted, maturity, strike):
        vols = draws.surfaces.local_vol(maturity[block], strike[block])
        columns = {
            "maturity": maturity[block],
            "strike": strike[block],
            **band("local_vol", vols, level),
        }
        parts.append((pd.DataFrame(columns, block), draws))
    return _joined(parts)


def price_table(
    surfaces: Surfaces,
    fitted: pd.DataFrame,
    listed: pd.DataFrame,
    contracts: pd.DataFrame,
    level: float,
) -> pd.DataFrame:
    """Return each contract's price with its band, its implied vol and its forward."""
    curves = surfaces.knots.curves
    parts = []
    maturity = contracts["maturity"].to_numpy()
    strike = contracts["strike"].to_numpy()
    unfitted = in_the_money(fitted, listed)
    for block, draws in _blocks(surfaces, fitted, maturity, strike):
        t = maturity[block]
        forward = curves.forward(maturity[block])
        k = strike[block] / forward
        numeraire = forward * curves.discount(t)
        is_call = contracts["type"].to_numpy()[block] == "call"
        values = draws.surfaces.values(t, k, is_call)
        prices = numeraire * values.price
        terms = contracts.iloc[block]
        if (early := (terms["exercise"] == AMERICAN).to_numpy()).any():
            prices[:, early] = american_prices(draws.surfaces, terms[early], prices[:, early])
        columns = band("price", prices, level)
        some = evenly(len(surfaces), _VOL_DRAWS)
        vols = draws.surfaces.take(some).implied_vols(
            t, values.moneyness[some], values.time_value[some]
        )
        # Out of the money, nothing large is subtracted.
        mean = np.mean(
            k / values.moneyness * (values.time_value + black.intrinsic(values.moneyness, k >= 1)),
            axis=0,
        )
        of_mean = black.implied_deviation(k, mean) / np.sqrt(t)
        sound = (mean > SMALLEST_VALUE) & np.isfinite(of_mean)
        columns["implied_vol"] = np.where(sound, of_mean, vols.mean(axis=0))
        columns["implied_vol_sd"] = vols.std(axis=0)
        noise = error_variance(draws.surfaces, fitted, unfitted, terms, columns["implied_vol"])
        columns["observed_price_sd"] = np.sqrt(columns["price_sd"] ** 2 + noise)
        columns["effective_draws"] = np.full(len(t), draws.effective_draws)
        columns |= {"forward": forward, "discount": curves.discount(t)}
        columns["forward_sd"] = forward * (k / values.moneyness).std(axis=0)
        parts.append((pd.DataFrame(columns, block), draws))
    table = _joined(parts, contracts.drop(columns="exercise"))
    return table.assign(exercise=contracts["exercise"])


def predictive(
    surfaces: Surfaces,
    fitted: pd.DataFrame,
    listed: pd.DataFrame,
    maturities: NDArray,
    strikes: NDArray,
    chains: int,
) -> xr.Dataset:
    """Return draws of local vol, call prices and implied vols on a grid."""
    t, strike = (axis.ravel() for axis in np.meshgrid(maturities, strikes, indexing="ij"))
    require_size(3 * len(surfaces), len(t))
    draws = mixture(surfaces, fitted, strike_inputs(surfaces, t, strike))
    curves = surfaces.knots.curves
    k = strike / curves.forward(t)
    values = draws.surfaces.values(t, k, True)
    vols = draws.surfaces.implied_vols(t, values.moneyness, values.time_value)
    calls = curves.forward(t) * curves.discount(t) * values.price
    terms = pd.DataFrame({"maturity": t, "strike": strike, "type": "call"})
    unfitted = in_the_money(fitted, listed)
    noise = error_variance(draws.surfaces, fitted, unfitted, terms, vols.mean(axis=0))
    grid = ("maturity", "strike")
    shape = (len(maturities), len(strikes))
    sampled = {
        "local_vol": draws.surfaces.local_vol(t, strike),
        "price": calls,
        "implied_vol": vols,
    }
    moments = {
        "observed_price": calls.mean(axis=0),
        "observed_price_sd": np.sqrt(calls.var(axis=0) + noise),
    }
    return xr.Dataset(
        {
            name: (("chain", "draw", *grid), a.reshape(chains, -1, *shape))
            for name, a in sampled.items()
        }
        | {name: (grid, array.reshape(shape)) for name, array in moments.items()},
        coords={"maturity": maturities, "strike": strikes},
        attrs={"effective_draws": draws.effective_draws, "resampled": int(draws.resampled)},
    )
