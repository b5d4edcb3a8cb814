"""Elliptical slice sampling of the transported surface, with or without a Hamiltonian move."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lvgp.inference.mcmc.conditional import Factorised
from lvgp.inference.mcmc.dense import thresholds
from lvgp.inference.mcmc.dense.projection import ProjectedConditional, ProjectedTransport
from lvgp.inference.mcmc.dense.transport import DenseTransport
from lvgp.inference.mcmc.hamiltonian import split_hamiltonian
from lvgp.inference.mcmc.kernel import Info, LatentKernel, one_chain_at_a_time
from lvgp.inference.mcmc.slice import SliceState, elliptical_slice
from lvgp.inference.mcmc.thresholds import DISPERSION
from lvgp.inference.target import LatentModel, Position, finite, log_likelihood

AnyTransport = DenseTransport | ProjectedTransport
Given = Factorised | ProjectedConditional


class Point(NamedTuple):
    x: Float[Array, " knots"]
    z: Float[Array, " hyperparameters"]
    given: Given
    excess: Float[Array, ""]


def hyperparameter_moves(knots: int) -> int:
    return thresholds.CHEAP_TRIES if knots <= thresholds.FEW_KNOTS else 1


class EllipticalKernel(LatentKernel):
    """An iteration moves z with the whitened surface fixed, and then slices that surface.

    It makes `moves` slices, or `limit` if that is fewer. Only `limit` can change without compiling.
    """

    def __init__(
        self, model: LatentModel, transport: AnyTransport, moves: int, limit: Any = None
    ) -> None:
        super().__init__(model, sites=False)
        self.transport, self.moves, self.limit = transport, moves, limit

    def disperse(self, key: Array) -> Position:
        hyper_key, surface_key = jax.random.split(key)
        z = self.transport.proposal.sample(hyper_key)
        given = self.transport.condition(self.model, z)
        offset = given.colour(DISPERSION * jax.random.normal(surface_key, given.mean.shape))
        return Position(self.transport.warp.forward(given.mean + offset), z)

    def start(self, position: Position) -> Point:
        x, given = (
            self.transport.warp.inverse(position.f),
            self.transport.condition(self.model, position.z),
        )
        return Point(x, position.z, given, self._excess(x, position.z, given))

    def step(self, key: Array, position: Position, cache: Point) -> tuple[Position, Point, Info]:
        if self.transport.slices_call_lapack:
            whole = partial(self._iterate, with_factor=self._with_factor)
            point, info = one_chain_at_a_time(whole)(key, cache)
        else:
            point, info = self._iterate(key, cache, one_chain_at_a_time(self._with_factor))
        return Position(self.transport.warp.forward(point.x), point.z), point, info

    def _iterate(self, key: Array, point: Point, with_factor: Callable) -> tuple[Point, Info]:
        factor_key, slice_key = jax.random.split(key)
        point, info, vectors, curved = with_factor(factor_key, point)

        def excess(offset: tuple[Array, Array]) -> Array:
            # The curvature's product with the offset rides the same ellipse, so it costs nothing.
            x = point.given.mean + offset[0]
            return self._excess(x, point.z, point.given, curved[0] + offset[1])

        state = SliceState((vectors[1], curved[1]), point.excess)
        state, solves = elliptical_slice(
            slice_key, state, (vectors[2:], curved[2:]), excess, self.limit
        )
        point = point._replace(x=point.given.mean + state.position[0], excess=state.log_likelihood)
        return point, info._replace(solves=info.solves + solves)

    def _with_factor(self, key: Array, point: Point) -> tuple:
        """All that needs the large triangular factor, ending with the ellipses' directions."""
        hyper_key, hamiltonian_key, direction_key = jax.random.split(key, 3)
        tries = hyperparameter_moves(point.x.size)
        point, accepted = jax.lax.scan(
            self._move_hyperparameters, point, jax.random.split(hyper_key, tries)
        )
        point, solves, probability = self._glide(hamiltonian_key, point)
        info, given, line = (
            Info(tries + solves, accepted[-1], probability),
            point.given,
            self.transport.line,
        )
        directions = given.colour(jax.random.normal(direction_key, (point.x.size, self.moves)))
        offsets = jnp.stack([given.mean - line.point, point.x - given.mean])
        vectors = jnp.concatenate([offsets, directions.T])
        return point, info, vectors, vectors @ line.curvature

    def _move_hyperparameters(self, point: Point, key: Array) -> tuple[Point, Array]:
        """Metropolis-Hastings on z with eta fixed: one factorisation, where a slice needs two."""
        proposal_key, threshold_key = jax.random.split(key)
        z, log_odds = self.transport.propose(proposal_key, self.model, point.z)
        given = self.transport.condition(self.model, z)
        x = given.mean + given.colour(point.given.whiten(point.x - point.given.mean))
        moved = Point(x, z, given, self._excess(x, z, given))
        log_ratio = given.log_marginal + moved.excess - point.given.log_marginal - point.excess
        accepted = jnp.log(jax.random.uniform(threshold_key)) < log_ratio + log_odds
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, point), accepted

    def _glide(self, key: Array, point: Point) -> tuple[Point, Array, Array]:
        """A further move of the surface, its solves and its acceptance probability. Here, none."""
        return point, jnp.zeros((), int), jnp.ones(())

    def _excess(self, x: Array, z: Array, given: Given, curved: Any = None) -> Array:
        line, warp, noise = self.transport.line, self.transport.warp, self.model.noise(z)
        f, e = warp.forward(x), x - line.point
        linearised = line.log_likelihood(e, line.curvature @ e if curved is None else curved, noise)
        prior = ((f + x) / 2 - given.prior_mean) @ given.prior_pull(x - f)
        likelihood = log_likelihood(self.model, f, z)
        return finite(likelihood - linearised + prior + jnp.log(warp.slope(x)).sum())


class HamiltonianKernel(EllipticalKernel):
    """Adds a trajectory of `length` radians, for posteriors too bent for ellipses alone."""

    def __init__(
        self, model: LatentModel, transport: AnyTransport, moves: int, step_size: Any, length: Any
    ) -> None:
        super().__init__(model, transport, moves)
        self.step_size, self.length = step_size, length

    def _glide(self, key: Array, point: Point) -> tuple[Point, Array, Array]:
        z, given = point.z, point.given
        state, probability, steps = split_hamiltonian(
            key,
            SliceState(given.whiten(point.x - given.mean), point.excess),
            lambda eta: self._excess(given.mean + given.colour(eta), z, given),
            jax.grad(partial(self._whitened_excess, z, given)),
            self.step_size,
            self.length,
        )
        x = given.mean + given.colour(state.position)
        return Point(x, z, given, state.log_likelihood), steps + 1, probability

    def _whitened_excess(self, z: Array, given: Given, eta: Array) -> Array:
        """`_excess` up to a constant, in a form whose gradient needs half the large products."""
        x, warp = given.mean + given.colour(eta), self.transport.warp
        f = warp.forward(x)
        e = f - given.prior_mean
        # The precision is symmetric, so one product gives the quadratic and its gradient.
        fixed = jax.lax.stop_gradient(e)
        prior = (fixed / 2 - e) @ given.prior_pull(fixed) + jnp.log(warp.slope(x)).sum()
        return finite(log_likelihood(self.model, f, z) + prior + eta @ eta / 2)
