"""Implied vols by delta or moneyness, and the risk-neutral density."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from lvgp.errors import InputError, require_count
from lvgp.market.contracts import checked_axis, checked_points
from lvgp.settings import LEVEL
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.tables import band

if TYPE_CHECKING:
    from lvgp.posterior import Posterior

_DRAWS, _MOST_POINTS = 400, 20_000
_DELTAS = (-0.1, -0.25, 0.5, 0.25, 0.1)
_TAIL, _STRIKES, _STEP = 1e-4, 201, 0.08
"""The mass past each end of a density's strikes, their number, and a step in deviations."""


def _maturities(posterior: "Posterior", maturities: ArrayLike | None) -> np.ndarray:
    t = posterior.expiries if maturities is None else checked_axis(maturities)
    if checked_points(t, 1.0)[0].min() == 0:
        raise InputError("Maturities must be above zero.")
    return t


def _deviation(surfaces: Surfaces, t: np.ndarray) -> np.ndarray:
    return surfaces.knots.vol * np.sqrt(surfaces.knots.timeline.elapsed(t))


def _wide_grid(surfaces: Surfaces, t: np.ndarray) -> np.ndarray:
    """Log moneyness, one row a maturity."""
    return np.clip(_deviation(surfaces, t)[:, None] * np.sinh(np.linspace(-3.6, 3, 160)), -12, 12)


def _vols(surfaces: Surfaces, t: np.ndarray, k: np.ndarray) -> np.ndarray:
    return surfaces.smile(np.repeat(t, k.shape[1]), k.ravel()).reshape(-1, *k.shape)


def _d1(k: np.ndarray, vol: np.ndarray, t: np.ndarray) -> np.ndarray:
    deviation = vol * np.sqrt(t)[:, None]
    return deviation / 2 - np.log(k) / deviation


def _at_deltas(surfaces: Surfaces, t: np.ndarray, deltas: np.ndarray) -> np.ndarray:
    """K / F on the mean smile."""
    from scipy.interpolate import PchipInterpolator

    some, x = surfaces.thinned(32), _wide_grid(surfaces, t)
    falling = np.maximum.accumulate(
        -_d1(np.exp(x), _vols(some, t, np.exp(x)).mean(axis=0), t), axis=1
    )
    wanted, found = -np.sign(deltas) * ndtri(np.abs(deltas)), []
    for scores, logs in zip(falling, x, strict=True):
        scores, first = np.unique(scores, return_index=True)
        found.append(PchipInterpolator(scores, logs[first])(wanted.clip(scores[0], scores[-1])))
    return np.exp(found)


def smile(
    posterior: "Posterior",
    maturities: ArrayLike | None = None,
    deltas: ArrayLike | None = None,
    *,
    moneyness: ArrayLike | None = None,
    level: float = LEVEL,
) -> pd.DataFrame:
    """Implied vols with bands: the table of `lvgp smile`.

    Args:
        posterior: A calibration.
        maturities: Years. By default, the expiries.
        deltas: Black's forward deltas, negative for puts. By default, 10, 25 and 50.
        moneyness: K / F, in place of `deltas`.
        level: The share of the posterior that a band holds.

    Returns:
        One row for each maturity and point. `forward_vol` runs from the maturity before, at the
        same delta or moneyness. By delta, `risk_reversal` is the call's vol less the put's at that
        size of delta, and `butterfly` is their mean less the vol at a delta of a half.

    Raises:
        InputError: If a point is out of range, or there are too many.
    """
    t, surfaces = _maturities(posterior, maturities), posterior.surfaces.thinned(_DRAWS)
    if deltas is not None and moneyness is not None:
        raise InputError("Give --deltas or --moneyness, but not both.")
    points = checked_axis(next(x for x in (moneyness, deltas, _DELTAS) if x is not None))
    require_count("The number of points", len(t) * len(points), 1, _MOST_POINTS)
    extra: dict[str, Any] = {}
    if moneyness is None:
        if not ((np.abs(points) > 0) & (np.abs(points) < 1)).all():
            raise InputError("Give --deltas between -1 and 1, and not zero, such as -0.25 or 0.25.")
        size = np.minimum(np.abs(points), 1 - np.abs(points))
        every = _at_deltas(surfaces, t, np.r_[points, size, -size, 0.5])
        vols, calls, puts, money = np.split(
            _vols(surfaces, t, every), len(points) * np.arange(1, 4), 2
        )
        k, delta = every[:, : len(points)], np.tile(points, (len(t), 1))
        extra = band("risk_reversal", calls - puts, level) | band(
            "butterfly", (calls + puts) / 2 - money, level
        )
    else:
        k = checked_points(t[:, None], points)[1]
        if k.max() > 20:
            raise InputError("Give --moneyness as K / F, such as 0.9, and at most 20.")
        vols = _vols(surfaces, t, k)
        delta = ndtr(_d1(k, vols.mean(axis=0), t)) - (k < 1)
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


def distribution(surfaces: Surfaces, t: np.ndarray, k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The density in k = K / F and the cdf, each (draws, maturities, strikes)."""
    step = k * np.minimum(_STEP * _deviation(surfaces, t), 0.05)[:, None]
    at, times = k + step * np.array([-1, 0, 1])[:, None, None], np.tile(np.repeat(t, k.shape[1]), 3)
    prices = surfaces.values(times, at.ravel(), np.tile((k >= 1).ravel(), 3)).price
    down, centre, up = np.moveaxis(
        (prices / surfaces.discount_ratio(times)).reshape(-1, *at.shape), 1, 0
    )
    cdf = (up - down) / (2 * step) + (k >= 1)
    return np.maximum(up + down - 2 * centre, 0) / step**2, cdf.clip(0, 1)


def density(
    posterior: "Posterior",
    maturities: ArrayLike | None = None,
    strikes: ArrayLike | None = None,
    *,
    level: float = LEVEL,
) -> pd.DataFrame:
    """The risk-neutral density of the spot, with bands: the table of `lvgp density`.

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
    t, surfaces = (
        _maturities(posterior, maturities),
        posterior.surfaces.thinned(_DRAWS, centred=True),
    )
    forward = posterior.forward(t)[:, None]
    count = _STRIKES if strikes is None else len(checked_axis(strikes))
    require_count("The number of points", len(t) * count, 1, _MOST_POINTS)
    if strikes is None:
        x, scale = _wide_grid(surfaces, t), _deviation(surfaces, t)[:, None]
        cdf = distribution(surfaces.thinned(32), t, np.exp(x))[1].mean(axis=0)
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
