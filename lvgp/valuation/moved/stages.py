"""A book's positions, by the asset that they follow, in one market or another."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.contracts.history import History
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.moved.markets import MovedMarket, Smiles
from lvgp.valuation.positions import Position

LARGE_MISS = 0.03
"""A `repricing_miss` of more than this, about half a point of an index's vol, gets a warning."""
_DRAW_SHARE = 0.24
"""Exotics are revalued under this share of the draws. With `MEAN` and `MENDED`, that share of a
book's usual 200 fills the coarse mesh's batch."""
_FEWEST_DRAWS = 14  # But under at least this many.


class Stage(NamedTuple):
    """Positions in a market. Their times count from its date."""

    market: MovedMarket
    positions: Sequence[Position]
    cash: Float[NDArray, " positions"]  # What one unit of each has paid since the base's date.
    years: float  # Since the base's date.

    @classmethod
    def today(cls, market: MovedMarket, positions: Sequence[Position]) -> "Stage":
        return cls(market, positions, np.zeros(len(positions)), 0.0)

    @classmethod
    def after(cls, history: History, market: MovedMarket, positions: Sequence[Position]) -> "Stage":
        """Return the positions at the end of a history, with the cash that they paid."""
        older, cash = zip(*(position.after(history) for position in positions), strict=True)
        return cls(market, older, np.array(cash), history.years)

    def places(self, method: str) -> list[int]:
        """Return the places of the positions that are priced by one method."""
        return [i for i, held in enumerate(self.positions) if held.contract.priced_by == method]

    def repricing_miss(self) -> float:
        """Return the largest of the table's `misses` at the exotics' maturities."""
        maturities = [held.maturity for held in self.positions if needs_local_vol(held)]
        if not maturities:
            return 0.0
        surfaces, _, misses = self.market.local_vols
        return float(np.interp(maturities, surfaces.knots.maturities, misses).max())


def needs_local_vol(position: Position) -> bool:
    """Return whether a position is an exotic, which implied vols alone cannot price."""
    return position.contract.priced_by in ("backward", "paths")


def draws_for(surfaces: Surfaces, positions: Sequence[Position], draws: int) -> Surfaces:
    """Return the draws under which positions are revalued, where a valuation takes `draws`."""
    if any(map(needs_local_vol, positions)):
        draws = min(max(round(_DRAW_SHARE * draws), _FEWEST_DRAWS), draws)
    return surfaces.thinned(draws, centred=True)


def asset_at(surfaces: Surfaces, maturity: float) -> Surfaces:
    """Return the draws that a contract follows, on curves that are its own asset's alone."""
    asset = surfaces.underlying(maturity)
    curves = asset.knots.curves
    if not curves.futures:
        return asset
    price = float(curves.forward(maturity))
    own = replace(curves, spot=price, forwards=np.full(len(curves.maturities), price))
    return replace(asset, knots=replace(asset.knots, curves=own))


def smiles_for(asset: Surfaces, positions: Sequence[Position]) -> Smiles:
    """Return the asset's smiles, with a table that reaches the positions that need one."""
    tabled = [x.maturity for x in positions if needs_local_vol(x) or x.is_american]
    return Smiles(asset, (min(tabled, default=1.0), max(tabled, default=1.0)))


def by_asset(
    surfaces: Surfaces, positions: Sequence[Position], kinds: NDArray | None = None
) -> Iterator[tuple[NDArray, list[Position], Smiles]]:
    """Yield the places, positions and smiles of each asset; apart for each of any `kinds`."""
    maturities = np.array([x.maturity for x in positions])
    curves = surfaces.knots.curves
    labels = np.zeros((len(positions), 3))
    for number, (here, _) in enumerate(surfaces.underlyings(maturities)):
        labels[here, 0] = number
    labels[:, 1] = curves.next_expiry(maturities) if curves.futures else 0
    labels[:, 2] = 0 if kinds is None else kinds
    for label in np.unique(labels, axis=0):
        here = np.flatnonzero((labels == label).all(axis=1))
        own = [positions[place] for place in here.tolist()]
        yield here, own, smiles_for(asset_at(surfaces, maturities[here].max()), own)
