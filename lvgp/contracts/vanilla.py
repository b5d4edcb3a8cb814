"""Calls and puts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from lvgp.contracts.base import CashFlow, Contract
from lvgp.contracts.history import History
from lvgp.contracts.paths import Paths
from lvgp.contracts.terms import Term, require_positive
from lvgp.errors import InputError, require_choice
from lvgp.untyped import Keywords

if TYPE_CHECKING:
    from jaxtyping import Array

TYPES = "call", "put"


def intrinsic(level: Array, strike: Array | float, type: str) -> Array:
    """Return what a call or a put pays. Half of x + |x| is max(x, 0), for any kind of array."""
    gain = level - strike if type == "call" else strike - level
    return (gain + abs(gain)) * 0.5


@dataclass(frozen=True)
class Vanilla(Contract, name="vanilla", method="forward", is_model_free=True):
    """A European option.

    Args:
        strike: In the currency of the quotes.
        type: `call` (the default) or `put`.
    """

    strike: float
    type: str = "call"

    level_terms: ClassVar[tuple[str, ...]] = ("strike",)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "strike")
        require_choice("--type", self.type, TYPES)

    @classmethod
    def terms(cls) -> dict[str, Term]:
        style = {"exercise": Term("str", "`european` (the default) or `american`.", False)}
        return super().terms() | (style if cls is Vanilla else {})

    @classmethod
    def from_terms(cls, terms: Keywords) -> Contract:
        own = dict(terms)
        style = own.pop("exercise", "european")
        require_choice("--exercise", style, ("european", "american"))
        return American(**own) if style == "american" else cls(**own)

    def exercise(self, level: Array) -> Array:
        """Return what the option pays if it is exercised with the underlying at `level`."""
        return intrinsic(level, self.strike, self.type)

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        yield CashFlow(maturity, self.exercise(paths.at(maturity)))


@dataclass(frozen=True)
class American(Vanilla, method="forward"):
    """An option that can be exercised at any time."""

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        raise InputError("Early exercise is no function of one path; pass it to `exotic` itself.")

    def settled(self, history: History, maturity: float) -> float:
        return Vanilla(self.strike, self.type).settled(history, maturity)
