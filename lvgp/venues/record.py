"""One record holds all of a market's conventions, and is found by the names in a file."""

import re
from dataclasses import dataclass
from typing import NamedTuple

AMERICAN = "american"
EUROPEAN = "european"
AT_THE_OPEN = "open"
AT_THE_CLOSE = "close"
WEEKDAYS = "weekdays"
ALWAYS_OPEN = "crypto"
"""The calendars of a market whose exchange is not known, and of one that never shuts."""
MONTH_LETTER_AND_YEAR = r"[FGHJKMNQUVXZ](?:\d\d?|20\d\d)"
_BLOOMBERG_SUFFIX = re.compile(r"( [A-Z]{2})? (INDEX|EQUITY|COMDTY|CURNCY)$")


class Session(NamedTuple):
    """Trading outside the regular hours, on the market's wall clock. It may pass midnight."""

    start: str
    end: str
    belongs_to_next_day: bool = False  # If so it runs on Sunday evening, and else on Friday's.
    since: str = "1900-01-01"


@dataclass(frozen=True)
class Market:
    """The terms of the options on one underlying, or on several that share them."""

    name: str
    exchange: str  # What a contract's symbol can show, such as `us` or `crypto`.
    calendar: str  # A code of the package exchange_calendars.
    zone: str
    source: str  # Where the terms were checked, and which of them were not.
    tickers: tuple[str, ...] = ()  # Names that mean this market in any file.
    codes: tuple[str, ...] = ()  # Names that mean it only once its exchange is known.
    is_default: bool = False  # Whether it stands for its exchange's other products.
    is_one_underlying: bool = False  # If so, all of its tickers are roots of the first.
    hours: tuple[str, str] | None = None  # The open and the close, if not the calendar's.
    other_sessions: tuple[Session, ...] = ()
    expiry_rules: tuple[tuple[str, str], ...] = ()  # From each contract month on, its rule.
    business_days: str = ""  # The calendar that those rules count on, if not `calendar`.
    postpones: bool = False  # Whether an expiry on a holiday moves later, and not earlier.
    settlement: str = AT_THE_CLOSE  # That, `AT_THE_OPEN` or HH:MM; empty if it is not known.
    morning_roots: tuple[str, ...] = ()  # Roots that settle at the open, unlike the others.
    exercise: str = ""  # Empty if it differs between contracts, or is not known.
    is_in_coin: bool = False  # Whether prices are undiscounted, and usually in the underlying.
    price_fraction: int | None = None  # The denominator of a price such as 3'35.
    is_on_futures: bool = False
    futures_suffix: str = MONTH_LETTER_AND_YEAR  # The pattern that makes CLJ25 of the code CL.
    is_margined: bool = False  # Whether premiums are left undiscounted, as a future's price is.

    def expiry_rule(self, month: str) -> str | None:
        """Return the rule for a contract month, which is written YYYY-MM."""
        return next((rule for since, rule in reversed(self.expiry_rules) if month >= since), None)

    def code_of_future(self, name: str) -> str | None:
        """Return the product's code, if `name` is that of one of its futures."""
        codes = "|".join(self.tickers + self.codes)
        match = self.is_on_futures and re.fullmatch(f"({codes}){self.futures_suffix}", name)
        return match[1] if match else None

    @property
    def afternoon_root(self) -> str | None:
        """The root of the contracts that settle at the close, where others settle at the open."""
        others = [root for root in self.tickers if root not in self.morning_roots]
        return others[0] if self.morning_roots and self.is_one_underlying and others else None


MARKETS: list[Market] = []
UNKNOWN = Market("an unknown market", "", WEEKDAYS, "", "", settlement="")


def listed(*markets: Market) -> None:
    """Make markets known to the reader."""
    MARKETS.extend(markets)


def always(rule: str) -> tuple[tuple[str, str], ...]:
    """Return the `expiry_rules` of a market whose rule has not changed."""
    return (("", rule),)


def plain_name(label: str) -> str:
    """Return a ticker without the marks that vendors add, as in `^SPX` or `SPX Index`."""
    return _BLOOMBERG_SUFFIX.sub("", label.upper().strip()).lstrip("^_$./")


def find_market(label: str, exchange: str = "", calendar: str = "") -> Market:
    """Return the market of an underlying or root.

    The same letters may be a fund in New York and a coin elsewhere. So an `exchange` that the
    symbols show limits the search, and it or a chosen `calendar` lets a short code count.
    """
    name = plain_name(label)
    candidates = [market for market in MARKETS if exchange in ("", market.exchange)]
    for market in candidates:
        if name in market.tickers:
            return market
    for market in candidates:
        if name in market.codes and (exchange or calendar == market.calendar):
            return market
        if market.code_of_future(name):
            return market
    return next((market for market in candidates if exchange and market.is_default), UNKNOWN)


def family(root: str, exchange: str = "") -> str:
    """Return a root's underlying: SPXW gives SPX, but an adjusted root such as XYZ1 stays apart."""
    name = plain_name(root)
    market = find_market(root, exchange)
    if market.is_one_underlying and name in market.tickers:
        return market.tickers[0]
    return market.code_of_future(name) or name


def settles_at_the_open(root: str) -> bool:
    """Return whether a root does so, where its underlying's other roots need not."""
    return plain_name(root) in find_market(root).morning_roots
