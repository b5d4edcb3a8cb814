"""Hamiltonian moves that follow the standard normal's ellipses exactly.

Only the rest of the density is integrated numerically, by kicks between rotations (Shahbaba and
others, 2014). A trajectory begins and ends with half a rotation, which is the more accurate order
and saves a gradient (Casas, Sanz-Serna and Shaw, 2022).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.slice import SliceState
from lvgp.inference.target import finite

_DIVERGED = 1e6
"""The likelihood holds the normal's energy with the other sign. After a change this large, rounding
in the two could hide a ruinous move, so it is refused, as its reverse would be."""


def split_hamiltonian(
    key: Array,
    state: SliceState,
    log_likelihood: Callable[[Array], Array],
    kick: Callable[[Array], Array],
    step_size: Any,
    length: Any,
) -> tuple[SliceState, Array, Array]:
    """Make one move for N(x; 0, I) exp(log_likelihood(x)), of about `length` radians.

    Any `kick` keeps the move exact, and one near the gradient of `log_likelihood` gets it accepted.
    Returns the new state, the probability of accepting, and the number of kicks.
    """
    momentum_key, uniform_key = jax.random.split(key)
    jitter, threshold, choice = jax.random.uniform(uniform_key, (3,))
    steps = jnp.minimum(jnp.ceil(length / step_size), thresholds.MOST_STEPS).astype(int)
    shortened = jnp.where(choice < thresholds.SHORT_SHARE, thresholds.SHORT_STEP, 1.0)
    angle = (
        jnp.minimum(length / steps, step_size)
        * shortened
        * (1 + thresholds.STEP_JITTER * (2 * jitter - 1))
    )
    start = state.position, jax.random.normal(momentum_key, state.position.shape)

    def turn_and_kick(step: Array, phase: tuple) -> tuple:
        x, momentum = _turned(phase, jnp.where(step == 0, angle / 2, angle))
        return x, momentum + angle * jnp.nan_to_num(kick(x), nan=0.0)

    end = _turned(lax.fori_loop(0, steps, turn_and_kick, start), angle / 2)
    value = finite(log_likelihood(end[0]))
    energy = sum(x @ x for x in end) / 2 - sum(x @ x for x in start) / 2
    # From a point of zero density, any other is accepted.
    log_ratio = jnp.nan_to_num(value - state.log_likelihood - energy, nan=-jnp.inf)
    probability = jnp.where(jnp.abs(energy) < _DIVERGED, jnp.exp(jnp.minimum(log_ratio, 0.0)), 0.0)
    moved = SliceState(end[0], value)
    kept = jax.tree.map(lambda new, old: jnp.where(threshold < probability, new, old), moved, state)
    return kept, probability, steps


def _turned(phase: tuple, angle: Array) -> tuple[Array, Array]:
    x, momentum = phase
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return x * cos + momentum * sin, momentum * cos - x * sin
