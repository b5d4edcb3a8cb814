"""Pictures of the quotes, and of how the posterior fits them."""

import numpy as np
import pandas as pd
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from scipy.special import expit

from lvgp.arrays import NDArray
from lvgp.posterior import Posterior
from lvgp.report import style
from lvgp.report.style import BLUE, GREY, INK, ORANGE, Panels
from lvgp.series.forecasts import Forecast
from lvgp.untyped import Keywords


def _marker_size(count: int) -> float:
    """Return the area of a dot, in square points, so that `count` of them stay apart."""
    return float(np.clip(4000 / count, 2, 14))


def quote_coverage(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """Plot where the quotes lie, and which were dropped, left out or not reached."""
    ax = style.one_axes(ax)
    size = _marker_size(len(posterior.fitted))
    dropped = posterior.dropped[posterior.dropped["maturity"].between(1 / 365, 50)]
    left_out = _left_out(posterior)
    kinds: list[tuple[pd.DataFrame, str, Keywords]] = [
        (dropped, "dropped", {"color": GREY, "s": size, "lw": 0}),
        (left_out, "left out", {"color": INK, "s": size, "lw": 0}),
        (posterior.fitted, "fitted", {"color": BLUE, "s": size, "lw": 0}),
        (posterior.unreached(), "not reached", {"color": ORANGE, "s": 22, "marker": "x", "lw": 1}),
    ]
    for quotes, label, look in kinds:
        if len(quotes):
            ax.scatter(quotes["strike"], quotes["maturity"], label=label, **look)
    low, high = pd.concat([posterior.fitted, left_out])["strike"].agg(["min", "max"])
    ax.set(yscale="log", xlim=(max(low - 0.15 * (high - low), 0), high + 0.15 * (high - low)))
    style.tenor_axis(ax.yaxis)
    return style.finish(ax, "Quote coverage", "strike", "maturity")


def _left_out(posterior: Posterior) -> pd.DataFrame:
    """Return the usable contracts at whose expiry and strike nothing was fitted."""

    def is_among(table: pd.DataFrame, names: list[str]) -> NDArray:
        listed = pd.MultiIndex.from_frame(posterior.listed[names])
        return listed.isin(pd.MultiIndex.from_frame(table[names]))

    is_fitted = is_among(posterior.fitted, ["maturity", "strike"])
    is_dropped = is_among(posterior.dropped, ["maturity", "strike", "type"])
    return posterior.listed[~is_fitted & ~is_dropped]


def residuals(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """Plot each quote's model price less its mid, in half-spreads or else in vol points."""
    ax = style.one_axes(ax)
    fitted = posterior.fitted
    deviations = np.log(fitted["strike"] / fitted["forward"]) / style.deviation(
        posterior, fitted["maturity"]
    )
    spreads = fitted["bid"].notna().any()
    norm = colors.LogNorm(0.95 * fitted["maturity"].min(), 1.05 * fitted["maturity"].max())
    size = _marker_size(len(fitted))
    dots = ax.scatter(deviations, fitted["miss"], size, fitted["maturity"], norm=norm, lw=0)
    if spreads:
        ax.axhspan(-1, 1, color=GREY, alpha=0.15, lw=0, zorder=0, label="inside the spread")
    if fitted["miss"].abs().max() > 4:
        ax.set_yscale("symlog", linthresh=2, linscale=2)
        ax.yaxis.set_major_formatter(ticker.ScalarFormatter())
    style.tenor_axis(ax.figure.colorbar(dots, ax=ax, label="maturity").ax.yaxis)
    unit = "half-spreads" if spreads else "vol points"
    return style.finish(ax, "Model less mid", "deviations from the forward", unit, legend=spreads)


def hyperparameters(posterior: Posterior | Forecast, *, axes: Panels | None = None) -> NDArray:
    """Plot each hyperparameter's posterior against its prior.

    In a series, that is the first date's prior.
    """
    run = posterior.origin if isinstance(posterior, Forecast) else posterior
    draws = run.surfaces.hyperparameters
    axes = style.many_axes(axes, len(draws))
    for i, (ax, (name, values)) in enumerate(zip(axes, draws.items(), strict=True)):
        if isinstance(run.settings.priors.get(name), float):
            ax.axvline(values[0], color=BLUE, label="fixed")
        else:
            ax.fill_between(*_prior_density(run, name), color=GREY, alpha=0.4, lw=0, label="prior")
            counts, edges = np.histogram(values, 24)
            look = {"fill": True, "color": BLUE, "ec": BLUE, "lw": 1}
            ax.stairs(counts / counts.max(), edges, label="posterior", **look)
        ax.set_yticks([])
        title = name.replace("_", " ").capitalize()
        style.finish(ax, title, "", "density, to its peak", legend=i == 0)
    return axes


def _prior_density(run: Posterior, name: str) -> tuple[NDArray, NDArray]:
    """Return values of a hyperparameter, and their density over that at its peak."""
    if own := run.settings.priors.get(name):
        scores = np.linspace(-3, 3, 400)
        values = np.exp(own.table.at(scores))
    else:
        low, high = run.record["ranges"][name]
        scores = np.linspace(-7, 7, 400)
        values = low + (high - low) * expit(scores)
    density = np.exp(-(scores**2) / 2) / np.gradient(values, scores)
    return values, density / density.max()
