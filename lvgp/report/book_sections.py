"""The parts of a page that are about a book: its value, marks, change and scenarios."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.errors import worded
from lvgp.options.queries import NOTABLE_SHRINK
from lvgp.posterior import Posterior
from lvgp.report import book_plots
from lvgp.report.formats import long_date, money_format, percent, plain
from lvgp.report.sections import Section, picture, with_expiries
from lvgp.report.verdict import Finding
from lvgp.risk.attribution import PARTS
from lvgp.untyped import Foreign, JsonObject
from lvgp.valuation.books import position_names

_ROWS = 200  # The most rows that one of the page's tables shows.
_GREEKS = "delta", "gamma", "vega", "theta"
_BANDS = {True: "exceeds", False: "lies within"}
_RULES = {
    "local-vol": "local vol stays fixed in strike",
    "sticky-strike": "each strike keeps its implied vol",
    "sticky-moneyness": "the smile moves with it",
}


class Part(NamedTuple):
    """What one result adds to a page: answers at the top, sections below, and its warnings."""

    findings: list[Finding]
    sections: list[Section]
    warnings: Sequence[str] = ()


def book_parts(
    run: Posterior,
    valued: JsonObject,
    change: JsonObject | None,
    moved: pd.DataFrame | None,
) -> list[Part]:
    """Return the parts for the results of `value`, and of any `explain` and `scenarios`."""
    parts = [_value_part(valued), _marks_part(valued)]
    if change is not None:
        said = [f"For the change: {x}" for x in change["warnings"] if x not in valued["warnings"]]
        said += map(worded, _second_reading(valued, change))
        parts.append(_change_part(change)._replace(warnings=said))
    if moved is not None:
        parts.append(_scenarios_part(moved))
    parts = [x._replace(warnings=_with_ids(x.warnings, valued["positions"])) for x in parts]
    return [*parts, Part([], [_positions_section(valued["positions"])]), hedges_part(run, valued)]


def _with_ids(warnings: Sequence[str], positions: pd.DataFrame) -> list[str]:
    """Add the ids to the lines that a warning opens with, since a reader may not have the file."""
    ids = dict(zip(positions["row"].astype(str), positions.get("id", ()), strict=False))

    def named(line: re.Match) -> str:
        return f"{line[0]} ({ids[line[0]]})" if ids.get(line[0]) else line[0]

    def opening(lines: re.Match) -> str:
        return re.sub(r"\d+", named, lines[0])

    return [re.sub(r"^Lines? \d+(, \d+)*", opening, text) for text in warnings]


def _second_reading(valued: JsonObject, change: JsonObject) -> list[str]:
    """Say so if the book that was carried from the earlier run is not the one that is valued."""
    gap = abs(valued["value"] - change["value_after"])
    if gap <= max(valued["value_high"] - valued["value_low"], 1e-9 * abs(valued["value"])):
        return []
    money = money_format(valued["value"], change["value_after"])
    return [
        f"The earlier book, carried to this date, is worth {money(change['value_after'])}, but the "
        f"book as it is given for this date is worth {money(valued['value'])}. Trades, fixings or "
        "maturities in years make them differ; give the earlier one as --previous-book."
    ]


def _rule(dynamics: str) -> str:
    """Return a sentence that says how the smile moves with the spot."""
    return f"As the spot moves, {_RULES[dynamics]} ({dynamics})."


def _named(positions: pd.DataFrame, **columns: Foreign) -> pd.DataFrame:
    """Return a table of some columns, after those that tell the positions apart."""
    names = {"position": position_names(positions), "line": positions["row"].astype(str)}
    return pd.DataFrame(names | columns)


def _some_of(shown: pd.DataFrame, whole: pd.DataFrame) -> str:
    """Return a sentence that says that a table is cut short, or nothing if it is whole."""
    return f" These are the first {len(shown):,} of {len(whole):,}." * (len(shown) < len(whole))


def _value_part(found: JsonObject) -> Part:
    """Return the value with its band, Greeks and any model range."""
    money = money_format(found["value_low"], found["value_high"], found["positions"]["value"])
    shown = {name: money(x) for name, x in found.items() if isinstance(x, float)}
    answer = (
        "{value}, with a 90% band of {value_low} to {value_high}. The prudent value is "
        "{prudent_value}, which is a reserve of {reserve}. "
    )
    if "models" in found:
        answer += (
            "Over models it ranges from {model_low} to {model_high}, which is a model reserve of "
            "{model_reserve}. "
        )
    greeks = pd.DataFrame(
        [
            (
                name,
                *map(
                    money_format(found[name]), (found[name + end] for end in ("", "_low", "_high"))
                ),
            )
            for name in _GREEKS
        ],
        columns=["Greek", "mean", "90% band from", "to"],
    )
    text = (
        f"{_rule(found['smile_dynamics'])} Vega is for a vol point, and theta for a calendar day."
    )
    plots = book_plots.value_distribution, book_plots.uncertainty_shares
    return Part(
        [Finding("What is the book worth?", answer.format(**shown) + found["scope"], "plain")],
        [
            Section("The book", text, tuple(picture(plot, found) for plot in plots), table=greeks),
            *_model_sections(found),
        ],
        found["warnings"],
    )


def _positions_section(positions: pd.DataFrame) -> Section:
    """Return the table of positions, with those that matter most to the band first."""
    shown = positions.sort_values("uncertainty_share", key=abs, ascending=False).head(_ROWS)
    money = money_format(shown["value"])
    table = _named(
        shown,
        payoff=(shown["payoff"] + " " + shown["type"].fillna("").astype(str)).str.removeprefix(
            "vanilla "
        ),
        strike=shown["strike"],
        expiry=shown["expiry"].where(shown["expiry"].notna(), shown["maturity"]),
        **{name: shown[name] for name in ("quantity", "multiplier", "price") if name in shown},
        value=shown["value"].map(money),
        sd=shown["value_sd"].map(money),
        **{name: shown[name].map(money_format(shown[name])) for name in _GREEKS},
        of_variance=shown["uncertainty_share"].map(percent),
    )
    text = "Those that matter most to the band come first." + _some_of(shown, positions)
    return Section("Positions", text, table=table)


def _model_sections(found: JsonObject) -> list[Section]:
    """Return the section on model risk, if the book was valued under other models."""
    if not found.get("models"):
        return []
    text = (
        "Each model is stochastic local vol, calibrated to the same surface. The error is that of "
        "Monte Carlo. The last two columns are its largest misses of the quotes, in vol points."
    )
    table = pd.DataFrame(found["models"]).drop(columns=["law", "start"])
    misses = ["repricing_error", "wing_error"]
    amounts = ["value", "error"]
    table[misses] = (100 * table[misses]).round(2)
    table[amounts] = table[amounts].map(money_format(table["value"]))
    return [Section("Model risk", text, (picture(book_plots.model_range, found),), table=table)]


def hedges_part(run: Posterior, found: JsonObject) -> Part:
    """Return where the book's vega lies, and any quotes that hold a notable share of its band."""
    by_expiry = found["vega_by_expiry"].sort_values("vega", key=abs, ascending=False).head(10)
    by_expiry = by_expiry.assign(vega=by_expiry["vega"].map(money_format(by_expiry["vega"])))
    text = "It is the gain from one vol point on the quotes. The table has the largest expiries."
    tighten = found["tighten"][found["tighten"]["band_shrink"] >= NOTABLE_SHRINK]
    if tighten.empty:
        text += (
            " The band rests on no single quote: halving any one's error would shrink it by under "
            f"{NOTABLE_SHRINK:.0%}."
        )
    sections = [
        Section(
            "Vega",
            text,
            (picture(book_plots.vega_map, found),),
            table=with_expiries(run, by_expiry.sort_values("maturity")),
        )
    ]
    if len(tighten):
        table = tighten[["maturity", "strike", "type", "bid", "ask"]]
        table = with_expiries(run, table).assign(band_shrink=tighten["band_shrink"].map(percent))
        text = (
            "Band shrink is the share of the band that would go if the quote's error were halved."
        )
        sections.append(Section("The quotes that the band rests on", text, table=table))
    return Part([], sections)


def _marks_part(found: JsonObject) -> Part:
    """Return the verdict on the book's marks, and the table of any exceptions."""
    if not found.get("marks"):
        return Part([], [])
    exceptions = found["exceptions"]
    question = "Are the marks inside their bands?"
    money = money_format(exceptions["mark_gap"], found["mark_excess"])
    way = "more" if found["mark_excess"] > 0 else "less"
    total = f"Together the marks come to {money(abs(found['mark_excess']))} {way} than the values."
    if exceptions.empty:
        return Part([Finding(question, f"Yes, all {found['marks']:,}. {total}", "good")], [])
    shown = exceptions.head(_ROWS)
    answer = (
        f"{len(exceptions):,} of {found['marks']:,} marked positions lie outside, by "
        f"{money(found['mark_gap'])} in all. The largest is {position_names(shown)[0]}, by "
        f"{money(shown['mark_gap'].iloc[0])}. {total}"
    )
    table = _named(
        shown,
        gap=shown["mark_gap"].map(money),
        mark_is=shown["mark_status"],
        mark=shown["mark"],
        band_from=shown["mark_low"],
        to=shown["mark_high"],
        quantity=shown["quantity"],
    )
    text = (
        "The gap is the money by which a mark lies outside its 90% band. A listed option's band "
        "includes its bid and ask." + _some_of(shown, exceptions)
    )
    return Part([Finding(question, answer, "bad")], [Section("Exceptions", text, table=table)])


def _change_part(found: JsonObject) -> Part:
    """Return the change since an earlier run, as `lvgp.explain` gives it."""
    amounts = "pnl", *PARTS, "residual"
    positions = found["positions"]
    shown = positions.sort_values("pnl", key=abs, ascending=False).head(_ROWS)
    money = money_format(shown[list(amounts)], [found[name] for name in amounts])
    since = long_date(found["date_before"]) if found["date_before"] else "the earlier run"
    parts = ", ".join(f"{name} {money(found[name])}" for name in PARTS)
    answer = (
        f"The book {'gained' if found['pnl'] >= 0 else 'lost'} {money(abs(found['pnl']))} since "
        f"{since}: {parts}, and a residual of {money(found['residual'])}. "
        f"The change {_BANDS[found['exceeds_bands']]} the two runs' bands, and its part from vol "
        f"{_BANDS[found['vol_exceeds_bands']]} them."
    )
    text = (
        f"The spot went from {plain(found['spot_before'])} to {plain(found['spot_after'])}, and "
        f"the value from {money(found['value_before'])} to {money(found['value_after'])}"
        + f", with {money(found['cash'])} of cash" * bool(found["cash"])
        + ". Each strike keeps its implied vol until the step for vol."
        + _some_of(shown, positions)
    )
    columns = {"change" if name == "pnl" else name: shown[name].map(money) for name in amounts}
    table = _named(shown, **columns, exceeds_bands=shown["exceeds_bands"], event=shown["event"])
    pictures = (picture(book_plots.change_by_cause, found),)
    return Part(
        [Finding("What has changed?", answer, "plain")],
        [Section(f"The change since {since}", text, pictures, table=table)],
    )


def _scenarios_part(found: pd.DataFrame) -> Part:
    """Return the table of `lvgp.scenarios`."""
    money = money_format(found["pnl"])
    worst = found.loc[found["pnl"].idxmin()]
    answer = (
        f"The worst of {len(found):,} is a {'loss' if worst['pnl'] < 0 else 'gain'} of "
        f"{money(abs(worst['pnl']))}, with the spot moved by {worst['spot_move']:+.1%} and vol by "
        f"{100 * worst['vol_move']:+.3g} points"
        + f", after {worst['days']:g} days"
        * bool(worst["days"])
    )
    table = pd.DataFrame(
        {
            "spot": found["spot_move"].map("{:+z.1%}".format),
            "vol points": (100 * found["vol_move"]).map("{:+z.3g}".format),
            "days": found["days"],
            "change": found["pnl"].map(money),
            "90% band from": found["pnl_low"].map(money),
            "to": found["pnl_high"].map(money),
            "value": found["value"].map(money),
        }
    )
    text = f"{_rule(found['smile_dynamics'].iloc[0])} The bands cover calibration, not that rule."
    pictures = (picture(book_plots.scenario_profiles, found),) if np.ptp(found["pnl"]) else ()
    return Part(
        [Finding("What could it lose in the scenarios?", f"{answer}.", "plain")],
        [Section("Scenarios", text, pictures, table=table)],
        found.attrs["warnings"],
    )
