"""The law of each quote given all the others, which leave-one-out checks need.

Errors follow one another along an expiry's strikes. So a quote's error shows in two innovations:
its own, a, and the next quote's, b. Moving the quote leaves `total = b + slope * a` as it is. Given
the other quotes, a therefore has a density proportional to p(a) p(total - slope * a).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.ndimage import map_coordinates
from scipy.special import ndtr

from lvgp.arrays import NDArray
from lvgp.model.noise import carry_over, error_log_density
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.tables import quote_innovations

ByQuote = Float[NDArray, "draws quotes"]
_TOTALS = 256
"""The values of the total at which a Student-t law is integrated."""
_OFFSETS = np.sinh(np.linspace(-9, 9, 1201))
"""The nodes of that integral, about each place where the density can peak."""
_SCORES = np.linspace(-5, 5, 201)
"""The standard scores at which its quantiles are kept."""


def given_the_others(
    surfaces: Surfaces, fitted: pd.DataFrame, correlation: float, rng: np.random.Generator
) -> tuple[ByQuote, ByQuote]:
    """Return each quote's log density given the other quotes, and a new quote from that law."""
    own, scale = quote_innovations(surfaces, fitted, correlation)
    autocorrelation = carry_over(fitted["maturity"].to_numpy(), correlation)
    fresh = np.sqrt(1 - autocorrelation**2)
    slopes = np.roll(autocorrelation / fresh, -1) * fresh
    total = np.roll(own, -1, axis=1) + slopes * own
    normals: NDArray = rng.standard_normal(size=np.shape(own))
    log_density = np.empty_like(own)
    drawn = np.empty_like(own)
    nu = surfaces.settings.tail
    for slope in np.unique(slopes):
        here = np.s_[:, slopes == slope]
        given = total[here] * (slope > 0)
        law = _Gaussian(slope) if nu is None else _Student(slope, nu, np.abs(given).max())
        log_density[here] = law.log_density(own[here], given)
        drawn[here] = law.quantile(normals[here], given)
    return log_density - np.log(scale), fitted["price"].to_numpy() + scale * (drawn - own)


@dataclass(frozen=True)
class _Gaussian:
    """The law of a quote's innovation given the total, for Gaussian errors."""

    slope: float

    def log_density(self, own: NDArray, total: NDArray) -> NDArray:
        precision = 1 + self.slope**2
        score = (own - self.slope * total / precision) * np.sqrt(precision)
        return error_log_density(score, None) + np.log(precision) / 2

    def quantile(self, score: NDArray, total: NDArray) -> NDArray:
        precision = 1 + self.slope**2
        return self.slope * total / precision + score / np.sqrt(precision)


class _Student:
    """That law for Student-t errors, by numerical integration.

    A product of two such densities has no closed form, and can have two peaks.
    """

    def __init__(self, slope: float, nu: float, largest_total: float) -> None:
        self._slope = slope
        self._nu = nu
        self._grid = np.linspace(0, np.arcsinh(largest_total + 1), _TOTALS)
        totals = np.sinh(self._grid)[:, None]
        peaks = 0 * totals, slope * totals / (1 + slope**2), totals / (slope or np.inf)
        nodes = np.sort(np.hstack([peak + _OFFSETS for peak in peaks]), axis=1)
        heights = self._unscaled(nodes, totals)
        highest = heights.max(axis=1, keepdims=True)
        masses = cumulative_trapezoid(np.exp(heights - highest), nodes, initial=0)
        self._log_mass = CubicSpline(self._grid, np.log(masses[:, -1]) + highest[:, 0])
        rows = zip(masses, nodes, strict=True)
        self._quantiles = np.array([np.interp(ndtr(_SCORES) * m[-1], m, x) for m, x in rows])

    def _unscaled(self, own: NDArray, total: NDArray) -> NDArray:
        following = total - self._slope * own
        return error_log_density(own, self._nu) + error_log_density(following, self._nu)

    def log_density(self, own: NDArray, total: NDArray) -> NDArray:
        return self._unscaled(own, total) - self._log_mass(np.arcsinh(np.abs(total)))

    def quantile(self, score: NDArray, total: NDArray) -> NDArray:
        # A negative total mirrors the law.
        side = np.where(total < 0, -1.0, 1.0)
        row = np.arcsinh(np.abs(total)) / self._grid[1]
        column = (side * score - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
        return side * map_coordinates(self._quantiles, [row, column], order=1, mode="nearest")
