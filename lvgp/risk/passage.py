"""Carry positions from one run's date to another's, and say what befell them and what is unsure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.contracts.history import History
from lvgp.contracts.holdings import Holding
from lvgp.errors import InputError
from lvgp.market.curves import Curves
from lvgp.market.timing import Dating
from lvgp.risk.spots import KnownSpots
from lvgp.runs.cautions import Doubt, listed
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.moved.markets import MovedMarket, Smiles
from lvgp.valuation.moved.stages import Stage, by_asset
from lvgp.valuation.positions import Position

_SAME_EXPIRY = 1.5 / 365  # In years. Two runs' expiries that are this close are one.
_LIKELY_TOUCH = 0.01
"""A touch between the known spots gets a warning if its chance is over this."""
_ONE_TRADING_DAY = 1.5
"""More trading days than this between two known spots hide a close."""


class Passage(NamedTuple):
    """The positions on one asset, at the first run and after the spot's path to the second."""

    places: NDArray  # In the book.
    positions: list[Position]
    smiles: Smiles  # Of the first run.
    known: KnownSpots
    history: History
    moved: Stage  # At the second run's date and spot, with the first run's carry and vols.
    is_still_listed: bool  # False for a future that the second run no longer has.

    @property
    def last_maturity(self) -> float:
        return max(position.maturity for position in self.positions)

    def events(self) -> list[str]:
        """Return a few words for each position on what befell it, or nothing."""
        outcomes = zip(self.positions, self.moved.positions, self.moved.cash, strict=True)
        return [self._event(first, last, cash) for first, last, cash in outcomes]

    def _event(self, first: Position, last: Position, cash: float) -> str:
        contract = first.contract
        history = self.history
        if isinstance(contract, Holding):
            return "paid" if cash else ""
        if history.holds(first.maturity):
            return "expired"
        corridor = contract.corridor(history.first, first.maturity)
        has_ended = isinstance(last.contract, Holding)
        if has_ended and hasattr(contract, "trigger"):
            return "called"
        if corridor is not None and history.touches(corridor):
            return "touched"
        if len(history.passed(contract.dates(first.maturity))):
            return "paid a coupon" if cash else "fixed"
        return ""

    def doubts(self, count: int) -> list[Doubt]:
        """Return where the path between the known spots matters, for a book of `count` rows."""
        places_of: dict[str, list[int]] = {}
        has_gaps = self.known.longest_gap() > _ONE_TRADING_DAY
        for place, position in zip(self.places.tolist(), self.positions, strict=True):
            if (chance := self._chance_of_a_touch(position)) > _LIKELY_TOUCH:
                text = (
                    f"no touch is taken, but the chance of one between the known spots is "
                    f"{chance:.0%}. Give --spots with each day's low and high."
                )
                places_of.setdefault(text, []).append(place)
            if has_gaps and position.contract.watches_the_whole_path():
                text = (
                    "it takes the spot's path from the known spots alone. Give --spots each close."
                )
                places_of.setdefault(text, []).append(place)
        return [Doubt(np.isin(np.arange(count), x), text) for text, x in places_of.items()]

    def _chance_of_a_touch(self, position: Position) -> float:
        """Return the chance that a barrier was touched between the known spots."""
        corridor = position.contract.corridor(self.history.first, position.maturity)
        if corridor is None or corridor.dates is not None or self.history.touches(corridor):
            return 0.0
        draws = self.smiles.draws.take(slice(1))
        times = self.known.table["time"].to_numpy()
        trading = draws.knots.timeline.elapsed(times)
        chances = []
        for level in (x for x in corridor[:2] if 0 < x < np.inf):
            # The vol on the way to the barrier is between that at the spot and that at the barrier.
            between = np.array([[np.log(level / self.history.first) / 2]])
            vol = draws.trading_vol(np.array([[trading[-1] / 2]]), between).item()
            chances.append(self.known.chance_of_a_touch(level, position.maturity, vol**2 * trading))
        return min(sum(chances), 1.0)

    def assumptions(self) -> list[str]:
        """Say which fixings took the spot of another time."""
        name = self.known.name
        pairs = [f"{name(taken)} for {name(time)}" for time, taken in self.known.stand_ins.items()]
        if not pairs:
            return []
        return [
            f"Some fixings take the spot of another time: {listed(pairs)}. Give --spots the true "
            "ones, with their times."
        ]


def passages(
    first: Surfaces,
    second: Surfaces,
    positions: Sequence[Position],
    years: float,
    given: pd.DataFrame,
    dating: Dating,
) -> list[Passage]:
    """Carry each asset's positions to the second run.

    On futures, the `given` spots are those of the first future.
    """
    found = []
    for places, own, smiles in by_asset(first, positions):
        start = smiles.curves.spot
        end = _later_spot(
            first.knots.curves, second.knots.curves, max(x.maturity for x in own), years
        )
        levels = given[["spot", "low", "high"]] * (start / first.knots.curves.spot)
        known = KnownSpots.between(start, end, years, given.assign(**levels), dating)
        if end is None and any(getattr(x.contract, "shares", 0) for x in own):
            raise InputError(
                "The book's stock is the first future, which has expired by the second run; "
                "explain that position apart."
            )
        history = known.history(years, smiles.curves.paid_within(years))
        market = MovedMarket(smiles, smiles.curves.after(years).at_spot(history.spots[-1]), years)
        moved = Stage.after(history, market, own)
        found.append(Passage(places, own, smiles, known, history, moved, end is not None))
    return found


def _later_spot(first: Curves, second: Curves, maturity: float, years: float) -> float | None:
    """Return the second run's price of what a contract of this maturity follows, if it has one."""
    if not first.futures:
        return second.spot
    expiry = first.maturities[first.next_expiry(maturity)] - years
    if np.abs(second.maturities - expiry).min() < _SAME_EXPIRY:
        return float(second.forward(second.maturities[np.abs(second.maturities - expiry).argmin()]))
    if maturity > years:
        raise InputError(
            f"The book has a contract on the future whose options expire {365 * expiry:.0f} days "
            "after the second run, which has no quote on it; fit that run with a lower --min-days."
        )
    return None
