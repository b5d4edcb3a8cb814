"""The clean quote table, the options for reading one, and the record of how it was read."""

import datetime
import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, TypeAlias

import pandas as pd

from lvgp.errors import InputError, require_choice

COLUMNS = [
    *("date", "maturity", "strike", "type", "bid", "ask", "price"),
    *("spot", "forward", "discount", "implied_vol"),
]
MAX_BYTES = 256 * 2**20
MAX_ROWS = 1_000_000
MAX_QUOTES = 200_000
MAX_EXPIRIES = 256
MAX_MATURITY = 50.0

Source: TypeAlias = str | os.PathLike | pd.DataFrame


@dataclass(frozen=True)
class ReadOptions:
    """What a file does not hold, or leaves ambiguous.

    Attributes:
        date: The quote date. In a file with several, the one to read.
        expiry: The expiry of a file that names none. In other files, the one to read.
        spot: The underlying's price.
        rate: A continuous rate as a decimal, or a file or table with a curve of them.
        dividend: A continuous dividend yield as a decimal.
        underlying: The underlying or root to read, where a file has several.
        sheet: The worksheet to read.
        column: The file's header for each name that is not recognised.
        min_days: Quotes with fewer days to expiry are dropped.
        american: Accept the out-of-the-money quotes of American options as if European.
        parity: Take forwards and discounts from put-call parity, ignoring the file's columns.
        date_order: `dmy` or `mdy`, for dates such as 01/02/2024.
        decimal: The decimal mark, `point` or `comma`, for numbers such as 1,234.
        vol_unit: `decimal` or `percent`.
        rate_unit: `decimal` or `percent`, for a curve file.
        matrix_rows: What the rows of an implied-vol matrix are: `maturity` or `strike`.
        encoding: The text encoding.
    """

    date: str | datetime.date | None = None
    expiry: str | datetime.date | None = None
    spot: float | None = None
    rate: float | Source | None = None
    dividend: float | None = None
    underlying: str | None = None
    sheet: str | int | None = None
    column: Mapping[str, str] = field(default_factory=dict)
    min_days: float = 7
    american: bool = False
    parity: bool = False
    date_order: str | None = None
    decimal: str | None = None
    vol_unit: str | None = None
    rate_unit: str | None = None
    matrix_rows: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        units = ("decimal", "percent")
        for name, choices in {
            "date_order": ("dmy", "mdy"),
            "decimal": ("point", "comma"),
            "vol_unit": units,
            "rate_unit": units,
            "matrix_rows": ("maturity", "strike"),
        }.items():
            if getattr(self, name) is not None:
                require_choice("--" + name.replace("_", "-"), getattr(self, name), choices)
        if self.spot is not None and not 0 < self.spot < math.inf:
            raise InputError(f"--spot is {self.spot}; give a positive number.")
        if not 0 <= self.min_days < math.inf:
            raise InputError(f"--min-days is {self.min_days}; give zero or more days.")

    def stated(self) -> dict[str, Any]:
        """The options that differ from their defaults, fit for JSON. Paths keep only their name."""

        def plain(name: str, value: Any) -> Any:
            if isinstance(value, pd.DataFrame):
                return "a table"
            if name == "rate" and isinstance(value, str | os.PathLike):
                return os.path.basename(value)
            return dict(value) if name == "column" else value

        default = ReadOptions()
        values = {f.name: plain(f.name, getattr(self, f.name)) for f in fields(self)}
        changed = {name: x for name, x in values.items() if x != getattr(default, name)}
        return json.loads(json.dumps(changed, default=str))


@dataclass(frozen=True, eq=False)
class Reading:
    """How a table came from its file."""

    source: str
    quotes_read: int
    notes: tuple[str, ...]
    dropped: pd.DataFrame
    listed: pd.DataFrame
    """Every live contract before cleaning. The VIX needs the zero bids."""
    options: dict[str, Any]

    @property
    def drop_counts(self) -> dict[str, int]:
        return {str(why): int(n) for why, n in self.dropped["reason"].value_counts().items()}


class Quotes(pd.DataFrame):
    """One date's clean quotes: a DataFrame that remembers how it was read."""

    _metadata: ClassVar[list[str]] = ["reading"]
    reading: Reading

    @property
    def _constructor(self) -> type["Quotes"]:
        return Quotes

    @property
    def dropped(self) -> pd.DataFrame:
        """The quotes that were dropped, each with its `row` in the file and its `reason`."""
        return self.reading.dropped

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed."""
        return self.reading.notes
