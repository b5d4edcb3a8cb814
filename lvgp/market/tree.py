"""The early-exercise premium at a flat vol, from a binomial tree on the risky part."""

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.market import black
from lvgp.market.curves import Curves

STEPS = 64


def premiums(curves: Curves, quotes: pd.DataFrame, vol: NDArray) -> NDArray:
    """Return American less European values, on one tree so that most of its error cancels."""
    t = quotes["maturity"].to_numpy()
    strike = quotes["strike"].to_numpy()
    sign = np.where(quotes["type"] == "call", 1.0, -1.0)
    result = np.zeros(len(t))
    expiries, place = np.unique(t, return_inverse=True)
    times = np.linspace(0, expiries, STEPS + 1)
    discount = curves.discount(times)
    floor = curves.floor(times)
    risky = discount * (curves.path(times, expiries) - floor)
    step = vol * np.sqrt(t / STEPS) / (1 - floor[-1] / curves.forward(expiries))[place]
    # Small blocks stay in the processor's cache.
    for block in np.array_split(np.arange(len(t)), len(t) // 256 + 1):
        own = place[block]
        side = sign[block]
        size = np.clip(step[block], 1e-6, 1.0)
        scale = side * risky[:, own]
        cash = side * discount[:, own] * (floor[:, own] - strike[block])
        up = 1 / (1 + np.exp(size))
        levels = np.exp(np.arange(-STEPS, STEPS + 1)[:, None] * size)
        # Black's formula takes the last step, which removes the kink's wobble.
        forward = np.abs(scale[-1]) * levels[1:-1:2]
        k = np.maximum(-side * cash[-1] / forward, 1e-300)
        european = forward * (black.time_value(k, size) + black.intrinsic(k, side > 0))
        value = np.maximum(european, scale[-2] * levels[1:-1:2] + cash[-2])
        for j in range(STEPS - 2, -1, -1):
            value, european = (x[:-1] + up * (x[1:] - x[:-1]) for x in (value, european))
            value = np.maximum(value, scale[j] * levels[STEPS - j : STEPS + j + 1 : 2] + cash[j])
        result[block] = value[0] - european[0]
    return result
