"""Pictures of the local-volatility surface and its uncertainty."""

from typing import Any

import numpy as np
from matplotlib import colormaps, colors
from numpy.typing import ArrayLike

from lvgp.dynamics.forecasts import Forecast
from lvgp.market.contracts import checked_points
from lvgp.posterior import Posterior
from lvgp.report import style
from lvgp.report.style import BLUE, GREY, INK, ORANGE
from lvgp.report.subject import QUANTITIES, Subject
from lvgp.settings import LEVEL
from lvgp.valuation.smiles import distribution
from lvgp.valuation.tables import band


def local_vol_slices(
    posterior: Posterior | Forecast,
    maturities: ArrayLike | None = None,
    *,
    truth: Any = None,
    level: float = LEVEL,
    axes: Any = None,
    realised: Posterior | None = None,
    deviations: float | None = None,
) -> np.ndarray:
    """Local vol against strike, by default midway between expiries. `truth` takes (t, K).

    `realised` is a run to draw beside it, such as that of the date that a forecast was for.
    `deviations` makes the bands so many sds about the mean.
    """
    subject = Subject.of(posterior)
    run, knots = subject.run, subject.run.knots
    middles = style.spread_out(subject.interval_middles, style.PANELS)
    times = middles if maturities is None else np.ravel(maturities)
    axes, column = style.many_axes(axes, len(times)), times[:, None]
    ends = np.maximum(knots.maturities[knots.row_of(knots.timeline.elapsed(times))], times)
    strikes, units = style.strike_grid(run, ends, 90, margin=0.3), subject.strike_unit(column)
    draws = subject.draws("local_vol", column, strikes)
    centres = subject.centre("local_vol", column, strikes)
    if realised is not None:
        like = subject.like_strikes(realised, column, strikes)
        came = Subject.of(realised).draws("local_vol", column, like)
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
        ax.set(xlim=(x[0], x[-1]), ylim=(0, None))
        title = f"Local vol at {style.tenor(t)}"
        style.finish(ax, title, subject.strike_label, "", legend=i == 0, percent=True)
    return axes


def term_structure(
    posterior: Posterior | Forecast,
    quantity: str = "local_vol",
    *,
    label: str | None = None,
    level: float = LEVEL,
    deviations: float | None = None,
    ax: Any = None,
) -> Any:
    """`local_vol`, `implied_vol` or `price` at the money, up to the last expiry.

    Each call on the same `ax` takes another colour, so that runs can be compared.
    """
    subject, ax = Subject.of(posterior), style.one_axes(ax)
    t = np.linspace(subject.interval_middles[0], subject.run.expiries[-1], 120)
    colour = (BLUE, ORANGE, INK, GREY)[len(ax.lines) % 4]
    draws = subject.draws(quantity, t, subject.run.forward(t))
    style.draw_band(ax, t, draws, level, colour, label, deviations)
    title = f"{QUANTITIES[quantity]} at the money"
    return style.finish(ax, title, "years", "", percent=quantity != "price")


def uncertainty_map(
    posterior: Posterior | Forecast, *, level: float = LEVEL, ax: Any = None
) -> Any:
    """Half of the band's width as a share of local vol, with the edges of the quotes."""
    ax, subject = style.one_axes(ax), Subject.of(posterior)
    run, knots = subject.run, subject.run.knots
    edges = np.geomspace(knots.maturities[0] / 2, 2 * knots.maturities[-1], 61)
    times, x = np.sqrt(edges[1:] * edges[:-1])[:, None], np.linspace(-7, 4, 67)
    strikes = run.forward(times) * np.exp((x[1:] + x[:-1]) / 2 * knots.vol * np.sqrt(times))
    figures = band("vol", subject.draws("local_vol", times, strikes), level)
    width = (figures["vol_high"] - figures["vol_low"]) / (2 * figures["vol"])
    cells = ax.pcolormesh(x, edges, width, norm=colors.LogNorm(0.02, 1.0), cmap="magma_r")
    t = run.expiries
    for i, edge in enumerate(run.quoted_range(t)):
        deviations = np.log(edge / run.forward(t)) / (knots.vol * np.sqrt(t))
        ax.plot(
            deviations,
            t,
            ".-",
            color="#19b5c4",
            lw=1,
            ms=4,
            label=None if i else "edge of the quotes",
        )
    ax.set(yscale="log", xlim=(x[0], x[-1]))
    style.tenor_axis(ax.yaxis)
    bar = ax.figure.colorbar(cells, ax=ax, extend="both")
    shares = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
    bar.set_ticks(shares, labels=[f"±{share:.0%}" for share in shares])
    bar.minorticks_off()
    style.finish(
        ax, f"Relative width of the {level:.0%} band", "deviations from the forward", "time"
    )
    ax.legend(fontsize="small", loc="lower left")
    return ax


def densities(
    posterior: Posterior | Forecast,
    maturities: ArrayLike | None = None,
    *,
    level: float = LEVEL,
    ax: Any = None,
) -> Any:
    """Risk-neutral densities of the standardised log return, so that maturities share a scale."""
    ax, x = style.one_axes(ax), np.linspace(-4.5, 3, 101)
    subject = Subject.of(posterior)
    times = (
        style.spread_out(subject.run.expiries, 3) if maturities is None else np.ravel(maturities)
    )
    deviation = subject.run.knots.vol * np.sqrt(times)[:, None]
    k = checked_points(times[:, None], np.exp(deviation * x))[1]
    density = distribution(subject.surfaces.thinned(128), times, k)[0] * k * deviation
    for i, colour in enumerate(colormaps["viridis"](np.linspace(0, 0.8, len(times)))):
        style.draw_band(ax, x, density[:, i], level, colour, style.tenor(times[i]))
    return style.finish(ax, "Risk-neutral densities", "deviations from the forward", "density")


def long_dated(
    posterior: Posterior | Forecast, years: float = 10.0, *, level: float = LEVEL, ax: Any = None
) -> Any:
    """At-the-money local and implied vol, out past the last expiry."""
    ax, subject = style.one_axes(ax), Subject.of(posterior)
    expiries, forward = subject.run.knots.maturities, subject.run.forward
    t = np.geomspace(expiries[0] / 2, max(years, expiries[-1]), 160)
    style.draw_band(ax, t, subject.draws("local_vol", t, forward(t)), level, BLUE, "local vol")
    t = t[::-6][::-1]
    style.draw_band(
        ax, t, subject.draws("implied_vol", t, forward(t)), level, ORANGE, "implied vol"
    )
    ax.axvline(expiries[-1], color=INK, lw=0.8, ls=":", label="last expiry")
    ax.set(xscale="log", ylim=(0, None))
    style.tenor_axis(ax.xaxis)
    return style.finish(ax, f"At the money, with {level:.0%} bands", "maturity", "", percent=True)
