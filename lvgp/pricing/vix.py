"""Cboe's volatility index: which options it uses, and the sum over them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.errors import InputError, require_choice
from lvgp.market import black
from lvgp.market.curves import Curves
from lvgp.market.timing import time_after
from lvgp.options.queries import VIX_RULES

HORIZON = 30 / 365
_FURTHEST = 7 / 365
"""Cboe's own expiries lie within a week of the horizon."""
_MOST_MISSING = 0.02
"""Of the variance; 1% of the index."""
_TAIL = np.linspace(0, 5, 51)
"""The deviations past an end strike at which the missing variance is summed."""


class Strip(NamedTuple):
    """The options of one expiry that enter the index."""

    maturity: float  # In years.
    forward: float  # From put-call parity at the strike nearest the money, as Cboe takes it.
    strikes: NDArray
    values: NDArray  # The out-of-the-money prices over D F.
    follows_the_rule: bool = True  # False if no Friday was listed, and another expiry serves.

    def variance(self, values: NDArray) -> NDArray:
        """Return Cboe's sigma^2 T, for time values along the last axis."""
        k = self.strikes / self.forward
        centre = max(int(np.searchsorted(k, 1.0, side="right")) - 1, 0)
        # At K0 the call and the put are averaged, which adds half of the intrinsic value.
        prices = values + np.where(np.arange(len(k)) == centre, abs(1 - k[centre]) / 2, 0.0)
        return 2 * prices @ (np.gradient(k) / k**2) - (1 / k[centre] - 1) ** 2

    def share_missing(self) -> float:
        """Return the share of the variance beyond the end strikes, at their implied vols."""
        k = self.strikes / self.forward
        missing = 0.0
        deviations = np.nan_to_num(black.implied_deviation(k[[0, -1]], self.values[[0, -1]]))
        for edge, gap, deviation in zip(
            k[[0, -1]], (k[0] - k[1], k[-1] - k[-2]), deviations, strict=True
        ):
            x = np.log(max(edge + gap / 2, edge / 2)) + np.sign(gap) * deviation * _TAIL
            missing += 2 * abs(np.trapezoid(black.time_value(np.exp(x), deviation) * np.exp(-x), x))
        return missing / (missing + abs(float(self.variance(self.values))))


def index_level(strips: tuple[Strip, Strip], values: Sequence[NDArray] | None = None) -> NDArray:
    """Return the index: total variance interpolated to 30 days, as a vol in percent.

    `values`, with one array for each strip, replace those of the quotes.
    """
    near, following = strips
    first, second = (near.values, following.values) if values is None else values
    share = (HORIZON - near.maturity) / (following.maturity - near.maturity)
    total = (1 - share) * near.variance(first) + share * following.variance(second)
    if np.any(total <= 0):
        raise InputError(
            f"The variance at 30 days is negative, as extrapolated from the expiries of "
            f"{_days(strips)} days, so there is no VIX. It needs an expiry on each side of 30 days."
        )
    return 100 * np.sqrt(total / HORIZON)


def _days(strips: tuple[Strip, Strip]) -> str:
    return " and ".join(f"{365 * strip.maturity:.0f}" for strip in strips)


def vix_cautions(strips: tuple[Strip, Strip]) -> list[str]:
    """Return the reasons why these strips give a poor index."""
    (near, following) = (strip.maturity for strip in strips)
    found = []
    if max(near - HORIZON, HORIZON - following) > _FURTHEST:
        found.append(
            f"No expiry is near 30 days: the VIX is extrapolated from those of {_days(strips)} "
            "days, and may be far off."
        )
    if not strips[0].follows_the_rule:
        found.append(
            "The VIX uses only Friday expiries, but none are usable near 30 days, so this index is "
            f"from those of {_days(strips)} days."
        )
    if (missing := max(strip.share_missing() for strip in strips)) > _MOST_MISSING:
        found.append(
            f"The strip of strikes ends on large bids, so about {missing:.0%} of the variance lies "
            "beyond it, and the VIX is too low. It needs strikes out to where bids fall to zero."
        )
    return found


def vix_strips(
    listed: pd.DataFrame, curves: Curves, stamp: pd.Timestamp, rule: str
) -> tuple[Strip, Strip]:
    """Return the near and the next strip, from quotes that still hold their zero bids."""
    require_choice("--rule", rule, VIX_RULES)
    listed = listed.drop_duplicates(["maturity", "strike", "type"])
    usable = listed[listed["maturity"].isin(curves.maturities)]
    found = {t: _strip(rows, curves) for t, rows in usable.groupby("maturity")}
    strips = {t: strip for t, strip in found.items() if strip is not None}
    pair, are_fridays = _choose(np.array(sorted(strips)), stamp, rule)
    near, following = (strips[t]._replace(follows_the_rule=are_fridays) for t in pair)
    return near, following


def _choose(maturities: NDArray, stamp: pd.Timestamp, rule: str) -> tuple[NDArray, bool]:
    """Choose the two expiries, and say whether they are Fridays.

    The rule `cboe` takes the Fridays around 30 days, and `paper` the first two monthly expiries
    past eight days. Where those are not listed, any expiries serve.
    """
    days = np.round(maturities * 365)
    friday = monthly = np.zeros(len(days), bool)
    if stamp is not pd.NaT and len(days):
        expiry = time_after(stamp, maturities).normalize()
        days = (expiry - stamp.normalize()).days.to_numpy()
        # Of two settlements on one day, the index uses the morning's.
        first = np.r_[True, np.diff(days) > 0]
        # A Thursday stands for its Friday if that is not listed, as before a holiday.
        to_friday = 4 - expiry.day_of_week.to_numpy()
        stands_in = (np.abs(to_friday) == 1) & ~np.isin(days + to_friday, days)
        friday = first & ((to_friday == 0) | stands_in)
        day = (expiry + pd.to_timedelta(to_friday, "D")).day
        monthly = friday & (day >= 15) & (day <= 21)
    if rule == "paper":
        pools = [maturities[monthly & (days > 8)], maturities[days > 8]]
        pairs = [pool[:2] for pool in pools]
    else:
        fridays = _around_the_horizon(maturities[friday])
        is_near = len(fridays) == 2 and max(fridays[0] - HORIZON, HORIZON - fridays[1]) < _FURTHEST
        pairs = [fridays if is_near else fridays[:0], _around_the_horizon(maturities)]
    for pair in pairs:
        if len(pair) == 2 and pair[0] < 3 * HORIZON and pair[1] > HORIZON / 2:
            return pair, stamp is pd.NaT or bool(np.isin(pair, maturities[friday]).all())
    raise InputError(
        "The VIX needs two expiries near 30 days, each with quotes on both sides of the money."
    )


def _around_the_horizon(maturities: NDArray) -> NDArray:
    """Return the one on each side of 30 days, or else the nearest two."""
    after = int(np.searchsorted(maturities, HORIZON, side="right"))
    return maturities[max(min(after, len(maturities) - 1) - 1, 0) :][:2]


def _strip(rows: pd.DataFrame, curves: Curves) -> Strip | None:
    """Return one expiry's strip by Cboe's rules, or None if it lacks a side of the money."""
    maturity = float(rows["maturity"].iloc[0])
    forward = float(curves.forward(maturity))
    discount = float(curves.discount(maturity))
    spread = rows["bid"].notna() | rows["ask"].notna()
    mid = ((rows["bid"] + rows["ask"]) / 2).where((rows["bid"] > 0) & (rows["ask"] >= rows["bid"]))
    mid = mid.where(spread, rows["price"])
    rows = rows.assign(mid=mid.where(np.isfinite(mid) & (mid > 0)) / discount)
    call, put = (
        rows[rows["type"] == side].set_index("strike")["mid"].sort_index()
        for side in ("call", "put")
    )
    gap = (call - put).dropna()
    if len(gap):
        nearest = gap.abs().idxmin()
        forward = float(nearest + gap[nearest])
    strikes = call.index.union(put.index)
    # A side that is not listed at all follows from the other by parity.
    call, put = (
        own.reindex(strikes).where(
            strikes.isin(own.index), other.reindex(strikes) + sign * (forward - strikes)
        )
        for own, other, sign in ((call, put, 1), (put, call, -1))
    )
    middle = pd.concat([call - (forward - strikes), put], axis=1).mean(axis=1)
    middle = middle[(strikes <= forward) & middle.notna()].tail(1)
    if middle.empty:
        return None
    below = _until_two_zero_bids(put[strikes < middle.index[0]].iloc[::-1]).iloc[::-1]
    above = _until_two_zero_bids(call[strikes > forward])
    if below.empty or above.empty:
        return None
    values = pd.concat([below, middle, above])
    return Strip(maturity, forward, values.index.to_numpy(float), values.to_numpy() / forward)


def _until_two_zero_bids(outwards: pd.Series) -> pd.Series:
    """Keep the quotes with a bid, going outwards until two in a row have none."""
    zero = ~(outwards > 0)
    return outwards[~zero & ~(zero & zero.shift(fill_value=False)).cummax()]
