"""Join the sheets of a workbook, where each holds a part of one chain."""

import numpy as np
import pandas as pd

from lvgp.files.numbers import by_value, number
from lvgp.files.symbols import decode_column
from lvgp.files.titles import block_terms

_PARTING = ("date", "expiry", "maturity", "days", "type")
"""What may differ between the sheets of one chain."""
_LIKE_STRIKES = 1.5
"""Sheets whose middle strikes are further apart than this factor may be two underlyings."""


def joined_sheets(tables: dict[str, pd.DataFrame]) -> pd.DataFrame | None:
    """Return the tables as one, or None if they overlap or differ in kind.

    A sheet's name gives its expiry or its side, where its rows do not.
    """
    parts = []
    seen = set()
    strikes = []
    for name, table in tables.items():
        said = {n: x for n, x in block_terms(name).items() if n in _PARTING and n not in table}
        table = table.assign(
            **{n: pd.Series(x, table.index, dtype=object) for n, x in said.items()}
        )
        symbols = decode_column(table.get("symbol", pd.Series("", table.index)))
        terms = [table[n] for n in _PARTING if n in table] + [symbols["expiry"], symbols["type"]]
        own = set(zip(*terms, strict=True))
        if own & seen or (parts and set(table) != set(parts[0])):
            return None
        levels = table.get("strike", table.get("moneyness", symbols["strike"]))
        strikes.append(np.nanmedian([*by_value(levels, number), np.inf]))
        seen |= own
        parts.append(table)
    if max(strikes) > _LIKE_STRIKES * min(strikes):
        return None
    return pd.concat(parts, ignore_index=True)
