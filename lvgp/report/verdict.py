"""A result in plain sentences."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.posterior import Posterior
from lvgp.report import style
from lvgp.report.formats import plain
from lvgp.report.subject import Subject
from lvgp.series.folder import Series
from lvgp.series.scoring import Backtest
from lvgp.valuation.tables import band

_KNOWN = 0.25
"""Local vol counts as known where its 90% band is within this share of it on either side."""
_MOST_UNREACHED = 0.05
"""A fit counts as close if at most this share of its quotes are out of its reach."""


class Finding(NamedTuple):
    """A question that a reader would ask of a result, with its answer."""

    question: str
    answer: str
    tone: str
    """`good`, `bad` or `plain`."""


def run_verdict(posterior: Posterior) -> list[Finding]:
    """Say whether a run converged, how closely it fits, and where its surface is unknown."""
    record = posterior.record
    unreached = len(posterior.unreached())
    if record["converged"]:
        name = "nested R-hat" if record["nested_rhat"] else "R-hat"
        trust = (
            f"Yes. Over every knot and hyperparameter, {name} is at most {record['max_rhat']:.3f} "
            f"and bulk ESS at least {record['min_ess_bulk']:.0f}."
        )
    elif record["converged"] is None:
        trust = "No chains were run. These bands are the Laplace approximation; MCMC checks them."
    else:
        trust = "No, so do not rely on the bands."
    inside = record["inside_spread"]
    points = 100 * record["implied_vol_rmse"]
    fit = f"The RMSE is {plain(record['price_rmse'], 3)} in price and {points:.2g} vol points. "
    if inside is not None:
        fit = f"{inside:.1%} of {record['quotes_used']:,} quotes price inside the spread. {fit}"
    fit += f"Quotes out of reach: {unreached:,}."
    close = unreached <= _MOST_UNREACHED * record["quotes_used"]
    tone = {True: "good", False: "bad", None: "plain"}[record["converged"]]
    return [
        Finding("Converged?", trust, tone),
        Finding("How close a fit?", fit, "good" if close else "bad"),
        Finding("Where is the surface unknown?", _unknown(posterior), "plain"),
    ]


def _unknown(posterior: Posterior) -> str:
    """Say between which strikes local vol is known, at three maturities."""
    subject = Subject.of(posterior)
    times = style.spread_out(subject.trading_days, 3)
    strikes = style.strike_grid(posterior, subject.interval_ends(times), 60)
    figures = band("vol", subject.draws("local_vol", times[:, None], strikes), 0.9)
    known = figures["vol_high"] - figures["vol_low"] < 2 * _KNOWN * figures["vol"]
    spans = []
    for t, row, inside in zip(times, strikes, known, strict=True):
        runs = np.split(np.arange(len(row)), 1 + np.flatnonzero(np.diff(inside)))
        longest = max(runs, key=lambda run: inside[run].sum())
        where = f"from strike {_round(row[longest[0]])} to {_round(row[longest[-1]])}"
        spans.append(f"at {subject.when(t)}, {where if inside.any() else 'nowhere'}")
    return (
        f"The 90% band holds a trading day's local vol within {_KNOWN:.0%} of its value: "
        f"{'; '.join(spans)}. Beyond the quoted strikes, and after "
        f"{subject.when(posterior.knots.maturities[-1])}, the surface comes mostly from the prior."
    )


def _round(strike: float) -> str:
    """Show a strike to three significant digits."""
    return plain(float(f"{strike:.3g}"))


def series_warnings(series: Series) -> list[str]:
    """Return the warnings of the series, and of its last date, which the page shows."""
    return [*series.warnings(), *(f"On the last date: {text}" for text in series[-1].warnings())]


def series_verdict(series: Series, scores: Backtest | None) -> list[Finding]:
    """Say whether a series converged, how closely it fits, and how well it forecasts."""
    table = series.summary()
    late = table["date"][table["converged"].eq(False)]
    if table["converged"].isna().all():
        trust = Finding(
            "Converged?", "No chains were run; each date is a Laplace approximation.", "plain"
        )
    elif len(late):
        trust = Finding(
            "Converged?", f"Not on {', '.join(late)}; do not rely on those bands.", "bad"
        )
    else:
        trust = Finding("Converged?", f"Yes, on all {len(table)} dates.", "good")
    errors = 100 * table["implied_vol_rmse"]
    worst = table["date"][table["implied_vol_rmse"].idxmax()]
    fit = (
        f"The median date's RMSE is {errors.median():.2g} vol points, and the worst is "
        f"{errors.max():.2g}, on {worst}. Dates or files skipped: {len(series.skipped)}."
    )
    found = [trust, Finding("How close a fit?", fit, "plain")]
    if scores is not None:
        first: pd.Series = scores.horizons.iloc[0]
        ratio = first["implied_vol_rmse"] / first["implied_vol_rmse_persistence"]
        skill = (
            f"One date ahead, the implied-vol RMSE is {ratio:.2f} times that of persistence, and "
            f"90% bands cover {first['implied_vol_coverage_90']:.0%} of the quotes."
        )
        found.append(Finding("How good are the forecasts?", skill, "plain"))
    return found
