"""Find the header row, and tell which column holds what."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.errors import InputError, require_choice
from lvgp.files.advice import MendableError, Remedy
from lvgp.files.dates import date_in_text, has_clock
from lvgp.files.evidence import search_columns
from lvgp.files.evidence.search import Found, Guess
from lvgp.files.numbers import any_number, number
from lvgp.files.symbols import decode
from lvgp.files.vendors import Vendor, vendor_of
from lvgp.files.vocabulary import (
    NAMES,
    VALUES,
    Meaning,
    direction_of,
    key,
    meaning,
    side_of,
    sides_in,
    words,
)
from lvgp.untyped import Given

_SEARCH_ROWS = 100  # The header is sought among so many of the first rows.
_SAMPLE = 300  # The cells of a column that are looked at.
_NUMERIC = ("settlement", "last", "index", "delta")
"""Other files put text under these headers."""
EMPTY = "it is empty"
"""The reason for passing over a column with no values."""
OwnMeaning = Callable[[Given, list], Meaning | None]
"""Takes a header and some of its cells, where one kind of table gives words its own meaning."""


class Block(NamedTuple):
    """The columns of one contract a row. Calls beside puts, or expiries, make several."""

    columns: dict[str, int]
    side: str
    title: str


class Header(NamedTuple):
    """A table's header row, and what each of its columns holds."""

    row: int
    """Its position among the sheet's rows."""
    labels: list
    blocks: list[Block]
    vendor: Vendor
    reasons: dict[int, str]
    """Why each column was taken as it was, or was passed over."""
    guesses: list[Guess]
    """What the cells alone suggest of columns that were not taken."""
    recoders: dict[str, Callable[[Given], Given]]
    """What turns the file's own codes into words, for the names that have such."""
    found: Found

    @property
    def names(self) -> set[str]:
        """The recognised names that have a column."""
        return {name for block in self.blocks for name in block.columns}


def find_header(
    cells: pd.DataFrame, mended: Mapping[str, str], own_meaning: OwnMeaning | None = None
) -> Header | None:
    """Return the row in which most columns are recognised, if there are two or more."""
    forced = _forced(mended)

    def score(row: list) -> int:
        named = sum(str(cell).casefold() in forced.values() for cell in row)
        return len({found[:2] for found in map(meaning, row) if found}) + named

    top = cells.head(_SEARCH_ROWS).to_numpy().tolist()
    choices: list[tuple[float, int, list]] = []
    for position, row in enumerate(top):
        numbers = sum(np.isfinite(number(cell)) for cell in row)
        if len(row) - numbers > 1 and score(row):
            choices.append((score(row), -position, row))
        if (
            position
            and not (numbers or any(number(x) > 0 for x in top[position - 1]))
            and score(row)
        ):
            joined = _joined(top[position - 1], row)
            if score(joined) > score(row):
                choices.append((score(joined) + 0.5, -position, joined))
    best, position, row = max(choices, key=lambda choice: choice[:2], default=(0, 0, []))
    return _header(cells, -position, row, forced, own_meaning) if best >= 2 else None


def first_header(
    cells: pd.DataFrame, mended: Mapping[str, str], own_meaning: OwnMeaning | None = None
) -> Header | None:
    """Return the first of the fullest rows of text, for a table whose words are not known."""
    top = cells.iloc[: min(_SEARCH_ROWS, len(cells) - 1)].to_numpy().tolist()
    counts = [
        sum(cell != "" for cell in row)
        * all(isinstance(x, str) and np.isnan(number(x)) for x in row)
        for row in top
    ]
    if max(counts, default=0) < min(cells.shape[1], 3):
        return None
    position = counts.index(max(counts))
    return _header(cells, position, top[position], _forced(mended), own_meaning)


def _forced(mended: Mapping[str, str]) -> dict[tuple[str, str], str]:
    """Return the header that the user gave for each name and side."""
    forced = {}
    for target, header in mended.items():
        side, _, rest = target.partition("_")
        name, side = (rest, side) if side in ("call", "put") else (target, "")
        require_choice("The NAME of --column NAME=HEADER", name, NAMES)
        forced[name, side] = str(header).strip().casefold()
    return forced


def _header(
    cells: pd.DataFrame, position: int, row: list, forced: dict, own_meaning: OwnMeaning | None
) -> Header:
    """Take the row at `position` as the header, and give its columns their meanings."""
    for (name, _), header in forced.items():
        if header not in (str(cell).casefold() for cell in row):
            raise InputError(
                f"No column is headed {header!r}, as was given for {name}. {describe(row)}"
            )
    vendor = vendor_of(set(map(key, row)))
    found, reasons = _columns(row, cells.iloc[position + 1 :], forced, vendor, own_meaning)
    above = cells.iloc[:position].to_numpy().tolist()
    return Header(position, row, _blocks(found, row, above), vendor, reasons, [], {}, found)


def with_evidence(header: Header, cells: pd.DataFrame, is_dated: bool) -> Header:
    """Add the columns of a chain that their cells reveal. `is_dated` if a title has a date."""
    seen = search_columns(header.labels, cells.iloc[header.row + 1 :], header.found, is_dated)
    above = cells.iloc[: header.row].to_numpy().tolist()
    reasons = {guess.column: guess.why for guess in seen.guesses if guess.is_sure}
    return header._replace(
        blocks=_blocks(seen.found, header.labels, above),
        reasons=header.reasons | seen.refused | reasons,
        guesses=[guess for guess in seen.guesses if not guess.is_sure],
        recoders=seen.recoders,
        found=seen.found,
    )


def _joined(above: list, row: list) -> list:
    """Join two header rows. A merged cell's text stands in its first column."""
    joined = []
    over = ""
    for upper, cell in zip(above, row, strict=True):
        over = upper or over
        both = meaning(f"{over} {cell}")
        parent = meaning(over)
        if cell == "" or (both and not both.side) or (parent and parent.name in ("bid", "ask")):
            cell = f"{over} {cell}".strip() if cell != "" else upper
        joined.append(cell)
    return joined


def _columns(
    row: list, body: pd.DataFrame, forced: dict, vendor: Vendor, own_meaning: OwnMeaning | None
) -> tuple[Found, dict[int, str]]:
    """Return the best columns for each name and side, and the reason for each column."""
    ranked: dict[tuple[str, str], list[tuple[float, int]]] = {}
    reasons = {}
    has_last = any(each and each.name == "last" for each in map(meaning, row))
    for column, cell in enumerate(row):
        meanings = [
            Meaning(t[0], t[1], -1)
            for t, header in forced.items()
            if header == str(cell).casefold()
        ]
        reasons[column] = "it was named as an option" if meanings else EMPTY
        if not meanings and len(sample := _sample(body[column], cell)):
            # A table that pandas has read and written again marks its second `Bid` as `Bid.1`.
            first = re.sub(r"\.\d+$", "", str(cell))
            cell = first if first in row else cell
            found: Meaning | None
            if (own := vendor.columns.get(key(cell))) is not None:
                found = Meaning(own)
                reasons[column] = f"{vendor.name} uses its header so"
            else:
                found = (own_meaning and own_meaning(cell, sample)) or _by_content(
                    cell, sample, has_last
                )
                reasons[column] = _reason(meaning(cell), found)
            meanings = [found] if found and found.name else []
        for name, side, rank in meanings:
            ranked.setdefault((name, side), []).append((rank, column))
    best = {t: [column for rank, column in x if rank == min(x)[0]] for t, x in ranked.items()}
    for target, candidates in ranked.items():
        for column in {column for _, column in candidates}.difference(*best.values()):
            reasons[column] = f"{row[best[target][0]]} comes before it as {target[0]}"
    named = {name for name, _ in forced}
    if named & set(VALUES):
        # Values named by the user replace those of another kind that were recognised.
        for kind in (("bid", "ask"), ("price", "mid", "settlement"), ("bid_vol", "ask_vol")):
            if not named & {*kind, "bid", "ask"}:
                best = {target: c for target, c in best.items() if target[0] not in kind}
    return best, reasons


def _reason(by_header: Meaning | None, found: Meaning | None) -> str:
    """Say why a column was taken as it was, for `--explain`."""
    if found is None:
        return f"its cells are no {by_header.name}" if by_header else "its header is not known"
    return (
        "its header says so" if by_header and by_header.name == found.name else "its cells show it"
    )


def _sample(cells: pd.Series, header: Given) -> list:
    """Return some of a column's filled cells, from all over it."""
    for part in (cells.iloc[:: len(cells) // _SAMPLE + 1], cells):
        if filled := part[(part != "") & (part != header)].head(_SAMPLE).tolist():
            return filled
    return []


def _by_content(header: Given, sample: list, has_last: bool) -> Meaning | None:
    """Return a column's meaning as its cells confirm it, since vendors' headers differ."""
    found = meaning(header)
    few = sample[:: len(sample) // 20 + 1]
    name, side, rank = found or Meaning("", "", 500)
    could_be_symbol = name in ("", "underlying", "symbol", "id") or (name == "price" and side)
    if could_be_symbol and any(decode(cell).is_known for cell in few):
        return Meaning("symbol", side, rank)
    values = np.array([any_number(cell) for cell in (sample if name else few)])
    numeric = np.isfinite(values).any()
    if name in ("kind", "side") and all(map(side_of, few)) and not all(map(direction_of, few)):
        return Meaning("type", "", 400)
    if name in ("", "type") and not numeric and any(map(side_of, sample if name else few)):
        return Meaning("type", "", rank) if name or all(map(side_of, few)) else None
    if name == "underlying" and rank == 0 and numeric:
        return Meaning("spot", side, 90)
    if not name:
        return None
    is_volume = key(header).endswith("vol") and "imp" not in key(header)
    wrong = (
        name == "symbol"
        or (name == "type" and rank > 1 and not numeric)
        or ((name in _NUMERIC or (name == "price" and side)) and not numeric)
        or (name == "futures" and (values > 1).any())
        or (words(header)[-1] == "t" and not numeric and has_clock(sample[0]))
        or (is_volume and has_last and not (values % 1 > 0).any())
    )
    return None if wrong else found


def _blocks(found: Found, row: list, above: list[list]) -> list[Block]:
    """Group the columns into blocks. One that comes once belongs to all of them."""
    sides = sorted({side for name, side in found if side and name in (*VALUES, "last")})
    shared = {name for name, side in found if not side}
    if not sides or {"bid", "ask"} <= shared or ("type" in shared and shared & set(VALUES)):
        sides = [""]
    titles = _nearest(above, lambda cell: [cell] if date_in_text(str(cell)) else [])
    blocks = []
    for side in sides:
        own = {n: c for want in ("", side) for (n, s), c in found.items() if s == want}
        count = max((len(own[name]) for name in (*VALUES, "last") if name in own), default=1)
        if len(own.get("type", [])) == 1:
            _require_single(own, row)
            count = 1
        labels = [side] * count if side or count == 1 else _sides(above, count, len(set(titles)))
        for i, label in enumerate(labels):
            columns = {
                n: c[i * len(c) // count]
                for n, c in own.items()
                if count % len(c) == 0 or count == 1
            }
            columns |= {
                n: c[0] for (n, s), c in found.items() if s == label != "" and n == "symbol"
            }
            title = titles[i * len(titles) // count] if titles and count % len(titles) == 0 else ""
            blocks.append(Block(columns, label, str(title) if len(set(titles)) > 1 else ""))
    return blocks


def _require_single(columns: dict[str, list[int]], row: list) -> None:
    """Refuse a table of one contract a row that has two columns for one value."""
    for name in ("strike", "bid", "ask", "price"):
        if len(columns.get(name, [])) > 1:
            first, second = (row[column] for column in columns[name][:2])
            if first == second:
                raise InputError(f"Two columns are headed {first!r}; rename or remove one.")
            raise MendableError(
                f"Either {first!r} or {second!r} may be the {name}",
                [Remedy({"column": {name: label}}) for label in (first, second)],
            )


def _nearest(rows: list[list], find: Callable[[Given], list]) -> list:
    """Return what `find` gives in the lowest row where it finds several things."""
    for row in reversed(rows):
        if len(items := [item for cell in row for item in find(cell)]) > 1:
            return items
    return []


def _sides(above: list[list], count: int, expiries: int) -> list[str]:
    """Return whether each of `count` blocks holds calls or puts, from the titles above them."""
    named = _nearest(above, sides_in)
    if len(set(named)) == 2 and count % len(named) == 0:
        return [named[i * len(named) // count] for i in range(count)]
    return ["call", "put"] * (count // 2) if count == 2 * max(expiries, 1) else [""] * count


def describe(row: list, opening: str = "The headers are") -> str:
    """List a row's headers, for a message."""
    headers = ", ".join(str(cell)[:30] for cell in row[:40] if cell != "")
    return f"{opening}: {headers}."
