"""Value a book, with every position under the same draws."""

import os
from typing import Unpack

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.errors import require_level
from lvgp.files.sources import Source
from lvgp.options.keywords import FormatKeywords, with_keywords
from lvgp.options.queries import BOOK_DRAWS, LEVEL, LOCAL_VOL, SimulationSettings
from lvgp.options.reading import FormatOptions, ReadOptions
from lvgp.outputs import HEDGES, require_output
from lvgp.runs.run import Run
from lvgp.runtime import atomic, computing, progress_bar, safe_csv
from lvgp.untyped import JsonObject
from lvgp.valuation.books import read_book
from lvgp.valuation.estimates import FIGURES
from lvgp.valuation.marks import judge_marks, mark_doubts, mark_figures
from lvgp.valuation.model_risk.family import Models
from lvgp.valuation.moved.moves import thetas
from lvgp.valuation.moved.stages import draws_for
from lvgp.valuation.portfolio import Valuation, value_portfolio

_PRUDENT = 0.1
"""The quantile that is the prudent value: 90% confidence, as prudent valuation rules ask."""
SCOPE = (
    "The band and the reserve cover the calibration of local vol to these quotes. They do not "
    "cover the choice of model: stochastic vol or jumps give other exotic prices."
)
MODEL_SCOPE = (
    "The band and the reserve cover the calibration of local vol to these quotes. The model range "
    "also spans some stochastic local-vol models. It is a range over those models and not a "
    "probability, and none of them has jumps."
)


@with_keywords(FormatOptions)
def value(
    posterior: Run,
    book: Source | dict | list,
    *,
    hedges: bool | str | os.PathLike | None = None,
    draws: int = BOOK_DRAWS,
    paths: int = SimulationSettings.paths,
    steps: int = SimulationSettings.steps,
    greeks: bool = True,
    smile_dynamics: str = LOCAL_VOL,
    model_risk: Models = False,
    model_paths: int = SimulationSettings.model_paths,
    level: float = LEVEL,
    seed: int = SimulationSettings.seed,
    device: str | None = None,
    progress: bool = True,
    **options: Unpack[FormatKeywords],
) -> JsonObject:
    """Value a book, with its band, its Greeks and a prudent value.

    Offsetting risks net out of the band. It covers calibration within local vol; `model_risk`
    adds a range for the choice of model.

    Args:
        posterior: A calibration.
        book: A table or file with `payoff`, `quantity`, `maturity` or `expiry`, and the payoffs'
            terms as columns. It may also have `side`, `multiplier`, `symbol` and `underlying`,
            and a `mark`, which is its own price for one unit. An empty cell takes its default,
            with a warning.
        hedges: True to add the value's derivative in each fitted quote; or a CSV file to write too.
        draws: Surfaces, taken evenly from the posterior.
        paths: For each surface, of the positions that are simulated.
        steps: Of their paths.
        greeks: Whether to add delta, gamma and vega, as `exotic` defines them, and theta: the gain
            in a calendar day with the spot and implied vols held.
        smile_dynamics: What stays as the spot moves for delta and gamma: `local-vol`,
            `sticky-strike` or `sticky-moneyness`.
        model_risk: True or a list of `StochasticVol`, as for `exotic`. The book is valued under
            each model as a whole, so hedges net out of the range too.
        model_paths: For each of those models.
        level: The share of the posterior that a band holds.
        seed: The same seed gives the same paths.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.

    Returns:
        `value` and each Greek with a band; `prudent_value`, the 10% quantile, and the `reserve`
        down to it; `value_draws`; `warnings`; and the table `positions`, with each one's
        `uncertainty_share`. With hedges, also the tables `hedges`, `vega_by_expiry`,
        `vega_by_strike` and `tighten`. With `model_risk`, also `model_low`, `model_high` and
        `models`, as `exotic` has them, and the `model_reserve` from the value down to `model_low`.
        With marks, `positions` has each one's `mark_status` and `mark_gap`, the money by which it
        lies outside the band; and the table `exceptions` has those outside, largest first.

    Raises:
        InputError: If a row cannot be read, or the book is too large. No row is ever dropped.
    """
    require_level(level)
    settings = SimulationSettings(draws, paths, steps, seed, model_paths)
    file = require_output(hedges, HEDGES, [book]) if isinstance(hedges, str | os.PathLike) else None
    reading = ReadOptions(**vars(FormatOptions(**options)))
    held = read_book(book, posterior._terms, reading)
    positions = held.positions
    quantity = held.units
    with computing(device), progress_bar(progress) as report:
        found = value_portfolio(
            posterior,
            positions,
            quantity,
            settings,
            report,
            greeks=greeks,
            model_risk=model_risk,
            dynamics=smile_dynamics,
        )
        if greeks:
            report("letting a day pass", 0.0)
            theta = thetas(draws_for(posterior.surfaces, positions, draws), positions, settings)

    result: JsonObject = {}
    for name, estimate in zip(("value", *FIGURES[1:]), found.totals, strict=False):
        result |= estimate.band(name, level)
    total = found.totals[0]
    prudent = float(np.quantile(total.draws, _PRUDENT))
    result |= {f"value_{n}": getattr(total, n) for n in ("mc_error", "step_error", "mesh_error")}
    result |= {"prudent_value": prudent, "reserve": result["value"] - prudent}
    table = _valued_positions(held.table, quantity, found, level, result["value_sd"])
    if greeks:
        result |= theta.total(quantity).band("theta", level) | {"smile_dynamics": smile_dynamics}
        table["theta"] = quantity * theta.draws.mean(axis=1)
    if found.model_risk:
        result |= found.model_risk.of_portfolio(quantity, result, "value")
        result["model_reserve"] = result["value"] - result["model_low"]
        table = table.assign(**found.model_risk.of_each(quantity, table))
    result |= {"draws": len(total.draws), "scope": MODEL_SCOPE if found.model_risk else SCOPE}
    own = held.said_of_lines(found.doubts)
    if "mark" in table:
        table = table.join(judge_marks(posterior, positions, table, quantity))
        result |= mark_figures(table)
        own += mark_doubts(table)
    result |= {"value_draws": total.draws, "positions": table}
    if hedges:
        from lvgp.valuation.hedges import hedge_tables

        with computing(device), progress_bar(progress) as report:
            tables, doubts = hedge_tables(
                posterior, positions, quantity, settings, result["value_sd"], report
            )
        result |= tables
        own += doubts
    result["warnings"] = posterior._warn_of(own=held.warnings + own + found.cautions)
    if file:
        with atomic(file) as temporary:
            temporary.write_text(safe_csv(result["hedges"]), encoding="utf-8")
    return result


def _valued_positions(
    positions: pd.DataFrame, quantity: NDArray, found: Valuation, level: float, book_sd: float
) -> pd.DataFrame:
    """Add each position's price, its value with a band, its Greeks and its share of variance."""
    values = found.held(quantity)
    held = values.draws
    offsets = held - held.mean(axis=0)
    shared = offsets.T @ offsets.sum(axis=1)
    return positions.assign(
        price=[price.draws.mean() for price in found.prices],
        **values.band("value", level),
        **found.greeks,
        uncertainty_share=shared / shared.sum() if book_sd > 1e-12 * np.abs(held).max() else 0.0,
        breached=found.is_breached,
    )
