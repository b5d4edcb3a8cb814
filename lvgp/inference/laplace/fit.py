"""The mode, the Laplace approximation around it, and the evidence."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import logsumexp, softmax

from lvgp.arrays import AnyArray, NDArray
from lvgp.errors import InputError
from lvgp.inference.laplace.linearised import (
    Conditional,
    Linearisation,
    conditional_at,
    noise_at,
    quadratic,
)
from lvgp.inference.laplace.marginal import slopes_at, trace_weights_like
from lvgp.inference.laplace.optimise import (
    Peak,
    climb,
    fit_surface,
    fresh_lbfgs,
    lbfgs_direction,
    refit_surface,
    spread_at,
)
from lvgp.inference.laplace.probes import PROBED_TOGETHER, probe_each, pull_back
from lvgp.inference.laplace.traced import condition
from lvgp.inference.laplace.warp import Warp, fit_warp
from lvgp.inference.target import LatentModel, Position, require_float64
from lvgp.runtime import in_background, map_in_threads
from lvgp.untyped import PyTree

GROUPS = 50
"""The distinct values of z among a run's draws. Each costs a factorisation."""
_WEIGHED = 8
"""The draws of each group that are weighed. Each costs a solve."""
_MAX_ROUNDS = 8
_ANNEALED = 30.0  # The tolerance of the surface, in nats, at a first guess of z.
_BETWEEN = 0.3  # Its tolerance while z moves.
_FINAL = 0.01  # Its tolerance at last.
_ROUGH = 4.0  # The loosest tolerance of a search for z, in nats.
_SETTLED = 1e-4  # The tightest, which is as fine as a hedge's response to a quote needs.
_MANY_KNOTS = 400  # With more knots than this, a search for z is expensive, and fewer are made.
_STILL = 0.5  # The rounds end once z moves by less than this many of its sds.
_FAR_START = 2.5  # Other searches begin this many prior sds from the middle.
_NEGLIGIBLE = 12  # In nats. A peak this far below the first has no weight.


class Evidence(NamedTuple):
    """The log evidence and its three parts, in nats."""

    log_evidence: float
    log_best_fit_likelihood: float
    log_occam_surface: float
    log_occam_hyperparameters: float


class Laplace(NamedTuple):
    """A model, refined at its mode, with the Gaussian approximation there."""

    model: PyTree
    line: Linearisation  # The likelihood, linearised at the mode.
    peaks: tuple[Peak, ...]
    """The maxima of the marginal of z, the weightiest first."""

    @property
    def mode(self) -> Position:
        """The knot values and the hyperparameters at the weightiest peak."""
        return Position(np.asarray(self.line.point), self.peaks[0].z)

    def conditional(self, z: AnyArray) -> Conditional:
        """Return the Gaussian posterior of the knots at this z."""
        return conditional_at(self.model, self.line, z)

    def warp(self) -> Warp:
        """Fit the bends that make prices nearly linear in each knot's coordinate."""
        f, z = self.mode
        return fit_warp(self.model, f, self.conditional(z))

    def moments_of_z(self) -> tuple[NDArray, NDArray]:
        """Return the mean and the covariance of z, over all of the marginal's peaks."""
        weights = softmax([peak.log_mass for peak in self.peaks])
        mean = weights @ [peak.z for peak in self.peaks]
        spreads = [p.root @ p.root.T + np.outer(p.z - mean, p.z - mean) for p in self.peaks]
        return mean, np.tensordot(weights, spreads, 1)

    def evidence(self) -> Evidence:
        """Return the log evidence, split into the best fit and two Occam factors."""
        z = self.peaks[0].z
        line = jax.device_get(self.line)
        noise = noise_at(self.model, z)
        best_fit = float(line.constant - line.count * np.log(noise) - line.squares / noise**2 / 2)
        given_z = self.peaks[0].log_marginal + 0.5 * float(z @ z)
        total = float(logsumexp([peak.log_mass for peak in self.peaks]))
        return Evidence(total, best_fit, given_z - best_fit, total - given_z)

    def log_marginal(self, z: Array) -> Array:
        """Return log p(quotes, z), with the surface integrated out by Laplace's method.

        It is a JAX function, for `jax.grad` and `jit`. The prices stay linearised at the mode.
        """
        log_density = condition(self.model, self.line, jnp.asarray(z, float)).log_marginal
        return log_density - len(z) * np.log(2 * np.pi) / 2

    def sample(
        self, rng: np.random.Generator, count: int, *, groups: int = GROUPS, inflation: float = 1.0
    ) -> Position:
        """Draw `count` positions in random order, with the sds multiplied by `inflation`.

        About count / groups of them share each z, and so its factorisation.
        """
        draws = self.weighted_sample(rng, count, groups=groups, inflation=inflation, weighed=0)[0]
        order = rng.permutation(count)
        return Position(draws.f[order], draws.z[order])

    def weighted_sample(
        self,
        rng: np.random.Generator,
        count: int,
        *,
        groups: int = GROUPS,
        inflation: float = 1.0,
        weighed: int = _WEIGHED,
    ) -> tuple[Position, NDArray]:
        """Draw group by group. Also return the log importance weights of `weighed` in each."""
        per_group = -(-count // groups)
        masses = softmax([peak.log_mass for peak in self.peaks])
        seeds = []
        for index in rng.choice(len(masses), -(-count // per_group), p=masses):
            peak = self.peaks[index]
            z = peak.z + inflation * peak.root @ rng.standard_normal(len(peak.z))
            seeds.append((z, inflation * rng.standard_normal((per_group, self.model.free_knots))))
        draw = partial(self._group, self.warp(), weighed)
        surfaces, log_weights = zip(*map_in_threads(lambda seed: draw(*seed), seeds), strict=True)
        hypers = np.repeat([z for z, _ in seeds], per_group, axis=0)
        draws = Position(np.concatenate(surfaces)[:count], hypers[:count])
        return draws, np.concatenate(log_weights)

    def _group(
        self, warp: Warp, weighed: int, z: NDArray, normals: NDArray
    ) -> tuple[AnyArray, NDArray]:
        """Return the surfaces at one z, and the log weights of the first, up to a constant."""
        given = self.conditional(z)
        x = given.mean + given.colour(normals)
        surfaces = warp.forward(x)
        at = given.quadratic
        if not weighed:
            return surfaces, np.zeros(0)
        x = x[:weighed]
        f = surfaces[:weighed]
        normals = normals[:weighed]
        offsets = f - at.prior_mean
        precision = at.prior_precision
        log_prior = (precision.log_det - (offsets * precision.times(offsets)).sum(axis=1)) / 2
        log_joint = probe_each(self.model, f, at.noise).log_likelihood + log_prior - z @ z / 2
        log_given_z = np.log(np.diagonal(given.factor)).sum() - (normals**2).sum(axis=1) / 2
        log_proposal = self._log_proposal(z) + log_given_z - np.log(warp.slope(x)).sum(axis=1)
        return surfaces, log_joint - log_proposal

    def _log_proposal(self, z: NDArray) -> float:
        """Return the log density of z under the peaks' Gaussians, up to a constant."""
        scores = np.array([np.linalg.solve(peak.root, z - peak.z) for peak in self.peaks])
        heights = np.array([peak.log_marginal for peak in self.peaks])
        return float(np.logaddexp.reduce(heights - (scores**2).sum(axis=1) / 2))


def fit_laplace(
    model: LatentModel,
    *,
    starts: int | None = None,
    report: Callable[[], None] = lambda: None,
    z: NDArray | None = None,
) -> Laplace:
    """Find the mode and the Gaussian approximation around it.

    It alternates between the mode of f given z, and the mode of z with f integrated out.

    The joint mode is degenerate (the amplitude collapses), hence the marginal. It can have
    several peaks, so it is searched from `starts` points: by default four, or two where knots are
    many and each search is expensive.

    Args:
        model: From `build_model`.
        starts: Points from which the marginal of z is searched.
        report: Called after each round.
        z: Where the first search begins. By default, at the middle of the prior.

    Returns:
        The `mode`, with `sample(rng, count)` for draws, `evidence()` and `log_marginal(z)`. Its
        `model` is the given one with the mesh's error removed at the mode.

    Raises:
        InputError: If JAX is not in float64, or no surface prices the quotes.
    """
    rough = nearest_mode(model, z, report)
    starts = starts or (4 if model.free_knots <= _MANY_KNOTS else 2)
    jobs: list[Callable] = [partial(_with_spread, rough), partial(_other_peaks, rough, starts - 1)]
    fit, others = map_in_threads(lambda job: job(), jobs)
    best = max(others, key=lambda peak: peak.log_mass, default=fit.peaks[0])
    if best.log_mass > fit.peaks[0].log_mass:
        previous = [peak.z for peak in (*fit.peaks, *others)]
        fit = _with_spread(_settle(fit.model, fit.line, best.z, report))
        others = _peaks_from(fit, previous)
    return fit._replace(peaks=(*fit.peaks, *sorted(others, key=lambda peak: -peak.log_mass)))


def nearest_mode(
    model: LatentModel, z: NDArray | None = None, report: Callable[[], None] = lambda: None
) -> Laplace:
    """Find the mode that a search from z reaches. Its spread of z is only the search's guess."""
    require_float64()
    model = jax.device_put(model)
    in_background(_compile_ahead, model)
    z = np.zeros(model.num_hyperparameters) if z is None else z
    f = np.asarray(model.initial)
    line = fit_surface(model, f, z, tolerance=_ANNEALED, max_steps=60, anneal=True)
    return _settle(model, line, z, report)


def _compile_ahead(model: LatentModel) -> None:
    """Compile the programs that are needed later, while the caller compiles the first."""
    knots = model.initial.size
    z = np.zeros(model.num_hyperparameters)
    number = np.float64(0)
    f = np.zeros(knots)
    line = Linearisation(f, f, np.zeros((knots, knots)), *np.zeros(3))
    weights = trace_weights_like(quadratic(model, line, z, number).prior_precision)
    pull_back.prepare(model.without_priors(), f, np.zeros((PROBED_TOGETHER, model.num_residuals)))
    slopes_at.prepare(model, number, z, f, weights, number)
    lbfgs_direction.prepare(z, fresh_lbfgs(len(z)), z)


def _settle(model: LatentModel, line: Linearisation, z: NDArray, report: Callable) -> Laplace:
    """Alternate between the surface and z until z stands still, refining the mesh each time."""
    for number in range(_MAX_ROUNDS):
        model = model.refined(np.asarray(line.point))
        tolerance = _BETWEEN if number else _ANNEALED
        line = refit_surface(model, line, z, tolerance=tolerance, max_steps=40)
        peak = climb(model, line, z, tolerance=_SETTLED, rough=_ROUGH)
        if peak is None:
            raise InputError(
                "The quotes cannot be priced by any surface near their implied vols. Check the "
                "forwards and units with `lvgp quotes`."
            )
        moved = np.linalg.norm(np.linalg.solve(peak.root, peak.z - z))
        z = peak.z
        report()
        if number and moved < _STILL:
            break
    model = model.refined(np.asarray(line.point))
    line = refit_surface(model, line, z, tolerance=_FINAL, max_steps=60)
    value = conditional_at(model, line, z).log_marginal
    root = peak.root  # type: ignore[union-attr]
    return Laplace(model, line, (Peak(z, value, root),))


def _with_spread(fit: Laplace) -> Laplace:
    """Replace the search's guess at the spread of z by the inverse Hessian."""
    (peak,) = fit.peaks
    return fit._replace(peaks=(peak._replace(root=spread_at(fit.model, fit.line, peak.z)),))


def _other_peaks(fit: Laplace, count: int) -> list[Peak]:
    """Search from short, long and mixed length scales, keeping the rest of the first peak."""
    starts = []
    for index in range(count):
        z = fit.peaks[0].z.copy()
        corner = np.array([(-1, -1), (1, 1), (-1, 1), (1, -1)][index % 4])[: len(z)]
        z[: len(corner)] = corner * (_FAR_START + index // 4)
        starts.append(z)
    return _peaks_from(fit, starts)


def _peaks_from(fit: Laplace, starts: list[NDArray]) -> list[Peak]:
    """Climb from each start, and return the peaks that are new and carry any weight."""
    found = list(fit.peaks)
    for z in starts:
        peak = climb(fit.model, fit.line, z, tuple(found))
        if peak is not None and peak.log_marginal > found[0].log_marginal - _NEGLIGIBLE:
            found.append(peak._replace(root=spread_at(fit.model, fit.line, peak.z)))
    return found[len(fit.peaks) :]
