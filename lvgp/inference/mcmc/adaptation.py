"""What the pooled warm-up of all chains tells about the step size and the trajectories' length."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from lvgp.arrays import NDArray
from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.trace import Trace

_DAMPING = 0.4  # The power of the ratio by which the step size changes. Theory would give a half.


def next_step_size(
    step_size: float, window: Trace, target: float = thresholds.TARGET_ACCEPTANCE
) -> np.float64:
    """Return the step that would have reached the target acceptance in the last chunk.

    In many dimensions the acceptance is 2 Phi(-k step^2), for some k (Beskos and others, 2013).
    Stiff wings make it fall faster than that, so the change is damped by a further root.
    """
    acceptance = np.clip(window.acceptance_rate.mean(), 0.01, 0.995)
    ratio = ndtri(target / 2) / ndtri(acceptance / 2)
    wanted = step_size * np.clip(ratio**_DAMPING, 0.4, 2.0)
    return np.float64(np.clip(wanted, thresholds.SMALLEST_STEP, thresholds.LARGEST_STEP))


def next_length(length: float, windows: Sequence[Trace], free_knots: int) -> np.float64:
    """Return the usual length, or a longer one once the warm-up has shown a slow knot."""
    length = max(length, thresholds.TRAJECTORY_LENGTH)
    settled = windows[1:]
    if len(settled) > 1:
        knots = Trace.join(settled).f[..., :free_knots]
        if largest_autocorrelation(knots) > thresholds.SLOW_CORRELATION:
            length = max(length, thresholds.SLOW_LENGTH)
    return np.float64(length)


def next_kicks(kicks: int, needed: float) -> int:
    """Double the kicks of chains in lockstep until they nearly cover a trajectory."""
    while kicks < thresholds.LEAST_COVERED * needed and 2 * kicks <= thresholds.MOST_STEPS:
        kicks *= 2
    return kicks


def largest_autocorrelation(draws: NDArray) -> float:
    """Return the largest correlation of a variable with its last value.

    Draws that did not move are left out, since a refusal is no sign of a slow knot.
    """
    steps = np.diff(draws, axis=1)
    moved = steps[steps.any(axis=-1)]
    if len(moved) < 10:
        return 0.0
    return float(np.max(1 - (moved**2).mean(axis=0) / (2 * draws.var(axis=(0, 1)))))
