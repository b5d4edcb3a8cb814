"""Lists of contracts to price, and the points at which a surface is asked for."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.errors import InputError
from lvgp.files.advice import with_tried_advice
from lvgp.files.kept_columns import own_columns
from lvgp.files.layout import read_layout
from lvgp.files.sources import Source
from lvgp.market.contract_table import ContractTable, RunTerms
from lvgp.market.exercise import styles
from lvgp.market.quotes import COLUMNS
from lvgp.options.limits import MAX_MATURITY, MAX_QUOTES
from lvgp.options.reading import ReadOptions
from lvgp.untyped import JsonObject
from lvgp.venues.record import EUROPEAN


class Contracts(NamedTuple):
    """A list of vanillas, as it was read."""

    terms: pd.DataFrame  # The `maturity`, `strike`, `type` and `exercise` of each.
    own_columns: pd.DataFrame  # The user's others, as they came.
    warnings: list[str]


def read_contracts(source: Source | dict | list, run: RunTerms, options: ReadOptions) -> Contracts:
    """Read a list of vanillas. A bad row is an error."""
    source = pd.DataFrame(source) if isinstance(source, dict | list) else source

    def read(keywords: JsonObject) -> Contracts:
        return _contracts(source, run, ReadOptions(**keywords))

    return with_tried_advice(lambda: read(asdict(options)), read, asdict(options))


def _contracts(source: Source, run: RunTerms, options: ReadOptions) -> Contracts:
    """Read the list under one set of options."""
    layout = read_layout(source, options, needs=("strike", "moneyness", "symbol"))
    text = layout.table
    if len(text) > MAX_QUOTES:
        raise InputError(f"{len(text):,} contracts are past the limit of {MAX_QUOTES:,}.")
    rows = ContractTable(layout, run, options)
    columns = rows.columns
    years = rows.maturities
    if not rows.has_time.any() or ("type" not in columns and "symbol" not in columns):
        raise InputError("Contracts need the columns maturity (or expiry), strike and type.")
    rows.check_underlyings(rows.has_time)
    strikes = columns.numbers("strike")
    is_percent = columns.is_percent("strike")
    strikes = strikes.mask(is_percent, strikes / 100 * rows.bases("strike"))
    rows.warn(is_percent, f"the strike is a percentage of {rows.base_name('strike')}.")
    strikes = strikes.mask(columns.cells("strike") == "", rows.coded_strikes(strikes))
    table = pd.DataFrame({"maturity": years, "strike": strikes, "type": rows.types})
    stated = columns.cells("style")
    table["exercise"] = styles(stated).mask(stated == "", EUROPEAN)
    rows.warn((stated == "") & ("style" in columns), "the exercise is blank, so it is European.")
    for wrong, need in (
        (table["exercise"] == "", "the exercise european or american"),
        (~((years > 0) & (years <= MAX_MATURITY)), f"a maturity in (0, {MAX_MATURITY:g}] years"),
        (~table["strike"].between(1e-300, 1e300), "a positive strike"),
        (~table["type"].isin(["call", "put"]), "the type call or put"),
        (text["overfull"], "no more cells than the header"),
    ):
        if wrong.any():
            raise InputError(f"The contract on line {text['row'][wrong].iloc[0]} needs {need}.")
    # A table of quotes is a list of contracts too, and its prices were never meant as terms.
    layout_of_quotes = layout.explanation[~layout.explanation["header"].isin(COLUMNS)]
    columns.layout = layout._replace(explanation=layout_of_quotes)
    own = own_columns(layout, source, table.columns)
    return Contracts(table.infer_objects(), own, rows.all_warnings("contracts'", {"id"}))


def checked_points(maturity: ArrayLike, strike: ArrayLike) -> tuple[NDArray, NDArray]:
    """Broadcast maturities against strikes, and refuse any that is out of range."""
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


def checked_axis(values: ArrayLike) -> NDArray:
    """Return maturities or strikes as a flat array that is not empty."""
    axis = np.atleast_1d(np.asarray(values, float))
    if axis.ndim != 1 or not len(axis):
        raise InputError("Give maturities and strikes as flat lists with at least one entry.")
    return axis
