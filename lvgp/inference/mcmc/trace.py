"""What a run of the sampler leaves behind."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np


class Trace(NamedTuple):
    """Arrays with leading axes (chain, draw)."""

    f: Any
    z: Any
    solves: Any
    accepted: Any
    acceptance_rate: Any

    @classmethod
    def join(cls, parts: Sequence["Trace"]) -> "Trace":
        return cls(*(np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True)))


class Journal(Protocol):
    """Remembers chunks. A run is deterministic, so replaying them resumes it."""

    def __call__(self, index: int, compute: Callable[[], Trace]) -> Trace: ...
