"""What the pooled warm-up of all chains tells about the posterior's shape."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.laplace.linearised import Linearisation, conditional_at, linearised_at, noise_at
from lvgp.inference.laplace.warp import Warp
from lvgp.inference.mcmc.adaptation import largest_autocorrelation
from lvgp.inference.mcmc.dense import thresholds
from lvgp.inference.mcmc.dense.proposal import Proposal
from lvgp.inference.mcmc.trace import Trace
from lvgp.runtime import side_by_side


def averaged_line(fit: Laplace, warp: Warp, trace: Trace) -> Linearisation:
    """A linearisation with the draws' mean curvature, whose Gaussian sits at their mean."""
    f, z = (array.reshape(-1, array.shape[-1]) for array in trace[:2])
    x, noise = warp.inverse(f), noise_at(fit.model, z.mean(axis=0))

    def curvature_at(index: int) -> np.ndarray:
        here = np.asarray(linearised_at(fit.model, f[index], noise).curvature)
        return here * np.outer(warp.slope(x[index]), warp.slope(x[index]))

    chosen = np.linspace(0, len(f) - 1, thresholds.CURVATURE_DRAWS).astype(int)
    curvature = sum(side_by_side(curvature_at, chosen))
    line = fit.line._replace(
        point=x.mean(axis=0),
        gradient=np.zeros(f.shape[1]),
        curvature=curvature / thresholds.CURVATURE_DRAWS,
    )
    mean, factor = conditional_at(fit.model, line, z.mean(axis=0))[:2]
    line = line._replace(gradient=noise**2 * factor @ (factor.T @ (line.point - mean)))
    return line if np.isfinite(line.gradient).all() else fit.line


def refitted_proposal(fit: Laplace, trace: Trace, efficiency: float) -> Proposal:
    """Move each peak towards its nearest draws, as far as their effective number warrants."""
    z = trace.z.reshape(-1, trace.z.shape[-1])
    distances = [
        (np.linalg.solve(peak.root, (z - peak.z).T) ** 2).sum(axis=0) - 2 * peak.log_marginal
        for peak in fit.peaks
    ]
    nearest, peaks = np.argmin(distances, axis=0), []
    for index, peak in enumerate(fit.peaks):
        own = z[nearest == index]
        if len(own) >= 20:
            count = efficiency * len(own)
            pull, trust = proposal_weights(count)
            covariance = (1 - trust) * peak.root @ peak.root.T + trust * np.cov(own.T)
            centre = peak.z + pull * (own.mean(axis=0) - peak.z)
            peak = peak._replace(z=centre, root=np.linalg.cholesky(covariance))
        peaks.append(peak)
    return Proposal.from_peaks(peaks)


def proposal_weights(count: Any) -> tuple[Any, Any]:
    """The weight of `count` effective draws in a component's centre, and in its covariance."""
    return (
        count / (count + thresholds.DRAWS_TO_MOVE_CENTRE),
        count / (count + thresholds.DRAWS_TO_MOVE_COVARIANCE),
    )


def next_length(length: float, window: Trace) -> np.float64:
    """A knot on a curved ridge mixes as the square of the trajectory's length."""
    growth = np.sqrt(thresholds.TARGET_MIXING / max(1 - largest_autocorrelation(window.f), 1e-3))
    limits = thresholds.TRAJECTORY_LENGTH, thresholds.LONGEST_TRAJECTORY
    return np.float64(np.clip(length * np.clip(growth, 0.8, 2.0), *limits))


def settled(windows: Sequence[Trace]) -> Trace:
    """The later two thirds of a warm-up."""
    return Trace.join(windows[(len(windows) + 1) // 3 :])
