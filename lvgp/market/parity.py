"""Forwards and discounts from put-call parity, C - P = D (F - K)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray

_RATE_PRIOR = 0.02  # The mean of the prior of the rates' level.
_RATE_PRIOR_SD = 0.05
_RATE_SCATTER = 0.001
"""How far one expiry's rate may truly stand from the curve through its neighbours."""
_SHARED_SHIFT = 0.3
"""In half-spreads, how far the mids of an expiry may lean one way."""
_TIGHTEST = 16  # A forward rests on at most this many pairs,
_WIDER = 2.0  # each at most so much wider than the third best.
_INDEPENDENT_PAIRS = 4
"""Neighbouring mids err together, so more pairs than this make a forward no surer."""
_UNDISCOUNTED = 0.3
"""Parity's slope shows all of a discount for European options, and near the money over half of it
for American ones. Options that surely show less than this share are margined."""
_NEAR_PAIRS = 5  # Those that show whether options are margined.
_HIGHEST_RATE = 0.2  # The highest interest rate that is thought possible.
_MAD_TO_SD = 1.48  # A Gaussian's sd over its median absolute deviation.
_TUKEY = 4.7  # In sds. Tukey's weight is zero past it, and is then 95% efficient.
_RATE_BEND = 0.007  # The sd of the rate curve's smooth departure from its level.
_REWEIGHTINGS = 8


class Pairs(NamedTuple):
    """One expiry's strikes with both sides quoted."""

    strike: NDArray
    difference: NDArray  # The call's mid less the put's.
    error: NDArray  # Of that difference, from the spreads.


def most_interest(maturity: pd.Series, amount: pd.Series) -> pd.Series:
    """Return the most that discounting could take off an amount, before any rate is known."""
    return -np.expm1(-_HIGHEST_RATE * maturity) * amount


def pairs_by_expiry(quotes: pd.DataFrame) -> dict[float, Pairs]:
    """Return the strikes that have both a call and a put, by maturity."""
    half = ((quotes["ask"] - quotes["bid"]) / 2).fillna(0)
    quotes = quotes[["maturity", "strike", "type", "price"]].assign(half=half)
    calls, puts = (quotes[quotes["type"] == side].drop(columns="type") for side in ("call", "put"))
    both = calls.merge(puts, on=["maturity", "strike"]).to_numpy(float)
    both = both[np.argsort(both[:, 1])]
    result = {}
    for maturity in np.unique(both[:, 0]):
        _, strike, call, call_half, put, put_half = both[both[:, 0] == maturity].T
        difference = call - put
        error = np.hypot(call_half, put_half)
        # A locked pair is no surer than the tight ones, and prices alone have only their rounding.
        tight = np.quantile(error[error > 0], 0.02) if error.any() else 0.0
        error = np.maximum(error, max(tight, 1e-5 * np.median(strike)))
        # Stale quotes gather deep in the money, where the difference is large.
        straddle = np.quantile(call + put, 0.1)
        result[float(maturity)] = Pairs(
            strike, difference, error * np.hypot(1, difference / straddle / 4)
        )
    return result


def _biweights(residuals: NDArray, error: NDArray) -> tuple[NDArray, float]:
    """Return Tukey's weights over error^2, which are zero for outliers, and their scale."""
    scale = max(_MAD_TO_SD * float(np.median(np.abs(residuals / error))), 0.1)
    return np.maximum(1 - (residuals / error / scale / _TUKEY) ** 2, 0) ** 2 / error**2, scale


def _slope(pairs: Pairs) -> tuple[float, float]:
    """Return the discount and its standard error, by reweighting from a repeated-median line."""
    strike, difference, error = pairs
    if len(strike) < 3:
        return 1.0, np.inf
    best = np.argsort(error)[:60]
    run, rise = (values[best, None] - values[best] for values in (strike, difference))
    apart = ~np.eye(len(best), dtype=bool)
    discount = -np.median(np.median((rise[apart] / run[apart]).reshape(len(best), -1), axis=1))
    residuals = difference + discount * strike - np.median((difference + discount * strike)[best])
    # Wide quotes err together, so a shift in proportion to the spread is fitted beside the line.
    terms = np.column_stack([np.ones(len(strike)), strike[best[0]] - strike, error])
    for _ in range(_REWEIGHTINGS):
        weights, scale = _biweights(residuals, error)
        if (weights > 0).sum() < 2:
            return 1.0, np.inf
        information = terms.T * weights @ terms + np.diag([0, 0, (scale / _SHARED_SHIFT) ** 2])
        covariance = np.linalg.inv(information)
        fitted = covariance @ (terms.T * weights @ difference)
        discount = fitted[1]
        residuals = difference - terms @ fitted
    # Neighbouring mids err together, so they count as no more than ten observations.
    return discount, max(scale, 0.3) * np.sqrt(max(len(strike) / 10, 1) * abs(covariance[1, 1]))


def implied_discounts(pairs: dict[float, Pairs], maturity: NDArray) -> NDArray | None:
    """Return the discount at each maturity, or None if no expiry has three sound pairs.

    A short expiry says almost nothing about its rate, so rates are smoothed across expiries, each
    weighted by its precision, and those far from the rest count for less.
    """
    slopes = [(t, *_slope(expiry)) for t, expiry in pairs.items()]
    sound = [(t, d, sd) for t, d, sd in slopes if np.isfinite(sd) and 0.05 < d < 1.5]
    if not sound:
        return None
    t, discount, sd = np.array(sound).T
    rate = -np.log(discount) / t - _RATE_PRIOR
    variance = (sd / discount / t) ** 2 + _RATE_SCATTER**2

    def covariance(a: NDArray) -> NDArray:
        gap = np.abs(np.sqrt(a)[:, None] - np.sqrt(t))
        return _RATE_PRIOR_SD**2 + _RATE_BEND**2 * (1 + 2 * gap) * np.exp(-2 * gap)

    inflation = np.ones(len(t))
    for _ in range(6):
        weights = np.linalg.solve(covariance(t) + np.diag(variance * inflation), rate)
        inflation = np.maximum((rate - covariance(t) @ weights) ** 2 / variance / 2, 1)
    return np.exp(-(_RATE_PRIOR + covariance(maturity) @ weights) * maturity)


def is_undiscounted(
    pairs: dict[float, Pairs], maturity: NDArray, discounts: NDArray, tick: float
) -> bool:
    """Return whether calls less puts fall one for one with the strike, in spite of `discounts`.

    Rounding to a `tick` can give that slope exactly, so it limits what the pairs can show.
    """
    information = evidence = 0.0
    for t, discount in zip(maturity, discounts, strict=True):
        if t in pairs:
            near = np.sort(np.argsort(np.abs(pairs[t].difference))[:_NEAR_PAIRS])
            slope, sd = _slope(Pairs(*(column[near] for column in pairs[t])))
            sd = max(sd, tick / max(np.ptp(pairs[t].strike[near]), tick, 1e-300))
            information += ((1 - discount) / sd) ** 2
            evidence += (1 - discount) * (1 - slope) / sd**2
    return bool(abs(evidence) + 2 * np.sqrt(information) < _UNDISCOUNTED * information)


def implied_forward(pairs: Pairs, discount: float) -> tuple[float, float]:
    """Return the forward and its standard error, from the tightest pairs."""
    best = np.argsort(pairs.error, kind="stable")[:_TIGHTEST]
    best = best[pairs.error[best] <= _WIDER * pairs.error[best[:3]].max()]
    forwards = (pairs.strike + pairs.difference / discount)[best]
    error = pairs.error[best] / discount
    order = np.argsort(forwards)
    running = np.cumsum(error[order] ** -2.0)
    forward = forwards[order][np.searchsorted(running, running[-1] / 2)]
    for _ in range(_REWEIGHTINGS):
        weights = _biweights(forwards - forward, error)[0]
        if not weights.any():
            weights = error**-2.0
        forward = np.average(forwards, weights=weights)
    count = weights.sum() ** 2 / (weights @ weights)
    # Few pairs cannot show their scatter, so a typical one counts as one more observation.
    squares = count * np.average((forwards - forward) ** 2, weights=weights)
    variance = (squares + (_SHARED_SHIFT * error.min()) ** 2) / count
    return float(forward), float(np.sqrt(variance / min(count, _INDEPENDENT_PAIRS)))


def parity_rate(quotes: pd.DataFrame) -> float:
    """Return the rate to the last expiry that parity alone gives, or NaN."""
    priced = quotes[
        (quotes["price"] > 0)
        & quotes["maturity"].between(1e-3, 50)
        & quotes["strike"].between(1e-12, 1e15)
    ]
    pairs = pairs_by_expiry(priced.drop_duplicates(["maturity", "strike", "type"]))
    last = np.array([max(pairs, default=1.0)])
    discount = implied_discounts(pairs, last)
    return np.nan if discount is None else float(-np.log(discount[0]) / last[0])
