"""Unfold vols that are quoted at pillars: strikes beside other columns, or FX deltas."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.files.advice import MendableError, Remedy
from lvgp.files.headers import Header
from lvgp.files.matrix import are_moneyness
from lvgp.files.numbers import Numbers, has_percent_sign, in_percent, number, tenor
from lvgp.files.vocabulary import VALUES, key, meaning
from lvgp.options.reading import ReadOptions
from lvgp.untyped import Given

_KINDS = {"rr": "rr|riskreversals?|r", "fly": "bf|fly|butterfly|butterflies|str|strangle|b"}
_KINDS |= {"call": "c|call", "put": "p|put"}
_TIMES = ("maturity", "expiry", "days")


class Pillar(NamedTuple):
    """A point of an FX smile: `atm`, a `call` or `put`, a risk reversal `rr`, or a `fly`."""

    kind: str
    delta: float = 0.0


def pillar(cell: Given) -> Pillar | None:
    """Read a label such as `ATM`, `25D RR`, `BF10` or `25 delta put`."""
    text = re.sub("delta|δ|vol|mid|(?<=\\d)d", "", key(cell)) if isinstance(cell, str) else ""
    if text in ("atm", "atmf", "atmdns", "dns", "atthemoney"):
        return Pillar("atm")
    for kind, forms in _KINDS.items():
        if match := re.fullmatch(rf"(\d\d?)(?:{forms})|(?:{forms})(\d\d?)", text):
            size = int(match[1] or match[2])
            return Pillar(kind, size / 100) if 0 < size < 50 else None
    return None


def _call_deltas(row: list) -> dict[int, Pillar]:
    """Read headers such as `vol25` and `vol75`. Deltas come in pairs around 50; days would not."""
    matches = {i: re.fullmatch(r"(?:vol|iv|delta)(\d\d?)", key(cell)) for i, cell in enumerate(row)}
    sizes = {i: int(match[1]) for i, match in matches.items() if match and int(match[1])}
    if {100 - size for size in sizes.values()} != set(sizes.values()):
        return {}
    return {i: Pillar("call", size / 100) for i, size in sizes.items()}


def unfold_pillars(
    cells: pd.DataFrame, header: Header | None, options: ReadOptions
) -> tuple[int, pd.DataFrame] | None:
    """Return the position of the header and a long table, if the vols are at pillars."""
    if header and (found := _long_deltas(cells, header, options)):
        return found
    if header and header.names & {"strike", "moneyness", "symbol"}:
        return None
    for position, row in enumerate(cells.head(30).to_numpy().tolist()):
        body = cells.iloc[position + 1 :]
        named = {
            i: m.name for i, cell in enumerate(row) if (m := meaning(cell)) and m.name not in VALUES
        }
        deltas = {i: found for i, cell in enumerate(row) if (found := pillar(cell))}
        deltas = deltas if len(deltas) > 1 else _call_deltas(row)
        if len(body) and len(deltas) > 1:
            if not set(named.values()) & set(_TIMES) and np.isfinite(tenor(body.iloc[0, 0])):
                row[0] = "tenor"
                named[0] = "maturity"
            read = Numbers([body[i] for i in deltas], options.decimal)
            quotes = {label: read(body[i]) for i, label in deltas.items()}
            return position, _by_delta(row, body[list(named)], quotes)
        across = [i for i, cell in enumerate(row) if number(cell) > 0 or key(cell) == "atm"]
        if len(named) > 1 and len(across) > 1 and set(named.values()) & set(_TIMES):
            spots = [
                number(body[i].iloc[0])
                for i, name in named.items()
                if name in ("spot", "forward") and len(body)
            ]
            labels = pd.Series([row[i] for i in across], dtype=object)
            levels = in_percent(labels, Numbers([labels], options.decimal)(labels))
            relative = has_percent_sign(labels) or are_moneyness(
                levels, options.spot or next(iter(spots), None)
            )
            levels = levels.fillna(100.0 if levels.median() > 10 else 1.0) if relative else levels
            columns = {level: body[i] for level, i in zip(levels, across, strict=True)}
            return position, _stacked(
                row, body[list(named)], columns, "moneyness" if relative else "strike"
            )
    return None


def _long_deltas(cells: pd.DataFrame, header: Header, options: ReadOptions) -> tuple | None:
    """Unfold a table that has one row for each tenor and pillar, and one column of vols."""
    body = cells.iloc[header.row + 1 :]
    named = header.blocks[0].columns
    few = body.head(12)
    labels = next((c for c in few if len(few) > 2 and all(map(pillar, few[c]))), None)
    if labels is None:
        return None
    others = [
        c
        for c in few
        if c not in named.values() and number(few[c].iloc[0]) == number(few[c].iloc[0])
    ]
    values = [named[n] for n in ("implied_vol", "mid", "price") if n in named] or others
    if not values or (len(values) > 1 and values is others):
        remedies = [Remedy({"column": {"implied_vol": header.labels[c]}}) for c in values]
        raise MendableError("No one column is known to hold the vols", remedies)
    keys = [c for name, c in named.items() if name not in (*VALUES, "last") and c != labels]
    quoted = Numbers([body[values[0]]], options.decimal)(body[values[0]])
    kinds = body[labels].map(pillar)
    if kinds.isna().any():
        raise InputError(
            f"Line {kinds.index[kinds.isna()][0]} names no delta, such as ATM or 25D RR."
        )
    first = body.index.to_series().groupby([body[c].astype(str) for c in keys]).transform("first")
    quotes = {k: quoted[kinds.map(k.__eq__)].groupby(first).last() for k in kinds.unique()}
    return header.row, _by_delta(header.labels, body.loc[first.unique(), keys], quotes)


def _by_delta(labels: list, terms: pd.DataFrame, quotes: dict[Pillar, pd.Series]) -> pd.DataFrame:
    """Return a long table of vols by delta. A put's is negative, and zero is the money."""
    vols = {}
    for (kind, delta), values in quotes.items():
        if kind in ("atm", "call", "put"):
            vols[-delta if kind == "put" else delta] = values
            continue
        needed = Pillar("atm"), Pillar("fly", delta), Pillar("rr", delta)
        if not set(needed) <= set(quotes):
            raise InputError(
                f"The {100 * delta:g}-delta quotes need a risk reversal, a butterfly and the "
                "at-the-money vol; add the missing one, or remove them."
            )
        money, fly, reversal = (quotes[name] for name in needed)
        vols |= {sign * delta: money + fly + sign * reversal / 2 for sign in (1, -1)}
    return _stacked(labels, terms, vols, "delta")


def _stacked(labels: list, terms: pd.DataFrame, vols: dict, name: str) -> pd.DataFrame:
    """Stack columns of vols into a long table, with their labels in the column `name`."""
    parts = [terms.assign(at=at, vol=values).dropna(subset="vol") for at, values in vols.items()]
    long = pd.concat(parts).sort_index(kind="stable")
    rows = [
        [*(labels[c] for c in terms), name, "implied_vol"],
        *long[long["vol"] != ""].to_numpy(object),
    ]
    return pd.DataFrame(map(list, rows), dtype=object)
