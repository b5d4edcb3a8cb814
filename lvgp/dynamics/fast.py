"""The fast surface: a mean-reverting Gaussian process of low rank, which fades with maturity.

Across strikes it has a few broad shapes, which move implied vols, and many ripples, which hardly
do. A full chain shows the ripples sharply and they far outnumber the shapes. So they have their own
hyperparameters, lest they set the size and the speed of every move.
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from lvgp.model.knots import Knots
from lvgp.model.layouts.winged import wing_shape

RANGES = {
    "time_scale": (0.2, 60.0),
    "fast_amplitude": (0.01, 1.0),
    "fast_time_scale": (0.02, 0.6),
    "fast_fade": (0.2, 1.0),
    "ripple_amplitude": (0.001, 0.5),
    "ripple_time_scale": (0.002, 0.2),
    "ripple_length_scale": (0.2, 1.5),
    "drift": (0.01, 1.5),
}
_DECAYS = np.array([0.025, 0.1, 0.4, 1.6, np.inf])
"""Years over which each curve fades. Each is `fast_fade` times the size of the one before."""
_SHAPES = 4
_WING_GROWTH = {"stationary": 9.0, "levelled": 3.0}
"""Of the ripples, by layout. It is less where the slow surface has wings of its own. Stored series
hold weights under it, so it is fixed."""
_PERIOD = 12.0
"""Of the longest ripple: nearly twice the span of a full chain's strike inputs."""
_FREQUENCIES = 2 * np.pi / _PERIOD * np.r_[-14:0, 1:15]


class FastBasis(NamedTuple):
    """The matrix from weights to knots is the Kronecker product of these two."""

    curves: Any
    waves: Any

    @classmethod
    def on(cls, knots: Knots, present: bool = True) -> "FastBasis":
        middles = (knots.starts + knots.ends)[:, None] / 2
        x = knots.deviations
        bump = np.exp(-(x**2) / 2)
        shapes = [0.5 + 0 * x, 0.3 * np.tanh(x / 1.5), bump, 0.7 * x * bump]
        # A frequency and its negative together give the cosine and the sine.
        phases = np.outer(x, _FREQUENCIES)
        # Series of format version 1 have flat wings, and hold weights under the first envelope.
        if knots.flat_wings:
            size = np.sqrt(np.cosh(x))
        else:
            size = 1 + _WING_GROWTH[knots.layout] * wing_shape(x, np)
        ripples = (np.cos(phases) + np.sin(phases)) * size[:, None]
        curves = np.exp(-middles / _DECAYS)
        return cls(curves if present else curves[:, :0], np.column_stack([*shapes, ripples]))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.curves) * len(self.waves), self.curves.shape[1] * self.waves.shape[1]

    @property
    def groups(self) -> np.ndarray:
        """Which weights are shapes, and which are ripples. Each group reverts at one speed."""
        broad = np.tile(np.arange(self.waves.shape[1]) < _SHAPES, self.curves.shape[1])
        return np.array([broad, ~broad])[: 2 if self.shape[1] else 0]

    def kept(self, years: Any, h: Mapping[str, Any], xp: ModuleType) -> Any:
        """The share of each group that is left after `years`."""
        if not self.shape[1]:
            return xp.zeros(0)
        return xp.exp(-years / xp.stack([h["fast_time_scale"], h["ripple_time_scale"]]))

    def shocks(self, years: Any, h: Mapping[str, Any], xp: ModuleType) -> tuple[Any, Any]:
        """The variance that the weights gain in `years`, as Kronecker factors."""
        if not self.shape[1]:
            return xp.zeros(0), xp.zeros(self.waves.shape[1])
        # Matérn 3/2 with the long waves taken out, as differentiating a smile twice does.
        squares = (h["ripple_length_scale"] * _FREQUENCIES) ** 2
        spectrum = squares**2 / (3 + squares) ** 4
        fresh = 1 - self.kept(years, h, xp) ** 2
        shapes = xp.full(_SHAPES, fresh[0] * h["fast_amplitude"] ** 2)
        ripples = fresh[1] * h["ripple_amplitude"] ** 2 * spectrum / spectrum.sum()
        fades = h["fast_fade"] ** (2.0 * np.arange(len(_DECAYS)))
        return fades / fades.sum(), xp.concatenate([shapes, ripples])

    def lasting(self, years: Any, h: Mapping[str, Any], xp: ModuleType) -> Any:
        """Return the variance of each wave's move in `years` that goes to the slow surface.

        Only the broad shapes have any. Series of format version 2 have none.
        """
        return h.get("drift", 0.0) ** 2 * years * (np.arange(self.waves.shape[1]) < _SHAPES)

    def factors(self, fades: Any, variances: Any) -> tuple[Any, Any]:
        """Return the Kronecker factors of the knots' covariance, given those of the weights'."""
        rows = self.curves * fades[None] @ self.curves.T
        return rows, self.waves * variances[None] @ self.waves.T

    def surfaces(self, weights: Any) -> Any:
        """Values on the knots, for weights along the last axis."""
        leading = weights.shape[:-1]
        grid = weights.reshape(*leading, self.curves.shape[1], self.waves.shape[1])
        return (self.curves @ (grid @ self.waves.T)).reshape(*leading, self.shape[0])
