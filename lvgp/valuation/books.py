"""Read a book of positions. A bad row is an error that names it, and no row is dropped."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.contracts.base import CONTRACTS
from lvgp.contracts.catalogue import all_terms
from lvgp.contracts.holdings import Holding
from lvgp.errors import InputError
from lvgp.files.advice import with_tried_advice
from lvgp.files.layout import Layout, read_layout
from lvgp.files.numbers import by_value
from lvgp.files.sources import Source
from lvgp.market.contract_table import RunTerms
from lvgp.market.timing import expiry_dates
from lvgp.options.limits import MAX_EXOTICS, MAX_POSITIONS
from lvgp.options.reading import ReadOptions
from lvgp.runs.cautions import Doubt, listed
from lvgp.untyped import JsonObject
from lvgp.valuation.book_headers import CASH, STOCK, book_meaning, payoff_named
from lvgp.valuation.book_rows import BookRows
from lvgp.valuation.positions import Position

_OWN_COLUMNS = "payoff", "quantity", "id", "side", "multiplier", "mark"
_EVERYDAY_WORDS = "start", "floor", "cap", "memory", "elapsed"
"""A column of one of these names may be no term, so it is one only if a payoff there takes it."""


class Book(NamedTuple):
    """The positions of a book, as they were read."""

    table: pd.DataFrame  # The positions as they will be shown.
    positions: list[Position]
    units: NDArray  # Of each: its quantity times its multiplier, negative if it is sold.
    warnings: list[str]

    def said_of_lines(self, doubts: Iterable[Doubt]) -> list[str]:
        """Return each doubt as a sentence that names the lines of its positions."""
        lines = self.table["row"].to_numpy()
        return [
            f"Line{'s' * int(places.sum() > 1)} {listed(lines[places].tolist())}: {text}"
            for places, text in doubts
        ]


def position_names(positions: pd.DataFrame) -> list[str]:
    """Name each row of a book's table by its `id`, or else by its terms."""

    def name(row: JsonObject) -> str:
        if row.get("id"):
            return row["id"]
        strike = f"{row['strike']:,.8g}" if row["strike"] and row["strike"] > 0 else None
        years = f"{row['maturity']:.3g} years" if row["maturity"] > 0 else None
        when = row["expiry"] if isinstance(row["expiry"], str) else years
        payoff = None if row["payoff"] == "vanilla" else row["payoff"]
        return " ".join(x for x in (when, strike, payoff, row["type"]) if isinstance(x, str))

    return [name(row) for row in positions.to_dict("records")]  # type: ignore[arg-type]


def read_book(source: Source | dict | list, run: RunTerms, options: ReadOptions) -> Book:
    """Read a book from a file or a table, against the dates and the spot of a run."""
    source = pd.DataFrame(source) if isinstance(source, dict | list) else source

    def read(keywords: JsonObject) -> Book:
        chosen = ReadOptions(**keywords)
        return _book(read_layout(source, chosen, ("payoff", "quantity"), book_meaning), run, chosen)

    return with_tried_advice(lambda: read(asdict(options)), read, asdict(options))


def _book(layout: Layout, run: RunTerms, options: ReadOptions) -> Book:
    """Turn the table of a book into positions."""
    text = layout.table
    if "quantity" not in text:
        raise InputError("A book needs the columns payoff, quantity, and maturity or expiry.")
    stated = text.get("payoff", pd.Series("", text.index, dtype=object))
    names = by_value(stated, lambda cell: payoff_named(cell) or str(cell)).astype(object)
    if len(text) > MAX_POSITIONS or (~names.isin(["vanilla", "", STOCK, CASH])).sum() > MAX_EXOTICS:
        raise InputError(
            f"The book is past the limit of {MAX_POSITIONS:,} positions, or of {MAX_EXOTICS:,} "
            "that are not vanillas; split it."
        )
    taken = {term for name in CONTRACTS.keys() & set(names) for term in CONTRACTS[name].terms()}
    terms = [name for name in all_terms() if name in taken or name not in _EVERYDAY_WORDS]
    rows = BookRows(layout, run, options, terms)
    names = rows.with_default_payoffs(names)
    rows.check_underlyings(names != CASH)
    positions = []
    for place, (line, name) in enumerate(zip(text["row"], names, strict=True)):
        try:
            positions.append(rows.position(place, name))
        except InputError as error:
            cause = error.args[0].replace("--", "")
            raise InputError(
                f"The position on line {line} cannot be used. {cause[0].upper()}{cause[1:]}"
            ) from None
    table = pd.DataFrame({"row": text["row"], "payoff": names, "quantity": rows.quantities})
    if "multiplier" in text:
        table["multiplier"] = rows.multipliers
    is_held = [isinstance(position.contract, Holding) for position in positions]
    table["maturity"] = rows.maturities.where(is_held, [x.maturity for x in positions])
    if "id" in text:
        table.insert(0, "id", text["id"].astype(str))
    for name in ("strike", "type"):
        table[name] = [getattr(position.contract, name, None) for position in positions]
    table["expired"] = names.isin(list(CONTRACTS)) & np.array(is_held)
    table["expiry"] = expiry_dates(run.dating.stamp, table["maturity"])
    if "mark" in text:
        table["mark"] = rows.marks()
    units = (rows.quantities * rows.multipliers).to_numpy(float)
    return Book(table, positions, units, rows.all_warnings("book's", {*_OWN_COLUMNS, *terms}))
