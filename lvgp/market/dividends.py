"""A user's schedule of cash dividends."""

from functools import partial

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.files.columns import Columns
from lvgp.files.dates import is_date
from lvgp.files.layout import read_layout
from lvgp.files.numbers import by_value, number
from lvgp.files.side_files import read_side_file, side_file_notes
from lvgp.files.vocabulary import Meaning, meaning, words
from lvgp.market.calendars import OPEN
from lvgp.market.curves import Dividends
from lvgp.market.timing import years_between
from lvgp.market.underlyings import listing
from lvgp.notes import Note
from lvgp.options.limits import MAX_MATURITY
from lvgp.options.reading import ReadOptions
from lvgp.untyped import Given
from lvgp.venues.record import family

_MOST = 1000
_TIMES = ("expiry", "date", "maturity", "days")
"""The first of these that a table has is the ex-date. `ex_date` is a spelling of `expiry`."""


def read_dividends(
    options: ReadOptions, stamp: pd.Timestamp, underlying: str, notes: list[Note]
) -> Dividends:
    """Return the dividends of `--dividends` that are still to come.

    A stock trades without its dividend from the open of the ex-date.
    """
    read = partial(_schedule, options.dividends, stamp, underlying)
    dividends, said = read_side_file("--dividends", read, options)
    notes += said
    return dividends


def _own_meaning(header: Given, sample: list) -> Meaning | None:
    """Recognise the headers that only a table of dividends has."""
    found = meaning(header)
    parts = words(header)
    if parts[:1] == ["ex"] and is_date(sample[0]):
        return Meaning("expiry")
    is_dividend = parts[:1] in (["dividend"], ["dividends"], ["dividende"], ["dividendo"], ["div"])
    if is_dividend and "yield" not in parts and np.isfinite(number(sample[0])):
        return found if found and found.name == "amount" else Meaning("amount", rank=50)
    return None


def _schedule(
    source: Given, stamp: pd.Timestamp, underlying: str, options: ReadOptions
) -> tuple[Dividends, list[Note]]:
    """Read and check a table of dividends."""
    layout = read_layout(source, options, ("amount",), _own_meaning)
    time = next((name for name in _TIMES if name in layout.table), None)
    if time is None:
        raise InputError("A column `ex_date` or `maturity` is needed beside `amount`.")
    if len(layout.table) > _MOST:
        raise InputError(f"{len(layout.table):,} dividends are past the limit of {_MOST:,}.")
    columns = Columns(layout, options, ("amount", "maturity", "days"))
    amounts = columns.numbers("amount") / (100 if columns.unit("amount") == "cents" else 1)
    when = columns.times(columns.cells(time))
    times = (when["number"] * columns.years_in_unit(time)).fillna(when["tenor"])
    if when["stamp"].notna().any():
        if stamp is pd.NaT:
            raise InputError("It has dates but the quotes have none; pass --date.")
        times = times.fillna(years_between(stamp, when["stamp"].dt.normalize() + OPEN))
    is_own = _of_underlying(columns, underlying)
    for is_wrong, problem in (
        (times.isna(), "has an unreadable ex-date"),
        (
            when["number"].notna() & (times > MAX_MATURITY),
            f"is over {MAX_MATURITY:g} years away; if its time is in days, head the column `days`",
        ),
        (~np.isfinite(amounts) | columns.is_percent("amount"), "has no amount in cash"),
        (amounts < 0, "is negative"),
        (columns.text["overfull"], "has more cells than the header"),
    ):
        if (is_wrong & is_own).any():
            line = columns.text["row"][is_wrong & is_own].iloc[0]
            raise InputError(f"The dividend on line {line} {problem}.")
    ahead = amounts[is_own & (times > 0) & (amounts > 0)].groupby(times).sum()
    notes = [
        Note(f"{len(ahead)} of the schedule's {is_own.sum()} cash dividends are still to come.")
    ]
    notes += side_file_notes("--dividends", columns, {"amount", time, "underlying"})
    return Dividends(ahead.index.to_numpy(float), ahead.to_numpy(float)), notes


def _of_underlying(columns: Columns, underlying: str) -> pd.Series:
    """Return which rows are the chain's own, in a schedule that may hold several stocks."""
    names = by_value(columns.cells("underlying"), lambda cell: family(str(cell)))
    stocks = sorted(set(names) - {""})
    if len(stocks) < 2:
        return names.notna()
    if underlying not in stocks:
        raise InputError(
            f"It holds several stocks ({listing(stocks)}), and the quotes are not known to be of "
            "one of them; keep the rows of one."
        )
    return names == underlying
