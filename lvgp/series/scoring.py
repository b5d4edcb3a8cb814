"""Score forecasts, strictly out of sample, against persistence."""

import functools
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.errors import InputError, require_count
from lvgp.options.series import BACKTEST_DRAWS, BACKTEST_STEPS, ForecastSettings
from lvgp.posterior import Posterior
from lvgp.pricing.vix import index_level
from lvgp.runtime import progress_bar
from lvgp.series.folder import Series, load_series
from lvgp.series.forecasts import forecast_from
from lvgp.untyped import JsonObject
from lvgp.valuation.vix import index_draws, strips_of

_SCORES = ("rmse", "rmse_persistence", "coverage_90", "crps", "crps_persistence")


class Backtest(NamedTuple):
    """Scores of forecasts: pooled in `horizons`, and one by one in `forecasts`."""

    horizons: pd.DataFrame
    """One row for each number of `steps` ahead. Each forecast date counts equally."""
    forecasts: pd.DataFrame
    """One row a forecast, with the realised VIX and its forecast band."""


def backtest(
    series: Series | str | os.PathLike,
    *,
    steps: Sequence[int] = BACKTEST_STEPS,
    draws: int = BACKTEST_DRAWS,
    seed: int = ForecastSettings.seed,
    progress: bool = True,
) -> Backtest:
    """Forecast every date from `steps` dates before it, and compare with its quotes.

    Persistence is the earlier date's MAP surface at the same moneyness and maturity. The realised,
    forecast and persistent VIX all use the later date's strikes.

    Args:
        series: A `Series`, or its folder.
        steps: Numbers of dates ahead.
        draws: Surfaces in each forecast.
        seed: The same seed gives the same scores.
        progress: Whether to show progress on stderr.

    Returns:
        RMSE, CRPS and coverage for implied vols and the VIX.

    Raises:
        InputError: If the series has too few dates.
    """
    series = load_series(series)
    rows = []
    for ahead in steps or [0]:
        require_count("--steps", ahead, 1, 100)
    if len(series) <= min(steps):
        raise InputError(
            f"A backtest needs {min(steps) + 1} dates, and the series has {len(series)}."
        )
    steps = sorted(set(steps))
    read = functools.lru_cache(min(max(steps) + 2, 6))(series.__getitem__)
    with progress_bar(progress) as report:
        for later in range(len(series)):
            report("backtesting", later / len(series))
            for ahead in (n for n in steps if n <= later):
                scores = _score(read(later - ahead), read(later), draws, seed)
                rows.append({"steps": ahead, **scores})
    forecasts = pd.DataFrame(rows)
    return Backtest(
        pd.DataFrame([pool(forecasts[forecasts["steps"] == n], n) for n in steps]), forecasts
    )


def pool(forecasts: pd.DataFrame, steps: int) -> JsonObject:
    """Average the scores of the forecasts that look so many `steps` ahead."""
    row: JsonObject = {"steps": steps, "forecasts": len(forecasts)}
    for name in (f"{target}_{score}" for target in ("vix", "implied_vol") for score in _SCORES):
        row[name] = (
            (forecasts[name] ** 2).mean() ** 0.5 if "rmse" in name else forecasts[name].mean()
        )
    return row | {"vix_forecasts": int(forecasts["vix"].notna().sum())}


def _score(origin: Posterior, target: Posterior, draws: int, seed: int) -> JsonObject:
    """Forecast one date from an earlier one, and score it on implied vols and the VIX."""
    dates = {"origin": origin.record["date"], "date": target.record["date"]}
    days = (pd.Timestamp(dates["date"]) - pd.Timestamp(dates["origin"])).days
    both = forecast_from(origin, days, draws, seed).surfaces, origin.mode_surface
    quotes = target.fitted
    t = quotes["maturity"].to_numpy()
    k = (quotes["strike"] / quotes["forward"]).to_numpy()
    row = dates | _scores(
        "implied_vol", quotes["implied_vol"].to_numpy(), *(s.smile(t, k) for s in both)
    )
    try:
        strips = strips_of(target)
        realised = index_level(strips)
        (ahead, still) = (index_draws(s, strips) for s in both)
    except InputError:
        names = (*_SCORES, "forecast", "low", "high", "persistence")
        return row | {"vix": np.nan} | {f"vix_{name}": np.nan for name in names}
    low, high = np.quantile(ahead, [0.05, 0.95])
    return (
        row
        | _scores("vix", realised[None], ahead[:, None], still[:, None])
        | {"vix": float(realised), "vix_forecast": ahead.mean(), "vix_low": low, "vix_high": high}
        | {"vix_persistence": still[0]}
    )


def _scores(name: str, realised: NDArray, draws: NDArray, still: NDArray) -> JsonObject:
    """Score `draws`, and the unchanged surface's values `still`, against the `realised` ones."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    values = (
        np.sqrt(np.mean((draws.mean(axis=0) - realised) ** 2)),
        np.sqrt(np.mean((still - realised) ** 2)),
        np.mean((low <= realised) & (realised <= high)),
        crps(draws, realised).mean(),
        np.abs(still - realised).mean(),
    )
    return {f"{name}_{score}": float(x) for score, x in zip(_SCORES, values, strict=True)}


def crps(draws: NDArray, realised: NDArray) -> NDArray:
    """Return the continuous ranked probability score, E|X - y| - E|X - X'| / 2.

    The draws lie along the first axis. The second term comes from sorting them.
    """
    count = len(draws)
    weights = (2 * np.arange(count) - count + 1) / count**2
    return np.abs(draws - realised).mean(axis=0) - weights @ np.sort(draws, axis=0)
