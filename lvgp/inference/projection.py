"""The linearised model in the few directions that a small chain sees.

A series' prior is dear to invert. Here it never is, and the marginal of z needs only a small
factorisation, so z can take many steps for each exact test (Liu's surrogate transitions).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array

from lvgp.gp.gaussian import cholesky
from lvgp.inference.linearised import Linearisation, prior_pieces
from lvgp.inference.proposal import Proposal
from lvgp.inference.target import finite

_KNOTS_A_DIRECTION = 5
_LARGEST_UNSEEN = 1.0
"""The norm of the quotes' precision over the prior's, in the directions that are left out."""
_FAINTEST = 1e-4
_LOCAL_SHARE = 0.3


class ProjectedConditional(NamedTuple):
    """Stands in for a `Conditional`. The covariance is L (I + A A')^-1 L'."""

    mean: Any
    log_marginal: Any
    prior_mean: Any
    prior_factor: Any
    """L."""
    reach: Any
    """A'."""
    factor: Any
    """Of I + A'A."""

    def colour(self, whitened: Array) -> Array:
        # Andrews' square root of the Kalman update.
        half = solve_triangular(self._raised, self.reach @ whitened, lower=True)
        seen = solve_triangular(self.factor, half, lower=True, trans=1)
        return self.prior_factor @ (whitened - (seen.T @ self.reach).T)

    def whiten(self, offset: Array) -> Array:
        u = solve_triangular(self.prior_factor, offset, lower=True)
        return u + solve_triangular(self._raised, self.reach @ u, lower=True, trans=1) @ self.reach

    def prior_pull(self, offset: Array) -> Array:
        return cho_solve((self.prior_factor, True), offset)

    @property
    def _raised(self) -> Array:
        return self.factor + jnp.eye(len(self.factor))


class Projection(NamedTuple):
    """As if `directions @ f` had been seen to be `seen`, with the quotes' noise."""

    directions: Any
    seen: Any
    squares: Any
    """Of the errors in `seen` at the linearisation's point."""
    residuals: Any
    """The quotes' own errors there."""
    matrices: Any
    """The prior's fixed matrices, projected."""
    steps: Any

    def condition(self, model: Any, line: Linearisation, z: Array) -> ProjectedConditional:
        prior, noise = model.prior(z), model.noise(z)
        root = cholesky(prior.covariance)
        reach = self.directions @ root / noise
        factor, half, gain = self._weigh(prior.mean, reach @ reach.T, noise)
        mean = prior.mean + root @ (solve_triangular(factor, half, lower=True, trans=1) @ reach)
        value = line.log_likelihood(0 * mean, 0 * mean, noise) + gain - z @ z / 2
        return ProjectedConditional(mean, finite(value), prior.mean, root, reach, factor)

    def likeness(self, model: Any, z: Array) -> Array:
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

    def propose(self, key: Array, model: Any, proposal: Proposal, z: Array) -> tuple[Array, Array]:
        """The end of a walk that is reversible for the likeness, and the log odds of return."""

        def walk(step: Array, carry: tuple) -> tuple:
            z, value, first = carry
            proposal_key, threshold_key = jax.random.split(jax.random.fold_in(key, step))
            new, log_odds = proposal.propose(proposal_key, z, _LOCAL_SHARE)
            # Step zero only evaluates the start, so that the likeness is compiled once.
            new = jnp.where(step == 0, z, new)
            found = self.likeness(model, new)
            taken = jnp.log(jax.random.uniform(threshold_key)) < found - value + log_odds
            z, value = jnp.where(taken, new, z), jnp.where(taken, found, value)
            return z, value, jnp.where(step == 0, found, first)

        nowhere = jnp.full((), -jnp.inf)
        z, value, first = jax.lax.fori_loop(0, self.steps + 1, walk, (z, nowhere, nowhere))
        return z, first - value


def project(
    model: Any, line: Linearisation, z: np.ndarray, steps: int
) -> tuple[Linearisation, Projection] | None:
    """The linearisation cut to a few directions; None where the quotes see too many.

    The model's prior is a `SummedGaussian`.
    """
    line, (_, precision, noise) = jax.device_get((line, prior_pieces(model, z)))
    factor = np.linalg.cholesky(precision)
    whiten, unseen = np.linalg.inv(factor), len(factor) - max(len(factor) // _KNOTS_A_DIRECTION, 1)
    values, vectors = np.linalg.eigh(whiten @ line.curvature @ whiten.T)
    if np.linalg.norm(values[: unseen + 1]) > _LARGEST_UNSEEN * noise**2:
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
    return line, Projection(directions, seen, errors @ errors, residuals, matrices, np.int64(steps))


@jax.jit
def _pieces(model: Any, f: Array, z: Array, directions: Array) -> tuple[Array, Array]:
    return model.residuals(f), directions @ model.prior(z).matrices @ directions.T
