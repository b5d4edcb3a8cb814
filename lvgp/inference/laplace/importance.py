"""How far draws from the Laplace approximation are from the posterior."""

import numpy as np
from scipy.special import softmax

from lvgp.arrays import NDArray

POOR_PARETO_K = 0.7
"""Above it, the posterior has mass that the draws seldom reach (Vehtari and others, 2024)."""
_FEWEST_IN_TAIL = 5
_PRIOR_DRAWS = 10  # That paper steadies the estimate by a prior worth this many draws,
_PRIOR_SHAPE = 0.5  # of this shape.


def pareto_k(log_weights: NDArray) -> float | None:
    """Return the shape of the importance weights' tail, or None if they are too few to show one.

    It is the estimate of Zhang and Stephens (2009). ArviZ gives the same, but takes as long to
    import as a Laplace fit takes.
    """
    count = len(log_weights)
    tail = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    if tail < _FEWEST_IN_TAIL:
        return None
    # The floor keeps the ratios of the weights finite.
    relative = np.nan_to_num(np.sort(log_weights) - np.max(log_weights), nan=0.0).clip(-600)
    excess = np.exp(relative[-tail:]) - np.exp(relative[-tail - 1])
    excess = np.maximum(excess, np.exp(-600))
    points = 30 + int(np.sqrt(tail))
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    slopes = 1 / excess[-1] + spread / (3 * excess[int(tail / 4 + 0.5) - 1])
    shapes = np.log1p(-np.outer(slopes, excess)).mean(axis=1)
    slope = softmax(tail * (np.log(-slopes / shapes) - shapes - 1)) @ slopes
    shape = np.log1p(-slope * excess).mean()
    return float((tail * shape + _PRIOR_DRAWS * _PRIOR_SHAPE) / (tail + _PRIOR_DRAWS))
