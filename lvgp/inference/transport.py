"""Transport elliptical slice sampling.

Write x = mean(z) + factor(z)^-T eta, from the Gaussian posterior of the linearised model, and
f = warp(x). The true posterior is then exactly N(eta; 0, I) N(z; 0, I) Z(z) exp(excess), where the
excess is the true log density of x less the linearised one. It is small, so ellipses in eta stay
wide however tight the quotes are, and z can jump across its whole marginal with eta held fixed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lvgp.inference.hamiltonian import ANGLE, split_hamiltonian
from lvgp.inference.kernel import Info, LatentKernel, one_chain_at_a_time
from lvgp.inference.laplace import Laplace, fit_laplace
from lvgp.inference.linearised import Conditional, Linearisation, condition
from lvgp.inference.projection import ProjectedConditional, Projection
from lvgp.inference.proposal import Proposal
from lvgp.inference.slice import SliceState, elliptical_slice
from lvgp.inference.target import LatentModel, Position, finite, log_likelihood
from lvgp.inference.warp import Warp

DISPERSION = 1.5
"""Chains start this many times wider than the Laplace approximation."""
_LOCAL_SHARE = 0.1
Given = Conditional | ProjectedConditional


class Transport(NamedTuple):
    """What the kernel is tuned by. Any fixed choice leaves it exact."""

    line: Linearisation
    warp: Warp
    proposal: Proposal
    step_size: Any = None
    """If set, each iteration adds a Hamiltonian move, for posteriors too bent for ellipses."""
    moves: Any = None
    """If set, a cap on the kernel's elliptical moves, which can change without compiling."""
    projection: Projection | None = None
    """If set, it is `line` in a form that makes each z cheaper."""
    length: Any = np.float64(ANGLE)
    """Of the Hamiltonian move, in radians."""

    @classmethod
    def from_laplace(cls, fit: Laplace) -> "Transport":
        return cls(fit.line, fit.warp(), fit.proposal)


class Point(NamedTuple):
    x: Array
    z: Array
    given: Given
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
            model, approximation = approximation.model, Transport.from_laplace(approximation)
        super().__init__(model, sites=sites)
        self.transport, self.moves = approximation, moves

    def disperse(self, key: Array) -> Position:
        hyper_key, surface_key = jax.random.split(key)
        z = self.transport.proposal.sample(hyper_key)
        given = self._condition(z)
        offset = given.colour(DISPERSION * jax.random.normal(surface_key, given.mean.shape))
        return Position(self.transport.warp.forward(given.mean + offset), z)

    def start(self, position: Position) -> Point:
        x, given = self.transport.warp.inverse(position.f), self._condition(position.z)
        return Point(x, position.z, given, self._excess(x, position.z, given))

    def step(self, key: Array, position: Position, cache: Point) -> tuple[Position, Point, Info]:
        if self.transport.projection is None:
            point, info = self._iterate(key, cache, one_chain_at_a_time(self._with_factor))
        else:
            # Here the slices solve with a factor too.
            whole = partial(self._iterate, with_factor=self._with_factor)
            point, info = one_chain_at_a_time(whole)(key, cache)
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
            slice_key, state, (vectors[2:], curved[2:]), excess, self.transport.moves
        )
        point = point._replace(x=point.given.mean + state.position[0], excess=state.log_likelihood)
        return point, info._replace(solves=info.solves + solves)

    def _with_factor(self, key: Array, point: Point) -> tuple:
        """All that needs the large triangular factor, ending with the ellipses' directions."""
        hyper_key, hamiltonian_key, direction_key = jax.random.split(key, 3)
        point, accepted = self._move_hyperparameters(hyper_key, point)
        info = Info(jnp.ones((), int), accepted, jnp.ones(()))
        z, given, line = point.z, point.given, self.transport.line
        if self.transport.step_size is not None:
            state, probability, steps = split_hamiltonian(
                hamiltonian_key,
                given.whiten(point.x - given.mean),
                partial(self._whitened_excess, z, given),
                self.transport.step_size,
                self.transport.length,
            )
            x = given.mean + given.colour(state.position)
            point = Point(x, z, given, self._excess(x, z, given))
            info = Info(1 + steps, accepted, probability)
        directions = given.colour(jax.random.normal(direction_key, (point.x.size, self.moves)))
        offsets = jnp.stack([given.mean - line.point, point.x - given.mean])
        vectors = jnp.concatenate([offsets, directions.T])
        return point, info, vectors, vectors @ line.curvature

    def _move_hyperparameters(self, key: Array, point: Point) -> tuple[Point, Array]:
        """Metropolis-Hastings on z with eta fixed: one factorisation, where a slice needs two."""
        proposal_key, threshold_key = jax.random.split(key)
        proposal, projection = self.transport.proposal, self.transport.projection
        if projection is None:
            z, log_odds = proposal.propose(proposal_key, point.z, _LOCAL_SHARE)
        else:
            z, log_odds = projection.propose(proposal_key, self.model, proposal, point.z)
        given = self._condition(z)
        x = given.mean + given.colour(point.given.whiten(point.x - point.given.mean))
        moved = Point(x, z, given, self._excess(x, z, given))
        log_ratio = given.log_marginal + moved.excess - point.given.log_marginal - point.excess
        accepted = jnp.log(jax.random.uniform(threshold_key)) < log_ratio + log_odds
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), moved, point), accepted

    def _condition(self, z: Array) -> Given:
        line, projection = self.transport.line, self.transport.projection
        return (condition if projection is None else projection.condition)(self.model, line, z)

    def _excess(self, x: Array, z: Array, given: Given, curved: Any = None) -> Array:
        line, warp, noise = self.transport.line, self.transport.warp, self.model.noise(z)
        f, e = warp.forward(x), x - line.point
        linearised = line.log_likelihood(e, line.curvature @ e if curved is None else curved, noise)
        prior = ((f + x) / 2 - given.prior_mean) @ given.prior_pull(x - f)
        likelihood = self.model.log_density(self.model.residuals(f), noise)
        return finite(likelihood - linearised + prior + jnp.log(warp.slope(x)).sum())

    def _whitened_excess(self, z: Array, given: Given, eta: Array) -> Array:
        """`_excess` up to a constant, in a form whose gradient needs half the large products."""
        x, warp = given.mean + given.colour(eta), self.transport.warp
        f = warp.forward(x)
        e = f - given.prior_mean
        # The precision is symmetric, so one product gives the quadratic and its gradient.
        fixed = jax.lax.stop_gradient(e)
        prior = (fixed / 2 - e) @ given.prior_pull(fixed) + jnp.log(warp.slope(x)).sum()
        return finite(log_likelihood(self.model, f, z) + prior + eta @ eta / 2)
