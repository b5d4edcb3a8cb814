"""How large each quote's error is, before the learnt multiple, and how errors go together."""

from functools import cache, partial
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import betaln

from lvgp.arrays import AnyArray, NDArray, SameArray
from lvgp.market import black
from lvgp.market.cleaning import price_tick
from lvgp.model.knots import Knots, contract_inputs

_VOL_NOISE = 0.02, 2.0  # The range of the noise of quotes without spreads, in vol points.
_USUAL_NOISE = 0.1
"""In vol points. At this noise, no price is taken to be surer than its rounding allows."""
_PAPERS_NOISE = 0.75 / 1133
"""The most noise that the paper allows, as a share of its spot."""
_CORRELATIONS = tuple(n / 10 for n in range(9))  # Those of neighbouring errors that are tried.
_ROUNDINGS = 0.0, 0.25, 0.5, 1.0, 2.0, 4.0
"""Those that are tried, as `Errors.rounding` defines them."""
_CORRELATION_SD = 0.3
"""Of the prior, which matters only on chains too small to show their correlation."""
_OUTLIER = 8  # Errors are cut at this many times their median size.
_NEIGHBOURS = 9  # The quotes whose median spread stands in for one that is missing or oddly tight.
_LEAST_SCALE = 2e-6  # No quote is surer than this share of the forward.
_LEAST_VEGA = 0.1  # Of that at the money. Far quotes are rounded to ticks, and so are no surer.


class Errors(NamedTuple):
    """What a chain shows of its errors before any surface is fitted."""

    correlation: float  # Between neighbouring strikes.
    rounding: float  # The part of the scale that all quotes share, over the median scale.
    scatter: float | None  # Their sd, in scales. None if the smiles could follow every quote.


def noise_range(kind: str, spot: float, quotes: pd.DataFrame) -> tuple[float, float]:
    """Return the range of the noise in vol points (`vega`), or in currency (`constant`)."""
    if kind != "vega":
        return 0.0, _PAPERS_NOISE * spot
    # A smile can bend to follow rounding errors, which are there all the same.
    rounding = _USUAL_NOISE * rounding_scale(quotes) / quotes["noise_scale"].median()
    return max(_VOL_NOISE[0], float(rounding)), _VOL_NOISE[1]


def carry_over(maturity: NDArray, correlation: float) -> NDArray:
    """Return each error's correlation with the one before it. None crosses an expiry."""
    return correlation * np.r_[False, np.diff(maturity) == 0]


def innovations(errors: SameArray, autocorrelation: AnyArray, xp: ModuleType = np) -> SameArray:
    """Return what is new in each error along the last axis, at the errors' own variance."""
    return (errors - autocorrelation * xp.roll(errors, 1, axis=-1)) / xp.sqrt(
        1 - autocorrelation**2
    )


def error_log_density(errors: NDArray, nu: float | None) -> NDArray:
    """Return the log density of Student's t, or without `nu` the standard normal's."""
    if nu is None:
        return -(errors**2 + np.log(2 * np.pi)) / 2
    return -(nu + 1) / 2 * np.log1p(errors**2 / nu) - np.log(nu) / 2 - betaln(nu / 2, 0.5)


def with_rounding(scales: NDArray, rounding: float) -> NDArray:
    """Blend into the scales a part that all quotes share. Their mean log is kept."""
    blended = np.hypot(scales, rounding * np.median(scales))
    return blended * np.exp(np.mean(np.log(scales / blended)))


def learn_errors(quotes: pd.DataFrame, knots: Knots, *, spreads: bool) -> Errors:
    """Learn the errors' correlation and size, and their `rounding` if they have spreads.

    They maximise the restricted likelihood, with each smile a free curve through the knots'
    columns, so only what no surface could follow counts as error.
    """
    weights = knots.stencil(*contract_inputs(knots, quotes)).dense(len(knots.columns))
    t = quotes["maturity"].to_numpy()
    vol = quotes["implied_vol"].to_numpy()
    scales = quotes["noise_scale"].to_numpy()
    vega = black.vega(quotes["strike"] / quotes["forward"], vol * np.sqrt(t)) * np.sqrt(t)
    vega = (vega * quotes["forward"] * quotes["discount"]).to_numpy()
    smiles = []
    for here in (np.flatnonzero(t == expiry) for expiry in np.unique(t)):
        gain = vega[here] / scales[here]
        basis, sizes, _ = np.linalg.svd(weights[here] * gain[:, None], full_matrices=False)
        basis = basis[:, sizes > 1e-9 * sizes[0]]
        if len(here) >= basis.shape[1] + 4:
            errors = gain * vol[here] - basis @ (gain * vol[here] @ basis)
            limit = _OUTLIER * np.median(
                np.abs(errors)
            )  # An outlier would hide its neighbours' likeness.
            smiles.append((here, np.c_[basis, np.clip(errors, -limit, limit)].T))

    @cache
    def cost_and_scatter(correlation: float, rounding: float) -> tuple[float, float | None]:
        """Return minus the log posterior of these values, and the errors' sd under them."""
        squares = 1e-300
        log_det = 0.0
        count = 0
        ratio = scales / with_rounding(scales, rounding)
        for here, columns in smiles:
            autocorrelation = correlation * (np.arange(len(here)) > 0)
            white = innovations(columns * ratio[here], autocorrelation)
            diagonal = np.abs(np.diagonal(np.linalg.qr(white.T, "r")))
            squares = squares + diagonal[-1] ** 2
            count = count + len(here) - len(columns) + 1
            log_det += (
                np.log(diagonal[:-1]).sum()
                + np.log(np.sqrt(1 - autocorrelation**2) / ratio[here]).sum()
            )
        prior = (correlation / _CORRELATION_SD) ** 2 / 2 + 2 * np.log1p(rounding)
        scatter = float(np.sqrt(squares / count)) if count else None
        return count / 2 * np.log(squares) + log_det + prior, scatter

    def cost(correlation: float, rounding: float) -> float:
        return cost_and_scatter(correlation, rounding)[0]

    correlation = rounding = 0.0
    for _ in range(2):
        correlation = min(_CORRELATIONS, key=lambda c: cost(c, rounding))
        rounding = min(_ROUNDINGS if spreads else (0.0,), key=partial(cost, correlation))
    return Errors(correlation, rounding, cost_and_scatter(correlation, rounding)[1])


def noise_scales(quotes: pd.DataFrame, kind: str) -> NDArray:
    """Return each quote's noise scale in currency. They are sorted by maturity and strike."""
    if kind == "constant":
        return np.ones(len(quotes))
    if kind == "vega":
        moneyness = quotes["strike"] / quotes["forward"]
        vol = quotes["implied_vol"].fillna(0)
        point = vol_point(quotes["maturity"].to_numpy(), moneyness.to_numpy(), vol.to_numpy())
        scales = point * (quotes["discount"] * quotes["forward"]).to_numpy()
        return np.maximum(scales, rounding_scale(quotes))
    half = (quotes["ask"] - quotes["bid"]) / 2
    half = half.where(half > 0)
    nearby = half.groupby(quotes["maturity"]).transform(
        lambda spreads: spreads.rolling(_NEIGHBOURS, center=True, min_periods=1).median()
    )
    nearby = nearby.fillna(half.median())
    # A locked or oddly tight quote is no surer than its neighbours suggest.
    scales = np.maximum(half.fillna(nearby), nearby / 2)
    return np.maximum(scales.to_numpy(), _LEAST_SCALE * quotes["forward"].to_numpy())


def rounding_scale(quotes: pd.DataFrame) -> float:
    """Return the least noise scale, in currency, of prices that were rounded to a tick."""
    return price_tick(quotes) / np.sqrt(12) / _USUAL_NOISE


def vol_point(maturity: NDArray, moneyness: NDArray, vol: NDArray) -> NDArray:
    """Return the price of one vol point over D F, with a floor for far quotes."""
    vega = black.vega(moneyness, vol * np.sqrt(maturity))
    return (
        black.VOL_POINT * np.sqrt(maturity) * np.maximum(vega, _LEAST_VEGA * black.vega(1.0, 1e-8))
    )
