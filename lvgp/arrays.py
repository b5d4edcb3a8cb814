"""Names for the two kinds of array that lvgp works with.

Shapes are written with jaxtyping, as in `Float[NDArray, "draws quotes"]`, and are not checked at
run time. A function that takes `xp` runs on either kind: `xp` is then `numpy` or `jax.numpy`.
"""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

NDArray: TypeAlias = np.ndarray
"""A NumPy array."""

if TYPE_CHECKING:
    import jax

    AnyArray: TypeAlias = NDArray | jax.Array
    """A NumPy or a JAX array. Models are built in NumPy, and then passed to compiled code."""
else:
    # Reading a file and querying a run must not import JAX, which takes a second.
    AnyArray = NDArray

Operand: TypeAlias = AnyArray | float
"""A number, or an array that broadcasts as one would."""
