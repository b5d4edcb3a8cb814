"""GP conditionals along one axis, batched over draws of the hyperparameters (NumPy)."""

from typing import NamedTuple

import numpy as np

from lvgp.gp.kernels import correlation, gram


class Conditional(NamedTuple):
    """Given zero-mean unit-variance values f, new ones are `weights @ f + root @ noise`."""

    weights: np.ndarray
    root: np.ndarray


def condition(
    kernel: str,
    known: np.ndarray,
    new: np.ndarray,
    length: np.ndarray | float,
    nugget: np.ndarray | float = 0.0,
) -> Conditional:
    """`length` and `nugget` broadcast against the (..., new, known) matrices.

    The root is lower triangular, so appending points leaves the earlier ones' draws unchanged.
    """
    cross = correlation(kernel, known, new, length, np)
    weights = np.linalg.solve(gram(kernel, known, length, nugget, np), cross).mT
    covariance = gram(kernel, new, length, nugget, np) - weights @ cross
    return Conditional(weights, np.linalg.cholesky(covariance))
