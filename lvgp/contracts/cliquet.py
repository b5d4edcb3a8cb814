"""Sums of clipped returns."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

from lvgp.contracts.base import CashFlow, Contract, Outcome
from lvgp.contracts.history import History
from lvgp.contracts.paths import Paths
from lvgp.contracts.terms import (
    Decimal,
    Schedule,
    dates_passed,
    dates_to_come,
    has_begun,
    require_positive,
)
from lvgp.errors import InputError, flag
from lvgp.untyped import Foreign

_LIMITS = ("local_floor", "local_cap"), ("floor", "cap")


@dataclass(frozen=True, kw_only=True)
class Cliquet(Contract, name="cliquet"):
    """Pays the sum of the clipped returns between fixings, itself clipped, for one unit.

    Args:
        fixings: The dates that end the returns.
        local_floor: The least that one return counts for, as a decimal.
        local_cap: The most that one return counts for.
        floor: The least that the sum pays.
        cap: The most that the sum pays.
        last_fixing: The level from which the next return runs. By default, today's spot.
        past_return: The sum of the clipped returns so far, for one that has begun.
    """

    fixings: Schedule
    local_floor: Decimal | None = None
    local_cap: Decimal | None = None
    floor: Decimal | None = None
    cap: Decimal | None = None
    last_fixing: float | None = None
    past_return: Decimal | None = None

    can_be_negative = True
    past_terms = ("last_fixing",)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "last_fixing")
        for name in ("local_floor", "local_cap", "floor", "cap", "past_return"):
            if getattr(self, name) is not None and math.isnan(getattr(self, name)):
                raise InputError(f"{flag(name)} is not a number; give a decimal, such as 0.02.")
        for least, most in _LIMITS:
            low = getattr(self, least)
            high = getattr(self, most)
            if low is not None and high is not None and low > high:
                raise InputError(f"{flag(least)} is {low}; give at most {flag(most)}, {high}.")

    def check_dates(self, maturity: float) -> None:
        passed = dates_passed(self.fixings)
        needed = {
            "past_return": has_begun(self.fixings),
            "last_fixing": bool(passed)
            and passed[-1] < 0
            and len(Contract.dates(self, maturity)) > 0,
        }
        if missing := [
            flag(n) for n, is_needed in needed.items() if is_needed and getattr(self, n) is None
        ]:
            raise InputError(
                f"{len(passed)} of the fixings have passed; give {' and '.join(missing)}."
            )

    def doubts(self, spot: float) -> list[str]:
        return [
            f"The {name.replace('_', ' ')} is {limit:g}, which is a return of {limit:.0%}; "
            "limits are decimals."
            for pair in _LIMITS
            for name in pair
            if (limit := getattr(self, name)) is not None and 1 < abs(limit) < math.inf
        ]

    def _total(self, growth: Foreign) -> Foreign:
        """Return the sum of the clipped returns, with those along the first axis of `growth`."""
        counted = (growth - 1).clip(*_or_unbounded(self.local_floor, self.local_cap))
        return counted.sum(axis=0) + (self.past_return or 0.0)

    def after(self, history: History, maturity: float) -> Outcome:
        growth, last = history.returns(dates_to_come(self.fixings, maturity), self.last_fixing)
        total = float(self._total(growth))
        return Outcome(self._older(history, maturity, last_fixing=last, past_return=total))

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        total = self._total(paths.growth(dates_to_come(self.fixings, maturity), self.last_fixing))
        yield CashFlow(maturity, total.clip(*_or_unbounded(self.floor, self.cap)))


def _or_unbounded(low: float | None, high: float | None) -> tuple[float, float]:
    return -math.inf if low is None else low, math.inf if high is None else high
