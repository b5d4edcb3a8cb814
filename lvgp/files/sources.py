"""Any supported file as a grid of cells. The format is told from the bytes, not the name."""

import functools
import gzip
import io
import os
import re
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lvgp.contracts.terms import SEPARATOR
from lvgp.errors import InputError
from lvgp.files import limits, nested
from lvgp.files.limits import TITLE_ROWS, check_shape, check_size
from lvgp.files.text import decode, delimited
from lvgp.options.reading import ReadOptions
from lvgp.untyped import Given, JsonObject

Source: TypeAlias = str | os.PathLike | pd.DataFrame
_ZIP = b"PK\x03\x04"
_GZIP = b"\x1f\x8b"
_WRAPPINGS = 3  # The most archives within archives that are opened.
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"\x89HDF": "HDF5 or netCDF, such as a run",
    b"ARROW1": "a Feather file",
    b"SQLite format": "an SQLite database",
    b"\x80\x04": "a pickle, which lvgp never opens",
    b"\x80\x05": "a pickle, which lvgp never opens",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB": "a MATLAB file",
    b"<stata_dta>": "a Stata file",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
}
"""What a file is, by its first bytes, for the message that refuses it."""


class Sheet(NamedTuple):
    """One grid of cells from a file."""

    name: str
    cells: pd.DataFrame
    """Stripped text, or the numbers and dates of a typed file; "" if empty. Indexed by line."""
    facts: JsonObject
    """Values that a JSON file holds outside its rows."""
    delimiter: str = ""
    """The mark between the cells of a text file."""


def source_name(source: Source) -> str:
    """Return what messages call a source."""
    return "the table" if isinstance(source, pd.DataFrame) else Path(source).name


def read_bytes(path: str | Path) -> bytes:
    """Read a file, unless it is past the limit."""
    try:
        with open(path, "rb") as file:
            check_size(Path(path).stat().st_size)
            data = file.read(limits.MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    check_size(len(data))
    return data


def load_sheets(source: Source, options: ReadOptions) -> list[Sheet]:
    """Return the cells of a source. Only a workbook can have several sheets."""
    if isinstance(source, pd.DataFrame):
        return [_from_frame(source, {})]
    data = _unpacked(read_bytes(Path(source)))
    if data.startswith(_ZIP):
        return _workbook(data, options.sheet)
    if data.startswith(b"PAR1"):
        return [_parquet(data)]
    if kind := next((name for mark, name in _UNSUPPORTED.items() if data.startswith(mark)), None):
        raise _unsupported(kind)
    text = decode(data, options.encoding)
    del data
    if not re.search(r"\S", text):
        raise InputError("The file is empty; download it again.")
    if re.match(r"\s*(\{|\[\s*[\[{\]])", text):
        return [_json(text)]
    if re.match(r"\s*<(!doctype|html|\?xml|table)", text, re.IGNORECASE):
        raise InputError("This is a web page or XML, not a table; download the CSV itself.")
    cells, delimiter = delimited(text)
    return [_filled("", cells, {})._replace(delimiter=delimiter)]


def _unsupported(kind: str) -> InputError:
    return InputError(f"This is {kind}; save the table as CSV, xlsx, JSON or Parquet.")


def _unpacked(data: bytes) -> bytes:
    """Unpack down to a plain file or a workbook, checking the size at every level."""
    try:
        for _ in range(_WRAPPINGS + 1):
            if data.startswith(_GZIP):
                data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.MAX_BYTES + 1)
                check_size(len(data))
                continue
            if not data.startswith(_ZIP):
                return data
            archive = zipfile.ZipFile(io.BytesIO(data))
            check_size(sum(member.file_size for member in archive.infolist()))
            names = [n for n in archive.namelist() if not re.search(r"^__MACOSX|/$", n)]
            if len(names) != 1:
                _require_workbook(archive, names)
                return data
            with archive.open(names[0]) as member:
                data = member.read(limits.MAX_BYTES + 1)
    except (OSError, EOFError, RuntimeError, UnicodeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"The compressed file is damaged ({error}); download it again.") from error
    raise InputError("The file is an archive within archives; unpack it.")


def _require_workbook(archive: zipfile.ZipFile, names: list[str]) -> None:
    """Refuse an archive of several files, unless it is an .xlsx within the limits."""
    for part, kind in (
        ("content.xml", "an OpenDocument file"),
        ("xl/workbook.bin", "a binary workbook"),
    ):
        if part in names:
            raise _unsupported(kind)
    if "[Content_Types].xml" not in names:
        raise InputError("The archive is neither .xlsx nor a single file; unpack it.")
    for name in names:
        if name.startswith("xl/worksheets/"):
            with archive.open(name) as member:
                check_shape(member.read(limits.MAX_BYTES).count(b"<row") - TITLE_ROWS, 1)


def _filled(name: str, cells: pd.DataFrame, facts: dict) -> Sheet:
    """Return a sheet without its empty rows."""
    empty = np.ones(len(cells), bool)
    for column in cells:
        empty[empty] = cells[column].to_numpy()[empty] == ""
    return Sheet(name, cells[~empty] if empty.any() else cells, facts)


def _sheet(name: str, rows: list, facts: dict) -> Sheet:
    width = max(map(len, rows), default=0)
    check_shape(len(rows) - TITLE_ROWS, width)
    typed = [[_typed(cell) for cell in row] + [""] * (width - len(row)) for row in rows]
    return _filled(name, pd.DataFrame(typed, range(1, len(rows) + 1), dtype=object), facts)


def _typed(cell: Given) -> Given:
    """Return a cell as stripped text, a number or a date. A list becomes text."""
    if type(cell) is str:
        return cell.strip()
    if isinstance(cell, list | tuple | np.ndarray | pd.Index | pd.Series) and np.iterable(cell):
        # The last separator keeps a list of one whole number from being read as a count.
        return "".join(f"{entry}{SEPARATOR}" for entry in cell)
    if not pd.api.types.is_scalar(cell):
        return str(cell)
    return "" if pd.isna(cell) else cell


def _from_frame(frame: pd.DataFrame, facts: dict) -> Sheet:
    """Return a DataFrame as a sheet, with its index and its header among the cells."""
    check_shape(*frame.shape)
    headers = [" ".join(map(str, c)) if isinstance(c, tuple) else c for c in frame.columns]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    if frame.index.names != [None] or not isinstance(frame.index, pd.RangeIndex):
        levels = [pd.Series(frame.index.get_level_values(i)) for i in range(frame.index.nlevels)]
        headers = [*frame.index.names, *headers]
        columns = [*levels, *columns]
    cells = np.empty((len(frame) + 1, len(columns)), object, order="F")
    for i, (header, column) in enumerate(zip(headers, columns, strict=True)):
        values = column.to_numpy(object)
        cells[0, i] = _typed(header)
        if column.dtype.kind in "fiubM":
            cells[1:, i] = np.where(column.isna(), "", values)
        else:
            cells[1:, i] = [_typed(cell) for cell in values]
    return _filled("", pd.DataFrame(cells, range(1, len(cells) + 1), dtype=object), facts)


def _workbook(data: bytes, wanted: str | int | None) -> list[Sheet]:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        pages = {page.title: page for page in book.worksheets}
        names = list(pages)
        if wanted is not None:
            by_number = {str(number): name for number, name in enumerate(names, start=1)}
            lookup = by_number | {name.casefold(): name for name in names}
            if str(wanted).casefold() not in lookup:
                raise InputError(f"--sheet is {wanted!r}; the workbook has {', '.join(names)}.")
            names = [lookup[str(wanted).casefold()]]
        return [_sheet(name, _worksheet_rows(pages[name]), {}) for name in names]
    except InputError:
        raise
    except Exception as error:  # openpyxl has no common error type.
        raise InputError(f"The workbook is damaged ({error}); save it again.") from error


def _worksheet_rows(page: Given) -> list:
    page.reset_dimensions()
    rows = []
    width = 0
    for row in page.iter_rows():
        rows.append([_as_shown(cell) for cell in row])
        width = max(width, len(row))
        check_shape(len(rows) - TITLE_ROWS, width)
    return rows


def _as_shown(cell: Given) -> Given:
    """Return a cell's value. One that is shown as a percentage becomes that text."""
    if type(cell.value) not in (int, float) or not _is_percent_format(cell.number_format):
        return cell.value
    text = f"{100 * cell.value:.14g}"
    # Exactly three decimals could be taken for a group of thousands.
    return text + ("0%" if re.search(r"\.\d{3}$", text) else "%")


@functools.lru_cache(256)
def _is_percent_format(number_format: str | None) -> bool:
    """Return whether a cell's format shows a percentage. A quoted sign is mere text."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format or "")


def _parquet(data: bytes) -> Sheet:
    import pyarrow
    import pyarrow.parquet

    try:
        about = pyarrow.parquet.read_metadata(io.BytesIO(data))
        check_shape(about.num_rows, about.num_columns)
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        chunks = [group.column(i) for group in groups for i in range(about.num_columns)]
        check_size(sum(group.total_byte_size for group in groups))
        check_size(sum(chunk.num_values * 4 for chunk in chunks))
        # Text stays in its dictionary until its whole length is known.
        texts = {c.path_in_schema for c in chunks if c.physical_type == "BYTE_ARRAY"}
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data), read_dictionary=list(texts))
        batches = []
        size = 0
        for batch in file.iter_batches(8192):
            size += sum(map(_unpacked_size, batch.columns))
            check_size(size)
            batches.append(batch)
        return _from_frame(pyarrow.Table.from_batches(batches, file.schema_arrow).to_pandas(), {})
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The Parquet file is damaged ({error}); export it again.") from error


def _unpacked_size(array: Given) -> int:
    """Return the bytes that an Arrow array would take with its text written out."""
    import pyarrow.compute as compute

    if hasattr(array, "dictionary"):
        return compute.sum(compute.binary_length(array.dictionary).take(array.indices)).as_py() or 0
    inner = array.flatten() if array.type.num_fields else None
    return (
        array.nbytes
        if inner is None
        else sum(map(_unpacked_size, inner if isinstance(inner, list) else [inner]))
    )


def _json(text: str) -> Sheet:
    # A contract may be several objects, and a value costs far more parsed than as text.
    check_shape(text.count("{") // 4, 1)
    check_size(text.count(",") * 16)
    try:
        document = nested.parse(text)
        if found := nested.flatten(document):
            return _from_frame(*found)
        if isinstance(document, list):
            return _sheet("", document, {})
        return _from_frame(nested.plain_table(document), {})
    except InputError:
        raise
    except (ValueError, TypeError, IndexError, OverflowError, RecursionError) as error:
        raise InputError(f"The JSON holds no table of options ({error}).") from error
