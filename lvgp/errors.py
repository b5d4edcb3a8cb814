"""The error and the warning that lvgp raises on purpose."""

from collections.abc import Collection


class InputError(ValueError):
    """A file or an option cannot be used. The message names the cause and the mend."""


class ConvergenceWarning(UserWarning):
    """The chains have not converged, so their bands cannot be trusted yet."""


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in choices:
        listed = ", ".join(map(str, choices))
        raise InputError(f"{name} is {value!r}; choose one of {listed}.")


def require_count(name: str, value: int, low: int, high: int) -> None:
    if not (hasattr(value, "__index__") and low <= value <= high):
        raise InputError(f"{name} is {value!r}; give a whole number from {low:,} to {high:,}.")


def require_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"level is {level!r}; give a share between 0 and 1, such as 0.9.")
