"""A bend in each knot's coordinate that makes prices more nearly linear in it.

Prices see fine ripples in the surface only at second order, through averages such as that of
1 / sigma^2. With tight quotes the posterior is therefore a thin curved sheet, which a Gaussian
cannot follow. Writing f = x + bend (x - centre)^2 / 2 near the mode flattens most of it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve

from lvgp import lapack
from lvgp.arrays import AnyArray
from lvgp.inference.laplace.linearised import Conditional
from lvgp.inference.laplace.probes import probe_at, probe_each, pull_back_each
from lvgp.inference.target import LatentModel
from lvgp.runtime import map_in_threads

_SWING = 0.7
"""The slope df/dx stays within this of one, so the map is invertible everywhere."""
_PROBES = 128  # The draws to which the bends are fitted.
_PROBE_SIZE = 0.3  # The share of each draw's offset over which second differences are taken.
_LARGEST_BEND = 0.5
"""Times the knot's standard deviation."""


class Warp(NamedTuple):
    """The map from straightened coordinates x to knot values f, knot by knot."""

    centre: Float[AnyArray, " knots"]  # The mode, where x = f.
    bend: Float[AnyArray, " knots"]  # The second derivative of f in x there.

    def forward(self, x: AnyArray) -> AnyArray:
        """Return f at x."""
        e = x - self.centre
        return self.centre + e * _ratio(self.bend * e / _SWING)

    def inverse(self, f: AnyArray) -> AnyArray:
        """Return x at f."""
        e = f - self.centre
        v = self.bend * e / _SWING + _SWING
        y = (v - _SWING * _root(v**2 + 1 - _SWING**2)) / (1 - _SWING**2)
        return self.centre + e / _ratio(y)

    def slope(self, x: AnyArray) -> AnyArray:
        """Return df / dx at x."""
        y = self.bend * (x - self.centre) / _SWING
        return 1 + _SWING * y / _root(1 + y**2)


def _root(x: AnyArray) -> AnyArray:
    """Take the square root in NumPy or JAX, in which a power of one half is far slower."""
    return x.__array_namespace__().sqrt(x)


def _ratio(y: AnyArray) -> AnyArray:
    return 1 + _SWING * y / (1 + _root(1 + y**2))


def fit_warp(model: LatentModel, mode: AnyArray, given: Conditional) -> Warp:
    """Fit the bends to the prices' second-order terms, in the posterior's metric."""
    size = len(given.factor)
    noise = given.quadratic.noise
    offsets = given.colour(np.random.default_rng(0).standard_normal((_PROBES, size)))
    centre = probe_at(model, mode, noise)
    ahead, behind = map_in_threads(
        lambda step: probe_each(model, mode + step * offsets, noise).residuals,
        (_PROBE_SIZE, -_PROBE_SIZE),
    )
    second_order = ((ahead + behind) / 2 - centre.residuals) / _PROBE_SIZE**2
    gradients = pull_back_each(model, mode, -centre.weights * second_order)

    halves = offsets[:, :size] ** 2 / 2
    variances = 2 * halves.mean(axis=0)
    matrix = given.quadratic.precision[:size, :size] * (halves.T @ halves)
    matrix[np.diag_indices(size)] += _PROBES * variances
    wanted = (halves * gradients[:, :size]).sum(axis=0)
    bend = cho_solve((lapack.cholesky(matrix, size), True), wanted, check_finite=False)
    limit = _LARGEST_BEND / np.sqrt(variances)
    return Warp(mode, np.pad(np.nan_to_num(bend).clip(-limit, limit), (0, len(mode) - size)))
