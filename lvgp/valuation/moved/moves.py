"""Move the spot, the implied vols and the date, under a rule for the smile."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.contracts.history import History
from lvgp.options.queries import LOCAL_VOL, STICKY_STRIKE, SimulationSettings
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.moves import SpotMove, move_shares
from lvgp.valuation.moved.amounts import Amounts
from lvgp.valuation.moved.markets import MovedMarket, Smiles
from lvgp.valuation.moved.revaluation import Revaluation
from lvgp.valuation.moved.stages import Stage, by_asset
from lvgp.valuation.positions import Position

DAY = 1 / 365


class Move(NamedTuple):
    """One scenario's change of the market."""

    spot: float = 0.0  # A share of the spot.
    vol: float = 0.0  # Added to every implied vol.
    years: float = 0.0  # The calendar time that passes.


class Revalued(NamedTuple):
    """What one move does to some of the positions."""

    number: int  # Of the move.
    places: NDArray
    change: Amounts
    repricing_miss: float


def moved_stage(base: Smiles, held: Smiles, positions: Sequence[Position], move: Move) -> Stage:
    """Return the positions after a move from the `base`, in a market with the smiles `held`."""
    spot = base.curves.spot
    curves = base.curves.at_spot(spot * (1 + move.spot)) if move.spot else base.curves
    history = History.after_a_jump(spot, curves.spot, move.years, *curves.paid_within(move.years))
    market = MovedMarket(held, curves.after(move.years), move.years, move.vol)
    return Stage.after(history, market, positions)


def changes_over(
    surfaces: Surfaces,
    positions: Sequence[Position],
    moves: Sequence[Move],
    dynamics: str,
    settings: SimulationSettings,
) -> Iterator[Revalued]:
    """Yield each move's changes, for a part of the positions at a time."""
    durations = np.zeros(len(positions))
    if dynamics == LOCAL_VOL and any(move.spot for move in moves):
        durations = _move_durations(surfaces, np.array([held.maturity for held in positions]))
    by_spot = sorted(enumerate(moves), key=lambda numbered: numbered[1].spot)
    for here, own, smiles in by_asset(surfaces, positions, durations):
        base = Revaluation(moved_stage(smiles, smiles, own, Move()), settings)
        for share, alike in groupby(by_spot, lambda numbered: numbered[1].spot):
            held = smiles.after_a_move(share, dynamics, durations[here[0]])
            for number, move in alike:
                stage = moved_stage(smiles, held, own, move)
                yield Revalued(number, here, base.change_to(stage), stage.repricing_miss())


def _move_durations(surfaces: Surfaces, maturities: NDArray) -> NDArray:
    """Return how long local vol follows the spot for each maturity, as it does for the Greeks."""
    found = np.empty(len(maturities))
    for here, asset in surfaces.underlyings(maturities):
        shares = move_shares(asset.knots, maturities[here])
        found[here] = [SpotMove.of(asset.knots, share).duration for share in shares]
    return found


def thetas(
    surfaces: Surfaces, positions: Sequence[Position], settings: SimulationSettings
) -> Amounts:
    """Return what each position gains in a calendar day, with the spot and implied vols held."""
    found = Amounts.zeros(len(positions), len(surfaces))
    for part in changes_over(surfaces, positions, [Move(years=DAY)], STICKY_STRIKE, settings):
        found.add(part.places, part.change)
    return found


def deltas_and_gammas(
    surfaces: Surfaces,
    positions: Sequence[Position],
    shares: Float[NDArray, " positions"],
    dynamics: str,
    settings: SimulationSettings,
) -> tuple[Amounts, Amounts]:
    """Return central differences over moves by `shares` of the spot, under a sticky rule.

    As under local vol, the moved spot stands for today's, so it fixes and touches nothing.
    """
    deltas, gammas = (Amounts.zeros(len(positions), len(surfaces)) for _ in range(2))
    for here, own, smiles in by_asset(surfaces, positions, shares):
        share = shares[here[0]]
        curves = smiles.curves
        base = Revaluation(Stage.today(MovedMarket(smiles, curves), own), settings)
        changes = []
        for way in (-share, share):
            held = smiles.after_a_move(way, dynamics, 0.0)
            market = MovedMarket(held, curves.at_spot(curves.spot * (1 + way)))
            changes.append(base.change_to(Stage.today(market, own)))
        (down, up) = changes
        step = share * curves.spot
        deltas.add(here, up.plus(down, -1).times(1 / (2 * step)))
        gammas.add(here, up.plus(down).times(1 / step**2))
    return deltas, gammas
