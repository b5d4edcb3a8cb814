"""The checks by which quotes are dropped."""

import itertools

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.market import black
from lvgp.market.american import smile_vols
from lvgp.market.reasons import MAX_VOL, Reason
from lvgp.market.selection import is_out_of_the_money
from lvgp.options.limits import MAX_MATURITY

_WINDOW = 5  # A quote is checked against so many neighbours on each side.
_MIN_FOR_OUTLIERS = 7  # With fewer quotes in a strip, none can be blamed for an arbitrage.
_MIN_VIOLATIONS = 4  # A stale quote takes part in at least this many arbitrages.
_ON_THE_GRID = 0.95
"""Prices have a tick if this share of them are whole multiples of it."""
_TICKS = np.sort(
    np.r_[np.outer([1, 2, 2.5, 5], 10.0 ** np.arange(-6, 3)).ravel(), 0.5 ** np.arange(3, 9)]
)
"""The steps to which exchanges round prices."""
_FEWEST_FOR_A_TICK = 8
_SAME_SETTLEMENT = 0.1 / 365
"""Less than lies between the open and the close, and more than day counts differ by in a day."""
_AT_A_FLOOR = 3
"""This many strikes of one expiry and side at the chain's lowest price show a floor."""


class Sieve:
    """A table from which rows are dropped, each for the first reason that applies."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.kept = table
        self._dropped = [table.iloc[:0].assign(reason="")]

    def drop(self, reason: str, mask: pd.Series | NDArray) -> None:
        """Drop the kept rows that `mask` marks."""
        mask = np.asarray(mask, bool)
        if mask.any():
            self._dropped.append(self.kept[mask].assign(reason=str(reason)))
            self.kept = self.kept[~mask]

    @property
    def dropped(self) -> pd.DataFrame:
        """The rows that were dropped, in the file's order, each with its reason."""
        columns = ["row", "maturity", "strike", "type", "bid", "ask", "price", "reason"]
        parts = [part[columns] for part in self._dropped[1:] or self._dropped]
        return pd.concat(parts).sort_values("row", kind="stable", ignore_index=True)


def drop_unusable_contracts(sieve: Sieve, min_days: float) -> None:
    """Drop the rows whose terms are unreadable, expired or out of range."""
    sieve.drop(Reason.OVERFULL, sieve.kept["overfull"])
    sieve.drop(Reason.BAD_DATE, sieve.kept["stamp"].isna() & sieve.kept["dated_by_row"])
    sieve.drop(Reason.BAD_MATURITY, ~np.isfinite(sieve.kept["maturity"]))
    sieve.drop(Reason.BAD_STRIKE, ~sieve.kept["strike"].between(1e-12, 1e15))
    sieve.drop(Reason.BAD_TYPE, sieve.kept["type_stated"] & (sieve.kept["type"] == ""))
    sieve.drop(Reason.EXPIRED, sieve.kept["maturity"] < 1e-7)
    # The slack keeps seven days that were rounded when written as years.
    is_short = sieve.kept["maturity"] * 365 < min_days - 0.02
    sieve.drop(Reason.TOO_SHORT.format(days=f"{min_days:g}"), is_short)
    sieve.drop(Reason.TOO_LONG, sieve.kept["maturity"] > MAX_MATURITY)
    levels = sieve.kept[["spot", "forward", "discount"]]
    sieve.drop(
        Reason.BAD_CARRY,
        ((levels <= 0) | np.isinf(levels)).any(axis=1),
    )


def at_the_last_stamp(table: pd.DataFrame) -> pd.Series:
    """Return the maturities, where a file counts them down from one snapshot to the next."""
    behind = (table["stamp"].max() - table["stamp"]) / pd.Timedelta(days=365)
    ends = (table["maturity"] - behind).dropna().sort_values()
    expiry = (ends.diff() > _SAME_SETTLEMENT).cumsum()
    if expiry.nunique() >= table["maturity"].nunique():
        return table["maturity"]
    latest_first = behind[ends.index].sort_values(kind="stable").index
    return ends[latest_first].groupby(expiry).transform("first").reindex(table.index)


def drop_earlier_snapshots(sieve: Sieve) -> None:
    """Drop quotes that a later stamp replaces, and snapshots that are mostly so."""
    # Exchanges in Asia count the night before as a part of each trading day.
    sieve.drop(Reason.EARLIER_SNAPSHOT, sieve.kept["is_night"] & ~sieve.kept["is_night"].all())
    q = sieve.kept
    if q["stamp"].nunique() > 1:
        contract = [q[name] for name in ("maturity", "strike", "type")]
        replaced = q["stamp"] < q["stamp"].groupby(contract).transform("max")
        mostly = replaced.groupby(q["stamp"]).transform("mean") > 0.5
        sieve.drop(Reason.EARLIER_SNAPSHOT, replaced | mostly)


def drop_unusable_values(sieve: Sieve, bid: str, ask: str, middle: str) -> None:
    """Drop quotes that are missing, negative or crossed, and set `middle` to the mid.

    The arguments name the columns, so the same checks serve prices and implied vols.
    """
    values = sieve.kept[[bid, ask, middle]]
    sieve.drop(Reason.NOT_FINITE, np.isinf(values).any(axis=1))
    sieve.drop(Reason.NEGATIVE, (sieve.kept[[bid, ask, middle]] < 0).any(axis=1))

    def spread() -> pd.Series:
        return sieve.kept[bid].notna() | sieve.kept[ask].notna()

    sieve.drop(Reason.NO_BID, spread() & ~(sieve.kept[bid] > 0))
    sieve.drop(Reason.NO_ASK, spread() & ~(sieve.kept[ask] > 0))
    sieve.drop(Reason.CROSSED, sieve.kept[bid] > sieve.kept[ask])
    mid = ((sieve.kept[bid] + sieve.kept[ask]) / 2).fillna(sieve.kept[middle])
    sieve.kept = sieve.kept.assign(**{middle: mid})
    sieve.drop(Reason.NO_PRICE if middle == "price" else Reason.NO_VOL, ~(sieve.kept[middle] > 0))


def drop_duplicates(sieve: Sieve) -> None:
    """Keep one quote for each contract: the tightest, and of those the first."""
    table = sieve.kept.assign(width=sieve.kept["ask"] - sieve.kept["bid"])
    ranked = table.sort_values(["width", "row"])
    sieve.drop(Reason.DUPLICATE, ranked.duplicated(["maturity", "strike", "type"]).loc[table.index])


def drop_broken_bounds(sieve: Sieve) -> None:
    """Drop prices that no implied vol gives, and set the vol of the others."""
    q = sieve.kept
    k = q["strike"] / q["forward"]
    is_call = q["type"] == "call"
    value = (q["price"] - q["exercise_premium"]) / (q["discount"] * q["forward"]) - black.intrinsic(
        k, is_call
    )
    vol = black.implied_deviation(k, value) / np.sqrt(q["maturity"])
    sieve.kept = q.assign(implied_vol=vol, value=value, cap=np.minimum(k, 1))
    sieve.drop(Reason.NO_TIME_VALUE, sieve.kept["value"] <= 1e-15)
    above = sieve.kept["value"] >= sieve.kept["cap"]
    sieve.drop(Reason.DEAR_CALL, above & (sieve.kept["type"] == "call"))
    sieve.drop(Reason.DEAR_PUT, sieve.kept["value"] >= sieve.kept["cap"])
    sieve.drop(Reason.HIGH_VOL, ~(sieve.kept["implied_vol"] <= MAX_VOL))


def price_tick(quotes: pd.DataFrame) -> float:
    """Return the step to which the prices without a spread were rounded, or zero."""
    prices = quotes["price"][~(quotes["ask"] > quotes["bid"])].to_numpy()
    if len(prices) < _FEWEST_FOR_A_TICK:
        return 0.0
    # A floor may lie under the first tick, as a cabinet price does.
    multiples = prices[prices > prices.min(), None] / _TICKS
    on_grid = (np.abs(multiples - multiples.round()) < 1e-6) & (multiples > 0.5)
    fits = on_grid.sum(axis=0) >= _ON_THE_GRID * max(len(multiples), 1)
    return float(_TICKS[fits].max(initial=0.0))


def drop_ticks(sieve: Sieve) -> None:
    """Drop time values of one tick, since an exchange settles a worthless option there too.

    Such a price stays where the smile inside it makes it a tick by rounding alone.
    """
    q = sieve.kept
    has_no_spread = ~(q["ask"] > q["bid"])
    lowest = q[has_no_spread & (q["price"] == q["price"].min())]
    has_floor = lowest.groupby(["maturity", "type"]).size().max() >= _AT_A_FLOOR
    floor = max(price_tick(q), q["price"].min() if has_floor else 0.0)
    numeraire = q["discount"] * q["forward"]
    is_bound = has_no_spread & (q["value"] * numeraire <= floor * (1 + 1e-6))
    if not is_bound.any():
        return
    vol = smile_vols(q, q["implied_vol"].mask(is_bound).to_numpy())
    on_the_smile = numeraire * black.time_value(
        q["strike"] / q["forward"], vol * np.sqrt(q["maturity"])
    )
    sieve.drop(Reason.ONE_TICK, is_bound & ~(on_the_smile >= floor / 2))


def drop_stale(sieve: Sieve, check_parity: bool) -> None:
    """Drop only what the quotes around it contradict by far more than their spreads."""
    q = sieve.kept.sort_values("strike")
    deviation = q["implied_vol"] * np.sqrt(q["maturity"])
    vega = black.vega(q["strike"] / q["forward"], deviation) * q["forward"] * q["discount"]
    # Without a spread, allow a tenth of the vol, and more where prices are mere ticks.
    unquoted = 0.1 * deviation * vega + 1e-4 * q["forward"]
    width = q["ask"] - q["bid"]
    usual = width.groupby([q["maturity"], q["type"]]).transform("median")
    q = q.assign(slack=np.maximum(width, usual / 2).where(width > 0, unquoted))
    stale = pd.Series(False, q.index)
    for (_, side), strip in q.groupby(["maturity", "type"]):
        strike, price, slack = (strip[name].to_numpy() for name in ("strike", "price", "slack"))
        stale[strip.index[_outliers(strike, price, slack, 1 if side == "call" else -1)]] = True
    sieve.drop(Reason.AGAINST_NEIGHBOURS, stale.loc[sieve.kept.index])
    if check_parity:
        q = q[~stale]
        outside = is_out_of_the_money(q)
        value = q["value"] * q["discount"] * q["forward"]
        contract = [q["maturity"], q["strike"]]
        twin = value.where(outside).groupby(contract).transform("first")
        broken = (value - twin).abs() > q["slack"].groupby(contract).transform("sum")
        sieve.drop(Reason.AGAINST_PARITY, broken.loc[sieve.kept.index])


def _outliers(strike: NDArray, price: NDArray, slack: NDArray, sign: int) -> NDArray:
    """Return the quotes to drop, taking each time the one in the most arbitrages."""
    alive = np.arange(len(strike))
    gaps = np.array(
        [g for g in itertools.product(range(1, _WINDOW), repeat=2) if sum(g) <= _WINDOW]
    )
    while len(alive) >= _MIN_FOR_OUTLIERS:
        k = strike[alive]
        low = (price - slack)[alive]
        high = (price + slack)[alive]
        middle = np.arange(len(k))[:, None]
        a, b, c = np.broadcast_arrays(middle - gaps[:, 0], middle, middle + gaps[:, 1])
        a, b, c = (index[(a >= 0) & (c < len(k))] for index in (a, b, c))
        share = (k[c] - k[b]) / (k[c] - k[a])
        butterfly = low[b] > share * high[a] + (1 - share) * high[c]
        members = [a[butterfly], b[butterfly], c[butterfly]]
        for gap in range(1, _WINDOW + 1):
            left = np.arange(len(k) - gap)
            dear, cheap = (left, left + gap)[::sign]
            vertical = (low[cheap] > high[dear]) | (
                low[dear] - high[cheap] > k[left + gap] - k[left]
            )
            members += [dear[vertical], cheap[vertical]]
        counts = np.bincount(np.concatenate(members), minlength=len(k))
        if counts.max() < _MIN_VIOLATIONS:
            break
        # Peaks far enough apart share no arbitrage, so they can go together.
        reach = np.pad(counts + np.linspace(0, 0.5, len(k)), _WINDOW)
        windows = np.lib.stride_tricks.sliding_window_view(reach, 2 * _WINDOW + 1)
        alive = alive[(windows.argmax(axis=1) != _WINDOW) | (counts < _MIN_VIOLATIONS)]
    return np.setdiff1d(np.arange(len(strike)), alive)
