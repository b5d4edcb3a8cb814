"""Bytes to text, and delimited text to cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter

import pandas as pd

from lvgp.errors import InputError
from lvgp.files.limits import TITLE_ROWS, check_shape
from lvgp.files.vocabulary import meaning, side_of

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "gb18030", "cp932", "big5", "cp949")
_LINES_IN_A_CELL = 4
_QUOTED_CELL = re.compile(r'(?<![^,;|\t\n]) *"[^"]*(?:""[^"]*)*" *(?![^,;|\t\n])')
_SPACES = " \t\u00a0\u3000"


def decode(data: bytes, encoding: str | None) -> str:
    """Return a file's text, in the given encoding, or the one that its bytes suggest."""
    encoding = encoding or next((n for mark, n in _MARKS.items() if data.startswith(mark)), None)
    head = data[:4096]
    if encoding is None and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if b"\x00" in head.rstrip(b"\x00\x1a") and not re.search("16|32", encoding or ""):
        raise _binary()
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"The file is not {encoding} text; name another --encoding, or leave it out."
            ) from error
        text = data.decode(max(_CODE_PAGES, key=lambda name: _known(head, name)), errors="replace")
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise _binary()
    return text.lstrip("\ufeff")


def _binary() -> InputError:
    return InputError("The file is binary; give CSV, TSV, gzip, xlsx, JSON or Parquet.")


def _known(head: bytes, encoding: str) -> int:
    """Count the words beyond ASCII that are known headers under a code page."""
    cells = set(re.split(r'[,;|\t\r\n"]', head.decode(encoding, errors="replace")))
    return sum(bool(meaning(cell) or side_of(cell)) for cell in cells if not cell.isascii())


def delimited(text: str) -> tuple[pd.DataFrame, str]:
    """Return the stripped cells, indexed by line, and the mark between them."""
    count = max(text.count("\n"), text.count("\r") - text.count("\r\r\n")) - TITLE_ROWS
    check_shape(count, 1)
    try:
        delimiter = _delimiter("\n".join(_lines(text[:100_000])))
        check_shape(count, text.count(delimiter) // (count + TITLE_ROWS + 1))
        lines = _lines(text)
        width = 1 + max(line.count(delimiter) for line in lines)
        check_shape(count, width)
        cells = pd.read_csv(
            io.BytesIO("\n".join(lines).encode(errors="replace")),
            sep=delimiter,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except InputError:
        raise
    except (csv.Error, ValueError) as error:
        raise InputError(f"The text is not a table ({error}); look for an open quote.") from error
    if any(space in text for space in _SPACES.replace(delimiter, "")):
        cells = pd.DataFrame(
            {n: [x.strip() for x in cells[n].to_numpy()] for n in cells}, dtype=object
        )
    return cells.set_axis(cells.index + 1), delimiter


def _lines(text: str) -> list[str]:
    """Return one line a row. A quote that no nearby line closes ends with its own line."""
    text = re.sub(r"\r\r?\n|\r", "\n", text) if "\r" in text else text
    lines = text.split("\n")
    if '"' not in text or not any(line.count('"') % 2 for line in lines):
        return lines

    def on_one_line(cell: re.Match) -> str:
        return cell[0].replace("\n", " ") if cell[0].count("\n") < _LINES_IN_A_CELL else cell[0]

    lines = _QUOTED_CELL.sub(on_one_line, text).split("\n")
    return [line + '"' * (line.count('"') % 2) for line in lines]


def _delimiter(sample: str) -> str:
    """Return the mark that cuts the lines most evenly, and into the most known headers."""
    if declared := re.match(r'"?sep=(.)"?\s*$', sample[:20].split("\n")[0], re.IGNORECASE):
        return declared[1]
    regular = {}
    known = {}
    # Commas come last, since they may also be decimal marks.
    for mark in "\t;|,":
        reader = csv.reader(io.StringIO(sample), delimiter=mark, skipinitialspace=True)
        rows = [row for row in itertools.islice(reader, 200) if len(row) > 1]
        regular[mark] = max(Counter(map(len, rows)).values(), default=0)
        known[mark] = max((sum(bool(meaning(c)) for c in row) for row in rows[:12]), default=0)
    best = max(regular.values())
    fitting = [mark for mark, score in regular.items() if score >= 0.8 * best]
    if best:
        return max(fitting, key=known.__getitem__)
    # A lone column, of symbols say, may have spaces within its cells.
    return "," if meaning(sample.strip().split("\n")[0]) else " "
