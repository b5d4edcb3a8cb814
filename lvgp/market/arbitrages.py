"""Find the trades among one chain's options that lock in a profit at their bids and asks.

Each sells an option at its bid, and buys at the asks what is sure to pay at least as much. None
needs the underlying itself, whose own bid and ask a chain does not have.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from lvgp.arrays import NDArray

RATE_MARGIN = 0.005
"""Cash is taken to cost this much more to borrow than the chain's rate, and to earn this less."""
_MOST_ROUNDS = 30
_ROUNDING = 1e-9
"""A profit under this share of the sold option's strike is taken for rounding."""


class Trade(NamedTuple):
    """An arbitrage, whose first leg is sold. Money is today's, for one unit of the underlying."""

    kind: str
    profit: float
    places: tuple[int, ...]  # Of the legs' quotes.
    quantities: tuple[float, ...]  # Negative for a sale.
    cash: float = 0.0  # What is set aside to meet the payoff, or if negative borrowed against it.


class Carries(NamedTuple):
    """What lets one expiry's options hedge another's. Each is a series by maturity."""

    forward: pd.Series  # NaN where it is in doubt.
    floor: pd.Series  # The value of the cash dividends after the expiry.
    doubt: pd.Series  # How far the forward may be off, as a share of it.
    margin: float  # How far the rates of interest and dividend may be off.


class _Strip(NamedTuple):
    """One expiry's calls or puts, by rising strike. A side that cannot be traded is infinite."""

    places: Int[NDArray, " quotes"]
    strike: Float[NDArray, " quotes"]
    bid: Float[NDArray, " quotes"]
    ask: Float[NDArray, " quotes"]
    maturity: float
    discount: float
    is_call: bool

    def discounts(self, is_american: bool) -> tuple[float, float]:
        """Return what a unit at expiry can be sold for today, and what it costs."""
        low, high = self.discount * np.exp(np.array([-1, 1]) * RATE_MARGIN * self.maturity)
        # An American option that was sold may be exercised at once.
        return low, max(high, 1.0) if is_american else high

    def hull(self) -> NDArray:
        """Return the quotes on the lower convex hull of the asks."""
        strike = self.strike.tolist()
        ask = self.ask.tolist()
        found: list[int] = []
        for new in np.flatnonzero(np.isfinite(self.ask)).tolist():
            while len(found) > 1:
                first, last = found[-2:]
                slope = (ask[new] - ask[first]) / (strike[new] - strike[first])
                if ask[last] < ask[first] + slope * (strike[last] - strike[first]):
                    break
                found.pop()
            found.append(new)
        return np.array(found, int)

    def cheapest_mix(self, strikes: NDArray) -> tuple[NDArray, ...]:
        """Return the cheapest two options whose mix has each of `strikes` as its mean.

        That is their two places, the weight of the second, and the cost, which is infinite beyond
        the strikes that can be bought.
        """
        hull = self.hull()
        if len(hull) < 2:
            return *np.zeros((3, len(strikes)), int), np.full(len(strikes), np.inf)
        after = np.searchsorted(self.strike[hull], strikes).clip(1, len(hull) - 1)
        left = hull[after - 1]
        right = hull[after]
        weight = (strikes - self.strike[left]) / (self.strike[right] - self.strike[left])
        cost = (1 - weight) * self.ask[left] + weight * self.ask[right]
        is_within = (weight >= 0) & (weight <= 1)
        return self.places[left], self.places[right], weight, np.where(is_within, cost, np.inf)


def find_arbitrages(
    quotes: pd.DataFrame, is_american: bool, carries: Carries | None
) -> list[tuple[int, Trade]]:
    """Return the best trade for each quote that is out of line, with that quote's place.

    One wrong quote takes part in many trades. So the quote that most of them share is set aside
    with the best of its trades, and the search is repeated until it finds no more.

    Args:
        quotes: With `maturity`, `strike`, `type`, `bid`, `ask`, `discount` and `is_doubted`, which
            makes a quote the first to be blamed.
        is_american: Whether a sold option may be exercised early.
        carries: None if the expiries follow different assets, and so cannot hedge each other.
    """
    quotes = quotes.reset_index(drop=True)
    quotes = quotes.assign(
        bid=quotes["bid"].where(quotes["bid"] > 0, -np.inf),
        ask=quotes["ask"].where(quotes["ask"] > 0, np.inf),
    )
    profits = (quotes["bid"] - quotes["ask"]).loc[lambda x: x > _ROUNDING * quotes["strike"]]
    found = [
        (place, Trade("crossed", profit, (place, place), (-1.0, 1.0)))
        for place, profit in zip(profits.index.tolist(), profits.tolist(), strict=True)
    ]
    is_doubted = quotes["is_doubted"].to_numpy()
    left = quotes.drop(profits.index)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        trades = sorted(_trades(left, is_american, carries), key=lambda trade: -trade.profit)
        if not trades:
            break
        uses = Counter(place for trade in trades for place in trade.places)
        blamed: set[int] = set()
        for trade in trades:
            if rounds_left and not blamed.isdisjoint(trade.places):
                continue
            culprit = max(trade.places, key=lambda place: (is_doubted[place], uses[place]))
            blamed.add(culprit)
            found.append((culprit, trade))
        left = left.drop(list(blamed))
    return found


def _trades(quotes: pd.DataFrame, is_american: bool, carries: Carries | None) -> Iterator[Trade]:
    """Yield the best trade of each kind for each quote that could be sold."""
    strips = {
        (maturity, side): _Strip(
            strip.index.to_numpy(),
            strip["strike"].to_numpy(float),
            strip["bid"].to_numpy(float),
            strip["ask"].to_numpy(float),
            strip["maturity"].iloc[0],
            strip["discount"].iloc[0],
            side == "call",
        )
        for (maturity, side), strip in quotes.sort_values("strike").groupby(["maturity", "type"])
    }
    for (maturity, side), strip in strips.items():
        yield from _verticals(strip, is_american)
        yield from _butterflies(strip)
        if side == "call" and not is_american and (maturity, "put") in strips:
            yield from _boxes(strip, strips[maturity, "put"])
    for side in ("call", "put") if carries else ():
        own = [strip for (_, its_side), strip in strips.items() if its_side == side]
        yield from _calendars(own, is_american, carries)  # type: ignore[arg-type]


def _cheapest_hedges(
    strike: NDArray, ask: NDArray, per_step_down: float, per_step_up: float
) -> tuple[NDArray, NDArray]:
    """Return for each strike the place whose ask and cash cost least together, and that cash.

    A hedge at another strike needs so much cash for each unit by which it lies below, or above.
    """
    places = np.arange(len(strike))

    def least_so_far(costs: NDArray) -> NDArray:
        return np.maximum.accumulate(np.where(costs <= np.minimum.accumulate(costs), places, 0))

    below = least_so_far(ask - per_step_down * strike)
    above = places[-1] - least_so_far((ask + per_step_up * strike)[::-1])[::-1]
    cash = per_step_down * (strike - strike[below]), per_step_up * (strike[above] - strike)
    is_below = ask[below] + cash[0] <= ask[above] + cash[1]
    return np.where(is_below, below, above), np.where(is_below, *cash)


def _profitable(profits: NDArray, strikes: NDArray) -> list[int]:
    return np.flatnonzero(profits > _ROUNDING * strikes).tolist()


def _verticals(strip: _Strip, is_american: bool) -> Iterator[Trade]:
    """Yield spreads that cover an option by one further in the money, or by another and cash."""
    dearest = strip.discounts(is_american)[1]
    steps = (0.0, dearest) if strip.is_call else (dearest, 0.0)
    bought, cash = _cheapest_hedges(strip.strike, strip.ask, *steps)
    profits = strip.bid - strip.ask[bought] - cash
    for i in _profitable(profits, strip.strike):
        places = tuple(strip.places[[i, bought[i]]].tolist())
        yield Trade("vertical", profits[i], places, (-1.0, 1.0), cash[i])


def _butterflies(strip: _Strip) -> Iterator[Trade]:
    """Yield the trades that cover an option by a mix of one on each side of it."""
    left, right, weight, cost = strip.cheapest_mix(strip.strike)
    profits = strip.bid - cost
    for i in _profitable(profits, strip.strike):
        places = int(strip.places[i]), int(left[i]), int(right[i])
        yield Trade("butterfly", profits[i], places, (-1.0, 1 - weight[i], weight[i]))


def _boxes(calls: _Strip, puts: _Strip) -> Iterator[Trade]:
    """Yield the trades that sell a forward, a call less a put, and buy it at another strike."""
    strike, at_call, at_put = np.intersect1d(calls.strike, puts.strike, return_indices=True)
    if len(strike) < 2:
        return
    bid = calls.bid[at_call] - puts.ask[at_put]
    ask = calls.ask[at_call] - puts.bid[at_put]
    cheapest, dearest = calls.discounts(is_american=False)
    bought, cash = _cheapest_hedges(strike, ask, -cheapest, dearest)
    profits = bid - ask[bought] - cash
    pairs = np.c_[calls.places[at_call], puts.places[at_put]]
    for i in _profitable(profits, strike):
        places = tuple(pairs[[i, bought[i]]].ravel().tolist())
        yield Trade("box", profits[i], places, (-1.0, 1.0, 1.0, -1.0), cash[i])


def _calendars(strips: list[_Strip], is_american: bool, carries: Carries) -> Iterator[Trade]:
    """Yield the trades that cover an option by a later one.

    That has the same moneyness, or if they are American the same strike.

    The moneyness and the quantity lean the safe way by as much as the carry may be off.
    """
    if len(strips) < 2:
        return
    counts = [len(strip.places) for strip in strips]
    sign = 1 if strips[0].is_call else -1
    places, strike, bid = (np.concatenate([strip[i] for strip in strips]) for i in range(3))
    t = np.repeat([strip.maturity for strip in strips], counts)
    discount = np.repeat([strip.discount for strip in strips], counts)
    forward, floor, doubt = (series.reindex(t).to_numpy() for series in carries[:3])
    best: dict[int, Trade] = {}
    for later, end in zip(strips[1:], np.cumsum(counts).tolist(), strict=False):
        units = np.ones(end)
        strikes = strike[:end]
        if not is_american:
            lean = np.hypot(doubt[:end], doubt[end]) + carries.margin * (t[end] - t[:end])
            growth = (forward[end] - floor[end]) / (forward - floor)[:end] * np.exp(-sign * lean)
            units = discount[:end] / discount[end] / growth
            strikes = floor[end] + (strike - floor)[:end] * growth * np.exp(-sign * lean)
        left, right, weight, cost = later.cheapest_mix(strikes)
        profits = bid[:end] - units * cost
        for i in _profitable(profits, strike[:end]):
            if i not in best or profits[i] > best[i].profit:
                legs = {places[i]: -1.0, left[i]: units[i] * (1 - weight[i])}
                legs = {
                    int(x): n for x, n in (legs | {right[i]: units[i] * weight[i]}).items() if n
                }
                best[i] = Trade("calendar", profits[i], tuple(legs), tuple(legs.values()))
    yield from best.values()
