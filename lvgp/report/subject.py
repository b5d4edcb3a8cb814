"""What a picture of the surface shows: a run, or a forecast that is drawn as one."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.errors import require_choice
from lvgp.market.calendars import NONE
from lvgp.market.contracts import checked_points
from lvgp.market.days import Schedule
from lvgp.posterior import Posterior
from lvgp.report import style
from lvgp.series.forecasts import Forecast
from lvgp.surfaces.draws import Surfaces
from lvgp.untyped import JsonObject
from lvgp.valuation.tables import mixture, strike_inputs

QUANTITIES = {"local_vol": "Local vol", "implied_vol": "Implied vol", "price": "Call price"}
_DRAWS = {"local_vol": 300, "implied_vol": 128, "price": 128}
"""The draws behind a band. Prices and implied vols get fewer, as each draw needs a solve."""


@dataclass(frozen=True)
class Subject:
    """The surfaces that a picture shows. Strikes are in currency.

    A forecast's are at the forwards of the date on which it was made.
    """

    run: Posterior  # The run itself, or that from which the forecast was made.
    surfaces: Surfaces
    is_forecast: bool
    calendar_time: bool
    """Whether local vol is annualised on calendar time, as `Posterior.local_vol` gives it.

    If not, it is that of an ordinary trading day: weekends, events and the doubt about which day
    takes an interval's variance are left to the clock.
    """

    @classmethod
    def of(cls, source: Posterior | Forecast, calendar_time: bool = False) -> "Subject":
        """Return the subject for a run or a forecast."""
        if isinstance(source, Forecast):
            return cls(source.origin, source.surfaces, True, calendar_time)
        return cls(source, source.surfaces, False, calendar_time)

    def name(self, quantity: str) -> str:
        """Return the title of a quantity."""
        if quantity == "local_vol" and not self.calendar_time:
            return "Local vol of a trading day"
        return QUANTITIES[quantity]

    def when(self, maturity: float) -> str:
        """Name a maturity. A forecast's counts from a date to come, so it has only its tenor."""
        if self.is_forecast:
            return style.tenor(maturity)
        return style.date_and_tenor(self.run.dating.stamp, maturity)

    @property
    def events(self) -> list[JsonObject]:
        return [] if self.is_forecast else self.run.record["events"]

    @property
    def strike_label(self) -> str:
        return "K / F" if self.is_forecast else "strike"

    def strike_unit(self, maturity: ArrayLike) -> NDArray:
        """Return what a strike is divided by on an axis. A forecast knows only moneyness."""
        return self.run.forward(maturity) if self.is_forecast else np.ones(np.shape(maturity))

    def like_strikes(self, other: Posterior, maturity: ArrayLike, strike: NDArray) -> NDArray:
        """Return the strikes of another run that stand at the same place on the axis."""
        return (
            strike
            * (other.forward(maturity) if self.is_forecast else 1)
            / self.strike_unit(maturity)
        )

    @property
    def centre_label(self) -> str:
        return "median" if self.is_forecast else "MAP"

    def centre(self, quantity: str, maturity: ArrayLike, strike: ArrayLike) -> NDArray:
        """Return the quantity at the mode. A forecast has none, and gives its median."""
        if self.is_forecast:
            return np.median(self.draws(quantity, maturity, strike), axis=0)
        return self.of_surfaces(self.run.mode_surface, quantity, maturity, strike)[0]

    def draws(self, quantity: str, maturity: ArrayLike, strike: ArrayLike) -> NDArray:
        """Return a few hundred draws, along a new first axis. The arguments broadcast."""
        require_choice("quantity", quantity, QUANTITIES)
        some = self.surfaces.thinned(_DRAWS[quantity])
        if not self.is_forecast:
            t, k = (axis.ravel() for axis in checked_points(maturity, strike))
            some = mixture(some, self.run.fitted, strike_inputs(some, t, k)).surfaces
        return self.of_surfaces(some, quantity, maturity, strike)

    def of_surfaces(
        self, some: Surfaces, quantity: str, maturity: ArrayLike, strike: ArrayLike
    ) -> NDArray:
        """Return the quantity under each of `some` surfaces, along a new first axis."""
        shape = checked_points(maturity, strike)[0].shape
        t, k = (axis.ravel() for axis in checked_points(maturity, strike))
        forward = self.run.forward(t)
        if quantity == "local_vol":
            values = some.local_vol(t, k) / np.sqrt(1 if self.calendar_time else some.clock_rate(t))
        elif quantity == "implied_vol":
            values = some.smile(t, k / forward)
        else:
            values = some.values(t, k / forward, True).price * forward * self.run.discount(t)
        return values.reshape(-1, *shape)

    @property
    def trading_days(self) -> NDArray:
        """A time in each interval between the knots' maturities, near its middle.

        It lies within a session, so an interval in which the market is never open has none.
        """
        ends = self.run.knots.maturities
        dating = self.run.dating
        middles = (np.r_[0.0, ends[:-1]] + ends) / 2
        if self.is_forecast or dating.calendar == NONE:
            return middles
        sessions = Schedule(dating.stamp, dating.calendar).session_middles()
        nearest = sessions[np.abs(sessions - middles[:, None]).argmin(axis=1)]
        is_within = np.searchsorted(ends, nearest) == np.arange(len(ends))
        return nearest[is_within] if is_within.any() else middles

    def interval_ends(self, maturity: NDArray) -> NDArray:
        """Return the next expiries, whose quotes bear on local vol at these maturities."""
        knots = self.run.knots
        return np.maximum(
            knots.maturities[knots.row_of(knots.timeline.elapsed(maturity))], maturity
        )
