"""The meshes behind reported prices.

Which mesh prices a contract depends on that contract alone, and every mesh is read between its
steps. So a price does not depend on what else is asked, and each draw can have its own clock.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lvgp.interpolation import polynomial_stencil
from lvgp.model.knots import VOL_LIMITS, Knots, link
from lvgp.model.sizes import mesh_width, strike_reach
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
_WIDEST = 16.0


class ResultMesh(NamedTuple):
    strikes: StrikeMesh
    steps: TimeMesh
    basis: Float[np.ndarray, "steps columns nodes"]  # The weights of each step's row of knots.
    roots: Float[np.ndarray, " steps"]  # Of the time at each step's end.
    first: Int[np.ndarray, " steps"]
    last: Int[np.ndarray, " steps"]
    """For each step, the first and last step-ends of its row, within which prices are smooth."""


def tiers(knots: Knots, time: np.ndarray, log_moneyness: np.ndarray) -> np.ndarray:
    """0 for the fit's own mesh. Wider ones: 1 for its times, more for longer, less for shorter."""
    far = knots.vol * np.sqrt(knots.ends[-1])
    (low, high) = strike_reach(knots)
    wide = (1.5 * log_moneyness - 4 * far < low - 1e-6) | (
        1.2 * log_moneyness + 2 * far > high + 1e-6
    )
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
    """Steps run to the end of the row of `knots` that holds the trading time `horizon`.

    Once the `move` of the spot is over, local vol is where it was in strike.
    """
    stops = knots.ends[: knots.row_of(np.array(horizon)) + 1]
    width = mesh_width(fitted)
    if tier < 0:
        stops = np.r_[fitted.ends[0] / 2 * _RATIO**tier, stops]
        width = 1.2 * fitted.vol * np.sqrt(stops[0])
    elif tier > 1:
        width = max(width, 0.03 * fitted.vol * np.sqrt(fitted.ends[-1] * _RATIO ** (tier - 1)))
    reach = (-_WIDEST, _WIDEST) if tier else strike_reach(fitted)
    strikes = sinh_mesh(*reach, width, settings.mesh_nodes * refinement)
    times = step_times(stops, settings.mesh_steps * refinement, max(refinement, 3))
    middles = (times[1:] + times[:-1]) / 2
    row = knots.row_of(middles)

    def basis_at(shift: float) -> np.ndarray:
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
    link_name: str, mesh: ResultMesh, latent: Float[np.ndarray, "draws knots"], bump: float
) -> Float[np.ndarray, "steps nodes draws"]:
    """Return the time values after every step, with `bump` added to local vol."""
    grids = latent.reshape(len(latent), -1, mesh.basis.shape[1])
    variances = (
        (link(link_name, grids[:, row] @ basis).clip(*VOL_LIMITS).T + bump) ** 2
        for row, basis in zip(mesh.steps.row, mesh.basis, strict=True)
    )
    return march_in_numpy(mesh.strikes, mesh.steps, variances, len(latent))


def read_between(
    mesh: ResultMesh,
    values: Float[np.ndarray, "steps nodes draws"],
    time: Float[np.ndarray, "draws contracts"],
    moneyness: Float[np.ndarray, "draws contracts"],
) -> Float[np.ndarray, "draws contracts"]:
    """Interpolate time values by cubics in strike and in the root of time."""
    _, nodes, draws = values.shape
    root = np.sqrt(time)
    step = np.minimum(np.searchsorted(mesh.roots * (1 + _ON_A_STEP), root), len(mesh.roots) - 1)
    contracts = readout(mesh.strikes, step, moneyness)
    flat = values.mT.ravel()

    def at(step: np.ndarray, chosen: slice | np.ndarray) -> np.ndarray:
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
    return contracts.offset + found
