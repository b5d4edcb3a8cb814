"""What options that are deep in the money show of early exercise, and of the spot.

An American option is never offered below what exercise pays, and a European one often is. A stale
spot or a stale strike can look the same, so each quote is judged by its own expiry's parity too.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.market.parity import Pairs, implied_forward, most_interest, pairs_by_expiry

STALE_SPOT = 0.005
"""How far the file's spot may be from the one that the options were quoted on."""
_CLEAR = 1e-3
"""As a share of the spot, the least gap between two values that a quote can tell apart."""
_NEAR_EXPIRY = 0.1
"""In years. Up to here, carry leaves the forward close enough to the spot to check it."""
_SCATTER_SDS = 3.0  # A line through prices without spreads may be off by this many of their sds.
_MOSTLY = 0.75
"""Of the quotes deeper than one that is under its intrinsic value, this share must be too."""
_FEWEST_PAIRS = _FEWEST_WITNESSES = 3


class Votes(NamedTuple):
    """Counts of the deep quotes that only one style of exercise explains."""

    american: int
    european: int


def exercise_votes(quotes: pd.DataFrame) -> Votes:
    """Count the deep quotes that show each style. One that neither explains is stale."""
    sign = np.where(quotes["type"] == "call", 1, -1)
    half = ((quotes["ask"] - quotes["bid"]) / 2).fillna(0)
    pairs = pairs_by_expiry(quotes)
    price = quotes["price"]
    spot = quotes["spot"]
    # Each vote must hold at the file's spot, and at the one that the options show.
    shown = spot * _spot_ratio(quotes, pairs)
    gains = sign * (spot - quotes["strike"]), sign * (shown - quotes["strike"])
    least = np.minimum(*gains)
    european, doubt = _european_values(quotes, pairs)

    is_under = price + half < least - STALE_SPOT * spot
    interest = most_interest(quotes["maturity"], np.maximum(quotes["strike"], spot))
    is_far = (price - european).abs() > half + doubt + (least - european).abs() / 3
    is_explained = ~is_far & ~(european > least) & (price > least - interest)
    # Once a European option is under its intrinsic value, so are those deeper than it.
    deepest_first = is_under[least.sort_values(ascending=False).index].astype(float)
    strips = deepest_first.groupby([quotes["maturity"], quotes["type"]])
    is_explained &= strips.cumsum() >= _MOSTLY * (strips.cumcount() + 1)

    is_deep = european < least - half - doubt - _CLEAR * spot
    is_resting = price >= least - 0.3 * half - _CLEAR / 10 * spot
    # Other prices lie above parity when they are stale, and only exercise holds them so close.
    is_resting &= price <= np.maximum(*gains) + half + (least - european)
    return Votes(int((is_deep & is_resting).sum()), int((is_under & is_explained).sum()))


def _spot_ratio(quotes: pd.DataFrame, pairs: dict[float, Pairs]) -> float:
    """Return the first forward over the file's spot, or one if no expiry is near enough."""
    first = min(pairs, default=np.inf)
    if first > _NEAR_EXPIRY:
        return 1.0
    own = quotes["spot"][quotes["maturity"] == first].dropna().median()
    return implied_forward(pairs[first], 1.0)[0] / own


def _european_values(
    quotes: pd.DataFrame, pairs: dict[float, Pairs]
) -> tuple[pd.Series, pd.Series]:
    """Value each quote in the money by parity, as fitted where its side is out of the money.

    A side has next to no premium for early exercise there. Return the values, and how far
    the fitted line may be off at each strike. Both are NaN without such pairs.
    """
    values = pd.Series(np.nan, quotes.index)
    doubts = pd.Series(np.nan, quotes.index)
    for (t, side), own in quotes.groupby(["maturity", "type"]):
        if t not in pairs:
            continue
        strike, difference, error = pairs[t]
        sign = 1 if side == "call" else -1
        is_outside = sign * difference <= 0
        if is_outside.sum() < _FEWEST_PAIRS:
            continue
        x = strike[is_outside]
        y = difference[is_outside]
        weights = 1 / error[is_outside]
        line, covariance = np.polyfit(x, y, 1, w=weights, cov="unscaled")
        # Spreads are a few sds already. Prices without them show their errors only by scattering.
        scatter = np.sqrt(np.sum((weights * (y - np.polyval(line, x))) ** 2) / (len(x) - 2))
        terms = np.vander(own["strike"], 2)
        variances = np.abs((terms @ covariance * terms).sum(axis=1))
        doubts[own.index] = max(_SCATTER_SDS * scatter, 1) * np.sqrt(variances)
        paired_prices = own.set_index("strike")["price"][strike].to_numpy()
        twins = np.interp(own["strike"], strike, paired_prices - sign * difference)
        values[own.index] = twins + sign * np.polyval(line, own["strike"])
    return values, doubts


def fresher_spot(quotes: pd.DataFrame) -> float | None:
    """Return the spot that American quotes were made on, if they disprove the file's own."""
    quotes = quotes[quotes["price"].notna()]
    spot = quotes["spot"].dropna().median()
    pairs = pairs_by_expiry(quotes)
    first = min(pairs, default=np.inf)
    if first > _NEAR_EXPIRY or quotes["spot"].nunique() != 1:
        return None
    forward = implied_forward(pairs[first], 1.0)[0]
    # Exercise keeps the spot above each put's strike less its ask, and below each call's plus it.
    sign, side = (1, "put") if forward > spot else (-1, "call")
    own = quotes[quotes["type"] == side]
    limits = own["strike"] - sign * own["ask"].fillna(own["price"])
    gaps = sign * (limits - spot)
    # A limit far past the forward is a stale quote's.
    witnesses = limits[gaps.between(_CLEAR * spot, sign * (forward - spot) + _CLEAR * spot)]
    if len(witnesses) < _FEWEST_WITNESSES or abs(forward / spot - 1) < STALE_SPOT:
        return None
    resting = own.loc[witnesses.index]
    return float((resting["strike"] - sign * resting["price"]).median())
