"""Damped Gauss-Newton for the surface, and L-BFGS for the hyperparameters."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from lvgp.arrays import AnyArray, NDArray
from lvgp.compiling import program
from lvgp.inference.laplace.linearised import (
    CAUTION,
    Linearisation,
    Quadratic,
    conditional_at,
    linearise,
    noise_at,
)
from lvgp.inference.laplace.marginal import marginal_at
from lvgp.inference.laplace.probes import PROBED_TOGETHER, probe_at, probe_each, pull_back_each
from lvgp.inference.target import LatentModel
from lvgp.runtime import map_in_threads

_MEMORY = 10
"""The steps that L-BFGS remembers."""
_DIFFERENCE = 0.01
"""The step in z over which the marginal's gradient is differenced."""
_HALVINGS = 15  # The most times that a step of the surface is halved.
_LARGEST_SURFACE_STEP = 2.0  # In any one knot's value.
_PROMISE = 0.1
"""The share of the tolerance that a step of the surface must promise."""
_LARGEST_HYPER_STEP = 1.5  # In any one entry of z.
_STALE = 0.02
"""The tolerance of a climb that has gained one nat. It goes as the square of that gain."""
_FAR = 2.0
"""In nats: what a step gains while the peak is still far."""
_ANNEALING_QUANTILE = 0.8
"""While annealing, the noise is at least this quantile of the residuals' sizes."""
_FLATTEST = 0.5  # The least curvature that a covariance is given, where the prior's alone is one.
_SAME_PEAK = 2.5  # A climb that comes within this many sds of a known peak will end on it.
_MOST_CLIMBING_STEPS = 40
_MOST_BACKTRACKS = 10


class Peak(NamedTuple):
    """A local maximum of the marginal of z; `root @ root.T` is the covariance around it."""

    z: NDArray
    log_marginal: float
    root: NDArray

    @property
    def log_mass(self) -> float:
        """The log of the peak's integral, up to a constant."""
        return self.log_marginal + float(np.linalg.slogdet(self.root)[1])


def fit_surface(
    model: LatentModel,
    f: AnyArray,
    z: NDArray,
    *,
    tolerance: float,
    max_steps: int,
    anneal: bool = False,
) -> Linearisation:
    """Raise the density of f given z, and return the linearisation at the surface that is reached.

    It stops when a step has gained under `tolerance` nats, or the next promises far less than that.

    With `anneal`, the noise is held at the size of the present residuals while they are large,
    which keeps the first steps smooth and stops heavy tails from writing quotes off early.
    """
    f = np.where(np.arange(len(f)) < model.free_knots, f, 0.0)
    noise = least = noise_at(model, z)
    residuals = probe_at(model, f, noise).residuals
    gain = np.inf
    caution = np.float64(1.0 if anneal else CAUTION)
    for steps in itertools.count():
        if anneal and residuals.any():
            noise = max(least, np.quantile(np.abs(residuals[residuals != 0]), _ANNEALING_QUANTILE))
        line = linearise(model.without_priors(), f, residuals, np.float64(noise), caution)
        if steps == max_steps or not gain >= tolerance:
            break
        given = conditional_at(model, line, z, noise)
        step = np.nan_to_num(given.mean - f)
        if step @ given.quadratic.gradient / 2 < _PROMISE * tolerance:
            break
        f, residuals, gain = _along(model, f, step, given.quadratic)
    return line


def refit_surface(
    model: LatentModel, line: Linearisation, z: NDArray, *, tolerance: float, max_steps: int
) -> Linearisation:
    """Go on with `fit_surface` from the point of `line`, after z or the mesh's error has changed.

    Neither changes the Jacobian there. So the first step keeps the curvature and finds only the
    gradient anew, which costs a small part of a linearisation.
    """
    f = np.asarray(line.point)
    noise = noise_at(model, z)
    gradient = noise**2 * pull_back_each(model, f, probe_at(model, f, noise).scores[None])[0]
    given = conditional_at(model, line._replace(gradient=gradient), z)
    f, _, gain = _along(model, f, np.nan_to_num(given.mean - f), given.quadratic)
    steps_left = max_steps if gain >= tolerance else 0
    return fit_surface(model, f, z, tolerance=tolerance, max_steps=steps_left)


def _along(
    model: LatentModel, f: NDArray, step: NDArray, at: Quadratic
) -> tuple[NDArray, NDArray, float]:
    """Halve `step` while that helps. Return the best surface, its residuals and its gain."""
    step = step * min(1.0, _LARGEST_SURFACE_STEP / max(np.abs(step).max(), 1e-300))
    shares = np.r_[0.0, 0.5 ** np.arange(_HALVINGS)]
    values = []
    residuals = []
    for batch in np.split(shares, len(shares) // PROBED_TOGETHER):
        surfaces = f + batch[:, None] * step
        found = probe_each(model, surfaces, at.noise)
        offsets = surfaces - at.prior_mean
        log_priors = -(offsets * at.prior_precision.times(offsets)).sum(axis=1) / 2
        values.extend(found.log_likelihood + log_priors)
        residuals.extend(found.residuals)
        best = int(np.argmax(values))
        if 0 < best < len(values) - 1:
            break
    return f + shares[best] * step, residuals[best], float(values[best]) - float(values[0])


@program
def lbfgs_direction(
    gradient: Array, state: Sequence[AnyArray], position: Array
) -> tuple[Array, list[Array]]:
    """Take a step of Optax's L-BFGS downhill. A `state` is a list of arrays, at first all zero."""
    import optax  # Slow to import, and not needed once this program is in the cache.

    method = optax.scale_by_lbfgs(memory_size=_MEMORY, scale_init_precond=False)
    form = jax.tree.structure(method.init(position))
    direction, state = method.update(gradient, jax.tree.unflatten(form, state), position)
    return direction, jax.tree.leaves(state)


def fresh_lbfgs(size: int) -> list[NDArray]:
    """Return an empty state for `lbfgs_direction`, without importing Optax.

    It holds a count, the last position and gradient, their past changes, and those changes'
    weights.
    """
    shapes = (size,), (size,), (_MEMORY, size), (_MEMORY, size), (_MEMORY,)
    return [np.zeros((), np.int32), *(np.zeros(shape) for shape in shapes)]


def root_of_inverse(hessian: NDArray) -> NDArray:
    """Return a root of the covariance that a curvature implies, even if that is indefinite."""
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    # The standard normal prior bounds how flat the marginal can stay.
    return np.linalg.cholesky((vectors / np.maximum(np.abs(values), _FLATTEST)) @ vectors.T)


def climb(
    model: LatentModel,
    line: Linearisation,
    z: NDArray,
    known: tuple[Peak, ...] = (),
    tolerance: float = 0.005,
    rough: float = 0.0,
) -> Peak | None:
    """Maximise the marginal of z, in coordinates that its average information scales.

    It stops when a step promises under half of `tolerance` nats. The further it has climbed, the
    less the linearisation deserves that care, so the tolerance rises as far as `rough`. It gives
    None as soon as the path enters the neighbourhood of a `known` peak.
    """
    value, gradient, information = marginal_at(model, line, z)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        return None
    root = root_of_inverse(information)
    u = np.zeros_like(z)
    first = value
    state = fresh_lbfgs(len(z))
    for _ in range(_MOST_CLIMBING_STEPS):
        if any(
            np.linalg.norm(np.linalg.solve(peak.root, z - peak.z)) < _SAME_PEAK for peak in known
        ):
            return None
        downhill, state = lbfgs_direction(-root.T @ gradient, state, u)
        step = -np.asarray(downhill)
        if not gradient @ root @ step > 0:
            step = root.T @ gradient
            state = fresh_lbfgs(len(z))
        if gradient @ root @ step < max(tolerance, min(rough, _STALE * (value - first) ** 2)):
            break
        step = step * min(1.0, _LARGEST_HYPER_STEP / np.abs(root @ step).max())
        for _ in range(_MOST_BACKTRACKS):
            trial, trial_gradient, information = marginal_at(model, line, z + root @ step)
            if trial > value and np.isfinite(trial_gradient).all():
                break
            step = step / 3
        else:
            break
        gain = trial - value
        u = u + step
        z = z + root @ step
        value = trial
        gradient = trial_gradient
        if gain > _FAR:  # The curvature here is no guide to that at the peak.
            root = root_of_inverse(information)
            state = fresh_lbfgs(len(z))
    return Peak(z, float(value), root)


def spread_at(model: LatentModel, line: Linearisation, z: NDArray) -> NDArray:
    """Return a root of the marginal's inverse Hessian at z, by differencing its gradient."""
    points = z + _DIFFERENCE * np.eye(len(z) + 1, len(z), -1)
    centre, *beside = map_in_threads(lambda point: marginal_at(model, line, point)[1], points)
    return root_of_inverse((centre - np.array(beside)) / _DIFFERENCE)
