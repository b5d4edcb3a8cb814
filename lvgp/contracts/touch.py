"""Bets on whether the spot touches a level."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np

from lvgp.contracts.barrier import passed_monitoring, watched
from lvgp.contracts.base import CashFlow, Contract, Outcome, Solver
from lvgp.contracts.history import History
from lvgp.contracts.holdings import Holding
from lvgp.contracts.paths import Corridor, Paths
from lvgp.contracts.terms import Schedule, require_positive
from lvgp.errors import require_choice

if TYPE_CHECKING:
    from lvgp.contracts.base import Figures


@dataclass(frozen=True)
class OneTouch(Contract, name="one-touch", method="backward"):
    """Pays one unit of cash if the spot touches a level.

    Args:
        barrier: The level that the spot may touch.
        kind: `up` or `down`. By default, the side on which the barrier lies today.
        paid: `at-hit` (the default) or `at-expiry`.
        monitoring: The dates on which the barrier is looked at. By default, at all times.
    """

    barrier: float
    _: KW_ONLY
    kind: str | None = None
    paid: str = "at-hit"
    monitoring: Schedule | None = None

    level_terms = ("barrier",)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "barrier")
        require_choice("--kind", self.kind or "up", ("up", "down"))
        require_choice("--paid", self.paid, ("at-hit", "at-expiry"))

    def corridor(self, spot: float, maturity: float) -> Corridor:
        if self.kind == "up" if self.kind else self.barrier > spot:
            return watched(0.0, self.barrier, self.monitoring, maturity)
        return watched(self.barrier, np.inf, self.monitoring, maturity)

    def doubts(self, spot: float) -> list[str]:
        return passed_monitoring(self.monitoring)

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        corridor = self.corridor(paths.spot[0, 0], maturity)  # type: ignore[arg-type]
        time = paths.touch_time(corridor, maturity) if self.paid == "at-hit" else maturity
        yield CashFlow(time, 1.0 * paths.is_touched(corridor, maturity))

    def after(self, history: History, maturity: float) -> Outcome:
        corridor = self.corridor(history.first, maturity)
        if history.touches(corridor):
            return self._once_touched(maturity - history.years)
        # Between two monitoring dates the spot may cross the barrier, which keeps its side.
        return Outcome(self._older(history, maturity, kind="down" if corridor.lower else "up"))

    def _once_touched(self, years_left: float) -> Outcome:
        """Return what the contract becomes when its barrier is touched."""
        if self.paid == "at-hit":
            return Outcome(None, 1.0)
        return Outcome(Holding(cash=1.0, paid_in=years_left))

    def solve(self, solver: Solver) -> Figures:
        if self.paid == "at-hit":
            return solver.knocked_out(solver.constant(0.0), 1.0)
        return solver.free(solver.constant(1.0)) - solver.knocked_out(solver.constant(1.0))


@dataclass(frozen=True)
class NoTouch(OneTouch, name="no-touch", method="backward"):
    """Pays one unit of cash at maturity if the spot never touches a level.

    Args:
        barrier: The level that the spot may touch.
        kind: `up` or `down`. By default, the side on which the barrier lies today.
        paid: It has no effect, since a no-touch can pay only at expiry.
        monitoring: The dates on which the barrier is looked at. By default, at all times.
    """

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        corridor = self.corridor(paths.spot[0, 0], maturity)  # type: ignore[arg-type]
        yield CashFlow(maturity, 1.0 - paths.is_touched(corridor, maturity))

    def _once_touched(self, years_left: float) -> Outcome:
        return Outcome(None)

    def solve(self, solver: Solver) -> Figures:
        return solver.knocked_out(solver.constant(1.0))
