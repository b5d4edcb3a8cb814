"""Names for the two kinds of array that lvgp works with.

Shapes are written with jaxtyping, as in `Float[NDArray, "draws quotes"]`, and are not checked at
run time. A function that takes `xp` runs on either kind: `xp` is then `numpy` or `jax.numpy`.
"""

from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np

if TYPE_CHECKING:
    import jax

    NDArray: TypeAlias = np.ndarray[Any, Any]
    """A NumPy array."""
    AnyArray: TypeAlias = NDArray | jax.Array
    """A NumPy or a JAX array. Models are built in NumPy, and then passed to compiled code."""
    Slice: TypeAlias = slice[int | None, int | None, int | None]
    """A run of places along an axis."""
else:
    # Reading a file and querying a run must not import JAX, which takes a second.
    NDArray = AnyArray = np.ndarray
    Slice = slice

Operand: TypeAlias = AnyArray | float
"""A number, or an array that broadcasts as one would."""

SameArray = TypeVar("SameArray", bound=AnyArray)
"""Marks a result that is of the same kind as an argument."""
