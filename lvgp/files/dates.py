"""Dates and stamps in any usual spelling. Day and month are never guessed."""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Iterable

import pandas as pd
from dateutil import parser

from lvgp.errors import InputError
from lvgp.files.advice import MendableError, Remedy
from lvgp.files.numbers import number
from lvgp.untyped import Given

_NUMERIC = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)")
_YEAR_FIRST = re.compile(r"\d{4}[/.-]\d{1,2}[/.-]\d{1,2}|\d{8}[T ]\d")
_CLOCK = re.compile(r"\d:\d\d|\dT\d{4}")
# English, then the other languages in which browsers and spreadsheets write dates.
_MONTHS = {
    "Jan": "january ene enero janeiro janv janvier januar janner gen gennaio januari января ocak",
    "Feb": "february febrero fev fevereiro fevr fevrier februar febbraio februari февраля subat",
    "Mar": "march marzo marco mars marz mrz maart марта mart",
    "Apr": "april abr abril avr avril aprile апреля nisan",
    "May": "mayo mai maio mag maggio mei maj мая mayis",
    "Jun": "june junio junho juin juni giu giugno июня haziran",
    "Jul": "july julio julho juil juillet juli lug luglio июля temmuz",
    "Aug": "august ago agosto aout augustus augusti августа agustos",
    "Sep": "sept september septiembre setiembre set setembro septembre settembre сентября eylul",
    "Oct": "october octubre out outubro octobre okt oktober ott ottobre октября ekim",
    "Nov": "november noviembre novembro novembre ноября kasim",
    "Dec": "december dic diciembre dez dezembro decembre dezember dicembre декабря aralik",
}
_WORDS = {
    word: month for month, words in _MONTHS.items() for word in (month.lower(), *words.split())
}
_WORDS |= dict.fromkeys(("de", "del", "a", "as", "um", "alle", "ore", "om", "las", "at", "uhr"), "")
_WORDS |= dict.fromkeys(("kl", "\u0433", "\u0432"), "")
_MONTH = "(?:" + "|".join(_MONTHS) + ")"
_YEAR_AND_MONTH = re.compile(
    rf"(?P<year>(?:19|20)\d\d)[-/年년 ]*(?P<month>\d\d|(?<!\d)\d|{_MONTH})"
    r"[月월]?限? ?(?P<week>[WF][1-5])?"
)
_MONTH_AND_YEAR = re.compile(
    rf"(?P<month>{_MONTH}|\d\d?(?=[-/]\d{{4}}))[-/' ]*(?P<year>(?:19|20)?\d\d)"
)
_ZONES = {
    "America/New_York": "ET EST EDT",
    "America/Chicago": "CT CST CDT",
    "America/Denver": "MT MST MDT",
    "America/Los_Angeles": "PT PST PDT",
    "America/Sao_Paulo": "BRT",
    "Europe/London": "BST",
    "Europe/Berlin": "CET CEST MEZ MESZ",
    "Europe/Athens": "EET EEST",
    "Asia/Kolkata": "IST",
    "Asia/Hong_Kong": "HKT SGT",
    "Asia/Tokyo": "JST KST",
    "Australia/Sydney": "AEST AEDT",
}
_ZONE_OF = {name: zone for zone, names in _ZONES.items() for name in names.split()}
_ZONE = rf"\b(?:(?:GMT|UTC) ?(?:([+-])(\d\d?)(?::?(\d\d))?)?|({'|'.join(_ZONE_OF)}))(?![\w])"


def find_order(columns: Iterable[pd.Series]) -> str | None:
    """Return `dmy` or `mdy`, if some date in the columns settles it."""
    orders = set()
    for cells in columns:
        for cell in cells.unique():
            match = _NUMERIC.match(cell) if isinstance(cell, str) else None
            if match and int(match[1]) > 12 >= int(match[3]):
                orders.add("dmy")
            elif match and int(match[3]) > 12 >= int(match[1]):
                orders.add("mdy")
    return orders.pop() if len(orders) == 1 else None


def has_year_last(cell: Given) -> bool:
    """Return whether a cell is a date such as 01/02/2024, whose order may be in doubt."""
    return isinstance(cell, str) and _NUMERIC.match(cell) is not None


def parse_stamp(cell: Given, order: str | None = None) -> pd.Timestamp:
    """Return a cell's time, in the zone that it states if it states one, or else NaT."""
    try:
        stamp = _parse(cell, order)
    except InputError:
        raise
    except (ValueError, OverflowError, ArithmeticError):
        return pd.NaT
    return stamp if stamp is not pd.NaT and 1950 < stamp.year < 2200 else pd.NaT


def is_date(cell: Given) -> bool:
    """Return whether a cell is a date, in either order of day and month."""
    try:
        return any(parse_stamp(cell, order) is not pd.NaT for order in ("dmy", "mdy"))
    except InputError:
        return True


def has_clock(cell: Given) -> bool:
    """Return whether a cell gives a time of day, even if that is midnight."""
    if isinstance(cell, str) and _CLOCK.search(unicodedata.normalize("NFKC", cell)):
        return True
    return isinstance(cell, datetime.datetime) or 5e8 < number(cell) < 5e18


def parse_date(cell: Given, order: str | None = None) -> pd.Timestamp:
    """Return a cell's time on the wall clock that it is written in, or NaT."""
    stamp = parse_stamp(cell, order)
    return stamp if stamp is pd.NaT else stamp.tz_localize(None)


def parse_stamps(cells: pd.Series, order: str | None) -> pd.DataFrame:
    """Return each `stamp` on its own wall clock, and whether it is `timed`.

    If a cell states its zone, `offset` is that from UTC, and `zone` holds any letters such as CST.
    """
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    stamps = [parse_stamp(cell, order) for cell in distinct]
    naive = [s if s is pd.NaT else s.tz_localize(None) for s in stamps]
    table = {
        "stamp": pd.DatetimeIndex(naive).as_unit("us"),
        "offset": pd.TimedeltaIndex(
            [None if s is pd.NaT else s.utcoffset() for s in stamps]
        ).as_unit("us"),
        "timed": [has_clock(cell) for cell in distinct],
        "zone": [zone_letters(cell) for cell in distinct],
    }
    return pd.DataFrame(table).take(codes).set_axis(cells.index)


def zone_letters(cell: Given) -> str:
    """Return the letters of a cell's time zone, such as CST, or nothing."""
    match = isinstance(cell, str) and cell[-1:].isalpha() and re.search(_ZONE, cell)
    return (match[4] or "") if match else ""


def contract_month(cell: Given) -> str:
    """Return `2025-03` for a month that is written without a day, and else nothing.

    TAIFEX's code of a week stays after it, as in `2025-03 W2`.
    """
    if isinstance(cell, datetime.date):
        return ""
    text = _in_english(re.sub(r"\.0$", "", str(cell)))
    if match := _YEAR_AND_MONTH.fullmatch(text) or _MONTH_AND_YEAR.fullmatch(text):
        month = match["month"]
        month = int(month) if month.isdigit() else 1 + list(_MONTHS).index(month)
        year = int(match["year"]) if len(match["year"]) == 4 else 2000 + int(match["year"])
        if 1 <= month <= 12:
            return f"{year}-{month:02} {match.groupdict().get('week') or ''}".strip()
    return ""


def parse_dates(cells: pd.Series, order: str | None) -> pd.Series:
    """Return each cell's time on its own wall clock."""
    return parse_stamps(cells, order)["stamp"]


def latest(cells: pd.Series, order: str | None) -> Given:
    """Return the cell with the latest stamp, or None."""
    cells = pd.Series(cells[cells != ""].unique(), dtype=object)
    if len(cells) > 50 and cells.map(type).eq(str).all() and cells.str.match(r"\d{4}-").all():
        cells = cells.sort_values().tail(50)  # Such text sorts by time.
    found = parse_stamps(cells, order).dropna(subset="stamp")
    instants = found["stamp"] - found["offset"].fillna(pd.Timedelta(0))
    return cells[instants.idxmax()] if len(found) else None


def option_date(flag: str, value: Given, order: str | None) -> pd.Timestamp:
    """Read the value of an option that must be a date."""
    stamp = parse_date(value, order)
    if stamp is pd.NaT:
        raise InputError(f"{flag} is {value!r}, which is not a date; write it as 2024-06-27.")
    return stamp


def _in_english(text: str) -> str:
    """Rewrite the months and hours of another language as English ones."""
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("@", " ")
    text = re.sub(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]", r"\1-\2-\3 ", text)
    text = re.sub(r"(?:下午|午後|오후) ?(\d\d?:\d\d(?::\d\d)?)", r"\1 PM ", text)
    text = re.sub(r"(?:上午|午前|오전) ?(\d\d?:\d\d(?::\d\d)?)", r"\1 AM ", text)
    text = re.sub(r"(?i)(?<=\d) ?([ap])\. ?m\.", r" \1m ", text)
    # Chinese and Korean put the zone before the time.
    text = re.sub(r"((?:GMT|UTC)[+-][\d:]+) +(\d\d?:\d\d(?::\d\d)?(?: [AP]M)?)", r"\2 \1", text)

    def word(match: re.Match) -> str:
        letters = unicodedata.normalize("NFD", match[1].lower().replace("\u0131", "i"))
        return _WORDS.get("".join(c for c in letters if not unicodedata.combining(c)), match[0])

    text = re.sub(r"([^\W\d_]+)\.?", word, text)
    return re.sub(r"\s+", " ", re.sub(rf"(?<=\d)\.(?= ?{_MONTH})", " ", text)).strip(" '")


def _parse(cell: Given, order: str | None) -> pd.Timestamp:
    if isinstance(cell, datetime.date) or type(cell).__name__ == "datetime64":
        return pd.Timestamp(cell)
    if not isinstance(cell, str) or re.fullmatch(r"\d+([.,]\d*)?", cell):
        return _from_number(number(cell))
    with contextlib.suppress(ValueError):
        return pd.Timestamp(datetime.datetime.fromisoformat(cell))
    text = _in_english(cell)
    zone = re.search(_ZONE, text)
    stamp = _from_text(re.sub(_ZONE, "", text).strip(), order)
    if zone is None or stamp is pd.NaT or stamp.tzinfo is not None:
        return stamp
    if zone[4]:
        return stamp.tz_localize(_ZONE_OF[zone[4]], ambiguous=True, nonexistent="shift_forward")
    # dateutil would give GMT-4 the POSIX sign, four hours ahead of Greenwich.
    offset = datetime.timedelta(hours=int(zone[2] or 0), minutes=int(zone[3] or 0))
    return stamp.tz_localize(datetime.timezone(-offset if zone[1] == "-" else offset))


def _from_text(text: str, order: str | None) -> pd.Timestamp:
    """Read a date in words or digits, and refuse one whose day and month could be swapped."""
    if match := _NUMERIC.match(text):
        first = int(match[1])
        second = int(match[3])
        # No country writes the month first with full stops.
        order = order or ("dmy" if match[2] == "." else find_order([pd.Series([text])]))
        if order is None and first != second and max(first, second) <= 12:
            raise MendableError(
                f"The date {text!r} may be day first or month first",
                [Remedy({"date_order": order}) for order in ("dmy", "mdy")],
            )
        day, month = (first, second) if order == "dmy" else (second, first)
        year = int(match[4]) + (0 if len(match[4]) == 4 else 2000 if int(match[4]) < 80 else 1900)
        text = f"{year}-{month:02}-{day:02} {text[match.end() :]}"
    named = re.search(_MONTH, text) and len(re.findall(r"\d+", text)) >= 2
    if not (named or _YEAR_FIRST.match(text)):
        return pd.NaT
    # Two defaults expose a missing day or year, which the parser would otherwise fill in.
    a, b = (
        parser.parse(text, default=datetime.datetime(y, 1, y - 1999), tzinfos=_unknown_zone)
        for y in (2000, 2004)
    )
    return pd.Timestamp(a) if a == b else pd.NaT


def _unknown_zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise InputError(f"The time zone {name} is not known; write it as an offset, like GMT+8.")
    return offset


def _from_number(value: float) -> pd.Timestamp:
    """Read a number as YYYYMMDD, as a spreadsheet's day, or as a count since 1970."""
    if 19500101 <= value <= 22000101:
        return pd.Timestamp(datetime.datetime.strptime(f"{value:.0f}", "%Y%m%d"))
    if 25_000 < value < 80_000:
        return (pd.Timestamp("1899-12-30") + pd.Timedelta(days=value)).round("s")
    for unit, limit in (("s", 5e9), ("ms", 5e12), ("us", 5e15), ("ns", 5e18)):
        if limit / 10 < value < limit:
            return pd.Timestamp(int(value), unit=unit, tz="UTC").floor("ms")
    return pd.NaT


def date_in_text(text: str) -> str | None:
    """Return the first date in a title or a file's name, with any time and zone after it."""
    day = (
        rf"{_MONTH} \d{{1,2}},? \d{{4}}|\d{{1,2}}[- ]?{_MONTH}[- ]?(?:\d{{4}}|\d\d(?![\d:]))"
        r"|\d{4}[-/]\d\d?[-/]\d\d?|\d{1,2}[/.]\d{1,2}[/.]\d{4}|\d{1,2}/\d{1,2}/\d\d(?!\d)"
    )
    clock = (
        rf"(?:[,\sT]+(\d{{1,2}}:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?(?:Z|[+-]\d\d:\d\d| ?{_ZONE})?))?"
    )
    match = re.search(rf"(?<!\d)({day}){clock}", _in_english(text))
    return f"{match[1]} {match[2] or ''}".strip() if match else None
