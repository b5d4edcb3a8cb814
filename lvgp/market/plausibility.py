"""Warnings for a reading that no market would give, or that the vendor's own figures deny."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr

from lvgp.market.reasons import Reason, dropped_for
from lvgp.notes import ImplausibleNote, WarningNote

_VOLS = (0.025, 3.0)  # The range of any market's vol near the money.
_RATES = (-0.02, 0.2)  # The range of any market's interest rate.
_YEARS = 20.0  # Few chains reach further.
_DOLLAR_RATES_SINCE = pd.Timestamp("2022-07-01")
"""Since then, dollar rates have been well above zero."""
_MOST_DROPPED = 0.5  # As a share of the quotes.
_BY_CHOICE = (
    Reason.TOO_SHORT,
    Reason.EARLIER_SNAPSHOT,
    Reason.EXPIRED,
    Reason.NO_VOL,
    Reason.ONE_TICK,
)
"""Quotes that are dropped for these reasons are no sign of a wrong reading."""
_FAR_VOLS = 0.35
"""In the log of their ratio, a gap from the vendor's vols that no convention explains."""
_FAR_DELTAS = 0.2  # Likewise, a gap from the vendor's deltas.


def doubts(kept: pd.DataFrame, dropped: pd.DataFrame, now: pd.Timestamp) -> Iterator[WarningNote]:
    """Yield a warning for each sign that the quotes were read wrongly."""
    deviation = kept["implied_vol"] * np.sqrt(kept["maturity"])
    d1 = np.log(kept["forward"] / kept["strike"]) / deviation + deviation / 2
    near = kept[
        np.log(kept["forward"] / kept["strike"]).abs().groupby(kept["maturity"]).rank() <= 8
    ]
    if not _VOLS[0] < (vol := near["implied_vol"].dropna().median()) < _VOLS[1]:
        yield ImplausibleNote(
            f"vols near the money are {vol:.1%}; check --maturity-unit and --price-unit."
        )
    if (longest := kept["maturity"].max()) > _YEARS:
        yield WarningNote(
            f"the longest maturity is {longest:.0f} years; check its unit with --maturity-unit."
        )
    rate = -np.log(kept["discount"][kept["maturity"].idxmax()]) / longest
    in_dollars = (
        (kept["exchange"] == "us").any()
        and now >= _DOLLAR_RATES_SINCE
        and not kept["rate_sd"].any()
    )
    if not (-0.002 if in_dollars else _RATES[0]) < rate < _RATES[1]:
        yield WarningNote(f"the interest rate comes out at {rate:.1%}; check it, or pass --rate.")
    reasons = dropped["reason"][~dropped_for(dropped, *_BY_CHOICE)]
    if len(reasons) > _MOST_DROPPED * (total := len(reasons) + len(kept)):
        yield WarningNote(
            f"{len(reasons):,} of {total:,} quotes are dropped, most as: {reasons.mode()[0]}."
        )

    ratios = near["implied_vol"] / near["vendor_vol"].where(near["vendor_vol"] > 0.001)
    ratio = ratios.dropna().median()
    if min(abs(np.log(ratio * scale)) for scale in (1, 100)) > _FAR_VOLS:
        yield WarningNote(
            "the file's own implied vols differ much from these; check --date and the units."
        )
    theirs = near["delta"].abs().where(lambda delta: delta > 0)
    ours = ndtr(d1[near.index] * np.where(near["type"] == "call", 1, -1))
    if (theirs / (100 if theirs.max() > 1.5 else 1) - ours).dropna().abs().median() > _FAR_DELTAS:
        yield WarningNote(
            "the file's own deltas differ much from these; check --spot and the strikes."
        )
    days = 365 * kept["maturity"]
    stated = kept["days"]
    # A vendor may count trading days.
    if ((stated > 1.1 * days + 2) | (stated < 0.6 * days - 2)).mean() > 0.5:
        yield ImplausibleNote(
            "the file's own days to expiry differ from these; check --date and --date-order."
        )
