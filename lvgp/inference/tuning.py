"""How each sampler starts, and what it learns from the pooled warm-up of all chains."""

from typing import Any, NamedTuple

import jax
import numpy as np

from lvgp.inference.gibbs import BlockedGibbs
from lvgp.inference.kernel import LatentKernel
from lvgp.inference.laplace import Laplace, noise_at
from lvgp.inference.linearised import Linearisation, conditional_at, linearise
from lvgp.inference.nuts import PreconditionedNUTS, Preconditioner
from lvgp.inference.proposal import Proposal
from lvgp.inference.target import LatentModel
from lvgp.inference.transport import Transport, TransportSlice
from lvgp.inference.warp import Warp

SAMPLERS = ("transport", "gibbs", "nuts")
_MOVES, _MOVES_BESIDE_HAMILTONIAN = 12, 2
_NARROW_ELLIPSES = 3.3
"""Solves a move above which gradients carry the chains further than more ellipses would."""
_TARGET_ACCEPTANCE = 0.85
_CURVATURE_DRAWS = 12


class Trace(NamedTuple):
    """Arrays with leading axes (chain, draw)."""

    f: Any
    z: Any
    solves: Any
    accepted: Any
    acceptance_rate: Any

    @classmethod
    def join(cls, parts: list["Trace"]) -> "Trace":
        return cls(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))


def first_tuning(sampler: str, fit: Laplace) -> Any:
    if sampler == "nuts":
        return Preconditioner.from_laplace(fit)
    return (
        Transport.from_laplace(fit)._replace(moves=np.int64(_MOVES))
        if sampler == "transport"
        else None
    )


def make_kernel(model: LatentModel, tuning: Any) -> LatentKernel:
    if isinstance(tuning, Transport):
        moves = _MOVES if tuning.step_size is None else _MOVES_BESIDE_HAMILTONIAN
        return TransportSlice(model, tuning, moves=moves, sites=False)
    if isinstance(tuning, Preconditioner):
        return PreconditionedNUTS(model, tuning, sites=False)
    return BlockedGibbs(model, sites=False)


def uses_ellipses_alone(tuning: Any) -> bool:
    return isinstance(tuning, Transport) and tuning.step_size is None


def with_hamiltonian(tuning: Transport) -> Transport:
    return tuning._replace(step_size=np.float64(0.22))


def retune(tuning: Any, fit: Laplace, windows: list[Trace]) -> Any:
    """The tuning for the next window of warm-up."""
    if tuning is None:
        return None
    latest = windows[-1]
    if tuning.step_size is not None:
        # Rejections grow as the square of the step or faster, so a cube root does not overshoot.
        room = (1 - _TARGET_ACCEPTANCE) / (1.001 - latest.acceptance_rate.mean())
        step_size = tuning.step_size * np.clip(room ** (1 / 3), 0.6, 1.4)
        tuning = tuning._replace(step_size=np.float64(min(step_size, 0.8)))
    if isinstance(tuning, Preconditioner):
        return tuning
    settled = Trace.join(windows[(len(windows) + 1) // 3 :])
    if uses_ellipses_alone(tuning):
        # Each further solve that a move needs about halves its arc.
        solves = (latest.solves[:, -15:].mean() - 1) / tuning.moves
        tuning = tuning._replace(moves=np.int64(np.clip(np.round(1.6 * 2**solves), 4, _MOVES)))
        tuning = with_hamiltonian(tuning) if solves > _NARROW_ELLIPSES else tuning
    if len(windows) == 1:
        return tuning
    if tuning.step_size is not None and len(windows) % 2 == 0:
        tuning = tuning._replace(line=_averaged(fit, tuning.warp, settled))
    return tuning._replace(proposal=_refitted(fit, settled.z.reshape(-1, settled.z.shape[-1])))


def _averaged(fit: Laplace, warp: Warp, trace: Trace) -> Linearisation:
    """A linearisation with the draws' mean curvature, whose Gaussian sits at their mean."""
    f, z = (array.reshape(-1, array.shape[-1]) for array in trace[:2])
    x, noise, curvature = warp.inverse(f), noise_at(fit.model, z.mean(axis=0)), 0.0
    for index in np.linspace(0, len(f) - 1, _CURVATURE_DRAWS).astype(int):
        here = np.asarray(linearise(fit.model, f[index], noise, np.float64(0)).curvature)
        curvature += here * np.outer(warp.slope(x[index]), warp.slope(x[index]))
    line = fit.line._replace(
        point=x.mean(axis=0), gradient=np.zeros(f.shape[1]), curvature=curvature / _CURVATURE_DRAWS
    )
    mean, factor = jax.device_get(conditional_at(fit.model, line, z.mean(axis=0), noise)[:2])
    line = line._replace(gradient=noise**2 * factor @ (factor.T @ (line.point - mean)))
    return line if np.isfinite(line.gradient).all() else fit.line


def _refitted(fit: Laplace, z: np.ndarray) -> Proposal:
    """Move each peak towards the draws nearest to it, as far as their number warrants."""
    distances = [
        (np.linalg.solve(peak.root, (z - peak.z).T) ** 2).sum(axis=0) - 2 * peak.log_marginal
        for peak in fit.peaks
    ]
    nearest, peaks = np.argmin(distances, axis=0), []
    for index, peak in enumerate(fit.peaks):
        own = z[nearest == index]
        if len(own) >= 20:
            # A series has many hyperparameters, whose moments take far more draws to learn.
            count = len(own) / max(z.shape[1] / 6, 1) ** 2
            pull, trust = count / (count + 50), count / (count + 300)
            covariance = (1 - trust) * peak.root @ peak.root.T + trust * np.cov(own.T)
            centre = peak.z + pull * (own.mean(axis=0) - peak.z)
            peak = peak._replace(z=centre, root=np.linalg.cholesky(covariance))
        peaks.append(peak)
    return Proposal.from_peaks(peaks)
