"""The clean quote table, and the record of how it was read."""

import hashlib
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from lvgp.errors import worded
from lvgp.market.exercise import european
from lvgp.market.timing import time_after
from lvgp.notes import Note
from lvgp.untyped import JsonObject
from lvgp.venues.record import AT_THE_CLOSE

FIRST_COLUMNS = [
    *("date", "maturity", "strike", "type", "bid", "ask", "price"),
    *("spot", "forward", "discount", "implied_vol"),
]
COLUMNS = [*FIRST_COLUMNS, "forward_sd", "stamp", "settlement_time", "calendar"]
COLUMNS += ["exercise", "exercise_premium", "rate_sd", "dividends", "futures"]
LISTED = ["maturity", "strike", "type", "bid", "ask", "price"]


@dataclass(frozen=True, eq=False)
class Reading:
    """How a table came from its file."""

    source: str  # The file's name.
    quotes_read: int
    notes: tuple[Note, ...]
    dropped: pd.DataFrame
    unusable: pd.DataFrame
    """Dropped live contracts, each `beside` a strike that was kept. The VIX needs them."""
    options: JsonObject  # Those that differ from their defaults.
    explanation: pd.DataFrame | None = None
    underlying: str = ""
    zone: str = ""
    """That of the market's wall clock, if it is known."""
    settlement: str = AT_THE_CLOSE
    """When in its day a contract settles, unless its root says otherwise."""
    given_carry: pd.DataFrame | None = None
    """By maturity, what the file and the options gave of the carry, and the `forward_found`."""
    is_in_vols: bool = False  # Whether the file quoted implied vols, and not prices.

    @property
    def drop_counts(self) -> dict[str, int]:
        """How many quotes were dropped, by reason."""
        return {str(why): int(n) for why, n in self.dropped["reason"].value_counts().items()}


class Quotes(pd.DataFrame):
    """One date's clean quotes: a DataFrame that remembers how it was read.

    Rows may be removed, and prices, bids and asks edited. Every function then uses the table as it
    stands. `implied_vol` follows the price, so an edit of that column alone has no effect.
    """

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
    def explanation(self) -> pd.DataFrame:
        """Each column of the file: its `header`, what it was `taken_for`, and `why`."""
        return pd.DataFrame(self.reading.explanation)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, and any warnings, as sentences."""
        return tuple(map(worded, self.reading.notes))


def with_times(table: pd.DataFrame, stamp: pd.Timestamp, calendar: str) -> pd.DataFrame:
    """Add the columns that follow from the stamp, which may be NaT."""
    stamps = pd.Series(stamp, table.index, dtype="datetime64[us]")
    settles = stamps if stamp is pd.NaT else time_after(stamp, table["maturity"])
    return table.assign(
        date=stamps.dt.normalize(), stamp=stamps, settlement_time=settles, calendar=calendar
    )


def listed_contracts(quotes: Quotes) -> pd.DataFrame:
    """Return the quotes as they stand, and the dropped contracts beside them.

    The VIX needs those too, since its strip ends at two zero bids.
    """
    kept = pd.DataFrame(european(quotes)[LISTED])
    unusable = quotes.reading.unusable
    strikes = pd.MultiIndex.from_frame(kept[["maturity", "strike"]])
    present = pd.MultiIndex.from_frame(unusable[["maturity", "beside"]]).isin(strikes)
    return pd.concat([kept, unusable.loc[present, LISTED]], ignore_index=True)


def set_beside(dropped: pd.DataFrame, kept: pd.DataFrame) -> pd.DataFrame:
    """Return the `dropped` contracts, each with the nearest strike that its expiry kept."""
    left = dropped[LISTED].astype({"maturity": float, "strike": float}).sort_values("strike")
    right = kept[["maturity", "strike"]].astype(float).sort_values("strike")
    right["beside"] = right["strike"]
    return pd.merge_asof(left, right, on="strike", by="maturity", direction="nearest")


def quotes_digest(quotes: Quotes) -> str:
    """Return a digest of the table to about ten digits, so a trip through CSV keeps it."""
    mantissa, exponent = np.frexp(quotes[COLUMNS].select_dtypes("number").to_numpy(float))
    digest = hashlib.sha256(np.nan_to_num(np.ldexp(mantissa.round(9), exponent)).tobytes("C"))
    digest.update((quotes["type"] == "call").to_numpy().tobytes())
    digest.update(
        " ".join(
            map(str, quotes[["stamp", "calendar", "exercise", "dividends", "futures"]].iloc[0])
        ).encode()
    )
    return digest.hexdigest()
