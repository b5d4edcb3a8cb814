"""Lists of contracts to price, and the points at which a surface is asked for."""

from typing import Any

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.files.dates import find_order, parse_dates
from lvgp.files.fields import option_types
from lvgp.files.layout import read_layout
from lvgp.files.numbers import Numbers, tenor
from lvgp.files.sources import Source
from lvgp.files.symbols import decode_column
from lvgp.market.exercise import EUROPEAN, styles
from lvgp.market.timing import Dating, settles_in_the_morning, years_between
from lvgp.settings import MAX_MATURITY, MAX_QUOTES, ReadOptions


def read_contracts(
    source: Source | dict | list, dating: Dating, options: ReadOptions
) -> pd.DataFrame:
    """`maturity`, `strike`, `type` and `exercise`. A bad row is an error, never dropped."""
    source = pd.DataFrame(source) if isinstance(source, dict | list) else source
    text = read_layout(source, options, needs=("strike",)).table
    if len(text) > MAX_QUOTES:
        raise InputError(f"{len(text):,} contracts are past the limit of {MAX_QUOTES:,}.")
    if "type" not in text or not {"maturity", "expiry"} & set(text):
        raise InputError("Contracts need the columns maturity (or expiry), strike and type.")
    read = Numbers(
        [text[n] for n in ("maturity", "expiry", "strike") if n in text], options.decimal
    )
    years = contract_maturities(text, read, dating, options)
    table = pd.DataFrame(
        {"maturity": years, "strike": read(text["strike"]), "type": option_types(text["type"])}
    )
    stated = text.get("style", pd.Series("", text.index))
    table["exercise"] = styles(stated).mask(stated == "", EUROPEAN)
    for wrong, need in (
        (table["exercise"] == "", "the exercise european or american"),
        (~((years > 0) & (years <= MAX_MATURITY)), f"a maturity in (0, {MAX_MATURITY:g}] years"),
        (~table["strike"].between(1e-300, 1e300), "a positive strike"),
        (table["type"] == "", "the type call or put"),
        (text["overfull"], "no more cells than the header"),
    ):
        if wrong.any():
            raise InputError(f"The contract on line {text['row'][wrong].iloc[0]} needs {need}.")
    return table


def contract_maturities(
    text: pd.DataFrame, read: Numbers, dating: Dating, options: ReadOptions
) -> pd.Series:
    """Years, from years, tenors or expiry dates. A root, symbol or time says when one settles."""
    blank = pd.Series("", text.index, dtype=object)
    times = text.get("maturity", blank).mask(lambda cells: cells == "", text.get("expiry", blank))
    years = read(times).where(lambda t: ~(t > 25_000)).fillna(times.map(tenor).astype(float))
    expiry = parse_dates(times.where(years.isna(), ""), options.date_order or find_order([times]))
    if expiry.isna().all():
        return years
    if dating.stamp is pd.NaT:
        raise InputError("The run has no quote date, so give maturities in years, not expiries.")
    terms = pd.DataFrame(
        {n: text.get(n, blank).astype(str).str.upper() for n in ("root", "morning")}
    )
    terms["root"] = terms["root"].mask(
        terms["root"] == "", decode_column(text.get("symbol", blank))["root"]
    )
    day = expiry.dt.normalize()
    found = dating.maturity(day, settles_in_the_morning(terms), (terms != "").any(axis=1))
    exact = parse_dates(text.get("settlement_time", blank), options.date_order)
    exact = exact.fillna(expiry.where(expiry != day))
    return years.fillna(years_between(dating.stamp, exact)).fillna(found)


def years_to(name: str, times: Any, dating: Dating) -> np.ndarray:
    """Return the years to each of an option's `times`, which are years, tenors or dates."""
    cells = [str(x) for x in np.atleast_1d(np.asarray(times, object))]
    text = pd.DataFrame({"maturity": cells}, dtype=object)
    years = contract_maturities(text, Numbers([text["maturity"]], "point"), dating, ReadOptions())
    if years.isna().any():
        raise InputError(f"{name} holds {cells[years.isna().argmax()]!r}; give years or dates.")
    return years.to_numpy(float)


def checked_points(maturity: Any, strike: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        t, k = np.broadcast_arrays(np.asarray(maturity, float), np.asarray(strike, float))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Maturities and strikes must be numbers that broadcast ({error})."
        ) from error
    if not np.all((t >= 0) & (t <= MAX_MATURITY)):
        raise InputError(f"Maturities are in years, from 0 to {MAX_MATURITY:g}.")
    if not np.all((k > 0) & np.isfinite(k)):
        raise InputError("Strikes must be positive and finite.")
    return t, k


def checked_axis(values: Any) -> np.ndarray:
    axis = np.atleast_1d(np.asarray(values, float))
    if axis.ndim != 1 or not len(axis):
        raise InputError("Give maturities and strikes as flat lists with at least one entry.")
    return axis
