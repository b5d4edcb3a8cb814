"""Rates from the user: one number, or a curve in a file."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.errors import InputError
from lvgp.files.columns import Columns
from lvgp.files.dates import parse_dates
from lvgp.files.layout import MissingColumnsError, read_layout
from lvgp.files.numbers import in_percent, number, tenor
from lvgp.files.side_files import read_side_file, side_file_notes
from lvgp.files.sources import load_sheets
from lvgp.files.vocabulary import Meaning, meaning, words
from lvgp.market.parity import parity_rate
from lvgp.market.units import rate_unit
from lvgp.notes import Note, WarningNote
from lvgp.options.limits import MAX_MATURITY
from lvgp.options.reading import ReadOptions
from lvgp.untyped import Given

_LOWEST = -0.25  # No interest rate or dividend yield is below this,
_HIGHEST = 0.5  # or above this. One that seems so is in percent.
_PILLARS = ("days", "expiry", "maturity")
_STALEST = pd.Timedelta(days=4)
"""Bonds have holidays on which options trade, so a curve may be a long weekend old."""
_TREASURY_HEADERS = {"3 Mo", "1 Yr", "10 Yr"}
_PER_UNIT = {"decimal": 1, "percent": 100, "basis points": 10_000}


class _Curve(NamedTuple):
    years: NDArray
    rates: NDArray
    unit: str | None  # One of `_PER_UNIT`, if the table states it.
    is_par: bool  # Whether the rates are the yields of bonds that pay coupons twice a year.
    notes: list[Note]


def checked_rate(name: str, values: Given) -> NDArray:
    """Return rates as an array, or refuse any that cannot be a decimal."""
    values = np.asarray(values, float)
    wrong = values[~((values >= _LOWEST) & (values <= _HIGHEST))]
    if wrong.size and not np.isfinite(wrong.flat[0]):
        raise InputError(f"{name} is {wrong.flat[0]}; give a finite decimal, such as 0.05.")
    if wrong.size:
        raise InputError(
            f"{name} is {wrong.flat[0]:g}, which looks like a percent; give a decimal "
            f"({wrong.flat[0] / 100:g}) between {_LOWEST} and {_HIGHEST}."
        )
    return values


def zero_rates(
    options: ReadOptions,
    quotes: pd.DataFrame,
    maturity: NDArray,
    day: pd.Timestamp,
    notes: list[Note],
) -> NDArray:
    """Return `--rate` at each maturity. A curve is linear between points and flat outside."""
    source: Given = options.rate
    try:
        flat = float(source)
    except (TypeError, ValueError):
        pass
    else:
        return np.full(len(maturity), checked_rate("--rate", flat))

    if isinstance(source, str) and source.endswith("%"):
        raise InputError(f"--rate is {source}, a percent; give a decimal, such as 0.05.")
    curve = read_side_file("--rate", partial(_read_curve, source, day), options)
    if curve.unit and options.rate_unit not in (None, curve.unit):
        notes.append(
            WarningNote(f"the rate curve says that it is in {curve.unit}, whatever --rate-unit.")
        )
    unit = curve.unit or options.rate_unit
    unit = unit or rate_unit(np.abs(curve.rates).max(), parity_rate(quotes), None)
    years = curve.years
    rates = checked_rate("A rate in the curve", curve.rates / _PER_UNIT[unit])
    if curve.is_par:
        years, rates = zero_rates_of_par_yields(years, rates)
        notes.append(
            Note("The rate curve holds the US Treasury's par yields, which become zero rates.")
        )
    else:
        notes.append(Note(f"The rate curve is read as {unit}, continuously compounded."))
    notes += curve.notes
    return np.interp(maturity, years, rates)


def zero_rates_of_par_yields(years: NDArray, yields: NDArray) -> tuple[NDArray, NDArray]:
    """Return maturities and continuous rates, from bond-equivalent yields that rise in `years`.

    Up to half a year these are simple interest. Later ones are the coupons of bonds worth par.
    """
    coupon_dates = np.arange(1, 2 * years.max() + 1) / 2
    discounts: list[float] = []
    for coupon in np.interp(coupon_dates, years, yields) / 2:
        discounts.append((1 - coupon * sum(discounts)) / (1 + coupon))
    bills = years < 0.5
    times = np.r_[years[bills], coupon_dates]
    return times, -np.log(np.r_[1 / (1 + yields * years)[bills], discounts]) / times


def _own_meaning(header: Given, sample: list) -> Meaning | None:
    """Recognise the headers that only a table of rates has."""
    parts = set(words(header))
    is_rate = parts & {"rate", "yield", "zero", "rendite"} and np.isfinite(number(sample[0]))
    return Meaning("rate", rank=50) if is_rate and meaning(header) is None else None


def _read_curve(source: Given, day: pd.Timestamp, options: ReadOptions) -> _Curve:
    """Read the curve of the quotes' `day` from a table of rates or discounts."""
    try:
        layout = read_layout(source, options, ("rate", "discount"), _own_meaning)
        is_par = False
    except MissingColumnsError:
        if (long := _from_tenors_across(source, options)) is None:
            raise
        layout = read_layout(long, options, ("rate",))
        is_par = set(long["tenor"]) >= _TREASURY_HEADERS
    value = "rate" if "rate" in layout.table else "discount"
    pillar = next((name for name in _PILLARS if name in layout.table), None)
    if pillar is None:
        raise InputError(f"A column `days`, `maturity` or `expiry` is needed beside `{value}`.")
    # No rate is in the thousands, so its one mark is a decimal one.
    has_commas = any("," in str(cell) for cell in layout.table[value])
    columns = Columns(layout, options, (value, pillar))
    values = layout.table[value].map(partial(number, mark="comma" if has_commas else "point"))
    values = values.astype(float)
    is_percent = columns.is_percent(value)
    columns.order = columns.order or ("mdy" if is_par else None)
    notes: list[Note] = [*side_file_notes("--rate", columns, {value, pillar, "date"})]
    is_current, dated = _of_the_day(columns, day, notes)
    when = columns.times(columns.cells(pillar))
    years = (when["number"] * columns.years_in_unit(pillar)).fillna(when["tenor"])
    if dated is not pd.NaT:
        years = years.fillna((when["stamp"] - dated).dt.days / 365)
    unit = "percent" if is_percent.any() or is_par else columns.unit(value)
    if value == "discount":
        values = -np.log(values.mask(is_percent, values / 100)) / years
        is_current = is_current & (years != 0)
        unit = "decimal"
    elif is_percent.any():
        values = in_percent(layout.table[value], values)
    _require_readable(columns, is_current, years, values)
    order = np.argsort(years[is_current].to_numpy(), kind="stable")
    years, values = (x[is_current].to_numpy()[order] for x in (years, values))
    return _Curve(years, values, unit if unit in _PER_UNIT else None, is_par, notes)


def _from_tenors_across(source: Given, options: ReadOptions) -> pd.DataFrame | None:
    """Return one row a rate, from a table with one date a row and a column for each tenor."""
    for sheet in load_sheets(source, options):
        for position, row in enumerate(sheet.cells.head(30).to_numpy().tolist()):
            tenors = {column: cell for column, cell in enumerate(row) if np.isfinite(tenor(cell))}
            if len(tenors) > 1:
                body = sheet.cells.iloc[position + 1 :]
                dates = {} if 0 in tenors else {"date": body[0]}
                parts = [
                    pd.DataFrame(dates | {"rate": body[c]}).assign(tenor=x)
                    for c, x in tenors.items()
                ]
                long = pd.concat(parts, ignore_index=True)
                # A tenor that was not yet issued on some date is left empty there.
                return long[~long["rate"].isin(["", "N/A"])].reset_index(drop=True)
    return None


def _of_the_day(
    columns: Columns, day: pd.Timestamp, notes: list[Note]
) -> tuple[pd.Series, pd.Timestamp]:
    """Return which rows are the curve for the quotes' `day`, and that curve's date."""
    cells = columns.cells("date")
    has_several = cells[cells != ""].nunique() > 1
    # A lone date only has to be told from the quotes', whichever way round it is written.
    orders = [columns.order] if has_several or columns.order else ["dmy", "mdy"]
    readings = [parse_dates(cells, order).dt.normalize() for order in orders]
    dates = next((each for each in readings if (each == day).any()), readings[0])
    if dates.nunique() < 2:
        if day is not pd.NaT and ((dates - day).abs() > _STALEST).any():
            notes.append(
                WarningNote(f"the rate curve is dated {dates.max():%Y-%m-%d}, unlike the quotes.")
            )
        return cells.notna(), day if dates.isna().all() else dates.max()
    if dates.isna().any():
        line = columns.text["row"][dates.isna()].iloc[0]
        notes.append(Note(f"Rates with no readable date are left out, the first on line {line}."))
    dated = pd.NaT if day is pd.NaT else dates[dates.between(day - _STALEST, day)].max()
    if dated is pd.NaT:
        raise InputError("It has several dates, but not that of the quotes.")
    if dated != day:
        notes.append(
            WarningNote(f"there are no rates for the quotes' date, so {dated:%Y-%m-%d}'s serve.")
        )
    return dates == dated, dated


def _require_readable(
    columns: Columns, is_current: pd.Series, years: pd.Series, values: pd.Series
) -> None:
    """Refuse a curve with a line that is unreadable, too far off, or contradicted."""
    disagree = values.groupby(years.where(is_current)).transform("nunique") > 1
    for is_wrong, problem in (
        (~np.isfinite(years + values), "has a missing or unreadable number; mend or remove it"),
        (
            years > 2 * MAX_MATURITY,
            "is over a century away; if it is in days, head its column `days`",
        ),
        (disagree, "has the maturity of another line, but not its rate; keep one curve"),
        (columns.text["overfull"], "has more cells than the header"),
    ):
        if (is_wrong & is_current).any():
            line = columns.text["row"][is_wrong & is_current].min()
            raise InputError(f"Line {line} of the rate file {problem}.")
