"""Notes that are repaid early if the spot is high, and that bear a loss if it falls far."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lvgp.arrays import NDArray
from lvgp.contracts.base import CashFlow, Contract, Outcome, Solver
from lvgp.contracts.history import History
from lvgp.contracts.paths import Corridor, Paths
from lvgp.contracts.terms import (
    MOST_DATES,
    Decimal,
    Levels,
    Schedule,
    dates_passed,
    dates_to_come,
    require_positive,
)
from lvgp.contracts.vanilla import intrinsic
from lvgp.errors import InputError, require_choice, require_count
from lvgp.untyped import Foreign

if TYPE_CHECKING:
    from lvgp.contracts.base import Figures


@dataclass(frozen=True, kw_only=True)
class Autocallable(Contract, name="autocallable", method="backward"):
    """A note of one unit, which is repaid on the first observation with the spot at its trigger.

    Without a coupon barrier, a call also pays a coupon for each period so far. With one, coupons
    are paid as they fall due, and a call repays one. A note that is never called repays one at
    maturity; or, once knocked in, the spot over `strike` where that is less.

    Args:
        strike: The level from which losses count, usually the first spot.
        trigger: The level at or above which it is called, or one for each observation.
        coupon: For one period, as a share of the note.
        observations: The dates on which it can be called.
        barrier: The level that knocks the loss in.
        kind: `at-expiry` (the default) if the barrier is looked at only then, or `continuous`.
        coupon_barrier: A coupon is paid on each observation with the spot at or above this.
        memory: Whether coupons that were missed are paid with the next one that is not.
        coupons_owed: How many coupons have accrued unpaid. Without a coupon barrier, the default
            is one for each observation that has passed.
        knocked_in: Whether the barrier has been hit already.
    """

    strike: float
    trigger: Levels
    coupon: Decimal
    observations: Schedule
    barrier: float
    kind: str = "at-expiry"
    coupon_barrier: float | None = None
    memory: bool = False
    coupons_owed: int | None = None
    knocked_in: bool = False

    level_terms = ("strike", "barrier", "trigger", "coupon_barrier")
    strike_is_initial_level = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, *self.level_terms)
        require_choice("--kind", self.kind, ("at-expiry", "continuous"))
        if not 0 <= self.coupon < 1:
            raise InputError(f"--coupon is {self.coupon}; give a decimal, such as 0.02.")
        if self.coupons_owed is not None:
            require_count("--coupons-owed", self.coupons_owed, 0, MOST_DATES)
        if self.memory and self.coupon_barrier is None:
            raise InputError("--memory needs a --coupon-barrier, under which coupons are missed.")
        if self.coupons_owed and self.coupon_barrier is not None and not self.memory:
            raise InputError("--coupons-owed needs --memory, without which a missed one is lost.")

    def check_dates(self, maturity: float) -> None:
        to_come = len(Contract.dates(self, maturity))
        listed = to_come + len(dates_passed(self.observations))
        if isinstance(self.trigger, tuple) and len(self.trigger) not in (listed, to_come):
            raise InputError(
                f"--trigger has {len(self.trigger)} levels for {listed} observations; give one "
                "level, or one for each."
            )

    def corridor(self, spot: float, maturity: float) -> Corridor | None:
        is_watched = self.kind == "continuous" and not self.knocked_in
        return Corridor(self.barrier) if is_watched else None

    def doubts(self, spot: float) -> list[str]:
        found = []
        passed = len(dates_passed(self.observations))
        if self.barrier > self.strike:
            found.append(f"The barrier at {self.barrier:g} is above the strike, {self.strike:g}.")
        if self.kind == "at-expiry" and not self.knocked_in and self.barrier > spot:
            found.append(f"The barrier at {self.barrier:g} is above the spot, which is {spot:g}.")
        if passed and self.memory and self.coupons_owed is None:
            found.append(
                f"It is taken that no coupon of the {passed} past observations is still owed; "
                "give --coupons-owed."
            )
        if passed and dates_passed(self.observations)[-1] == 0 and spot >= self._last_trigger():
            found.append(
                f"Today's observation counts as past, but the spot of {spot:g} would call the note."
            )
        return found

    def _last_trigger(self) -> float:
        """Return the trigger of the last past observation, or else the nearest that is known."""
        if not isinstance(self.trigger, tuple):
            return self.trigger  # type: ignore[return-value]
        to_come = len(dates_to_come(self.observations, 1.0))
        return self.trigger[max(len(self.trigger) - to_come - 1, 0)]

    def _triggers(self, to_come: int) -> NDArray:
        """Return the trigger of each observation to come."""
        if isinstance(self.trigger, tuple):
            return np.array(self.trigger[len(self.trigger) - to_come :])
        return np.full(to_come, self.trigger)

    def _owed_today(self) -> int:
        """Return how many coupons have accrued unpaid before today."""
        if self.coupons_owed is not None:
            return self.coupons_owed
        return len(dates_passed(self.observations)) if self.coupon_barrier is None else 0

    def _observe(
        self, spot: Foreign, trigger: float, is_alive: Foreign, owed: Foreign
    ) -> tuple[Foreign, Foreign, Foreign]:
        """Return what an observation pays, whether the note lives on, and the coupons then owed."""
        is_called = is_alive & (spot >= trigger)
        barrier = self.coupon_barrier
        pays_coupons = is_called if barrier is None else is_alive & (spot >= barrier)
        paid = is_called + pays_coupons * (owed + 1) * self.coupon
        if self.memory or barrier is None:
            owed = ~pays_coupons * (owed + 1)
        return paid, is_alive & ~is_called, owed

    def after(self, history: History, maturity: float) -> Outcome:
        dates = Contract.dates(self, maturity)
        is_alive = np.True_
        owed = self._owed_today()
        cash = 0.0
        for date, trigger in zip(history.passed(dates), self._triggers(len(dates)), strict=False):
            paid, is_alive, owed = self._observe(history.fixing(date), trigger, is_alive, owed)
            cash += float(paid)
            if not is_alive:
                return Outcome(None, cash)
        corridor = self.corridor(history.first, maturity)
        knocked_in = self.knocked_in or (corridor is not None and history.touches(corridor))
        older = self._older(history, maturity, coupons_owed=int(owed), knocked_in=knocked_in)
        return Outcome(older, cash)

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        dates = Contract.dates(self, maturity)
        xp = paths.xp
        is_alive = xp.ones(paths.spot.shape[1], bool)
        owed = self._owed_today()
        for date, trigger in zip(dates, self._triggers(len(dates)).tolist(), strict=True):
            paid, is_alive, owed = self._observe(paths.at(date), trigger, is_alive, owed)
            yield CashFlow(date, paid)
        last = paths.at(maturity)
        if self.knocked_in:
            is_knocked_in = is_alive
        elif self.kind == "continuous":
            is_knocked_in = paths.is_touched(Corridor(self.barrier), maturity)
        else:
            is_knocked_in = last < self.barrier
        loss = is_knocked_in * intrinsic(last, self.strike, "put") / self.strike
        yield CashFlow(maturity, is_alive * (1 - loss))

    def solve(self, solver: Solver) -> Figures:
        count = len(Contract.dates(self, solver.maturity))
        one = solver.constant(1.0)
        called = np.reshape([solver.above(x) for x in self._triggers(count)], (count, len(one)))
        payments = self._payments(solver, called)
        loss = solver.ramp(self.strike, False) / self.strike
        if self.knocked_in:
            return solver.free(one - loss, **payments)
        if self.kind == "at-expiry":
            return solver.free(one - loss * (1 - solver.above(self.barrier)), **payments)
        # It is the note as if knocked in, plus the loss that it is spared while the barrier holds.
        spared = solver.knocked_out(loss, **solver.on_dates(1 - called, 0 * called))
        return solver.free(one - loss, **payments) + spared

    def _payments(self, solver: Solver, called: NDArray) -> dict:
        """Return the events of the observations. `called` has a row of nodes for each."""
        periods = np.arange(1, len(called) + 1)
        if self.coupon_barrier is None:
            repaid = 1 + self.coupon * (self._owed_today() + periods[:, None])
            return solver.on_dates(1 - called, repaid * called)
        pays = solver.above(self.coupon_barrier)
        if not self.memory:
            return solver.on_dates(1 - called, called + self.coupon * pays)
        accrued = self.coupon * (1 + self._owed_today() * (periods == 1))
        debt = solver.arrears(accrued, 1 - np.maximum(called, pays), pays)
        return solver.on_dates(1 - called, called) | debt
