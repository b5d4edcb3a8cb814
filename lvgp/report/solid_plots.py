"""Pictures in three dimensions. Axes that are given to them must be 3-D."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from numpy.typing import ArrayLike

from lvgp.dynamics.forecasts import Forecast
from lvgp.errors import require_choice
from lvgp.files.sources import Source
from lvgp.market import black
from lvgp.market.contracts import checked_axis
from lvgp.market.reader import read_quotes
from lvgp.market.selection import as_calls
from lvgp.posterior import Posterior
from lvgp.report import style
from lvgp.report.style import BLUE, INK
from lvgp.report.subject import QUANTITIES, Subject
from lvgp.settings import LEVEL
from lvgp.workflows import refitting


def envelope(
    posterior: Posterior | Forecast,
    *,
    level: float = LEVEL,
    ax: Any = None,
    quantity: str = "local_vol",
    maturities: ArrayLike | None = None,
    strikes: ArrayLike | str | None = None,
    deviations: float | None = None,
) -> Any:
    """The MAP surface between the two sheets of a band: of `local_vol`, `implied_vol` or `price`.

    `strikes`, or the word "quoted" for their range, puts it on axes of strike and years; for a
    forecast they are K / F. `deviations` makes the band so many sds about the mean.
    """
    subject, ax = Subject.of(posterior), style.one_axes(ax, projection="3d")
    times = _usual_times(subject) if maturities is None else checked_axis(maturities)
    if strikes is None:
        k = style.strike_grid(subject.run, times, 30)
    else:
        k = _strike_axis(subject, strikes) * subject.strike_unit(times)[:, None]
    t = np.broadcast_to(times[:, None], k.shape)
    sheets = style.limits(subject.draws(quantity, t, k), level, deviations)
    if strikes is None:
        x = np.log(k / subject.run.forward(t)) / (subject.run.knots.vol * np.sqrt(t))
        y = np.log(t)
        ticks, labels = style.tenor_ticks(times[0], times[-1])
        every = 1 + len(ticks) // 6
        ax.set_yticks(np.log(ticks)[::every], labels[::every])
        ax.set(xlabel="deviations from the forward", ylabel="time")
    else:
        x, y = k / subject.strike_unit(t), t
        ax.set(xlabel=subject.strike_label, ylabel="years")
    ax.plot_surface(x, y, subject.centre(quantity, t, k), cmap="viridis", alpha=0.85, lw=0)
    for sheet in sheets:
        ax.plot_wireframe(x, y, sheet, color=INK, lw=0.35, alpha=0.55, cstride=3)
    width = style.band_name(level, deviations)
    title = f"{QUANTITIES[quantity]}: the {subject.centre_label} inside its {width} envelope"
    return _finish(ax, title, quantity)


def least_squares_surface(posterior: Posterior, *, ax: Any = None) -> Any:
    """The local vol that fits a run's quotes best on its knots, with no prior. It is ragged."""
    subject, ax = Subject.of(posterior), style.one_axes(ax, projection="3d")
    t, k = np.meshgrid(_usual_times(subject), _strike_axis(subject, "quoted"), indexing="ij")
    vols = subject.of_surfaces(refitting.least_squares_surface(posterior), "local_vol", t, k)[0]
    ax.plot_surface(k, t, vols, cmap="viridis", lw=0)
    ax.set(xlabel="strike", ylabel="years")
    return _finish(ax, "Local vol by least squares", "local_vol")


def quoted_surface(quotes: Source, quantity: str = "implied_vol", *, ax: Any = None) -> Any:
    """The quotes as a call's `price` or their `implied_vol`, with bars from bid to ask."""
    require_choice("quantity", quantity, ("implied_vol", "price"))
    ax, table = style.one_axes(ax, projection="3d"), pd.DataFrame(read_quotes(quotes))
    sides = "bid", "price", "ask"
    table = table.assign(**{side: table[side] - table["exercise_premium"] for side in sides})
    if quantity == "price":
        bid, mid, ask = (as_calls(table)[side] for side in sides)
    else:
        bid, mid, ask = (black.table_implied_vol(table, table[side]) for side in sides)
    # One line with gaps, since a chain can have tens of thousands of bars.
    k, t = (np.repeat(table[name], 3) for name in ("strike", "maturity"))
    ax.plot(k, t, np.c_[bid, ask, np.full(len(table), np.nan)].ravel(), color=INK, lw=0.5)
    ax.scatter(table["strike"], table["maturity"], mid, s=5, color=BLUE, lw=0, depthshade=False)
    ax.set(xlabel="strike", ylabel="years")
    return _finish(ax, f"{QUANTITIES[quantity]} of the quotes", quantity)


def _usual_times(subject: Subject) -> np.ndarray:
    middles = subject.interval_middles
    if len(middles) > 2:
        return style.spread_out(middles, 16)
    return middles[-1] * np.linspace(0.3, 2, 8)[:-1]


def _strike_axis(subject: Subject, strikes: ArrayLike | str) -> np.ndarray:
    if not isinstance(strikes, str):
        return checked_axis(strikes)
    require_choice("strikes", strikes, ("quoted",))
    fitted = subject.run.fitted
    quoted = fitted["strike"] / subject.strike_unit(fitted["maturity"].to_numpy())
    return np.linspace(quoted.min(), quoted.max(), 30)


def _finish(ax: Any, title: str, quantity: str) -> Any:
    if quantity != "price":
        ax.zaxis.set_major_formatter(ticker.PercentFormatter(1.0, decimals=0))
    ax.set_title(title, loc="left", fontsize="medium")
    ax.locator_params("x", nbins=6)
    ax.view_init(22, -52)
    ax.set_box_aspect((1.4, 1.3, 0.9), zoom=0.98)
    return ax
