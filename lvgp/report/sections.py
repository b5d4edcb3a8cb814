"""The parts of a page, and those that describe the market: its clock, events and carry."""

import base64
import io
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from lvgp.market.timing import expiry_dates
from lvgp.posterior import Posterior
from lvgp.report import style
from lvgp.report.formats import percent, plain
from lvgp.untyped import Foreign


class Picture(NamedTuple):
    """One picture of a page."""

    title: str
    png: str  # The file's bytes, in base 64.


class Section(NamedTuple):
    """A heading of a page, with the text, pictures, list and table under it."""

    title: str
    text: str = ""
    pictures: tuple[Picture, ...] = ()
    small: bool = False  # Whether the pictures are panels, several to a row.
    items: tuple[str, ...] = ()
    table: Foreign = None


def picture(plot: Callable, *arguments: Foreign, projection: str | None = None) -> Picture:
    """Call a function of `lvgp.plots` with the `arguments`, and return what it draws."""
    ax = Figure((5.6, 4.0), layout="constrained").add_subplot(projection=projection)
    return _rendered(plot(*arguments, ax=ax))


def panels(plot: Callable, posterior: Posterior) -> tuple[Picture, ...]:
    """Make a picture of each panel, so that they flow on a narrow screen."""
    most = max(style.PANELS, len(posterior.surfaces.hyperparameters))
    axes = [Figure((3.9, 2.8), layout="constrained").add_subplot() for _ in range(most)]
    return tuple(map(_rendered, plot(posterior, axes=axes)))


def _rendered(ax: Foreign) -> Picture:
    """Return the figure of these axes as a picture."""
    ax.figure.savefig(buffer := io.BytesIO(), format="png", dpi=140)
    return Picture(ax.get_title("left"), base64.b64encode(buffer.getvalue()).decode())


def with_expiries(posterior: Posterior, table: pd.DataFrame) -> pd.DataFrame:
    """Replace a table's `maturity` by the expiry's date, if the run has one, and its days."""
    maturity = table["maturity"]
    table = table.drop(columns="maturity")
    # Tenths of a day tell a morning's settlement from the same evening's.
    table.insert(0, "days", (365 * maturity).map("{:,.1f}".format))
    if posterior.dating.stamp is not pd.NaT:
        table.insert(
            0, "expiry", pd.Series(expiry_dates(posterior.dating.stamp, maturity), table.index)
        )
    return table


def market_sections(posterior: Posterior) -> list[Section]:
    """Return the sections on the run's trading time, events and forwards."""
    record = posterior.record
    t = posterior.expiries
    clock = record["clock"]
    forward = posterior.forward(t)
    discount = posterior.discount(t)
    text = f"The calendar is {record['calendar']}. "
    if "night" in clock:
        text += (
            f"A night has {clock['night']:.0%} of a trading day's variance, and a shut day "
            f"{clock['shut_day']:.0%}. "
        )
    stamp = posterior.dating.stamp
    events = pd.DataFrame(
        {
            "after": style.date_and_tenor(stamp, event["start"]),
            "by": style.date_and_tenor(stamp, event["end"]),
            "implied move": percent(event["implied_move"]),
            "days of variance added": round(event["extra_days"], 1),
            "given as": ", ".join(event["known"]),
        }
        for event in record["events"]
    )
    text += (
        "These intervals hold an event."
        if len(events)
        else "No interval stands out as holding an event."
    )
    carry = {
        "maturity": t,
        "forward": forward,
        "forward sd": [
            plain(x, 2) for x in forward * posterior.surfaces.forward_ratio(t).std(axis=0)
        ],
        "rate": [percent(x, 2) for x in -np.log(discount) / t],
    }
    curves = posterior.knots.curves
    risky = posterior.knots.curves.risky()
    if not curves.futures:
        name = "borrow" if len(curves.dividends.times) else "dividends and borrow"
        yields = -np.log(risky.forward(t) * discount / risky.spot) / t
        carry[f"{name}, as a yield"] = [percent(x, 2) for x in yields]
    schedule = (
        f"A cash dividend of {amount:g} is scheduled at {style.date_and_tenor(stamp, time)}."
        for time, amount in zip(*curves.dividends, strict=True)
        if time <= t[-1]
    )
    terms = f"Exercise is {record['exercise'].title()}."
    terms += " Each expiry has its own future." * curves.futures
    if effect := record.get("maturity_effect"):
        terms += (
            " A year from delivery, one has {vol_ratio:.0%} of its final vol, with a 90% band of "
            "{vol_ratio_low:.0%} to {vol_ratio_high:.0%}."
        ).format(**effect)
    steps = (
        f"The forward steps down by {step['amount']:.3g} between "
        f"{style.date_and_tenor(stamp, step['start'])} and "
        f"{style.date_and_tenor(stamp, step['end'])}, as a dividend would make it."
        for step in record["forward_steps"]
    )
    return [
        Section("Trading time and events", text, table=events if len(events) else None),
        Section(
            "Forwards",
            terms,
            items=(*schedule, *steps),
            table=with_expiries(posterior, pd.DataFrame(carry)),
        ),
    ]
