"""The errors and warnings that lvgp raises on purpose, and how they name an option.

Messages are written with the command line's flags. Python callers read keywords in their place.
"""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_FLAGS_STAY = ContextVar("flags_stay", default=False)
_SINGULAR = {"ranges": "range", "priors": "prior"}
"""Keywords whose flag is given once for each entry."""
_PLURAL = {one: many for many, one in _SINGULAR.items()}
_VALUES = (
    "dmy|mdy|comma|point|decimal|percent|maturity|strike|transport|laplace|mcmc|weekdays|none|"
    "years|months|weeks|trading-days|days|currency|cents|thousandths|coin|[a-z]+-[a-z]+day"
)
_FLAG = re.compile(
    r"(?<![^\s(])--(?P<name>[a-z]+(?:-[a-z]+)*)"
    rf"(?: (?:'(?P<quoted>\w+=[^']*)'|(?P<pair>\w+=[^\s:;]*[^\s:;.,])|(?P<word>{_VALUES})\b"
    r"|'(?P<text>[^']*)'|(?P<number>\d+(?:\.\d+)?)(?![\d-])"
    r"|(?P<form>[A-Z][A-Z0-9:-]+(?<!:)|(?<=--date )\d{4}-\d\d-\d\d)\b))?"
)


@contextmanager
def naming_flags() -> Iterator[None]:
    """Let messages keep the command line's flags within this context."""
    token = _FLAGS_STAY.set(True)
    try:
        yield
    finally:
        _FLAGS_STAY.reset(token)


def flag(keyword: str) -> str:
    """Return the command line's flag for a Python keyword."""
    return "--" + _SINGULAR.get(keyword, keyword).replace("_", "-")


def worded(message: str) -> str:
    """Word a message for its reader: in Python, `--date-order dmy` becomes `date_order="dmy"`."""

    def keyword(match: re.Match) -> str:
        name = _PLURAL.get(match["name"], match["name"]).replace("-", "_")
        if pair := match["quoted"] or match["pair"]:
            return '`{}={{"{}": "{}"}}`'.format(name, *pair.split("=", 1))
        if text := match["word"] or match["text"] or match["form"]:
            return f'`{name}="{text}"`'
        return f"`{name}={match['number']}`" if match["number"] else f"`{name}`"

    return message if _FLAGS_STAY.get() else _FLAG.sub(keyword, message)


class InputError(ValueError):
    """A file or an option cannot be used. The message names the cause and the fix."""

    def __str__(self) -> str:
        return worded(super().__str__())


class ConvergenceWarning(UserWarning):
    """The chains have not converged, so their bands cannot be trusted yet."""


class ApproximationWarning(UserWarning):
    """The importance weights of a Laplace run show that its bands may not be the posterior's."""


class FitWarning(UserWarning):
    """The fit misses its quotes by more than their noise explains, or is otherwise in doubt."""


class ReadingWarning(UserWarning):
    """The quotes were read, but something about them is implausible or assumed."""


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a `value` of the option `name` that is not among the `choices`."""
    if value not in choices:
        listed = ", ".join(map(str, choices))
        raise InputError(f"{name} is {value!r}; choose one of {listed}.")


def require_count(name: str, value: int, low: int, high: int) -> None:
    """Refuse a `value` that is not a whole number from `low` to `high`."""
    if not (hasattr(value, "__index__") and low <= value <= high):
        raise InputError(f"{name} is {value!r}; give a whole number from {low:,} to {high:,}.")


def require_level(level: float) -> None:
    """Refuse a band's level that is not a share between zero and one."""
    if not 0 < level < 1:
        raise InputError(f"--level is {level!r}; give a share between 0 and 1, such as 0.9.")
