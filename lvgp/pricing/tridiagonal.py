"""Tridiagonal matrices, stored as their three bands, and the one function that solves them.

Nodes come first. Any further axes are independent problems, such as Markov chains or draws, so a
sweep over the nodes works on whole vectors. JAX is imported only for JAX's arrays, because queries
of a finished run solve in NumPy.
"""

from types import ModuleType

import numpy as np
from jaxtyping import Float

from lvgp import lapack
from lvgp.arrays import AnyArray

Bands = AnyArray | tuple[AnyArray, ...]
"""The entries below, on and above the diagonal, by row, with the shape (3, nodes, ...).

Entries outside the matrix are zero. Without the further axes, all problems share one matrix.
"""


def solve(
    bands: Bands, rhs: Float[AnyArray, "nodes ..."], xp: ModuleType
) -> Float[AnyArray, "nodes ..."]:
    """Solve the systems, by the routine that is fastest where the arrays are.

    NumPy's arrays must all have one shape, and may be overwritten. JAX's broadcast, and are solved
    without pivoting, which suits the diagonally dominant matrices of a diffusion.
    """
    if xp is np:
        # LAPACK takes the systems as the blocks of one long one.
        flat = (np.ravel(part, order="F") for part in (*bands, rhs))
        return lapack.solve_tridiagonal(*flat).reshape(rhs.shape, order="F")
    from jax import lax

    shaped = xp.broadcast_arrays(*(widened(band, rhs.ndim) for band in bands))
    rhs = xp.broadcast_to(rhs, xp.broadcast_shapes(shaped[0].shape, rhs.shape))
    return lax.platform_dependent(tuple(shaped), rhs, cuda=_library_solve, default=_thomas)


def _library_solve(bands: Bands, rhs: AnyArray) -> AnyArray:
    """Make one call of cuSPARSE, with the problems as its batch."""
    from jax import lax
    from jax import numpy as jnp

    below, centre, above, right = [
        jnp.broadcast_to(part, rhs.shape).reshape(len(rhs), -1).T for part in (*bands, rhs)
    ]
    solved = lax.linalg.tridiagonal_solve(below, centre, above, right[..., None])
    return solved[..., 0].T.reshape(rhs.shape)


def _thomas(bands: Bands, rhs: AnyArray) -> AnyArray:
    """Sweep down and up. On a CPU this beats LAPACK, and it cannot deadlock under `vmap`."""
    from jax import lax
    from jax import numpy as jnp

    def eliminate(before: tuple, row: tuple) -> tuple:
        ratio, value = before
        below, centre, above, right = row
        inverse_pivot = 1 / (centre - below * ratio)
        reduced = above * inverse_pivot, (right - below * value) * inverse_pivot
        return reduced, reduced

    def substitute(after: AnyArray, row: tuple) -> tuple:
        ratio, value = row
        solution = value - ratio * after
        return solution, solution

    zero = jnp.zeros_like(rhs[0])
    reduced = lax.scan(eliminate, (jnp.zeros_like(bands[0][0]), zero), (*bands, rhs))[1]
    return lax.scan(substitute, zero, reduced, reverse=True)[1]


def widened(array: AnyArray, ndim: int) -> AnyArray:
    """Add axes of length one at the end of `array`, until it has `ndim`."""
    return array.reshape(array.shape + (1,) * (ndim - array.ndim))


def neighbours(x: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return x[j - 1], x[j] and x[j + 1], with zeros past the ends."""
    zero = xp.zeros_like(x[:1])
    padded = xp.concatenate([zero, x, zero])
    return padded[:-2], x, padded[2:]


def multiply(
    bands: Bands, x: Float[AnyArray, "nodes ..."], xp: ModuleType
) -> Float[AnyArray, "nodes ..."]:
    """Multiply `x`, of shape (nodes, ...), by the matrix."""
    below, centre, above = (widened(band, x.ndim) for band in bands)
    before, _, after = neighbours(x, xp)
    return below * before + centre * x + above * after


def transposed(bands: Bands, xp: ModuleType) -> Bands:
    """Return the bands of the transposed matrix."""
    below, centre, above = bands
    return neighbours(above, xp)[0], centre, neighbours(below, xp)[2]
