"""The compiled solves of a `Lattice`, and the arrays that they take."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvgp.interpolation import Stencil
from lvgp.model.knots import VOL_LIMITS, link
from lvgp.pricing.backward import CarryByStep, Leg, SpotMesh, Steps, roll_back


class Field(NamedTuple):
    """Where each step reads local vol, on the mean clock and forward."""

    stencil: Stencil
    log_moneyness: Float[np.ndarray, "steps nodes"]


class Clocks(NamedTuple):
    """By step and draw. A draw's own reading lies `stretch` log k + `offset` from the shared."""

    duration: np.ndarray  # In trading time.
    stretch: np.ndarray | None = None
    offset: np.ndarray | None = None


class Moves(NamedTuple):
    """Today's spot and those beside it, and local vol while the spot moves to each of them."""

    readings: Float[np.ndarray, "moves nodes"]
    steps: np.int64  # How many steps the move reaches into.
    shares: Float[np.ndarray, " steps"]  # How much of each step lies within it.
    stencils: Stencil  # Its arrays have the moves first, and then the steps.


def _on_mesh(latent: Array, stencil: Stencil, step: Array) -> Float[Array, "nodes draws"]:
    return Stencil(stencil.nodes[step], stencil.weights[step]).apply_to_columns(latent)


def _variances(
    link_name: str,
    latent_at: Callable[[Array], Array],
    bump: Array | float,
    field: Field,
    clocks: Clocks,
) -> Callable[[Array], Array]:
    def variance_at(step: Array) -> Array:
        latent = latent_at(step)
        if clocks.stretch is not None and clocks.offset is not None:
            x = field.log_moneyness[step][:, None]
            slope = (latent[2:] - latent[:-2]) / jnp.maximum(x[2:] - x[:-2], 1e-12)
            distance = clocks.stretch[step][None] * x + clocks.offset[step][None]
            latent += jnp.pad(slope, [(1, 1), (0, 0)]) * distance
        vol = jnp.clip(link(link_name, latent, jnp), *VOL_LIMITS)
        return (vol + bump) ** 2 * clocks.duration[step]

    return variance_at


@partial(jax.jit, static_argnums=0)
def solve(
    link_name: str,
    mesh: SpotMesh,
    steps: Steps,
    field: Field,
    leg: Leg,
    asked: Moves | Array,
    bump: Array,
    latent: Float[Array, "knots draws"],
    clocks: Clocks,
    carry: CarryByStep,
) -> Float[Array, "spots columns"]:
    """Read the values by the weights that are `asked`, or after each of some moves."""
    fixed = partial(_on_mesh, latent, field.stencil)
    variance_at = _variances(link_name, fixed, bump, field, clocks)
    if not isinstance(asked, Moves):
        return jnp.dot(asked, roll_back(mesh, steps, carry, variance_at, leg).value)
    # The moves differ only in their first few steps, so they share the rest.
    later = asked.steps, roll_back(mesh, steps, carry, variance_at, leg, first=asked.steps)

    def after(move: tuple[Array, Stencil]) -> Array:
        weights, moved = move

        def latent_at(step: Array) -> Array:
            share = jnp.asarray(asked.shares)[step]
            return share * _on_mesh(latent, moved, step) + (1 - share) * fixed(step)

        variance_at = _variances(link_name, latent_at, bump, field, clocks)
        return jnp.dot(weights, roll_back(mesh, steps, carry, variance_at, leg, later=later).value)

    return jax.lax.map(after, (asked.readings, asked.stencils))


@partial(jax.jit, static_argnums=0)
def gradient(
    link_name: str,
    mesh: SpotMesh,
    steps: Steps,
    field: Field,
    leg: Leg,
    weights: Float[Array, "nodes columns"],
    latent: Float[Array, "knots 1"],
    clocks: Clocks,
    carry: CarryByStep,
) -> Float[Array, "knots 1"]:
    def total(latent: Array) -> Array:
        variance_at = _variances(
            link_name, partial(_on_mesh, latent, field.stencil), 0.0, field, clocks
        )
        state = roll_back(mesh, steps, carry, variance_at, leg, differentiable=True)
        return jnp.sum(weights * state.value)

    return jax.grad(total)(latent)
