"""A triangular map that adds to each entry of a grid a little of the entries just after it.

When a length scale changes, so do the correlations between neighbouring knots, which no scaling of
single coordinates can follow. This map can. Its diagonal is one, and so is its Jacobian.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.linalg import solve_triangular

from lvgp.arrays import AnyArray, NDArray, SameArray

_REACH = 3
"""In rows plus columns. On real chains it takes in about nine tenths of the change."""
NEIGHBOURS = tuple(
    (down, across)
    for down in range(_REACH + 1)
    for across in range(down - _REACH, _REACH - down + 1)
    if (down, across) > (0, 0)
)
"""The steps from an entry to those that it draws on."""


def mix(
    weights: Float[AnyArray, "neighbours rows columns"], values: SameArray, xp: ModuleType
) -> SameArray:
    """Add to each entry of the flattened grid `values` its weighted neighbours."""
    _, rows, columns = weights.shape
    padded = xp.pad(values, (0, _REACH * (columns + 1)))
    for weight, step in zip(weights, _steps(columns), strict=True):
        values = values + weight.ravel() * padded[step : step + rows * columns]
    return values


def unmix(weights: Float[AnyArray, "neighbours rows columns"], mixed: AnyArray) -> AnyArray:
    """Invert `mix`, from the last entry to the first."""
    steps = _steps(weights.shape[-1])

    def solve(later: Array, here: tuple[AnyArray, AnyArray]) -> tuple[Array, AnyArray]:
        own, value = here
        value -= sum(own[i] * later[step - 1] for i, step in enumerate(steps) if step > 0)
        return jnp.concatenate([value[None], later[:-1]]), value

    entries = weights.reshape(len(steps), -1).T, mixed
    return lax.scan(solve, jnp.zeros(max(steps)), entries, reverse=True)[1]


def _steps(columns: int) -> list[int]:
    """Return the neighbours' distances in the flattened grid. Zero if a grid is too narrow."""
    return [max(down * columns + across, 0) for down, across in NEIGHBOURS]


def local_change(
    old: Float[NDArray, "free free"], new: Float[NDArray, "free free"], columns: int
) -> tuple[Float[NDArray, " free"], Float[NDArray, "neighbours free"]]:
    """Return the log scales and the weights that turn one Cholesky factor into another.

    These are the entries of inverse(new) @ old near its diagonal. Both are triangular, so those
    entries depend only on the blocks near theirs.
    """
    size = len(old)
    height = (_REACH + 1) * columns
    scales = np.diagonal(old) / np.diagonal(new)
    down, across = np.array(NEIGHBOURS).T[..., None]
    own = np.arange(columns)
    weights = np.zeros((len(NEIGHBOURS), size))
    for first in range(0, size, columns):
        window = slice(first, first + height)
        row = slice(first, first + columns)
        block = solve_triangular(
            new[window, window], old[window, row], lower=True, check_finite=False
        )
        block /= scales[window, None]
        other = down * columns + across + own
        is_inside = (own + across >= 0) & (own + across < columns) & (other < len(block))
        weights[:, row] = np.where(is_inside, block[other.clip(0, len(block) - 1), own], 0.0)
    return np.log(scales), weights
