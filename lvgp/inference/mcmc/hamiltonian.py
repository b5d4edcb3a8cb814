"""Hamiltonian moves that follow the standard normal's ellipses exactly.

Only the rest of the density is integrated numerically, by kicks between rotations (Shahbaba and
others, 2014). A trajectory begins and ends with half a rotation, which is the more accurate order
and saves a gradient (Casas, Sanz-Serna and Shaw, 2022).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lvgp.inference.mcmc import thresholds

_DIVERGED = 1e6
"""The likelihood holds the normal's energy with the other sign. After a change this large, rounding
in the two could hide a ruinous move, so it is refused, as its reverse would be."""


class Trajectory(NamedTuple):
    """A proposal, which is yet to be accepted or refused."""

    end: Array
    energy: Array  # What the standard normal's energy gained. Infinite if the path diverged.
    bar: Array  # The end is accepted if the log likelihood gains more than this.
    kicks: Array

    def probability(self, gain: Array) -> Array:
        """Return the probability of accepting an end whose log likelihood is higher by `gain`."""
        return jnp.exp(jnp.minimum(jnp.nan_to_num(gain - self.energy, nan=-jnp.inf), 0.0))


def trajectory(
    key: Array,
    position: Array,
    kick: Callable[[Array], Array],
    step_size: Any,
    length: Any,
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
    x, momentum = phase
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    return x * cos + momentum * sin, momentum * cos - x * sin
