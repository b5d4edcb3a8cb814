"""How far a quote's mid may lie from the fair price, for any contract."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.market import black
from lvgp.model.knots import Knots
from lvgp.model.noise import rounding_scale, vol_point
from lvgp.surfaces.draws import Surfaces

_FEWEST = 8
"""Quotes in the money show their errors' size only if there are this many."""
_LARGEST_ERROR = 2.0
"""In half-spreads. A mid that is further off is stale, and would swamp the others."""


def error_variance(
    surfaces: Surfaces,
    fitted: pd.DataFrame,
    unfitted: pd.DataFrame,
    contracts: pd.DataFrame,
    vol: NDArray,
) -> NDArray:
    """Return the mean square error of each contract's mid, given its implied `vol`.

    The fit saw one side of each strike. The other side is in the money and has far wider spreads.
    `unfitted` holds its quotes, from `in_the_money`.
    """
    t = contracts["maturity"].to_numpy()
    k = contracts["strike"].to_numpy() / surfaces.knots.curves.forward(t)
    variance = _of_fitted_side(surfaces, fitted, t, k, vol)
    for side, quotes in unfitted.groupby("type"):
        here = (contracts["type"] == side).to_numpy() & np.where(side == "call", k < 1, k > 1)
        if len(quotes) >= _FEWEST and here.any():
            own = _of_other_side(surfaces.knots, quotes, t[here], k[here])
            variance[here] = np.maximum(variance[here], own)
    return variance


def in_the_money(fitted: pd.DataFrame, listed: pd.DataFrame) -> pd.DataFrame:
    """Return the quotes whose twins were fitted, with their errors in half-spreads, by parity."""
    twins = fitted.assign(
        type=fitted["type"].map({"call": "put", "put": "call"}),
        twin=black.black_price(
            fitted["model_implied_vol"],
            fitted["maturity"],
            fitted["strike"],
            forward=fitted["forward"],
            discount=fitted["discount"],
            is_call=fitted["type"] == "put",
        ),
    )
    names = ["maturity", "strike", "type"]
    q = listed[listed["ask"] > listed["bid"]].merge(twins[[*names, "forward", "twin"]], on=names)
    half = (q["ask"] - q["bid"]) / 2
    error = (((q["bid"] + q["ask"]) / 2 - q["twin"]) / half).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    return q.assign(half=half, error=error).dropna(subset="error").sort_values(names)


def _of_other_side(knots: Knots, quotes: pd.DataFrame, t: NDArray, k: NDArray) -> NDArray:
    """Take the spread from the nearest expiry's quotes, and the errors' size from all of them."""
    half = np.zeros(len(t))
    for own, here, like in _nearest(knots, quotes, t, k):
        half[here] = np.interp(like, own["strike"] / own["forward"], own["half"])
    return np.mean(quotes["error"] ** 2) * half**2


def _nearest(
    knots: Knots, quotes: pd.DataFrame, t: NDArray, k: NDArray
) -> Iterator[tuple[pd.DataFrame, NDArray, NDArray]]:
    """Yield each expiry's quotes, the contracts nearest it, and their like moneyness there."""
    expiries = dict(list(quotes.groupby("maturity")))
    clock = knots.timeline.elapsed
    nearest = np.abs(np.log(t[:, None] / np.array(list(expiries)))).argmin(axis=1)
    for number, (expiry, own) in enumerate(expiries.items()):
        here = nearest == number
        power = 1.0 if knots.flat_wings else np.sqrt(clock(expiry) / clock(t[here]))
        yield own, here, k[here] ** power


def _of_fitted_side(
    surfaces: Surfaces, fitted: pd.DataFrame, t: NDArray, k: NDArray, vol: NDArray
) -> NDArray:
    """Return the mean square error of a quote that is out of the money.

    Its spread is taken from the nearest expiry's quotes.
    """
    settings = surfaces.settings
    curves = surfaces.knots.curves
    numeraire = curves.forward(t) * curves.discount(t)
    scale = np.ones(len(t))
    premium = np.zeros(len(t))
    if settings.noise_scale == "vega":
        scale = np.maximum(vol_point(t, k, vol) * numeraire, rounding_scale(fitted))
    elif settings.noise_scale == "spread":
        scale, half, last_value = _like_quotes(surfaces.knots, fitted, t, k)
        value = black.time_value(k, vol * np.sqrt(t)) * numeraire
        premium = surfaces.knots.mid_premium(value, half, _tick(fitted), last_value)
    nu = settings.degrees_of_freedom
    tails = nu / (nu - 2) if settings.student else 1.0
    return tails * np.mean(surfaces.hyperparameters["noise"] ** 2) * scale**2 + premium**2


def _like_quotes(knots: Knots, fitted: pd.DataFrame, t: NDArray, k: NDArray) -> NDArray:
    """Return three rows, from the quotes that lie as far from the money at the nearest expiry.

    They are the noise scale, the half-spread and, for a contract beyond those quotes, the time
    value of the last of them. Among the quotes that is zero.
    """
    found = np.zeros((3, len(t)))
    for quotes, here, like in _nearest(knots, fitted, t, k):
        expiry = quotes["maturity"].iloc[0]
        names = "strike", "forward", "discount", "bid", "ask", "implied_vol", "noise_scale"
        strike, forward, discount, bid, ask, vol, scale = (quotes[n].to_numpy() for n in names)
        moneyness = strike / forward
        value = black.time_value(moneyness, vol * np.sqrt(expiry)) * forward * discount
        columns = scale, np.nan_to_num((ask - bid) / 2), np.nan_to_num(value)
        found[:, here] = [np.interp(like, moneyness, column) for column in columns]
        found[2, here] *= (like < moneyness[0]) | (like > moneyness[-1])
    return found


def _tick(fitted: pd.DataFrame) -> float:
    """Return the least gap between two bids or asks."""
    gaps = np.diff(np.unique(fitted[["bid", "ask"]].dropna().round(9)))
    return float(gaps.min()) if len(gaps) else 0.0
