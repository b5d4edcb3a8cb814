"""The parts of a page, and those that describe the market: its clock, events and carry."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lvgp.market.calendars import NONE
from lvgp.posterior import Posterior
from lvgp.report import style


class Picture(NamedTuple):
    title: str
    png: str


class Section(NamedTuple):
    title: str
    text: str = ""
    pictures: tuple[Picture, ...] = ()
    small: bool = False
    items: tuple[str, ...] = ()
    table: Any = None


def market_sections(posterior: Posterior) -> list[Section]:
    record, t = posterior.record, posterior.expiries
    clock, forward, discount = record.get("clock", {}), posterior.forward(t), posterior.discount(t)
    text = f"The calendar is {record.get('calendar', NONE)}. "
    if "night" in clock:
        text += (
            f"A night has {clock['night']:.0%} of a trading day's variance, and a shut day "
            f"{clock['shut_day']:.0%}. "
        )
    events = pd.DataFrame(record.get("events", []))
    text += (
        "These intervals hold an event."
        if len(events)
        else "No interval stands out as holding an event."
    )
    carry = {
        "maturity": t,
        "forward": forward,
        "forward sd": forward * posterior.surfaces.forward_ratio(t).std(axis=0),
        "rate": -np.log(discount) / t,
    }
    curves, risky = posterior.knots.curves, posterior.knots.curves.risky()
    if not curves.futures:
        name = "borrow" if len(curves.dividends.times) else "dividends and borrow"
        carry[f"{name}, as a yield"] = -np.log(risky.forward(t) * discount / risky.spot) / t
    schedule = (
        f"A cash dividend of {amount:g} is scheduled at {style.tenor(time)}."
        for time, amount in zip(*curves.dividends, strict=True)
        if time <= t[-1]
    )
    terms = f"Exercise is {record.get('exercise', 'european').title()}."
    terms += " Each expiry has its own future." * curves.futures
    if effect := record.get("maturity_effect"):
        terms += (
            " A year from delivery, one has {vol_ratio:.0%} of its final vol, with a 90% band of "
            "{vol_ratio_low:.0%} to {vol_ratio_high:.0%}."
        ).format(**effect)
    steps = (
        f"The forward steps down by {step['amount']:.3g} between {style.tenor(step['start'])} and "
        f"{style.tenor(step['end'])}, as a dividend would make it."
        for step in record.get("forward_steps", [])
    )
    return [
        Section(
            "Trading time and events",
            text,
            table=events.rename(columns=lambda n: n.replace("_", " ")).map(_joined)
            if len(events)
            else None,
        ),
        Section("Forwards", terms, items=(*schedule, *steps), table=pd.DataFrame(carry)),
    ]


def _joined(cell: Any) -> Any:
    return ", ".join(cell) if isinstance(cell, list) else cell
