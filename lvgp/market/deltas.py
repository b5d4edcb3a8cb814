"""Strikes for vols that are quoted by delta, as in FX. See Reiswich and Wystup (2010)."""

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, fsolve
from scipy.special import ndtr, ndtri

from lvgp.arrays import NDArray
from lvgp.market import black
from lvgp.market.curves import Curves
from lvgp.notes import Note
from lvgp.options.reading import ReadOptions


def moneyness_at(delta: float, deviation: float, foreign_discount: float, convention: str) -> float:
    """Return the K / F that has a signed delta, or NaN if none has."""
    sign = np.sign(delta)
    s = deviation
    size = abs(delta) / (foreign_discount if convention.startswith("spot") else 1.0)
    plain = -sign * ndtri(size) * s + s**2 / 2
    if not convention.endswith("premium") or not np.isfinite(plain):
        return float(np.exp(plain))

    def gap(x: NDArray) -> NDArray:
        return np.exp(x) * ndtr(-sign * (x / s + s / 2)) - size

    # A premium-adjusted call's delta has a peak, and the market means the strike above it.
    grid = plain - s * np.linspace(0, 6 + s, 400)
    passed = np.flatnonzero(sign * gap(grid) > 0)
    return float(np.exp(brentq(gap, grid[passed[0]], plain, xtol=1e-14))) if len(passed) else np.nan


def with_delta_strikes(
    table: pd.DataFrame, curves: Curves, options: ReadOptions, notes: list[Note]
) -> pd.DataFrame:
    """Give strikes to vols that are quoted by delta. A delta of zero is the money."""
    notes.append(
        Note(
            f"Vols are quoted by delta: --delta-convention is {options.delta_convention}, "
            f"--atm-convention {options.atm_convention}, and --butterfly {options.butterfly}."
        )
    )
    delta = table["delta"] / (100 if table["delta"].abs().max() > 1.5 else 1)
    table = table.assign(delta=delta.mask((table["type"] == "put") & (delta > 0), -delta))
    for t, rows in table[(table["maturity"] > 0) & (table["implied_vol"] > 0)].groupby("maturity"):
        forward = float(curves.forward(t))
        root = np.sqrt(t)
        smile = _Smile(
            rows["delta"].to_numpy(), forward / curves.spot, float(curves.discount(t)), options
        )
        deviations = rows["implied_vol"].to_numpy() * root
        if options.butterfly == "market":
            deviations = smile.matching_strangles(deviations)
        table.loc[rows.index, "strike"] = forward * smile.moneyness(deviations)
        table.loc[rows.index, "implied_vol"] = deviations / root
    return table.assign(delta=np.nan, vendor_vol=np.nan)


class _Smile:
    """The deltas at which one expiry is quoted, under the user's conventions."""

    def __init__(
        self, deltas: NDArray, growth: float, discount: float, options: ReadOptions
    ) -> None:
        self._deltas = deltas
        self._growth = growth
        self._options = options
        self._foreign = growth * discount

    def moneyness(self, deviations: NDArray) -> NDArray:
        """Return the K / F of each delta, given its implied deviation."""
        convention = self._options.delta_convention
        found = []
        for delta, s in zip(self._deltas, deviations, strict=True):
            straddle = np.exp(s**2 / (-2 if convention.endswith("premium") else 2))
            money = {"straddle": straddle, "forward": 1.0, "spot": 1 / self._growth}
            found.append(
                moneyness_at(delta, s, self._foreign, convention)
                if delta
                else money[self._options.atm_convention]
            )
        return np.array(found)

    def matching_strangles(self, deviations: NDArray) -> NDArray:
        """Raise each pair of wings until the smile prices the strangle that one vol defines."""
        sizes = [size for size in np.unique(self._deltas) if size > 0 and -size in self._deltas]
        pairs = np.abs(self._deltas) == np.array(sizes)[:, None]
        flat = deviations + (pairs @ deviations / 2) @ pairs - deviations * pairs.any(axis=0)
        strikes = self.moneyness(flat)
        if not sizes or len(np.unique(self._deltas)) < len(flat) or np.isnan(strikes).any():
            return deviations

        def gaps(shifts: NDArray) -> NDArray:
            trial = deviations + shifts @ pairs
            x = np.log(self.moneyness(trial))
            smile = CubicSpline(np.sort(x), trial[np.argsort(x)])(np.log(strikes))
            return pairs @ (black.time_value(strikes, smile) - black.time_value(strikes, flat))

        return deviations + fsolve(gaps, np.zeros(len(sizes))) @ pairs
