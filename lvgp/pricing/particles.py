"""Stochastic local vol: its leverage by the particle method, and its paths.

A model reprices every vanilla of local vol if its variance is local variance times V / E[V | x]
(Gyongy's theorem). The particle method of Guyon and Henry-Labordere estimates that expectation
step by step, from the paths that it has so far.

That is exact only for infinitely short steps. With a high vol of vol, a daily step misprices an
index's calls by a third of a vol point. So the leverage is also steered by the gap between the
particles' option values and those of local vol, on the same steps and random numbers.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from lvgp.arrays import AnyArray, NDArray
from lvgp.compiling import program
from lvgp.pricing.factors import FactorSteps
from lvgp.pricing.monte_carlo import NODES, Grid, antithetic, node_positions, place_of, read

_BANDWIDTHS = 48.0, 12.0, 3.0
"""In nodes, of Gaussian kernels. Each estimate corrects the one before, so its bias is small."""
_PRIOR_PARTICLES = 8.0
"""Where a kernel holds fewer particles than this, the wider kernel's estimate mostly stands."""
_LARGEST_DEVIATION = 1.0
"""Of x in one step. It binds only on a rare path with a huge V where E[V | x] is tiny."""
_STEERING_STEPS = 6.0  # A gap in the option values is closed over about this many steps.
_STEERING_BANDWIDTH = 2.0  # In nodes, of the kernel that smooths those gaps.
_USUAL_STEPS = 7
"""Steering is scaled by the mean of this many steps, since one may have almost no length."""
_MOST_STEERING = 0.7
"""In the log of variance."""
_STRIKES = node_positions(np.ones(1))[0].clip(-4, 4)
"""x on the nodes, in widths. It is clipped, lest one far particle sway every option."""


class _State(NamedTuple):
    """All particles at the start of a step. x is the log of the risky part over its forward."""

    x: Float[AnyArray, "2 pairs"]
    place: Float[AnyArray, "2 pairs"]  # Of x among the nodes of the step that begins.
    factor: Float[AnyArray, "2 pairs"]
    variance: Float[AnyArray, "2 pairs"]  # V. It is carried so that it is computed once.


def _first_state(factor: FactorSteps, normals: AnyArray) -> _State:
    x = jnp.zeros((2, normals.shape[-1]), factor.first_state.dtype)
    first = x + factor.first_state
    return _State(x, place_of(x, x + 1), first, factor.variance(first, jnp))


def _advance(
    state: _State,
    levered: AnyArray,
    step: AnyArray,
    widths: AnyArray | NDArray,
    factor: FactorSteps,
    normals: AnyArray,
) -> tuple[_State, AnyArray]:
    """Return the next state, and the deviation of x. `levered` has that on the nodes, at V = 1.

    The first of the `normals` drives the spot, so that it has the same ones in every model.
    """
    own, other = map(antithetic, normals.astype(state.x.dtype))
    deviation = read(levered, state.place) * jnp.sqrt(state.variance)
    deviation = jnp.minimum(deviation, _LARGEST_DEVIATION)
    x = state.x + deviation * (own - deviation / 2)
    driver = factor.correlation * own + jnp.sqrt(1 - factor.correlation**2) * other
    place = place_of(x, widths[jnp.minimum(step + 1, len(widths) - 1)])
    later = factor.advance(state.factor, step, driver, jnp)
    return _State(x, place, later, factor.variance(later, jnp)), deviation


def _smoothed(values: Float[AnyArray, " nodes"], bandwidth: float) -> Float[AnyArray, " nodes"]:
    """Return the sums under a Gaussian kernel whose peak is one."""
    distances = np.subtract.outer(np.arange(NODES), np.arange(NODES)) / bandwidth
    kernel = np.where(np.abs(distances) < 6, np.exp(-0.5 * distances**2), 0)
    return jnp.dot(kernel.astype(values.dtype), values)


def _conditional_mean(counts: AnyArray, sums: AnyArray) -> Float[AnyArray, " nodes"]:
    """Estimate E[V | x], from the number of particles nearest to each node and their sum of V."""
    mean = jnp.full_like(sums, jnp.maximum(sums.sum() / counts.sum(), 1e-12))
    for bandwidth in (*_BANDWIDTHS, _BANDWIDTHS[-1]):
        found = _smoothed(sums / mean, bandwidth)
        expected = _smoothed(counts, bandwidth)
        mean *= (found + _PRIOR_PARTICLES) / (expected + _PRIOR_PARTICLES)
    return mean


def _steering(counts: AnyArray, wanted: AnyArray, variances: AnyArray) -> Float[AnyArray, " nodes"]:
    """Return the factor on variance that draws the particles' option values to the `wanted` ones.

    Options here are on x, and are hedged with it. `variances` are the step's, in squared widths.
    """
    strikes = _STRIKES.astype(counts.dtype)
    excess = counts - wanted
    puts = strikes * jnp.cumsum(excess) - jnp.cumsum(excess * strikes)
    gaps = puts - puts[-1] * jnp.cumsum(wanted) / wanted.sum()
    # By Dupire's equation, an option gains half the density times the variance in each step.
    gains = _smoothed(counts * variances, _STEERING_BANDWIDTH) + _PRIOR_PARTICLES * variances
    steps_ahead = 2 * _smoothed(gaps * np.gradient(strikes), _STEERING_BANDWIDTH) / (gains + 1e-20)
    return jnp.exp(jnp.clip(-steps_ahead / _STEERING_STEPS, -_MOST_STEERING, _MOST_STEERING))


@program
def calibrate_leverage(
    widths: Float[AnyArray, " steps"],
    deviations: Float[AnyArray, "steps nodes"],
    factor: FactorSteps,
    normals: Float[AnyArray, "2 steps pairs"],
    wanted: Float[AnyArray, "steps nodes"],
) -> tuple[Float[AnyArray, "steps nodes"], Float[AnyArray, "steps nodes"]]:
    """Return what multiplies local vol in each step, and the particles on each node at its start.

    `deviations` are local vol's. `wanted` has its particles on each node; zeros turn steering off.
    """
    variances = (deviations / widths[:, None]) ** 2
    nearby = lax.reduce_window(variances, 0.0, lax.add, (_USUAL_STEPS, 1), (1, 1), "SAME")

    def advance(state: _State, step: AnyArray) -> tuple:
        nearest = (state.place + 0.5).astype(jnp.int32).ravel()
        empty = jnp.zeros(NODES, state.x.dtype)
        counts = empty.at[nearest].add(1.0, mode="clip")
        sums = empty.at[nearest].add(state.variance.ravel(), mode="clip")
        target = jnp.where(wanted[step].any(), wanted[step], counts)
        steering = _steering(counts, target, nearby[step] / _USUAL_STEPS)
        leverage = jnp.sqrt(steering / _conditional_mean(counts, sums))
        later, _ = _advance(
            state, deviations[step] * leverage, step, widths, factor, normals[:, step]
        )
        return later, (leverage, counts)

    return lax.scan(advance, _first_state(factor, normals), jnp.arange(len(widths)))[1]


@program
def stochastic_vol_paths(
    grid: Grid,
    levered: Float[AnyArray, "steps nodes"],
    factor: FactorSteps,
    normals: Float[AnyArray, "2 steps pairs"],
) -> tuple[Float[AnyArray, "steps 2 pairs"], Float[AnyArray, "steps 2 pairs"]]:
    """Return the spot at each step's start, and its variance in the step.

    `levered` is local vol's deviation times the leverage.
    """

    def advance(state: _State, step: AnyArray) -> tuple:
        later, deviation = _advance(
            state, levered[step], step, grid.widths, factor, normals[:, step]
        )
        return later, (state.x, deviation)

    x, deviation = lax.scan(advance, _first_state(factor, normals), jnp.arange(len(levered)))[1]
    floors = grid.floors[:, None, None]
    spots = floors + grid.risky_forwards[:, None, None] * jnp.exp(x)
    return spots, (deviation * (1 - floors / spots)) ** 2
