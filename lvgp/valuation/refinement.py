"""Solve a contract on a ladder of meshes, until the error that is left is small and known."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.surfaces.knot_draws import evenly

if TYPE_CHECKING:
    from lvgp.contracts.base import Figures


class Mesh(NamedTuple):
    """One rung of the ladder."""

    nodes: int
    steps: int
    batch: int  # Draws that are solved at once.
    clocks: str = "mean"  # One of `CLOCKS`.
    as_released: bool = False  # As `lattice_steps` takes it.


class Solved(NamedTuple):
    """The figures of a contract under every draw, with their error."""

    figures: Figures
    error: Float[NDArray, " figures"]  # An estimate of the mesh's, with its sign.


CLOCKS = "mean", "leaning", "own"
"""How closely a lattice follows each draw's clock and forward. The last has a lattice for each."""
_FEW = 8  # The draws that are solved on the finer meshes.
LADDER = Mesh(64, 20, 50), *(Mesh(240 * 2**n, 64 * 2**n, _FEW) for n in range(5))
"""The meshes, from the coarsest to the finest."""
_SAFETY = 2.0
"""Two meshes give the error of a scheme of second order only roughly, so this multiplies it."""
_SMALL_IN_SDS = 0.5  # An error is small if it is under this many posterior sds,
_SMALL_SHARE = 2e-3  # or under this share of the price,
_NEGLIGIBLE = 1e-6  # or under this amount, for a payoff of one.
_LEAST_LACK = 0.05
"""A chance near one, as of a far barrier holding, is judged by what it lacks, down to this."""
_FOLLOWS = 0.2
"""The most that the fine mesh may scatter about its line in the coarse one, in posterior sds.

That takes about 2% off a band, and moves the mean no more than the choice of 200 draws does.
"""
_UNDERSTATED = 1.65
"""One time in ten, the true scatter is over this many times what eight draws show."""


def refined(
    solve: Callable[[Mesh, NDArray], Figures],
    draws: int,
    start: int,
    *,
    blur: float = 0.0,
    all_fine: bool = False,
    as_released: bool = False,
) -> Solved:
    """Solve all draws on the rung `start`, and a few, from lowest to highest, on finer meshes.

    A mesh's error hardly differs between draws, so the others are corrected by a regression of
    fine on coarse figures. A figure that strays from its line is solved again on a finer mesh.

    Draws share a lattice unless those few show that their own clocks and forwards matter, as they
    do where an event may fall on any day. The same check decides whether steps stay `as_released`.
    `blur` is the posterior sd, over its mean, of anything that the price will be multiplied by.
    """
    every = np.arange(draws)
    ladder = tuple(mesh._replace(as_released=as_released) for mesh in LADDER[start:])
    coarse = solve(ladder[0], every)
    some = every if draws <= 2 * _FEW else np.argsort(coarse[0])[evenly(draws, _FEW)]
    own = solve(LADDER[start]._replace(clocks=CLOCKS[-1]), some)
    for clocks in CLOCKS if as_released else CLOCKS[1:]:
        if _rms(coarse[:, some] - own)[0] <= _small(own, blur):
            break
        ladder = tuple(mesh._replace(clocks=clocks) for mesh in LADDER[start:])
        coarse = solve(ladder[0], every)
    fine, error, rung = _converged(solve, ladder, some, coarse[:, some], blur)
    error += np.copysign(_rms(coarse[:, some] - own), error)
    if len(some) == draws:
        return Solved(fine, error)
    if all_fine:
        return Solved(solve(ladder[rung], every), error)
    result, is_astray = _corrected(coarse, fine, some)
    # Most figures that stray from the first rung follow a mesh far cheaper than the second.
    halfway = ladder[0]._replace(nodes=2 * ladder[0].nodes, steps=2 * ladder[0].steps)
    for mesh in ladder[1 : rung + 1] if as_released else (halfway, *ladder[1 : rung + 1]):
        if is_astray.any():
            better, still = _corrected(solve(mesh, every), fine, some)
            result = np.where(is_astray[:, None], better, result)
            is_astray = is_astray & still
    return Solved(result, error)


def share_left(coarser: Mesh, finer: Mesh) -> float:
    """Return the error of the finer mesh, over the difference between the two."""
    return _SAFETY / ((finer.steps / coarser.steps) ** 2 - 1)


def _rms(errors: Figures) -> Float[NDArray, " figures"]:
    return np.sqrt(np.mean(errors**2, axis=1))


def _small(figures: Figures, blur: float) -> float:
    """Return the error in the price that is not worth removing."""
    price = figures[0].mean()
    size = max(_SMALL_SHARE, _SMALL_IN_SDS * blur) * min(
        abs(price), max(abs(1 - price), _LEAST_LACK)
    )
    return max(_SMALL_IN_SDS * figures[0].std(), size, _NEGLIGIBLE)


def _converged(
    solve: Callable[[Mesh, NDArray], Figures],
    ladder: tuple[Mesh, ...],
    some: NDArray,
    fine: Figures,
    blur: float,
) -> tuple[Figures, NDArray, int]:
    """Refine the mesh until the error of `some` draws is small.

    Return their figures on the last rung, the error of those, and that rung's number.
    """
    for rung in range(1, len(ladder)):
        before = fine
        fine = solve(ladder[rung], some)
        left = share_left(ladder[rung - 1], ladder[rung])
        error = left * (before - fine).mean(axis=1)
        if left * _rms(before - fine)[0] <= _small(fine, blur):
            break
    return fine, error, rung


def _corrected(coarse: Figures, fine: Figures, some: NDArray) -> tuple[Figures, NDArray]:
    """Correct all draws by a regression of fine on coarse figures, fitted to `some`.

    Also return which figures the regression follows too loosely.
    """
    x = coarse - coarse[:, some].mean(axis=1)[:, None]
    y = fine - fine.mean(axis=1)[:, None]
    slope = (x[:, some] * y).sum(axis=1) / np.maximum((x[:, some] ** 2).sum(axis=1), 1e-300)
    result = fine.mean(axis=1)[:, None] + slope[:, None] * x
    scatter = _UNDERSTATED * (fine - result[:, some]).std(axis=1, ddof=2)
    return result, scatter > _FOLLOWS * result.std(axis=1) + 1e-10 * np.abs(fine).max(axis=1)
