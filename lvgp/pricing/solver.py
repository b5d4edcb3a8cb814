"""Dupire's forward equation under `jax.lax.scan`, with its tangent and adjoint written by hand.

JAX would differentiate each sweep of each step, and under `vmap` it would put the chains first,
where a sweep cannot use vector instructions. Here the chains go last, and a derivative is one more
march through the same matrices: forwards for a tangent, and backwards for a gradient.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from lvgp.arrays import AnyArray
from lvgp.interpolation import CUBIC
from lvgp.pricing import tridiagonal
from lvgp.pricing.mesh import Readout, StrikeMesh, TimeMesh
from lvgp.pricing.scheme import advance, step_matrix
from lvgp.pricing.tridiagonal import multiply, transposed
from lvgp.untyped import PyTree

Grid = Float[AnyArray, "steps nodes"]


class _Problem(NamedTuple):
    """The coefficients of one solve."""

    mesh: StrikeMesh
    diffusion: Grid  # sigma^2 dt / 2.
    implicitness: Float[AnyArray, "steps 1"]


class _Solution(NamedTuple):
    """The unknowns of all steps. Their tangents and adjoints have the same form."""

    value: Grid  # The time value after each step.
    convexity: Grid  # k^2 c'' during it.


def march(mesh: StrikeMesh, times: TimeMesh, variance: Grid) -> Grid:
    """Return the time values after every step, given the local variance during each."""
    diffusion = 0.5 * times.duration[:, None] * variance
    problem = _Problem(mesh, diffusion, times.implicitness[:, None])
    return _solution(jax.tree.map(lambda x: jnp.asarray(x, variance.dtype), problem)).value


def read(values: Grid, contracts: Readout) -> Float[AnyArray, " contracts"]:
    """Interpolate the contracts' time values, as `contracts.read` does in NumPy.

    The values are laid out as windows of four nodes, so that a contract takes one look-up, and its
    gradient one scatter. This is the sampler's inner loop.
    """
    flat = jnp.pad(values.ravel(), (0, CUBIC - 1))
    windows = jnp.stack([flat[i : i + values.size] for i in range(CUBIC)], axis=-1)
    first = contracts.step * values.shape[1] + contracts.node
    nearest = jnp.take(windows, first, axis=0, mode="clip")
    return contracts.offset + sum(nearest[:, i] * contracts.weights[i] for i in range(CUBIC))


def _chains_last(function: Callable) -> Callable:
    """Make `vmap` hand `function` its batch as a new last axis of every array."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, is_batched: list, *arguments: PyTree) -> tuple:
        def moved(array: AnyArray, batched: bool) -> AnyArray:
            return jnp.moveaxis(array, 0, -1) if batched else array[..., None]

        found = wrapped(*jax.tree.map(moved, list(arguments), is_batched))
        chains_first = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), found)
        return chains_first, jax.tree.map(lambda _: True, found)

    return wrapped


def _zero_state(*inputs: PyTree) -> AnyArray:
    """Return zeros for one step, over every chain that any input has."""
    problem: _Problem = inputs[0]
    _, nodes, *own_chains = problem.diffusion.shape
    shapes = (array.shape[array.ndim - len(own_chains) :] for array in jax.tree.leaves(inputs))
    return jnp.zeros((nodes, *jnp.broadcast_shapes(*shapes)), problem.diffusion.dtype)


@jax.custom_jvp
@_chains_last
def _solution(problem: _Problem) -> _Solution:
    """March through all steps."""

    def step(value: AnyArray, here: tuple) -> tuple:
        diffusion, implicitness = here
        value, convexity = advance(problem.mesh, value, diffusion, implicitness, jnp)
        return value, _Solution(value, convexity)

    start = problem.mesh.initial + _zero_state(problem)
    return lax.scan(step, start, (problem.diffusion, problem.implicitness))[1]


@_solution.defjvp
def _differentiate(primals: tuple, tangents: tuple) -> tuple[_Solution, _Solution]:
    """Return the solution and its tangent, by the implicit function theorem.

    The equations hold for every problem, so the solution's tangent cancels the problem's.
    """
    (problem,) = primals
    solution = _solution(problem)
    forcing = jax.jvp(lambda moved: _imbalance(moved, solution), primals, tangents)[1]
    unforced = problem._replace(
        mesh=problem.mesh._replace(
            source=jnp.zeros_like(problem.mesh.source), initial=jnp.zeros_like(problem.mesh.initial)
        )
    )
    tangent = lax.custom_linear_solve(
        partial(_imbalance, unforced),
        jax.tree.map(jnp.negative, forcing),
        lambda _, forcing: _tangent(problem, forcing),
        lambda _, cotangent: _adjoint(problem, cotangent),
    )
    return solution, tangent


def _imbalance(problem: _Problem, solution: _Solution) -> _Solution:
    """Return the left side less the right of each step's two equations."""
    mesh = problem.mesh
    before = jnp.concatenate([mesh.initial[None], solution.value[:-1]])
    gain = problem.diffusion * solution.convexity
    during = before + problem.implicitness * gain
    times_each_step = jax.vmap(partial(multiply, xp=jnp), (None, 0))
    slope_jumps = times_each_step(mesh.stiffness, during) + mesh.source[None]
    return _Solution(
        solution.value - before - gain, times_each_step(mesh.mass, solution.convexity) - slope_jumps
    )


@_chains_last
def _tangent(problem: _Problem, forcing: _Solution) -> _Solution:
    """Solve the equations with `forcing` in place of the source and the initial value."""

    def step(value: AnyArray, here: tuple) -> tuple:
        diffusion, implicitness, pushed = here
        matrix = step_matrix(problem.mesh, implicitness * diffusion, jnp)
        slope_jumps = multiply(problem.mesh.stiffness, value, jnp) + pushed.convexity
        convexity = tridiagonal.solve(matrix, slope_jumps, jnp)
        value = value + diffusion * convexity + pushed.value
        return value, _Solution(value, convexity)

    steps = problem.diffusion, problem.implicitness, forcing
    return lax.scan(step, _zero_state(problem, forcing), steps)[1]


@_chains_last
def _adjoint(problem: _Problem, cotangent: _Solution) -> _Solution:
    """Apply the transpose of `_tangent`, from the last step back. The stiffness is symmetric."""

    def step(later: AnyArray, here: tuple) -> tuple:
        diffusion, implicitness, pulled = here
        matrix = transposed(step_matrix(problem.mesh, implicitness * diffusion, jnp), jnp)
        value = later + pulled.value
        convexity = tridiagonal.solve(matrix, diffusion * value + pulled.convexity, jnp)
        earlier = value + multiply(problem.mesh.stiffness, convexity, jnp)
        return earlier, _Solution(value, convexity)

    steps = problem.diffusion, problem.implicitness, cotangent
    return lax.scan(step, _zero_state(problem, cotangent), steps, reverse=True)[1]
