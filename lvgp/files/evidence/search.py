"""The columns of a chain while they are told apart, and the tests that their cells can pass."""

import re
import unicodedata
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.files.numbers import any_number, by_value
from lvgp.files.symbols import decode_column
from lvgp.files.vocabulary import OF_OTHER_TABLES, VALUES, sides_in, words
from lvgp.untyped import Given

Found = dict[tuple[str, str], list[int]]
"""The columns of each name and side."""
MOSTLY = 0.85
"""The share of a column's cells that must behave as expected. The rest may be stale, or footers."""
NO_PRICE = (
    r"size|\bsz|qty|quant|vol|\biv\b|date|time|exch|count|\bct\b|\bid\b|code|high|low|open|prev|"
    r"chang|chg|delta|gamma|vega|theta|rho|theo|model|intrins|extrins|break|limit|[量前昨]"
)
"""Parts of headers that rule out a price, a strike and a spot."""
_ROWS = 1500
"""So many rows from the top keep an expiry's strikes together, and as many more cover the rest."""
_FEWEST_STEPS = 2


class Guess(NamedTuple):
    """A name for a column, from its cells. One that is not sure is only offered as advice."""

    name: str
    side: str
    column: int
    why: str
    is_sure: bool


class Search:
    """A sample of a chain's rows, and what is known of its columns so far."""

    def __init__(self, labels: list, body: pd.DataFrame, found: Found) -> None:
        self.labels = labels
        self.body = pd.concat([body[:_ROWS], body[_ROWS :: len(body) // _ROWS + 1]])
        self.found = {target: x for target, x in found.items() if target[0] not in OF_OTHER_TABLES}
        self.guesses: list[Guess] = []  # The sure ones are in `found` too.
        self.recoders: dict[
            str, Callable[[Given], Given]
        ] = {}  # What turns a name's cells to words.
        self.refused: dict[int, str] = {}  # Why a column is not what its header says.
        self._numbers: dict[int, pd.Series] = {}
        # `words` takes Korean syllables apart, as it does accents.
        self._words = [unicodedata.normalize("NFC", " ".join(words(label))) for label in labels]

    def has(self, *names: str) -> bool:
        return any(name in names for name, _ in self.found)

    def first(self, *names: str) -> int | None:
        """Return a column of the first of `names` that has one, though it be only a guess."""
        taken = [(name, columns[0]) for (name, _), columns in self.found.items()]
        taken += [(guess.name, guess.column) for guess in self.guesses]
        return next((column for name in names for held, column in taken if held == name), None)

    def header_has(self, column: int, part: str) -> bool:
        """Look for a pattern among a header's words, which have spaces between them."""
        return re.search(part, self._words[column]) is not None

    def free(self, part: str = "", unless: str = "") -> list[int]:
        """Return the columns not yet taken whose headers have `part`, and lack `unless`."""
        taken = {column for columns in self.found.values() for column in columns}
        taken |= {guess.column for guess in self.guesses} | set(self.refused)
        return [
            column
            for column, label in enumerate(self.labels)
            if label != "" and column not in taken and self.header_has(column, part)
            if not (unless and self.header_has(column, unless))
        ]

    def side_of(self, column: int) -> str:
        return "".join(sides_in(self.labels[column])[:1])

    def take(self, name: str, column: int, why: str, is_sure: bool = True) -> None:
        """Give `name` to a column. If that is sure, those with the same header get it too."""
        side = self.side_of(column) if name in (*VALUES, "last") else ""
        self.guesses.append(Guess(name, side, column, why, is_sure))
        if is_sure:
            label = self.labels[column]
            self.found[name, side] = [c for c, other in enumerate(self.labels) if other == label]

    def filled(self, column: int) -> pd.Series:
        return self.body[column][self.body[column] != ""]

    def numbers(self, column: int) -> pd.Series:
        """Return a column as numbers. Only their order matters, so either decimal mark will do."""
        if column not in self._numbers:
            self._numbers[column] = by_value(self.body[column], any_number).astype(float)
        return self._numbers[column]

    @cached_property
    def symbols(self) -> pd.DataFrame:
        column = self.first("symbol")
        return decode_column(
            pd.Series("", self.body.index) if column is None else self.body[column]
        )

    @property
    def strikes(self) -> pd.Series:
        column = self.first("strike", "moneyness")
        return self.symbols["strike"] if column is None else self.numbers(column)

    def strips(self, by_type: bool = True) -> pd.Series:
        """Number the rows so that those of one expiry, side and time are alike."""
        names = ["expiry", "maturity", "days", "date", "root", "underlying", *["type"] * by_type]
        keys = [self.body[column] for name in names if (column := self.first(name)) is not None]
        keys += [self.symbols[name] for name in ("root", "expiry", "type")]
        return pd.Series(0, self.body.index).groupby([x.astype(str) for x in keys]).ngroup()

    def steps(self, column: int, strikes: pd.Series, strips: pd.Series) -> pd.DataFrame:
        """Count, in each strip, the steps up in strike at which a column `falls` and `rises`."""
        rows = pd.DataFrame({"strip": strips, "strike": strikes, "value": self.numbers(column)})
        rows = rows[rows["value"] > 0].dropna().sort_values(["strip", "strike"])
        changes = rows.groupby("strip")[["strike", "value"]].diff()
        moves = changes["value"].where(changes["strike"] > 0)
        return pd.DataFrame({"falls": moves < 0, "rises": moves > 0}).groupby(rows["strip"]).sum()

    def is_price(self, column: int, strikes: pd.Series | None = None) -> bool:
        """Return whether a column moves one way with the strike, in each expiry and side."""
        if not (self.numbers(column) > 0).any():
            return False
        steps = self.steps(column, self.strikes if strikes is None else strikes, self.strips())
        agreeing = np.maximum(steps["falls"], steps["rises"]).sum()
        return bool(agreeing >= max(MOSTLY * steps.to_numpy().sum(), _FEWEST_STEPS))
