"""The conditional of a Gaussian process along one axis, for many draws of its hyperparameters."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lvgp.arrays import AnyArray, NDArray


class Conditional(NamedTuple):
    """The law of new values, given known ones f: they are `weights @ f + root @ noise`.

    The process has mean zero, and the noise is standard normal.
    """

    weights: Float[NDArray, "... new known"]
    root: Float[NDArray, "... new new"]


def condition(joint: Float[AnyArray, "... all all"], known: int) -> Conditional:
    """Return the law of a covariance matrix's later points, given its first `known`.

    The root is lower triangular, so appending points leaves the earlier ones' draws unchanged.
    """
    cross = joint[..., :known, known:]
    weights = np.linalg.solve(joint[..., :known, :known], cross).mT
    return Conditional(weights, np.linalg.cholesky(joint[..., known:, known:] - weights @ cross))
