"""A contract with its maturity, ready to be valued."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.contracts.barrier import KnockedOption
from lvgp.contracts.base import Contract
from lvgp.contracts.history import History
from lvgp.contracts.holdings import Holding
from lvgp.contracts.own import OwnPayoff
from lvgp.contracts.vanilla import American, Vanilla
from lvgp.errors import InputError, require_count
from lvgp.options.limits import MAX_DATES, MAX_MATURITY
from lvgp.untyped import Given
from lvgp.venues.record import AMERICAN, EUROPEAN


class Position(NamedTuple):
    """One unit of a contract whose times are all years."""

    contract: Contract
    maturity: float

    @classmethod
    def of(
        cls,
        payoff: Given,
        maturity: float | None,
        years_to: Callable[[str, list[Given]], NDArray],
        dates: Given = (),
    ) -> "Position":
        """Check a payoff against its maturity, which by default is its last listed date.

        `years_to` takes a term's name and its entries. `dates` are those of a user's own payoff.
        """
        if isinstance(payoff, Contract):
            payoff = payoff.in_years(years_to)
            maturity = payoff.last_date() if maturity is None else maturity
        if maturity is None:
            raise InputError("Give --maturity or --expiry.")
        if not 0 < maturity <= MAX_MATURITY:
            raise InputError(
                f"The maturity is at {maturity:g} years; give one above 0 and up to "
                f"{MAX_MATURITY:g}."
            )
        maturity = float(maturity)
        if isinstance(payoff, Contract):
            payoff = payoff.maturing_at(maturity)
        has_dates = dates is not None and np.size(dates) > 0
        if isinstance(payoff, Contract) and payoff.priced_by:
            if has_dates:
                raise InputError(
                    "`dates` is for a payoff of your own; lvgp's have theirs as terms."
                )
            return cls(payoff, maturity)
        needed = _own_dates(dates, maturity, years_to) if has_dates else None
        return cls(OwnPayoff(payoff, needed), maturity)

    def dates(self) -> NDArray:
        """Return every time on which a path must land, of which the maturity is the last."""
        return np.union1d(self.contract.dates(self.maturity), self.maturity)

    def after(self, history: History) -> tuple["Position", float]:
        """Return the position at the end of a history, and the cash that it paid on the way.

        One that has ended is a holding of nothing.
        """
        contract, maturity = self
        if history.holds(maturity) and not isinstance(contract, Holding):
            return Position(Holding(), maturity), contract.settled(history, maturity)
        older, cash = contract.after(history, maturity)
        if older is None or isinstance(older, Holding):
            return Position(older or Holding(), maturity), cash
        return Position(older, maturity - history.years), cash

    @property
    def is_american(self) -> bool:
        return type(self.contract) is American

    @property
    def has_vanilla(self) -> bool:
        """Whether it is a vanilla, or is priced as a share of one."""
        return self.contract.priced_by == "forward" or isinstance(self.contract, KnockedOption)


def _own_dates(dates: Given, maturity: float, years_to: Callable) -> tuple[float, ...]:
    """Check the dates on which a user's own payoff needs the path, and return them in years."""
    require_count("The number of dates", np.size(dates), 1, MAX_DATES)
    years = years_to("dates", dates)
    if years.min() < 0 or years.max() > maturity * (1 + 1e-6):
        raise InputError(f"`dates` must lie from now to the maturity, at {maturity:g} years.")
    return tuple(np.minimum(years, maturity).tolist())


def vanilla_table(positions: Sequence[Position]) -> pd.DataFrame:
    """Return the vanillas of positions that have one."""
    rows = []
    for position in positions:
        contract, maturity = position
        assert isinstance(contract, Vanilla | KnockedOption)
        style = AMERICAN if position.is_american else EUROPEAN
        rows.append((maturity, contract.strike, contract.type, style))
    return pd.DataFrame(rows, columns=["maturity", "strike", "type", "exercise"])
