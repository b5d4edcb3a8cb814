"""Numbers as a reader expects them: with thousands marked, and never with an exponent."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvgp.untyped import Given

_MOST_DECIMALS = 8
_MONEY_DIGITS = 5
_DIGITS = 6


def decimals_for(size: float, digits: int) -> int:
    """Return the decimals that show so many significant `digits` of a number of this size."""
    if not 0 < abs(size) < np.inf:
        return 0
    return int(np.clip(digits - 1 - np.floor(np.log10(abs(size))), 0, _MOST_DECIMALS))


def fixed(number: float, decimals: int) -> str:
    """Show a number with so many decimals, or nothing if it is missing."""
    return "" if pd.isna(number) else f"{number:z,.{decimals}f}"


def plain(number: float, digits: int = _DIGITS) -> str:
    """Show a number to so many significant digits, without the zeros that would end it."""
    text = fixed(number, decimals_for(number, digits))
    return text.rstrip("0").removesuffix(".") if "." in text else text


def money_format(*amounts: ArrayLike) -> Callable[[float], str]:
    """Return one format for amounts that stand together. It has no cents where they are large."""
    largest = max(np.nanmax(np.abs(np.asarray(x, float)), initial=0.0) for x in amounts)
    decimals = decimals_for(largest, _MONEY_DIGITS)
    return lambda amount: fixed(amount, decimals and max(decimals, 2))


def percent(share: float, decimals: int = 1) -> str:
    """Show a share as a percentage, or nothing if it is missing."""
    return "" if pd.isna(share) else f"{share:z.{decimals}%}"


def cell(value: Given) -> str:
    """Return the text of a table's cell."""
    if pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return plain(float(value)) if isinstance(value, int | float | np.number) else str(value)


def long_date(date: str) -> str:
    """Write an ISO date in words, as in `10 January 2024`."""
    day = pd.Timestamp(date)
    return f"{day.day} {day.month_name()} {day.year}"
