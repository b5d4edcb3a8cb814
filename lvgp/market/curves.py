"""Forwards and discount factors at any maturity."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.errors import InputError
from lvgp.options.limits import MAX_MATURITY

_SLACK = 1e-9
NEIGHBOURS = 9
"""The intervals between expiries that show what is usual for the one in their middle."""
_FLOOR_OVER_SPOT = 0.25  # Cash dividends to come are worth at most this share of the spot,
_FLOOR_OVER_STRIKE = 0.5  # and at most this share of any quoted strike.


class Dividends(NamedTuple):
    """Cash amounts, and the years until the underlying trades without each."""

    times: NDArray = np.zeros(0)
    amounts: NDArray = np.zeros(0)

    def __str__(self) -> str:
        return " ".join(f"{t!r}:{x!r}" for t, x in zip(*(a.tolist() for a in self), strict=True))

    @classmethod
    def from_text(cls, text: str) -> "Dividends":
        """Invert `str`, whose form the quote table's column `dividends` holds."""
        try:
            pairs = [[float(x) for x in pair.split(":")] for pair in text.split()]
            found = np.array(pairs).reshape(len(pairs), 2)
        except ValueError:
            found = np.full((1, 2), np.nan)
        if not (np.isfinite(found) & (found > 0)).all():
            raise InputError(
                "The dividends column must hold pairs YEARS:AMOUNT; or pass --dividends."
            )
        return cls(*found.T)


@dataclass(frozen=True)
class Curves:
    """An underlying's forward and discount at any maturity, which is in years.

    The underlying is its `floor`, the value of the cash dividends to come, plus a risky part.

    log D and the log of the risky part's forward are linear between `maturities`, and past the
    last their zero rates stay flat. With `futures`, a maturity takes the next expiry's own future.
    """

    spot: float
    maturities: NDArray
    forwards: NDArray
    discounts: NDArray
    dividends: Dividends = field(default_factory=Dividends)
    futures: bool = False
    proportional: bool = False
    """Whether each dividend is the same share of any spot, which leaves no floor."""
    cash_until: float = np.inf
    """Dividends after this time are a share of the spot in any case."""

    @classmethod
    def from_quotes(cls, quotes: pd.DataFrame) -> Self:
        """Return the curves through a quote table's forwards and discounts."""
        expiries = quotes.groupby("maturity")[["forward", "discount"]].median()
        return cls(
            float(quotes["spot"].median()),
            expiries.index.to_numpy(float),
            expiries["forward"].to_numpy(),
            expiries["discount"].to_numpy(),
            Dividends.from_text(quotes["dividends"].iloc[0]),
            bool(quotes["futures"].iloc[0]),
        ).with_low_floor(quotes)

    def with_low_floor(self, quotes: pd.DataFrame) -> Self:
        """Keep as cash only the dividends whose floor lies well below all that is quoted.

        The spot never falls to the worth of its cash dividends. A long schedule would so rule out
        falls that the puts put a price on, where a real company would cut its later dividends.
        """
        times = self.dividends.times
        if not len(times):
            return self
        lowest = quotes.groupby("maturity")["strike"].min()
        cash_until = times[0]
        for time in times[1:][times[1:] <= self.maturities[-1]]:
            trial = replace(self, cash_until=time)
            floors = trial.floor(lowest.index)
            if (
                trial.floor(0.0) > _FLOOR_OVER_SPOT * self.spot
                or (floors > _FLOOR_OVER_STRIKE * lowest).any()
            ):
                break
            cash_until = time
        return replace(self, cash_until=float(cash_until))

    def is_cash(self) -> NDArray:
        """Return whether each dividend is a fixed amount, and not a share of the spot."""
        return (self.dividends.times <= self.cash_until) & (not self.proportional)

    def discount(self, maturity: ArrayLike) -> NDArray:
        """Return the discount factor to each maturity."""
        return self._growth(maturity, self.discounts)

    def floor(self, maturity: ArrayLike) -> NDArray:
        """Return the value, at each maturity, of the cash dividends after it."""
        return self._value_after(maturity, self.dividends.amounts * self.is_cash())

    def to_come(self, maturity: ArrayLike) -> NDArray:
        """Return the value at `maturity` of all dividends after it, cash or not."""
        return self._value_after(maturity, self.dividends.amounts)

    def _value_after(self, maturity: ArrayLike, amounts: NDArray) -> NDArray:
        times = self.dividends.times
        if not len(times):
            return np.zeros(np.shape(maturity))
        to_come = np.r_[np.cumsum((amounts * self.discount(times))[::-1])[::-1], 0.0]
        return to_come[np.searchsorted(times * (1 - _SLACK), maturity)] / self.discount(maturity)

    def forward(self, maturity: ArrayLike) -> NDArray:
        """Return the forward at each maturity."""
        if self.futures:
            return self.forwards[self.next_expiry(maturity)]
        risky = self.risky()
        growth = self._growth(maturity, risky.forwards / risky.spot)
        return risky.spot * growth + self.to_come(maturity)

    def next_expiry(self, maturity: ArrayLike) -> NDArray:
        """Return the index of the first expiry at or after each maturity, or else the last's."""
        after = np.searchsorted(self.maturities * (1 + 1e-6), np.asarray(maturity))
        return np.minimum(after, len(self.maturities) - 1)

    def risky(self) -> "Curves":
        """Return the curves of the underlying less its dividends to come."""
        forwards = self.forwards - self.to_come(self.maturities)
        return Curves(
            self.spot - float(self.to_come(0.0)), self.maturities, forwards, self.discounts
        )

    def at_spot(self, spot: float) -> Self:
        """Return the curves at another spot. Cash dividends stay, and all else scales with it."""
        floor = float(self.floor(0.0))
        floors = self.floor(self.maturities)
        if spot <= floor:
            raise InputError(f"A spot of {spot:g} is worth less than its cash dividends to come.")
        ratio = (spot - floor) / (self.spot - floor)
        amounts = self.dividends.amounts * np.where(self.is_cash(), 1.0, ratio)
        return replace(
            self,
            spot=spot,
            forwards=floors + ratio * (self.forwards - floors),
            dividends=Dividends(self.dividends.times, amounts),
        )

    def paid_within(self, years: float) -> Dividends:
        """Return the dividends that go ex in so many years from now."""
        is_paid = self.dividends.times * (1 - _SLACK) < years
        return Dividends(*(x[is_paid] for x in self.dividends))

    def after(self, years: float) -> Self:
        """Return one asset's curves on a later date, with the same rates for the dates to come.

        The spot has fallen by its dividends, and has not moved otherwise.
        """
        if years == 0:
            return self
        # One far node keeps the zero rates flat from today, and not from the later date.
        nodes = np.union1d(self.maturities, years + MAX_MATURITY)
        nodes = nodes[nodes > years + _SLACK]
        paid = self.paid_within(years)
        risky = self.risky()
        spot = self.spot - float(paid.amounts.sum())
        growth = 1.0 if self.futures else risky.forward(nodes) / risky.forward(years)
        times, amounts = (x[len(paid.times) :] for x in self.dividends)
        return replace(
            self,
            spot=spot,
            maturities=nodes - years,
            forwards=(spot - self.to_come(years)) * growth + self.to_come(nodes),
            discounts=self.discount(nodes) / self.discount(years),
            dividends=Dividends(times - years, amounts),
            cash_until=self.cash_until - years,
        )

    def path(self, times: ArrayLike, maturity: ArrayLike) -> NDArray:
        """Return the forward at `times` of what a contract that expires at `maturity` is on."""
        return self.forward(np.broadcast_to(maturity, np.shape(times)) if self.futures else times)

    def risky_moneyness(self, maturity: ArrayLike, strike: ArrayLike) -> NDArray:
        """Return the k of Dupire's equation. A strike under the floor is as good as zero."""
        floor = self.floor(maturity)
        return np.maximum((np.asarray(strike) - floor) / (self.forward(maturity) - floor), 1e-300)

    def _growth(self, maturity: ArrayLike, factors: NDArray) -> NDArray:
        """Interpolate factors that are one today, linearly in their log."""
        t = np.asarray(maturity, float)
        inside = np.interp(t, np.r_[0.0, self.maturities], np.r_[0.0, np.log(factors)])
        return np.exp(inside * np.maximum(t / self.maturities[-1], 1.0))


def usual_rates(ends: NDArray, changes: NDArray) -> NDArray:
    """Return the median rate among each interval's neighbours; of two, the smaller in size."""
    rates = changes / np.diff(ends, prepend=0)
    found = []
    for i in range(len(ends)):
        near = np.sort(
            rates[np.argsort(np.abs(np.arange(len(ends)) - i), kind="stable")[:NEIGHBOURS]]
        )
        middle = near[(len(near) - 1) // 2 : len(near) // 2 + 1]
        found.append(middle[np.abs(middle).argmin()])
    return np.array(found)
