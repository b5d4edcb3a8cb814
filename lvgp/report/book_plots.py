"""Pictures of what `lvgp.value`, `lvgp.explain` and `lvgp.scenarios` give for a book."""

import numpy as np
import pandas as pd
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from lvgp.errors import InputError
from lvgp.report import style
from lvgp.report.formats import money_format, plain
from lvgp.report.style import BLUE, INK, ORANGE
from lvgp.risk.attribution import PARTS
from lvgp.surfaces.knot_draws import evenly
from lvgp.untyped import JsonObject, Keywords
from lvgp.valuation.books import position_names

_SHOWN = 12  # The most positions that one picture names.
_LONGEST_NAME = 30  # In characters.
_MOST_CURVES = 6
_MOVES = {
    "spot_move": ("move in the spot", "spot {:+z.0%}"),
    "vol_move": ("move in implied vol", "vol {:+z.1%}"),
    "days": ("days", "{:g} days"),
}
"""For each axis of a scenario, its name and the label of a curve."""


def _money_axis(axis: Axis, ticks: int = 6) -> None:
    """Label an axis with round amounts of money, and no exponent."""
    axis.set_major_locator(ticker.MaxNLocator(ticks, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda amount, _: plain(amount, 12))


def value_distribution(valuation: JsonObject, *, ax: Axes | None = None) -> Axes:
    """Plot the book's value under each draw, with its mean and its prudent value."""
    ax = style.one_axes(ax)
    draws = valuation["value_draws"]
    margin = 1e-6 * max(np.abs(draws).max(), 1e-6)
    ax.hist(draws, 24, range=(draws.min() - margin, draws.max() + margin), color=BLUE, alpha=0.7)
    ax.axvline(valuation["value"], color=INK, label="mean")
    ax.axvline(valuation["prudent_value"], color=ORANGE, label="prudent value")
    _money_axis(ax.xaxis, 4)
    return style.finish(ax, "The value of the book", "value", "draws")


def vega_map(valuation: JsonObject, *, ax: Axes | None = None) -> Axes:
    """Plot what the value gains from one vol point on each quote. It needs the hedges."""
    if "hedges" not in valuation:
        raise InputError("The map of vega needs a valuation with hedges=True.")
    ax = style.one_axes(ax)
    hedges = valuation["hedges"].sort_values("vega", key=abs)
    limit = max(hedges["vega"].abs().max(), 1e-300)
    sizes = 6 + 70 * hedges["vega"].abs() / limit
    look: Keywords = {"cmap": "RdBu", "vmin": -limit, "vmax": limit, "edgecolors": "0.8", "lw": 0.3}
    dots = ax.scatter(hedges["strike"], hedges["maturity"], sizes, hedges["vega"], **look)
    ax.set_yscale("log")
    style.tenor_axis(ax.yaxis)
    _money_axis(ax.figure.colorbar(dots, ax=ax, label="value for a vol point").ax.yaxis)
    return style.finish(ax, "Vega by quote", "strike", "maturity", legend=False)


def uncertainty_shares(valuation: JsonObject, *, ax: Axes | None = None) -> Axes:
    """Plot the positions that add most to the value's variance, or take most from it."""
    ax = style.one_axes(ax)
    shown = valuation["positions"].sort_values("uncertainty_share", key=abs).tail(_SHOWN)
    shares = 100 * shown["uncertainty_share"]
    ax.barh(range(len(shown)), shares, color=np.where(shares > 0, BLUE, ORANGE))
    names = [" ".join(name.split()) for name in position_names(shown)]
    labels = [x if len(x) <= _LONGEST_NAME else x[: _LONGEST_NAME - 1] + "…" for x in names]
    # An id is the user's text, and not a formula between dollar signs.
    ax.set_yticks(range(len(shown)), labels, parse_math=False)
    return style.finish(
        ax, "Where the uncertainty comes from", "% of the variance", "", legend=False
    )


def model_range(valuation: JsonObject, *, ax: Axes | None = None) -> Axes:
    """Plot each model's value beside local vol's band, for a result with `model_risk`."""
    if "models" not in valuation:
        raise InputError("The range over models needs a valuation with model_risk=True.")
    ax = style.one_axes(ax)
    name = "value" if "value" in valuation else "price"
    models = valuation["models"]
    rows = np.arange(len(valuation["models"]))
    span = valuation["model_low"], valuation["model_high"]
    ax.axvspan(*span, color=ORANGE, alpha=0.12, lw=0, label="model range")
    band = valuation[f"{name}_low"], valuation[f"{name}_high"]
    ax.axvspan(*band, color=BLUE, alpha=0.35, lw=0, label="calibration band")
    ax.axvline(valuation[name], color=BLUE, label="local vol")
    values, errors = ([model[key] for model in models] for key in ("value", "error"))
    ax.errorbar(values, rows, xerr=errors, fmt="o", color=INK, ms=4)
    ax.set_yticks(rows, [model["name"] for model in models])
    # The rows above the first are left empty for the legend.
    ax.set_ylim(len(rows) - 0.5, -0.5 - 0.35 * max(len(rows), 1))
    _money_axis(ax.xaxis, 4)
    return style.finish(ax, "The value under each model", "value", "")


def change_by_cause(explanation: JsonObject, *, ax: Axes | None = None) -> Axes:
    """Plot the parts of the change that `explain` gives, as a waterfall."""
    ax = style.one_axes(ax)
    names = [*PARTS, "residual"]
    parts = np.array([explanation[name] for name in names])
    heights = np.r_[parts, parts.sum()]
    starts = np.r_[0.0, np.cumsum(parts)[:-1], 0.0]
    colours = [*np.where(parts >= 0, BLUE, ORANGE), INK]
    ax.use_sticky_edges = False
    bars = ax.bar([*names, "change"], heights, bottom=starts, color=colours)
    ax.bar_label(bars, list(map(money_format(heights), heights)), padding=2, fontsize="small")
    ax.axhline(0, color=INK, lw=0.6)
    ax.margins(y=0.1)
    _money_axis(ax.yaxis)
    return style.finish(ax, "The change in value, by cause", "", "", legend=False)


def scenario_profiles(scenarios: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the change in value with its band, along the move that has the most values.

    There is a curve for each combination of the other moves, or for six if there are more.
    """
    ax = style.one_axes(ax)
    counts = scenarios[list(_MOVES)].nunique()
    along = str(counts.idxmax())
    others = [name for name in _MOVES if name != along]
    curves = [curve for _, curve in scenarios.sort_values(along).groupby(others)]
    curves = [curves[place] for place in evenly(len(curves), _MOST_CURVES)]
    for curve, colour in zip(
        curves, colormaps["viridis"](np.linspace(0, 0.85, len(curves))), strict=True
    ):
        label = ", ".join(_MOVES[n][1].format(curve[n].iloc[0]) for n in others if counts[n] > 1)
        ax.fill_between(
            curve[along], curve["pnl_low"], curve["pnl_high"], color=colour, alpha=0.25, lw=0
        )
        ax.plot(curve[along], curve["pnl"], ".-", color=colour, lw=1.3, label=label)
    ax.axhline(0, color=INK, lw=0.6)
    if along != "days":
        ax.xaxis.set_major_formatter(ticker.PercentFormatter(1.0))
    ax.locator_params(axis="x", nbins=6)
    _money_axis(ax.yaxis)
    title = "The change in value, with bands"
    return style.finish(ax, title, _MOVES[along][0], "", legend=len(curves) > 1)
