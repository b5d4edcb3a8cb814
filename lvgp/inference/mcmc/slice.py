"""Elliptical slice sampling (Murray, Adams and MacKay, 2010), shared by the kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lvgp.inference.target import finite

MAX_SHRINKS = 32
"""A move that has found no point by now stays where it is, which keeps it reversible."""


class SliceState(NamedTuple):
    position: Any
    """A pytree that is Gaussian with mean zero under the prior."""
    log_likelihood: Array


class Offers(NamedTuple):
    """Points to accept or refuse in turn, before the slices and in their loop.

    XLA compiles the likelihood anew wherever it is called, so one loop takes a third of the time.
    """

    positions: Any  # Along the first axis.
    bars: Float[Array, " offers"]  # The gain in log likelihood that each must beat.
    first: Int[Array, ""]  # Those before this one are passed over.


class Search(NamedTuple):
    """The loop of `search_ellipses`, between two evaluations."""

    state: SliceState
    move: Array  # Offers count back from -1.
    shrinks: Array
    low: Array
    high: Array
    evaluations: Array
    offered_gain: Array  # In log likelihood, of the last offer.


def elliptical_slice(
    key: Array,
    state: SliceState,
    directions: Any,
    log_likelihood: Callable[[Any], Array],
) -> tuple[SliceState, Array]:
    """Make one move for each prior draw along the first axis of `directions`.

    Also returns the number of likelihood evaluations.
    """
    search = search_ellipses(key, state, directions, log_likelihood)
    return search.state, search.evaluations


def search_ellipses(
    key: Array,
    state: SliceState,
    directions: Any,
    log_likelihood: Callable[[Any], Array],
    *,
    arc: Any = 2 * jnp.pi,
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


def choose(condition: Array, new: Any, old: Any) -> Any:
    """Return the pytree `new` if the condition holds, and otherwise `old`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
