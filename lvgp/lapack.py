"""A few LAPACK and BLAS routines on NumPy arrays, which threads can run side by side.

SciPy's Python wrappers of these routines hold the interpreter's lock, and NumPy has no inverse from
a factor. So the routines are called through the pointers that SciPy publishes for Cython.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray

Square = Float[NDArray, "n n"]
_LOWER = _LEFT = np.array([b"L"])
_NOT_UNIT = _NOT_TRANSPOSED = np.array([b"N"])


def cholesky(matrix: Square, size: int) -> Square:
    """Return the lower factor of the first `size` rows and columns of a symmetric matrix.

    It is all NaN if that block is not positive definite.
    """
    matrix = np.ascontiguousarray(matrix, np.float64)
    if not size <= len(matrix) == matrix.shape[1]:
        raise ValueError(f"A matrix of the shape {matrix.shape} has no such block of {size}.")
    factor = np.zeros((size, size), order="F")
    _call("dlacpy", _LOWER, size, size, matrix, len(matrix), factor, size)
    return _in_place("dpotrf", factor)


def lower_half_of_inverse(factor: Square) -> Square:
    """Return the lower triangle H for which H + H' is the inverse of `factor @ factor.T`."""
    half = _in_place("dpotri", np.array(factor, np.float64, order="F"))
    half[np.diag_indices(len(half))] /= 2
    return half


def inverse_of_lower(lower: Square) -> Square:
    """Invert a lower triangular matrix. The result is all NaN if it is singular."""
    inverse = np.array(lower, np.float64, order="F")
    status = np.zeros(1, np.intc)
    _call("dtrtri", _LOWER, _NOT_UNIT, len(inverse), inverse, len(inverse), status)
    return np.full_like(inverse, np.nan) if status[0] else inverse


def lower_times(lower: Square, other: Square) -> Square:
    """Return `lower @ other` in half the work, given that the first is lower triangular."""
    lower = np.asfortranarray(lower, np.float64)
    product = np.array(other, np.float64, order="F")
    size = len(lower)
    if not lower.shape == product.shape == (size, size):
        raise ValueError("The matrices must be square, and of one size.")
    form = _LEFT, _LOWER, _NOT_TRANSPOSED, _NOT_UNIT
    _call("dtrmm", *form, size, size, np.ones(1), lower, size, product, size)
    return product


def solve_tridiagonal(below: NDArray, centre: NDArray, above: NDArray, rhs: NDArray) -> NDArray:
    """Solve one system, whose bands are given by row. The four vectors are overwritten.

    The solution is all NaN if the matrix is singular.
    """
    below, centre, above, rhs = (
        np.require(x, np.float64, ["C", "W"]) for x in (below, centre, above, rhs)
    )
    if not len(below) == len(centre) == len(above) == len(rhs):
        raise ValueError("The bands and the right-hand side must have one length.")
    status = np.zeros(1, np.intc)
    _call("dgtsv", len(rhs), 1, below[1:], centre, above, rhs, len(rhs), status)
    return np.full_like(rhs, np.nan) if status[0] else rhs


def _in_place(name: str, lower: Square) -> Square:
    """Run a routine that overwrites a lower triangle, and fill it with NaN if that fails."""
    status = np.zeros(1, np.intc)
    _call(name, _LOWER, len(lower), lower, len(lower), status)
    if status[0]:
        lower.fill(np.nan)
    return lower


def _call(name: str, *arguments: NDArray | int) -> None:
    """Call a routine. Fortran takes every argument by its address."""
    arrays = [x if isinstance(x, np.ndarray) else np.array([x], np.intc) for x in arguments]
    _routine(name, len(arrays))(*(array.ctypes.data for array in arrays))


@cache
def _routine(name: str, count: int) -> Callable:
    """Return the routine of this name as a C function of `count` pointers."""
    # These are slow to import, and opening a run does without them.
    from scipy.linalg import cython_blas, cython_lapack

    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[name]
    api = ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * count)
    return signature(address_of(capsule, name_of(capsule)))
