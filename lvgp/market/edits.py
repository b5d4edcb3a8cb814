"""Bring a quote table's derived columns in line with a user's edits."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.market import black
from lvgp.market.calendars import CLOSE, NONE, calendar_name
from lvgp.market.quotes import COLUMNS, Quotes, with_times
from lvgp.notes import Note
from lvgp.venues.record import AMERICAN, EUROPEAN

_NEEDED = ["maturity", "strike", "price", "spot", "forward", "discount", "implied_vol"]
_ONE_VALUE = "date", "stamp", "calendar", "exercise", "dividends", "futures", "rate_sd"


def is_whole(quotes: Quotes) -> bool:
    """Return whether the table can be used without being cleaned again."""
    if quotes.empty or not set(COLUMNS) <= set(quotes):
        return False
    values = quotes[[*_NEEDED, "bid", "ask"]]
    return bool(
        all(dtype.kind in "fi" for dtype in values.dtypes)
        and (np.isfinite(values[_NEEDED]) & (values[_NEEDED] > 0)).all(axis=None)
        and all(quotes[name].dtype.kind == "M" for name in ("date", "stamp"))
        and all(quotes[name].nunique(dropna=False) == 1 for name in _ONE_VALUE)
        and quotes["exercise"].iloc[0] in (AMERICAN, EUROPEAN)
        and (quotes["exercise"].iloc[0] == AMERICAN) == quotes["exercise_premium"].any()
        and (quotes["forward_sd"] >= 0).all()
        and quotes["type"].isin(["call", "put"]).all()
        and (quotes["bid"].isna() == quotes["ask"].isna()).all()
        and not ((quotes["bid"] <= 0) | (quotes["bid"] > quotes["ask"])).any()
        and (_prices(quotes)[1] > 0).all()
    )


def _prices(quotes: Quotes) -> tuple[pd.Series, NDArray]:
    """Return the price that the user means, and its implied vol.

    A price that still gives the table's implied vol was not edited, so it follows the mid.
    """
    mid = (quotes["bid"] + quotes["ask"]) / 2
    vol = black.table_implied_vol(quotes, quotes["price"] - quotes["exercise_premium"])
    follows = _same(vol, quotes["implied_vol"]) & mid.notna() & ~_same(mid, quotes["price"])
    if not follows.any():
        return quotes["price"], vol
    price = quotes["price"].mask(follows, mid)
    return price, black.table_implied_vol(quotes, price - quotes["exercise_premium"])


def _same(a: ArrayLike, b: ArrayLike) -> NDArray:
    return np.isclose(a, b, rtol=1e-7, atol=0)


def reconciled(quotes: Quotes) -> Quotes:
    """Bring the times, prices and vols of a whole table in line with its edits.

    `date` gives the day, and `stamp` the time of day.
    """
    day, stamp, calendar = quotes[["date", "stamp", "calendar"]].iloc[0]
    if day is not pd.NaT:
        stamp = day.normalize() + (CLOSE if stamp is pd.NaT else stamp - stamp.normalize())
    quotes = with_times(quotes, stamp, NONE if stamp is pd.NaT else calendar_name(str(calendar)))
    price, vol = _prices(quotes)
    edited = ~_same(vol, quotes["implied_vol"])
    result = quotes.assign(price=price, implied_vol=quotes["implied_vol"].mask(edited, vol))
    if edited.any():
        note = Note(
            f"{edited.sum():,} quotes were edited after reading. Their implied vols follow their "
            "prices, and a price that was left as it was follows the bid and ask."
        )
        result.reading = replace(quotes.reading, notes=(*quotes.reading.notes, note))
    return result
