"""The slow surface: a single date's prior without its nugget, and how it moves to other knots."""

from dataclasses import dataclass, field, replace
from types import ModuleType

import jax
import numpy as np
from jaxtyping import Float

from lvgp.arrays import AnyArray, NDArray
from lvgp.gp.covariance import Kernel
from lvgp.model.knots import Hyperparameters, Knots, inverse_link
from lvgp.model.prior import STATIC
from lvgp.options.model import ModelSettings


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SlowSurface:
    """A Gaussian process on a grid of inputs."""

    layout: type[Knots] = field(metadata=STATIC)
    kernel: Kernel = field(metadata=STATIC)
    link: str = field(metadata=STATIC)
    has_shared_smile: bool = field(metadata=STATIC)  # False where that is carried apart.
    rows: Float[AnyArray, " rows"]  # The GP's time inputs.
    columns: Float[AnyArray, " columns"]  # Its strike inputs.

    @classmethod
    def on(cls, knots: Knots, settings: ModelSettings, has_shared_smile: bool) -> "SlowSurface":
        kind = type(knots), settings.kernel, settings.link, has_shared_smile
        return cls(*kind, knots.rows, knots.columns)

    def mean(self, hyper: Hyperparameters, xp: ModuleType = np) -> AnyArray:
        """Return the prior's mean on the flattened knots."""
        level = xp.full(len(self.columns), inverse_link(self.link, hyper["mean_level"], xp))
        return xp.tile(level + self.layout.mean_shape(self.columns, hyper, xp), len(self.rows))

    def products(
        self, hyper: Hyperparameters, xp: ModuleType = np
    ) -> list[tuple[AnyArray, AnyArray]]:
        """Return the covariance as Kronecker products: the rows' own, and any that they share."""
        rows = self.layout.row_gram(self.kernel, self.rows, {**hyper, "nugget": 0.0}, xp)
        own = (
            hyper["amplitude"] ** 2 * rows,
            self.layout.column_gram(self.kernel, self.columns, hyper, xp),
        )
        shared = self.layout.shared_gram(self.columns, hyper, xp) if self.has_shared_smile else None
        return [own] if shared is None else [own, (xp.ones_like(rows), shared)]

    def conditional(self, new: "SlowSurface", hyper: Hyperparameters) -> tuple[NDArray, NDArray]:
        """Return the weights of these knots in the `new` ones, and the covariance left over.

        The covariance is far too ill-conditioned to invert whole, so this works in its factors.
        """
        height = len(self.rows)
        width = len(self.columns)
        rows = np.r_[self.rows, new.rows]
        columns = np.r_[self.columns, new.columns]
        both = replace(self, rows=rows, columns=columns).products(hyper)
        (down, across) = both[0]
        shared = both[1:]
        row_weights = np.linalg.solve(down[:height, :height], down[:height, height:]).T
        column_weights = np.linalg.solve(across[:width, :width], across[:width, width:]).T
        weights: NDArray = np.kron(row_weights, column_weights)
        for _, smile in shared:
            # The shared smile is read from the rows' generalised mean. It goes to every new row,
            # and is taken out of what the rows' own process carries.
            pooling = np.linalg.solve(down[:height, :height], np.ones(height))
            pooled = (across + pooling.sum() * smile)[:width, :width]
            at_old, at_new = np.split(np.linalg.solve(pooled, smile[:width]).T, [width])
            weights += np.kron(np.outer(np.ones(len(new.rows)), pooling), at_new)
            weights -= np.kron(np.outer(row_weights.sum(axis=1), pooling), column_weights @ at_old)
        cross = sum(np.kron(a[:height, height:], b[:width, width:]) for a, b in both)
        left = (
            sum(np.kron(a[height:, height:], b[width:, width:]) for a, b in both) - weights @ cross
        )
        return weights, (left + left.T) / 2
