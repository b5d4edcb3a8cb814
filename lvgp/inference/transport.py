"""Transport elliptical slice sampling.

Write f = mean(z) + factor(z)^-T eta, from the Gaussian posterior of the linearised model. The true
posterior is then exactly N(eta; 0, I) N(z; 0, I) Z(z) exp(excess), where the excess is the true log
likelihood less the linearised one. It is small, so ellipses in eta stay wide however tight the
quotes are, and z can jump across its whole marginal with eta held fixed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lvgp.inference.kernel import Info, LatentKernel, one_chain_at_a_time
from lvgp.inference.laplace import Laplace, fit_laplace
from lvgp.inference.linearised import Conditional, Linearisation, condition, quadratic
from lvgp.inference.proposal import Proposal
from lvgp.inference.slice import SliceState, elliptical_slice
from lvgp.inference.target import LatentModel, Position, log_likelihood

DISPERSION = 1.5
"""Chains start this many times wider than the Laplace approximation."""
_LOCAL_SHARE, _LOCAL_STEP = 0.15, 0.6


class Transport(NamedTuple):
    """What the kernel is tuned by. Any fixed choice leaves it exact."""

    line: Linearisation
    proposal: Proposal
    arc: Any = 2 * jnp.pi


class Cache(NamedTuple):
    given: Conditional
    excess: Array


class TransportSlice(LatentKernel):
    """The default sampler, as a NumPyro kernel.

    Args:
        model: From `lvgp.build_model`.
        approximation: The model's `fit_laplace`, which is found here if left out. The kernel
            then samples `kernel.model`, the model with its mesh error removed at the mode.
        moves: Elliptical moves of the surface for each move of the hyperparameters. A move costs
            a few solves, and that of the hyperparameters one factorisation.
    """

    def __init__(
        self,
        model: LatentModel,
        approximation: Laplace | Transport | None = None,
        *,
        moves: int = 16,
        sites: bool = True,
    ) -> None:
        approximation = fit_laplace(model) if approximation is None else approximation
        if isinstance(approximation, Laplace):
            model = approximation.model
            approximation = Transport(approximation.line, approximation.proposal)
        super().__init__(model, sites=sites)
        self.transport, self.moves = approximation, moves

    def disperse(self, key: Array) -> Position:
        hyper_key, surface_key = jax.random.split(key)
        z = self.transport.proposal.sample(hyper_key)
        given = self._condition(z)
        offset = given.colour(DISPERSION * jax.random.normal(surface_key, given.mean.shape))
        return Position(given.mean + offset, z)

    def start(self, position: Position) -> Cache:
        return Cache(self._condition(position.z), self._excess(position))

    def step(self, key: Array, position: Position, cache: Cache) -> tuple[Position, Cache, Info]:
        hyper_key, direction_key, slice_key = jax.random.split(key, 3)

        @one_chain_at_a_time
        def factorised(kernel_parts: tuple, keys: tuple, position: Position, cache: Cache) -> tuple:
            kernel = TransportSlice(*kernel_parts, moves=self.moves)
            position, cache, accepted = kernel._move_hyperparameters(keys[0], position, cache)
            noise = jax.random.normal(keys[1], (position.f.size, self.moves))
            vectors = [
                cache.given.mean - kernel.transport.line.point,
                position.f - cache.given.mean,
            ]
            vectors = jnp.concatenate([jnp.stack(vectors), cache.given.colour(noise).T])
            return position, cache, accepted, vectors, vectors @ kernel.transport.line.curvature

        position, cache, accepted, vectors, curved = factorised(
            (self.model, self.transport), (hyper_key, direction_key), position, cache
        )
        line, noise = self.transport.line, self.model.noise(position.z)
        base = self.model.log_density(line.residuals, noise)

        def excess(point: tuple[Array, Array]) -> Array:
            # The curvature's product with the offset rides the same ellipse, so it costs nothing.
            e, curved_e = vectors[0] + point[0], curved[0] + point[1]
            linearised = base + e @ (line.gradient - 0.5 * curved_e) / noise**2
            return self.model.log_density(self.model.residuals(line.point + e), noise) - linearised

        state = SliceState((vectors[1], curved[1]), cache.excess)
        directions = vectors[2:], curved[2:]
        state, solves = elliptical_slice(slice_key, state, directions, excess, self.transport.arc)
        position = Position(cache.given.mean + state.position[0], position.z)
        return position, Cache(cache.given, state.log_likelihood), Info(solves + 1, accepted)

    def _move_hyperparameters(
        self, key: Array, position: Position, cache: Cache
    ) -> tuple[Position, Cache, Array]:
        """Metropolis-Hastings on z with eta fixed: one factorisation, where a slice needs two."""
        jump_key, walk_key, choice_key = jax.random.split(key, 3)
        proposal, (local, threshold) = self.transport.proposal, jax.random.uniform(choice_key, (2,))
        local = local < _LOCAL_SHARE
        walk = _LOCAL_STEP * proposal.roots[1] @ jax.random.normal(walk_key, position.z.shape)
        z = jnp.where(local, position.z + walk, proposal.sample(jump_key))

        given = self._condition(z)
        eta = (position.f - cache.given.mean) @ cache.given.factor
        moved = Position(given.mean + given.colour(eta), z)
        candidate = Cache(given, self._excess(moved))
        log_ratio = given.log_marginal + candidate.excess - cache.given.log_marginal - cache.excess
        log_ratio += jnp.where(local, 0, proposal.log_density(position.z) - proposal.log_density(z))
        accepted = jnp.log(threshold) < log_ratio
        kept = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old), (moved, candidate), (position, cache)
        )
        return *kept, accepted

    def _condition(self, z: Array) -> Conditional:
        return condition(self.model, self.transport.line, z, self.model.noise(z))

    def _excess(self, position: Position) -> Array:
        linearised = quadratic(
            self.model, self.transport.line, position.f, self.model.noise(position.z)
        )
        return log_likelihood(self.model, *position) - linearised
