"""The distribution of a later date's surface."""

import os
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.errors import InputError
from lvgp.market.contracts import checked_points
from lvgp.model.limits import held_within
from lvgp.options.queries import LEVEL
from lvgp.options.series import ForecastSettings
from lvgp.posterior import Posterior
from lvgp.series.folder import Series, carried_prior, load_series
from lvgp.surfaces.building import surfaces_on
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.knot_draws import evenly
from lvgp.untyped import Given
from lvgp.valuation.tables import band, require_size
from lvgp.valuation.vix import index_draws, strips_of

_MAX_DAYS = 36_500
_HYPERPARAMETER_DRAWS = 25
"""The distinct hyperparameters of a forecast. Each costs a factorisation."""
_MATURITIES = np.array([30, 91, 182, 365]) / 365
_MONEYNESS = np.array([0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.2])
_HIGHEST_MONEYNESS = 20  # Anything above it is a strike in currency, given by mistake.


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Draws of the surface `days` after `date`.

    The spot then is unknown, so strikes are given as moneyness, K / F.
    """

    date: str
    days: float
    surfaces: Surfaces
    origin: Posterior

    def __repr__(self) -> str:
        return f"<Forecast: {len(self.surfaces)} surfaces, {self.days:g} days after {self.date}>"

    def local_vol(self, maturity: ArrayLike, moneyness: ArrayLike) -> NDArray:
        """Return local vols, with the draws first. Maturities are in years, and broadcast."""
        t, k = self._points(maturity, moneyness)
        return self.surfaces.local_vol(t.ravel(), (k * self.origin.forward(t)).ravel()).reshape(
            -1, *t.shape
        )

    def implied_vol(self, maturity: ArrayLike, moneyness: ArrayLike) -> NDArray:
        """Return implied vols, with the draws first. Maturities are in years, and broadcast."""
        t, k = self._points(maturity, moneyness)
        if not t.min() > 0:
            raise InputError("Maturities to forecast at must be above zero.")
        return self.surfaces.smile(t.ravel(), k.ravel()).reshape(-1, *t.shape)

    def surface(
        self,
        maturities: ArrayLike | None = None,
        moneyness: ArrayLike | None = None,
        *,
        level: float = LEVEL,
    ) -> pd.DataFrame:
        """Tabulate local and implied vols with their bands, as `lvgp forecast` does."""
        t = _MATURITIES if maturities is None else np.ravel(maturities)
        k = _MONEYNESS if moneyness is None else np.ravel(moneyness)
        t, k = (axis.ravel() for axis in self._points(t[:, None], k))
        return pd.DataFrame(
            {"maturity": t, "moneyness": k}
            | band("local_vol", self.local_vol(t, k), level)
            | band("implied_vol", self.implied_vol(t, k), level)
        )

    def vix_draws(self) -> NDArray:
        """Return each draw's VIX, at the maturities and moneyness that it used on `date`."""
        return index_draws(self.surfaces, strips_of(self.origin))

    def vix(self, *, level: float = LEVEL) -> dict[str, float]:
        """Return the mean, the sd and the central band of `vix_draws`."""
        return {name: float(x) for name, x in band("vix", self.vix_draws(), level).items()}

    def _points(self, maturity: ArrayLike, moneyness: ArrayLike) -> tuple[NDArray, NDArray]:
        t, k = checked_points(maturity, moneyness)
        if not k.size or k.max() > _HIGHEST_MONEYNESS:
            raise InputError("Give moneyness as K / F, such as 0.9, and at most 20.")
        require_size(len(self.surfaces), t.size)
        return t, k


def forecast(
    series: Series | str | os.PathLike,
    days: float,
    *,
    date: Given = None,
    draws: int = ForecastSettings.draws,
    seed: int = ForecastSettings.seed,
) -> Forecast:
    """Forecast a later date's surface, using nothing after `date`.

    Args:
        series: A `Series`, or its folder.
        days: Calendar days ahead.
        date: The date to forecast from. By default, the last.
        draws: Surfaces in the forecast.
        seed: The same seed gives the same surfaces.

    Returns:
        Draws of the surface, by maturity and moneyness.

    Raises:
        InputError: If the series has no such date, or an argument is out of range.
    """
    origin = load_series(series)[-1 if date is None else date]
    ahead = forecast_from(origin, days, draws, seed)
    origin._warn_of()
    return ahead


def forecast_from(origin: Posterior, days: float, draws: int, seed: int) -> Forecast:
    """Draw surfaces from the prior that one date of a series gives a later one."""
    if not 0 < days <= _MAX_DAYS:
        raise InputError(f"--days is {days}; give a number above 0 and up to {_MAX_DAYS:,}.")
    ForecastSettings(draws, seed)
    timeline = origin.knots.timeline
    rng = np.random.default_rng(seed)
    prior = carried_prior(origin).after(float(timeline.elapsed(days / 365)))
    # Draws share a few values of the hyperparameters, each of which costs a factorisation.
    chosen = evenly(len(origin.surfaces), min(_HYPERPARAMETER_DRAWS, draws // 2))
    pairs = -(-draws // (2 * len(chosen)))
    parts = []
    for index in chosen:
        law = prior.gaussian({n: x[index] for n, x in origin.surfaces.hyperparameters.items()}, np)
        offsets = rng.standard_normal((pairs, len(law.mean))) @ np.linalg.cholesky(law.covariance).T
        parts.append(law.mean + np.stack([offsets, -offsets], axis=1))
    latent = np.stack(parts, axis=1).reshape(-1, *origin.knots.shape)[:draws]
    latent = held_within(origin.knots.limits(origin.settings.link), latent, np)
    shared = origin.surfaces.take(np.tile(np.repeat(chosen, 2), pairs)[:draws]).hyperparameters
    knots = replace(
        origin.knots, timeline=timeline if timeline.is_even else timeline.after(days / 365)
    )
    surfaces = surfaces_on(knots, origin.settings, latent, shared, seed)
    return Forecast(str(origin.record["date"]), days, surfaces, origin)
