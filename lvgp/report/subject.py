"""What a picture of the surface shows: a run, or a forecast that is drawn as one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lvgp.dynamics.forecasts import Forecast
from lvgp.errors import require_choice
from lvgp.market.calendars import NONE
from lvgp.market.contracts import checked_points
from lvgp.posterior import Posterior
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.tables import mixture, strike_inputs

QUANTITIES = {"local_vol": "Local vol", "implied_vol": "Implied vol", "price": "Call price"}
_DRAWS = {"local_vol": 300, "implied_vol": 128, "price": 128}
"""Fewer of those that need a solve for each draw."""


@dataclass(frozen=True)
class Subject:
    """Strikes are in currency. A forecast's are at the forwards of the date that it was made on."""

    run: Posterior  # The run itself, or that from which the forecast was made.
    surfaces: Surfaces
    is_forecast: bool

    @classmethod
    def of(cls, source: Posterior | Forecast) -> "Subject":
        if isinstance(source, Forecast):
            return cls(source.origin, source.surfaces, True)
        return cls(source, source.surfaces, False)

    @property
    def strike_label(self) -> str:
        return "K / F" if self.is_forecast else "strike"

    def strike_unit(self, maturity: Any) -> Any:
        """Return what a strike is divided by on an axis. A forecast knows only moneyness."""
        return self.run.forward(maturity) if self.is_forecast else np.ones(np.shape(maturity))

    def like_strikes(self, other: Posterior, maturity: Any, strike: Any) -> np.ndarray:
        """Return the strikes of another run that stand at the same place on the axis."""
        return (
            strike
            * (other.forward(maturity) if self.is_forecast else 1)
            / self.strike_unit(maturity)
        )

    @property
    def centre_label(self) -> str:
        return "median" if self.is_forecast else "MAP"

    def centre(self, quantity: str, maturity: Any, strike: Any) -> np.ndarray:
        """Return the quantity at the mode. A forecast has none, and gives its median."""
        if self.is_forecast:
            return np.median(self.draws(quantity, maturity, strike), axis=0)
        return self.of_surfaces(self.run.mode_surface, quantity, maturity, strike)[0]

    def draws(self, quantity: str, maturity: Any, strike: Any) -> np.ndarray:
        """Return a few hundred draws, along a new first axis. The arguments broadcast."""
        require_choice("quantity", quantity, QUANTITIES)
        some = self.surfaces.thinned(_DRAWS[quantity])
        if not self.is_forecast:
            t, k = (axis.ravel() for axis in checked_points(maturity, strike))
            some = mixture(some, self.run.fitted, strike_inputs(some, t, k)).surfaces
        return self.of_surfaces(some, quantity, maturity, strike)

    def of_surfaces(self, some: Surfaces, quantity: str, maturity: Any, strike: Any) -> np.ndarray:
        """Evaluate these surfaces. Local vols are without the calendar's rhythm."""
        shape = checked_points(maturity, strike)[0].shape
        t, k = (axis.ravel() for axis in checked_points(maturity, strike))
        forward = self.run.forward(t)
        if quantity == "local_vol":
            values = some.local_vol(t, k) * self._levelling(t)
        elif quantity == "implied_vol":
            values = some.smile(t, k / forward)
        else:
            values = some.values(t, k / forward, True).price * forward * self.run.discount(t)
        return values.reshape(-1, *shape)

    def _levelling(self, t: np.ndarray) -> np.ndarray:
        """Turn the vol of a moment, perhaps on a weekend, into that of its row's average day."""
        if self.run.dating.calendar == NONE:
            return np.ones(len(t))
        timeline = self.surfaces.knots.timeline
        knots = self.run.knots.extended(timeline.elapsed(t).max())
        average = np.diff(knots.ends, prepend=0) / np.diff(knots.maturities, prepend=0)
        return np.sqrt(average[knots.row_of(timeline.elapsed(t))] / timeline.rate(t))

    @property
    def interval_middles(self) -> np.ndarray:
        """The maturities midway between those of the knots."""
        ends = self.run.knots.maturities
        return (np.r_[0.0, ends[:-1]] + ends) / 2
