"""Split the change in a book's value between two runs into time, spot, carry and vol."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray, Operand
from lvgp.errors import InputError, require_level, worded
from lvgp.files.sources import Source
from lvgp.market.timing import years_between
from lvgp.options.keywords import FormatKeywords, with_keywords
from lvgp.options.queries import BOOK_DRAWS, LEVEL, STICKY_STRIKE, SimulationSettings
from lvgp.options.reading import FormatOptions, ReadOptions
from lvgp.posterior import Posterior
from lvgp.risk.passage import Passage, passages
from lvgp.risk.spots import Spots, read_spots
from lvgp.runs.cautions import Doubt
from lvgp.runtime import computing, progress_bar
from lvgp.surfaces.draws import Surfaces
from lvgp.untyped import JsonObject
from lvgp.valuation.books import read_book
from lvgp.valuation.estimates import Estimate
from lvgp.valuation.moved.amounts import Amounts
from lvgp.valuation.moved.markets import MovedMarket
from lvgp.valuation.moved.moves import DAY, Move, moved_stage
from lvgp.valuation.moved.revaluation import Revaluation
from lvgp.valuation.moved.stages import LARGE_MISS, Stage, asset_at, smiles_for
from lvgp.valuation.portfolio import Valuation, value_portfolio
from lvgp.valuation.positions import Position

PARTS = "time", "spot", "carry", "vol"
_LONGEST_DAYS = 3650
_LARGE_RESIDUAL = 0.02
"""A residual gets a warning if it is this share of the parts' sizes, and is over the value's sd."""


@with_keywords(FormatOptions)
def explain(
    before: Posterior,
    after: Posterior,
    book: Source | dict | list,
    *,
    spots: Spots | None = None,
    days: float | None = None,
    draws: int = BOOK_DRAWS,
    paths: int = SimulationSettings.paths,
    steps: int = SimulationSettings.steps,
    level: float = LEVEL,
    seed: int = SimulationSettings.seed,
    device: str | None = None,
    progress: bool = True,
    **options: Unpack[FormatKeywords],
) -> JsonObject:
    """Split the change in a book's value between two runs, by full revaluation.

    Time passes, the spot moves, and the rates and dividends change, each with every option's
    implied vol held. Then the vols change. Fixings, calls and touches on the way are taken from the
    two runs' spots, and from `spots`.

    Args:
        before: The earlier calibration.
        after: The later one, of the same underlying.
        book: Positions, as `lvgp.value` takes them, as they stood at the earlier one.
        spots: A table or file of `date` and `spot` between the runs, with `low` and `high` for
            barriers that are watched at all times; or a mapping from dates to spots.
        days: The calendar days between the runs, if one of them has no date.
        draws: Surfaces, taken evenly from each posterior.
        paths: For each surface, of the positions that are simulated.
        steps: Of their paths.
        level: The share of the posterior that a band holds.
        seed: The same seed gives the same paths.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.

    Returns:
        `pnl`, and its parts `time`, `spot`, `carry`, `vol` and `residual`; `value_before` and
        `value_after` with their bands; the `cash` paid between them, which `pnl` includes;
        `exceeds_bands` and `vol_exceeds_bands`, which say whether `pnl` and `vol` are more than the
        two bands allow for; `warnings`; and the table `positions`, with the same for each and
        its `event`.

    Raises:
        InputError: If a row cannot be read, the runs are out of order or of two underlyings, or a
            fixing between them is not known.
    """
    require_level(level)
    years = _years_apart(before, after, days)
    settings = SimulationSettings(draws, paths, steps, seed)
    reading = ReadOptions(**vars(FormatOptions(**options)))
    held = read_book(book, before._terms, reading)
    given, said = read_spots(spots, before.dating, before.knots.curves.spot, reading)
    common = min(draws, len(before.surfaces), len(after.surfaces))
    first, second = (run.surfaces.thinned(common, centred=True) for run in (before, after))
    ways = passages(first, second, held.positions, years, given, before.dating)
    older, cash, events = _in_book_order(ways)

    parts = {name: Amounts.zeros(len(older), len(first)) for name in PARTS}
    with computing(device), progress_bar(progress) as report:
        then, now = (
            value_portfolio(run, own, held.units, settings, report, greeks=False, model_risk=False)
            for run, own in ((before, held.positions), (after, older))
        )
        miss = 0.0
        for done, way in enumerate(ways):
            report("revaluing", done / len(ways))
            miss = max(miss, _add_parts(parts, way, second, settings))

    by_position = {name: held.units * part.draws.mean(axis=1) for name, part in parts.items()}
    ends = then.held(held.units), now.held(held.units)
    table = held.table.assign(**_split(*ends, held.units * cash, by_position, level), event=events)
    totals = {name: float(values.sum()) for name, values in by_position.items()}
    found = _split(then.totals[0], now.totals[0], float(held.units @ cash), totals, level)
    result = {name: np.asarray(figure).item() for name, figure in found.items()}
    result |= {
        "days": years / DAY,
        "date_before": before.record["date"],
        "date_after": after.record["date"],
        "spot_before": before.knots.curves.spot,
        "spot_after": after.knots.curves.spot,
        "smile_dynamics": STICKY_STRIKE,
        "positions": table,
    }
    doubts = [
        *then.doubts,
        *_new_doubts(now, then, older, after),
        *(d for w in ways for d in w.doubts(len(older))),
    ]
    own = [*held.warnings, *said, *held.said_of_lines(doubts), *then.cautions, *now.cautions]
    own += [text for way in ways for text in way.assumptions()]
    own += [f"In the second run: {text}" for text in after.warnings()]
    own += _numerical_doubts(result, miss)
    result["warnings"] = before._warn_of(own=list(dict.fromkeys(map(worded, own))))
    return result


def _years_apart(before: Posterior, after: Posterior, days: float | None) -> float:
    """Check that two runs are of one underlying and in order, and return their distance."""
    names = [run._terms.underlying for run in (before, after)]
    if all(names) and names[0] != names[1]:
        raise InputError(
            f"The runs are of {names[0]} and of {names[1]}; give two of one underlying."
        )
    if before.knots.curves.futures != after.knots.curves.futures:
        raise InputError("Only one of the runs is on futures; fit both in the same way.")
    first = before.dating.stamp
    last = after.dating.stamp
    if first is pd.NaT or last is pd.NaT:
        if days is None or not 0 <= days <= _LONGEST_DAYS:
            raise InputError(
                f"A run has no date, so give the calendar days between them, from 0 to "
                f"{_LONGEST_DAYS:,}, as --days; or fit both with --date."
            )
        return days * DAY
    if days is not None:
        raise InputError("--days is for runs without a date, and these have theirs; leave it out.")
    if last < first:
        raise InputError(
            f"The first run is of {first:%Y-%m-%d %H:%M}, and the second of {last:%Y-%m-%d %H:%M}; "
            "give the earlier one first."
        )
    return float(years_between(first, last))


def _in_book_order(ways: Sequence[Passage]) -> tuple[list[Position], NDArray, list[str]]:
    """Return the positions at the second run, the cash that a unit paid, and what befell each."""
    order = np.argsort(np.concatenate([way.places for way in ways]))
    older = [position for way in ways for position in way.moved.positions]
    events = [event for way in ways for event in way.events()]
    cash = np.concatenate([way.moved.cash for way in ways])
    return [older[i] for i in order], cash[order], [events[i] for i in order]


def _add_parts(
    parts: dict[str, Amounts], way: Passage, second: Surfaces, settings: SimulationSettings
) -> float:
    """Revalue one asset's positions after each step, and return the worst miss of a table."""
    smiles = way.smiles
    moved = way.moved
    alive = [held.maturity for held in moved.positions if held.contract.priced_by != "held"]
    # Cash and stock have no maturity of their own, and follow the asset of their group.
    asset = asset_at(second, max(alive, default=max(way.last_maturity - moved.years, 0.0)))
    curves = (
        asset.knots.curves
        if way.is_still_listed
        else replace(asset.knots.curves, spot=moved.market.curves.spot)
    )
    stages = (
        moved_stage(smiles, smiles, way.positions, Move(years=moved.years)),
        moved,
        moved._replace(market=MovedMarket(smiles, curves, moved.years)),
        moved._replace(market=MovedMarket(smiles_for(asset, moved.positions), curves)),
    )
    base = Revaluation(moved_stage(smiles, smiles, way.positions, Move()), settings)
    so_far = Amounts.zeros(len(way.places), len(second))
    for name, stage in zip(PARTS, stages, strict=True):
        change = base.change_to(stage)
        parts[name].add(way.places, change.plus(so_far, -1))
        so_far = change
    return max(map(Stage.repricing_miss, stages))


def _split(
    before: Estimate, after: Estimate, cash: Operand, parts: JsonObject, level: float
) -> JsonObject:
    """Return the figures of one value, or of several side by side."""
    ends = before.band("value_before", level) | after.band("value_after", level)
    ends = {name: np.asarray(figure) for name, figure in ends.items()}
    pnl = ends["value_after"] + cash - ends["value_before"]

    def exceeds_bands(change: NDArray) -> NDArray:
        """Return whether bands this far apart fail to overlap."""
        below, above = (
            {
                run: abs(ends[f"value_{run}_{side}"] - ends[f"value_{run}"])
                for run in ("before", "after")
            }
            for side in ("low", "high")
        )
        rounding = 1e-9 * np.abs(ends["value_before"])
        rise = above["before"] + below["after"]
        fall = below["before"] + above["after"]
        return (change > rise + rounding) | (change < -fall - rounding)

    return {
        "pnl": pnl,
        **parts,
        "residual": pnl - sum(parts.values()),
        "exceeds_bands": exceeds_bands(pnl),
        "vol_exceeds_bands": exceeds_bands(parts["vol"]),
        **ends,
        "cash": cash,
    }


def _new_doubts(
    now: Valuation, then: Valuation, older: Sequence[Position], after: Posterior
) -> list[Doubt]:
    """Return the second run's doubts, but for those of a past that has just been looked at."""
    spot = after.knots.curves.spot
    of_terms = {text.lower() for held in older for text in held.contract.doubts(spot)}
    known = of_terms | {doubt.text.lower() for doubt in then.doubts}
    return [
        Doubt(places, f"in the second run, {text}")
        for places, text in now.doubts
        if text.lower() not in known
    ]


def _numerical_doubts(result: JsonObject, miss: float) -> list[str]:
    """Say so if the residual is large, or local vol misses the held smiles."""
    found = []
    size = sum(abs(result[name]) for name in PARTS)
    if abs(result["residual"]) > max(_LARGE_RESIDUAL * size, result["value_before_sd"]):
        found.append(
            f"The residual is {result['residual']:.3g}, where the parts' sizes sum to {size:.3g}. "
            "It is numerical error, so the parts are no surer than that."
        )
    if miss > LARGE_MISS:
        found.append(
            f"With implied vols held, local vol misses the smiles by up to {miss:.0%} of a vol, "
            "so the exotics' change is split only roughly."
        )
    return found
