"""The two moves that the kernels make, both along the ellipses of a standard normal.

Elliptical slice sampling (Murray, Adams and MacKay, 2010) searches one ellipse for a point of high
enough likelihood. It needs no gradient, and never stays put for long.

A Hamiltonian trajectory follows the ellipses exactly, and integrates only the rest of the density
numerically, by kicks between rotations (Shahbaba and others, 2014). It begins and ends with half a
rotation, which is the more accurate order and saves a gradient (Casas, Sanz-Serna and Shaw, 2022).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lvgp.arrays import AnyArray, Operand
from lvgp.inference.mcmc import thresholds
from lvgp.inference.target import finite
from lvgp.untyped import PyTree

MAX_SHRINKS = 32
"""A move that has found no point by now stays where it is, which keeps it reversible."""
_DIVERGED = 1e6
"""The likelihood holds the normal's energy with the other sign. After a change this large, rounding
in the two could hide a ruinous move, so it is refused, as its reverse would be."""


class SliceState(NamedTuple):
    """A position, with its log likelihood."""

    position: PyTree
    """A pytree that is Gaussian with mean zero under the prior."""
    log_likelihood: AnyArray


class Offers(NamedTuple):
    """Points to accept or refuse in turn, before the slices and in their loop.

    XLA compiles the likelihood anew wherever it is called, so one loop takes a third of the time.
    """

    positions: PyTree  # Along the first axis.
    bars: Float[Array, " offers"]  # The gain in log likelihood that each must beat.
    first: Int[Array, ""]  # Those before this one are passed over.


class Search(NamedTuple):
    """The loop of `search_ellipses`, between two evaluations."""

    state: SliceState
    move: Array  # Offers count back from -1.
    shrinks: Array  # Attempts that this move has made.
    low: Array  # The ends of the arc that is left, in radians.
    high: Array
    evaluations: Array
    offered_gain: AnyArray  # In log likelihood, of the last offer.


def elliptical_slice(
    key: Array,
    state: SliceState,
    directions: PyTree,
    log_likelihood: Callable[[PyTree], AnyArray],
) -> tuple[SliceState, Array]:
    """Make one move for each prior draw along the first axis of `directions`.

    Also returns the number of likelihood evaluations.
    """
    search = search_ellipses(key, state, directions, log_likelihood)
    return search.state, search.evaluations


def search_ellipses(
    key: Array,
    state: SliceState,
    directions: PyTree,
    log_likelihood: Callable[[PyTree], AnyArray],
    *,
    arc: Operand = 2 * jnp.pi,
    attempts: int = MAX_SHRINKS,
    offers: Offers | None = None,
    evaluations: int | None = None,
) -> Search:
    """Judge any `offers`, and then make the moves of `elliptical_slice`.

    A move searches an `arc` of its ellipse, placed at random, and makes at most `attempts`.
    All moves share one loop, so that under `vmap` a chain goes on to its next move while another
    is still shrinking. With a number of `evaluations`, the loop has just that length. It is for
    one move, which stays exact when it is cut short.
    """
    moves = len(jax.tree.leaves(directions)[0])
    uniforms = jax.random.uniform(key, (moves, attempts + 2))
    drops = jnp.log(uniforms[:, 0])
    edges = -arc * uniforms[:, 1]
    fractions = uniforms[:, 2:]

    def attempt(search: Search) -> Search:
        state = search.state
        shrinks = search.shrinks
        is_offer = search.move < 0
        move = jnp.maximum(search.move, 0)
        low = jnp.where(shrinks == 0, edges[move], search.low)
        high = jnp.where(shrinks == 0, edges[move] + arc, search.high)
        angle = low + (high - low) * fractions[move, shrinks]
        bar = drops[move]
        position = jax.tree.map(
            lambda x, v: x * jnp.cos(angle) + v[move] * jnp.sin(angle), state.position, directions
        )
        if offers is not None:
            offered = jax.tree.map(lambda x: x[search.move], (offers.positions, offers.bars))
            position, bar = choose(is_offer, offered, (position, bar))
        candidate = SliceState(position, finite(log_likelihood(position)))
        accepted = candidate.log_likelihood > state.log_likelihood + bar
        done = accepted | is_offer | (shrinks + 1 == attempts)
        gain = candidate.log_likelihood - state.log_likelihood
        return Search(
            choose(accepted, candidate, state),
            search.move + done,
            jnp.where(done, 0, shrinks + 1),
            jnp.where(angle < 0, angle, low),
            jnp.where(angle < 0, high, angle),
            search.evaluations + 1,
            jnp.where(is_offer, gain, search.offered_gain),
        )

    none = jnp.zeros((), int)
    zero = jnp.zeros(())
    first = none if offers is None else offers.first - len(offers.bars)
    state = state._replace(log_likelihood=finite(state.log_likelihood))
    start = Search(state, first, none, zero, zero, none, zero)
    if evaluations is None:
        return lax.while_loop(lambda search: search.move < moves, attempt, start)

    def attempt_unless_done(_: int, search: Search) -> Search:
        kept = choose(search.move < moves, attempt(search), search)
        return kept._replace(evaluations=search.evaluations + 1)

    return lax.fori_loop(0, evaluations, attempt_unless_done, start)


def choose(condition: AnyArray, new: PyTree, old: PyTree) -> PyTree:
    """Return the pytree `new` if the condition holds, and otherwise `old`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


class Trajectory(NamedTuple):
    """A proposal, which is yet to be accepted or refused."""

    end: Array
    energy: Array  # What the standard normal's energy gained. Infinite if the path diverged.
    bar: Array  # The end is accepted if the log likelihood gains more than this.
    kicks: Array

    def probability(self, gain: AnyArray) -> Array:
        """Return the probability of accepting an end whose log likelihood is higher by `gain`."""
        return jnp.exp(jnp.minimum(jnp.nan_to_num(gain - self.energy, nan=-jnp.inf), 0.0))


def trajectory(
    key: Array,
    position: Array,
    kick: Callable[[Array], Array],
    step_size: Operand,
    length: Operand,
    kicks: int | None = None,
) -> Trajectory:
    """Propose a move of about `length` radians, for a standard normal times a likelihood.

    Any `kick` keeps the move exact, and one near the log likelihood's gradient gets it accepted.
    With a fixed number of `kicks`, the move is shorter if those cannot cover `length`.
    """
    momentum_key, uniform_key = jax.random.split(key)
    jitter, threshold, choice = jax.random.uniform(uniform_key, (3,))
    needed = jnp.minimum(jnp.ceil(length / step_size), thresholds.MOST_STEPS).astype(int)
    steps = needed if kicks is None else kicks
    shortened = jnp.where(choice < thresholds.SHORT_SHARE, thresholds.SHORT_STEP, 1.0)
    angle = (
        jnp.minimum(length / steps, step_size)
        * shortened
        * (1 + thresholds.STEP_JITTER * (2 * jitter - 1))
    )
    start = position, jax.random.normal(momentum_key, position.shape)

    def turn_and_kick(step: Array, phase: tuple) -> tuple:
        x, momentum = _turned(phase, jnp.where(step == 0, angle / 2, angle))
        return x, momentum + angle * jnp.nan_to_num(kick(x), nan=0.0)

    end = _turned(lax.fori_loop(0, steps, turn_and_kick, start), angle / 2)
    energy = sum(x @ x for x in end) / 2 - sum(x @ x for x in start) / 2
    energy = jnp.where(jnp.abs(energy) < _DIVERGED, energy, jnp.inf)
    return Trajectory(end[0], energy, energy + jnp.log(threshold), jnp.asarray(steps, int))


def _turned(phase: tuple, angle: Array) -> tuple[Array, Array]:
    """Rotate a position and its momentum by `angle`, which is the standard normal's own flow."""
    x, momentum = phase
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    return x * cos + momentum * sin, momentum * cos - x * sin
