"""Elliptical slice sampling (Murray, Adams and MacKay, 2010), shared by the kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lvgp.inference.target import finite

MAX_SHRINKS = 32
"""A move that has found no point by now stays where it is, which keeps it reversible."""


class SliceState(NamedTuple):
    position: Any
    """A pytree that is Gaussian with mean zero under the prior."""
    log_likelihood: Array


class _Search(NamedTuple):
    state: SliceState
    move: Array
    shrinks: Array
    low: Array
    high: Array
    evaluations: Array


def elliptical_slice(
    key: Array,
    state: SliceState,
    directions: Any,
    log_likelihood: Callable[[Any], Array],
    limit: Any = None,
    *,
    arc: Any = 2 * jnp.pi,
    attempts: int = MAX_SHRINKS,
) -> tuple[SliceState, Array]:
    """One move for each prior draw along the first axis of `directions`, or the first `limit`.

    A move searches an `arc` of its ellipse, placed at random, and makes at most `attempts`.
    All moves share one loop, so that under `vmap` a chain goes on to its next move while another
    is still shrinking. Also returns the number of likelihood evaluations.
    """
    moves = len(jax.tree.leaves(directions)[0])
    uniforms = jax.random.uniform(key, (moves, attempts + 2))
    drops, edges, fractions = jnp.log(uniforms[:, 0]), -arc * uniforms[:, 1], uniforms[:, 2:]

    def attempt(search: _Search) -> _Search:
        state, move, shrinks = search[:3]
        low = jnp.where(shrinks == 0, edges[move], search.low)
        high = jnp.where(shrinks == 0, edges[move] + arc, search.high)
        angle = low + (high - low) * fractions[move, shrinks]
        position = jax.tree.map(
            lambda x, v: x * jnp.cos(angle) + v[move] * jnp.sin(angle), state.position, directions
        )
        candidate = SliceState(position, finite(log_likelihood(position)))
        accepted = candidate.log_likelihood > state.log_likelihood + drops[move]
        done = accepted | (shrinks + 1 == attempts)
        return _Search(
            jax.tree.map(lambda new, old: jnp.where(accepted, new, old), candidate, state),
            move + done,
            jnp.where(done, 0, shrinks + 1),
            jnp.where(angle < 0, angle, low),
            jnp.where(angle < 0, high, angle),
            search.evaluations + 1,
        )

    none, zero = jnp.zeros((), int), jnp.zeros(())
    start = _Search(state._replace(log_likelihood=finite(state[1])), none, none, zero, zero, none)
    last = moves if limit is None else jnp.minimum(moves, limit)
    search = lax.while_loop(lambda search: search.move < last, attempt, start)
    return search.state, search.evaluations
