"""Value positions together, under the same draws. An exotic is a portfolio of one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from lvgp.arrays import NDArray
from lvgp.options.queries import LOCAL_VOL, SimulationSettings
from lvgp.runs.cautions import Doubt, dynamics_cautions
from lvgp.runs.run import Run
from lvgp.runtime import Report
from lvgp.surfaces.moves import move_shares
from lvgp.valuation.contract_cautions import is_breached, numerical_cautions, position_doubts
from lvgp.valuation.estimates import FIGURES, Estimate, Valued
from lvgp.valuation.methods import position_values
from lvgp.valuation.model_risk.assessment import assess_model_risk, unmeasured
from lvgp.valuation.model_risk.family import Models, family_cautions, own_models, usual_family
from lvgp.valuation.model_risk.ranges import ModelRisk
from lvgp.valuation.moved.moves import deltas_and_gammas
from lvgp.valuation.moved.stages import draws_for
from lvgp.valuation.positions import Position

_SHORT_OF_A_BARRIER = 0.99
"""A move goes at most this share of the way to a barrier, lest it touch it."""
_LEAST_MOVE = 1e-6  # As a share of the spot, since a move of nothing gives no difference.


class Valuation(NamedTuple):
    """The result of `value_portfolio`."""

    totals: list[Estimate]  # Of the whole portfolio: its value, and then any Greeks.
    prices: list[Estimate]  # Of one unit of each position.
    greeks: dict[str, Float[NDArray, " positions"]]  # Of each as it is held, and `spot_move`.
    is_breached: list[bool]
    steps: int  # Of the longest path; zero if nothing was simulated.
    model_risk: ModelRisk | None
    doubts: list[Doubt]  # About some of the positions.
    cautions: list[str]  # About the whole.

    def held(self, units: Float[NDArray, " positions"]) -> Estimate:
        """Return the values of so many units of each position, side by side."""
        errors = np.abs(units)[:, None] * np.array([price[1:] for price in self.prices])
        return Estimate(units * np.transpose([price.draws for price in self.prices]), *errors.T)


def value_portfolio(
    posterior: Run,
    positions: Sequence[Position],
    quantities: Float[NDArray, " positions"],
    settings: SimulationSettings,
    report: Report,
    *,
    greeks: bool,
    model_risk: Models,
    future: float | None = None,
    dynamics: str = LOCAL_VOL,
) -> Valuation:
    """Value so many units of each position, with any Greeks and model risk.

    On futures, all positions follow the future of the expiry `future`, or else each its next one.
    """
    cautions = dynamics_cautions(dynamics, LOCAL_VOL, greeks)
    models = own_models(model_risk)
    surfaces = posterior.surfaces.thinned(settings.draws, centred=True)
    mode = posterior.mode_surface
    if future is not None:
        surfaces = surfaces.underlying(future)
        mode = mode.underlying(future)
    figures = FIGURES if greeks else FIGURES[:1]
    total = Valued.solved(np.zeros((len(figures), 1)))
    prices = {}
    means = np.empty((len(figures), len(positions)))
    for place, valued in position_values(surfaces, positions, settings, greeks, report=report):
        held = valued.times(quantities[place])
        total = total.plus(held)
        prices[place] = Estimate.of(valued, 0)
        means[:, place] = held.values.mean(axis=(1, 2))

    maturities = np.array([position.maturity for position in positions])
    spots, moves = np.empty((2, len(positions)))
    for here, asset in surfaces.underlyings(maturities):
        spots[here] = asset.knots.curves.path(0 * maturities[here], maturities[here])
        moves[here] = move_shares(asset.knots, maturities[here])
    totals = [Estimate.of(total, figure) for figure in range(len(figures))]
    if greeks and dynamics != LOCAL_VOL:
        report("moving the smiles", 0.0)
        some = draws_for(surfaces, positions, settings.draws)
        shares = np.array(list(map(_move_short_of_barriers, positions, spots, moves)))
        for figure, found in enumerate(
            deltas_and_gammas(some, positions, shares, dynamics, settings), 1
        ):
            totals[figure] = found.total(quantities)
            means[figure] = quantities * found.draws.mean(axis=1)
    doubts = position_doubts(posterior, positions, spots)
    cautions += numerical_cautions(totals[0])
    risk = None
    if model_risk:
        report("fitting the models", 0.0)
        if not models:
            models = usual_family(posterior.mode_surface, posterior.expiries)
            cautions += family_cautions(models)
        with threadpool_limits(1, "blas"):
            risk = assess_model_risk(mode, posterior.expiries, positions, models, settings, report)
        doubts += unmeasured(positions)
        cautions += risk.cautions()
    return Valuation(
        totals,
        [prices[place] for place in range(len(positions))],
        dict(zip(figures[1:], means[1:], strict=True)) | ({"spot_move": moves} if greeks else {}),
        list(map(is_breached, positions, spots)),
        total.steps,
        risk,
        doubts,
        cautions,
    )


def _move_short_of_barriers(position: Position, spot: float, share: float) -> float:
    """Return a move of the spot that stops at any barrier which is watched at all times."""
    corridor = position.contract.corridor(spot, position.maturity)
    if corridor is None or corridor.dates is not None:
        return share
    room = min(abs(level / spot - 1) for level in corridor[:2])
    return min(share, max(_SHORT_OF_A_BARRIER * room, _LEAST_MOVE))
