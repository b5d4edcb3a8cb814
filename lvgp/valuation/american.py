"""The worth of early exercise under local vol."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from lvgp.market import tree
from lvgp.market.exercise import intrinsic_value
from lvgp.model.sizes import pad
from lvgp.runtime import side_by_side
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.knot_draws import evenly

_NODES, _STEPS, _AT_ONCE = 140, 48, 32
_SOLVED_DRAWS = 24


def premiums(
    surfaces: Surfaces, contracts: pd.DataFrame, bump: float = 0.0
) -> Float[np.ndarray, "3 draws contracts"]:
    """American less European value, delta and gamma, on one mesh so that its error cancels."""
    # These import JAX, which European prices do without.
    from lvgp.pricing.backward import Leg, ramp
    from lvgp.surfaces.lattice import Lattice

    t, strike = contracts["maturity"].to_numpy(), contracts["strike"].to_numpy()
    is_call = (contracts["type"] == "call").to_numpy()
    result = np.zeros((3, len(surfaces), len(t)))

    def solve(maturity: float) -> None:
        lattice, here = Lattice(surfaces, maturity, _NODES, _STEPS), np.flatnonzero(t == maturity)
        for block in np.array_split(here, -(-len(here) // _AT_ONCE)):
            strikes, calls = (pad(x[block], _AT_ONCE, mode="edge") for x in (strike, is_call))
            gain = np.where(calls, 1, -1) * (lattice.levels[:, None] - strikes)
            exercise = np.c_[np.where(gain > 0, gain, -np.inf), np.full(gain.shape, -np.inf)]
            payoff = np.tile(ramp(lattice.levels, strikes, calls), 2)
            american, european = np.split(
                lattice.solve(Leg(payoff, exercise=exercise), bump), 2, -1
            )
            result[..., block] = (american - european)[..., : len(block)]

    side_by_side(solve, np.unique(t))
    result[0] = np.maximum(result[0], 0)
    if (share := surfaces.knots.exercise_share) < 1:
        result[0] = share * result[0] + (1 - share) * flat_premiums(surfaces, contracts)
    return result


def flat_premiums(surfaces: Surfaces, contracts: pd.DataFrame) -> np.ndarray:
    """Each at its own implied vol, held flat."""
    t, curves = contracts["maturity"].to_numpy(), surfaces.knots.curves
    vol = surfaces.smile(t, contracts["strike"].to_numpy() / curves.forward(t)).mean(axis=0)
    return tree.premiums(curves, contracts, vol)


def american_prices(
    surfaces: Surfaces, contracts: pd.DataFrame, european: Float[np.ndarray, "draws contracts"]
) -> Float[np.ndarray, "draws contracts"]:
    """A few draws are solved. The rest follow their line in the European price, with its errors."""
    some = evenly(len(surfaces), _SOLVED_DRAWS)
    solved, offsets = premiums(surfaces.take(some), contracts)[0], european - european[some].mean(0)
    squares = np.maximum((offsets[some] ** 2).sum(axis=0), 1e-300)
    slope = (offsets[some] * (solved - solved.mean(axis=0))).sum(axis=0) / squares
    nearest = np.searchsorted(some, np.arange(len(surfaces)))
    premium = solved[nearest] + slope * (offsets - offsets[some][nearest])
    floor = intrinsic_value(contracts, surfaces.knots.curves)
    return np.maximum(european + np.maximum(premium, 0), floor)
