"""Carry a user's own columns, such as an `id`, from their table into a result."""

import re
from collections.abc import Collection

import pandas as pd

from lvgp.files.layout import Layout
from lvgp.files.vocabulary import key
from lvgp.untyped import Given

_WHOLE = r"-?(0|[1-9]\d{0,14})"
"""A code such as 007, or one of more digits than a float holds, would not survive as a number."""
_GIVEN = "_given"


def own_columns(layout: Layout, source: Given, terms: Collection[str]) -> pd.DataFrame:
    """Return the table's columns as they came, with a row for each of the layout's.

    Those that are headed by one of the `terms` and were taken for it are left out, since the result
    repeats them. A DataFrame's columns keep their types.
    """
    taken_for = dict(layout.explanation[["header", "taken_for"]].to_numpy().tolist())
    rows = layout.table["row"].to_numpy()
    if isinstance(source, pd.DataFrame) and len(source) == len(rows):
        table = pd.DataFrame(source).reset_index(drop=True)
    else:
        cells = layout.body.loc[rows].reset_index(drop=True)
        cells = cells.loc[:, (cells.columns != "") | (cells != "").any().to_numpy()]
        columns = [
            _typed(column, taken_for.get(str(header)) == "id", layout.delimiter)
            for header, column in cells.items()
        ]
        table = pd.concat(columns, axis=1)
    is_repeated = [key(x) in terms and bool(taken_for.get(str(x))) for x in table.columns]
    return table.loc[:, [not repeated for repeated in is_repeated]]


def _typed(cells: pd.Series, is_id: bool, delimiter: str) -> pd.Series:
    """Return numbers where every cell is plainly one, and else the cells themselves."""
    # Between semicolons, a point may mark thousands.
    plain = re.compile(_WHOLE + (r"(\.\d+)?" if delimiter == "," else ""))
    filled = cells[cells != ""]
    if is_id or not all(plain.fullmatch(cell) for cell in filled if isinstance(cell, str)):
        return cells
    if not all(isinstance(cell, str) for cell in filled):
        return cells.mask(cells == "").infer_objects()
    return pd.to_numeric(cells.mask(cells == ""))


def with_own_columns(result: pd.DataFrame, own: pd.DataFrame) -> pd.DataFrame:
    """Append the user's columns. One whose name is taken, such as `price`, ends in `_given`."""
    names: list[Given] = []
    for place, header in enumerate(own.columns, 1):
        name = f"column_{place}" if header == "" else header
        while name in result.columns or name in names:
            name = f"{name}{_GIVEN}"
        names.append(name)
    joined = pd.concat([result, own.set_axis(names, axis=1).set_axis(result.index)], axis=1)
    joined.attrs = result.attrs
    return joined
