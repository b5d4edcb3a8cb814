"""Numbers and tenors as people and spreadsheets write them."""

import contextlib
import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.errors import InputError
from lvgp.files.advice import MendableError, Remedy
from lvgp.options.reading import YEARS_IN
from lvgp.untyped import Given

_DECORATION = re.compile(r"[\s'\u2019$€£¥₹%\u200b]|^=|\"|^(USD|EUR|GBP)|(USD|EUR|GBP)$")
_PLAIN = re.compile(r"[0-9]+\.?[0-9]*")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1,234, whose mark may be for decimals or for thousands."""
_POINT = re.compile(
    r"[+-]?(\d*|\d{1,3}(,\d{2,3})*,\d{3})\.\d*([eE][+-]?\d+)?|\d{1,3}(,\d{2,3})+,\d{3}"
)
_COMMA = re.compile(r"[+-]?(\d*|\d{1,3}(\.\d{3})+),\d+([eE][+-]?\d+)?|\d{1,3}(\.\d{3}){2,}")
_GROUPED = {
    "point": re.compile(r"[+-]?\d{1,3}(,\d{2,3})*,\d{3}(\.\d*)?"),
    "comma": re.compile(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?"),
}
_TENOR = re.compile(r"(\d+(?:[.,]\d+)?)\s*(d|w|m|y)(?:ays?|eeks?|ks?|onths?|os?|ears?|rs?)?")
_NAMED = {"ON": "1d", "O/N": "1d", "SW": "1w"}
_YEARS = {unit[0]: years for unit, years in YEARS_IN.items()}
_FRACTION = re.compile(r"(\d*)['\u2019-](\d{1,3})")
_SWISS_THOUSANDS = re.compile(r"[1-9]\d{0,2}['\u2019]\d{3}")
_PARTS_OF_A_TICK = {"": 0.0, "0": 0.0, "2": 0.25, "5": 0.5, "7": 0.75}
_ENOUGH_FRACTIONS = 12
"""So many different fractions, all under 32, are not sixty-fourths."""


def _bare(text: str) -> str:
    """Strip a number of its currency, spaces and percent sign. Brackets make it negative."""
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    text = _DECORATION.sub("", text).replace("\u2212", "-")
    return "-" + text[1:-1] if text.startswith("(") and text.endswith(")") else text


def _texts(cells: Given) -> list[str]:
    return [_bare(cell) for cell in cells if isinstance(cell, str)]


def _evidence(texts: Iterable[str]) -> str | None:
    """Return the decimal mark that most of the unambiguous numbers show, or None."""
    votes = 0
    for text in texts:
        if not _EITHER.fullmatch(text) and text != ".":
            votes += bool(_POINT.fullmatch(text)) - bool(_COMMA.fullmatch(text))
    return None if votes == 0 else "point" if votes > 0 else "comma"


class Numbers:
    """Reads a file's columns by its decimal mark: a column's own, or else that of its peers.

    `signs_of_commas` counts other signs of a country that writes decimal commas, such as semicolons
    between the cells. With none, a lone `1.000` is one; with two, a thousand; else it is refused.
    """

    def __init__(
        self, columns: Iterable[pd.Series], decimal: str | None, signs_of_commas: int = 0
    ) -> None:
        shown = [_evidence(_texts(cells.unique()[:500])) for cells in columns]
        self._chosen = decimal
        points = shown.count("point")
        commas = shown.count("comma")
        self._usual = None if points == commas else "point" if points > commas else "comma"
        self._signs_of_commas = signs_of_commas
        self.assumed: list[str] = []

    def __call__(self, cells: pd.Series) -> pd.Series:
        """Return NaN where a cell is not a number. A percent sign is passed over."""
        codes, distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
        texts = _texts(distinct[:2000])
        shown = _evidence(texts)
        if (
            self._chosen
            and shown not in (None, self._chosen)
            and any(map(_EITHER.fullmatch, texts))
        ):
            raise InputError(
                f"The file's numbers have a decimal {shown}, which --decimal contradicts; leave "
                "that option out."
            )
        mark = self._chosen or shown or self._usual
        values = _numbers(distinct, mark or self._mark_without_evidence(_texts(distinct)))
        return pd.Series(values[codes], cells.index)

    def _mark_without_evidence(self, texts: list[str]) -> str:
        """Choose a mark where no number shows one, or refuse if that would be a guess."""
        unsure = [text for text in texts if _EITHER.fullmatch(text)]
        with_comma = [text for text in unsure if "," in text]
        if with_comma or (unsure and self._signs_of_commas == 1):
            text = (with_comma or unsure)[0]
            raise MendableError(
                f"The {'comma' if with_comma else 'point'} in {text!r} may mark decimals or "
                "thousands",
                [Remedy({"decimal": mark}) for mark in ("comma", "point")],
            )
        if unsure and self._signs_of_commas:
            self.assumed.append(
                f"The point in {unsure[0]!r} is taken to mark thousands, as the file's dates and "
                "delimiter suggest; --decimal settles it."
            )
            return "comma"
        return "point"


def _numbers(cells: NDArray, mark: str) -> NDArray:
    if mark == "point":  # Most columns are plain, and need no pattern matched.
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            return np.array([float((x or "nan") if isinstance(x, str) else x) for x in cells])
    return np.array([number(cell, mark) for cell in cells], float)


def number(cell: Given, mark: str = "point") -> float:
    """Return a cell's value under a decimal `mark`, or NaN if it is no number."""
    if isinstance(cell, str) and not (mark == "point" and _PLAIN.fullmatch(cell)):
        cell = _bare(cell)
        (decimal, group) = ".," if mark == "point" else ",."
        if group in cell:
            if _GROUPED[mark].fullmatch(cell):
                cell = cell.replace(group, "")
            elif decimal not in cell:
                # It cannot be a grouping, so this cell was typed with the other mark.
                cell = cell.replace(group, decimal)
        cell = cell.replace(",", ".")
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def by_value(cells: pd.Series, function: Callable[[Given], Given]) -> pd.Series:
    """Return `cells.map(function)`, with one call for each distinct cell."""
    codes, distinct = pd.factorize(cells.to_numpy(object), use_na_sentinel=False)
    return pd.Series([function(cell) for cell in distinct]).take(codes).set_axis(cells.index)


def has_percent_sign(cells: Iterable[Given]) -> bool:
    text = "".join([cell for cell in cells if isinstance(cell, str)])
    return "%" in text or "\uff05" in text


def in_percent(cells: pd.Series, values: pd.Series) -> pd.Series:
    """Return a column's `values` in percent, where some of its `cells` have the sign.

    A spreadsheet keeps what was typed as text, so 0.9 may stand beside 92.5%. A cell without the
    sign is taken for a share if that brings it nearer to those that have one.
    """
    is_signed = by_value(cells, lambda cell: has_percent_sign([cell]))
    typical = values[is_signed].abs().dropna().median()
    return values.mask(~is_signed & (values.abs() < typical / 10), 100 * values)


def fraction_denominator(cells: pd.Series, usual: int) -> int | None:
    """Return what the prices of Chicago's pits, such as 3'35 or 3-35, are counted in.

    That is None for other numbers, 8 for one digit, and else `usual` unless the digits deny it.
    """
    texts = [cell for cell in cells.unique()[:2000] if isinstance(cell, str)]
    found = [match for text in texts if (match := _FRACTION.fullmatch(text))]
    found = [match for match in found if match[1] or not match[0].startswith("-")]
    is_grouped = all(_SWISS_THOUSANDS.fullmatch(match[0]) for match in found)
    if is_grouped or any("." in text or "," in text for text in texts):
        return None
    if all(len(match[2]) == 1 for match in found):
        return 8
    ticks = {int(match[2][:2]) for match in found}
    return 64 if max(ticks) >= 32 else 32 if len(ticks) >= _ENOUGH_FRACTIONS else usual


def fraction(cell: Given, denominator: int) -> float:
    """Return the value of `3'35`. A third digit is a part of a tick, as in `110'165`."""
    match = _FRACTION.fullmatch(cell) if isinstance(cell, str) else None
    if not match:
        return number(cell)
    ticks = int(match[2][:2]) + _PARTS_OF_A_TICK.get(match[2][2:], np.nan)
    return int(match[1] or 0) + ticks / denominator if ticks < denominator else np.nan


def any_number(cell: Given) -> float:
    """Return a cell's value however it is written, for when only its rough size matters."""
    value = number(cell)
    return fraction(cell, 64) if np.isnan(value) else value


def tenor(cell: Given) -> float:
    """Return the years in `3M`, `1y`, `2 weeks` and the like, or else NaN."""
    match = (
        _TENOR.fullmatch(_NAMED.get(cell.upper(), cell.lower())) if isinstance(cell, str) else None
    )
    return float(match[1].replace(",", ".")) * _YEARS[match[2]] if match else np.nan
