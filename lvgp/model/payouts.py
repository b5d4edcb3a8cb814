"""Whether a chain's quotes treat its scheduled dividends as cash or as a share of the spot.

Cash leaves the spot's deviation as it was, so implied vol jumps up across an ex-date. A
proportional dividend leaves implied vol as it was. Under the wrong one, local vol shows a false
spike or dip at every ex-date.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.market import black
from lvgp.market.curves import Curves
from lvgp.model.clock import at_the_money
from lvgp.model.term_structure import stratified

_SMOOTHER = 4.0
"""Cash is what a schedule states, so it gives way only to a term structure this much smoother."""


def with_dividend_form(curves: Curves, quotes: pd.DataFrame) -> Curves:
    """Return the curves with dividends as cash or as proportional, as the quotes show."""
    if (
        quotes["maturity"].nunique() < 3
        or not (curves.dividends.times < curves.maturities[-1]).any()
    ):
        return curves
    t, variance, error = at_the_money(quotes)
    share = 1 - curves.floor(t) / curves.forward(t)

    def roughness(total: NDArray, scale: NDArray | float = 1.0) -> float:
        """Return the mean square change in the log of the variance rate between expiries."""
        rates = np.maximum(np.diff(total, prepend=0) / np.diff(t, prepend=0) * scale, 1e-12)
        return float(np.mean(np.diff(np.log(rates)) ** 2) + np.mean((error / variance) ** 2))

    risky = variance / share**2
    middle = (share + np.r_[share[0], share[:-1]]) / 2
    cash = min(roughness(risky), roughness(risky, middle**2))
    return replace(curves, proportional=_SMOOTHER * roughness(variance) < cash)


def risky_speeds(curves: Curves, times: NDArray) -> Float[NDArray, "bank times"]:
    """Return draws of how the risky part's variance changes with the cash dividends to come.

    Across an ex-date it may keep its vol, or the spot may keep its own, and then the risky part
    slows down. Quotes do not show which holds between two expiries, so the draws span the two.
    """
    risky_share = 1 - curves.floor(times) / curves.forward(times)
    spot_keeps_its_vol = stratified(np.random.default_rng(0), 1)
    return risky_share ** (-2 * spot_keeps_its_vol)


def on_the_risky_part(quotes: pd.DataFrame, curves: Curves) -> pd.DataFrame:
    """Restate the quotes on the spot less its cash dividends to come.

    Otherwise each ex-date, which changes the vol's base, would look like an event.
    """
    floor = curves.floor(quotes["maturity"].to_numpy())
    if not floor.any():
        return quotes
    risky = quotes.assign(strike=quotes["strike"] - floor, forward=quotes["forward"] - floor)
    vol = black.table_implied_vol(risky, quotes["price"] - quotes["exercise_premium"])
    return risky.assign(implied_vol=vol)[vol > 0]
