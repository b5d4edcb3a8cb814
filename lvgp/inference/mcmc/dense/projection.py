"""The linearised model in the few directions that a small chain sees.

A series' prior is expensive to invert. Here it never is, and the marginal of z needs only a small
factorisation, so z can take many steps for each exact test (Liu's surrogate transitions).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from lvgp.gp.gaussian import cholesky
from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.laplace.linearised import Linearisation, conditional_at
from lvgp.inference.laplace.warp import Warp
from lvgp.inference.mcmc.adaptation import largest_autocorrelation
from lvgp.inference.mcmc.dense import thresholds
from lvgp.inference.mcmc.dense.adaptation import refitted_proposal, settled
from lvgp.inference.mcmc.dense.proposal import Proposal
from lvgp.inference.mcmc.dense.transport import DenseTransport
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.target import finite

_FAINTEST = 1e-4
"""The least precision of a kept direction, which keeps the algebra finite."""


class ProjectedConditional(NamedTuple):
    """p(f | z, quotes) where the quotes inform r directions: covariance L (I + B'B)^-1 L'."""

    mean: Any
    log_marginal: Any
    prior_mean: Any
    prior_factor: Float[Array, "n n"]  # L
    whitened_design: Float[Array, "r n"]  # B
    factor: Float[Array, "r r"]  # The Cholesky factor of I + B B'.

    def colour(self, whitened: Array) -> Array:
        # Andrews' square root of the Kalman update.
        half = solve_triangular(self._raised, self.whitened_design @ whitened, lower=True)
        seen = solve_triangular(self.factor, half, lower=True, trans=1)
        return self.prior_factor @ (whitened - (seen.T @ self.whitened_design).T)

    def whiten(self, offset: Array) -> Array:
        u = solve_triangular(self.prior_factor, offset, lower=True)
        return (
            u
            + solve_triangular(self._raised, self.whitened_design @ u, lower=True, trans=1)
            @ self.whitened_design
        )

    def prior_pull(self, offset: Array) -> Array:
        return cho_solve((self.prior_factor, True), offset)

    @property
    def _raised(self) -> Array:
        return self.factor + jnp.eye(len(self.factor))


class ProjectedTransport(NamedTuple):
    """A `DenseTransport` as if only `directions @ f` had been seen, with the quotes' noise."""

    line: Linearisation
    warp: Warp
    proposal: Proposal
    directions: Float[Array, "r n"]
    seen: Float[Array, " r"]
    squares: Any
    """Of the errors in `seen` at the linearisation's point."""
    residuals: Any
    """The quotes' own errors there."""
    matrices: Any
    """The prior's fixed matrices, projected."""
    steps: Any
    """Of the walk in z."""

    @property
    def prefix(self) -> str:
        return "projected-"

    @property
    def slices_call_lapack(self) -> bool:
        return True

    @property
    def moves_per_arc(self) -> float:
        return thresholds.MOVES_PER_ARC_PROJECTED

    def relinearised(self, fit: Laplace, line: Linearisation) -> "ProjectedTransport":
        dense = DenseTransport(line, self.warp, self.proposal)
        return project(fit.model, dense, fit.mode.z, self.steps) or self

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> "ProjectedTransport":
        ratio = largest_autocorrelation(windows[-1].z) / thresholds.TARGET_WALK_CORRELATION
        steps = np.round(self.steps * np.clip(ratio, 0.7, 2.0))
        return self._replace(
            steps=np.int64(np.clip(steps, thresholds.SHORTEST_WALK, thresholds.LONGEST_WALK)),
            proposal=refitted_proposal(fit, settled(windows), efficiency=2),
        )

    def condition(self, model: Any, z: Array) -> ProjectedConditional:
        prior, noise = model.prior(z), model.noise(z)
        root = cholesky(prior.covariance)
        reach = self.directions @ root / noise
        factor, half, gain = self._weigh(prior.mean, reach @ reach.T, noise)
        mean = prior.mean + root @ (solve_triangular(factor, half, lower=True, trans=1) @ reach)
        value = self.line.log_likelihood(0 * mean, 0 * mean, noise) + gain - z @ z / 2
        return ProjectedConditional(mean, finite(value), prior.mean, root, reach, factor)

    def surrogate_log_marginal(self, model: Any, z: Array) -> Array:
        """Nearly the log marginal of z. The true errors give the noise its true spread."""
        prior, noise = model.prior(z), model.noise(z)
        covariance = prior.projected(self.directions, self.matrices) / noise**2
        gain = self._weigh(prior.mean, covariance, noise)[2]
        return finite(model.log_density(self.residuals, noise) + gain - z @ z / 2)

    def _weigh(self, mean: Array, covariance: Array, noise: Array) -> tuple[Array, Array, Array]:
        """Ends with the log marginal likelihood, less the likelihood at the point."""
        factor = cholesky(covariance + jnp.eye(len(covariance)))
        half = solve_triangular(factor, (self.seen - self.directions @ mean) / noise, lower=True)
        gain = (self.squares / noise**2 - half @ half) / 2 - jnp.log(jnp.diagonal(factor)).sum()
        return factor, half, gain

    def propose(self, key: Array, model: Any, z: Array) -> tuple[Array, Array]:
        """The end of a walk that is reversible for the surrogate, and the log odds of return."""

        def walk(step: Array, carry: tuple) -> tuple:
            z, value, first = carry
            proposal_key, threshold_key = jax.random.split(jax.random.fold_in(key, step))
            new, log_odds = self.proposal.propose(proposal_key, z, thresholds.WALK_LOCAL_SHARE)
            # Step zero only evaluates the start, so that the surrogate is compiled once.
            new = jnp.where(step == 0, z, new)
            found = self.surrogate_log_marginal(model, new)
            taken = jnp.log(jax.random.uniform(threshold_key)) < found - value + log_odds
            z, value = jnp.where(taken, new, z), jnp.where(taken, found, value)
            return z, value, jnp.where(step == 0, found, first)

        nowhere = jnp.full((), -jnp.inf)
        z, value, first = jax.lax.fori_loop(0, self.steps + 1, walk, (z, nowhere, nowhere))
        return z, first - value


def project(
    model: Any, dense: DenseTransport, z: np.ndarray, steps: int
) -> ProjectedTransport | None:
    """The transport cut to a few directions; None where the quotes see too many.

    The model's prior is a `SummedGaussian`.
    """
    line, found = jax.device_get(dense.line), conditional_at(model, dense.line, z).quadratic
    precision, noise = np.asarray(found.prior_precision.matrix), found.noise
    factor = np.linalg.cholesky(precision)
    whiten, unseen = (
        np.linalg.inv(factor),
        len(factor) - max(len(factor) // thresholds.KNOTS_PER_DIRECTION, 1),
    )
    values, vectors = np.linalg.eigh(whiten @ line.curvature @ whiten.T)
    if np.linalg.norm(values[: unseen + 1]) > thresholds.LARGEST_UNSEEN * noise**2:
        return None
    # One direction is kept for the rest of the gradient: an outlier pulls, but has no curvature.
    pull, (others, vectors) = whiten @ line.gradient, np.split(vectors, [unseen + 1], axis=1)
    rest = others @ (pull @ others)
    vectors = np.c_[rest / max(np.linalg.norm(rest), 1e-300), vectors]
    sizes = np.sqrt(np.maximum(np.r_[0.0, values[unseen + 1 :]], _FAINTEST * noise**2))
    directions, errors = (factor @ vectors * sizes).T.copy(), pull @ vectors / sizes
    line = line._replace(gradient=errors @ directions, curvature=directions.T @ directions)
    seen = directions @ line.point + errors
    residuals, matrices = _pieces(model, line.point, z, directions)
    projection = directions, seen, errors @ errors, residuals, matrices
    return ProjectedTransport(line, dense.warp, dense.proposal, *projection, np.int64(steps))


@jax.jit
def _pieces(model: Any, f: Array, z: Array, directions: Array) -> tuple[Array, Array]:
    return model.residuals(f), directions @ model.prior(z).matrices @ directions.T
