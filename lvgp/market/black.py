"""Black's formula and its inverse, in units of the discounted forward.

With k = K / F, a call is worth D F (time value + (1 - k)+) and a put D F (time value + (k - 1)+).
Working in time value keeps far quotes accurate, because nothing large is subtracted.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from lvgp.arrays import NDArray
from lvgp.errors import InputError
from lvgp.files.vocabulary import side_of
from lvgp.options.declaration import truth

VOL_POINT = 0.01
_MAX_DEVIATION = 20.0


def _as_truth(is_call: ArrayLike) -> NDArray:
    """Take `call` and `put` for what they say. To NumPy, any text is true."""
    sides = np.asarray(is_call)
    if sides.dtype.kind not in "OUS":
        return sides
    try:
        return np.vectorize(_is_call, otypes=[bool])(sides)
    except ValueError as error:
        raise InputError(
            f"is_call holds {error.args[0]!r}; give True, False, call or put."
        ) from None


def _is_call(side: object) -> bool:
    return side_of(side) == "call" if isinstance(side, str) and side_of(side) else truth(side)


def intrinsic(moneyness: ArrayLike, is_call: ArrayLike) -> NDArray:
    """Return the payoff at the forward, over the forward."""
    k = np.asarray(moneyness, float)
    return np.maximum(np.where(_as_truth(is_call), 1 - k, k - 1), 0.0)


def time_value(moneyness: ArrayLike, deviation: ArrayLike) -> NDArray:
    """Return the out-of-the-money price over D F, at `deviation` = vol * sqrt(maturity)."""
    k = np.asarray(moneyness, float)
    s = np.maximum(deviation, 1e-150)
    side = np.where(k >= 1, 1.0, -1.0)
    d1 = -np.log(k) / s + s / 2
    return side * (ndtr(side * d1) - k * ndtr(side * (d1 - s)))


def vega(moneyness: ArrayLike, deviation: ArrayLike) -> NDArray:
    """Return the derivative of `time_value` in the deviation."""
    s = np.maximum(deviation, 1e-150)
    d1 = -np.log(moneyness) / s + s / 2
    return np.exp(-0.5 * d1**2) / np.sqrt(2 * np.pi)


def density_ratio(
    log_moneyness: NDArray, total_variance: NDArray, slope: NDArray, bend: NDArray
) -> NDArray:
    """Return the density over Black's at the same vol, which divides Dupire's formula.

    `slope` and `bend` are the derivatives of total implied variance in log moneyness.
    """
    skewed = (1 - log_moneyness * slope / (2 * total_variance)) ** 2
    return skewed - slope**2 / 4 * (1 / total_variance + 0.25) + bend / 2


def implied_deviation(moneyness: ArrayLike, value: ArrayLike) -> NDArray:
    """Invert `time_value`. A value of zero gives zero, and one outside the bounds gives NaN.

    Newton's method runs on the log price, inside a bracket that bisection keeps it in.
    """
    k, target = np.broadcast_arrays(np.asarray(moneyness, float), np.asarray(value, float))
    result = np.where(target == 0, 0.0, np.nan).ravel()
    active = np.flatnonzero((target > 0) & (target < np.minimum(k, 1)))
    k = k.ravel()[active]
    target = target.ravel()[active]
    low = np.zeros_like(k)
    high = np.full_like(k, _MAX_DEVIATION)
    with np.errstate(all="ignore"):
        scaled = target / np.sqrt(k)
        s = np.minimum(np.abs(np.log(k)) / np.sqrt(-2 * np.log(scaled)) + 2.5 * scaled, 10.0)
        for _ in range(100):
            price = time_value(k, s)
            low = np.where(price < target, s, low)
            high = np.where(price < target, high, s)
            newton = s - np.log(price / target) * price / vega(k, s)
            following = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
            result[active] = following
            moving = np.abs(following - s) > 1e-10 * s
            if not moving.any():
                break
            active, k, target, low, high, s = (
                array[moving] for array in (active, k, target, low, high, following)
            )
    return result.reshape(np.broadcast_shapes(np.shape(moneyness), np.shape(value)))


def black_price(
    vol: ArrayLike,
    maturity: ArrayLike,
    strike: ArrayLike,
    *,
    forward: ArrayLike,
    discount: ArrayLike = 1.0,
    is_call: ArrayLike = True,
) -> NDArray:
    """Price European options by Black's formula. All arguments broadcast.

    Args:
        vol: As a decimal.
        maturity: Years.
        strike: In the currency of the forward.
        forward: At `maturity`.
        discount: The discount factor to `maturity`.
        is_call: False, or `put`, for a put.

    Returns:
        Present values.
    """
    k = np.asarray(strike, float) / np.asarray(forward, float)
    value = time_value(k, np.asarray(vol, float) * np.sqrt(np.asarray(maturity, float)))
    return np.asarray(discount) * np.asarray(forward) * (value + intrinsic(k, is_call))


def implied_vol(
    price: ArrayLike,
    maturity: ArrayLike,
    strike: ArrayLike,
    *,
    forward: ArrayLike,
    discount: ArrayLike = 1.0,
    is_call: ArrayLike = True,
) -> NDArray:
    """Return the Black implied vols of European options. All arguments broadcast.

    Args:
        price: A present value.
        maturity: Years.
        strike: In the currency of the forward.
        forward: At `maturity`.
        discount: The discount factor to `maturity`.
        is_call: False, or `put`, for a put.

    Returns:
        Decimals; NaN where the price breaks a no-arbitrage bound.
    """
    k = np.asarray(strike, float) / np.asarray(forward, float)
    value = np.asarray(price, float) / (np.asarray(discount) * np.asarray(forward))
    deviation = implied_deviation(k, value - intrinsic(k, is_call))
    return deviation / np.sqrt(np.asarray(maturity, float))


def table_implied_vol(quotes: pd.DataFrame, price: ArrayLike) -> NDArray:
    """Return the implied vols that a table's contracts would have at another `price`."""
    terms = {name: quotes[name] for name in ("maturity", "strike", "forward", "discount")}
    return implied_vol(price, **terms, is_call=quotes["type"] == "call")
