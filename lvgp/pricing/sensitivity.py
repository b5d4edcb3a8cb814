"""The Gauss-Newton terms J'WJ and J'Wr of the solver's prices, without forming the Jacobian J.

A stop is a distinct maturity. From one stop to the next, a small change du in the time values
evolves as du_e = A_e du_(e-1) + B_e df, where df is the change in that interval's row of knots. A
backward pass gathers the weight that later quotes put on each stop, and a forward pass pairs it
with the sensitivities. The cost does not depend on the number of quotes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lvgp.arrays import AnyArray
from lvgp.interpolation import CUBIC
from lvgp.pricing import tridiagonal
from lvgp.pricing.mesh import Readout, StrikeMesh, TimeMesh
from lvgp.pricing.scheme import step_matrix
from lvgp.pricing.tridiagonal import multiply


class QuoteWeights(NamedTuple):
    """How the contracts' time values enter the normal equations.

    A row of J differentiates a contract's time value times `gain`, less `autocorrelation` times
    that of the contract before, which has the same maturity.
    """

    gain: Float[AnyArray, " contracts"]  # The price of a unit of time value, over the noise scale.
    curvature: Float[AnyArray, " contracts"]  # The diagonal of W.
    gradient: Float[AnyArray, " contracts"]  # Wr.
    autocorrelation: Float[AnyArray, " contracts"]  # Of its error with that of the one before.


def normal_equations(
    mesh: StrikeMesh,
    times: TimeMesh,
    contracts: Readout,
    variance: Float[Array, "steps nodes"],
    variance_tangent: Float[Array, "steps nodes columns"],
    weights: QuoteWeights,
    stops: int,
    rows: int,
) -> tuple[Float[Array, "knots knots"], Float[Array, " knots"]]:
    """Return J'WJ and J'Wr, where J differentiates in each row's knots."""
    gain, weight, score, autocorrelation = weights
    _, nodes, columns = variance_tangent.shape
    transition, injection = _propagators(mesh, times, variance, variance_tangent, stops)
    row_of_stop = jnp.zeros(stops, times.row.dtype).at[times.stop].set(times.row)

    stencil = contracts.node[None] + jnp.arange(CUBIC)[:, None]
    stop = times.stop[contracts.step][None]
    own = contracts.weights * gain[None]
    stencil = jnp.concatenate([stencil, jnp.roll(stencil, 1, axis=1)])
    reads = jnp.concatenate([own, -autocorrelation[None] * jnp.roll(own, 1, axis=1)])
    outer = reads[:, None] * (reads * weight[None])[None]
    local_weight = jnp.zeros((stops, nodes, nodes))
    local_weight = local_weight.at[stop[None], stencil[:, None], stencil[None]].add(outer)
    local_gradient = jnp.zeros((stops, nodes)).at[stop, stencil].add(reads * score[None])

    def gather(later: tuple, here: tuple) -> tuple:
        """Carry the weights of this and all later quotes back over one interval."""
        a, b, own_weight, own_gradient = here
        m = own_weight + later[0]
        p = own_gradient + later[1]
        return (a.T @ m @ a, a.T @ p), (b.T @ m, b.T @ p)

    nothing = jnp.zeros((nodes, nodes)), jnp.zeros(nodes)
    per_stop = transition, injection, local_weight, local_gradient
    _, (weighted, gradient) = lax.scan(gather, nothing, per_stop, reverse=True)

    def pair(sensitivity: Array, here: tuple) -> tuple:
        """Carry the sensitivities forward over one interval, and weigh them."""
        a, b, bm, row = here
        carried = (a @ sensitivity).reshape(nodes, rows, columns)
        own = lax.dynamic_index_in_dim(carried, row, 1, keepdims=False)
        after = lax.dynamic_update_index_in_dim(carried, own + b, row, 1).reshape(nodes, -1)
        return after, bm @ after

    start = jnp.zeros((nodes, rows * columns))
    _, blocks = lax.scan(pair, start, (transition, injection, weighted, row_of_stop))
    half = jnp.zeros((rows, columns, rows * columns)).at[row_of_stop].add(blocks)
    # The result is added to its transpose, so a stop's pairing with itself must count by half.
    half = half.reshape(rows, columns, rows, columns)
    half = half.at[row_of_stop, :, row_of_stop].add(-0.5 * weighted @ injection)
    half = half.reshape(rows * columns, -1)
    return half + half.T, jnp.zeros((rows, columns)).at[row_of_stop].add(gradient).ravel()


def _propagators(
    mesh: StrikeMesh, times: TimeMesh, variance: Array, variance_tangent: Array, stops: int
) -> tuple[Array, Array]:
    """Return A_e and B_e for each stop, by marching the tangent of every step."""
    _, nodes, columns = variance_tangent.shape
    identity = jnp.eye(nodes, nodes + columns)

    def advance(carry: tuple, here: tuple) -> tuple:
        (value, kept) = carry
        (step, variance, variance_tangent) = here
        diffusion = 0.5 * step.duration * variance
        matrix = step_matrix(mesh, step.implicitness * diffusion, jnp)
        curvature = tridiagonal.solve(
            matrix, multiply(mesh.stiffness, value, jnp) + mesh.source, jnp
        )
        direct = 0.5 * step.duration * curvature[:, None] * variance_tangent
        direct = jnp.pad(direct, [(0, 0), (nodes, 0)])
        tangent = kept[step.stop]
        rhs = multiply(mesh.stiffness, tangent + step.implicitness * direct, jnp)
        tangent = tangent + direct + diffusion[:, None] * tridiagonal.solve(matrix, rhs, jnp)
        kept = lax.dynamic_update_index_in_dim(kept, tangent, step.stop, 0)
        return (value + diffusion * curvature, kept), None

    start = jnp.asarray(mesh.initial), jnp.broadcast_to(identity, (stops, *identity.shape))
    kept = lax.scan(advance, start, (times, variance, variance_tangent))[0][1]
    return kept[:, :, :nodes], kept[:, :, nodes:]
