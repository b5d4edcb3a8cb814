"""The compiled solves of a `Lattice`, and the arrays that they take."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lvgp.arrays import AnyArray, NDArray
from lvgp.interpolation import Stencil
from lvgp.model.knots import VOL_LIMITS, link
from lvgp.pricing.backward import CarryByStep, Leg, SpotMesh, Steps, roll_back


class Field(NamedTuple):
    """Where each step reads local vol, on the mean clock and forward."""

    stencil: Stencil
    log_moneyness: Float[NDArray, "steps nodes"]


class Clocks(NamedTuple):
    """Each draw's own time, by step and draw.

    Its local vol is read `stretch` log k + `offset` away from where the mean clock reads it.
    """

    duration: NDArray  # In trading time.
    stretch: NDArray | None = None
    offset: NDArray | None = None


class Moves(NamedTuple):
    """Today's spot and those beside it, and local vol while the spot moves to each of them."""

    readings: Float[NDArray, "moves nodes"]
    steps: np.int64  # How many steps the move reaches into.
    shares: Float[NDArray, " steps"]  # How much of each step lies within it.
    stencils: Stencil  # Its arrays have the moves first, and then the steps.


def _on_mesh(latent: AnyArray, stencil: Stencil, step: AnyArray) -> Float[AnyArray, "nodes draws"]:
    """Interpolate the knot values to the nodes of one step."""
    return Stencil(stencil.nodes[step], stencil.weights[step]).apply_to_columns(latent)


def _variances(
    link_name: str,
    latent_at: Callable[[AnyArray], AnyArray],
    bump: AnyArray | float,
    field: Field,
    clocks: Clocks,
) -> Callable[[AnyArray], AnyArray]:
    """Return the function from a step to the variance that accrues in it, by node and draw."""

    def variance_at(step: AnyArray) -> AnyArray:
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
    asked: Moves | AnyArray,
    bump: AnyArray,
    latent: Float[AnyArray, "knots draws"],
    clocks: Clocks,
    carry: CarryByStep,
) -> Float[AnyArray, "spots columns"]:
    """Read the values by the weights that are `asked`, or after each of some moves."""
    fixed = partial(_on_mesh, latent, field.stencil)
    variance_at = _variances(link_name, fixed, bump, field, clocks)
    if not isinstance(asked, Moves):
        return jnp.dot(asked, roll_back(mesh, steps, carry, variance_at, leg).value)
    # The moves differ only in their first few steps, so they share the rest.
    later = asked.steps, roll_back(mesh, steps, carry, variance_at, leg, first=asked.steps)

    def after(move: tuple[AnyArray, Stencil]) -> AnyArray:
        weights, moved = move

        def latent_at(step: AnyArray) -> AnyArray:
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
    weights: Float[AnyArray, "nodes columns"],
    latent: Float[AnyArray, "knots 1"],
    clocks: Clocks,
    carry: CarryByStep,
) -> Float[AnyArray, "knots 1"]:
    """Return the gradient, in the knots, of the weighted sum of today's values."""

    def total(latent: AnyArray) -> AnyArray:
        variance_at = _variances(
            link_name, partial(_on_mesh, latent, field.stencil), 0.0, field, clocks
        )
        state = roll_back(mesh, steps, carry, variance_at, leg, differentiable=True)
        return jnp.sum(weights * state.value)

    return jax.grad(total)(latent)
