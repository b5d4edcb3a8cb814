"""The draws of a sampler, and where they are kept while it runs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int

from lvgp.arrays import NDArray


class Trace(NamedTuple):
    """The draws of all chains, with each iteration's statistics."""

    f: Float[NDArray, "chains draws knots"]
    z: Float[NDArray, "chains draws hyperparameters"]
    solves: Int[NDArray, "chains draws"]
    accepted: Bool[NDArray, "chains draws"]
    acceptance_rate: Float[NDArray, "chains draws"]

    @classmethod
    def join(cls, parts: Sequence["Trace"]) -> "Trace":
        """Join chunks along the axis of draws."""
        return cls(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))


class Journal(Protocol):
    """Remembers chunks. A run is deterministic, so replaying them resumes it."""

    def __call__(self, index: int, compute: Callable[[], Trace]) -> Trace: ...
