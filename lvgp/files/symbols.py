"""Contract symbols: those of exchanges, vendors and brokers, and descriptions in words."""

import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.files.dates import contract_month, date_in_text
from lvgp.untyped import Given
from lvgp.venues.record import UNKNOWN, find_market

_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_ROOT = r"[$^.]?(?P<root>[A-Z][A-Z0-9./]*?)"
_STRIKE = r"(?P<strike>\d+(?:\.\d+)?)"
_SIDE = "(?P<side>[CP])"
_YEAR = r"(?:20)?(?P<year>\d\d)"
_MONTH = r"(?P<month>\d\d)"
_DAY = r"(?P<day>\d\d)"
_MONTH_NAME = f"(?P<month>{'|'.join(_MONTHS)})"

_OCC = re.compile(r"(?:O:|[.^$-])?([A-Z][A-Z0-9.]{0,5}?)\s*(\d\d)(\d\d)(\d\d)([CP])(\d+(?:\.\d+)?)")
_PADDED_OCC = re.compile(r"[A-Z]{1,6} *[0-9]{6}[CP][0-9]{8}")
_CHINA = re.compile(r"([A-Z]{1,2})(\d\d?)(0[1-9]|1[0-2])(-?)([CP])-?(\d+)(?:\.[A-Z]+)?")
_CBOE = re.compile(r"(?:\(|^)([A-Z][A-Z0-9]*?)(\d\d)(\d\d)([A-X])([\d.]+)(?:-\w+)?(?:\)|$)")
_CBOE_WORDS = re.compile(r"(?:20)?(\d\d) ([A-Z]{3}) (?:(\d\d) )?([\d.]+) \((.*)\)")
_RIC = re.compile(r"/?([A-Z][A-Z0-9]*?)([A-Xa-x])(\d\d)(\d\d)(\d{5})\.U(?:\^\w+)?")
_PATTERNS = [
    (re.compile(pattern), exchange)
    for pattern, exchange in (
        # Deribit and Bybit
        (
            rf"(?P<root>[A-Z_]+)-(?P<day>\d\d?){_MONTH_NAME}(?P<year>\d\d)-(?P<strike>[\dD.]+)-"
            rf"{_SIDE}(?:-USD[TC])?",
            "crypto",
        ),
        (rf"{_ROOT}\|{_YEAR}{_MONTH}{_DAY}\|{_STRIKE}(?P<weekly>W)?{_SIDE}", "us"),  # Barchart
        (rf"{_ROOT}_{_MONTH}{_DAY}{_YEAR}{_SIDE}{_STRIKE}", "us"),  # TD Ameritrade
        (rf"{_ROOT}(?:-USD)?-{_YEAR}{_MONTH}{_DAY}-{_STRIKE}-{_SIDE}", "crypto"),  # OKX, Binance
        # Bloomberg, and the short form on its monitors, which has a month and no year
        (
            rf"{_ROOT} (?:(?P<place>[A-Z]{{2}}) )?(?P<month>\d\d?)/(?P<day>\d\d?)/{_YEAR} "
            rf"{_SIDE}{_STRIKE}(?: [A-Z]+)?",
            "",
        ),
        (rf"{_ROOT} (?:(?P<place>[A-Z]{{2}}) )?\d\d? {_SIDE}{_STRIKE}(?: [A-Z]+)?", ""),
        # NSE's monthly contracts
        (rf"(?P<root>[A-Z&]+)(?P<year>\d\d){_MONTH_NAME}(?P<strike>\d{{2,5}}){_SIDE}E", "nse"),
    )
]
_SIDE_IN_WORDS = re.compile(r"(?<![^\W\d_])(?:(C)(?:ALL|E)?|(P)(?:UT|E)?)(?![^\W\d_])")
_UNPADDED_THOUSANDTHS = 5
"""Some vendors leave the leading zeros off OCC's thousandths. So many digits may be such."""


class Symbol(NamedTuple):
    """What a symbol says of its contract. What it leaves open is empty."""

    root: str = ""
    expiry: Given = ""  # A date, or the text of a date or of a contract month.
    type: str = ""
    strike: float = np.nan
    exchange: str = ""
    is_in_currency: bool = True  # False if the strike may have been scaled.

    @property
    def is_known(self) -> bool:
        return self.strike >= 0


def decode(cell: Given) -> Symbol:
    """Read a cell's symbol. The result is empty if it holds none."""
    if isinstance(cell, str) and 5 < len(cell) < 100 and not cell.isalpha():
        try:
            for form in _FORMS:
                if found := form(cell):
                    return found
        except ValueError:  # The digits make no date.
            pass
    return Symbol()


def _occ(cell: str) -> Symbol | None:
    """Read an OCC symbol such as `SPXW250321C05000000`, with or without its padding."""
    if not (match := _OCC.fullmatch(cell.upper())):
        return None
    digits = match[6]
    is_padded = len(digits) == 8 and digits.isdigit()
    is_plain = not digits.isdigit() or len(digits) < _UNPADDED_THOUSANDTHS
    expiry = datetime.date(2000 + int(match[2]), int(match[3]), int(match[4]))
    strike = float(digits) / (1000 if is_padded else 1)
    return Symbol(match[1], expiry, _side(match[5]), strike, "us", is_padded or is_plain)


def _chinese(cell: str) -> Symbol | None:
    """Read codes such as `cu2505C76000`. Zhengzhou's give one digit of the year, so no month."""
    match = _CHINA.fullmatch(cell.upper())
    if not match or find_market(match[1], "china") is UNKNOWN:
        return None
    # Cboe's old symbols have the same shape, but were gone when China listed its first options.
    if len(match[2]) == 2 and int(match[2]) < 17:
        return None
    month = f"20{match[2]}-{match[3]}" if len(match[2]) == 2 else ""
    return Symbol(match[1], month, _side(match[5]), float(match[6]), "china")


def _chinese_name(cell: str) -> Symbol | None:
    """Read names such as `50ETF购3月2500`, which have no year, and a strike in thousandths."""
    if not (match := re.fullmatch(r"(\w+?)([购沽])\d\d?月(\d+)[A-Z]?", cell)):
        return None
    return Symbol(
        match[1], "", "call" if match[2] == "购" else "put", float(match[3]), "china", False
    )


def _old_cboe(cell: str) -> Symbol | None:
    """Read Cboe's symbols from before the OCC's, with a letter for the month and the side."""
    if match := _CBOE.search(cell.upper()):
        return _with_month_letter(match[1], match[2], match[4], match[3], float(match[5]))
    if not (match := _CBOE_WORDS.fullmatch(cell.upper())):
        return None
    if (inner := decode(match[5])).is_known:
        return inner
    # Before 2010 the code in brackets held no day: contracts expired on the third Friday.
    first = datetime.date(2000 + int(match[1]), _MONTHS.index(match[2]) + 1, 1)
    day = int(match[3]) if match[3] else 15 + (4 - first.weekday()) % 7
    return Symbol("", first.replace(day=day), "", float(match[4]), "us")


def _ric(cell: str) -> Symbol | None:
    """Read Refinitiv's code of a US option. A small letter means a strike of 1,000 or more."""
    if not (match := _RIC.fullmatch(cell)):
        return None
    strike = int(match[5]) / (10 if match[2].islower() else 100)
    found = _with_month_letter(match[1], match[4], match[2].upper(), match[3], strike)
    return found._replace(is_in_currency=match[2].isupper())


def _with_month_letter(root: str, year: str, letter: str, day: str, strike: float) -> Symbol:
    """Return a symbol whose letter is A to L for a call's month, or M to X for a put's."""
    is_put, month = divmod(ord(letter) - ord("A"), 12)
    expiry = datetime.date(2000 + int(year), month + 1, int(day))
    return Symbol(root, expiry, "put" if is_put else "call", strike, "us")


def _by_pattern(cell: str) -> Symbol | None:
    """Read a symbol by the first of `_PATTERNS` that it matches."""
    for pattern, exchange in _PATTERNS:
        if match := pattern.fullmatch(cell.upper()):
            parts = match.groupdict()
            root = match["root"]
            if parts.get("weekly"):
                root = find_market(root, exchange).afternoon_root or root
            strike = float(match["strike"].replace("D", "."))
            exchange = "us" if parts.get("place") == "US" else exchange
            return Symbol(root, _expiry_of(parts), _side(match["side"]), strike, exchange)
    return None


def _expiry_of(parts: dict[str, str]) -> Given:
    if "year" not in parts:
        return ""
    year = 2000 + int(parts["year"])
    month = parts["month"]
    number = int(month) if month.isdigit() else _MONTHS.index(month) + 1
    if "day" not in parts:
        return f"{year}-{number:02}"
    return datetime.date(year, number, int(parts["day"]))


def _description(cell: str) -> Symbol | None:
    """Read words such as `SPX 21 Mar 2025 5000 Call`: a name, then the terms in any order."""
    text = re.sub(r"\(\D*\)$", "", cell.upper())  # Such as the session, which KRX adds.
    name, _, terms = text.replace("_", " ").partition(" ")
    sides = list(_SIDE_IN_WORDS.finditer(terms))
    if len(sides) != 1:
        return None
    words = re.sub(r"[$@']", " ", _SIDE_IN_WORDS.sub(" ", terms)).split()
    # The strike is the last number or the first, and the other words must make one date or month.
    for strike, others in ((words[-1:], words[:-1]), (words[:1], words[1:])):
        when = re.sub(r"^([A-Z]{3}) ?(\d\d?) (\d\d)$", r"\2 \1 20\3", " ".join(others))
        if strike and re.fullmatch(r"\d+(\.\d+)?", strike[0]):
            whole_date = date_in_text(when)
            if expiry := contract_month(when) or whole_date:
                return Symbol(name, expiry, _side(sides[0][0][0]), float(strike[0]))
    return None


_FORMS: tuple[Callable[[str], Symbol | None], ...] = (
    _occ,
    _chinese,
    _chinese_name,
    _old_cboe,
    _ric,
    _by_pattern,
    _description,
)


def _side(letter: str) -> str:
    return "call" if letter == "C" else "put"


def decode_column(cells: pd.Series) -> pd.DataFrame:
    """Return the fields of `Symbol` for each cell."""
    # Most symbols are OCC's, and those of one expiry and side differ only in their last digits.
    parts = [_without_strike(cell) for cell in cells.to_numpy(object)]
    stems = np.fromiter((stem for stem, _ in parts), object, len(parts))
    codes, distinct = pd.factorize(stems, use_na_sentinel=False)
    table = pd.DataFrame([decode(cell) for cell in distinct] or [Symbol()], columns=Symbol._fields)
    table = table.astype({"expiry": object}).take(codes).set_axis(cells.index)
    return table.assign(strike=table["strike"] + np.array([strike for _, strike in parts]))


def _without_strike(cell: Given) -> tuple[Given, float]:
    """Return a padded OCC symbol with a strike of zero, and its strike. Others stay as they are."""
    if type(cell) is str and _PADDED_OCC.fullmatch(cell):
        return cell[:-8] + "00000000", int(cell[-8:]) / 1000
    return cell, 0.0
