"""Options whose strike is set on a later date."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lvgp.arrays import NDArray
from lvgp.contracts.base import CashFlow, Contract, Outcome
from lvgp.contracts.history import History
from lvgp.contracts.paths import Paths
from lvgp.contracts.terms import Decimal, Time, require_positive
from lvgp.contracts.vanilla import TYPES, Vanilla, intrinsic
from lvgp.errors import InputError, require_choice

_LARGEST_SHARE = 5.0
"""A strike over this multiple of the spot, or under its inverse, is probably in the wrong unit."""


@dataclass(frozen=True)
class ForwardStart(Contract, name="forward-start"):
    """A European option whose strike is a share of the spot at `start`.

    Args:
        start: When the strike is set, in years or as a date.
        strike: A share of the spot at the start; by default, one.
        type: `call` (the default) or `put`.
        last_fixing: The spot at the start, if that has passed.
    """

    start: Time
    strike: Decimal = 1.0
    type: str = "call"
    last_fixing: float | None = None

    past_terms = ("last_fixing",)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "strike", "last_fixing")
        require_choice("--type", self.type, TYPES)

    def check_dates(self, maturity: float) -> None:
        if self.start >= maturity:
            raise InputError(
                f"--start is at {self.start:.6g} years; give a time before the maturity, "
                f"{maturity:.6g}."
            )
        if self.start < 0 and self.last_fixing is None:
            raise InputError("--start has passed; give the spot then as --last-fixing.")
        if self.start > 0 and self.last_fixing is not None:
            raise InputError("--last-fixing is given, but --start has not passed.")

    def dates(self, maturity: float) -> NDArray:
        return np.array([self.start] if self.start > 0 else [])

    def doubts(self, spot: float) -> list[str]:
        if 1 / _LARGEST_SHARE < self.strike < _LARGEST_SHARE:
            return []
        return [f"The strike is {self.strike:g} times the spot at the start; 1 is at the money."]

    def after(self, history: History, maturity: float) -> Outcome:
        if not history.holds(self.start):
            return Outcome(self._older(history, maturity))
        _, first = history.returns(self.dates(maturity), self.last_fixing)
        return Outcome(Vanilla(self.strike * first, self.type))

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        first = self.last_fixing or paths.at(float(self.start))
        yield CashFlow(maturity, intrinsic(paths.at(maturity), self.strike * first, self.type))
