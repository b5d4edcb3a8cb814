"""Settle the units of maturities, strikes, prices, vols and rates by the market's own evidence.

Each candidate reading gets a cost, roughly its squared distance in sds from what markets do. The
plain reading stands if it is the best and plausible. Another must win clearly, or the file is
refused with the options that would settle it.
"""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.files.advice import MendableError, Remedy
from lvgp.files.fields import VOLS
from lvgp.market import black
from lvgp.notes import ImplausibleNote, Note
from lvgp.options.limits import MAX_MATURITY
from lvgp.options.reading import TRADING_DAYS, YEARS_IN, ReadOptions
from lvgp.untyped import Given

PRICES = ["bid", "ask", "price"]
_CLEAR = 3.0  # A reading wins clearly if the next costs this much more.
_PLAUSIBLE = 5.0  # The most that the plain reading may cost, and still win by less.
_UNUSUAL = 3.0  # The cost of a unit that nothing in the file suggests.
_HOPELESS = 60.0  # The most that one clue can add.
_VOL = 0.3  # The median of at-the-money vols over markets.
_VOL_SD = 0.9  # The sd of their log.
_LONG = 5.0  # In years. A chain's last expiry is rarely later than this,
_SHORT = 14 / 365  # or earlier than this.
_STRIKES = {"currency": 1.0, "thousandths": 1e-3, "cents": 1e-2, "percent": np.nan}
"""The currency in one of each unit of strike."""
_MONTH_TENORS = {1, 2, 3, 4, 5, 6, 9, 12, 15, 18, 21, 24, 30, 36, 48, 60, 84, 120}
_YEAR_TENORS = {0.25, 0.5, *range(1, 11), 12, 15, 20, 25, 30, 35, 40, 50}
_LONG_TENORS_COST = 4.0
"""The most that length alone costs a chain of the usual tenors in years, such as 5, 10 and 30."""
_SAME_VOL = 0.04
"""A vendor's vol near the money is within this share of ours, if it counts time as we do."""
_HIGH_RATE = 0.15  # Interest is rarely above this.
_RATE_SD = 0.45  # The sd of the log of any excess.


class Units(NamedTuple):
    """One reading of a file's units."""

    maturity: str = "years"
    strike: str = "currency"
    price: str = "currency"


def choose(costs: Mapping[Given, float], plain: Given, question: str) -> Given:
    """Return the cheapest reading, or refuse if it is not clear. Each is (option, value) pairs."""
    ranked = sorted(costs, key=costs.__getitem__)
    best = ranked[0]
    close = [other for other in ranked if costs[other] < costs[best] + _CLEAR]
    if len(close) == 1 or (best == plain and costs[best] < _PLAUSIBLE):
        return best
    varying = {name for a in close for name, _ in set(a) - set(best)}
    remedies = [Remedy({n: x for n, x in reading if n in varying}) for reading in close[:4]]
    raise MendableError(question, remedies)


def _squared(ratio: float, sd: float, slack: float = 0.0) -> float:
    """Return the cost of a ratio that should be one: its log's square in sds, past `slack`."""
    if not ratio > 0:
        return 0.0 if np.isnan(ratio) else _HOPELESS
    return min((max(abs(np.log(ratio)) - slack, 0) / sd) ** 2, _HOPELESS)


class _Smile(NamedTuple):
    """The fullest expiry, in the file's own units."""

    rows: pd.DataFrame
    level: float  # The file's forward or spot, or NaN.
    slope: float
    """Minus the slope of calls less puts in the strike, or NaN."""
    crossing: float
    """The strike at which they are equal."""
    steepness: float
    """The median size of the prices' slope in the strike, or NaN. No true slope exceeds one."""


def _parity(rows: pd.DataFrame) -> tuple[float, float]:
    """Return minus the slope of calls less puts in the strike, and where they cross."""
    sides = (rows[rows["type"] == s].groupby("strike")["mid"].median() for s in ("call", "put"))
    gap = next(sides).sub(next(sides)).dropna()
    if len(gap) < 3:
        return np.nan, np.nan
    # Medians over distant pairs, since stale quotes can lie anywhere.
    k = gap.index.to_numpy()
    y = gap.to_numpy()
    half = len(gap) // 2
    slope = -float(np.median((y[half:] - y[:-half]) / (k[half:] - k[:-half])))
    if not slope:
        return slope, np.nan
    crossings = k + y / slope
    return slope, float(np.median(crossings[np.argsort(np.abs(k - np.median(crossings)))[:12]]))


def _switch(rows: pd.DataFrame) -> float:
    """Return the strike where a smile of out-of-the-money options turns from puts to calls."""
    puts, calls = (rows["strike"][rows["type"] == side] for side in ("put", "call"))
    return (puts.max() + calls.min()) / 2 if puts.max() <= calls.min() else np.nan


def _steepness(rows: pd.DataFrame) -> float:
    prices = rows.groupby(["type", "strike"], as_index=False)["mid"].median()
    steps = prices.groupby("type")[["strike", "mid"]].diff().dropna()
    return float((steps["mid"] / steps["strike"]).abs().median())


def mids(table: pd.DataFrame) -> pd.Series:
    """Return each quote's mid, or else its price; NaN if that is not positive."""
    sound = (table["bid"] > 0) & (table["ask"] >= table["bid"])
    mid = ((table["bid"] + table["ask"]) / 2).where(sound).fillna(table["price"])
    return mid.where((mid > 0) & np.isfinite(mid))


def _fullest(table: pd.DataFrame) -> _Smile | None:
    """Return the expiry with the most usable quotes, or None if there is none."""
    names = ["maturity", "strike", "type", "spot", "forward", "vendor_vol", "bare_maturity"]
    rows = table[names].assign(mid=mids(table), vol=table[VOLS].mean(axis=1))
    rows = rows[
        (rows["strike"] > 0) & (rows["maturity"] > 0) & (rows["mid"].notna() | (rows["vol"] > 0))
    ]
    rows = rows[np.isfinite(rows["strike"] + rows["maturity"])]
    if rows.empty:
        return None
    rows = rows[rows["maturity"] == rows["maturity"].mode().iloc[-1]]
    level = rows["forward"].fillna(rows["spot"]).where(lambda x: x > 0).dropna()
    typical = float(level.median()) if len(level) else np.nan
    return _Smile(rows, typical, *_parity(rows), _steepness(rows))


def _scales(units: Units, smile: _Smile) -> tuple[float, float, float]:
    """Return what multiplies strikes and prices under these units, and the forward."""
    strike = smile.level / 100 if units.strike == "percent" else _STRIKES[units.strike]
    forward = (
        smile.level if np.isnan(smile.crossing) or smile.level > 0 else smile.crossing * strike
    )
    price = {"currency": 1.0, "cents": 0.01, "coin": forward, "percent": smile.level / 100}
    return strike, price[units.price], forward


def _level_cost(units: Units, smile: _Smile) -> tuple[float, float, float]:
    """Return the cost of these units, and near the money our deviation and the vendor's vol."""
    strike, price, forward = _scales(units, smile)
    if np.isnan(strike * price):
        return np.inf, np.nan, np.nan
    k, mid = (smile.rows[name].to_numpy() for name in ("strike", "mid"))
    cost = _squared(smile.slope * price / strike, 0.25, 0.35)
    cost += _squared(np.maximum(smile.steepness * price / strike, 1), 0.25, 0.35)
    crossing = smile.crossing if np.isfinite(smile.crossing) else _switch(smile.rows)
    if np.isfinite(crossing):
        cost += _squared(crossing * strike / smile.level, 0.15, 0.3)
        forward = crossing * strike
    else:
        cost += _squared(
            float(np.clip(forward, k.min() * strike, k.max() * strike)) / forward, 0.3, 0.3
        )
    if not forward > 0 or np.isnan(mid).all():
        return cost, np.nan, np.nan
    k = k * strike / forward
    side = smile.rows["type"].to_numpy()
    falling = np.corrcoef(k, np.nan_to_num(mid))[0, 1] < 0 if len(k) > 1 else True
    intrinsic = black.intrinsic(k, np.where(side == "", falling, side == "call"))
    value = mid * price / forward - intrinsic
    # Carry is not known yet, so only what it cannot explain counts as a broken bound.
    broken = (value < -0.5 * intrinsic - 0.02) | (value > 1.2 * np.minimum(k, 1) + 0.05)
    near = np.argsort(np.abs(np.log(k)))[:6]
    deviation = pd.Series(black.implied_deviation(k[near], value[near])).dropna().median()
    theirs = smile.rows["vendor_vol"].iloc[near].loc[lambda x: x > 0.001].median()
    return cost + _HOPELESS * broken.mean(), deviation, theirs


def _time_cost(unit: str, spans: NDArray, dated: float, interest: float) -> float:
    """Return the cost of reading the `spans` in `unit`. The last two arguments may be NaN.

    `dated` is the years that a unit must have if expiry dates or days stand beside the spans, and
    `interest` is what the file's discounts lose in one unit.
    """
    longest = spans.max() * YEARS_IN[unit]
    whole = bool(np.allclose(spans, spans.round()))
    cost = _squared(max(longest / _LONG, 1), 0.45)
    if unit == "years" and 10 in spans and set(spans) <= _YEAR_TENORS:
        cost = min(cost, _LONG_TENORS_COST)
    cost += _squared(min(longest / _SHORT, 1), 0.7)
    cost += _squared(np.maximum(interest / YEARS_IN[unit] / _HIGH_RATE, 1), _RATE_SD)
    cost += _HOPELESS * (np.median(spans) * YEARS_IN[unit] > MAX_MATURITY)
    cost += _squared(YEARS_IN[unit] / dated, 0.1, 0.4)
    if unit == "years":
        return cost
    monthly = whole and set(spans.round()) <= _MONTH_TENORS and bool({6, 12, 18} & set(spans))
    usual = {
        "days": 0 if spans.max() > 12 and not monthly else 3,
        "months": -1 if monthly else 4,
        "weeks": 7,
        TRADING_DAYS: 0,
    }
    return cost + _UNUSUAL + usual[unit] + 12 * (not whole)


def settle_units(
    table: pd.DataFrame, dated: pd.Series, is_in_coin: bool, options: ReadOptions, notes: list[Note]
) -> pd.DataFrame:
    """Return the table in years, currency and decimals.

    `dated` has the years that expiry dates or days give, where the file has those too.
    """
    stated = table.attrs.get("stated", {})
    usual = dict(table.attrs.get("usual", {}))
    table = _vols_as_decimals(table, options.vol_unit or stated.get("vol"), notes)
    smile = _fullest(table)
    if smile is None:
        return table
    if smile.slope < 0 and _calls_rise(table) and (table["type"] != "").all():
        notes.append(
            ImplausibleNote("calls rise with the strike and puts fall, so the two are swapped.")
        )
        table = table.assign(type=table["type"].map({"call": "put", "put": "call"}))
        smile = _fullest(table) or smile
    bare = table["bare_maturity"] & (table["maturity"] > 0)
    usual.setdefault("price", "coin" if is_in_coin else "currency")
    spans = table["maturity"][bare & np.isfinite(table["maturity"])].unique()
    every = {
        "maturity": ["years", "months", "weeks", "days"] if len(spans) else ["years"],
        "strike": list(_STRIKES),
        "price": ["currency", "cents", "coin", "percent"]
        if smile.rows["mid"].notna().any()
        else ["currency"],
    }
    for name in every:
        chosen = getattr(options, f"{name}_unit") or stated.get(name)
        every[name] = [chosen] if chosen and len(every[name]) > 1 else every[name]
    ratio = (dated / table["maturity"])[bare].dropna()
    interest = (-np.log(table["discount"]) / table["maturity"])[bare].dropna()
    clues = ratio.median(), interest.median()
    times = {u: _time_cost(u, spans, *clues) if len(spans) else 0.0 for u in every["maturity"]}
    plain = Units()._replace(**{n: usual[n] for n in Units._fields if n in usual})
    costs = {}
    for strike, price in itertools.product(every["strike"], every["price"]):
        cost, deviation, theirs = _level_cost(Units("", strike, price), smile)
        cost += _UNUSUAL * (strike != plain.strike) * (1 if strike == "currency" else 2)
        rare = {"currency": 1, "cents": 3, "percent": 4, "coin": 5}[price]
        cost += _UNUSUAL * (price != plain.price) * rare
        for unit, time_cost in times.items():
            years = smile.rows["maturity"].iloc[0] * (
                YEARS_IN[unit] if smile.rows["bare_maturity"].iloc[0] else 1
            )
            vol = deviation / np.sqrt(years)
            agreement = min(_squared(vol / theirs * scale, 0.3, 0.3) for scale in (1, 100))
            total = cost + time_cost + _squared(vol / _VOL, _VOL_SD, 0.5) + min(agreement, 15)
            costs[_as_options(Units(unit, strike, price))] = total
    question = "The quotes do not settle their own units"
    units = Units(*dict(choose(costs, _as_options(plain), question)).values())
    return _converted(table, units, smile, notes)


def counts_sessions(table: pd.DataFrame) -> bool:
    """Return whether the file's own vols show that its whole days are trading days.

    They are then lower than those of calendar days by the root of 252/365, or 17%.
    """
    smile = _fullest(table) if (table["vendor_vol"] > 0).any() else None
    days = 365 * table["maturity"].dropna()
    if smile is None or not np.allclose(days, days.round()):
        return False
    _, deviation, theirs = _level_cost(Units(), smile)
    ours = deviation / np.sqrt(smile.rows["maturity"].iloc[0] * 365 / 252)
    return any(abs(ours / theirs * scale - 1) < _SAME_VOL for scale in (1, 100))


def _calls_rise(table: pd.DataFrame) -> bool:
    """Return whether calls mostly rise with the strike and puts fall, as swapped ones do."""
    rows = table.assign(mid=mids(table)).dropna(subset="mid").sort_values("strike")
    steps = rows.groupby(["maturity", "type"])["mid"].diff() * np.where(
        rows["type"] == "call", 1, -1
    )
    return bool((steps > 0).sum() > 4 * (steps < 0).sum())


def _as_options(units: Units) -> tuple:
    return tuple((f"{name}_unit", unit) for name, unit in units._asdict().items())


def _converted(table: pd.DataFrame, units: Units, smile: _Smile, notes: list[Note]) -> pd.DataFrame:
    """Convert a table from the chosen units, and note each that is not the plain one."""
    strike, price, _ = _scales(units, smile)
    base = table["spot"].fillna(table["forward"]) / 100
    if np.isnan(strike * price):
        asked = Remedy({"spot": 100.0}, "--spot")
        raise MendableError("Prices or strikes are relative to the underlying", [asked])
    table = table.assign(
        maturity=table["maturity"].mask(
            table["bare_maturity"], table["maturity"] / (1 / YEARS_IN[units.maturity])
        ),
        strike=table["strike"] * base
        if units.strike == "percent"
        else table["strike"] / (1 / strike),
    )
    scale: Given = base if units.price == "percent" else price
    if units.price == "coin":
        # Calls less puts in coin are 1 - K / F, so their crossing is the forward.
        rows = table.assign(mid=mids(table)).groupby("maturity")
        own = rows["forward"].transform("median")
        if own.isna().any():
            implied = {t: _parity(expiry)[1] for t, expiry in rows}
            own = own.fillna(table["maturity"].map(implied)).fillna(table["spot"])
        scale = own
    for name, unit in units._asdict().items():
        if unit != Units._field_defaults[name]:
            how = {
                "coin": ", and are converted at each expiry's forward",
                "percent": " of the spot",
            }
            plural = "Maturities" if name == "maturity" else f"{name.title()}s"
            notes.append(Note(f"{plural} are in {unit}{how.get(unit, '')}."))
    return table.assign(**{name: table[name] * scale for name in PRICES})


def _vols_as_decimals(table: pd.DataFrame, unit: str | None, notes: list[Note]) -> pd.DataFrame:
    """Convert implied vols that are in percent."""
    values = table[VOLS].to_numpy()
    if not (values > 0).any():
        return table
    typical = float(np.median(values[values > 0]))
    if unit is None:
        costs = {
            (("vol_unit", u),): _squared(typical / s / _VOL, _VOL_SD)
            for u, s in (("decimal", 1), ("percent", 100))
        }
        question = f"Implied vols near {typical:.3g} may be decimals or percent"
        unit = choose(costs, next(iter(costs)), question)[0][1] if np.isfinite(typical) else None
    if unit != "percent":
        return table
    notes.append(Note("Implied vols are in percent."))
    return table.assign(**{name: table[name] / 100 for name in VOLS})


def rate_unit(largest: float, implied: float, usual: str | None) -> str:
    """Return the unit of rates as large as `largest`. Parity gives `implied`, or NaN."""
    costs = {}
    for unit, scale in (("decimal", 1), ("percent", 100)):
        rate = largest / scale
        cost = _squared(max(rate / 0.08, 1), 0.45) + _UNUSUAL * 2 * (unit != (usual or "decimal"))
        costs[(("rate_unit", unit),)] = cost + np.nan_to_num(
            min(((rate - implied) / 0.03) ** 2, _HOPELESS)
        )
    plain = (("rate_unit", usual or "decimal"),)
    return choose(costs, plain, f"Rates up to {largest:g} may be decimals or percent")[0][1]
