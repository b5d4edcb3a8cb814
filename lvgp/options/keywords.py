"""The options as keywords, for editors, type checkers and `help`.

A function takes a group of options as `**options`. Their names are added to its signature at
import, because the alternative is to repeat some fifty parameters in each of a dozen functions.
"""

from __future__ import annotations

import datetime
import inspect
import os
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from typing import TYPE_CHECKING, TypedDict, TypeVar

from lvgp.options.declaration import Settings, describe
from lvgp.untyped import Given, Keywords

if TYPE_CHECKING:
    import pandas as pd

Function = TypeVar("Function", bound=Callable)


class FormatKeywords(TypedDict, total=False):
    """The keywords of `FormatOptions`."""

    sheet: str | int | None
    column: Mapping[str, str]
    date_order: str | None
    decimal: str | None
    encoding: str | None


class ReadKeywords(FormatKeywords, total=False):
    """The keywords of `ReadOptions`."""

    date: str | datetime.date | None
    expiry: str | datetime.date | None
    expiry_rule: str | None
    settlement_time: str | datetime.time | None
    spot: float | None
    rate: float | str | os.PathLike | pd.DataFrame | None
    dividend: float | None
    underlying: str | None
    calendar: str | None
    min_days: float
    american: bool
    european: bool
    dividends: str | os.PathLike | pd.DataFrame | None
    futures: bool
    margined: bool
    parity: bool
    vol_unit: str | None
    rate_unit: str | None
    maturity_unit: str | None
    strike_unit: str | None
    price_unit: str | None
    delta_convention: str
    atm_convention: str
    butterfly: str
    matrix_rows: str | None


class FitKeywords(ReadKeywords, total=False):
    """The keywords of reading, the model and the sampler."""

    preset: str
    kernel: str | Callable
    link: str
    noise: str | None
    noise_scale: str | None
    degrees_of_freedom: float
    strike_knots: int | None
    maturity_knots: int | None
    mesh_nodes: int
    mesh_steps: int
    ranges: Mapping[str, tuple[float, float]]
    event: Sequence[Given]
    priors: Keywords
    method: str
    sampler: str
    chains: int
    draws: int | None
    max_draws: int | None
    warmup: int | None
    thin: int
    seed: int


class TrackKeywords(FitKeywords, total=False):
    """The keywords of a fit, with those of `DynamicsSettings`."""

    dynamics: str
    lags: int
    memory: float


def with_keywords(*groups: type[Settings]) -> Callable[[Function], Function]:
    """Spell out a function's `**options` in its signature, and in its docstring's arguments."""
    entries = [entry for group in groups for entry in fields(group)]

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        lines = []
        for entry in entries:
            default = {} if entry.metadata["kind"] is dict else entry.default
            parameters.append(
                inspect.Parameter(entry.name, keyword, default=default, annotation=entry.type)
            )
            text = f"{entry.name}: {describe(entry)}"
            lines += textwrap.wrap(text, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        head, mark, tail = inspect.cleandoc(function.__doc__ or "").partition("\n\nReturns:")
        function.__doc__ = "\n".join([head, *lines]) + mark + tail
        return function

    return decorate


def warn_of_unused(function: str, names: Iterable[str], advice: str) -> None:
    """Warn that `function` was given options for which it has no use."""
    if listed := ", ".join(sorted(names)):
        warnings.warn(f"{function} ignores {listed}. {advice}", UserWarning, stacklevel=3)
