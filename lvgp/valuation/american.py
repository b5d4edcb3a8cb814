"""The premium for early exercise under local vol."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.market import tree
from lvgp.market.exercise import intrinsic_value
from lvgp.model.sizes import pad
from lvgp.runtime import map_in_threads
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.knot_draws import evenly
from lvgp.surfaces.reach import reach_of

if TYPE_CHECKING:
    from lvgp.pricing.backward import Leg
    from lvgp.surfaces.lattice import Lattice

_NODES = 140  # Of the mesh on which premiums are solved.
_STEPS = 48  # Its time steps.
_AT_ONCE = 32  # Contracts of one maturity that are solved together.
_SOLVED_DRAWS = 24  # The draws under which a premium is solved. The others are interpolated.
_VOL_STEP = 0.01
"""The share by which a vol moves for the slope of a tree's premium."""


class _Block(NamedTuple):
    """Contracts of one maturity. The leg has their American columns, and then their European."""

    places: NDArray
    lattice: "Lattice"
    leg: "Leg"


def _blocks(surfaces: Surfaces, contracts: pd.DataFrame, maturity: float) -> Iterator[_Block]:
    """Yield the contracts of one maturity, a block at a time."""
    # These import JAX, which European prices do without.
    from lvgp.pricing.backward import Leg, ramp
    from lvgp.surfaces.lattice import Lattice

    asset = surfaces.underlying(maturity)
    here = np.flatnonzero(contracts["maturity"] == maturity)
    strike = contracts["strike"].to_numpy()
    is_call = (contracts["type"] == "call").to_numpy()
    reach = reach_of(asset, maturity, [])
    finer = 2**reach.doublings
    size = (finer * _NODES, finer * _STEPS)
    as_released = asset.knots.keeps_released_steps
    lattice = Lattice(asset, maturity, reach, *size, as_released=as_released)
    for block in np.array_split(here, -(-len(here) // _AT_ONCE)):
        strikes, calls = (pad(x[block], _AT_ONCE, mode="edge") for x in (strike, is_call))
        gain = np.where(calls, 1, -1) * (lattice.levels[:, None] - strikes)
        exercise = np.c_[np.where(gain > 0, gain, -np.inf), np.full(gain.shape, -np.inf)]
        payoff = np.tile(ramp(lattice.levels, strikes, calls), 2)
        yield _Block(block, lattice, Leg(payoff, exercise=exercise))


def premiums(
    surfaces: Surfaces, contracts: pd.DataFrame, greeks: bool = False
) -> Float[NDArray, "figures draws contracts"]:
    """Return American less European values and Greeks, on one mesh so that its error cancels."""
    result = np.zeros((4 if greeks else 1, len(surfaces), len(contracts)))

    def solve(maturity: float) -> None:
        for places, lattice, leg in _blocks(surfaces, contracts, maturity):
            american, european = np.split(lattice.solve(leg, greeks), 2, -1)
            result[..., places] = (american - european)[..., : len(places)]

    map_in_threads(solve, np.unique(contracts["maturity"]))
    result[0] = np.maximum(result[0], 0)
    if (share := surfaces.knots.exercise_share) < 1:
        result[0] = share * result[0] + (1 - share) * flat_premiums(surfaces, contracts)
    return result


def _implied_vols(surfaces: Surfaces, contracts: pd.DataFrame) -> NDArray:
    t = contracts["maturity"].to_numpy()
    return surfaces.smile(t, contracts["strike"].to_numpy() / surfaces.knots.curves.forward(t))


def flat_premiums(surfaces: Surfaces, contracts: pd.DataFrame) -> NDArray:
    """Return each contract's premium at its own implied vol, held flat."""
    vol = _implied_vols(surfaces, contracts).mean(axis=0)
    return tree.premiums(surfaces.knots.curves, contracts, vol)


def premium_changes(
    bumped: Surfaces, contracts: pd.DataFrame, weights: NDArray
) -> Float[NDArray, " draws"]:
    """Return how the weighted sum of premiums differs in each draw from the first.

    The draws lie very close together, so one gradient serves them all.
    """

    def of_local_vol(maturity: float) -> NDArray:
        gradient: NDArray | float = 0.0
        for places, lattice, leg in _blocks(bumped, contracts, maturity):
            own = pad(weights[places], _AT_ONCE)
            gradient = gradient + lattice.gradient(leg, np.r_[own, -own])
        latent = lattice.surfaces.continued(lattice.knots)
        return (latent - latent[0]) @ gradient

    changes = np.sum(map_in_threads(of_local_vol, np.unique(contracts["maturity"])), axis=0)
    if (share := bumped.knots.exercise_share) == 1:
        return changes
    vols = _implied_vols(bumped, contracts)
    lower, higher = (
        tree.premiums(bumped.knots.curves, contracts, vols[0] * (1 + side * _VOL_STEP))
        for side in (-1, 1)
    )
    flat = (vols / vols[0] - 1) @ (weights * (higher - lower) / (2 * _VOL_STEP))
    return share * changes + (1 - share) * flat


def american_prices(
    surfaces: Surfaces, contracts: pd.DataFrame, european: Float[NDArray, "draws contracts"]
) -> Float[NDArray, "draws contracts"]:
    """Add the premium for early exercise to each draw's `european` price.

    Only a few draws are solved. Each of the others takes the premium of the next solved one,
    corrected by a regression of the premium on the European price.
    """
    some = evenly(len(surfaces), _SOLVED_DRAWS)
    solved = premiums(surfaces.take(some), contracts)[0]
    offsets = european - european[some].mean(0)
    squares = np.maximum((offsets[some] ** 2).sum(axis=0), 1e-300)
    slope = (offsets[some] * (solved - solved.mean(axis=0))).sum(axis=0) / squares
    nearest = np.searchsorted(some, np.arange(len(surfaces)))
    premium = solved[nearest] + slope * (offsets - offsets[some][nearest])
    floor = intrinsic_value(contracts, surfaces.knots.curves)
    return np.maximum(european + np.maximum(premium, 0), floor)
