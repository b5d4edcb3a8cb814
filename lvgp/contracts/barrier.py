"""Options that a touch of one level, or of either of two, knocks in or out."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np

from lvgp.contracts.base import CashFlow, Contract, Outcome, Solver
from lvgp.contracts.history import History
from lvgp.contracts.paths import Corridor, Path, Paths
from lvgp.contracts.terms import Schedule, dates_passed, dates_to_come, require_positive
from lvgp.contracts.vanilla import TYPES, Vanilla, intrinsic
from lvgp.errors import InputError, require_choice

if TYPE_CHECKING:
    from jaxtyping import Array

    from lvgp.contracts.base import Figures

BARRIERS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")


def watched(lower: float, upper: float, monitoring: Schedule | None, maturity: float) -> Corridor:
    """Return the corridor between two levels, which is watched on the dates of `monitoring`."""
    dates = None if monitoring is None else dates_to_come(monitoring, maturity)
    return Corridor(lower, upper, dates)


def passed_monitoring(monitoring: Schedule | None) -> list[str]:
    """Say what is assumed of any monitoring dates that have passed."""
    count = len(dates_passed(monitoring))
    assumed = f"It is taken that no barrier was touched on the {count} past monitoring date"
    return [assumed + ("s." if count > 1 else ".")] if count else []


class KnockedOption(Contract):
    """A vanilla that is paid only if its corridor holds, or only if it does not.

    `solve` gives its knock-out as a share of that vanilla, whose price the forward solver has.
    """

    strike: float
    type: str
    kind: str
    rebate: float
    monitoring: Schedule | None

    @property
    def knocks_out(self) -> bool:
        return self.kind.endswith("out")

    def corridor(self, spot: float, maturity: float) -> Corridor:
        raise NotImplementedError

    def doubts(self, spot: float) -> list[str]:
        lower, upper, _ = self.corridor(spot, 1.0)
        found = passed_monitoring(self.monitoring)
        if self.strike >= upper if self.type == "call" else self.strike <= lower:
            effect = "can never be exercised" if self.knocks_out else "is a plain vanilla"
            found.append(
                f"The {self.type} at {self.strike:g} is in the money only past its barrier, so if "
                f"that is watched at maturity it {effect}."
            )
        return found

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        corridor = self.corridor(paths.spot[0, 0], maturity)  # type: ignore[arg-type]
        is_touched = paths.is_touched(corridor, maturity)
        is_alive = ~is_touched if self.knocks_out else is_touched
        yield CashFlow(maturity, is_alive * intrinsic(paths.at(maturity), self.strike, self.type))
        if self.rebate:
            time = paths.touch_time(corridor, maturity) if self.knocks_out else maturity
            yield CashFlow(time, self.rebate * ~is_alive)

    def after(self, history: History, maturity: float) -> Outcome:
        if not history.touches(self.corridor(history.first, maturity)):
            return Outcome(self._older(history, maturity))
        if self.knocks_out:
            return Outcome(None, self.rebate)
        return Outcome(Vanilla(self.strike, self.type))

    def solve(self, solver: Solver) -> Figures:
        """Return the knock-out's share of the vanilla, and how its Greeks exceed that share's.

        Much of the mesh's error is the same in both options, and so cancels.
        """
        payoff = solver.ramp(self.strike, self.type == "call")
        whole = solver.free(payoff)
        knock_out = solver.knocked_out(payoff)
        share = np.clip(knock_out[0] / np.maximum(whole[0], 1e-300), 0, 1)
        return np.r_[[share], (knock_out - share * whole)[1:]]

    def solve_rebate(self, solver: Solver) -> Figures:
        """Return the figures of the rebate alone, by the backward solver."""
        if self.knocks_out:
            return solver.knocked_out(solver.constant(0.0), self.rebate)
        return solver.knocked_out(solver.constant(self.rebate))


@dataclass(frozen=True, kw_only=True)
class Barrier(KnockedOption, Vanilla, name="barrier", method="backward"):
    """An option that a touch of one level knocks in or out.

    Args:
        strike: In the currency of the quotes.
        type: `call` (the default) or `put`.
        barrier: The level that knocks the option in or out.
        kind: `up-and-out`, `up-and-in`, `down-and-out` (the default) or `down-and-in`.
        rebate: Cash, paid when it is knocked out, or at maturity if it is never knocked in.
        monitoring: The dates on which the barrier is looked at. By default, at all times.
    """

    barrier: float
    kind: str = "down-and-out"
    rebate: float = 0.0
    monitoring: Schedule | None = None

    level_terms = ("strike", "barrier")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "barrier")
        require_positive(self, "rebate", zero=True)
        require_choice("--kind", self.kind, BARRIERS)

    def corridor(self, spot: float, maturity: float) -> Corridor:
        if self.kind.startswith("up"):
            return watched(0.0, self.barrier, self.monitoring, maturity)
        return watched(self.barrier, np.inf, self.monitoring, maturity)

    def __call__(self, path: Path) -> Array:
        """Return the amount paid on one path, with a Brownian bridge for a touch between steps."""
        import jax.numpy as jnp

        if self.rebate or self.monitoring:
            raise InputError("Pass a barrier with a rebate or monitoring to `exotic` itself.")
        sign = -1 if self.kind.startswith("up") else 1
        room = jnp.maximum(sign * jnp.log(path.spot / self.barrier), 0.0)
        survival = jnp.prod(1 - jnp.exp(-2 * room[:-1] * room[1:] / path.variance))
        return (survival if self.knocks_out else 1 - survival) * self.exercise(path.spot[-1])


@dataclass(frozen=True)
class DoubleBarrier(KnockedOption, name="double-barrier", method="backward"):
    """An option that a touch of either of two levels knocks in or out.

    Args:
        strike: In the currency of the quotes.
        type: `call` (the default) or `put`.
        lower: The barrier below.
        upper: The barrier above.
        kind: `out` (the default) or `in`.
        rebate: Cash, paid when it is knocked out, or at maturity if it is never knocked in.
        monitoring: The dates on which the barrier is looked at. By default, at all times.
    """

    strike: float
    type: str = "call"
    _: KW_ONLY
    lower: float
    upper: float
    kind: str = "out"
    rebate: float = 0.0
    monitoring: Schedule | None = None

    level_terms = ("strike", "lower", "upper")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "strike", "lower", "upper")
        require_positive(self, "rebate", zero=True)
        require_choice("--type", self.type, TYPES)
        require_choice("--kind", self.kind, ("out", "in", "knock-out", "knock-in"))
        if not self.lower < self.upper:
            raise InputError(f"--lower is {self.lower}; give less than --upper, {self.upper}.")

    def corridor(self, spot: float, maturity: float) -> Corridor:
        return watched(self.lower, self.upper, self.monitoring, maturity)
