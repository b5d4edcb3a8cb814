"""Value a book, with every position under the same draws."""

import os
from typing import Any, Unpack

import numpy as np
import pandas as pd

from lvgp.errors import require_level
from lvgp.files.sources import Source
from lvgp.keywords import FormatKeywords, with_keywords
from lvgp.posterior import Posterior
from lvgp.runtime import atomic, computing, progress_bar, require_writable, safe_csv
from lvgp.settings import BOOK_DRAWS, LEVEL, FormatOptions, ReadOptions, SimulationSettings
from lvgp.valuation.books import read_book
from lvgp.valuation.cautions import listed
from lvgp.valuation.contract_cautions import breach, contract_doubts, numerical_cautions
from lvgp.valuation.estimates import FIGURES, Estimate, Valued
from lvgp.valuation.exotics import contract_values, spot_moves

_PRUDENT = 0.1
SCOPE = (
    "The band and the reserve cover the calibration of local vol to these quotes. They do not "
    "cover the choice of model: stochastic vol or jumps give other exotic prices."
)


@with_keywords(FormatOptions)
def value(
    posterior: Posterior,
    book: Source | dict | list,
    *,
    hedges: bool | str | os.PathLike | None = None,
    draws: int = BOOK_DRAWS,
    paths: int = SimulationSettings.paths,
    steps: int = SimulationSettings.steps,
    greeks: bool = True,
    level: float = LEVEL,
    seed: int = SimulationSettings.seed,
    device: str | None = None,
    progress: bool = True,
    **options: Unpack[FormatKeywords],
) -> dict[str, Any]:
    """The value of a book, with its band, its Greeks and a prudent value.

    Offsetting risks net out of the band. It covers calibration within local vol, and not the
    choice of model.

    Args:
        posterior: A calibration.
        book: A table or file with `payoff`, `quantity`, `maturity` or `expiry`, and the payoffs'
            terms as columns. Empty cells are defaults.
        hedges: True to add the value's derivative in each fitted quote; or a CSV file to write too.
        draws: Surfaces, taken evenly from the posterior.
        paths: For each surface, of the positions that are simulated.
        steps: Of their paths.
        greeks: Whether to add delta, gamma and vega, as `exotic` defines them.
        level: The share of the posterior that a band holds.
        seed: The same seed gives the same paths.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.

    Returns:
        `value` and each Greek with a band; `prudent_value`, the 10% quantile, and the `reserve`
        down to it; `value_draws`; `warnings`; and the table `positions`, with each one's
        `uncertainty_share`. With hedges, also the tables `hedges`, `vega_by_expiry`,
        `vega_by_strike` and `tighten`.

    Raises:
        InputError: If a row cannot be read, or the book is too large. No row is ever dropped.
    """
    require_level(level)
    settings = SimulationSettings(draws, paths, steps, seed)
    file = require_writable(hedges) if isinstance(hedges, str | os.PathLike) else None
    positions, contracts = read_book(
        book, posterior.dating, ReadOptions(**vars(FormatOptions(**options)))
    )
    surfaces, quantity = (
        posterior.surfaces.thinned(draws, centred=True),
        positions["quantity"].to_numpy(),
    )
    total, prices, means = Valued.solved(np.zeros((4 if greeks else 1, 1))), [], []
    with computing(device), progress_bar(progress) as report:
        for i, valued in enumerate(contract_values(surfaces, contracts, settings, greeks)):
            report("pricing", i / len(contracts))
            held = valued.times(quantity[i])
            total = total.plus(held)
            prices.append(Estimate.of(valued, 0))
            means.append(held.values.mean(axis=(1, 2)))

    result: dict[str, Any] = {}
    worth, *slopes = (Estimate.of(total, figure) for figure in range(len(total.values)))
    for name, estimate in zip(("value", *FIGURES[1:]), (worth, *slopes), strict=False):
        result |= estimate.band(name, level)
    prudent = float(np.quantile(worth.draws, _PRUDENT))
    breaches = [breach(surfaces, contract) for contract in contracts]
    greek_columns = dict(zip(FIGURES[1:], np.transpose(means)[1:], strict=False))
    if greeks:
        greek_columns["spot_move"] = spot_moves(surfaces, contracts)
    positions = _valued_positions(positions, prices, greek_columns, level, result["value_sd"])
    positions["breached"] = list(map(bool, breaches))
    lines = positions["row"].to_numpy()
    own = [
        f"Line{'s' * int(places.sum() > 1)} {listed(lines[places].tolist())}: {text}"
        for places, text in contract_doubts(posterior, contracts)
    ]
    own += [f"Line {line}: {text}" for line, text in zip(lines, breaches, strict=True) if text]
    result |= {f"value_{n}": getattr(worth, n) for n in ("mc_error", "step_error", "mesh_error")}
    result |= {"prudent_value": prudent, "reserve": result["value"] - prudent}
    result |= {"draws": len(surfaces), "scope": SCOPE, "value_draws": worth.draws}
    result["positions"] = positions
    if hedges:
        from lvgp.workflows.hedges import hedge_tables

        with computing(device), progress_bar(progress) as report:
            report("finding the hedges", 0.0)
            tables, doubts = hedge_tables(
                posterior, contracts, quantity, settings, result["value_sd"]
            )
        result |= tables
        own += doubts
    result["warnings"] = posterior._warn_of(own=own + numerical_cautions(worth))
    if file:
        with atomic(file) as temporary:
            temporary.write_text(safe_csv(result["hedges"]), encoding="utf-8")
    return result


def _valued_positions(
    positions: pd.DataFrame,
    prices: list[Estimate],
    greek_columns: dict[str, np.ndarray],
    level: float,
    book_sd: float,
) -> pd.DataFrame:
    """Add each position's price, its value with a band, its Greeks and its share of variance."""
    quantity = positions["quantity"].to_numpy()
    held = quantity * np.transpose([price.draws for price in prices])
    errors = np.abs(quantity)[:, None] * np.array([price[1:] for price in prices])
    offsets = held - held.mean(axis=0)
    shared = offsets.T @ offsets.sum(axis=1)
    return positions.assign(
        price=[price.draws.mean() for price in prices],
        **Estimate(held, *errors.T).band("value", level),
        **greek_columns,
        uncertainty_share=shared / shared.sum() if book_sd > 1e-12 * np.abs(held).max() else 0.0,
    )
