"""Implied vols by delta or moneyness, and the risk-neutral density."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from lvgp.arrays import NDArray
from lvgp.errors import InputError, require_count
from lvgp.market.contracts import checked_axis, checked_points
from lvgp.options.queries import LEVEL
from lvgp.options.reading import ReadOptions
from lvgp.runs.run import Run
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.tables import band

_DRAWS = 400  # The draws behind a smile or a density.
_MOST_POINTS = 20_000  # Of one query.
_DELTAS = (-0.1, -0.25, 0.5, 0.25, 0.1)
_TAIL = 1e-4  # The mass that a density's default strikes leave out on each side.
_STRIKES = 201  # Their number.
_STEP = 0.08  # In deviations. A density is a second difference of prices over this step.
_ROUGH_DRAWS = 32  # Enough draws to choose the strikes at which all of them are read.


def _maturities(posterior: Run, maturities: ArrayLike | None) -> NDArray:
    """Check the maturities of a query, which by default are the expiries."""
    t = posterior.expiries if maturities is None else checked_axis(maturities)
    if checked_points(t, 1.0)[0].min() == 0:
        raise InputError("Maturities must be above zero.")
    return t


def _deviation(surfaces: Surfaces, t: NDArray) -> NDArray:
    """Return the at-the-money vol times the root of trading time."""
    return surfaces.knots.vol * np.sqrt(surfaces.knots.timeline.elapsed(t))


def _wide_grid(surfaces: Surfaces, t: NDArray) -> NDArray:
    """Return log moneyness far into both wings, with one row for each maturity."""
    return np.clip(_deviation(surfaces, t)[:, None] * np.sinh(np.linspace(-3.6, 3, 160)), -12, 12)


def _vols(surfaces: Surfaces, t: NDArray, k: NDArray) -> NDArray:
    """Return implied vols by draw, maturity and moneyness. `k` has a row for each maturity."""
    return surfaces.smile(np.repeat(t, k.shape[1]), k.ravel()).reshape(-1, *k.shape)


def _d1(k: NDArray, vol: NDArray, t: NDArray) -> NDArray:
    deviation = vol * np.sqrt(t)[:, None]
    return deviation / 2 - np.log(k) / deviation


class _MeanSmiles:
    """The mean smile at each maturity, on which deltas are turned into K / F."""

    def __init__(self, surfaces: Surfaces, t: NDArray, convention: str) -> None:
        self._t = t
        curves = surfaces.knots.curves
        self._is_adjusted = convention.endswith("premium")
        self._growth = curves.forward(t) / curves.path(0 * t, t)
        # A spot delta is a forward one times the foreign discount.
        self._scale = (self._growth * curves.discount(t)) ** convention.startswith("spot")
        self._surfaces = surfaces

    def deltas(self, k: NDArray, vols: NDArray, sign: NDArray | float) -> NDArray:
        """Return the deltas of calls, for a `sign` of 1, or of puts, for -1."""
        d1 = _d1(k, vols, self._t)
        d2 = d1 - vols * np.sqrt(self._t)[:, None]
        size = k * ndtr(sign * d2) if self._is_adjusted else ndtr(sign * d1)
        return sign * size * self._scale[:, None]

    @cached_property
    def _grid(self) -> tuple[NDArray, NDArray]:
        x = _wide_grid(self._surfaces, self._t)
        return x, _vols(self._surfaces.thinned(_ROUGH_DRAWS), self._t, np.exp(x)).mean(axis=0)

    def _where(self, rising: NDArray, wanted: NDArray) -> NDArray:
        """Return the K / F at which a function on the grid has each of the `wanted` values."""
        from scipy.interpolate import PchipInterpolator

        found = []
        for row, logs, targets in zip(rising, self._grid[0], wanted, strict=True):
            start = int(row.argmin())  # A premium-adjusted call's delta has a peak.
            row, first = np.unique(np.maximum.accumulate(row[start:]), return_index=True)
            found.append(PchipInterpolator(row, logs[start:][first])(targets.clip(row[0], row[-1])))
        return np.exp(found)

    def at_deltas(self, deltas: NDArray) -> NDArray:
        """Return the K / F that has each of these deltas, at each maturity."""
        x, vols = self._grid
        forward_deltas = deltas / self._scale[:, None]
        calls = self.deltas(np.exp(x), vols, 1.0) / self._scale[:, None]
        peak = calls.max(axis=1, keepdims=True) if self._is_adjusted else 1.0
        is_beyond = (forward_deltas >= peak) | ((forward_deltas <= -1) & (not self._is_adjusted))
        if is_beyond.any():
            row, column = np.argwhere(is_beyond)[0]
            raise InputError(
                f"No strike has a delta of {deltas[column]:g} at {self._t[row]:g} years, under "
                "this --delta-convention; give smaller --deltas."
            )
        if not self._is_adjusted:
            scores = -np.sign(deltas) * ndtri(np.abs(forward_deltas))
            return self._where(-_d1(np.exp(x), vols, self._t), scores)
        puts = -self.deltas(np.exp(x), vols, -1.0) / self._scale[:, None]
        sizes = np.log(np.abs(forward_deltas))
        of_calls = self._where(-np.log(np.maximum(calls, 1e-300)), -sizes)
        return np.where(deltas > 0, of_calls, self._where(np.log(np.maximum(puts, 1e-300)), sizes))

    def at_the_money(self, convention: str) -> NDArray:
        """Return the K / F that counts as at the money under a convention."""
        if convention != "straddle":
            return (1 / self._growth if convention == "spot" else 1 + 0 * self._t)[:, None]
        x, vols = self._grid
        scores = (
            _d1(np.exp(x), vols, self._t) - self._is_adjusted * vols * np.sqrt(self._t)[:, None]
        )
        return self._where(-scores, np.zeros((len(x), 1)))


def smile(
    posterior: Run,
    maturities: ArrayLike | None = None,
    deltas: ArrayLike | None = None,
    *,
    moneyness: ArrayLike | None = None,
    delta_convention: str = "forward",
    atm_convention: str = "straddle",
    level: float = LEVEL,
) -> pd.DataFrame:
    """Tabulate implied vols with their bands, as `lvgp smile` does.

    Args:
        posterior: A calibration.
        maturities: Years. By default, the expiries.
        deltas: Black's deltas, negative for puts. By default, 10, 25 and 50.
        moneyness: K / F, in place of `deltas`.
        delta_convention: `forward` or `spot`, or with `-premium` after it for a premium-adjusted
            delta, as the reader takes them.
        atm_convention: The middle of a butterfly: the `straddle` that has no delta, the `forward`
            or the `spot`.
        level: The share of the posterior that a band holds.

    Returns:
        One row for each maturity and point. `forward_vol` runs from the maturity before, at the
        same delta or moneyness. By delta, `risk_reversal` is the call's vol less the put's at that
        size of delta, and `butterfly` is their mean less the vol at the money.

    Raises:
        InputError: If a point is out of range, or there are too many.
    """
    t = _maturities(posterior, maturities)
    surfaces = posterior.surfaces.thinned(_DRAWS)
    if deltas is not None and moneyness is not None:
        raise InputError("Give --deltas or --moneyness, but not both.")
    points = checked_axis(next(x for x in (moneyness, deltas, _DELTAS) if x is not None))
    require_count("The number of points", len(t) * len(points), 1, _MOST_POINTS)
    ReadOptions(delta_convention=delta_convention, atm_convention=atm_convention)
    means = _MeanSmiles(surfaces, t, delta_convention)
    extra = {}
    if moneyness is None:
        if not ((np.abs(points) > 0) & (np.abs(points) < 1)).all():
            raise InputError("Give --deltas between -1 and 1, and not zero, such as -0.25 or 0.25.")
        size = np.minimum(np.abs(points), 1 - np.abs(points))
        every = np.c_[
            means.at_deltas(np.r_[points, size, -size]), means.at_the_money(atm_convention)
        ]
        vols, calls, puts, money = np.split(
            _vols(surfaces, t, every), len(points) * np.arange(1, 4), 2
        )
        k = every[:, : len(points)]
        delta = np.tile(points, (len(t), 1))
        extra = band("risk_reversal", calls - puts, level) | band(
            "butterfly", (calls + puts) / 2 - money, level
        )
    else:
        k = checked_points(t[:, None], points)[1]
        if k.max() > 20:
            raise InputError("Give --moneyness as K / F, such as 0.9, and at most 20.")
        vols = _vols(surfaces, t, k)
        delta = means.deltas(k, vols.mean(axis=0), np.where(k < 1, -1.0, 1.0))
    ends, first, place = np.unique(t, return_index=True, return_inverse=True)
    gains = np.diff(vols[:, first] ** 2 * ends[:, None], axis=1, prepend=0)
    onward = np.sqrt(np.maximum(gains, 0) / np.diff(ends, prepend=0)[:, None])[:, place]
    columns = {
        "maturity": t[:, None] + 0 * k,
        "delta": delta,
        "strike": k * posterior.forward(t)[:, None],
    }
    columns |= (
        band("implied_vol", vols, level) | {"moneyness": k} | band("forward_vol", onward, level)
    )
    table = pd.DataFrame({name: x.ravel() for name, x in (columns | extra).items()})
    table.attrs["warnings"] = posterior._warn_of(table)
    return table


def distribution(surfaces: Surfaces, t: NDArray, k: NDArray) -> tuple[NDArray, NDArray]:
    """Return the density in K / F and the cdf, each by draw, maturity and strike."""
    step = k * np.minimum(_STEP * _deviation(surfaces, t), 0.05)[:, None]
    at = k + step * np.array([-1, 0, 1])[:, None, None]
    times = np.tile(np.repeat(t, k.shape[1]), 3)
    prices = surfaces.values(times, at.ravel(), np.tile((k >= 1).ravel(), 3)).price
    down, centre, up = np.moveaxis(
        (prices / surfaces.discount_ratio(times)).reshape(-1, *at.shape), 1, 0
    )
    cdf = (up - down) / (2 * step) + (k >= 1)
    return np.maximum(up + down - 2 * centre, 0) / step**2, cdf.clip(0, 1)


def density(
    posterior: Run,
    maturities: ArrayLike | None = None,
    strikes: ArrayLike | None = None,
    *,
    level: float = LEVEL,
) -> pd.DataFrame:
    """Tabulate the spot's risk-neutral density with its bands, as `lvgp density` does.

    Args:
        posterior: A calibration.
        maturities: Years. By default, the expiries.
        strikes: By default, 201 at each maturity that leave out about 0.01% on each side.
        level: The share of the posterior that a band holds.

    Returns:
        One row for each maturity and strike, with the `density` and the `cdf`.

    Raises:
        InputError: If a point is out of range, or there are too many.
    """
    t = _maturities(posterior, maturities)
    surfaces = posterior.surfaces.thinned(_DRAWS, centred=True)
    forward = posterior.forward(t)[:, None]
    count = _STRIKES if strikes is None else len(checked_axis(strikes))
    require_count("The number of points", len(t) * count, 1, _MOST_POINTS)
    if strikes is None:
        x = _wide_grid(surfaces, t)
        scale = _deviation(surfaces, t)[:, None]
        cdf = distribution(surfaces.thinned(_ROUGH_DRAWS), t, np.exp(x))[1].mean(axis=0)
        ends = np.array([np.interp([_TAIL, 1 - _TAIL], *pair) for pair in zip(cdf, x, strict=True)])
        low, high = np.arcsinh(ends / scale).T
        k = np.exp(scale * np.sinh(np.linspace(low, high, count).T))
    else:
        k = checked_points(t[:, None], checked_axis(strikes))[1] / forward
    values, cdf = distribution(surfaces, t, k)
    columns = {"maturity": t[:, None] + 0 * k, "strike": k * forward}
    columns |= band("density", values / forward, level) | band("cdf", cdf, level)
    table = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
    # The default strikes are meant to reach past the quotes.
    table.attrs["warnings"] = posterior._warn_of(table[["maturity"]] if strikes is None else table)
    return table
