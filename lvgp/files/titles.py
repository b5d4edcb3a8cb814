"""What a file says outside its rows: in title rows, or in fields above a JSON list."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.files.dates import date_in_text, has_clock, is_date
from lvgp.files.numbers import number
from lvgp.files.vocabulary import key, meaning, sides_in
from lvgp.untyped import Given, JsonObject

_STAMP_KEYS = ("lasttradetime", "quotedate", "date", "timestamp", "updated", "asof", "time")
_NUMBER = r"\s*[:=|]?\s*(-?\d[\d.,' ]*)"
_SPOT_WORDS = (
    "last|spot|underlying(?: price| value| index: ?\\w+)?|[uú]ltimo|dernier|letzter|kurs|"
    "现价|最新价|标的价格?|現在値|原資産価格"
)
_PATTERNS = {
    "spot": rf"(?:\b(?:{_SPOT_WORDS})|\)(?=\s*\|)){_NUMBER}",
    "forward": rf"\b(?:i?fwd|forward){_NUMBER}",
    "rate": rf"; R{_NUMBER}",
    "days": r"(?:\(|剩余|残存)(\d+) ?(?:d\)|\)|days?|个自然日|天|日)",
}
_EXPIRY = re.compile("expir|matur|到期|満期|verfall|ch[eé]ance|vencim", re.IGNORECASE)


def line(row: Given) -> str:
    """Return a row as text. A spreadsheet stores a bare date as midnight, which is left off."""
    return " | ".join(re.sub(r"[ T]00:00:00$", "", str(cell)) for cell in row if cell != "")


def _figure(name: str, title: str) -> float:
    """Return the spot, forward, rate or days that a title states, or NaN."""
    match = re.search(_PATTERNS[name], title, re.IGNORECASE)
    return _loose_number(match[1].rstrip(",. ")) if match else np.nan


def _loose_number(cell: Given) -> float:
    comma = isinstance(cell, str) and re.search(r",(\d{1,2}|\d{4,})\s*$", cell)
    return number(cell, "comma" if comma else "point")


def block_terms(title: str) -> JsonObject:
    """Return what the title of a block says of the contracts under it."""
    sides = set(sides_in(title))
    terms: JsonObject = {name: _figure(name, title) for name in ("forward", "rate", "days")}
    terms = {name: value for name, value in terms.items() if np.isfinite(value)}
    if day := date_in_text(title.replace(" | ", ", ")):
        terms["expiry"] = day
    return terms | ({"type": sides.pop()} if len(sides) == 1 else {})


def names_an_expiry(title: str) -> bool:
    marked = _EXPIRY.search(title) or np.isfinite(_figure("days", title))
    return bool(marked and date_in_text(title))


class Titles(NamedTuple):
    """The rows above a table's header, and the fields outside a JSON list."""

    rows: list[list]
    facts: JsonObject

    @classmethod
    def of(cls, cells: pd.DataFrame, facts: JsonObject) -> "Titles":
        return cls(cells.to_numpy().tolist(), facts)

    def fact(self, name: str) -> Given:
        """Return the field that means `name`, or None."""
        found = [
            (m.rank, x)
            for label, x in self.facts.items()
            if (m := meaning(label)) and m.name == name
        ]
        return min(found, key=lambda pair: pair[0])[1] if found else None

    def stamp(self) -> Given:
        """Return the cell in which the file gives its time, or None."""
        by_key = {key(name): value for name, value in self.facts.items()}
        for name, value in (*((n, by_key.get(n)) for n in _STAMP_KEYS), ("", self.fact("date"))):
            if value is not None and is_date(value):
                utc = name == "timestamp" and re.fullmatch(r"[\d-]+[ T][\d:]+", str(value))
                return f"{value}Z" if utc else value
        quoted = []
        for title in map(line, self.rows):
            expiry = _EXPIRY.search(title)
            quoted += (
                [title[: expiry.start()]] if expiry else [] if names_an_expiry(title) else [title]
            )
        stamps = [found for t in quoted if (found := date_in_text(t.replace(" | ", ", ")))]
        return (list(filter(has_clock, stamps)) or stamps)[-1] if stamps else None

    def spot(self) -> float:
        """Return the spot that they state, or NaN."""
        found = [_loose_number(self.fact(name)) for name in ("spot", "index")]
        found += [
            _loose_number(x) for n, x in self.facts.items() if key(n) in ("underlying", "last")
        ]
        found += [_figure("spot", line(row)) for row in self.rows]
        for labels, values in zip(self.rows, self.rows[1:], strict=False):
            named = (m and m.name in ("spot", "last") for m in map(meaning, labels))
            found += [_loose_number(x) for is_spot, x in zip(named, values, strict=True) if is_spot]
        return next((value for value in found if value > 0), np.nan)

    def forward(self) -> float:
        """Return the forward that they state, or NaN."""
        return next((x for row in self.rows if (x := _figure("forward", line(row))) > 0), np.nan)
