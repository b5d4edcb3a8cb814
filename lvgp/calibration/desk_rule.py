"""The baseline that a fit must beat: implied vols interpolated as a trading desk does."""

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.market.days import Schedule

_NIGHT = 0.25  # The share of a trading day's variance that the rule puts overnight.
_SHUT = 0.15  # The weight that it gives a day on which the market is shut.


def desk_vols(known: pd.DataFrame, asked: pd.DataFrame) -> NDArray:
    """Interpolate the implied vols of the `known` quotes to the contracts that are `asked`.

    Total variance is linear in trading time, at a fixed log moneyness over the root of that time.

    A smile is linear between its quotes and flat beyond them. Outside the expiries, the nearest
    smile's vol holds.
    """
    schedule = Schedule(known["stamp"].iloc[0], known["calendar"].iloc[0])

    def coordinates(quotes: pd.DataFrame) -> tuple[NDArray, NDArray]:
        days = schedule.days(quotes["maturity"].to_numpy())
        time = (1 - _NIGHT) * days.session + _NIGHT * days.night + _SHUT * days.shut + 1e-9
        return time, np.log(quotes["strike"] / quotes["forward"]).to_numpy() / np.sqrt(time)

    known = known.sort_values(["maturity", "strike"])
    (time, y) = coordinates(known)
    (later, at) = coordinates(asked)
    variance = (known["implied_vol"] ** 2 * known["maturity"]).to_numpy()
    ends = np.unique(time)
    smiles = np.array([np.interp(at, y[time == end], variance[time == end]) for end in ends])
    totals = [
        np.interp(t, np.r_[0, ends], np.r_[0, smile])
        for t, smile in zip(later, smiles.T, strict=True)
    ]
    return np.sqrt(totals * np.maximum(later / ends[-1], 1) / asked["maturity"].to_numpy())
