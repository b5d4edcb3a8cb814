"""Refusals that an option would mend. Advice is tried on the file before it is given."""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from lvgp.errors import InputError, flag
from lvgp.untyped import Given, JsonObject, Keywords

Result = TypeVar("Result")
_MOST_TRIALS = 12
"""Each trial reads the file again, so this bounds the time that a refusal takes."""
_MOST_STEPS = 3
"""One option may only show that another is needed. So many are followed in a row."""


class Remedy(NamedTuple):
    """Options that together may let a file be read."""

    options: Keywords
    asked_as: str = ""
    """How to ask for values that only the user knows. `options` then holds stand-ins."""

    @property
    def is_stand_in(self) -> bool:
        """Whether its values are made up for a trial, and the user must give the true ones."""
        return bool(self.asked_as)

    def __str__(self) -> str:
        return self.asked_as or " ".join(_as_flags(n, x) for n, x in self.options.items())

    def then(self, later: "Remedy") -> "Remedy":
        """Return the remedy that gives these options and the `later` ones together."""
        options = with_options(self.options, later.options)
        return Remedy(options, f"{self} and {later}" if self.asked_as or later.asked_as else "")


def _as_flags(name: str, value: Given) -> str:
    """Write one option as the command line takes it."""
    if isinstance(value, Mapping):
        return " ".join(f"{flag(name)} {_quoted(f'{n}={x}')}" for n, x in value.items())
    if value is True:
        return flag(name)
    return f"{flag(name)} {_quoted(value) if name in ('sheet', 'underlying', 'date') else value}"


def _quoted(value: Given) -> str:
    """Write a value as a shell takes it. Unless it is a ticker or a date, quotes mark its end."""
    if re.fullmatch(r"[A-Z][A-Z0-9]+|\d{4}-\d\d-\d\d", str(value)):
        return str(value)
    text = shlex.quote(str(value))
    return text if text.startswith("'") else f"'{text}'"


class MendableError(InputError):
    """A refusal, with the `remedies` of which any one may mend it."""

    def __init__(self, cause: str, remedies: Sequence[Remedy] = (), ending: str = "") -> None:
        advice = ", or ".join(map(str, remedies))
        sentence = f"{cause}; pass {advice}." if advice else cause.rstrip(".") + "."
        super().__init__(f"{sentence} {ending}".strip())
        self.cause = cause
        self.remedies = remedies
        self.ending = ending

    def __reduce__(self) -> tuple:
        return type(self), (self.cause, self.remedies, self.ending)


def with_options(options: Keywords, more: Keywords) -> JsonObject:
    """Return `options` under `more`. The columns that each names are kept together."""
    merged = {**options, **more}
    if "column" in options and "column" in more:
        merged["column"] = {**options["column"], **more["column"]}
    return merged


def with_tried_advice(
    read: Callable[[], Result],
    trial: Callable[[JsonObject], object],
    options: Keywords,
) -> Result:
    """Return what `read` gives. If it is refused, keep only the advice under which `trial` passes.

    `trial` takes all the options, and raises an `InputError` unless its reading is sound.
    """
    try:
        return read()
    except MendableError as refusal:
        trials = _Trials(trial)
        working = trials.working(refusal.remedies, dict(options), _MOST_STEPS)
        if working:
            raise MendableError(refusal.cause, working, refusal.ending) from None
        ending = refusal.ending
        if trials.obstacle and trials.obstacle != refusal.cause:
            ending += f" No option mends the file, since this would follow: {trials.obstacle}."
        raise MendableError(refusal.cause, (), ending.strip()) from None


class _Trials:
    """Tries remedies on a file, up to a fixed number of readings."""

    def __init__(self, trial: Callable[[JsonObject], object]) -> None:
        self._trial = trial
        self._left = _MOST_TRIALS
        self.obstacle = ""  # Why the first remedy that failed did so.

    def working(self, remedies: Sequence[Remedy], options: dict, steps: int) -> list[Remedy]:
        """Return the remedies that end in a reading, each with any further options it needs."""
        found: list[Remedy] = []
        for remedy in remedies:
            changed = with_options(options, remedy.options)
            is_new = any(repr(changed[n]) != repr(options.get(n)) for n in remedy.options)
            if self._left == 0 or not is_new:
                continue
            self._left -= 1
            try:
                self._trial(changed)
            except InputError as error:
                further = error.remedies if isinstance(error, MendableError) and steps > 1 else ()
                if further and remedy.is_stand_in:
                    # What else is needed may depend on the true value, so it is asked for later.
                    found.append(remedy)
                    continue
                later = self.working(further, changed, steps - 1)
                found += [remedy.then(each) for each in later]
                if not later:
                    self.obstacle = self.obstacle or cause_of(error)
            else:
                found.append(remedy)
        return found


def cause_of(error: InputError) -> str:
    """Return an error's first clause, which comes before any advice."""
    if isinstance(error, MendableError):
        return error.cause
    return re.split(r"; |\. ", error.args[0])[0].rstrip(".")
