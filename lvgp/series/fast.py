"""The fast surface: a mean-reverting Gaussian process of low rank, which fades with maturity.

Across strikes it has a few broad shapes, which move implied vols, and many ripples, which hardly
do. A full chain shows the ripples sharply and they far outnumber the shapes. So they have their own
hyperparameters, lest they set the size and the speed of every move.
"""

from dataclasses import dataclass
from types import ModuleType

import jax
import numpy as np

from lvgp.arrays import AnyArray, NDArray, Operand
from lvgp.model.knots import Hyperparameters, Knots
from lvgp.model.layouts.winged import wing_shape
from lvgp.series.basis import Basis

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
"""Of the hyperparameters that a series with two speeds adds. Time scales are in years."""
_DECAYS = np.array([0.025, 0.1, 0.4, 1.6, np.inf])
"""Years over which each curve fades. Each is `fast_fade` times the size of the one before."""
_SHAPES = 4  # The broad shapes in strike: a level, a skew, a bump at the money and its derivative.
_WING_GROWTH = {"stationary": 9.0, "levelled": 3.0, "futures": 3.0}
"""Of the ripples, by layout. It is less where the slow surface has wings of its own. Stored series
hold weights under it, so it is fixed."""
_PERIOD = 12.0
"""Of the longest ripple: nearly twice the span of a full chain's strike inputs."""
_FREQUENCIES = 2 * np.pi / _PERIOD * np.r_[-14:0, 1:15]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FastBasis(Basis):
    """The fast surface's basis. The broad shapes are one group, and the ripples another."""

    @classmethod
    def on(cls, knots: Knots) -> "FastBasis":
        middles = (knots.starts + knots.ends)[:, None] / 2
        x = knots.deviations
        bump = np.exp(-(x**2) / 2)
        shapes = [0.5 + 0 * x, 0.3 * np.tanh(x / 1.5), bump, 0.7 * x * bump]
        # A frequency and its negative together give the cosine and the sine.
        phases = np.outer(knots.detail_input(x, np), _FREQUENCIES)
        # Series of format version 1 have flat wings, and hold weights under the first envelope.
        if knots.flat_wings:
            size: AnyArray = np.sqrt(np.cosh(x))
        else:
            size = 1 + _WING_GROWTH[knots.layout] * wing_shape(x, np)
        ripples = (np.cos(phases) + np.sin(phases)) * size[:, None]
        return cls(np.exp(-middles / _DECAYS), np.column_stack([*shapes, ripples]))

    @property
    def groups(self) -> NDArray:
        broad = np.tile(np.arange(self.waves.shape[1]) < _SHAPES, self.curves.shape[1])
        return np.array([broad, ~broad])

    def kept(self, years: Operand, hyper: Hyperparameters, xp: ModuleType) -> AnyArray:
        return xp.exp(-years / xp.stack([hyper["fast_time_scale"], hyper["ripple_time_scale"]]))

    def shocks(
        self, years: Operand, hyper: Hyperparameters, xp: ModuleType
    ) -> tuple[AnyArray, AnyArray]:
        # Matérn 3/2 with the long waves taken out, as differentiating a smile twice does.
        squares = (hyper["ripple_length_scale"] * _FREQUENCIES) ** 2
        spectrum = squares**2 / (3 + squares) ** 4
        fresh = 1 - self.kept(years, hyper, xp) ** 2
        shapes = xp.full(_SHAPES, fresh[0] * hyper["fast_amplitude"] ** 2)
        ripples = fresh[1] * hyper["ripple_amplitude"] ** 2 * spectrum / spectrum.sum()
        fades = hyper["fast_fade"] ** (2.0 * np.arange(len(_DECAYS)))
        return fades / fades.sum(), xp.concatenate([shapes, ripples])

    def lasting(self, years: Operand, hyper: Hyperparameters, xp: ModuleType) -> AnyArray:
        # Only the broad shapes drift. Series of format version 2 have no drift.
        return hyper.get("drift", 0.0) ** 2 * years * (np.arange(self.waves.shape[1]) < _SHAPES)
