"""Draws of the knot values, and their continuation by the GP's conditional."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from lvgp.arrays import AnyArray, NDArray, Slice
from lvgp.gp.conditional import condition
from lvgp.model.knots import Knots, inverse_link
from lvgp.model.limits import held_within, released_from
from lvgp.options.model import ModelSettings

CLOCK, ROWS, COLUMNS, TILT, SHARED = range(5)
"""What a stream of noise is for."""
_JITTER = 1e-10
"""The shared smile is zero at the money, so its covariance needs this to have a root."""
_BLOCK = 1024  # Noise is made for so many draws at a time. Stored runs depend on this number.


@dataclass(frozen=True)
class KnotDraws:
    """Draws of the knot values, with the hyperparameters that continue them elsewhere.

    Randomness away from the knots is fixed by `seed` and each draw's `index`, so a draw is one
    function whatever is asked of it. Without a seed, conditional means stand in: that is the MAP.
    """

    knots: Knots
    settings: ModelSettings
    latent: Float[NDArray, "draws rows columns"]  # Within their limits, before the link.
    hyperparameters: Mapping[str, NDArray]  # Each has one entry a draw.
    seed: int | None
    index: Int[NDArray, " draws"]  # Each one's number in its run.

    def __len__(self) -> int:
        return len(self.latent)

    def take(self, draws: NDArray | Slice) -> Self:
        """Return some of the draws. Each stays the same function."""
        chosen = {name: values[draws] for name, values in self.hyperparameters.items()}
        return replace(
            self, latent=self.latent[draws], hyperparameters=chosen, index=self.index[draws]
        )

    def thinned(self, count: int, *, centred: bool = False) -> Self:
        """Return `count` draws, taken evenly.

        If `centred`, their forwards are scaled so that the mean of these draws is the curve.
        """
        some = self.take(evenly(len(self), count))
        return some.centred() if centred else some

    def centred(self) -> Self:
        """Scale the forwards so that the mean of these draws is the curve."""
        timeline = self.knots.timeline.centred(self.index)
        return replace(self, knots=replace(self.knots, timeline=timeline))

    def chunks(self, size: int) -> Iterator[Self]:
        """Yield the draws, `size` at a time."""
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))

    def hyperparameter_columns(self) -> dict[str, NDArray]:
        """Return the hyperparameters in a shape that broadcasts against the knots."""
        return {name: values[:, None, None] for name, values in self.hyperparameters.items()}

    def prior_level(self) -> Float[NDArray, "draws 1 1"]:
        """Return the prior's mean at the money, before the link."""
        return inverse_link(self.settings.link, self.hyperparameter_columns()["mean_level"])

    def prior_mean(self) -> NDArray:
        """Return the level with the layout's shape, which broadcasts against the knots."""
        shape = self.knots.mean_shape(self.knots.columns, self.hyperparameter_columns(), np)
        return self.prior_level() + shape

    def continued(self, knots: Knots) -> Float[NDArray, "draws knots"]:
        """Return the values on `knots`, which are these draws' own with later rows added.

        The later rows are drawn from the Gaussian process, given the fitted ones.
        """
        have = self.knots.shape[0]
        kernel = self.settings.kernel
        if knots.shape[0] == have:
            return self.latent.reshape(len(self), -1)
        hyper = self.hyperparameter_columns()
        rows = knots.row_gram(kernel, knots.rows, hyper, np)
        across = np.linalg.cholesky(knots.column_gram(kernel, knots.columns, hyper, np))
        process = released_from(self.knots.limits(self.settings.link), self.latent)
        centre = self.prior_mean()
        centre = centre + self._shared_smile(process - centre, rows[:, :have, :have], across)
        law = condition(rows, have)
        noise = self.noise(ROWS, range(have, knots.shape[0]), knots.shape[1])
        later = law.weights @ (process - centre) + hyper["amplitude"] * law.root @ noise @ across.mT
        process = np.concatenate([process, centre + later], axis=1)
        return held_within(knots.limits(self.settings.link), process, np).reshape(len(self), -1)

    def _shared_smile(self, offsets: NDArray, rows: AnyArray, across: NDArray) -> NDArray | float:
        """Draw the smile that all rows share, given the knots' `offsets` from their mean.

        `rows` is the knots' factor over rows, and `across` the root of that over columns. The draw
        is one from the prior, corrected towards the rows' mean (Matheron's rule).
        """
        hyper = self.hyperparameter_columns()
        shared = self.knots.shared_gram(self.knots.columns, hyper, np)
        if shared is None:
            return 0.0
        pooling = np.linalg.solve(rows, np.ones((*rows.shape[:2], 1)))
        weight = pooling.sum(axis=1, keepdims=True)
        seen = offsets.mT @ pooling / weight
        blur = hyper["amplitude"] / np.sqrt(weight) * across
        shared = shared + _JITTER * np.eye(self.knots.shape[1])
        noise = self.noise(SHARED, range(2), self.knots.shape[1]).mT
        guess = np.linalg.cholesky(shared) @ noise[..., :1]
        miss = seen - guess - blur @ noise[..., 1:]
        return (guess + shared @ np.linalg.solve(shared + blur @ blur.mT, miss)).mT

    def on(self, knots: Knots) -> Float[NDArray, "draws rows columns"]:
        """Interpolate the draws to other knots, at the same trading time and moneyness."""
        time = ((knots.starts + knots.ends) / 2)[:, None]
        x = np.log(knots.curves.risky_moneyness(knots.maturities[:, None], knots.strikes()))
        stencil = self.knots.stencil(time, x * np.sqrt(knots.width(time) / knots.ends[:, None]))
        return stencil.apply(self.latent.reshape(len(self), -1))

    def widened(self, low: float, high: float) -> Self:
        """Add columns out to the strike inputs `low` and `high`, for knots with flat wings.

        This is the paper's prediction: they are drawn from the Gaussian process, given the fitted
        ones.
        """
        columns = self.knots.columns
        offsets = np.ptp(columns) / 16 * (1.5 ** np.arange(1, 13) - 1) * 2
        left = columns[0] - offsets[np.r_[0, offsets[:-1]] < columns[0] - low]
        right = columns[-1] + offsets[np.r_[0, offsets[:-1]] < high - columns[-1]]
        new = np.r_[left, right]
        knots = self.knots
        kernel = self.settings.kernel
        parts = []
        columns = np.r_[knots.columns, new]
        for chunk in self.chunks(512):
            hyper = chunk.hyperparameter_columns()
            mean = chunk.prior_mean()
            law = condition(knots.column_gram(kernel, columns, hyper, np), knots.shape[1])
            down = np.linalg.cholesky(knots.row_gram(kernel, knots.rows, hyper, np))
            noise = down @ chunk.noise(COLUMNS, range(len(new)), knots.shape[0]).mT @ law.root.mT
            parts.append(mean + (chunk.latent - mean) @ law.weights.mT + hyper["amplitude"] * noise)
        order = np.argsort(columns)
        latent = np.concatenate([self.latent, np.concatenate(parts)], axis=2)[..., order]
        return replace(self, knots=replace(knots, columns=columns[order]), latent=latent)

    def noise(self, purpose: int, items: range, size: int) -> NDArray:
        """Return standard normals of the shape (draws, items, size), or zeros without a seed.

        They come from `RandomState`, whose stream is frozen, so stored runs keep their draws.
        """
        noise = np.zeros((len(self), len(items), size))
        if self.seed is None:
            return noise
        block, place = np.divmod(self.index, _BLOCK)
        for number in np.unique(block).tolist():
            here = block == number
            for slot, item in enumerate(items):
                noise[here, slot] = _stream(self.seed, purpose, item, number, size)[place[here]]
        return noise


@functools.lru_cache(128)
def _stream(seed: int, purpose: int, item: int, block: int, size: int) -> NDArray:
    return np.random.RandomState([*divmod(seed, 2**32), purpose, item, block]).standard_normal(
        (_BLOCK, size)
    )


def evenly(size: int, count: int) -> NDArray:
    """Return up to `count` indices that are spread evenly over `size`."""
    return np.linspace(0, size - 1, min(count, size)).round().astype(int)
