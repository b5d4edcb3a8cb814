"""Revalue a book over a grid of moves in the spot, implied vols and time."""

import itertools
from collections.abc import Sequence
from typing import Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.errors import InputError, flag, require_choice, require_count, require_level
from lvgp.files.sources import Source
from lvgp.options.keywords import FormatKeywords, with_keywords
from lvgp.options.limits import MAX_SCENARIOS
from lvgp.options.queries import (
    BOOK_DRAWS,
    LEVEL,
    LOCAL_VOL,
    SMILE_DYNAMICS,
    STICKY_STRIKE,
    SimulationSettings,
)
from lvgp.options.reading import FormatOptions, ReadOptions
from lvgp.posterior import Posterior
from lvgp.runtime import computing, progress_bar
from lvgp.valuation.books import read_book
from lvgp.valuation.moved.amounts import Amounts
from lvgp.valuation.moved.markets import LEAST_VOL_SHARE
from lvgp.valuation.moved.moves import DAY, Move, changes_over
from lvgp.valuation.moved.stages import LARGE_MISS, draws_for
from lvgp.valuation.portfolio import value_portfolio
from lvgp.valuation.positions import Position

_USUAL_MOVES = (-0.1, -0.05, 0.0, 0.05, 0.1), (-0.02, 0.0, 0.05), (0.0,)
"""Of the spot, of vol and in days, if none are given."""
_WING_DEVIATIONS = 3.0
"""A spot that moves by this many of the first expiry's deviations lies in its wings."""
_AXES = {
    "spot_moves": (-0.9, 3.0, "shares of the spot, such as -0.05"),
    "vol_moves": (-0.9, 0.9, "decimals, such as 0.01 for one vol point"),
    "days": (0.0, 3650.0, "calendar days"),
}
"""The least and greatest entry of each list, and what the entries are."""


@with_keywords(FormatOptions)
def scenarios(
    posterior: Posterior,
    book: Source | dict | list,
    *,
    spot_moves: ArrayLike | None = None,
    vol_moves: ArrayLike | None = None,
    days: ArrayLike | None = None,
    smile_dynamics: str = STICKY_STRIKE,
    draws: int = BOOK_DRAWS,
    paths: int = SimulationSettings.paths,
    steps: int = SimulationSettings.steps,
    level: float = LEVEL,
    seed: int = SimulationSettings.seed,
    device: str | None = None,
    progress: bool = True,
    **options: Unpack[FormatKeywords],
) -> pd.DataFrame:
    """Revalue a book in full under every combination of the moves, with bands.

    The spot moves at once and then stays, so it may touch a barrier, and it makes any fixings in
    the days that pass. A list that is left out is zero. If all three are, the spot moves by up to
    10% each way, and vol by -2 and 5 points.

    Args:
        posterior: A calibration.
        book: Positions, as `lvgp.value` takes them.
        spot_moves: Shares of the spot, such as -0.05.
        vol_moves: Decimals, each of which is added to every implied vol.
        days: Calendar days that pass, with each option's implied vol held.
        smile_dynamics: What stays as the spot moves: `sticky-strike`, `sticky-moneyness` or
            `local-vol`. It holds for vanillas and exotics alike.
        draws: Surfaces, taken evenly from the posterior. The changes in a book with exotics take
            about a quarter of them.
        paths: For each surface, of the positions that are simulated.
        steps: Of their paths.
        level: The share of the posterior that a band holds.
        seed: The same seed gives the same paths.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.

    Returns:
        A row for each scenario, with `spot_move`, `vol_move` and `days`; the book's `value`, with
        any cash that it has paid; the `pnl` from today's value, with its band and its numerical
        `pnl_error`; and the `smile_dynamics`. The attribute `warnings` has the reasons for doubt.

    Raises:
        InputError: If a row cannot be read, a move is out of range, or there are too many.
    """
    require_level(level)
    require_choice("--smile-dynamics", smile_dynamics, SMILE_DYNAMICS)
    grid = _grid(spot_moves=spot_moves, vol_moves=vol_moves, days=days)
    moves = [Move(spot, vol, count * DAY) for spot, vol, count in grid.to_numpy().tolist()]
    settings = SimulationSettings(draws, paths, steps, seed)
    held = read_book(book, posterior._terms, ReadOptions(**vars(FormatOptions(**options))))
    surfaces = draws_for(posterior.surfaces, held.positions, draws)
    totals = Amounts.zeros(len(moves), len(surfaces))
    misses = np.zeros(len(moves))
    with computing(device), progress_bar(progress) as report:
        today = value_portfolio(
            posterior, held.positions, held.units, settings, report, greeks=False, model_risk=False
        )
        done = 0
        for found in changes_over(surfaces, held.positions, moves, smile_dynamics, settings):
            totals.add([found.number], found.change.summed(held.units[found.places]))
            misses[found.number] = max(misses[found.number], found.repricing_miss)
            done += len(found.places)
            report("revaluing", done / (len(moves) * len(held.positions)))

    changes = totals.estimates()
    table = grid.assign(value=today.totals[0].draws.mean() + changes.draws.mean(axis=0))
    bands = changes.band("pnl", level)
    table = table.assign(
        **{name: bands[name] for name in ("pnl", "pnl_low", "pnl_high", "pnl_sd")},
        pnl_error=changes.mesh_error + changes.mc_error,
        smile_dynamics=smile_dynamics,
    )
    own = [*_vol_floors(posterior, held.positions, grid), *_arbitrages(grid, misses)]
    if smile_dynamics == LOCAL_VOL:
        own += _moves_into_the_wings(posterior, grid)
    said = held.warnings + held.said_of_lines(today.doubts) + today.cautions + own
    table.attrs["warnings"] = posterior._warn_of(own=said)
    return table


def _grid(**lists: ArrayLike | None) -> pd.DataFrame:
    """Return every combination of the moves, with the spot's changing slowest."""
    if all(given is None for given in lists.values()):
        lists = dict(zip(lists, _USUAL_MOVES, strict=True))
    axes = []
    for name, given in lists.items():
        low, high, unit = _AXES[name]
        try:
            axis = np.atleast_1d(np.asarray(0.0 if given is None else given, float))
        except (TypeError, ValueError):
            axis = np.array([np.nan])
        if axis.ndim > 1 or not len(axis) or not np.all((axis >= low) & (axis <= high)):
            raise InputError(f"{flag(name)} is {given!r}; give {unit}, from {low:g} to {high:g}.")
        axes.append(axis)
    require_count("The number of scenarios", int(np.prod(list(map(len, axes)))), 1, MAX_SCENARIOS)
    return pd.DataFrame(list(itertools.product(*axes)), columns=["spot_move", "vol_move", "days"])


def _vol_floors(
    posterior: Posterior, positions: Sequence[Position], grid: pd.DataFrame
) -> list[str]:
    """Say so if a fall in vol is more than some option's own vol can bear."""
    options = [held for held in positions if held.contract.priced_by != "held"]
    if not options or grid["vol_move"].min() >= 0:
        return []
    maturities = np.array([held.maturity for held in options])
    strikes = [held.contract.strike if held.has_vanilla else np.nan for held in options]  # type: ignore[attr-defined]
    moneyness = np.nan_to_num(strikes / posterior.forward(maturities), nan=1.0)
    least = float(posterior.mode_surface.smile(maturities, moneyness).min())
    if grid["vol_move"].min() > (LEAST_VOL_SHARE - 1) * least:
        return []
    return [
        f"The book's least implied vol is {least:.1%}, which a vol move of "
        f"{grid['vol_move'].min():g} would take near or below zero. Every vol keeps at least "
        f"{LEAST_VOL_SHARE:.0%} of itself."
    ]


def _moves_into_the_wings(posterior: Posterior, grid: pd.DataFrame) -> list[str]:
    """Say so if a move under local vol puts the spot in the first expiry's wings."""
    knots = posterior.knots
    reach = _WING_DEVIATIONS * knots.vol * np.sqrt(knots.ends[0])
    if np.abs(np.log1p(grid["spot_move"])).max() <= reach:
        return []
    return [
        f"Under local vol, a move of over {np.expm1(reach):.0%} puts the spot in the far wings of "
        "the first expiries, where local vol is very high and rests on the cheapest quotes or on "
        "the prior. Implied vols may then move far more than a market's would, and the bands do "
        "not cover that. Compare --smile-dynamics 'sticky-strike'."
    ]


def _arbitrages(grid: pd.DataFrame, misses: NDArray) -> list[str]:
    """Say so if no local vol reprices the moved smiles of some scenario."""
    if misses.max() <= LARGE_MISS:
        return []
    spot, vol, days = grid.iloc[misses.argmax()]
    return [
        f"In {(misses > LARGE_MISS).sum()} of {len(grid)} scenarios no local vol reprices the "
        "moved smiles closely, as happens where they hold an arbitrage, so the exotics' values "
        f"there are in doubt. The worst miss is {misses.max():.0%} of a vol, with the spot "
        f"moved by {spot:.1%} and vol by {vol:g}, after {days:g} days."
    ]
