"""Forwards, a rate and European-equivalent prices from American quotes, at flat vols.

These are the reader's first estimates. A fit takes the premiums again under its local vol.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import softmax

from lvgp.arrays import NDArray
from lvgp.market import black, tree
from lvgp.market.curves import Curves
from lvgp.market.exercise import european, intrinsic_value
from lvgp.market.intrinsic import STALE_SPOT
from lvgp.market.parity import implied_forward, pairs_by_expiry
from lvgp.market.selection import is_out_of_the_money

_PAIRS = 8  # Of a call and a put, nearest the money, that give an expiry's forward.
_ROUNDS = 8  # The most times that forwards and premiums are found from each other.
_RATES = np.array([-0.005, 0.01, 0.025, 0.04, 0.055, 0.075, 0.11])
"""Those that are tried first, where no rate is given."""
_RATE_PRIOR = 0.03  # The mean of the prior of that rate.
_RATE_PRIOR_SD = 0.03
_INDEPENDENT_PAIRS = 8
"""A flat vol misprices neighbouring deep puts alike, so they count as no more than this many."""
_RATE_FLOOR = 0.005
"""The sd that is left however tight the quotes are: under a skew, a flat vol misjudges a premium
by about a tenth, and so the rate that explains it."""
_FEWEST_FOR_A_RATE = 12  # Quotes that have a twin, in the last expiries.
_LARGEST_SQUARE = 25.0  # A pair counts as at most five sds from parity, since it may be stale.


def on_curves(quotes: pd.DataFrame, curves: Curves) -> pd.DataFrame:
    """Give each quote the curves' forward and discount."""
    t = quotes["maturity"].to_numpy()
    return quotes.assign(forward=curves.forward(t), discount=curves.discount(t))


def smile_vols(quotes: pd.DataFrame, vol: NDArray) -> NDArray:
    """Interpolate to every quote the vols of its expiry's out-of-the-money quotes, or of any."""
    t = quotes["maturity"].to_numpy()
    strike = quotes["strike"].to_numpy()
    result = np.full(len(vol), np.nan)
    outside = is_out_of_the_money(quotes).to_numpy()
    sound = vol > 0
    for here in (t == expiry for expiry in np.unique(t)):
        known = np.flatnonzero(here & sound & outside)
        if not len(known):
            known = np.flatnonzero(here & sound)
        if len(known):
            known = known[np.argsort(strike[known])]
            result[here] = np.interp(strike[here], strike[known], vol[known])
    return result


def with_premiums(quotes: pd.DataFrame, curves: Curves, rounds: int = 1) -> pd.DataFrame:
    """Improve `exercise_premium`, at the smile that the last premiums leave, `rounds` times."""
    quotes = on_curves(quotes, curves)
    for _ in range(rounds):
        vol = smile_vols(
            quotes, black.table_implied_vol(quotes, quotes["price"] - quotes["exercise_premium"])
        )
        quotes = quotes.assign(
            exercise_premium=tree.premiums(curves, quotes, np.nan_to_num(vol, nan=0.2))
        )
    return quotes


def paired(quotes: pd.DataFrame) -> pd.DataFrame:
    """Return the quotes whose strike has both a call and a put."""
    return quotes[quotes.groupby(["maturity", "strike"])["type"].transform("nunique") == 2]


def near_pairs(quotes: pd.DataFrame) -> pd.DataFrame:
    """Return each expiry's pairs nearest the money, where premiums are least in doubt."""
    both = paired(quotes)
    signed = both["price"] * np.where(both["type"] == "call", 1, -1)
    gap = signed.groupby([both["maturity"], both["strike"]]).transform("sum").abs()
    return both[gap.groupby(both["maturity"]).rank(method="dense") <= _PAIRS]


def parity_forwards(pairs: pd.DataFrame, curves: Curves, free: NDArray) -> tuple[Curves, NDArray]:
    """Set the `free` forwards by parity on the European equivalents of `pairs`.

    Also return their errors.
    """
    found = pairs_by_expiry(european(pairs))
    forwards = curves.forwards.copy()
    errors = np.full(len(forwards), np.nan)
    for i, t in enumerate(curves.maturities):
        if free[i] and t in found:
            forward, error = implied_forward(found[t], curves.discounts[i])
            if forward > curves.floor(t):
                forwards[i] = forward
                errors[i] = error
    return replace(curves, forwards=forwards), errors


def american_forwards(
    quotes: pd.DataFrame, curves: Curves, free: NDArray, rounds: int = _ROUNDS
) -> tuple[Curves, NDArray, pd.DataFrame]:
    """Find the forwards, and so the borrow, at which calls and puts have one vol.

    Also return their errors, and the pairs that gave them.
    """
    pairs = near_pairs(quotes).assign(exercise_premium=0.0)
    errors = np.full(len(free), np.nan)
    for _ in range(rounds if len(pairs) else 0):
        before = curves.forwards
        pairs = with_premiums(pairs, curves)
        curves, errors = parity_forwards(pairs, curves, free)
        if np.abs(curves.forwards / before - 1).max() < 1e-5:
            break
    return curves, errors, on_curves(pairs, curves)


def with_rate(curves: Curves, shift: float) -> Curves:
    """Return the curves with `shift` added to the rate that discounts."""
    return replace(curves, discounts=curves.discounts * np.exp(-shift * curves.maturities))


def implied_rate(quotes: pd.DataFrame, curves: Curves, free: NDArray) -> tuple[float, float] | None:
    """Return the flat rate at which parity holds best away from the money, and its sd.

    `curves` has a rate of zero. None if there are too few pairs.
    """
    from scipy.interpolate import PchipInterpolator  # Slow to import, and seldom needed.

    both = paired(quotes).sort_values(["maturity", "strike"])
    both = both[both["maturity"].isin(np.unique(both["maturity"])[::-1][:8])]
    if len(both) < _FEWEST_FOR_A_RATE:
        return None
    place = both.groupby("maturity")["strike"].rank(method="dense")
    stride = place.groupby(both["maturity"]).transform("max") // 12 + 1
    spread_out = both[place % stride == 0].assign(exercise_premium=0.0)

    near = near_pairs(both)

    def misfit(rate: float) -> float:
        trial = american_forwards(near, with_rate(curves, rate), free, 4)[0]
        found = pairs_by_expiry(european(with_premiums(spread_out, trial, 3)))
        gaps = [
            (p.difference - trial.discount(t) * (trial.forward(t) - p.strike)) / p.error
            for t, p in found.items()
        ]
        return float(np.mean(np.minimum(np.concatenate(gaps) ** 2, _LARGEST_SQUARE)))

    rates = _RATES
    misfits = np.array([misfit(rate) for rate in _RATES])
    finer = rates[misfits.argmin()] + np.array([-0.008, -0.004, 0.004, 0.008])
    rates = np.r_[rates, finer]
    misfits = np.r_[misfits, [misfit(rate) for rate in finer]]
    grid = np.linspace(rates.min(), rates.max(), 400)
    order = np.argsort(rates)
    curve = PchipInterpolator(rates[order], misfits[order])(grid) + 1e-4
    weights = softmax(
        -_INDEPENDENT_PAIRS / 2 * np.log(curve) - ((grid - _RATE_PRIOR) / _RATE_PRIOR_SD) ** 2 / 2
    )
    mean = weights @ grid
    return float(mean), float(np.hypot(np.sqrt(weights @ (grid - mean) ** 2), _RATE_FLOOR))


def rate_response(quotes: pd.DataFrame, curves: Curves, shift: float) -> NDArray:
    """Return what a rate higher by `shift` adds to each expiry's log forward and variance."""
    distance = np.abs(np.log(quotes["strike"] / quotes["forward"]))
    near = quotes[distance.groupby(quotes["maturity"]).rank("first") <= 4]
    t = curves.maturities
    logs = []
    for step in (0.0, shift):
        trial = replace(with_rate(curves, step), forwards=curves.forwards * np.exp(step * t))
        trial = american_forwards(quotes, trial, np.ones(len(t), bool))[0]
        some = with_premiums(near, trial, 3)
        vol = black.table_implied_vol(some, some["price"] - some["exercise_premium"])
        variance = pd.Series(vol**2, near.index).groupby(near["maturity"]).mean()
        logs.append(np.log([trial.forwards, variance.to_numpy()]))
    return np.nan_to_num(logs[1] - logs[0], posinf=0, neginf=0)


def unknown_rate() -> tuple[float, float]:
    """Return the mean and the sd of a rate of which the quotes say nothing."""
    return _RATE_PRIOR, _RATE_PRIOR_SD


def european_equivalents(quotes: pd.DataFrame, curves: Curves) -> pd.DataFrame:
    """Set every quote's `exercise_premium`, at a flat vol."""
    quotes = on_curves(quotes, curves).assign(exercise_premium=0.0)
    outside = is_out_of_the_money(quotes)
    outside |= ~outside.groupby(quotes["maturity"]).transform("any")
    quotes.loc[outside, "exercise_premium"] = with_premiums(quotes[outside], curves, 2)[
        "exercise_premium"
    ]
    return pinned_to_the_smile(with_premiums(quotes, curves), curves)


def pinned_to_the_smile(quotes: pd.DataFrame, curves: Curves) -> pd.DataFrame:
    """Give a deep quote that has no vol of its own the premium that fits the smile."""
    own = black.table_implied_vol(quotes, quotes["price"] - quotes["exercise_premium"])
    terms = {name: quotes[name] for name in ("maturity", "strike", "forward", "discount")}
    on_the_smile = black.black_price(
        smile_vols(quotes, own), **terms, is_call=quotes["type"] == "call"
    )
    slack = STALE_SPOT * curves.spot
    sound = (
        quotes["ask"].fillna(quotes["price"])
        >= np.maximum(intrinsic_value(quotes, curves), on_the_smile) - slack
    )
    borrows = ~(own > 0) & sound & ~is_out_of_the_money(quotes) & np.isfinite(on_the_smile)
    # A trace of time value keeps the vol of a very deep quote defined.
    floor = (
        quotes["discount"]
        * quotes["forward"]
        * (black.intrinsic(quotes["strike"] / quotes["forward"], quotes["type"] == "call") + 1e-9)
    )
    return quotes.assign(
        exercise_premium=quotes["exercise_premium"].mask(
            borrows, quotes["price"] - np.maximum(on_the_smile, floor)
        )
    )
