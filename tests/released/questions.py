"""The questions whose answers a release stores beside its files, and later releases must repeat.

They reach between the expiries, far into both wings and past the last expiry, where an answer
depends on the prior and not only on the stored knots.
"""

import warnings

import numpy as np
import pandas as pd

import lvgp

MATURITIES = np.array([0.03, 0.3, 0.9, 3.0])
DEVIATIONS = np.array([-9.0, -4.0, -1.0, 0.0, 1.5, 3.5])
"""From the forward, at a vol of 20%."""


def _numbers(table):
    return table.select_dtypes("number").to_dict("list")


def answers_of(posterior):
    """Tables by name, each as lists of numbers by column."""
    maturity = np.repeat(MATURITIES, len(DEVIATIONS))
    deviations = np.tile(DEVIATIONS, len(MATURITIES))
    strike = posterior.forward(maturity) * np.exp(0.2 * deviations * np.sqrt(maturity))
    contracts = pd.DataFrame(
        {"maturity": maturity, "strike": strike, "type": np.where(deviations < 0, "put", "call")}
    )
    spot = posterior.record["spot"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Extrapolation is the point here.
        american = contracts[deviations == 0].assign(type="put", exercise="american")
        barrier = lvgp.Barrier(spot, "put", barrier=0.6 * spot)
        exotic = lvgp.exotic(posterior, barrier, 2.0, draws=8, greeks=False)
        return {
            "price": _numbers(posterior.price(contracts)),
            "american": _numbers(posterior.price(american)),
            "surface": _numbers(posterior.surface(MATURITIES, spot * np.array([0.2, 0.7, 1, 2]))),
            "draws": {
                "last": posterior.local_vol(maturity, strike)[-1, -1].to_numpy().tolist(),
                "mode": posterior.map_surface(maturity, strike).tolist(),
            },
            "barrier": {name: [exotic[name]] for name in ("price", "price_sd")},
        }


def forecast_of(series):
    table = lvgp.forecast(series, 7, draws=32).surface([0.1, 1.0, 3.0], [0.5, 0.95, 1.05, 1.6])
    return _numbers(table)
