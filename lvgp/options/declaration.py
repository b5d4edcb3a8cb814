"""How an option is declared, described and checked."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import Field, dataclass, field, fields
from typing import Any

from lvgp.errors import InputError, flag, require_choice, require_count
from lvgp.untyped import JsonObject, Keywords

TRUTH = dict.fromkeys(("true", "yes", "y", "on", "1", "1.0", "wahr", "vrai", "ja", "oui"), True)
TRUTH |= dict.fromkeys(
    ("false", "no", "n", "off", "0", "0.0", "falsch", "faux", "nein", "non", ""), False
)


def truth(value: Any) -> bool:
    """Return what a switch says. To Python, any text is true, even "no"."""
    if not isinstance(value, str):
        return bool(value)
    if value.strip().lower() not in TRUTH:
        raise ValueError(value)
    return TRUTH[value.strip().lower()]


_PLAIN: dict[type, Any] = {int: operator.index, float: float, bool: truth, dict: dict}


def option(
    default: Any,
    text: str,
    kind: type = str,
    *,
    choices: Sequence[str] = (),
    within: tuple[int, int] | None = None,
    otherwise: Callable[[Any], Any] | None = None,
) -> Any:
    """Return a field with its description. `kind` is its type on the command line.

    `otherwise` checks and converts a value of another type, which only Python can give.
    """
    metadata = {"text": text, "kind": kind, "choices": choices, "within": within}
    metadata["otherwise"] = otherwise
    if kind is dict:
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


def describe(entry: Field) -> str:
    """Return an option's help text, with its choices."""
    choices = entry.metadata["choices"]
    return entry.metadata["text"] + (f" One of {', '.join(choices)}." if choices else "")


@dataclass(frozen=True)
class Settings:
    """The base of each group of options.

    It checks every option, and stores it as a plain Python value, so that equal options compare
    equal.
    """

    def __post_init__(self) -> None:
        for entry in fields(self):
            value = getattr(self, entry.name)
            name = flag(entry.name)
            rule = entry.metadata
            if value is None and entry.default is None:
                continue
            if rule["otherwise"] and not isinstance(value, rule["kind"]):
                object.__setattr__(self, entry.name, rule["otherwise"](value))
                continue
            if rule["choices"]:
                require_choice(name, value, rule["choices"])
                value = str(value)
            if rule["within"]:
                require_count(name, value, *rule["within"])
            convert = _PLAIN.get(rule["kind"])
            try:
                object.__setattr__(self, entry.name, convert(value) if convert else value)
            except (TypeError, ValueError):
                raise InputError(f"{name} is {value!r}; give a {rule['kind'].__name__}.") from None

    @classmethod
    def among(cls, options: Keywords) -> JsonObject:
        """Return those of `options` that belong to this group."""
        return {entry.name: options[entry.name] for entry in fields(cls) if entry.name in options}
