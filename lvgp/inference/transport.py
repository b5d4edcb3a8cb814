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

from lvgp.inference.hamiltonian import split_hamiltonian
from lvgp.inference.kernel import Info, LatentKernel, one_chain_at_a_time
from lvgp.inference.laplace import Laplace, fit_laplace
from lvgp.inference.linearised import Conditional, Linearisation, condition
from lvgp.inference.proposal import Proposal
from lvgp.inference.slice import SliceState, elliptical_slice
from lvgp.inference.target import LatentModel, Position, log_likelihood

DISPERSION = 1.5
"""Chains start this many times wider than the Laplace approximation."""
_LOCAL_SHARE, _LOCAL_STEP = 0.1, 0.6


class Transport(NamedTuple):
    """What the kernel is tuned by. Any fixed choice leaves it exact."""

    line: Linearisation
    proposal: Proposal
    step_size: Any = None
    """If set, each iteration adds a Hamiltonian move, for posteriors too bent for ellipses."""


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
        factor_key, slice_key = jax.random.split(key)
        position, cache, info, vectors, curved = one_chain_at_a_time(self._with_factor)(
            factor_key, position, cache
        )
        line, noise = self.transport.line, self.model.noise(position.z)

        def excess(point: tuple[Array, Array]) -> Array:
            # The curvature's product with the offset rides the same ellipse, so it costs nothing.
            e = vectors[0] + point[0]
            linearised = line.log_likelihood(e, curved[0] + point[1], noise)
            return self.model.log_density(self.model.residuals(line.point + e), noise) - linearised

        state = SliceState((vectors[1], curved[1]), cache.excess)
        state, solves = elliptical_slice(slice_key, state, (vectors[2:], curved[2:]), excess)
        position = Position(cache.given.mean + state.position[0], position.z)
        cache = Cache(cache.given, state.log_likelihood)
        return position, cache, info._replace(solves=info.solves + solves)

    def _with_factor(self, key: Array, position: Position, cache: Cache) -> tuple:
        """All that needs the large triangular factor, ending with the ellipses' directions."""
        hyper_key, hamiltonian_key, direction_key = jax.random.split(key, 3)
        position, cache, accepted = self._move_hyperparameters(hyper_key, position, cache)
        info, (given, _), line = (
            Info(jnp.ones((), int), accepted, jnp.ones(())),
            cache,
            self.transport.line,
        )
        if self.transport.step_size is not None:
            z = position.z
            state, probability, steps = split_hamiltonian(
                hamiltonian_key,
                (position.f - given.mean) @ given.factor,
                lambda eta: self._excess(Position(given.mean + given.colour(eta), z)),
                self.transport.step_size,
            )
            position = Position(given.mean + given.colour(state.position), z)
            cache, info = Cache(given, state.log_likelihood), Info(1 + steps, accepted, probability)
        directions = given.colour(jax.random.normal(direction_key, (position.f.size, self.moves)))
        offsets = jnp.stack([given.mean - line.point, position.f - given.mean])
        vectors = jnp.concatenate([offsets, directions.T])
        return position, cache, info, vectors, vectors @ line.curvature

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
        return kept[0], kept[1], accepted

    def _condition(self, z: Array) -> Conditional:
        return condition(self.model, self.transport.line, z, self.model.noise(z))

    def _excess(self, position: Position) -> Array:
        linearised = self.transport.line.at(position.f, self.model.noise(position.z))
        return log_likelihood(self.model, *position) - linearised
