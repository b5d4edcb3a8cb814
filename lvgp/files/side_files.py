"""Read a table that an option gives beside the chain, such as a curve of rates."""

from collections.abc import Callable
from typing import TypeVar

from lvgp.errors import InputError
from lvgp.files.advice import MendableError
from lvgp.files.columns import Columns
from lvgp.notes import WarningNote
from lvgp.options.reading import ReadOptions

Result = TypeVar("Result")


def read_side_file(
    name: str, read: Callable[[ReadOptions], Result], options: ReadOptions
) -> Result:
    """Return what `read` makes of the table that the option `name` gives.

    The chain's options are not about this table. Its decimal mark and order of day and month serve
    only where the table leaves its own in doubt.
    """
    try:
        try:
            return read(ReadOptions())
        except MendableError as error:
            needed = {option for remedy in error.remedies for option in remedy.options}
            if not needed & {"decimal", "date_order"}:
                raise
            return read(ReadOptions(decimal=options.decimal, date_order=options.date_order))
    except MendableError as error:
        remedies = [x for x in error.remedies if x.options.keys() <= {"decimal", "date_order"}]
        ending = error.ending.partition(" Name the columns with")[0]
        raise MendableError(
            f"In the table given as {name}: {error.cause}", remedies, ending
        ) from None
    except InputError as error:
        raise InputError(f"In the table given as {name}: {error.args[0]}") from None


def side_file_notes(name: str, columns: Columns, used: set[str]) -> list[WarningNote]:
    """Return warnings of what was assumed, and of columns that are not among the names `used`."""
    found = list(dict.fromkeys(columns.read.assumed))
    if unused := columns.layout.unused(used):
        found.append(
            f"the columns {', '.join(x or 'with no header' for x in unused)} are not used."
        )
    return [WarningNote(f"in the table given as {name}, {x[0].lower()}{x[1:]}") for x in found]
