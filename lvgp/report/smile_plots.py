"""Pictures of implied vols and prices against strike, beside the quotes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.files.sources import Source
from lvgp.market import black
from lvgp.market.contracts import checked_axis
from lvgp.market.reader import read_quotes
from lvgp.market.selection import as_calls, select_market
from lvgp.options.queries import LEVEL
from lvgp.posterior import Posterior
from lvgp.report import style
from lvgp.report.style import INK, ORANGE, Panels
from lvgp.report.subject import QUANTITIES, Subject
from lvgp.series.forecasts import Forecast

_POINTS = 80  # The strikes along one curve.
_CONTRACT = ["maturity", "strike"]


def smiles(
    posterior: Posterior | Forecast,
    maturities: ArrayLike | None = None,
    *,
    held_out: Source | None = None,
    level: float = LEVEL,
    axes: Panels | None = None,
    realised: Posterior | None = None,
    deviations: float | None = None,
    nearest: bool = True,
) -> NDArray:
    """Plot implied vols with bid-ask bars, at the expiries nearest to `maturities`.

    By default it shows six expiries.

    With `nearest=False` they are at those very maturities, quoted or not. Of `held_out`, the quotes
    that were not fitted are shown. `realised` is the run of the date that a forecast was for.
    `deviations` makes the band so many sds about the mean.
    """
    subject = Subject.of(posterior)
    shown = _shown_quotes(subject, held_out, realised)
    times = _times(subject, shown, maturities, nearest)
    return _panels(subject, "implied_vol", times, shown, (level, deviations), axes)


def prices(
    posterior: Posterior | Forecast,
    maturities: ArrayLike | None = None,
    *,
    held_out: Source | None = None,
    level: float = LEVEL,
    axes: Panels | None = None,
    deviations: float | None = None,
    nearest: bool = True,
) -> NDArray:
    """Plot call prices on a log scale, against the spreads. The arguments are as in `smiles`."""
    subject = Subject.of(posterior)
    shown = _shown_quotes(subject, held_out, None)
    times = _times(subject, shown, maturities, nearest)
    axes = _panels(subject, "price", times, shown, (level, deviations), axes)
    for ax in axes:
        ax.set_yscale("log")
    return axes


def _shown_quotes(
    subject: Subject, held_out: Source | None, realised: Posterior | None
) -> dict[str, pd.DataFrame]:
    """Return the quotes to draw, by their label. A forecast has none of its own."""
    shown = {} if subject.is_forecast else {"quotes": subject.run.fitted}
    if held_out is not None:
        held = pd.DataFrame(read_quotes(held_out))
        held = held[select_market(held) == ""]
        fitted = pd.MultiIndex.from_frame(shown.get("quotes", held.iloc[:0])[_CONTRACT])
        shown["held out"] = held[~pd.MultiIndex.from_frame(held[_CONTRACT]).isin(fitted)]
    if realised is not None:
        shown["realised"] = realised.fitted
    return shown


def _times(
    subject: Subject, shown: dict[str, pd.DataFrame], maturities: ArrayLike | None, nearest: bool
) -> NDArray:
    """Return the maturity of each panel, in years."""
    quoted = [table["maturity"] for table in shown.values()]
    expiries = np.unique(np.concatenate(quoted or [subject.run.expiries]))
    if maturities is None:
        return style.spread_out(expiries, style.PANELS)
    wanted = checked_axis(maturities)
    if not (nearest and quoted):
        return wanted
    return expiries[np.abs(expiries - wanted[:, None]).argmin(axis=1)]


def _panels(
    subject: Subject,
    quantity: str,
    times: NDArray,
    shown: dict[str, pd.DataFrame],
    width: tuple[float, float | None],
    axes: Panels | None,
) -> NDArray:
    """Draw a panel for each of the `times`. `width` is the band's level and its number of sds."""
    axes = style.many_axes(axes, len(times))
    units = subject.strike_unit(times)[:, None]
    groups = [
        {label: _on_axis(subject, table[table["maturity"] == t]) for label, table in shown.items()}
        for t in times
    ]
    places = style.strike_grid(subject.run, times, _POINTS) / units
    for i, group in enumerate(groups):
        if quoted := [x for table in group.values() for x in table["place"]]:
            places[i] = np.linspace(min(quoted), max(quoted), _POINTS)
    draws = subject.draws(quantity, times[:, None], places * units)
    for i, ax in enumerate(axes):
        style.draw_band(ax, places[i], draws[:, i], width[0], deviations=width[1])
        for label, quotes in groups[i].items():
            if len(quotes):
                _draw_quotes(ax, quotes, quantity, label)
        title = f"{QUANTITIES[quantity]} at {subject.when(times[i])}"
        style.finish(
            ax, title, subject.strike_label, "", legend=i == 0, percent=quantity != "price"
        )
    return axes


def _on_axis(subject: Subject, quotes: pd.DataFrame) -> pd.DataFrame:
    """Add the column `place`, which is each quote's position on the horizontal axis."""
    return quotes.assign(place=quotes["strike"] / (quotes["forward"] if subject.is_forecast else 1))


def _draw_quotes(ax: Axes, quotes: pd.DataFrame, quantity: str, label: str) -> None:
    """Draw each quote as a dot at its mid, on a bar from its bid to its ask."""
    premium = quotes["exercise_premium"]
    colour = INK if label == "quotes" else ORANGE
    if quantity == "price":
        bid, mid, ask = (as_calls(quotes)[side] - premium for side in ("bid", "price", "ask"))
    else:
        bid, ask = (black.table_implied_vol(quotes, quotes[x] - premium) for x in ("bid", "ask"))
        mid = quotes["implied_vol"]
    ax.vlines(quotes["place"], bid, ask, color=colour, lw=0.6, alpha=0.7)
    size = 3.0 if len(quotes) < 50 else 1.5
    ax.plot(quotes["place"], mid, "o", ms=size, mew=0, color=colour, label=label)
