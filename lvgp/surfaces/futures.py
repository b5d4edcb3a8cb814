"""Draws of a chain on futures, which hand each contract to the surface of its own future."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lvgp.arrays import NDArray
from lvgp.model.knots import inverse_link, link
from lvgp.model.layouts.futures import FuturesKnots
from lvgp.surfaces.draws import Surfaces
from lvgp.untyped import Keywords


@dataclass(frozen=True)
class FuturesSurfaces(Surfaces):
    """Draws in which a maturity follows the next expiry's future.

    Past the last expiry it follows an unlisted one.
    """

    knots: FuturesKnots

    def underlying(self, maturity: float) -> Surfaces:
        knots, ratios = self.knots.of_one_future(maturity)
        latent = self.latent[:, [knots.only_row or 0]]
        if (ratios != 1).any():
            ratio = np.median(ratios) if self.seed is None else ratios[self.index % len(ratios)]
            vol = link(self.settings.link, latent) * np.sqrt(ratio).reshape(-1, 1, 1)
            latent = inverse_link(self.settings.link, vol)
        own: Keywords = vars(self) | {"knots": knots, "latent": latent}
        return Surfaces(**own)

    def underlyings(self, maturity: NDArray) -> Iterator[tuple[NDArray, Surfaces]]:
        assert self.knots.effect is not None
        listed = self.knots.effect.expiries
        place = np.searchsorted(listed * (1 + 1e-6), maturity)
        ends = np.where(place < len(listed), listed[np.minimum(place, len(listed) - 1)], maturity)
        for end in np.unique(ends):
            yield np.flatnonzero(ends == end), self.underlying(end)

    def _by_future(
        self, method: Callable, maturity: NDArray, *arrays: NDArray, **others: int
    ) -> NDArray:
        """Call a method of `Surfaces` on each future, with `arrays` cut along their last axis."""
        found = np.empty((len(self), len(maturity)))
        for here, future in self.underlyings(maturity):
            own = (array[..., here] for array in arrays)
            found[:, here] = method(future, maturity[here], *own, **others)
        return found

    def elapsed(self, maturity: NDArray) -> NDArray:
        return self._by_future(Surfaces.elapsed, maturity)

    def forward_ratio(self, maturity: NDArray) -> NDArray:
        curves = self.knots.curves
        return super().forward_ratio(curves.maturities[curves.next_expiry(maturity)])

    def local_vol(self, maturity: NDArray, strike: NDArray) -> NDArray:
        return self._by_future(Surfaces.local_vol, maturity, strike)

    def _time_values(
        self, maturity: NDArray, moneyness: NDArray, own: NDArray, refinement: int
    ) -> NDArray:
        solve = Surfaces._time_values
        return self._by_future(solve, maturity, moneyness, own, refinement=refinement)

    def _far_deviations(self, maturity: NDArray, moneyness: NDArray) -> NDArray:
        return self._by_future(Surfaces._far_deviations, maturity, moneyness)
