"""Quotes that are left over from another day, and so agree with each other but not with the chain.

No check on one quote or on its neighbours finds them. Put-call parity does, since it shows the
underlying that each pair was quoted on.
"""

from typing import Any

import numpy as np
import pandas as pd

from lvgp.market.cleaning import Sieve
from lvgp.market.curves import usual_rates
from lvgp.market.forwards import Carry
from lvgp.market.timing import expiry_names

_FOREIGN_EXPIRY = "stale: its expiry's forward is out of line"
_FAR_LEVEL = 0.25
"""A pair is foreign if its underlying is this share from the others', beyond any interest."""
_HIGHEST_RATE = 0.2
_FEWEST_PAIRS = 3
_SCORE = 6.0
"""A step between two forwards must be this many sds of their errors, and of the usual steps."""
_SMALLEST_STEP = 1e-3
"""As a share of the forward."""
_RATE_DOUBT = 0.015
"""How far the rate that carries the underlying may be above the one that discounts the options."""
_LONGEST_RUN = 4
"""The most expiries in a row that are taken for leftovers: a week's, or a month's."""


def drop_foreign_strikes(sieve: Sieve) -> None:
    """Drop pairs that were quoted on quite another underlying, as they are before a split."""
    q = sieve.kept
    is_call = q["type"] == "call"
    contract = [q["maturity"], q["strike"]]
    call, put = (
        q["price"].where(side).groupby(contract).transform("first") for side in (is_call, ~is_call)
    )
    spreads = (q["ask"] - q["bid"]).fillna(0).groupby(contract).transform("sum")
    level, anchor = q["strike"] + call - put, q["forward"].fillna(q["spot"])
    anchor = anchor.fillna(level.median())
    interest = -np.expm1(-_HIGHEST_RATE * q["maturity"]) * np.maximum(q["strike"], anchor)
    is_far = (level - anchor).abs() > _FAR_LEVEL * anchor + interest + spreads
    is_near = (level - anchor).abs() < _FAR_LEVEL / 2 * anchor
    is_far &= (is_near & is_call).groupby(q["maturity"]).transform("sum") >= _FEWEST_PAIRS
    if not is_far.any():
        return
    # One stale side breaks parity too. The other side stays, unless it is too dear for its strike.
    is_outside = is_call == (q["strike"] >= anchor)
    is_foreign = is_far & ~is_outside
    for _, strip in q[is_outside].groupby(["maturity", "type"]):
        outwards = strip.sort_values("strike", ascending=strip["type"].iloc[0] == "call")
        cheapest = outwards["ask"].fillna(outwards["price"]).where(is_near).cummin().ffill()
        is_dear = outwards["bid"].fillna(outwards["price"]) > cheapest
        is_foreign[outwards.index] = is_dear & is_far[outwards.index]
    sieve.drop("stale: quoted on another price of the underlying", is_foreign)


def drop_foreign_expiries(sieve: Sieve, carry: Carry, now: Any, notes: list[str]) -> bool:
    """Drop expiries whose forwards no dividend explains, and return whether there were any.

    The discounted forward can only fall with maturity. Where it jumps up, the expiries on one side
    are from another time, and a like step down shows which.
    """
    curves, known = carry.curves, np.isfinite(carry.implied)
    if curves.futures or carry.margined or known.sum() < _FEWEST_PAIRS:
        return False
    t = curves.maturities[known]
    worth = carry.implied[known] * curves.discounts[known]
    has_spot = sieve.kept["spot"].notna().any()
    gains = np.diff(np.log(np.r_[curves.spot, worth]))
    spans = np.diff(t, prepend=0)
    usual = usual_rates(t, gains) * spans
    errors = carry.implied_sds[known] / carry.implied[known]
    noise = np.hypot(errors, np.r_[0.0, errors[:-1]])
    least = np.maximum(_SCORE * np.maximum(noise, np.median(np.abs(gains - usual))), _SMALLEST_STEP)
    is_jump = gains > np.maximum(usual, 0) + _RATE_DOUBT * spans + least
    steps = np.where(np.arange(len(t)) > 0, gains - usual, has_spot * (gains - usual))
    is_foreign = np.zeros(len(t), bool)
    for jump in np.flatnonzero(is_jump & (steps > 0)):
        run = _run_beside(int(jump), steps)
        is_foreign[run] = True
        if run.start == run.stop and jump > 0:
            before, after = expiry_names(now, t[jump - 1 : jump + 1])
            notes.append(
                f"Warning: the forward rises by {steps[jump]:.2%} from {before} to {after}, "
                "which interest does not explain. The expiries on one side may be from another "
                "time, or each expiry may have its own future; see --futures."
            )
    if not is_foreign.any():
        return False
    line = np.interp(t[is_foreign], t[~is_foreign], np.log(worth[~is_foreign]))
    gap = np.abs(np.log(worth[is_foreign]) - line).max()
    notes.append(
        f"Warning: the quotes for {', '.join(expiry_names(now, t[is_foreign]))} are dropped as "
        f"left over from another time. Their forward is {gap:.2%} out of line with the other "
        "expiries', in a way that no dividend explains."
    )
    sieve.drop(_FOREIGN_EXPIRY, sieve.kept["maturity"].isin(t[is_foreign]))
    return True


def _run_beside(jump: int, steps: np.ndarray) -> slice:
    """Return the expiries between a step up and the step down that undoes it, if one is near.

    Step i leads to expiry i. A jump to the last expiry needs none, if the others agree.
    """
    near = np.arange(max(jump - _LONGEST_RUN, 0), min(jump + _LONGEST_RUN + 1, len(steps)))
    left_over = np.abs(steps[near] / steps[jump] + 1)
    partner = int(near[left_over.argmin()])
    if left_over.min() < 0.5 and 2 * abs(partner - jump) < len(steps):
        return slice(min(jump, partner), max(jump, partner))
    return slice(jump, jump + (jump == len(steps) - 1))


def foreign_maturities(dropped: pd.DataFrame) -> np.ndarray:
    """Return the maturities of the expiries that were dropped as leftovers."""
    return np.unique(dropped["maturity"][dropped["reason"] == _FOREIGN_EXPIRY])
