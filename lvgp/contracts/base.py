"""What every contract offers to the solvers, the command line, books and the manual."""

from __future__ import annotations

import copy
import functools
import inspect
import re
import typing
from collections.abc import Callable, Iterable
from dataclasses import MISSING, fields
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from lvgp.arrays import NDArray
from lvgp.contracts.history import History
from lvgp.contracts.paths import Corridor, Path, Paths, TracedPath
from lvgp.contracts.terms import Term, as_levels, as_schedule, dates_to_come, entries
from lvgp.errors import InputError, flag, require_choice
from lvgp.options.declaration import TRUTH
from lvgp.untyped import Given, JsonObject, Keywords

if TYPE_CHECKING:
    from jaxtyping import Array, Float

    Figures = Float[NDArray, "figures draws"]
    OnNodes = Float[NDArray, " nodes"]

Method = Literal["forward", "backward", "paths", "held"]
"""What prices a contract: Dupire's equation, the backward one, simulation, or spot and discount."""
CONTRACTS: dict[str, type[Contract]] = {}
"""Each kind of contract, by the name that commands and books give it."""
_DAY = 1 / 365
_ROUNDING = 1e-4
"""A last date that is within this share of the maturity is that maturity, rounded."""


class CashFlow(NamedTuple):
    """A payment that one unit of a contract makes, on each of many paths."""

    time: float | Array  # In years. It may differ between paths.
    amount: float | Array  # For each path.


class Outcome(NamedTuple):
    """What one unit of a contract has become after some time."""

    contract: Contract | None  # With its times counted from then; None if it has ended.
    cash: float = 0.0  # What it has paid on the way, without interest.


class Solver(Protocol):
    """The backward solver, with steps on one contract's dates and nodes on its barriers.

    A payoff is an array over its nodes. Solves are linear, so a contract may add them up.
    """

    maturity: float

    def constant(self, amount: float) -> OnNodes:
        """Return a payoff of `amount`, whatever the spot."""

    def above(self, level: float) -> OnNodes:
        """Return one where the spot is above `level`, and zero below."""

    def ramp(self, strike: float, is_call: bool) -> OnNodes:
        """Return the payoff of a call or a put."""

    def on_dates(self, keep: NDArray, pay: NDArray) -> JsonObject:
        """Return events: on each date the contract pays `pay`, and goes on with weight `keep`."""

    def arrears(self, accrued: NDArray, keep: NDArray, pay: NDArray) -> JsonObject:
        """Return events: on each date `accrued` joins a debt, with its own `keep` and `pay`."""

    def free(self, payoff: OnNodes, **events: Given) -> Figures:
        """Price `payoff` at maturity, and the `events`, as if there were no barrier."""

    def knocked_out(self, payoff: OnNodes, rebate: float = 0.0, **events: Given) -> Figures:
        """Price `payoff` if the contract's corridor holds, and `rebate` when it is left."""


class Contract:
    """The base of lvgp's payoffs. A subclass is a frozen dataclass, whose fields are its terms.

    Its class statement gives the `name` by which commands and books know it, and the `method` that
    prices it. Its docstring's arguments are the help of its terms. It defines `cash_flows`, `solve`
    if its method is `backward`, and `after` if it remembers its path. A subclass that is given no
    name is a user's own payoff, and is priced by calling it on each path.
    """

    name: ClassVar[str]
    priced_by: ClassVar[Method | None] = None
    is_model_free: ClassVar[bool]
    """Whether vanillas replicate it, so that all models that fit them agree on its price."""
    can_be_negative: ClassVar[bool] = False
    spans_all_strikes: ClassVar[bool] = False
    """Whether its price rests on the far wings, whatever its own levels."""
    level_terms: ClassVar[tuple[str, ...]] = ()
    """The terms that are levels of the spot at which its payoff changes."""
    past_terms: ClassVar[tuple[str, ...]] = ()
    """The terms that are levels that the spot has had."""
    strike_is_initial_level: ClassVar[bool] = False
    """Whether levels that a book gives in percent are of its strike, and not of today's spot."""

    def __init_subclass__(
        cls,
        *,
        name: str | None = None,
        method: Method | None = None,
        is_model_free: bool = False,
        **others: Given,
    ) -> None:
        super().__init_subclass__(**others)
        cls.priced_by = method or ("paths" if name else None)
        cls.is_model_free = is_model_free
        if name:
            cls.name = name
            CONTRACTS[name] = cls

    def __post_init__(self) -> None:
        for name, kind in self._kinds().items():
            value = getattr(self, name)
            tidy = {"schedule": as_schedule, "levels": as_levels}.get(kind)
            if tidy and value is not None:
                object.__setattr__(self, name, tidy(name, value))
            elif kind in ("float", "decimal") and hasattr(value, "item"):
                # Terms serve as keys, which an array cannot, even if it has one entry.
                object.__setattr__(self, name, value.item())
            elif kind == "bool" and isinstance(value, str):
                require_choice(flag(name), value.lower(), TRUTH)
                object.__setattr__(self, name, TRUTH[value.lower()])

    @classmethod
    @functools.cache
    def _kinds(cls) -> dict[str, str]:
        """Return the kind of each term, from its annotation. A user's own fields are no terms."""
        owner = next((base for base in cls.__mro__ if getattr(base, "priced_by", None)), None)
        if owner is None:
            return {}
        hints = typing.get_type_hints(owner, include_extras=True)
        return {term.name: _kind_of(hints[term.name]) for term in fields(owner)}

    @classmethod
    def terms(cls) -> dict[str, Term]:
        """Return the terms that commands and books may give."""
        meanings = _documented_arguments(cls.__doc__ or "")
        required = {term.name for term in fields(cls) if term.default is MISSING}  # type: ignore[arg-type]
        return {
            name: Term(kind, meanings.get(name, ""), name in required)
            for name, kind in cls._kinds().items()
        }

    @classmethod
    def from_terms(cls, terms: Keywords) -> Contract:
        """Make the contract from the terms that a command or a book gave."""
        return cls(**terms)

    def _stated_times(self) -> dict[str, list[Given]]:
        """Return the entries of each term that names times, as they were given."""
        return {
            name: entries(value)
            for name, kind in self._kinds().items()
            if (value := getattr(self, name)) is not None
            and (kind == "time" or (kind == "schedule" and isinstance(value, tuple)))
        }

    def in_years(self, years_to: Callable[[str, list[Given]], NDArray]) -> Self:
        """Return a copy whose times are all years. `years_to` takes a term's name and entries."""
        dated: JsonObject = {}
        for name, times in self._stated_times().items():
            years = np.asarray(years_to(name, times), float)
            is_out_of_order = np.diff(years) <= 0
            if is_out_of_order.any():
                late = times[int(is_out_of_order.argmax()) + 1]
                raise InputError(
                    f"{flag(name)} must rise, but {late} does not follow the date before."
                )
            if self._kinds()[name] == "schedule":
                dated[name] = tuple(years.tolist())
            elif len(years) == 1:
                dated[name] = float(years[0])
            else:
                raise InputError(f"{flag(name)} takes one time, in years or as a date.")
        return self._with(dated)

    def last_date(self) -> float | None:
        """Return the last of the listed years, which stands for a maturity that is not given."""
        return max((years[-1] for years in self._listed_schedules().values()), default=None)

    def maturing_at(self, maturity: float) -> Self:
        """Check the terms, whose times are years, against the maturity, and return the contract.

        A last date moves to the maturity if it differs by rounding, or is later on the same day.
        """
        moved = {}
        for name, (*earlier, last) in self._listed_schedules().items():
            if last >= maturity + _DAY or (earlier and earlier[-1] >= maturity):
                raise InputError(
                    f"{flag(name)} goes on to {last:.6g} years, but the maturity is {maturity:.6g}."
                )
            if last > maturity * (1 - _ROUNDING):
                moved[name] = (*earlier, maturity)
        contract = self._with(moved)
        contract.check_dates(maturity)
        return contract

    def _listed_schedules(self) -> dict[str, tuple[float, ...]]:
        """Return the schedules that list their years, by the name of their term."""
        return {n: x for n, x in self._schedules().items() if isinstance(x, tuple)}

    def _schedules(self) -> JsonObject:
        """Return each schedule, which may be a count or None, by the name of its term."""
        kinds = self._kinds()
        return {name: getattr(self, name) for name in kinds if kinds[name] == "schedule"}

    def _with(self, terms: JsonObject) -> Self:
        """Return a copy with other terms. A user's subclass may have a constructor of its own."""
        changed = copy.copy(self) if terms else self
        for name, value in terms.items():
            object.__setattr__(changed, name, value)
        return changed

    def check_dates(self, maturity: float) -> None:
        """Raise an `InputError` if the terms do not fit the dates, as when a state is missing."""

    def dates(self, maturity: float) -> Float[NDArray, " dates"]:
        """Return the years to come on which the contract looks at the spot, beside its maturity."""
        each = [dates_to_come(schedule, maturity) for schedule in self._schedules().values()]
        return np.unique(np.concatenate([np.zeros(0), *each]))

    def levels(self, names: Iterable[str] | None = None) -> list[tuple[str, float]]:
        """Return the spots at which the payoff changes, or those of the terms in `names`."""
        return [
            (name, float(level))
            for name in (self.level_terms if names is None else names)
            if getattr(self, name) is not None
            for level in dict.fromkeys(np.atleast_1d(getattr(self, name)))
        ]

    def corridor(self, spot: float, maturity: float) -> Corridor | None:
        """Return the barriers that are watched, given today's spot."""
        return None

    def doubts(self, spot: float) -> list[str]:
        """Return a sentence for each way in which the terms are unlikely to be meant."""
        return []

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        """Give what one unit pays on each of the paths."""
        raise NotImplementedError

    def solve(self, solver: Solver) -> Figures:
        """Return the price and Greeks by the backward solver, without the `sure_payment`."""
        raise NotImplementedError

    def sure_payment(self, maturity: float) -> float:
        """Return what is paid at maturity on any path, and is left out of `solve`."""
        return 0.0

    def watches_the_whole_path(self) -> bool:
        """Return whether what it pays builds up from the spot at all times, as an average does."""
        return False

    def after(self, history: History, maturity: float) -> Outcome:
        """Return what the contract has become at the end of a history that ends before maturity."""
        if len(history.passed(self.dates(maturity))):
            raise InputError(f"A {self.name} cannot be carried past one of its dates.")
        return Outcome(self._older(history, maturity))

    def settled(self, history: History, maturity: float) -> float:
        """Return all that the contract pays over a history that reaches its maturity."""
        paths = history.as_paths(np.union1d(self.dates(maturity), maturity))
        return float(sum(np.sum(amount) for _, amount in self.cash_flows(paths, maturity)))

    def _older(self, history: History, maturity: float, **state: Given) -> Self:
        """Return a copy with a new `state`, and its times counted from the end of `history`."""

        def from_then(time: float) -> float:
            return min(time - history.years, 0.0) if history.holds(time) else time - history.years

        times: JsonObject = {}
        for name, kind in self._kinds().items():
            value = getattr(self, name)
            if kind == "time":
                times[name] = from_then(value)
            elif kind == "schedule" and value is not None:
                # A count would spread its dates anew over the shorter life.
                dates = value if isinstance(value, tuple) else dates_to_come(value, maturity)
                times[name] = tuple(from_then(float(date)) for date in dates)
        return self._with(times | state)

    def __call__(self, path: Path) -> Array:
        """Return the amount paid at the end of one path, for use within a payoff of your own."""
        maturity = path.time[-1]
        total = 0.0
        for time, amount in self.cash_flows(TracedPath.of(path), maturity):  # type: ignore[arg-type]
            if time is not maturity:
                raise InputError("Pass a contract that can pay early to `exotic` itself.")
            total = total + amount  # type: ignore[assignment]
        return total[0]  # type: ignore[index]


def _kind_of(annotation: Given) -> str:
    """Return the kind of term that a field's annotation stands for, as `Term.kind` names it."""
    if typing.get_origin(annotation) is typing.Annotated:
        return annotation.__metadata__[0]
    if options := typing.get_args(annotation):
        return _kind_of(options[0])
    return annotation.__name__


@functools.cache
def _documented_arguments(docstring: str) -> dict[str, str]:
    """Return the description of each argument in a Google-style docstring."""
    _, _, arguments = inspect.cleandoc(docstring).partition("Args:\n")
    return dict(re.findall(r"(?m)^ {4}(\w+): (.*)$", re.sub(r"\n {8}", " ", arguments)))
