"""The kinds of term that contracts have, and the checks that several contracts share."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from lvgp.arrays import NDArray
from lvgp.errors import InputError, flag, require_count
from lvgp.untyped import Given

SEPARATOR = ";"
"""Stands between the entries of a list, on the command line and in a book's cell."""
MOST_DATES = 2000
_HIGHEST_VOL = 5.0

Schedule = Annotated[int | Sequence[Given], "schedule"]
"""A count of even dates that end at maturity, or a list of years or dates, past ones too."""
Levels = Annotated[float | Sequence[float], "levels"]
"""One level of the spot, or one for each date."""
Decimal = Annotated[float, "decimal"]
"""A share, a return or a vol, which a book may also write as a percentage."""
Time = Annotated[Given, "time"]
"""Years from now, or a date."""


class Term(NamedTuple):
    """One term of a contract, as commands and books offer it."""

    kind: str  # float, int, bool, str, or the mark on one of the annotations above.
    meaning: str
    is_required: bool


def entries(value: Given) -> list[Given]:
    """Return the entries of a list, of a text with separators, or of a lone value."""
    if isinstance(value, str):
        return [entry.strip() for entry in value.split(SEPARATOR) if entry.strip()]
    return list(value) if np.ndim(np.asarray(value, object)) else [value]


def as_schedule(name: str, value: Given) -> int | tuple:
    """Return a count or a tuple. A lone whole number is a count, so one year is `[1]` or `1;`."""
    if isinstance(value, str) and SEPARATOR not in value and _is_whole(value):
        value = int(float(value))
    if isinstance(value, int | float | np.number):
        require_count(flag(name), value, 1, MOST_DATES)  # type: ignore[arg-type]
        return int(value)
    listed = entries(value)
    require_count(f"The number of dates in {flag(name)}", len(listed), 1, MOST_DATES)
    return tuple(listed)


def as_levels(name: str, value: Given) -> float | tuple[float, ...]:
    """Return one level as a number, or several as a tuple."""
    try:
        levels = tuple(map(float, entries(value)))
    except (TypeError, ValueError):
        levels = ()
    if not levels:
        raise InputError(f"{flag(name)} is {value!r}; give a number, or one for each date.")
    return levels[0] if len(levels) == 1 else levels


def _is_whole(text: str) -> bool:
    try:
        return float(text).is_integer()
    except ValueError:
        return False


def dates_to_come(schedule: Schedule | None, maturity: float) -> NDArray:
    """Return a schedule's years after now. A date at the stamp itself has passed."""
    if schedule is None:
        return np.zeros(0)
    if isinstance(schedule, int | np.integer):
        return maturity * (np.arange(1, schedule + 1) / schedule)
    years = np.array(schedule, float)
    return years[years > 0]


def dates_passed(schedule: Schedule | None) -> list[float]:
    """Return a schedule's years up to now, which are zero or less."""
    return [years for years in schedule if years <= 0] if isinstance(schedule, tuple) else []


def has_begun(schedule: Schedule | None) -> bool:
    """Return whether a date has passed, other than a first one that is today's spot."""
    return dates_passed(schedule) not in ([], [0.0])


def require_positive(contract: object, *names: str, zero: bool = False) -> None:
    """Check each of these terms that is given, and each entry of one that is a list."""
    for name in names:
        given = getattr(contract, name)
        for value in () if given is None else given if isinstance(given, tuple) else (given,):
            if not (0 < value < math.inf or (zero and value == 0)):
                need = "zero or more" if zero else "a positive number"
                raise InputError(f"{flag(name)} is {value}; give {need}.")


def require_vols(contract: object, *names: str) -> None:
    """Check that each of these terms, if it is given, is a vol as a decimal."""
    for name in names:
        vol = getattr(contract, name)
        if vol is not None and not 0 <= vol < _HIGHEST_VOL:
            raise InputError(f"{flag(name)} is {vol}; give a vol as a decimal, such as 0.2.")
