"""Swaps on realised variance and on realised vol."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np

from lvgp.arrays import NDArray
from lvgp.contracts.base import CashFlow, Contract, Outcome, Solver
from lvgp.contracts.history import SAME_TIME, History
from lvgp.contracts.paths import Paths
from lvgp.contracts.terms import (
    Decimal,
    Schedule,
    dates_passed,
    dates_to_come,
    has_begun,
    require_positive,
    require_vols,
)
from lvgp.errors import InputError
from lvgp.options.limits import MAX_MATURITY
from lvgp.untyped import Foreign

if TYPE_CHECKING:
    from jaxtyping import Array

    from lvgp.contracts.base import Figures


class _Swap(Contract):
    """What the two swaps share: a strike that is a vol, and a past."""

    strike: float
    realised_vol: float | None
    elapsed: float

    can_be_negative = True
    spans_all_strikes = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_vols(self, "strike", "realised_vol")
        if not 0 <= self.elapsed <= MAX_MATURITY:
            raise InputError(f"--elapsed is {self.elapsed}; give years, up to {MAX_MATURITY:g}.")
        if (self.realised_vol is None) != (self.elapsed == 0):
            raise InputError(
                "Give --realised-vol and --elapsed together, for a swap that has begun."
            )

    def years_realised(self) -> float:
        """Return the years that `realised_vol` spans."""
        return self.elapsed

    def annualised(self, variance_to_come: Foreign, years_to_come: float) -> Foreign:
        """Return the variance for a year, over the swap's whole life."""
        so_far = (self.realised_vol or 0.0) ** 2 * self.years_realised()
        return (so_far + variance_to_come) / (self.elapsed + years_to_come)

    def watches_the_whole_path(self) -> bool:
        return not self._schedules().get("fixings")

    def after(self, history: History, maturity: float) -> Outcome:
        older = self._older(history, maturity)
        return Outcome(self._having_realised(older, history.variances().sum(), history.years))

    def _having_realised(self, older: _Swap, variance: float, years: float) -> _Swap:
        """Return the `older` swap, with `variance` more realised over that many more years."""
        # A jump takes no time, but its variance must be held as a vol over some.
        older = older._with({"elapsed": self.elapsed + max(years, SAME_TIME)})
        total = (self.realised_vol or 0.0) ** 2 * self.years_realised() + variance
        vol = np.sqrt(total / older.years_realised()) if older.years_realised() else 0.0
        return older._with({"realised_vol": float(vol)})


@dataclass(frozen=True)
class VarianceSwap(_Swap, name="variance-swap", method="backward", is_model_free=True):
    """Pays the annualised variance, monitored continuously, less the square of `strike`.

    Args:
        strike: A vol, as a decimal.
        realised_vol: The annualised vol so far, for a swap that has begun.
        elapsed: The years since it began.
    """

    strike: Decimal = 0.0
    _: KW_ONLY
    realised_vol: Decimal | None = None
    elapsed: float = 0.0

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        variance = self.annualised(paths.variance_until(maturity), maturity)
        yield CashFlow(maturity, variance - self.strike**2)

    def solve(self, solver: Solver) -> Figures:
        return solver.free(solver.constant(0.0), accrual=1 / (self.elapsed + solver.maturity))

    def sure_payment(self, maturity: float) -> float:
        return self.annualised(0.0, maturity) - self.strike**2


@dataclass(frozen=True)
class VolatilitySwap(_Swap, name="volatility-swap"):
    """Pays the annualised vol less `strike`.

    That vol is the root of the sum of squared log returns, over the years that they span. No mean
    is taken off, and a dividend's drop counts as a return. A term sheet that divides by the number
    of returns over 252 agrees with this where there are 252 fixings a year.

    Args:
        strike: A vol, as a decimal.
        fixings: The dates that end the returns. By default, variance is monitored continuously.
        realised_vol: The annualised vol so far, for a swap that has begun.
        elapsed: The years since it began.
        last_fixing: The level from which the next return runs. By default, today's spot.
    """

    strike: Decimal = 0.0
    _: KW_ONLY
    fixings: Schedule | None = None
    realised_vol: Decimal | None = None
    elapsed: float = 0.0
    last_fixing: float | None = None

    past_terms = ("last_fixing",)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "last_fixing")
        if self.last_fixing is not None and self.fixings is None:
            raise InputError("--last-fixing needs --fixings, since a continuous swap has none.")

    def check_dates(self, maturity: float) -> None:
        passed = dates_passed(self.fixings)
        if has_begun(self.fixings) and self.realised_vol is None:
            raise InputError(
                f"{len(passed)} of the fixings have passed; give --realised-vol and --elapsed."
            )
        if self.fixings and not (self.elapsed or len(Contract.dates(self, maturity))):
            raise InputError("--fixings has no date to come, so the swap has no return.")

    def years_realised(self) -> float:
        # The time since the last fixing belongs to the next return, if that runs from it.
        passed = dates_passed(self.fixings)
        return max(self.elapsed + passed[-1], 0.0) if passed and self.last_fixing else self.elapsed

    def doubts(self, spot: float) -> list[str]:
        passed = dates_passed(self.fixings)
        if passed and passed[-1] < 0 and self.last_fixing is None:
            return ["The next return is taken to run from today's spot; give --last-fixing."]
        return []

    def after(self, history: History, maturity: float) -> Outcome:
        if self.fixings is None:
            return super().after(history, maturity)
        dates = dates_to_come(self.fixings, maturity)
        growth, last = history.returns(dates, self.last_fixing)
        older = self._older(history, maturity, last_fixing=last)
        years = min(history.years, dates.max(initial=0.0))
        return Outcome(self._having_realised(older, (np.log(growth) ** 2).sum(), years))

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        if self.fixings is None:
            variance = paths.variance_until(maturity)
            years = maturity
        else:
            dates = dates_to_come(self.fixings, maturity)
            key = "squared returns", self.fixings, self.last_fixing, maturity
            variance = paths.shared(key, lambda: self._squared_returns(paths, dates))
            years = dates[-1] if len(dates) else 0.0
        yield CashFlow(maturity, self.annualised(variance, years) ** 0.5 - self.strike)

    def _squared_returns(self, paths: Paths, dates: NDArray) -> Array:
        return (paths.xp.log(paths.growth(dates, self.last_fixing)) ** 2).sum(axis=0)
