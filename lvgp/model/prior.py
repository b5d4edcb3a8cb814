"""Scaled sigmoid Gaussian hyperpriors, and the Gaussian-process prior they govern."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lvgp.errors import require_choice
from lvgp.gp.gaussian import Gaussian, KroneckerGaussian
from lvgp.model.knots import Knots, Ranges, inverse_link

STATIC = {"static": True}
"""Marks a dataclass field that `jit` treats as a constant."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hyperprior:
    """theta = low + (high - low) sigmoid(centre + root @ z), with z standard normal.

    `centre` and `root` are zero and the identity, except where a series carries them forward.
    """

    names: tuple[str, ...] = field(metadata=STATIC)
    low: Any
    high: Any
    centre: Any
    root: Any

    @classmethod
    def from_ranges(cls, defaults: Ranges, chosen: Ranges) -> "Hyperprior":
        for name in chosen:
            require_choice("A name in --range", name, defaults)
        ranges = {**defaults, **chosen}
        low, high = np.array(list(ranges.values()), float).T
        return cls(tuple(ranges), low, high, np.zeros(len(low)), np.eye(len(low)))

    def standardised(self, values: Mapping[str, Any]) -> np.ndarray:
        """The inverse of `values`. One that is missing or out of range is put well within it."""
        low, high = np.asarray(self.low), np.asarray(self.high)
        found = np.array([np.mean(values.get(name, np.nan)) for name in self.names])
        shares = np.nan_to_num((found - low) / (high - low), nan=0.5)
        shares = np.where((shares > 0) & (shares < 1), shares, shares.clip(0.05, 0.95))
        return np.linalg.solve(self.root, np.log(shares / (1 - shares)) - self.centre)

    def values(self, z: Any, xp: ModuleType = jnp) -> dict[str, Any]:
        """Hyperparameters by name. `z` may have leading axes."""
        logits = z @ self.root.T
        shares = [(1 + xp.tanh((logits[..., i] + c) / 2)) / 2 for i, c in enumerate(self.centre)]
        return {
            name: self.low[i] + (self.high[i] - self.low[i]) * shares[i]
            for i, name in enumerate(self.names)
        }


class SurfacePrior(Protocol):
    @property
    def free_rows(self) -> Any:
        """How many of the first rows of knots are the model's own. The rest are padding."""

    def gaussian(self, hyperparameters: Mapping[str, Array]) -> Gaussian: ...


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KroneckerPrior:
    """The prior of a single date's knots, as their `layout` defines it."""

    layout: type[Knots] = field(metadata=STATIC)
    kernel: str = field(metadata=STATIC)
    link: str = field(metadata=STATIC)
    rows: Any  # The GP's inputs, with any padding.
    columns: Any
    free_rows: Any

    def gaussian(self, hyperparameters: Mapping[str, Array]) -> KroneckerGaussian:
        h, layout = hyperparameters, self.layout
        is_free = jnp.arange(len(self.rows)) < self.free_rows
        level = inverse_link(self.link, h["mean_level"], jnp)
        smile = jnp.full(len(self.columns), level) + layout.mean_shape(self.columns, h, jnp)
        rows = h["amplitude"] ** 2 * layout.row_gram(self.kernel, self.rows, h, jnp)
        return KroneckerGaussian(
            jnp.outer(is_free, smile).ravel(),
            jnp.where(jnp.outer(is_free, is_free), rows, jnp.eye(len(rows))),
            layout.column_gram(self.kernel, self.columns, h, jnp),
            layout.shared_gram(self.columns, h, jnp),
            is_free.astype(rows.dtype),
        )
