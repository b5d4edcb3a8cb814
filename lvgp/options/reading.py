"""The options that say how to read a file."""

from __future__ import annotations

import datetime
import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

from lvgp.errors import InputError
from lvgp.options.declaration import Settings, option
from lvgp.untyped import Given, JsonObject

if TYPE_CHECKING:
    import pandas as pd
_UNITS = ("decimal", "percent")
TRADING_DAYS = "trading-days"
YEARS_IN = {
    "years": 1.0,
    "months": 1 / 12,
    "weeks": 7 / 365,
    "days": 1 / 365,
    TRADING_DAYS: 1 / 252,
}
"""The years in one of each unit of maturity."""
FILE_OPTIONS = ("rate", "dividends")
"""Reading options that may be a file or a table. A record holds `A_TABLE` for the latter."""
A_TABLE = "a table"


@dataclass(frozen=True)
class FormatOptions(Settings):
    """How a file is written, where it leaves that ambiguous."""

    sheet: str | int | None = option(None, "The worksheet to read.")
    column: Mapping[str, str] = option(
        None, "The file's header for each name that is not recognised, as NAME=HEADER.", dict
    )
    date_order: str | None = option(None, "For dates such as 01/02/2024.", choices=("dmy", "mdy"))
    decimal: str | None = option(
        None, "The decimal mark, for numbers such as 1,234.", choices=("point", "comma")
    )
    encoding: str | None = option(None, "The text encoding, such as cp1252.")


@dataclass(frozen=True)
class ReadOptions(FormatOptions):
    """What an option chain's file does not hold, or leaves ambiguous."""

    date: str | datetime.date | None = option(
        None, "The quote date. In a file with several, the one to read."
    )
    expiry: str | datetime.date | None = option(
        None, "The expiry of a file that names none. In other files, the one to read."
    )
    expiry_rule: str | None = option(
        None, "The day of a contract month, such as third-friday, where the market's is not known."
    )
    settlement_time: str | datetime.time | None = option(
        None,
        "When contracts settle, as HH:MM, where neither the file nor the market's record says.",
    )
    spot: float | None = option(None, "The underlying's price.", float)
    rate: float | str | os.PathLike | pd.DataFrame | None = option(
        None, "A continuous rate as a decimal, or a file or table with a curve of them."
    )
    dividend: float | None = option(None, "A continuous dividend yield as a decimal.", float)
    underlying: str | None = option(
        None, "The underlying or root to read. In a file that names none, it tells the market."
    )
    calendar: str | None = option(
        None,
        "When variance accrues: an exchange's code, weekdays, or none for evenly. By default the "
        "symbols' exchange; none for crypto, undated quotes and the paper's preset; else weekdays.",
    )
    min_days: float = option(7, "Quotes with fewer days to expiry are dropped.", float)
    american: bool = option(False, "The options are American, whatever the file says.", bool)
    european: bool = option(False, "The options are European, whatever the file says.", bool)
    dividends: str | os.PathLike | pd.DataFrame | None = option(
        None, "A file or table of cash dividends: ex_date or maturity, and amount."
    )
    futures: bool = option(False, "Each expiry has a future of its own as its underlying.", bool)
    margined: bool = option(
        False, "The options are margined like futures, so no premium is discounted.", bool
    )
    parity: bool = option(
        False, "Take forwards and discounts from put-call parity, not the file's columns.", bool
    )
    vol_unit: str | None = option(None, "The unit of implied vols.", choices=_UNITS)
    rate_unit: str | None = option(None, "The unit of the rates in a file.", choices=_UNITS)
    maturity_unit: str | None = option(
        None, "The unit of maturities that are plain numbers.", choices=tuple(YEARS_IN)
    )
    strike_unit: str | None = option(
        None,
        "The unit of strikes; percent is of the spot.",
        choices=("currency", "cents", "thousandths", "percent"),
    )
    price_unit: str | None = option(
        None,
        "The unit of prices; percent is of the spot.",
        choices=("currency", "cents", "coin", "percent"),
    )
    delta_convention: str = option(
        "spot",
        "For vols quoted by delta; `premium` marks premium-adjusted deltas.",
        choices=("spot", "forward", "spot-premium", "forward-premium"),
    )
    atm_convention: str = option(
        "straddle",
        "Their at-the-money strike; that of a straddle has no delta.",
        choices=("straddle", "forward", "spot"),
    )
    butterfly: str = option(
        "smile",
        "Whether their butterflies are the smile's, or brokers' one-vol strangles.",
        choices=("smile", "market"),
    )
    matrix_rows: str | None = option(
        None, "What the rows of an implied-vol matrix are.", choices=("maturity", "strike")
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.american and self.european:
            raise InputError("Give --american or --european, not both.")
        if self.settlement_time is not None:
            object.__setattr__(self, "settlement_time", _time_of_day(self.settlement_time))
        if self.expiry_rule is not None:
            rule = re.sub(r"[\s_]+", "-", str(self.expiry_rule).strip().lower())
            object.__setattr__(self, "expiry_rule", rule)
        if self.spot is not None and not 0 < self.spot < math.inf:
            raise InputError(f"--spot is {self.spot}; give a positive number.")
        if not 0 <= self.min_days < math.inf:
            raise InputError(f"--min-days is {self.min_days}; give zero or more days.")

    def stated(self) -> JsonObject:
        """Return the options that differ from their defaults, for JSON.

        Paths keep only their name.
        """

        def plain(name: str, value: Given) -> Given:
            if hasattr(value, "columns"):
                return A_TABLE
            if name in FILE_OPTIONS and isinstance(value, str | os.PathLike):
                return os.path.basename(value)
            return value

        default = ReadOptions()
        values = {f.name: plain(f.name, getattr(self, f.name)) for f in fields(self)}
        changed = {name: x for name, x in values.items() if x != getattr(default, name)}
        return json.loads(json.dumps(changed, default=str))


def _time_of_day(value: Given) -> str:
    """Return a settlement time as HH:MM."""
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(value).strip())
    if not match:
        raise InputError(f"--settlement-time is {value!r}; write it as HH:MM, such as 12:00.")
    return f"{int(match[1]):02}:{match[2]}"
