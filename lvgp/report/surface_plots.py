"""Pictures of the local-volatility surface and its uncertainty."""

from functools import partial

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.market.contracts import checked_points
from lvgp.options.limits import MAX_MATURITY
from lvgp.options.queries import LEVEL
from lvgp.posterior import Posterior
from lvgp.report import style
from lvgp.report.style import BLUE, GREY, INK, ORANGE, Panels
from lvgp.report.subject import Subject
from lvgp.series.forecasts import Forecast
from lvgp.untyped import Foreign
from lvgp.valuation.smiles import distribution
from lvgp.valuation.tables import band

_HEADROOM = 1.25
"""A slice's axis reaches at most this many times the band's top within the quotes."""
_MAP_TIMES = 3  # The times within one cell of the uncertainty map.
_MAP_MARGIN = 1.0
_MAP_REACH = 7.0
"""In deviations: how far the map goes past the usual edge of the quotes, and at most."""


def local_vol_slices(
    posterior: Posterior | Forecast,
    maturities: ArrayLike | None = None,
    *,
    truth: Foreign = None,
    level: float = LEVEL,
    axes: Panels | None = None,
    realised: Posterior | None = None,
    deviations: float | None = None,
    calendar_time: bool = False,
) -> NDArray:
    """Plot local vol against strike, by default on trading days between the expiries.

    `truth` takes (t, K). It is in calendar time, so with it the posterior is too.
    `realised` is a run to draw beside it, such as that of the date that a forecast was for.
    `deviations` makes the bands so many sds about the mean.
    """
    subject = Subject.of(posterior, calendar_time or truth is not None)
    usual = style.spread_out(subject.trading_days, style.PANELS)
    run = subject.run
    times = usual if maturities is None else np.ravel(maturities)
    axes = style.many_axes(axes, len(times))
    column = times[:, None]
    ends = subject.interval_ends(times)
    strikes = style.strike_grid(run, ends, 90, margin=0.3)
    units = subject.strike_unit(column)
    draws = subject.draws("local_vol", column, strikes)
    centres = subject.centre("local_vol", column, strikes)
    if realised is not None:
        like = subject.like_strikes(realised, column, strikes)
        came = Subject.of(realised, subject.calendar_time).draws("local_vol", column, like)
    for i, (ax, t, x) in enumerate(zip(axes, times, strikes / units, strict=True)):
        style.draw_band(ax, x, draws[:, i], level, deviations=deviations)
        ax.plot(x, centres[i], color=INK, lw=0.9, ls="--", label=subject.centre_label)
        if realised is not None:
            style.draw_band(ax, x, came[:, i], level, ORANGE, "realised", deviations)
        if truth is not None:
            ax.plot(x, truth(t, strikes[i]), color=ORANGE, lw=1.3, label="truth")
        low, high = np.array(run.quoted_range(ends[i])) / units[i]
        ax.axvspan(x[0], max(low, x[0]), color=GREY, alpha=0.15, lw=0, label="no quotes")
        ax.axvspan(min(high, x[-1]), x[-1], color=GREY, alpha=0.15, lw=0)
        is_quoted = (x >= low) & (x <= high)
        highest = style.limits(draws[:, i], level, deviations)[1][is_quoted].max(initial=0.0)
        ax.set(xlim=(x[0], x[-1]), ylim=(0, min(ax.get_ylim()[1], _HEADROOM * highest or np.inf)))
        has_event = any(event["start"] < t <= event["end"] for event in subject.events)
        title = f"Local vol at {subject.when(t)}" + ", near an event" * has_event
        unit = "" if subject.calendar_time else "for a trading day"
        style.finish(ax, title, subject.strike_label, unit, legend=i == 0, percent=True)
    return axes


def term_structure(
    posterior: Posterior | Forecast,
    quantity: str = "local_vol",
    *,
    label: str | None = None,
    level: float = LEVEL,
    deviations: float | None = None,
    ax: Axes | None = None,
    calendar_time: bool = False,
) -> Axes:
    """Plot `local_vol`, `implied_vol` or `price` at the money, up to the last expiry.

    Each call on the same `ax` takes another colour, so that runs can be compared.
    """
    subject = Subject.of(posterior, calendar_time)
    ax = style.one_axes(ax)
    # On an axis of the root of time, the first weeks' many expiries stay apart.
    t = np.linspace(subject.trading_days[0] ** 0.5, subject.run.expiries[-1] ** 0.5, 160) ** 2
    if not ax.lines:
        style.mark_events(ax.axvspan, subject.events)
    colour = (BLUE, ORANGE, INK, GREY)[len(ax.lines) % 4]
    draws = subject.draws(quantity, t, subject.run.forward(t))
    style.draw_band(ax, t, draws, level, colour, label, deviations)
    ax.set_xscale("function", functions=(lambda x: np.sqrt(np.maximum(x, 0)), np.square))
    ax.set_xlim(left=0)
    title = f"{subject.name(quantity)} at the money"
    return style.finish(ax, title, "years", "", percent=quantity != "price")


def uncertainty_map(
    posterior: Posterior | Forecast,
    *,
    level: float = LEVEL,
    ax: Axes | None = None,
    calendar_time: bool = False,
) -> Axes:
    """Plot half of the band's width as a share of local vol, with the quotes' edges."""
    ax = style.one_axes(ax)
    subject = Subject.of(posterior, calendar_time)
    run = subject.run
    expiries = subject.run.expiries
    quoted = style.quoted_deviations(run, expiries)
    reach = np.quantile(np.abs(quoted), 0.75, axis=1).clip(2, _MAP_REACH) + _MAP_MARGIN
    edges = np.geomspace(expiries[0] / 2, min(2 * expiries[-1], MAX_MATURITY), 41)
    x = np.linspace(-reach[0], reach[1], 46)
    # Each cell takes the median of a few times, so that an interval of some hours cannot fill it.
    clock = run.knots.timeline
    shares = (np.arange(_MAP_TIMES) + 0.5) / _MAP_TIMES
    within = clock.elapsed(edges[:-1]) + shares[:, None] * np.diff(clock.elapsed(edges))
    times = clock.calendar_time(within)[..., None]
    strikes = run.forward(times) * np.exp((x[1:] + x[:-1]) / 2 * style.deviation(run, times))
    figures = band("vol", subject.draws("local_vol", times, strikes), level)
    width = np.median((figures["vol_high"] - figures["vol_low"]) / (2 * figures["vol"]), axis=0)
    cells = ax.pcolormesh(x, edges, width, norm=colors.LogNorm(0.01, 1.0), cmap="magma_r")
    for i, edge in enumerate(quoted):
        label = None if i else "edge of the quotes"
        ax.plot(edge, expiries, "o", color="#19b5c4", ms=3, label=label)
    style.mark_events(partial(ax.axhspan, xmin=0.95), subject.events, alpha=1.0)
    ax.set(yscale="log", xlim=(x[0], x[-1]), ylim=(edges[0], edges[-1]))
    style.tenor_axis(ax.yaxis)
    bar = ax.figure.colorbar(cells, ax=ax, extend="both")
    ticks = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
    bar.set_ticks(ticks, labels=[f"±{share:.0%}" for share in ticks])
    bar.minorticks_off()
    title = f"{subject.name('local_vol')}: width of the {level:.0%} band"
    style.finish(ax, title, "deviations from the forward", "time")
    ax.legend(fontsize="small", loc="lower left")
    return ax


def densities(
    posterior: Posterior | Forecast,
    maturities: ArrayLike | None = None,
    *,
    level: float = LEVEL,
    ax: Axes | None = None,
) -> Axes:
    """Plot the risk-neutral density of the log return, in deviations, at a few maturities."""
    ax = style.one_axes(ax)
    x = np.linspace(-4.5, 3, 101)
    subject = Subject.of(posterior)
    times = (
        style.spread_out(subject.run.expiries, 3) if maturities is None else np.ravel(maturities)
    )
    deviation = style.deviation(subject.run, times)[:, None]
    k = checked_points(times[:, None], np.exp(deviation * x))[1]
    density = distribution(subject.surfaces.thinned(128), times, k)[0] * k * deviation
    for i, colour in enumerate(colormaps["viridis"](np.linspace(0, 0.8, len(times)))):
        style.draw_band(ax, x, density[:, i], level, colour, subject.when(times[i]))
    return style.finish(ax, "Risk-neutral densities", "deviations from the forward", "density")


def long_dated(
    posterior: Posterior | Forecast,
    years: float = 10.0,
    *,
    level: float = LEVEL,
    ax: Axes | None = None,
    calendar_time: bool = False,
) -> Axes:
    """Plot local and implied vol at the money, out past the last expiry."""
    ax = style.one_axes(ax)
    subject = Subject.of(posterior, calendar_time)
    expiries = subject.run.knots.maturities
    forward = subject.run.forward
    t = np.geomspace(expiries[0] / 2, max(years, expiries[-1]), 160)
    style.draw_band(
        ax,
        t,
        subject.draws("local_vol", t, forward(t)),
        level,
        BLUE,
        subject.name("local_vol").lower(),
    )
    # Between expiries, implied vol falls over each weekend and says nothing of the market.
    quoted = subject.run.expiries
    t = np.r_[quoted, t[t > quoted[-1]][::-6][::-1]]
    style.draw_band(
        ax, t, subject.draws("implied_vol", t, forward(t)), level, ORANGE, "implied vol"
    )
    ax.axvline(expiries[-1], color=INK, lw=0.8, ls=":", label="last expiry")
    ax.set(xscale="log", ylim=(0, None))
    ax.set_xlim(ax.get_xlim())
    style.mark_events(ax.axvspan, subject.events)
    style.tenor_axis(ax.xaxis)
    return style.finish(ax, f"At the money, with {level:.0%} bands", "maturity", "", percent=True)
