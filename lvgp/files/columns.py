"""The one reading of numbers, percentages, dates and symbols, for every kind of table."""

import re
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.contracts.terms import entries
from lvgp.errors import InputError
from lvgp.files.dates import contract_month, find_order, parse_stamps
from lvgp.files.layout import Layout
from lvgp.files.numbers import Numbers, by_value, has_percent_sign, tenor
from lvgp.files.symbols import decode_column
from lvgp.files.vocabulary import unit_of
from lvgp.options.reading import YEARS_IN, ReadOptions

_DATED = ("date", "expiry", "maturity", "last_trade")
_LONGEST_SPAN = 25_000
"""A larger number is a date, as a spreadsheet or a clock counts it."""
_DOTTED_DATE = re.compile(r"\d\d?\.\d\d?\.\d{2,4}\b.*")


class Columns:
    """A table's columns, with one decimal mark and one order of day and month for all of them.

    `numeric` names the columns that hold numbers. Those in `listing` hold lists, maybe of dates.
    """

    def __init__(
        self,
        layout: Layout,
        options: ReadOptions,
        numeric: Iterable[str],
        listing: Iterable[str] = (),
    ) -> None:
        self.layout = layout
        self.text = layout.table
        self.blank = pd.Series("", self.text.index, dtype=object)
        self._has_percent_sign: dict[str, bool] = {}
        lists = [self.entries(name) for name in listing if name in self.text]
        dated = [self.text[name] for name in _DATED if name in self.text] + lists
        shown = find_order(dated)
        if shown and options.date_order not in (None, shown):
            raise InputError(
                f"The file's dates have the {'day' if shown == 'dmy' else 'month'} first, which "
                "--date-order contradicts; leave that option out."
            )
        self.order = options.date_order or shown
        has_dotted_dates = any(_DOTTED_DATE.fullmatch(str(x)) for c in dated for x in c.head(20))
        signs_of_commas = has_dotted_dates + (layout.delimiter in (";", "\t"))
        numbers = [self.text[name] for name in numeric if name in self.text] + lists
        self.read = Numbers(numbers, options.decimal, signs_of_commas)

    def __contains__(self, name: str) -> bool:
        return name in self.text

    def cells(self, name: str) -> pd.Series:
        """Return a column's cells, which are all empty if the table lacks it."""
        return self.text.get(name, self.blank)

    def entries(self, name: str) -> pd.Series:
        """Return the distinct entries of a column's cells, each of which may be a list."""
        found = (entry for cell in self.text[name].unique() for entry in entries(cell))
        return pd.Series(list(dict.fromkeys(found)), dtype=object)

    def numbers(self, name: str) -> pd.Series:
        """Return NaN where a cell is no number. A percent sign is passed over."""
        return self.read(self.text[name]) if name in self else pd.Series(np.nan, self.text.index)

    def unit(self, name: str) -> str:
        """Return the unit that a column's header states, or nothing."""
        return unit_of(self.layout.headers.get(name, ""))

    def is_percent(self, name: str) -> pd.Series:
        """Return whether each cell is a percentage, by its own sign or by its header."""
        if name not in self._has_percent_sign:
            self._has_percent_sign[name] = has_percent_sign(self.cells(name).tolist())
        if self.unit(name) == "percent" or not self._has_percent_sign[name]:
            return pd.Series(self.unit(name) == "percent", self.text.index)
        return by_value(self.cells(name), lambda cell: has_percent_sign([cell]))

    @cached_property
    def symbols(self) -> pd.DataFrame:
        """The fields of `Symbol` for each row."""
        return decode_column(self.cells("symbol"))

    def times(self, cells: pd.Series) -> pd.DataFrame:
        """Read cells that may be numbers, tenors, dates or months, as `read_times` does."""
        return read_times(cells, self.read, self.order)

    def years_in_unit(self, name: str) -> float:
        """Return the years in one unit of a column's plain numbers, as its header has them."""
        return YEARS_IN.get(self.unit(name), YEARS_IN["days" if name == "days" else "years"])

    def lines(self, chosen: pd.Series | NDArray) -> str:
        """Name some rows for a message, as in `Lines 2, 3`."""
        rows = self.text["row"][np.asarray(chosen, bool)].tolist()
        more = f" and {len(rows) - 8:,} more" if len(rows) > 8 else ""
        return f"Line{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:8]))}{more}"


def read_times(cells: pd.Series, read: Numbers, order: str | None) -> pd.DataFrame:
    """Return the one of `number`, `tenor` (in years), `stamp` and `month` that each cell holds.

    A stamp comes with the other columns of `parse_stamps`, and a month is as `contract_month`'s.
    """
    codes, distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
    some = pd.Series(distinct, dtype=object)
    numbers = read(some).where(lambda x: ~(x > _LONGEST_SPAN))
    tenors = some.map(tenor).astype(float)
    rest = some.where(numbers.isna() & tenors.isna(), "")
    months = rest.map(contract_month).astype(object)
    found = parse_stamps(rest.where(months == "", ""), order)
    found = found.assign(number=numbers, tenor=tenors, month=months)
    return found.take(codes).set_axis(cells.index)
