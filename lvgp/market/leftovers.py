"""Quotes that are left over from another day, and so agree with each other but not with the chain.

No check on one quote or on its neighbours finds them. Put-call parity does, since it shows the
underlying that each pair was quoted on.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Bool

from lvgp.arrays import NDArray
from lvgp.market.cleaning import Sieve
from lvgp.market.curves import usual_rates
from lvgp.market.forwards import Carry
from lvgp.market.parity import most_interest
from lvgp.market.reasons import Reason
from lvgp.market.timing import expiry_names
from lvgp.notes import Note, WarningNote

_FAR_LEVEL = 0.25
"""A pair is foreign if its underlying is this share from the others', beyond any interest."""
_FEWEST_PAIRS = FEWEST_EXPIRIES = 3
SCORE = 6.0
"""A step between two forwards must be this many sds of their errors, and of the usual steps."""
_SMALLEST_STEP = 1e-3
"""As a share of the forward."""
_RATE_DOUBT = 0.015
"""How far the rate that carries the underlying may be above the one that discounts the options."""
_LONGEST_RUN = 4
"""The most expiries in a row that are taken for leftovers: a week's, or a month's."""
Span: TypeAlias = "slice[int, int, None]"  # A run of expiries.


def drop_foreign_strikes(sieve: Sieve) -> None:
    """Drop pairs that were quoted on quite another underlying, as they are before a split."""
    q = sieve.kept
    is_call = q["type"] == "call"
    contract = [q["maturity"], q["strike"]]
    call, put = (
        q["price"].where(side).groupby(contract).transform("first") for side in (is_call, ~is_call)
    )
    spreads = (q["ask"] - q["bid"]).fillna(0).groupby(contract).transform("sum")
    level = q["strike"] + call - put
    anchor = q["forward"].fillna(q["spot"])
    anchor = anchor.fillna(level.dropna().median())
    interest = most_interest(q["maturity"], np.maximum(q["strike"], anchor))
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
    sieve.drop(Reason.FOREIGN_STRIKE, is_foreign)


class Steps(NamedTuple):
    """How the log of the discounted forward changes on the way to each expiry."""

    sizes: NDArray  # Less what is usual nearby.
    is_rise: NDArray  # Whether it rises by more than noise could make it.
    is_jump: NDArray  # Whether it does so by more than a doubt about the rate could, too.

    @classmethod
    def of(
        cls,
        spot: float,
        t: NDArray,
        discounted: NDArray,
        errors: NDArray,
        smallest: float = _SMALLEST_STEP,
    ) -> "Steps":
        """Measure the steps from each expiry's `discounted` forward, whose relative sds are
        `errors`.
        """
        gains = np.diff(np.log(np.r_[spot, discounted]))
        spans = np.diff(t, prepend=0)
        usual = usual_rates(t, gains) * spans
        noise = np.maximum(np.hypot(errors, np.r_[0.0, errors[:-1]]), np.median(abs(gains - usual)))
        excess = gains - np.maximum(usual, 0) - np.maximum(SCORE * noise, smallest)
        return cls(gains - usual, excess > 0, excess > _RATE_DOUBT * spans)

    def run_beside(self, rise: int) -> Span:
        """Return the expiries between a step up and any step down nearby that undoes it."""
        count = len(self.sizes)
        near = np.arange(max(rise - _LONGEST_RUN, 0), min(rise + _LONGEST_RUN + 1, count))
        left_over = np.abs(self.sizes[near] / self.sizes[rise] + 1)
        partner = int(near[left_over.argmin()])
        if left_over.min() < 0.5 and 2 * abs(partner - rise) < count:
            return slice(min(rise, partner), max(rise, partner))
        return slice(rise, rise)

    def out_of_line(self, has_spot: bool) -> Bool[NDArray, "3 expiries"]:
        """Return the expiries that are foreign, that are suspect, and that follow a lone jump."""
        steps = self if has_spot else self._replace(sizes=np.r_[0.0, self.sizes[1:]])
        is_foreign, is_suspect, follows_a_jump = found = np.zeros((3, len(self.sizes)), bool)
        for rise in np.flatnonzero(steps.is_rise & (steps.sizes > 0)).tolist():
            run = steps.run_beside(rise)
            if not steps.is_jump[rise]:
                is_suspect[run] |= run.stop - run.start == 1
            elif run.start < run.stop:
                is_foreign[run] = True
            elif rise == len(self.sizes) - 1:
                # No later expiry could undo the jump, and the others agree.
                is_foreign[rise] = True
            else:
                follows_a_jump[rise] = rise > 0
        return found


def drop_foreign_expiries(sieve: Sieve, carry: Carry, now: pd.Timestamp, notes: list[Note]) -> bool:
    """Drop expiries whose forwards no dividend explains, and return whether there were any.

    The discounted forward can only fall with maturity. Where it jumps up, the expiries on one side
    are from another time, and a like step down shows which. Between expiries that lie far apart, a
    high cost of funding could make such a rise. There a lone expiry is named, but kept.
    """
    curves = carry.curves
    known = np.isfinite(carry.implied)
    if curves.futures or carry.margined or known.sum() < FEWEST_EXPIRIES:
        return False
    t = curves.maturities[known]
    forwards = carry.implied[known]
    discounted = forwards * curves.discounts[known]
    steps = Steps.of(curves.spot, t, discounted, carry.implied_sds[known] / forwards)
    is_foreign, is_suspect, follows_a_jump = steps.out_of_line(sieve.kept["spot"].notna().any())
    for rise in np.flatnonzero(follows_a_jump).tolist():
        before, after = (expiry_names(now, [end])[0] for end in t[rise - 1 : rise + 1])
        notes.append(
            WarningNote(
                f"the forward rises by {steps.sizes[rise]:.2%} from {before} to {after}, "
                "which interest does not explain. The expiries on one side may be from another "
                "time, or each expiry may have its own future; see --futures."
            )
        )

    def describe(chosen: NDArray) -> tuple[str, float]:
        """Return the names of the `chosen` expiries, and their largest gap from the others."""
        others = ~(is_foreign | is_suspect)
        line = np.interp(t[chosen], t[others], np.log(discounted[others]))
        return ", ".join(expiry_names(now, t[chosen])), np.abs(
            np.log(discounted[chosen]) - line
        ).max()

    if (is_suspect & ~is_foreign).any():
        names, gap = describe(is_suspect & ~is_foreign)
        notes.append(
            WarningNote(
                f"the quotes for {names} may be left over from another time, since their "
                f"forward is {gap:.2%} out of line with the expiries on both sides. They are kept; "
                "check their time stamps."
            )
        )
    if not is_foreign.any():
        return False
    names, gap = describe(is_foreign)
    notes.append(
        WarningNote(
            f"the quotes for {names} are dropped as left over from another time. Their "
            f"forward is {gap:.2%} out of line with the other expiries', in a way that no dividend "
            "explains."
        )
    )
    sieve.drop(Reason.FOREIGN_EXPIRY, sieve.kept["maturity"].isin(t[is_foreign]))
    return True


def foreign_maturities(dropped: pd.DataFrame) -> NDArray:
    """Return the maturities of the expiries that were dropped as leftovers."""
    return np.unique(dropped["maturity"][dropped["reason"] == Reason.FOREIGN_EXPIRY])
