"""Flatten JSON of any depth to one record a contract, with the fields that stand above it."""

import json
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from lvgp.contracts.catalogue import all_terms
from lvgp.errors import InputError
from lvgp.files.dates import is_date
from lvgp.files.numbers import number
from lvgp.files.symbols import decode
from lvgp.files.vocabulary import VALUES, meaning, side_of, sides_in
from lvgp.untyped import JsonObject, JsonValue

INHERITED = ("date", "expiry", "days", "strike", "type", "spot", "index", "forward", "rate")
INHERITED += ("dividend", "underlying", "root", "style")  # type: ignore[assignment]
"""What a field above the contracts can say of them. A bid there is the underlying's."""
_LISTED_TERMS = {
    name
    for name, each in all_terms().items()
    if any(term.kind in ("schedule", "levels") for term in each.values())
}
Fields = JsonObject


def parse(text: str) -> JsonValue:
    """Read one JSON document, or one on each line."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        return [json.loads(line) for line in text.splitlines() if line.strip()]


def flatten(document: JsonValue) -> tuple[pd.DataFrame, Fields] | None:
    """Return the likeliest table of options and the fields outside it, or None if it has none."""
    if _is_by_column(document):
        return None
    groups: dict[tuple, list[tuple[Fields, Fields]]] = {}
    for path, above, record in _records(document, (), {}, listed=False):
        groups.setdefault(path, []).append((above, record))
    if not groups:
        return None
    frames = {path: _frame(pairs) for path, pairs in groups.items()}
    best = max(frames, key=lambda path: (_merit(frames[path][0]), len(frames[path][0])))
    table, facts = frames.pop(best)
    for other, _ in frames.values():
        table = _joined(table, other)
    return table, facts


def _is_by_column(document: JsonValue) -> bool:
    """Return whether this is pandas' default form, whose numbered keys are no strikes."""
    return isinstance(document, dict) and all(
        isinstance(x, dict)
        and not isinstance(next(iter(x.values()), {}), dict | list)
        and next(iter(x)).isdigit()
        for x in document.values()
    )


def _label(name: str) -> Fields | None:
    """Return what a key says if it is data, such as an expiry, and not the name of a field."""
    if side := side_of(name) or next(iter(sides_in(name)), ""):
        return {"option_type": side}
    if not re.search(r"\d", name):
        return None
    if decode(name).is_known:
        return {"option_symbol": name}
    day = re.sub(r"(?<=\d{4}-\d\d-\d\d):\d+$", "", name)
    if is_date(day) and not 0 < number(day) < 1e7:
        return {"expiry": day}
    return {"strike": name} if np.isfinite(number(name)) else None


def _holds_records(node: JsonValue) -> bool:
    if isinstance(node, list):
        return any(isinstance(item, dict) or _holds_records(item) for item in node[:3])
    return isinstance(node, dict) and any(
        (isinstance(value, dict) and _label(name) is not None) or _holds_records(value)
        for name, value in node.items()
        if isinstance(value, dict | list)
    )


def _is_term(name: str) -> bool:
    """Return whether a field is a contract's term that may be a list, such as its fixings."""
    found = meaning(name)
    return found is not None and found.name in _LISTED_TERMS


def _scalars(node: Fields, prefix: str = "") -> Fields:
    """Flatten the plain fields of an object, joining nested names with `>`."""
    found = {}
    for name, value in node.items():
        if isinstance(value, dict):
            found |= _scalars(value, f"{prefix}{name} > ")
        elif not isinstance(value, list) or _is_term(name):
            found[prefix + name] = value
    return found


def _records(node: JsonValue, path: tuple, above: Fields, listed: bool) -> Iterator[tuple]:
    """Yield each record with its path in the document, and the fields that stand above it."""
    if isinstance(node, list):
        for item in node:
            yield from _records(item, path, above, True)
    elif isinstance(node, dict):
        nested = {n: x for n, x in node.items() if isinstance(x, dict | list)}
        children = {
            n: x
            for n, x in nested.items()
            if (isinstance(x, dict) and _label(n) is not None) or _holds_records(x)
        }
        own = _scalars({n: x for n, x in node.items() if n not in children}) if nested else node
        # A contract may hold lists of its own, such as its deliverables.
        names = {found.name for found in map(meaning, own) if found} if children else set()
        if listed and (not children or ({"bid", "ask"} <= names and names & {"strike", "symbol"})):
            yield path, above, own
            return
        above = above | {name: value for name, value in own.items() if value is not None}
        for name, child in children.items():
            label = _label(name)
            deeper = path if label else (*path, name)
            yield from _records(child, deeper, above | (label or {}), label is not None)


def _frame(pairs: list[tuple[Fields, Fields]]) -> tuple[pd.DataFrame, Fields]:
    """Return records as a table. A field above them is a column if it varies, and else a fact."""
    table = pd.DataFrame([record for _, record in pairs], dtype=object)
    codes, _ = pd.factorize(np.array([id(above) for above, _ in pairs]))
    aboves = pd.DataFrame(list({id(above): above for above, _ in pairs}.values()), dtype=object)
    facts = {}
    taken = {found.name for found in map(meaning, table) if found}
    for name, values in aboves.items():
        found = meaning(name)
        if values.nunique(dropna=False) == 1:
            facts[str(name)] = values.iloc[0]
        elif found and found.name in (*INHERITED, "symbol") and found.name not in taken:
            table[name] = values.to_numpy()[codes]
    return table, facts


def _merit(table: pd.DataFrame) -> int:
    """Score a table by whether it has strikes and prices."""
    names = {found.name for found in map(meaning, table) if found}
    coded = any(decode(cell).is_known for cell in table.iloc[0])
    return 2 * bool(coded or names & {"strike", "moneyness"}) + 2 * bool(names & set(VALUES))


def _joined(table: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    """Add to a table the columns of another list that describes the same contracts."""
    for name in table.columns.intersection(other.columns):
        ids = other[name]
        texts = isinstance(ids.iloc[0], str) and ids.is_unique and table[name].is_unique
        if texts and table[name].isin(ids).all():
            return table.merge(
                other[[name, *other.columns.difference(table.columns)]], "left", name
            )
    return table


def plain_table(document: JsonValue) -> pd.DataFrame:
    """Read JSON without records: columns by name, or pandas' `split` form."""
    if not isinstance(document, dict):
        raise InputError("The JSON holds no table of options.")
    split = "columns" in document and "data" in document
    return (
        pd.DataFrame(document["data"], None, document["columns"])
        if split
        else pd.DataFrame(document)
    )
