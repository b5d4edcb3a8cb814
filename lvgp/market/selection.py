"""Which of the clean quotes each preset fits. Each function says why it leaves a quote out."""

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.market import black
from lvgp.market.curves import Curves
from lvgp.market.exercise import is_pinned
from lvgp.venues.record import AMERICAN

_CONTRACT = ["maturity", "strike"]
_CLEAR_OF_THE_FLOOR = 1.05  # A strike must be this many times the cash dividends to come.


def is_out_of_the_money(quotes: pd.DataFrame) -> pd.Series:
    """Return whether each quote is a call above the forward, or a put below it."""
    return (quotes["type"] == "call") == (quotes["strike"] >= quotes["forward"])


def select_market(quotes: pd.DataFrame) -> pd.Series:
    """Return why each quote is left out of a market's fit, or nothing if it is fitted."""
    outside = is_out_of_the_money(quotes)
    reason = pd.Series("", quotes.index, dtype=object)
    # In the money and bid under intrinsic value, a quote says only that its twin is cheap.
    moneyness = quotes["strike"] / quotes["forward"]
    floor = black.intrinsic(moneyness, quotes["type"] == "call") * quotes["forward"]
    wing = outside.groupby([quotes["maturity"], moneyness >= 1]).transform("any")
    empty = (
        ~outside & wing & (quotes["bid"] - quotes["exercise_premium"] <= floor * quotes["discount"])
    )
    if len(quotes):
        curves = Curves.from_quotes(quotes)
        reason[quotes["strike"] <= _CLEAR_OF_THE_FLOOR * curves.floor(quotes["maturity"])] = (
            "under the dividends to come"
        )
        reason[(quotes["exercise"] == AMERICAN) & is_pinned(quotes, curves)] = (
            "bid at what exercise pays"
        )
    reason[empty] = "in the money, with no time value in its bid"
    reason[_has_better_twin(quotes, outside)] = "in the money, and its twin is quoted"
    return reason


def select_paper(quotes: pd.DataFrame, strikes: int, maturities: int) -> pd.Series:
    """Return why each quote is left out by the paper's filter, and its choice of a grid."""
    reason = pd.Series("", quotes.index, dtype=object)
    reason[~quotes["implied_vol"].between(0.05, 1.0)] = "implied vol outside 5% to 100%"
    passed = quotes[reason == ""]
    twin = _has_better_twin(passed, passed["type"] == "call")
    reason[twin.index[twin]] = "a put whose call is quoted"
    passed = quotes[reason == ""]
    if passed.empty:
        raise InputError("No quote passes the paper's filter (implied vol of 5% to 100%).")
    on_grid = passed[passed["strike"].isin(_select_strikes(passed, strikes))]
    counts = on_grid.groupby("maturity").size().sort_values(ascending=False, kind="stable")
    chosen = on_grid.index[on_grid["maturity"].isin(counts.index[:maturities])]
    reason[passed.index.difference(chosen)] = "outside the paper's selection"
    return reason


def _has_better_twin(quotes: pd.DataFrame, preferred: pd.Series) -> pd.Series:
    """Return whether each quote is not `preferred`, while its strike has one that is."""
    return ~preferred & preferred.groupby([quotes[name] for name in _CONTRACT]).transform("any")


def _select_strikes(quotes: pd.DataFrame, count: int) -> list[float]:
    """Grow a range by the most quoted strike outside it; ties go to the nearest the spot.

    If the range swallows every strike before there are `count`, the best inside it fill up.
    """
    sizes = quotes.groupby("strike").size()
    distance = np.abs(sizes.index.to_numpy() - quotes["spot"].iloc[0])
    ranked = list(sizes.index[np.lexsort((distance, -sizes.to_numpy()))])
    chosen = ranked[:1]
    for strike in ranked[1:]:
        if len(chosen) < count and not min(chosen) <= strike <= max(chosen):
            chosen.append(strike)
    return (chosen + [strike for strike in ranked if strike not in chosen])[:count]


def as_calls(quotes: pd.DataFrame) -> pd.DataFrame:
    """Turn puts into calls, by put-call parity."""
    parity = quotes["discount"] * (quotes["forward"] - quotes["strike"])
    shift = parity.where(quotes["type"] == "put", 0.0)
    moved = {name: quotes[name] + shift for name in ("bid", "ask", "price")}
    return quotes.assign(type="call", **moved)
