"""Options on the average of the spot."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lvgp.contracts.base import CashFlow, Outcome
from lvgp.contracts.history import History
from lvgp.contracts.paths import Paths
from lvgp.contracts.terms import Schedule, dates_passed, dates_to_come, require_positive
from lvgp.contracts.vanilla import Vanilla
from lvgp.errors import InputError, require_count

if TYPE_CHECKING:
    from jaxtyping import Array

_MOST_PAST_FIXINGS = 100_000


@dataclass(frozen=True, kw_only=True)
class Asian(Vanilla, name="asian"):
    """An option on the average of the spot.

    Args:
        strike: In the currency of the quotes.
        type: `call` (the default) or `put`.
        geometric: Whether the average is geometric.
        fixings: The dates of the average. By default it is continuous.
        past_fixings: How many were made already. By default, the listed ones that have passed.
        past_average: Their average, which is geometric if the option is.
    """

    geometric: bool = False
    fixings: Schedule | None = None
    past_fixings: int = 0
    past_average: float | None = None

    past_terms = ("past_average",)
    _years_averaged = 0.0
    """For a continuous average that `after` has carried on, the years behind `past_average`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("--past-fixings", self.past_fixings, 0, _MOST_PAST_FIXINGS)
        require_positive(self, "past_average")
        if not isinstance(self.fixings, tuple):
            self._require_whole_past(self.past_fixings)

    def check_dates(self, maturity: float) -> None:
        passed = dates_passed(self.fixings)
        if self._fixes_today():
            return
        if passed and self.past_average is None:
            raise InputError(f"{len(passed)} of the fixings have passed; give --past-average.")
        if passed and self.past_fixings not in (0, len(passed)):
            raise InputError(
                f"--past-fixings is {self.past_fixings}, but {len(passed)} of the listed fixings "
                "have passed. List all that have, or none."
            )
        self._require_whole_past(self.past_fixings or len(passed))

    def _require_whole_past(self, count: int) -> None:
        """Refuse a past that is given in part. `count` is the number of past fixings."""
        is_seasoned = count or self.past_average is not None
        if is_seasoned and not (count and self.past_average and self.fixings):
            raise InputError("Give --past-fixings, --past-average and --fixings together.")

    def _fixes_today(self) -> bool:
        """Return whether the first fixing is today's spot, which needs no average to be given."""
        has_no_past = self.past_average is None and not self.past_fixings
        return has_no_past and dates_passed(self.fixings) == [0.0]

    def cash_flows(self, paths: Paths, maturity: float) -> Iterable[CashFlow]:
        key = (
            "average",
            self.geometric,
            self.fixings,
            self.past_fixings,
            self.past_average,
            self._years_averaged,
            maturity,
        )
        average = paths.shared(key, lambda: self._average(paths, maturity))
        yield CashFlow(maturity, self.exercise(average))

    def _average(self, paths: Paths, maturity: float) -> Array:
        """Return the average on each path, with its past fixings and those to come."""
        xp = paths.xp
        key = "mean to come", self.geometric, self.fixings, maturity
        mean = paths.shared(key, lambda: self._mean_to_come(paths, maturity))
        if share := self._past_share(maturity):
            past = paths.spot[0] if self.past_average is None else self.past_average
            if self.geometric:
                past = xp.log(past) if self.past_average is None else math.log(self.past_average)
            mean = mean + share * (past - mean)
        return xp.exp(mean) if self.geometric else mean

    def _past_count(self) -> int:
        return self.past_fixings or len(dates_passed(self.fixings))

    def _past_share(self, maturity: float) -> float:
        """Return the weight in the average of what is fixed already."""
        if self.fixings is None:
            return self._years_averaged / (self._years_averaged + maturity)
        past = self._past_count()
        return past / (past + len(dates_to_come(self.fixings, maturity)))

    def watches_the_whole_path(self) -> bool:
        return self.fixings is None

    def after(self, history: History, maturity: float) -> Outcome:
        if self.fixings is None:
            steps = np.diff(history.times)
            levels = history.spots
            weights = np.r_[self._years_averaged, (np.r_[steps, 0] + np.r_[0, steps]) / 2]
            state = {"_years_averaged": self._years_averaged + history.years}
        else:
            levels = history.fixings(dates_to_come(self.fixings, maturity))
            weights = np.r_[self._past_count(), np.ones(len(levels))]
            state = {"past_fixings": self._past_count() + len(levels)}
        if weights.any():
            levels = np.r_[self.past_average or history.first, levels]
            mean = np.average(np.log(levels) if self.geometric else levels, weights=weights)
            state["past_average"] = float(np.exp(mean) if self.geometric else mean)
        return Outcome(self._older(history, maturity, **state))

    def _mean_to_come(self, paths: Paths, maturity: float) -> Array:
        """Return the mean of the spot, or of its log, over the fixings to come."""
        xp = paths.xp
        if self.fixings is None:
            end = paths.row(maturity) + 1
            spots = paths.spot[:end]
            steps = xp.diff(paths.time[:end])
            weights = (xp.pad(steps, (0, 1)) + xp.pad(steps, (1, 0))) / (2 * maturity)
        else:
            spots = paths.at(dates_to_come(self.fixings, maturity))
            weights = xp.full(len(spots), 1 / max(len(spots), 1))
        values = xp.log(spots) if self.geometric else spots
        return weights.astype(values.dtype) @ values
