"""Pictures of a series."""

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

from lvgp.errors import InputError, require_choice
from lvgp.pricing.vix import index_level
from lvgp.report import style
from lvgp.report.style import BLUE, GREY, INK, ORANGE
from lvgp.series.folder import Series
from lvgp.series.forecasts import forecast_from
from lvgp.series.scoring import Backtest
from lvgp.valuation.vix import strips_of


def _dated(ax: Axes, title: str, y: str, legend: bool = True) -> Axes:
    """Finish a plot whose horizontal axis holds dates."""
    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=8))
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return style.finish(ax, title, "", y, legend=legend)


def errors_through_time(
    series: Series,
    scores: Backtest | None = None,
    *,
    ax: Axes | None = None,
    steps: int | None = None,
    quantity: str = "implied_vol",
) -> Axes:
    """Plot each date's RMSE in `implied_vol` or `price`.

    With a backtest, also the implied-vol RMSE of its forecasts, `steps` or else the fewest ahead.
    """
    require_choice("quantity", quantity, ["implied_vol"] if scores else ["implied_vol", "price"])
    ax = style.one_axes(ax)
    table = series.summary()
    is_vol = quantity == "implied_vol"
    errors = table[f"{quantity}_rmse"] * (100 if is_vol else 1)
    ax.plot(pd.to_datetime(table["date"]), errors, ".-", color=INK, label="fit")
    if scores is not None:
        steps = steps or scores.forecasts["steps"].min()
        require_choice("steps", steps, scores.horizons["steps"].tolist())
        rows = scores.forecasts[scores.forecasts["steps"] == steps]
        for name, colour, label in (
            ("implied_vol_rmse_persistence", GREY, "persistence"),
            ("implied_vol_rmse", BLUE, f"forecast, {steps} ahead"),
        ):
            ax.plot(pd.to_datetime(rows["date"]), 100 * rows[name], ".-", color=colour, label=label)
    ax.set_yscale("log")
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    if is_vol:
        return _dated(ax, "Implied-vol error", "RMSE, vol points")
    return _dated(ax, "Price error", "RMSE")


def quotes_through_time(series: Series, *, ax: Axes | None = None) -> Axes:
    """Plot the implied vols of each date's fitted quotes, and their mean."""
    ax = style.one_axes(ax)
    when = pd.to_datetime(series.dates)
    vols = [100 * series[date].fitted["implied_vol"].dropna() for date in series.dates]
    days = np.repeat(when, [len(x) for x in vols])
    ax.plot(days, np.concatenate(vols), ".", ms=2, color=GREY, rasterized=True, label="quotes")
    ax.plot(when, [x.mean() for x in vols], color=INK, label="mean")
    return _dated(ax, "Quoted implied vols", "vol points")


def hyperparameter_path(series: Series, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot one hyperparameter's mean by date. By default it is the moves' time scale."""
    names = series.entries[0]["hyperparameters"]
    name = name or ("fast_time_scale" if "fast_time_scale" in names else "time_scale")
    require_choice("name", name, names)
    ax = style.one_axes(ax)
    table = series.summary()
    ax.plot(pd.to_datetime(table["date"]), table[name], ".-", color=BLUE)
    ax.set_ylim(0, None)
    return _dated(ax, name.replace("_", " ").capitalize(), "posterior mean", legend=False)


def vix_fan(series: Series, days: float = 42, *, history: int = 26, ax: Axes | None = None) -> Axes:
    """Plot the VIX of the last `history` dates, and its forecast for `days` on."""
    origin = series[-1]
    past = {}
    now = index_level(strips_of(origin))
    ahead = days * np.linspace(0, 1, 7) ** 2
    draws = [forecast_from(origin, gap, 400, 0).vix_draws() for gap in ahead[1:]]
    fan = np.column_stack([np.full(400, now), *draws])
    for date in series.dates[-history:]:
        try:
            past[pd.Timestamp(date)] = index_level(strips_of(series[date]))
        except InputError:
            past[pd.Timestamp(date)] = np.array(np.nan)
    ax = style.one_axes(ax)
    when = pd.Timestamp(series.dates[-1]) + pd.to_timedelta(ahead, "D")
    ax.plot(list(past), list(past.values()), ".-", color=INK, label="from quotes")
    for level, alpha in ((0.9, 0.2), (0.5, 0.35)):
        low, high = np.quantile(fan, [(1 - level) / 2, (1 + level) / 2], axis=0)
        ax.fill_between(when, low, high, color=BLUE, alpha=alpha, lw=0, label=f"{level:.0%} band")
    ax.plot(when, fan.mean(axis=0), color=BLUE)
    return _dated(ax, "VIX forecast", "VIX")


def vix_backtest(scores: Backtest, steps: int = 1, *, ax: Axes | None = None) -> Axes:
    """Plot the realised VIX against its out-of-sample forecasts."""
    ax = style.one_axes(ax)
    rows = scores.forecasts[scores.forecasts["steps"] == steps]
    when = pd.to_datetime(rows["date"])
    ax.fill_between(
        when, rows["vix_low"], rows["vix_high"], color=BLUE, alpha=0.25, lw=0, label="90% band"
    )
    ax.plot(when, rows["vix_forecast"], color=BLUE, lw=1.2, label="forecast")
    ax.plot(when, rows["vix"], "o", ms=3.5, color=ORANGE, label="realised")
    return _dated(ax, f"VIX, forecast {steps} ahead", "VIX")
