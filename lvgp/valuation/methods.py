"""Value each position by its best method: the forward equation, the backward one, or paths."""

from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np

from lvgp.arrays import NDArray
from lvgp.contracts.base import Contract
from lvgp.contracts.holdings import Holding
from lvgp.options.queries import SimulationSettings
from lvgp.runtime import Report, imap_in_threads, part_of
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.estimates import FIGURES, Valued
from lvgp.valuation.positions import Position, vanilla_table
from lvgp.valuation.simulated import simulated_values, simulation_groups
from lvgp.valuation.solved import solved_values
from lvgp.valuation.vanillas import vanilla_values


def position_values(
    surfaces: Surfaces,
    positions: Sequence[Position],
    settings: SimulationSettings,
    greeks: bool,
    *,
    all_fine: bool = False,
    report: Report = lambda stage, share: None,
) -> Iterator[tuple[int, Valued]]:
    """Yield each position's place and its figures, method by method.

    `all_fine` is for draws that are bumps of one surface. None is then read off a regression.
    """

    def places_by(method: str) -> list[int]:
        return [place for place, held in enumerate(positions) if held.contract.priced_by == method]

    report("pricing", 0.0)
    vanillas = {}
    if chosen := [place for place, held in enumerate(positions) if held.has_vanilla]:
        values = vanilla_values(surfaces, vanilla_table([positions[i] for i in chosen]), greeks)
        vanillas = dict(zip(chosen, np.moveaxis(values, -1, 0), strict=True))
    for place in places_by("forward"):
        yield place, Valued.solved(vanillas[place])

    for place in places_by("held"):
        yield place, Valued.solved(_held_values(surfaces, positions[place].contract, greeks))

    def solve(place: int) -> Valued:
        asset = surfaces.underlying(positions[place].maturity)
        found = solved_values(
            asset, positions[place], vanillas.get(place), greeks, all_fine=all_fine
        )
        return Valued.solved(*found)

    on_a_mesh = places_by("backward")
    with closing(imap_in_threads(solve, on_a_mesh)) as solves:
        for done, (place, valued) in enumerate(zip(on_a_mesh, solves, strict=True), 1):
            report("pricing", done / len(on_a_mesh))
            yield place, valued

    groups = list(simulation_groups(surfaces, positions, places_by("paths")))
    for done, (asset, places) in enumerate(groups):
        simulated = simulated_values(
            asset,
            [positions[place] for place in places],
            settings,
            greeks,
            checks_steps=not all_fine,
            report=part_of(report, "simulating", done, len(groups)),
        )
        yield from zip(places, simulated, strict=True)


def _held_values(surfaces: Surfaces, holding: Contract, greeks: bool) -> NDArray:
    """Return the figures of stock and cash, by draw. Only a rate in doubt makes them vary."""
    assert isinstance(holding, Holding)
    curves = surfaces.knots.curves
    paid_in = np.array([holding.paid_in])
    discounts = curves.discount(paid_in) * surfaces.discount_ratio(paid_in)
    figures = np.zeros((len(FIGURES) if greeks else 1, len(surfaces)))
    figures[0] = holding.shares * curves.spot + holding.cash * np.ravel(discounts)
    figures[1:2] = holding.shares
    return figures
