"""What the pooled warm-up of all chains tells about the step size."""

import numpy as np
from scipy.special import ndtri

from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.trace import Trace


def next_step_size(
    step_size: float, window: Trace, target: float = thresholds.TARGET_ACCEPTANCE
) -> np.float64:
    """Return the step that would have reached the target acceptance in the last chunk.

    In many dimensions the acceptance is 2 Phi(-k step^2), for some k (Beskos and others, 2013).
    Stiff wings make it fall faster than that, so the change is damped by a further root.
    """
    acceptance = np.clip(window.acceptance_rate.mean(), 0.01, 0.995)
    ratio = ndtri(target / 2) / ndtri(acceptance / 2)
    wanted = step_size * np.clip(ratio**0.4, 0.4, 2.0)
    return np.float64(np.clip(wanted, thresholds.SMALLEST_STEP, thresholds.LARGEST_STEP))
