"""Refuse a file that is too large, before the work of reading it."""

from lvgp.errors import InputError
from lvgp.options.limits import MAX_BYTES, MAX_ROWS

MAX_COLUMNS = 2000
MAX_CELLS = 50_000_000
TITLE_ROWS = 100
"""Rows that a file may have beyond the limit, for its titles."""


def check_size(size: int) -> None:
    """Refuse a file of so many bytes, unpacked, if that is past the limit."""
    if size > MAX_BYTES:
        raise InputError(
            f"The file is past the limit of {MAX_BYTES // 2**20} MB, unpacked; split it by date."
        )


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table of this shape, if that is past the limit."""
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"The table is past the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or "
            f"{MAX_CELLS:,} cells; split it by date."
        )
