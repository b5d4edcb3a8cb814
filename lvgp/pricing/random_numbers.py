"""Quasi-random normals for paths, in blocks of bounded size."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray

BATCHES = 16
"""The independent scramblings among a simulation's paths. Their scatter is its error."""
_QUASI_MODES = 24
"""The slowest cosines of a path, which Sobol points drive. The rest are pseudo-random."""
_MOST_PAIRS = 256
"""Of one batch in one block."""
_BLOCK_SIZE = 2**20
"""The most pairs times steps in a block, which bounds the memory of a simulation."""


def whole_pairs(paths: int) -> int:
    """Return the antithetic pairs for `paths`, rounded up so that blocks of any size hold them."""
    in_a_batch = -(-paths // (2 * BATCHES))
    grain = min(2 ** (in_a_batch - 1).bit_length(), _MOST_PAIRS)
    return BATCHES * grain * -(-in_a_batch // grain)


def normal_blocks(
    seed: int | list[int], steps: int, pairs: int, factors: int = 1, dtype: type = np.float64
) -> Iterator[Float[NDArray, "factors steps pairs"]]:
    """Yield the normals of one path of each antithetic pair. A block has as many from each batch.

    `pairs` is a number that `whole_pairs` gave. Scrambled Sobol points drive a path's slowest
    cosines, which decide most payoffs.
    """
    from scipy.fft import idct
    from scipy.special import ndtri
    from scipy.stats import qmc

    rng = np.random.default_rng(seed)
    count = min(steps, _QUASI_MODES)
    room = max(_BLOCK_SIZE // (steps * BATCHES), 1)
    from_each = min(pairs // BATCHES, _MOST_PAIRS, 2 ** (room.bit_length() - 1))
    sequences = [qmc.Sobol(count * factors, seed=rng) for _ in range(BATCHES)]
    for _ in range(pairs // (BATCHES * from_each)):
        modes = rng.standard_normal((factors, steps, BATCHES * from_each), dtype)  # type: ignore[call-overload]
        points = np.concatenate([sequence.random(from_each) for sequence in sequences])
        # Points lie on a lattice that includes zero, so they are moved by half of its spacing.
        modes[:, :count] = ndtri(points + 2.0**-31).reshape(-1, count, factors).T
        yield idct(modes, axis=1, norm="ortho", overwrite_x=True)


def bridged(
    rng: np.random.Generator, normals: Float[NDArray, "factors steps pairs"], parts: int
) -> Float[NDArray, "factors steps*parts pairs"]:
    """Return the normals of the same Brownian paths, with each step cut into equal `parts`."""
    factors, steps, pairs = normals.shape
    detail = rng.standard_normal((factors, steps, parts, pairs))
    detail += normals[:, :, None] / np.sqrt(parts) - detail.mean(axis=2, keepdims=True)
    return detail.reshape(factors, steps * parts, pairs)
