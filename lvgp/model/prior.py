"""The priors of the hyperparameters, and the Gaussian-process prior that they govern."""

from dataclasses import dataclass, field
from types import ModuleType
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logit, ndtri

from lvgp.arrays import AnyArray, NDArray
from lvgp.errors import require_choice
from lvgp.gp.covariance import Kernel
from lvgp.gp.gaussian import KroneckerGaussian
from lvgp.model.knots import Hyperparameters, Knots, Ranges, inverse_link
from lvgp.options.model import ModelSettings
from lvgp.tabulated import Table
from lvgp.untyped import PyTree

STATIC = {"static": True}
"""Marks a dataclass field that `jit` treats as a constant."""
_ENDS = ndtri([0.001, 0.999])
"""The quantiles of a user's distribution that stand for its range, in the record and in plots."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Hyperprior:
    """The prior of the hyperparameters, as a map from a standard normal vector z.

    Each one is low + (high - low) sigmoid(logit), where logit = centre + root @ z.

    `centre` and `root` are zero and the identity, except where a series carries them forward.
    A fixed hyperparameter has equal ends, so its entry of z does nothing. One with a user's
    distribution is the quantile of that at the standard score `logit`.
    """

    names: tuple[str, ...] = field(metadata=STATIC)
    log_quantiles: tuple[Table | None, ...] = field(metadata=STATIC)  # None for a sigmoid.
    low: Float[AnyArray, " names"]
    high: Float[AnyArray, " names"]
    centre: Float[AnyArray, " names"]
    root: Float[AnyArray, "names z"]

    @classmethod
    def of(cls, defaults: Ranges, settings: ModelSettings) -> "Hyperprior":
        """Replace the default ranges by those, and by the priors, that the user chose."""
        for option, chosen in (("--range", settings.ranges), ("--prior", settings.priors)):
            for name in chosen:
                require_choice(f"A name in {option}", name, defaults)
        ranges = {**defaults, **settings.ranges}
        tables = dict.fromkeys(defaults)
        for name, prior in settings.priors.items():
            if isinstance(prior, float):
                ranges[name] = prior, prior
            else:
                tables[name] = prior.table
                ranges[name] = tuple(np.exp(prior.table.at(_ENDS)))
        low, high = np.array(list(ranges.values()), float).T
        standard = np.zeros(len(low)), np.eye(len(low))
        return cls(tuple(ranges), tuple(tables.values()), low, high, *standard)

    @property
    def ranges(self) -> dict[str, list[float]]:
        """The ends of each hyperparameter's prior, for the record."""
        return {n: [float(self.low[i]), float(self.high[i])] for i, n in enumerate(self.names)}

    @property
    def varying(self) -> list[str]:
        """The names of the hyperparameters that z moves: those neither fixed nor held."""
        moves = (np.asarray(self.low) < self.high) & np.asarray(self.root).any(axis=1)
        return [name for name, is_moved in zip(self.names, moves, strict=True) if is_moved]

    def standardised(self, values: Hyperparameters) -> NDArray:
        """Return the z of these values.

        One that is missing, fixed or out of range goes well within.
        """
        logits = np.zeros(len(self.names))
        for i, (name, (low, high)) in enumerate(self.ranges.items()):
            value = np.mean(values.get(name, np.nan))
            table = self.log_quantiles[i]
            if np.isnan(value) or low == high:
                continue
            if table is None:
                share = (value - low) / (high - low)
                logits[i] = logit(share if 0 < share < 1 else np.clip(share, 0.05, 0.95))
            else:
                scores = np.linspace(table.edges[0], table.edges[-1], 4001)
                logits[i] = np.interp(value, np.exp(table.at(scores)), scores)
        return np.linalg.solve(self.root, logits - self.centre)

    def values(self, z: AnyArray, xp: ModuleType = jnp) -> dict[str, AnyArray]:
        """Return the hyperparameters by name. `z` may have leading axes."""
        moves = z @ self.root.T
        return {
            name: self._value(i, moves[..., i] + self.centre[i], xp)
            for i, name in enumerate(self.names)
        }

    def _value(self, i: int, score: AnyArray, xp: ModuleType) -> AnyArray:
        if (table := self.log_quantiles[i]) is not None:
            return xp.exp(table.at(score, xp))
        return self.low[i] + (self.high[i] - self.low[i]) * ((1 + xp.tanh(score / 2)) / 2)


class SurfacePrior(Protocol):
    """The prior of the knots, given the hyperparameters."""

    @property
    def free_rows(self) -> AnyArray | np.int64:
        """How many of the first rows of knots are the model's own. The rest are padding."""

    def gaussian(self, hyperparameters: Hyperparameters) -> PyTree:
        """Return one of the Gaussians of `lvgp.gp.gaussian`."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KroneckerPrior:
    """The prior of a single date's knots, as their `layout` defines it."""

    layout: type[Knots] = field(metadata=STATIC)
    kernel: Kernel = field(metadata=STATIC)
    link: str = field(metadata=STATIC)
    rows: Float[AnyArray, " rows"]  # The GP's time inputs, with any padding.
    columns: Float[AnyArray, " columns"]  # Its strike inputs.
    free_rows: AnyArray | np.int64  # The number of rows that are not padding.

    def gaussian(self, hyperparameters: Hyperparameters) -> KroneckerGaussian:
        hyper = hyperparameters
        layout = self.layout
        is_free = jnp.arange(len(self.rows)) < self.free_rows
        level = inverse_link(self.link, hyper["mean_level"], jnp)
        smile = jnp.full(len(self.columns), level) + layout.mean_shape(self.columns, hyper, jnp)
        rows = hyper["amplitude"] ** 2 * layout.row_gram(self.kernel, self.rows, hyper, jnp)
        return KroneckerGaussian(
            jnp.outer(is_free, smile).ravel(),
            jnp.where(jnp.outer(is_free, is_free), rows, jnp.eye(len(rows))),
            layout.column_gram(self.kernel, self.columns, hyper, jnp),
            layout.shared_gram(self.columns, hyper, jnp),
            is_free.astype(rows.dtype),
        )
