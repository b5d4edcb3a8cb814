"""One HTML file that needs no network."""

import json
import os
import re
from collections.abc import Mapping
from functools import partial
from importlib.resources import files

import jinja2
import pandas as pd
from numpy.typing import ArrayLike

from lvgp.calibration import validation
from lvgp.calibration.assessment import recovery
from lvgp.errors import InputError, flag, require_choice, worded
from lvgp.files.sources import Source
from lvgp.market.synthetic import SyntheticMarket
from lvgp.outputs import PAGE, require_output
from lvgp.posterior import Posterior, load
from lvgp.report import (
    book_sections,
    fit_plots,
    formats,
    series_plots,
    smile_plots,
    solid_plots,
    surface_plots,
)
from lvgp.report.formats import long_date
from lvgp.report.sections import Section, market_sections, panels, picture, with_expiries
from lvgp.report.verdict import Finding, run_verdict, series_verdict, series_warnings
from lvgp.risk.attribution import explain
from lvgp.risk.scenarios import scenarios as revalue
from lvgp.risk.spots import Spots
from lvgp.runs.record import Record
from lvgp.runtime import atomic
from lvgp.series.folder import Series, load_series
from lvgp.series.scoring import backtest
from lvgp.untyped import JsonObject
from lvgp.user_model import by_name
from lvgp.valuation.model_risk.family import Models
from lvgp.valuation.value import value

_WORST = 12  # How many of the worst-fitted quotes the page lists.
_NUMBER = re.compile(r"([-+]?[\d,]+(\.\d+)?%?)?")


def write_report(
    source: Posterior | Series | str | os.PathLike,
    path: str | os.PathLike,
    *,
    truth: SyntheticMarket | None = None,
    validate: bool = False,
    book: Source | dict | list | None = None,
    model_risk: Models = False,
    previous: Posterior | str | os.PathLike | None = None,
    previous_book: Source | dict | list | None = None,
    spots: Spots | None = None,
    scenarios: bool | Mapping[str, ArrayLike] = False,
    smile_dynamics: str | None = None,
    progress: bool = True,
) -> None:
    """Write one self-contained HTML page.

    Args:
        source: A run or a series, or its path.
        path: The file to write.
        truth: The synthetic market behind the quotes, to show how well it was recovered.
        validate: Whether to add the verdict of `lvgp.validate`, which fits three more times.
        book: Positions, as `lvgp.value` takes them, to value and hedge at the top of the page.
            Any marks in it are judged.
        model_risk: As for `lvgp.value`, to show the book's range over models beside its band.
        previous: An earlier run or its path, to add the book's change since then.
        previous_book: The book as it stood then, if its positions or their terms have changed.
        spots: Those between the two runs, as `lvgp.explain` takes them.
        scenarios: True to add the usual ones of `lvgp.scenarios`, or a mapping with any of its
            `spot_moves`, `vol_moves` and `days`.
        smile_dynamics: One rule for the Greeks and the scenarios. By default each has its own.
        progress: Whether to show progress on stderr.

    Raises:
        InputError: If the source cannot be read, or the page cannot be written.
    """
    require_output(path, PAGE, [source, book, previous, previous_book, spots])
    asked = {"model_risk": model_risk, "previous": previous is not None, "scenarios": scenarios}
    for name in (name for name, x in (asked | {"smile_dynamics": smile_dynamics}).items() if x):
        if book is None:
            raise InputError(f"{flag(name)} needs a --book to apply to.")
    if previous is None and not (spots is None and previous_book is None):
        raise InputError("--spots and --previous-book need the earlier run, as --previous.")
    moves: JsonObject = dict(scenarios) if isinstance(scenarios, Mapping) else {}
    for name in moves:
        require_choice("A key of `scenarios`", name, ("spot_moves", "vol_moves", "days"))
    if not isinstance(source, Posterior | Series):
        source = load_series(source) if os.path.isdir(source) else load(source)
    last = source[-1] if isinstance(source, Series) else source

    # The book comes first, so that a fault in it is found before any picture is drawn.
    parts: list[book_sections.Part] = []
    if book is not None:
        change = None
        if previous is not None:
            before = previous if isinstance(previous, Posterior) else load(previous)
            then = book if previous_book is None else previous_book
            change = explain(before, last, then, spots=spots, progress=progress)
        options: JsonObject = {"smile_dynamics": smile_dynamics} if smile_dynamics else {}
        moved = revalue(last, book, **moves, **options, progress=progress) if scenarios else None
        valued = value(last, book, hedges=True, model_risk=model_risk, **options, progress=progress)
        parts = book_sections.book_parts(last, valued, change, moved)
    if isinstance(source, Series):
        verdict, sections = _series_parts(source, progress)
        verdict.append(run_verdict(last)[2]._replace(question="Where is the last surface unknown?"))
        sections += [s._replace(title=f"{s.title}, last date") for s in _run_sections(last, None)]
        settings = source.options
        warnings = series_warnings(source)
    else:
        verdict = run_verdict(source)
        sections = _run_sections(source, truth)
        settings = source.record["model"] | source.record["sampling"]
        warnings = source.warnings()
    said = dict.fromkeys(text for part in parts for text in part.warnings)
    warnings += [text for text in said if text not in last.warnings()]
    if truth is not None:
        found = recovery(last.surfaces, last.fitted, truth)
        prices = found["true_price_coverage_90"]
        vols = found["true_local_vol_coverage_90"]
        answer = (
            f"This market is synthetic. The 90% bands hold {prices:.0%} of the true prices and "
            f"{vols:.0%} of the true local vols."
        )
        verdict.append(Finding("Was the truth recovered?", answer, "plain"))
    if validate:
        checked = validation.validate(last, progress=progress)
        verdict.append(
            Finding("Do the bands hold?", checked.verdict(), "good" if checked.passed else "bad")
        )
        text = "Errors, scores and widths are in vol. The baseline is a desk's interpolation."
        table = checked.tests.rename(columns=lambda name: name.replace("_", " "))
        sections.insert(0, Section("Quotes left out", text, items=checked.notes, table=table))
    title, subtitle = _heading(last, source if isinstance(source, Series) else None)
    page = _template().render(
        title=title,
        subtitle=subtitle,
        warnings=warnings,
        verdict=[*(finding for part in parts for finding in part.findings), *verdict],
        sections=[
            *(section for part in parts for section in part.sections),
            *sections,
            _repeat_section(last.record, settings),
        ],
    )
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _template() -> jinja2.Template:
    """Return the page's template, which escapes all text that it is given."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"cell": formats.cell, "alignments": _alignments}
    return environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))


def _alignments(table: pd.DataFrame) -> list[str]:
    """Return `number` for each column that holds nothing else, and `text` for the rest."""
    cells = table.astype(object).map(formats.cell)
    return [
        "number" if all(map(_NUMBER.fullmatch, column)) else "text" for _, column in cells.items()
    ]


def _run_sections(posterior: Posterior, truth: SyntheticMarket | None) -> list[Section]:
    """Return the sections that show one run: its surface, smiles, fit and assumptions."""
    record = posterior.record
    fitted = posterior.fitted
    slices = partial(surface_plots.local_vol_slices, truth=truth.local_vol if truth else None)
    worst = fitted.sort_values("miss", key=abs, ascending=False).head(_WORST)
    counts = [
        *((n, "dropped", why) for why, n in record["dropped"].items()),
        *((n, "not fitted", why) for why, n in record["left_out"].items()),
        (record["quotes_used"], "fitted", ""),
    ]
    return [
        Section(
            "The surface",
            "A deviation is the at-the-money vol times the root of time. Local vols are those of "
            "an ordinary trading day. Weekends and events are apart from them, and so is the doubt "
            "about which day between two expiries takes their variance.",
            (
                picture(solid_plots.envelope, posterior, projection="3d"),
                picture(surface_plots.uncertainty_map, posterior),
                picture(surface_plots.long_dated, posterior),
                picture(surface_plots.densities, posterior),
            ),
        ),
        Section("Slices of local vol", pictures=panels(slices, posterior), small=True),
        Section(
            "Smiles",
            "Where a quote has a spread, a bar runs from bid to ask.",
            panels(smile_plots.smiles, posterior),
            True,
        ),
        Section(
            "The fit",
            pictures=(
                picture(fit_plots.quote_coverage, posterior),
                picture(fit_plots.residuals, posterior),
            ),
        ),
        *market_sections(posterior),
        Section(
            "Hyperparameters", pictures=panels(fit_plots.hyperparameters, posterior), small=True
        ),
        Section(
            "Assumed and dropped",
            f"The file held {record['quotes_read']:,} quotes.",
            items=tuple(map(worded, record["assumed"])),
            table=pd.DataFrame(counts, columns=["quotes", "outcome", "reason"]),
        ),
        Section(
            "The worst quotes",
            "The miss is in half-spreads; without a spread, in vol points.",
            table=with_expiries(
                posterior,
                worst[["maturity", "strike", "type", "bid", "ask", "price", "model_price"]],
            ).assign(miss=worst["miss"].map("{:,.2f}".format)),
        ),
    ]


def _heading(run: Posterior, series: Series | None) -> tuple[str, str]:
    """Return the page's title, which is the underlying and the date, and the line under it."""
    record = run.record
    name = record["underlying"] or "Local volatility"
    dates = [series.dates[0], series.dates[-1]] if series else [record["date"]]
    when = " to ".join(dict.fromkeys(long_date(date) for date in dates if date))
    level = "first future" if run.knots.curves.futures else "spot"
    stamp = f" at {run.dating.stamp:%Y-%m-%d %H:%M}" if record["date"] else ""
    source = f" The quotes are from {record['source']}."
    spot = f"The {level} was {formats.plain(run.knots.curves.spot)}{stamp}."
    return ", ".join(filter(None, [name, when])), spot + source


def _series_parts(series: Series, progress: bool) -> tuple[list[Finding], list[Section]]:
    """Return the verdict on a series, and the sections that follow it through time."""
    scores = backtest(series, progress=progress) if len(series) > 1 else None
    pictures = [picture(series_plots.errors_through_time, series, scores)]
    notes = [f"Skipped {s['date'] or s['source']}: {s['reason']}" for s in series.skipped]
    try:
        pictures.append(picture(series_plots.vix_fan, series))
    except InputError as error:
        notes.append(str(error))
    if scores is not None and scores.forecasts["vix"].notna().any():
        pictures.append(picture(series_plots.vix_backtest, scores))
    pictures.append(picture(series_plots.hyperparameter_path, series))
    sections = [Section("Through time", pictures=tuple(pictures), items=tuple(notes))]
    if scores is not None:
        table = scores.horizons.set_index("steps").T.add_suffix(" ahead").reset_index(names="score")
        text = "Strictly out of sample. Persistence is the last surface at the same moneyness."
        sections.append(Section("Backtest", text, table=table))
    dates = series.summary().iloc[:, :8].dropna(axis=1, how="all")
    sections.append(Section("Dates", table=dates))
    return series_verdict(series, scores), sections


def _repeat_section(record: Record, settings: JsonObject) -> Section:
    """Return the table of the settings and versions that would repeat the run."""
    chosen = {"source": record["source"], **record["reading"], **by_name(settings)}
    rows = [
        (n, v if isinstance(v, str) else json.dumps(v))
        for n, v in chosen.items()
        if v not in (None, {}, [])
    ]
    rows += [(f"{name} version", version) for name, version in record["versions"].items()]
    rows.append(("digest of the quotes", record["quotes_digest"][:16]))
    text = "Each setting is a keyword of the Python function, and an option of the command."
    return Section(
        "To repeat this run", text, table=pd.DataFrame(rows, columns=["setting", "value"])
    )
