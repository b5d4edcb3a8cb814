"""One Crank-Nicolson step of Dupire's forward equation, dc/dT = sigma^2 k^2 c'' / 2.

The unknown is the time value u = c - (1 - k)+, which is zero on both boundaries. With the
diffusion D = sigma^2 dt / 2 and the implicitness theta, a step solves

    (mass - theta stiffness D) convexity = stiffness u + source,    u <- u + D convexity.

Arrays have the nodes first, and then any axes of chains or draws. The fit and `dupire_prices` take
this step under `jax.lax.scan`, in `lvgp.pricing.solver`. Queries of a finished run take it in
NumPy, so that they neither import JAX nor compile.
"""

from collections.abc import Iterable
from types import ModuleType

import numpy as np
from jaxtyping import Float

from lvgp.arrays import AnyArray, NDArray, Operand
from lvgp.pricing import tridiagonal
from lvgp.pricing.mesh import StrikeMesh, TimeMesh
from lvgp.pricing.tridiagonal import Bands, multiply, neighbours, widened


def step_matrix(mesh: StrikeMesh, implicit_diffusion: AnyArray, xp: ModuleType) -> Bands:
    """Return `mass - stiffness @ diag(implicit_diffusion)`."""
    parts = zip(mesh.mass, mesh.stiffness, neighbours(implicit_diffusion, xp), strict=True)
    return tuple(
        widened(mass, column.ndim) - widened(stiffness, column.ndim) * column
        for mass, stiffness, column in parts
    )


def advance(
    mesh: StrikeMesh,
    value: AnyArray,
    diffusion: AnyArray,
    implicitness: Operand,
    xp: ModuleType,
) -> tuple[AnyArray, AnyArray]:
    """Return the time value after one step, and the convexity k^2 c'' during it."""
    slope_jumps = multiply(mesh.stiffness, value, xp) + widened(mesh.source, value.ndim)
    matrix = step_matrix(mesh, implicitness * diffusion, xp)
    convexity = tridiagonal.solve(matrix, slope_jumps, xp)
    return value + diffusion * convexity, convexity


def march_in_numpy(
    mesh: StrikeMesh, times: TimeMesh, variances: Iterable[NDArray], draws: int
) -> Float[NDArray, "steps nodes draws"]:
    """Return the time values after every step. Each of `variances` is (nodes, draws)."""
    # Each draw's nodes lie together in memory, as LAPACK wants them.
    values = np.empty((len(times.duration), draws, len(mesh.initial))).mT
    value: AnyArray = np.tile(mesh.initial, (draws, 1)).T
    with np.errstate(all="ignore"):
        for step, variance in enumerate(variances):
            diffusion = times.duration[step] / 2 * variance
            if times.duration[step]:
                implicitness = times.implicitness[step]
                value = advance(mesh, value, diffusion, implicitness, np)[0]
            values[step] = value
    return values
