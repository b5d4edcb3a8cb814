"""From a file's cells to one row a contract, still as text."""

import itertools
import operator
import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.files.advice import MendableError, Remedy
from lvgp.files.headers import (
    EMPTY,
    Block,
    Header,
    OwnMeaning,
    describe,
    find_header,
    first_header,
    with_evidence,
)
from lvgp.files.matrix import unfold_matrix
from lvgp.files.nested import INHERITED
from lvgp.files.numbers import by_value, number
from lvgp.files.pillars import unfold_pillars
from lvgp.files.sheets import joined_sheets
from lvgp.files.sources import Sheet, Source, load_sheets
from lvgp.files.symbols import decode
from lvgp.files.titles import Titles, block_terms, line, names_an_expiry
from lvgp.files.vendors import Vendor
from lvgp.files.vocabulary import SIDED, VALUES
from lvgp.options.reading import ReadOptions

_TIMES = {"expiry", "maturity", "days", "symbol"}
_MOST_TITLES = 5000


class Layout(NamedTuple):
    """A file's table with one contract a row, and how its columns were taken."""

    table: pd.DataFrame
    """Columns are recognised names, plus the `row` in the file, whether it has cells `beyond`
    the last header, and whether it is `overfull`, which means that most other rows have none."""
    headers: dict[str, str]
    """The file's own header for each name."""
    titles: Titles
    vendor: Vendor
    explanation: pd.DataFrame
    """For each column that holds something: its `header`, what it was `taken_for`, and `why`."""
    guesses: dict[str, str]
    """The header that the cells alone suggest, for names that have no column."""
    delimiter: str
    is_matrix: bool
    is_from_workbook: bool
    body: pd.DataFrame
    """The cells as they came, by `row` and under the file's own headers. A chain's are not kept."""

    def unused(self, used: Collection[str]) -> list[str]:
        """Return the headers of the columns that hold something, but none of the names `used`."""
        is_used = self.explanation["taken_for"].str.removeprefix("call_").str.removeprefix("put_")
        return self.explanation["header"][~is_used.isin(list(used))].tolist()


class MissingColumnsError(MendableError):
    """A table lacks what it needs. The `explanation` shows what was made of its columns."""

    explanation: pd.DataFrame | None = None


def read_layout(
    source: Source,
    options: ReadOptions,
    needs: tuple[str, ...] = VALUES,
    own_meaning: OwnMeaning | None = None,
) -> Layout:
    """Return the table that has a column among `needs`. A chain may go on over several sheets."""
    found = {}
    errors = []
    for sheet in load_sheets(source, options):
        try:
            found[sheet.name] = _unfold(sheet, options, needs, own_meaning)
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0] if errors else InputError("The workbook has no sheets.")
    first = next(iter(found.values()))
    if len(found) == 1:
        return first
    tables = {name: layout.table for name, layout in found.items()}
    stamps = {layout.titles.stamp() for layout in found.values()} - {None}
    whole = joined_sheets(tables) if needs == VALUES and len(stamps) <= 1 else None
    if whole is None:
        raise MendableError(
            f"The sheets {', '.join(found)} all hold tables",
            [Remedy({"sheet": name}) for name in found],
        )
    return first._replace(table=whole)


def _unfold(
    sheet: Sheet, options: ReadOptions, needs: tuple[str, ...], own_meaning: OwnMeaning | None
) -> Layout:
    """Return the layout of one sheet."""
    cells = sheet.cells
    is_chain = needs == VALUES
    if len(cells) < 2:
        raise InputError("The table has no rows under a header; export it again.")
    header = find_header(cells, options.column, own_meaning)
    wide = _as_long_table(sheet, header, options) if is_chain else None
    if wide:
        above = cells.iloc[: wide[0]]
        cells = wide[1]
        header = find_header(cells, {})
    else:
        header = header or first_header(cells, options.column, own_meaning)
        above = cells.iloc[: header.row if header else 0]
    titles = Titles.of(above, sheet.facts)
    if header and is_chain and not wide:
        header = with_evidence(header, cells, titles.stamp() is not None)
    if header is None or not header.names & set(needs):
        raise _missing(cells, header, options, needs)
    _require_aligned(cells, header)
    table = _one_row_a_contract(cells, header, titles if is_chain else None)
    for name, recode in header.recoders.items():
        table[name] = by_value(table[name], recode).astype(object)
    headers = {
        n: str(header.labels[c]) for block in header.blocks for n, c in block.columns.items()
    }
    for name in set(INHERITED).difference(table, ("date", "spot", "index")):
        if (value := titles.fact(name)) is not None and not (
            name == "underlying" and number(value) > 0
        ):
            table[name] = pd.Series(value, table.index, dtype=object)
            headers[name] = name
    explanation = _explanation(cells, header)
    if wide:
        explanation["why"] = "the file's grid was unfolded into it"
    return Layout(
        table,
        headers,
        titles,
        header.vendor,
        explanation,
        _guessed(header),
        sheet.delimiter,
        is_matrix=bool(wide),
        is_from_workbook=sheet.name != "",
        body=pd.DataFrame()
        if is_chain
        else cells.iloc[header.row + 1 :].set_axis(list(header.labels), axis=1),
    )


def _as_long_table(
    sheet: Sheet, header: Header | None, options: ReadOptions
) -> tuple[int, pd.DataFrame] | None:
    """Return where a grid of vols begins, and its cells with one vol a row. None if it is none."""
    spot = Titles.of(sheet.cells.head(5), sheet.facts).spot()
    known = options if options.spot or not 0 < spot < np.inf else replace(options, spot=spot)
    is_long = header is not None and bool(header.names & set(VALUES))
    pillars = unfold_pillars(sheet.cells, header, known)
    return pillars or (None if is_long else unfold_matrix(sheet.cells, sheet.name, known))


def _guessed(header: Header) -> dict[str, str]:
    """Return the header that the cells alone suggest for each name."""
    return {
        f"{guess.side}_{guess.name}".lstrip("_"): str(header.labels[guess.column])
        for guess in header.guesses
    }


def _explanation(cells: pd.DataFrame, header: Header) -> pd.DataFrame:
    """Return each column's header, what it was taken for, and why."""
    names: dict[int, str] = {}
    for block in header.blocks:
        for name, column in block.columns.items():
            is_shared = not block.side or name not in SIDED or column in names
            names[column] = name if is_shared else f"{block.side}_{name}"
    rows = []
    for column, label in enumerate(header.labels):
        why = header.reasons[column]
        if column not in names and why in ("its header says so", "it was named as an option"):
            why = "another column serves in its place"
        if why != EMPTY:
            rows.append((str(label), names.get(column, ""), why))
    return pd.DataFrame(rows, columns=["header", "taken_for", "why"], dtype=object)


def _missing(
    cells: pd.DataFrame, header: Header | None, options: ReadOptions, needs: tuple[str, ...]
) -> InputError:
    """Name all that is missing, and offer the columns whose cells could be that."""
    row, names = (header.labels, header.names) if header else (cells.iloc[0].tolist(), set())
    wanted = [" or ".join(needs)]
    remedies = []
    ending = describe(row)
    reasons = header.reasons if header else {}
    empty = [row[column] for column, why in reasons.items() if why == EMPTY]
    if any(empty):
        ending += " " + describe(empty, "These have no values")
    if needs == VALUES:
        wanted = ["bid and ask, price or implied_vol"]
        wanted += ["strike"] * (not names & {"strike", "moneyness", "symbol"})
        wanted += ["expiry"] * (not (names & _TIMES or options.expiry))
    if header and needs == VALUES:
        guesses = _guessed(header)
        lasts = {b.side: str(row[b.columns["last"]]) for b in header.blocks if "last" in b.columns}
        if any(name.removeprefix("call_").removeprefix("put_") in VALUES for name in guesses):
            remedies = [Remedy({"column": guesses})]
        elif lasts:
            is_sided = len(set(lasts.values())) > 1
            prices = {f"{side}_price" if is_sided else "price": x for side, x in lasts.items()}
            remedies = [Remedy({"column": guesses | prices})]
            ending = f"Last prices can be stale, so they are fitted only if asked for. {ending}"
    if not remedies:
        ending += " Name the columns with --column NAME=HEADER."
    error = MissingColumnsError(
        f"No column of {'; or of '.join(wanted)} was found", remedies, ending
    )
    if header:
        error.explanation = _explanation(cells, header)
    return error


def _require_aligned(cells: pd.DataFrame, header: Header) -> None:
    """Refuse a header that has lost or gained a cell, and so stands over other columns."""
    pairs = [
        (b.columns["bid"], b.columns["ask"])
        for b in header.blocks
        if {"bid", "ask"} <= set(b.columns)
    ]
    body = cells.iloc[header.row + 1 :: len(cells) // 60 + 1]

    def spreads(shift: int) -> float:
        """Return the share of rows that look like a bid and an ask, `shift` columns along."""
        if not pairs or not all(0 <= c + shift < cells.shape[1] for pair in pairs for c in pair):
            return 0.0
        bid, ask = (
            np.array([number(x) for pair in pairs for x in body[pair[side] + shift]])
            for side in (0, 1)
        )
        quoted = (bid > 0) & (ask > 0)
        return (
            float(np.mean(((bid <= ask) & (ask < 1.3 * bid))[quoted])) if quoted.sum() > 5 else 0.0
        )

    if spreads(0) < 0.2:
        for shift, way in ((1, "left"), (-1, "right")):
            if spreads(shift) > 0.6:
                raise InputError(
                    f"The header is shifted one cell to the {way} of its columns; "
                    f"{'add an empty cell at' if shift > 0 else 'remove a cell from'} its start."
                )


def _one_row_a_contract(cells: pd.DataFrame, header: Header, titles: Titles | None) -> pd.DataFrame:
    """Stack the blocks of a table, under the recognised names."""
    labels = cells.iloc[header.row].to_numpy()
    body = cells.iloc[header.row + 1 :]
    repeated = np.ones(len(body), bool)  # Pasted files repeat their header.
    for column in {c for block in header.blocks for c in block.columns.values()}:
        repeated[repeated] = body[column].to_numpy()[repeated] == labels[column]
    body = body[~repeated] if repeated.any() else body
    last = max(i for i, label in enumerate(header.labels) if label != "")
    beyond = ~body.iloc[:, last + 1 :].isin(["", "-"])
    # A stray delimiter shifts the rest of its row. A column that is merely unnamed fills most.
    overfull = beyond.loc[:, beyond.mean() < 0.5].any(axis=1).to_numpy(bool)
    parts = []
    for block in header.blocks:
        part = pd.DataFrame({n: body[c] for n, c in block.columns.items()}, dtype=object)
        part = part.assign(row=body.index, overfull=overfull, beyond=beyond.any(axis=1))
        if block.side and "type" not in part:
            part["type"] = pd.Series(block.side, part.index, dtype=object)
        parts.append(part if titles is None else _under_titles(part, body, block, titles))
    return (
        parts[0].reset_index(drop=True)
        if len(parts) == 1
        else _blanked(pd.concat(parts, ignore_index=True))
    )


def _blanked(table: pd.DataFrame) -> pd.DataFrame:
    """Make missing cells empty. In pandas 2, `fillna` would also change the columns' types."""
    gaps = table.columns[table.isna().any()]
    cells = {name: np.where(table[name].isna(), "", table[name].to_numpy(object)) for name in gaps}
    return table.assign(**{n: pd.Series(x, table.index, dtype=object) for n, x in cells.items()})


def _under_titles(
    part: pd.DataFrame, body: pd.DataFrame, block: Block, titles: Titles
) -> pd.DataFrame:
    """Give rows the expiry or the side that a title above them names, and drop the titles."""
    blank = np.ones(len(part), bool)
    for name in set(VALUES).intersection(part):
        blank[blank] = part[name].to_numpy()[blank] == ""
    found = {}
    for place in np.flatnonzero(blank)[:_MOST_TITLES]:
        row = body.iloc[place]
        is_contract = "strike" in part and number(part["strike"].iloc[place]) > 0
        is_contract |= "symbol" in part and decode(part["symbol"].iloc[place]).is_known
        if not is_contract and row[row != ""].nunique() <= 4 and (said := block_terms(line(row))):
            found[int(place)] = said
    lines = [line(row) for row in titles.rows]
    first = block.title or next((t for t in reversed(lines) if names_an_expiry(t)), "")
    if not first and found and 0 not in found and lines:
        first = lines[-1]
    first = re.sub(r"^.*?(?=expir)", "", first, flags=re.IGNORECASE)
    # What a title leaves unsaid stays as the title before it had it.
    so_far = itertools.accumulate([block_terms(first), *found.values()], operator.or_)
    terms = pd.DataFrame(list(so_far), [-1, *found], dtype=object)
    if terms.empty:
        return part
    terms = _blanked(terms.reindex(range(len(part)), method="ffill"))
    new = {
        n: pd.Series(x.to_numpy(), part.index, dtype=object)
        for n, x in terms.items()
        if n not in part
    }
    return part.assign(**new).drop(part.index[list(found)])
