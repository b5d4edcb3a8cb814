"""The terms of contracts. Any JAX function of a simulated `Path` is a payoff too."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lvgp.errors import InputError, flag, require_choice, require_count

BARRIERS = ("up-and-out", "up-and-in", "down-and-out", "down-and-in")
_MOST_DATES = 2000


class Path(NamedTuple):
    """One simulated path: `time` in years, the `spot` then, and the `variance` of each step."""

    time: Float[Array, " steps+1"]
    spot: Float[Array, " steps+1"]
    variance: Float[Array, " steps"]
    """sigma^2 dt over each step."""


def _require_positive(terms: Any, *names: str, zero: bool = False) -> None:
    for name in names:
        value = getattr(terms, name)
        if not (0 < value < math.inf or (zero and value == 0)):
            need = "zero or more" if zero else "a positive number"
            raise InputError(f"{flag(name)} is {value}; give {need}.")


def _require_dates(terms: Any, name: str) -> None:
    if (count := getattr(terms, name)) is not None:
        require_count(flag(name), count, 1, _MOST_DATES)


@dataclass(frozen=True)
class Vanilla:
    """A European option.

    Args:
        strike: In the currency of the quotes.
        type: `call` or `put`.
    """

    strike: float
    type: str = "call"

    def __post_init__(self) -> None:
        _require_positive(self, "strike")
        require_choice("--type", self.type, ("call", "put"))

    def exercise(self, level: Array) -> Array:
        return jnp.maximum(level - self.strike if self.type == "call" else self.strike - level, 0.0)

    def __call__(self, path: Path) -> Array:
        return self.exercise(path.spot[-1])


@dataclass(frozen=True)
class American(Vanilla):
    """An option that can be exercised at any time."""

    def __call__(self, path: Path) -> Array:
        raise InputError("Early exercise is no function of one path; pass it to `exotic` itself.")


VANILLAS = (Vanilla, American)


@dataclass(frozen=True)
class Digital(Vanilla):
    """Pays one unit of cash if it ends in the money."""

    def __call__(self, path: Path) -> Array:
        return 1.0 * (self.exercise(path.spot[-1]) > 0)


@dataclass(frozen=True, kw_only=True)
class Barrier(Vanilla):
    """An option that a touch of one level knocks in or out.

    Args:
        strike: In the currency of the quotes.
        type: `call` or `put`.
        barrier: The level that knocks the option in or out.
        kind: `up-and-out`, `up-and-in`, `down-and-out` or `down-and-in`.
        rebate: Cash, paid when it is knocked out, or at maturity if it is never knocked in.
        monitoring: Evenly spaced dates, the last at maturity. By default it is continuous.
    """

    barrier: float
    kind: str = "down-and-out"
    rebate: float = 0.0
    monitoring: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_positive(self, "barrier")
        _require_positive(self, "rebate", zero=True)
        _require_dates(self, "monitoring")
        require_choice("--kind", self.kind, BARRIERS)

    def __call__(self, path: Path) -> Array:
        """A Brownian bridge gives the chance of a touch between steps."""
        if self.rebate or self.monitoring:
            raise InputError("Pass a barrier with a rebate or monitoring to `exotic` itself.")
        sign = -1 if self.kind.startswith("up") else 1
        room = jnp.maximum(sign * jnp.log(path.spot / self.barrier), 0.0)
        survival = jnp.prod(1 - jnp.exp(-2 * room[:-1] * room[1:] / path.variance))
        weight = survival if self.kind.endswith("out") else 1 - survival
        return weight * self.exercise(path.spot[-1])


@dataclass(frozen=True)
class DoubleBarrier:
    """An option that a touch of either of two levels knocks in or out.

    Args:
        strike: In the currency of the quotes.
        type: `call` or `put`.
        lower: The barrier below.
        upper: The barrier above.
        kind: `out` or `in`.
        rebate: As for `Barrier`.
        monitoring: As for `Barrier`.
    """

    strike: float
    type: str = "call"
    _: KW_ONLY
    lower: float
    upper: float
    kind: str = "out"
    rebate: float = 0.0
    monitoring: int | None = None

    def __post_init__(self) -> None:
        Barrier(self.strike, self.type, barrier=1.0, rebate=self.rebate, monitoring=self.monitoring)
        _require_positive(self, "lower", "upper")
        require_choice("--kind", self.kind, ("out", "in", "knock-out", "knock-in"))
        if not self.lower < self.upper:
            raise InputError(f"--lower is {self.lower}; give less than --upper, {self.upper}.")


@dataclass(frozen=True)
class OneTouch:
    """Pays one unit of cash if the spot touches a level.

    Args:
        barrier: That level.
        kind: `up` or `down`. By default, the side on which the barrier lies today.
        paid: `at-hit` or `at-expiry`.
        monitoring: As for `Barrier`.
    """

    barrier: float
    _: KW_ONLY
    kind: str | None = None
    paid: str = "at-hit"
    monitoring: int | None = None

    def __post_init__(self) -> None:
        _require_positive(self, "barrier")
        _require_dates(self, "monitoring")
        require_choice("--kind", self.kind or "up", ("up", "down"))
        require_choice("--paid", self.paid, ("at-hit", "at-expiry"))


@dataclass(frozen=True)
class NoTouch(OneTouch):
    """Pays one unit of cash at maturity if the spot never touches the barrier."""


@dataclass(frozen=True, kw_only=True)
class Autocallable:
    """A note of one unit that is repaid early, with its coupons so far, if the spot is high.

    If it is never called, it repays one at maturity; or, once knocked in, the spot over `strike`
    where that is less.

    Args:
        strike: The level from which losses count, usually the first spot.
        trigger: It is called on the first observation with the spot at or above this.
        coupon: For each period that has passed when it is called, as a share of the note.
        observations: Evenly spaced, the last at maturity.
        barrier: The level that knocks the loss in.
        kind: `at-expiry` if the barrier is looked at only then, or `continuous`.
    """

    strike: float
    trigger: float
    coupon: float
    observations: int
    barrier: float
    kind: str = "at-expiry"

    def __post_init__(self) -> None:
        _require_positive(self, "strike", "trigger", "barrier")
        _require_dates(self, "observations")
        require_choice("--kind", self.kind, ("at-expiry", "continuous"))
        if not 0 <= self.coupon < 1:
            raise InputError(f"--coupon is {self.coupon}; give a decimal, such as 0.02.")


@dataclass(frozen=True, kw_only=True)
class Asian(Vanilla):
    """An option on the average of the spot.

    Args:
        strike: In the currency of the quotes.
        type: `call` or `put`.
        geometric: Whether the average is geometric.
        fixings: Evenly spaced, the last at maturity. By default the average is continuous.
        past_fixings: How many were made already, beside the `fixings` to come.
        past_average: Their average.
    """

    geometric: bool = False
    fixings: int | None = None
    past_fixings: int = 0
    past_average: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_dates(self, "fixings")
        require_count("--past-fixings", self.past_fixings, 0, 100_000)
        if self.past_fixings or self.past_average is not None:
            if not (self.past_fixings and self.past_average and self.fixings):
                raise InputError("Give --past-fixings, --past-average and --fixings together.")
            _require_positive(self, "past_average")

    def __call__(self, path: Path) -> Array:
        values = jnp.log(path.spot) if self.geometric else path.spot
        if self.fixings is None:
            mean = jnp.trapezoid(values, path.time) / path.time[-1]
        else:
            dates = path.time[-1] * jnp.arange(1, self.fixings + 1) / self.fixings
            mean = jnp.interp(dates, path.time, values).mean()
            if self.past_average:
                past = math.log(self.past_average) if self.geometric else self.past_average
                mean += (past - mean) * self.past_fixings / (self.past_fixings + self.fixings)
        return self.exercise(jnp.exp(mean) if self.geometric else mean)


@dataclass(frozen=True)
class VarianceSwap:
    """Pays the annualised variance, monitored continuously, less `strike`^2 (a decimal vol)."""

    strike: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.strike < 5:
            raise InputError(f"--strike is {self.strike}; give a vol as a decimal, such as 0.2.")

    def __call__(self, path: Path) -> Array:
        return path.variance.sum() / path.time[-1] - self.strike**2


def levels_of(payoff: Any) -> list[float]:
    """Return the spots at which a payoff's terms change. A user's function has none."""
    if isinstance(payoff, VarianceSwap) or type(payoff).__module__ != __name__:
        return []
    names = "strike", "barrier", "lower", "upper", "trigger"
    return [float(getattr(payoff, name)) for name in names if hasattr(payoff, name)]
