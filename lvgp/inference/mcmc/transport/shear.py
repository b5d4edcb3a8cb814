"""A shear that straightens the few ridges which the warp leaves curved.

A knot past the last quote is loose, but prices depend on it far from linearly. As it moves, the
tight knots beside it must follow a curve to keep those prices. The shear moves them along that
curve, as a function of the loose knots alone. It leaves those knots as they are, so its Jacobian is
one, and its inverse has the other sign.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import cho_solve, solve_triangular

from lvgp.arrays import AnyArray, NDArray
from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.laplace.linearised import Conditional
from lvgp.inference.laplace.probes import probe_at, probe_each, pull_back_each
from lvgp.inference.laplace.warp import Warp
from lvgp.inference.mcmc import thresholds

_DIFFERENCE = 1e-4
"""The step over which the features' slopes are taken, in sds."""
_LEVELLING = 16  # The features level off beyond the root of this many sds, which is four.


class Shear(NamedTuple):
    """The map that moves all knots by functions of a few loose ones, which are its leaders.

    Leaders that are not needed have rows of zeros.
    """

    centre: Float[AnyArray, " knots"]  # (knots,)
    leaders: Float[AnyArray, "leaders knots"]  # Each row picks one knot, over its sd.
    responses: Float[AnyArray, "features knots"]  # How the knots follow each feature.

    @classmethod
    def none(cls, knots: int) -> "Shear":
        """Return the shear that moves nothing."""
        leaders = np.zeros((thresholds.LEADERS, knots))
        return cls(np.zeros(knots), leaders, np.vstack([leaders, leaders]))

    def forward(self, x: AnyArray) -> AnyArray:
        return x + self._shift(x)

    def inverse(self, x: AnyArray) -> AnyArray:
        return x - self._shift(x)

    def _shift(self, x: AnyArray) -> AnyArray:
        features = _features((x - self.centre) @ self.leaders.T)
        return x.__array_namespace__().concatenate(features, axis=-1) @ self.responses

    def pulled_back(self, curvature: NDArray, x: NDArray) -> NDArray:
        """Return M' `curvature` M, where M is the shear's Jacobian matrix at x."""
        scores = self.leaders @ (x - self.centre)
        slopes = np.subtract(_features(scores + _DIFFERENCE), _features(scores)) / _DIFFERENCE
        moves = (slopes[..., None] * self.responses.reshape(2, len(scores), -1)).sum(axis=0)
        gradients = moves @ curvature
        half = self.leaders.T @ (gradients + gradients @ moves.T @ self.leaders / 2)
        return curvature + half + half.T


def _features(scores: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return a square and a cube, whose growth slows far out, where no probe has been."""
    square = scores**2 / (1 + scores**2 / _LEVELLING)
    return square, square * scores / (1 + scores**2 / _LEVELLING)


def fit_shear(fit: Laplace, warp: Warp, given: Conditional) -> Shear:
    """Regress the prices' departure from a line on the features of the knots that explain most."""
    model = fit.model
    mode = fit.mode.f
    size = len(given.factor)
    noise = given.quadratic.noise
    offsets = given.colour(
        np.random.default_rng(1).standard_normal((thresholds.SHEAR_PROBES, size))
    )
    centre = probe_at(model, mode, noise)
    changes = probe_each(model, warp.forward(mode + offsets), noise).residuals - centre.residuals
    # The line is measured over a short step, so that it has the same weights as the changes.
    changes -= (
        probe_each(model, mode + _DIFFERENCE * offsets, noise).residuals - centre.residuals
    ) / _DIFFERENCE
    weighted = -np.maximum(centre.weights, 0) * np.nan_to_num(changes)
    gradients = pull_back_each(model, mode, weighted)[:, :size]

    sds = offsets[:, :size].std(axis=0)
    features = np.stack(_features(offsets[:, :size] / sds))
    whitened = solve_triangular(given.factor, gradients.T, lower=True, check_finite=False).T
    chosen = _leaders(features, whitened)
    shear = Shear.none(len(mode))._replace(centre=mode)
    if not chosen:
        return shear
    design = np.column_stack([*features[..., chosen], np.ones(len(offsets))])
    # A few probes lie far off the sheet, where the posterior never goes, and would rule the fit.
    sizes = (whitened**2).sum(axis=1, keepdims=True)
    weights = (1 + sizes / np.median(sizes)) ** -0.5
    wanted = np.linalg.lstsq(weights * design, weights * gradients)[0][:-1]
    # The followers move to their likeliest values, with the leaders held.
    free = cho_solve(
        (given.factor, True), np.c_[wanted.T, np.eye(size)[:, chosen]], check_finite=False
    )
    moves, spread = np.split(free, [len(wanted)], axis=1)
    moves = moves - spread @ np.linalg.solve(spread[chosen], moves[chosen])
    moves[chosen] = 0
    shear.leaders[np.arange(len(chosen)), chosen] = 1 / sds[chosen]
    shear.responses.reshape(2, thresholds.LEADERS, -1)[:, : len(chosen), :size] = moves.T.reshape(
        2, len(chosen), size
    )
    return shear


def _leaders(
    features: Float[NDArray, "2 probes knots"], errors: Float[NDArray, "probes knots"]
) -> list[int]:
    """Choose knots one by one, while the next explains more of `errors` than chance would."""
    features = features - features.mean(axis=1, keepdims=True)
    errors = errors - errors.mean(axis=0)
    gram = errors @ errors.T
    chosen = []
    floor = 1e-6 * (features**2).sum(axis=1)
    while len(chosen) < thresholds.LEADERS:
        explained = (gram @ features * features).sum(axis=1) / ((features**2).sum(axis=1) + floor)
        scores = explained.sum(axis=0)
        best = int(np.argmax(scores))
        by_chance = 2 * np.trace(gram) / len(gram)
        if not scores[best] > max(
            thresholds.LEADER_ODDS * by_chance, thresholds.LEAST_LEAD * len(gram)
        ):
            break
        chosen.append(best)
        basis = np.linalg.qr(features[..., best].T)[0]
        features = features - basis @ (basis.T @ features)
        rest = np.eye(len(gram)) - basis @ basis.T
        gram = rest @ gram @ rest
    return chosen
