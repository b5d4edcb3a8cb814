"""Pictures in three dimensions. Axes that are given to them must be 3-D."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from mpl_toolkits.mplot3d import Axes3D
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.calibration import least_squares
from lvgp.errors import require_choice
from lvgp.files.sources import Source
from lvgp.market import black
from lvgp.market.contracts import checked_axis
from lvgp.market.reader import read_quotes
from lvgp.market.selection import as_calls
from lvgp.options.queries import LEVEL
from lvgp.posterior import Posterior
from lvgp.report import style
from lvgp.report.style import BLUE, GREEN, INK
from lvgp.report.subject import QUANTITIES, Subject
from lvgp.series.forecasts import Forecast

_HEADROOM = 1.3
"""The axis of local vol reaches at most this many times the highest point of the surface."""
_REACH = -4.0, 2.5
"""In deviations. Further out, an index's wings would dwarf the surface near the money."""


def envelope(
    posterior: Posterior | Forecast,
    *,
    level: float = LEVEL,
    ax: Axes3D | None = None,
    quantity: str = "local_vol",
    maturities: ArrayLike | None = None,
    strikes: ArrayLike | str | None = None,
    deviations: float | None = None,
    calendar_time: bool = False,
) -> Axes3D:
    """Plot the MAP surface within its band, of `local_vol`, `implied_vol` or `price`.

    `strikes`, or the word "quoted" for their range, puts it on axes of strike and years; for a
    forecast they are K / F. `deviations` makes the band so many sds about the mean.
    """
    subject = Subject.of(posterior, calendar_time)
    ax = _solid_axes(ax)
    times = _usual_times(subject) if maturities is None else checked_axis(maturities)
    if strikes is None:
        k = _usual_strikes(subject.run, times)
    else:
        k = _strike_axis(subject, strikes) * subject.strike_unit(times)[:, None]
    t = np.broadcast_to(times[:, None], k.shape)
    sheets = style.limits(subject.draws(quantity, t, k), level, deviations)
    if strikes is None:
        x = np.log(k / subject.run.forward(t)) / style.deviation(subject.run, t)
        y = np.log(t)
        ticks, labels = style.tenor_ticks(times[0], times[-1])
        every = 1 + len(ticks) // 6
        # Before matplotlib 3.11, `set_yticks` puts labels where they defeat a constrained layout.
        ax.yaxis.set_major_locator(ticker.FixedLocator(np.log(ticks)[::every].tolist()))
        ax.yaxis.set_major_formatter(ticker.FixedFormatter(labels[::every]))
        ax.set(xlabel="deviations from the forward", ylabel="time")
    else:
        x = k / subject.strike_unit(t)
        y = t
        ax.set(xlabel=subject.strike_label, ylabel="years")
    centre = subject.centre(quantity, t, k)
    ax.plot_surface(x, y, centre, cmap="viridis", alpha=0.85, lw=0)
    # A band that is wide in one corner leaves the picture there, so that the rest keeps its shape.
    top = _HEADROOM * centre.max() if quantity == "local_vol" else np.inf
    for sheet in sheets:
        shown = np.where(sheet <= top, sheet, np.nan)
        ax.plot_wireframe(x, y, shown, color=INK, lw=0.35, alpha=0.55, cstride=3)
    ax.set_zlim(
        0 if quantity == "local_vol" else None, min(top, max(sheets[1].max(), centre.max()))
    )
    for number, event in enumerate(e for e in subject.events if times[0] <= e["end"] <= times[-1]):
        place = np.log(event["end"]) if strikes is None else event["end"]
        edge = [x.min(), x.max()], [place] * 2, [ax.get_zlim()[0]] * 2
        ax.plot(*edge, color=GREEN, lw=2, label=None if number else "event")
        ax.legend(edgecolor="none", fontsize="small", loc="upper right")
    width = style.band_name(level, deviations)
    title = f"{subject.name(quantity)}: {subject.centre_label} and {width} band"
    return _finish(ax, title, quantity)


def least_squares_surface(posterior: Posterior, *, ax: Axes3D | None = None) -> Axes3D:
    """Plot the ragged local vol that fits a run's quotes best, with no prior."""
    subject = Subject.of(posterior)
    ax = _solid_axes(ax)
    t, k = np.meshgrid(_usual_times(subject), _strike_axis(subject, "quoted"), indexing="ij")
    vols = subject.of_surfaces(least_squares.least_squares_surface(posterior), "local_vol", t, k)[0]
    ax.plot_surface(k, t, vols, cmap="viridis", lw=0)
    ax.set(xlabel="strike", ylabel="years")
    return _finish(ax, "Local vol by least squares", "local_vol")


def quoted_surface(
    quotes: Source, quantity: str = "implied_vol", *, ax: Axes3D | None = None
) -> Axes3D:
    """Plot the quotes as a call's `price` or their `implied_vol`, with bid-ask bars."""
    require_choice("quantity", quantity, ("implied_vol", "price"))
    ax = _solid_axes(ax)
    table = pd.DataFrame(read_quotes(quotes))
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


def _usual_times(subject: Subject) -> NDArray:
    """Return the times at which a surface is drawn by default, in years."""
    middles = subject.trading_days
    if len(middles) > 2:
        return style.spread_out(middles, 16)
    return middles[-1] * np.linspace(0.3, 2, 8)[:-1]


def _usual_strikes(run: Posterior, times: NDArray) -> NDArray:
    """Return strikes at each time, over the deviations that most expiries' quotes span."""
    low, high = np.median(style.quoted_deviations(run, run.expiries), axis=1)
    steps = np.linspace(np.clip(low, _REACH[0], -0.5), np.clip(high, 0.5, _REACH[1]), 30)
    return run.forward(times)[:, None] * np.exp(style.deviation(run, times)[:, None] * steps)


def _strike_axis(subject: Subject, strikes: ArrayLike | str) -> NDArray:
    """Return the given strikes, or for the word `quoted` a grid across the quotes."""
    if not isinstance(strikes, str):
        return checked_axis(strikes)
    require_choice("strikes", strikes, ("quoted",))
    fitted = subject.run.fitted
    quoted = fitted["strike"] / subject.strike_unit(fitted["maturity"].to_numpy())
    return np.linspace(quoted.min(), quoted.max(), 30)


def _finish(ax: Axes3D, title: str, quantity: str) -> Axes3D:
    """Give three-dimensional axes their title, ticks and point of view."""
    if quantity != "price":
        ax.zaxis.set_major_formatter(ticker.PercentFormatter(1.0, decimals=0))
    ax.set_title(title, loc="left", fontsize="medium")
    ax.locator_params("x", nbins=6)
    ax.view_init(22, -52)
    ax.set_box_aspect((1.4, 1.3, 0.9), zoom=0.98)
    return ax


def _solid_axes(ax: Axes3D | None) -> Axes3D:
    """Return the given three-dimensional axes, or those of a new figure."""
    return style.one_axes(ax, projection="3d")
