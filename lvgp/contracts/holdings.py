"""Stock and cash, which a book may hold beside its options. No surface moves their value."""

from dataclasses import dataclass

from lvgp.contracts.base import Contract, Outcome
from lvgp.contracts.history import History


@dataclass(frozen=True)
class Holding(Contract, method="held", is_model_free=True):
    """So many `shares` of the underlying, and an amount of `cash` that is `paid_in` some years."""

    shares: float = 0.0
    cash: float = 0.0
    paid_in: float = 0.0

    name = "holding"

    def after(self, history: History, maturity: float) -> Outcome:
        paid = self.shares * float(history.dividends.sum())
        if history.holds(self.paid_in):
            return Outcome(Holding(self.shares), paid + self.cash)
        return Outcome(Holding(self.shares, self.cash, self.paid_in - history.years), paid)
