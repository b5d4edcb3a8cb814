"""What the pictures share."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.errors import InputError
from lvgp.market.timing import expiry_dates
from lvgp.model.clock import at_the_money
from lvgp.posterior import Posterior
from lvgp.surfaces.knot_draws import evenly
from lvgp.untyped import Foreign, JsonObject
from lvgp.valuation.tables import band

BLUE = "#1f6fb2"
ORANGE = "#d95f02"
GREY = "#9aa3ab"
INK = "#20262c"
GREEN = "#1b9e77"
PANELS = 6  # The most maturities that a picture shows by default.
_NAMED_EVENTS = 3  # The most events whose moves a legend lists.
_TENORS = {"1d": 1 / 365, "1w": 7 / 365, "2w": 14 / 365, "1m": 1 / 12, "3m": 0.25, "6m": 0.5}
_TENORS |= {f"{years}y": years for years in (1, 2, 5, 10, 30)}
Panels = Sequence[Axes] | NDArray
"""The axes of a picture with several panels, as `plt.subplots` gives them."""


def one_axes(ax: Axes | None, **keywords: Foreign) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=(6.4, 4.4), layout="constrained").add_subplot(**keywords)
    return ax


def many_axes(axes: Panels | None, count: int) -> NDArray:
    """Return `count` of the given axes, or those of a new figure."""
    if axes is None:
        import matplotlib.pyplot as plt

        columns = min(count, 3)
        rows = -(-count // columns)
        figure = plt.figure(figsize=(4 * columns, 3.1 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    axes = np.ravel(np.asarray(axes, object))
    if len(axes) < count:
        raise InputError(f"This picture has {count} panels, but {len(axes)} axes were given.")
    return axes[:count]


def finish(
    ax: Axes, title: str, x: str, y: str, *, legend: bool = True, percent: bool = False
) -> Axes:
    """Give a plot its title, labels, grid and legend."""
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, loc="left", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.2)
    if x == "strike":
        ax.locator_params("x", nbins=5)
    if percent:
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    if legend:
        ax.legend(edgecolor="none", framealpha=0.8, fontsize="small")
    return ax


def limits(draws: NDArray, level: float, deviations: float | None) -> tuple[NDArray, NDArray]:
    """Return the ends of the central band, or else those so many sds about the mean.

    The second kind stops at zero, as vols and prices do.
    """
    figures = band("y", draws, level)
    if deviations is None:
        return figures["y_low"], figures["y_high"]
    if not 0 < deviations < np.inf:
        raise InputError(f"deviations is {deviations}; give a positive number, such as 2.")
    reach = deviations * figures["y_sd"]
    return np.maximum(figures["y"] - reach, 0), figures["y"] + reach


def band_name(level: float, deviations: float | None) -> str:
    """Return a band's width as a legend words it."""
    return f"{level:.0%}" if deviations is None else f"±{deviations:g} sd"


def draw_band(
    ax: Axes,
    x: ArrayLike,
    draws: NDArray,
    level: float,
    colour: Foreign = BLUE,
    label: str | None = None,
    deviations: float | None = None,
) -> None:
    """Draw the mean of `draws` along `x`, inside its band."""
    name = f"{band_name(level, deviations)} band" if label is None else None
    ax.fill_between(
        x, *limits(draws, level, deviations), color=colour, alpha=0.25, lw=0, label=name
    )
    ax.plot(x, draws.mean(axis=0), color=colour, lw=1.3, label=label)


def tenor(years: float) -> str:
    """Word a maturity in days, or from a year on in years."""
    days = round(365 * years)
    return f"{days} day{'s' * (days != 1)}" if years < 1 else f"{years:.1f} years"


def date_and_tenor(stamp: pd.Timestamp, years: float) -> str:
    """Word a maturity as its date and its tenor, or without a stamp as the tenor alone."""
    date = expiry_dates(stamp, np.array([years]))[0]
    return f"{date} ({tenor(years)})" if date else tenor(years)


def mark_events(span: Callable, events: list[JsonObject], alpha: float = 0.2) -> None:
    """Shade each event's interval with a `span` of some axes, and name the implied moves."""
    moves = [f"{event['implied_move']:.1%}" for event in events]
    for number, event in enumerate(events):
        size = f"of {', '.join(moves)}" if len(moves) <= _NAMED_EVENTS else f"({len(moves)})"
        label = None if number else f"event{'s' * (len(moves) > 1)} {size}"
        span(event["start"], event["end"], color=GREEN, alpha=alpha, lw=1, label=label)


def tenor_ticks(low: float, high: float) -> tuple[list[float], list[str]]:
    """Return the years and the labels of the usual tenors between two maturities."""
    inside = {name: t for name, t in _TENORS.items() if low <= t <= high}
    if len(inside) < 2:
        inside = {tenor(t): t for t in (low, high)}
    return list(inside.values()), list(inside)


def tenor_axis(axis: Axis) -> None:
    """Label an axis that is already logarithmic."""
    axis.set_ticks(*tenor_ticks(*axis.get_view_interval()))
    axis.set_minor_locator(ticker.NullLocator())


def spread_out(maturities: ArrayLike, count: int) -> NDArray:
    """Return a few of the maturities, with the first and the last among them."""
    values = np.unique(maturities)
    return values[evenly(len(values), count)]


def deviation(posterior: Posterior, maturity: ArrayLike) -> NDArray:
    """Return the at-the-money implied vol times the root of time, as the quotes have it."""
    expiries, variances, _ = at_the_money(posterior.fitted)
    clock = posterior.knots.timeline.elapsed
    vols = np.sqrt(variances / clock(expiries))
    return np.interp(clock(maturity), clock(expiries), vols) * np.sqrt(clock(maturity))


def quoted_deviations(posterior: Posterior, maturity: NDArray) -> NDArray:
    """Return the lowest and the highest quoted strike, in deviations from the forward."""
    edges = np.array(posterior.quoted_range(maturity)) / posterior.forward(maturity)
    return np.log(edges) / deviation(posterior, maturity)


def strike_grid(
    posterior: Posterior, maturity: NDArray, points: int, margin: float = 0.0
) -> NDArray:
    """Return `points` strikes for each maturity, across the quotes but not the far wings."""
    low, high = quoted_deviations(posterior, maturity)
    low = np.clip(low, -4.5, -0.5) - margin
    high = np.clip(high, 0.5, 3) + margin
    steps = deviation(posterior, maturity) * np.linspace(low, high, points)
    return (posterior.forward(maturity) * np.exp(steps)).T
