"""The reasons for which a quote is dropped. Users read them in the column `reason`."""

import re
from enum import StrEnum

import pandas as pd

from lvgp.options.limits import MAX_MATURITY

MAX_VOL = 10.0
"""No quote is kept whose implied vol is higher than this."""


class Reason(StrEnum):
    """Runs store these words, so they never change."""

    OVERFULL = "more cells than the header"
    BAD_DATE = "unreadable date"
    BAD_MATURITY = "missing or unreadable maturity"
    BAD_STRIKE = "strike missing or not positive"
    BAD_TYPE = "neither call nor put"
    BAD_CARRY = "spot, forward or discount not positive and finite"
    EXPIRED = "expired"
    TOO_SHORT = "under {days} days to expiry"
    TOO_LONG = f"over {MAX_MATURITY:g} years to expiry"
    EARLIER_SNAPSHOT = "an earlier snapshot"
    NOT_FINITE = "not finite"
    NEGATIVE = "negative"
    NO_BID = "zero or missing bid"
    NO_ASK = "zero or missing ask"
    NO_PRICE = "zero or missing price"
    NO_VOL = "zero or missing implied vol"
    CROSSED = "crossed: bid above ask"
    DUPLICATE = "duplicate"
    NO_TIME_VALUE = "at or below intrinsic value"
    DEAR_CALL = "call above the discounted forward"
    DEAR_PUT = "put above the discounted strike"
    HIGH_VOL = f"implied vol above {MAX_VOL:.0%}"
    ONE_TICK = "one tick, which only bounds the price"
    AGAINST_NEIGHBOURS = "stale: an arbitrage against its neighbours"
    AGAINST_PARITY = "stale: in the money and far from put-call parity"
    FOREIGN_EXPIRY = "stale: its expiry's forward is out of line"
    FOREIGN_STRIKE = "stale: quoted on another price of the underlying"


STALE = (
    Reason.AGAINST_NEIGHBOURS,
    Reason.AGAINST_PARITY,
    Reason.FOREIGN_EXPIRY,
    Reason.FOREIGN_STRIKE,
)
_TOO_SHORT = re.compile(Reason.TOO_SHORT.format(days=r"\S+"))


def reason_of(words: str) -> str:
    """Return words that equal one `Reason`. Only `TOO_SHORT` is written with a number in it."""
    return Reason.TOO_SHORT if _TOO_SHORT.fullmatch(words) else words


def dropped_for(table: pd.DataFrame, *reasons: Reason) -> pd.Series:
    """Return whether each row of a table has one of these in its column `reason`."""
    is_chosen = {words: reason_of(str(words)) in reasons for words in table["reason"].unique()}
    return table["reason"].map(is_chosen).astype(bool)
