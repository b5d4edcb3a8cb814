"""The meshes behind reported prices.

Which mesh prices a contract depends on that contract alone, and every mesh is read between its
steps. So a price does not depend on what else is asked, and each draw can have its own clock.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lvgp.arrays import NDArray, Slice
from lvgp.interpolation import polynomial_stencil
from lvgp.model.knots import VOL_LIMITS, Knots, link
from lvgp.model.sizes import EVEN_DEVIATIONS, WIDEST, margins_around, mesh_width, strike_reach
from lvgp.options.model import ModelSettings
from lvgp.pricing.mesh import (
    Readout,
    StrikeMesh,
    TimeMesh,
    readout,
    sinh_mesh,
    step_times,
    time_mesh,
)
from lvgp.pricing.scheme import march_in_numpy
from lvgp.surfaces.moves import SpotMove

BATCH = 128
"""The most draws that are solved together. One step's arrays then fit in the processor's cache."""
_ON_A_STEP = 1e-11
"""A time this close to the end of a step, relative to its root, is read from that step alone."""
_RATIO = 4.0
"""Between the times that one mesh and the next are made for."""
_LEAST_EVEN = 0.03  # A mesh past the last expiry is even over at least this share of its deviation.


class ResultMesh(NamedTuple):
    """A mesh of the forward equation that can be read between its steps."""

    strikes: StrikeMesh
    steps: TimeMesh
    basis: Float[NDArray, "steps columns nodes"]  # The weights of each step's row of knots.
    roots: Float[NDArray, " steps"]  # Of the time at each step's end.
    first: Int[NDArray, " steps"]
    """The first step-end of each step's row. Prices are smooth within a row."""
    last: Int[NDArray, " steps"]  # The last.


def tiers(knots: Knots, time: NDArray, log_moneyness: NDArray) -> NDArray:
    """Return the number of the mesh that prices each contract.

    It is 0 for the fit's own mesh, and 1 for a wider one over the same times. Higher numbers reach
    later, and negative ones are for contracts before the first expiry.
    """
    low, high = strike_reach(knots)
    needed_low, needed_high = margins_around(knots, log_moneyness, log_moneyness)
    wide = (needed_low < low - 1e-6) | (needed_high > high + 1e-6)
    longer = np.ceil(np.log(time / knots.ends[-1]) / np.log(_RATIO) - 1e-7)
    shorter = np.floor(np.log(2 * time / knots.ends[0]) / np.log(_RATIO))
    return np.select([longer > 0, shorter < 0], [1 + longer, shorter], wide).astype(int)


def result_mesh(
    fitted: Knots,
    knots: Knots,
    settings: ModelSettings,
    tier: int,
    horizon: float,
    refinement: int,
    move: SpotMove,
) -> ResultMesh:
    """Build one tier's mesh, to the end of the row that holds the trading time `horizon`.

    Once the `move` of the spot is over, local vol is where it was in strike.
    """
    stops = knots.ends[: knots.row_of(np.array(horizon)) + 1]
    width = mesh_width(fitted)
    if tier < 0:
        stops = np.r_[fitted.ends[0] / 2 * _RATIO**tier, stops]
        width = EVEN_DEVIATIONS * fitted.vol * np.sqrt(stops[0])
    elif tier > 1:
        width = max(
            width, _LEAST_EVEN * fitted.vol * np.sqrt(fitted.ends[-1] * _RATIO ** (tier - 1))
        )
    reach = (-WIDEST, WIDEST) if tier else strike_reach(fitted)
    strikes = sinh_mesh(*reach, width, settings.mesh_nodes * refinement)
    times = step_times(stops, settings.mesh_steps * refinement, max(refinement, 3))
    middles = (times[1:] + times[:-1]) / 2
    row = knots.row_of(middles)

    def basis_at(shift: float) -> NDArray:
        stencil = knots.stencil(middles[:, None], strikes.log_moneyness[None] + shift)
        return stencil.dense(knots.shape[1]).mT

    basis = basis_at(0.0)
    if move.share:
        over = 1 - move.share_of_steps(times)[:, None, None]
        basis = basis + over * (basis_at(move.log_ratio(knots)) - basis)
    return ResultMesh(
        strikes,
        time_mesh(times, stops, row),
        basis,
        np.sqrt(times[1:]),
        np.maximum(np.searchsorted(row, row) - 1, 0),
        np.searchsorted(row, row, "right") - 1,
    )


def solve(
    link_name: str, mesh: ResultMesh, latent: Float[NDArray, "draws knots"], bump: float
) -> Float[NDArray, "steps nodes draws"]:
    """Return the time values after every step, with `bump` added to local vol."""
    grids = latent.reshape(len(latent), -1, mesh.basis.shape[1])
    variances = (
        (link(link_name, grids[:, row] @ basis).clip(*VOL_LIMITS).T + bump) ** 2
        for row, basis in zip(mesh.steps.row, mesh.basis, strict=True)
    )
    return march_in_numpy(mesh.strikes, mesh.steps, variances, len(latent))


def read_between(
    mesh: ResultMesh,
    values: Float[NDArray, "steps nodes draws"],
    time: Float[NDArray, "draws contracts"],
    moneyness: Float[NDArray, "draws contracts"],
) -> Float[NDArray, "draws contracts"]:
    """Interpolate time values by cubics in strike and in the root of time."""
    _, nodes, draws = values.shape
    root = np.sqrt(time)
    step = np.minimum(np.searchsorted(mesh.roots * (1 + _ON_A_STEP), root), len(mesh.roots) - 1)
    contracts = readout(mesh.strikes, step, moneyness)
    flat = values.mT.ravel()

    def at(step: NDArray, chosen: Slice | NDArray) -> NDArray:
        """Interpolate the `chosen` contracts in strike, at the end of a step for each draw."""
        row = step * draws + np.arange(draws)[:, None]
        some = Readout(row, *(part[..., chosen] for part in contracts[1:]))
        return some.stencil(nodes).apply(flat)

    found = at(step, slice(None))
    # Most contracts expire when quotes do, and so at the end of a step in every draw.
    between = np.flatnonzero((np.abs(mesh.roots[step] / root - 1) > _ON_A_STEP).any(axis=0))
    step = step[:, between]
    smooth = mesh.first[step], mesh.last[step]
    in_time = polynomial_stencil(mesh.roots, root[:, between], after=step, within=smooth)
    found[:, between] = sum(weight * at(s, between) for s, weight in zip(*in_time, strict=True))
    return np.asarray(contracts.offset) + found
