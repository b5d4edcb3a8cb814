"""Give a layout's text its types, and note the units that the file states."""

import re
import unicodedata
from functools import partial

import numpy as np
import pandas as pd

from lvgp.errors import InputError, flag
from lvgp.files.advice import MendableError, Remedy
from lvgp.files.columns import Columns
from lvgp.files.layout import Layout
from lvgp.files.numbers import by_value, fraction, fraction_denominator, in_percent
from lvgp.files.times import add_times
from lvgp.files.vocabulary import key, side_of, words
from lvgp.notes import Note, WarningNote
from lvgp.options.reading import YEARS_IN, ReadOptions
from lvgp.venues.record import find_market

VOLS = ["bid_vol", "ask_vol", "implied_vol"]
_PREMIUMS = ("bid", "ask", "price", "mid", "settlement", "last")
_LEVELS = ("spot", "spot_bid", "spot_ask", "index", "forward")
_NUMERIC = (
    *(*_PREMIUMS, *VOLS, *_LEVELS),
    *(
        "strike",
        "moneyness",
        "days",
        "delta",
        "forward_sd",
        "rate_sd",
        "discount",
        "rate",
        "dividend",
    ),
)
_SHARING_A_UNIT = {"vol": VOLS, "price": _PREMIUMS[:4]}
_SHARING_A_UNIT |= {name: (name,) for name in ("rate", "dividend", "strike", "moneyness")}
_NIGHT_SESSION = re.compile(r"盤後|盘后|夜[盤盘間]|야간|^(?i:after.?hours|night)")
_STRIKE_AND_SIDE = re.compile(r"(\d[\d.,]*) ?([CP])E?")


def typed_table(layout: Layout, name: str, options: ReadOptions, notes: list[Note]) -> pd.DataFrame:
    """Return every known field as a column, missing where the file has none.

    Its attribute `stated` holds the units that the file gives, and `usual` those of its vendor.
    """
    columns = Columns(with_side_off_the_strike(layout), options, (*_NUMERIC, "maturity"))
    table = _labels(columns)
    stated = _stated_units(columns)
    table = table.assign(**_numbers(columns, table, notes))
    _add_strikes(table, columns, stated, notes)
    add_times(table, columns, name, options, notes, stated)
    _require_stated_units(stated, options)
    _add_spot(table, layout, options)
    notes += map(WarningNote, dict.fromkeys(columns.read.assumed))
    table.attrs = {"stated": stated, "usual": dict(layout.vendor.units)}
    return table


def option_types(cells: pd.Series) -> pd.Series:
    """Return `call`, `put` or nothing for each cell."""
    return by_value(cells, side_of)


def with_side_off_the_strike(layout: Layout) -> Layout:
    """Split strikes such as `100.00C`. Their letter serves where no column gives the side."""
    text = layout.table
    if "strike" not in text or not any(
        _STRIKE_AND_SIDE.fullmatch(str(x)) for x in text["strike"][:50]
    ):
        return layout
    parts = text["strike"].astype(str).str.extract(f"^{_STRIKE_AND_SIDE.pattern}$").astype(object)
    sides = text.get("type", parts[1].fillna(""))
    return layout._replace(table=text.assign(strike=parts[0].fillna(text["strike"]), type=sides))


def _labels(columns: Columns) -> pd.DataFrame:
    """Return the columns of text, completed from the symbols."""
    table = columns.text[["row", "overfull"]].copy()
    symbols = columns.symbols
    for field in ("underlying", "root", "style", "morning", "calendar", "futures"):
        table[field] = by_value(columns.cells(field), label)
    # Other files use this header for a number, which is no schedule.
    table["dividends"] = by_value(columns.cells("dividends"), lambda x: str(x) * (":" in str(x)))
    table["type"] = option_types(columns.cells("type"))
    table["type_stated"] = "type" in columns or "symbol" in columns
    # KRX puts the session in each contract's name.
    is_in_name = not str(columns.cells("symbol").iloc[:1].tolist()).isascii()
    table["is_night"] = by_value(
        columns.cells("symbol" if is_in_name else "session"), _names_the_night
    )
    table["exchange"] = symbols["exchange"].replace("", columns.layout.vendor.exchange)
    for field in ("root", "type"):
        table[field] = table[field].where(table[field] != "", symbols[field])
    return table


def _names_the_night(cell: object) -> bool:
    return isinstance(cell, str) and _NIGHT_SESSION.search(cell) is not None


def _numbers(columns: Columns, labels: pd.DataFrame, notes: list[Note]) -> dict[str, pd.Series]:
    """Return the numeric columns. Percentages stay so where a unit is settled later."""
    named = labels["root"].max() or labels["underlying"].max()
    usual = find_market(named, labels["exchange"].max()).price_fraction or 64
    with_units = {field for fields in _SHARING_A_UNIT.values() for field in fields}
    found = {}
    for field in _NUMERIC:
        cells = columns.cells(field)
        denominator = None
        if field in columns and field in (*_PREMIUMS, *_LEVELS):
            # Treasury futures are quoted in thirty-seconds, and their options in sixty-fourths.
            denominator = fraction_denominator(cells, usual if field in _PREMIUMS else 32)
        if denominator:
            found[field] = by_value(cells, partial(fraction, denominator=denominator)).astype(float)
            header = columns.layout.headers[field]
            notes.append(Note(f"The last digits of {header} count units of 1/{denominator}."))
            continue
        found[field] = columns.numbers(field)
        if field in columns and (is_percent := columns.is_percent(field)).any():
            if field in with_units:
                found[field] = in_percent(cells, found[field])
            else:
                found[field] = found[field].mask(is_percent, found[field] / 100)
    return found


def _stated_units(columns: Columns) -> dict[str, str]:
    """Return the units that the file's headers or percent signs state."""
    stated = {
        name: "percent"
        for name, fields in _SHARING_A_UNIT.items()
        if any(columns.is_percent(field).any() for field in fields if field in columns)
    }
    if columns.unit("days") in YEARS_IN:
        stated["days"] = columns.unit("days")
    return stated


def _require_stated_units(stated: dict[str, str], options: ReadOptions) -> None:
    """Refuse an option that contradicts a unit which the file states."""
    for name in ("maturity", "strike", "price", "vol"):
        chosen = getattr(options, f"{name}_unit")
        own = stated.get(name)
        if chosen and own and chosen != own and {chosen, own} != {"days", "trading-days"}:
            raise InputError(
                f"The file gives each {name} in {own}, which {flag(f'{name}_unit')} contradicts; "
                "leave that option out."
            )


def _add_strikes(
    table: pd.DataFrame, columns: Columns, stated: dict[str, str], notes: list[Note]
) -> None:
    """Complete the strikes from the symbols, and check the two against each other."""
    layout = columns.layout
    symbols = columns.symbols
    if stated.get("strike") == "percent":
        table["moneyness"] = table["strike"]
        table["strike"] = np.nan
        stated["moneyness"] = stated.pop("strike")
    header = layout.headers.get("moneyness", layout.headers.get("strike"))
    if {"f", "fwd", "forward"} & set(words(header)):
        stated["base"] = "forward"
    coded = symbols["strike"]
    ratio = (table["strike"] / coded).dropna().median() if "strike" in columns else np.nan
    if is_scaled := np.isclose(ratio, [100, 1000, 10_000]).any():
        table["strike"] /= round(ratio)
        notes.append(Note(f"Strikes are {ratio:.0f} times those in the symbols, which are taken."))
    if is_scaled or (coded.notna() & symbols["is_in_currency"]).any():
        stated["strike"] = "currency"
    differs = ((table["strike"] / coded - 1).abs() > 1e-3) & symbols["is_in_currency"]
    differs |= (table["type"] != symbols["type"]) & (symbols["type"] != "")
    if differs.any():
        notes.append(
            WarningNote(
                f"for {differs.sum():,} quotes the symbol and the columns give a different "
                "strike or side. The columns are taken."
            )
        )
    table["strike"] = table["strike"].fillna(coded)
    by_delta = table[["delta", "implied_vol"]].notna().all(axis=1).any()
    if table[["strike", "moneyness"]].isna().all(axis=None) and not by_delta:
        if "strike" in layout.guesses:
            raise MendableError("No strikes were found", [Remedy({"column": layout.guesses})])
        raise InputError("No strikes were found; name their column with --column strike=HEADER.")


def _add_spot(table: pd.DataFrame, layout: Layout, options: ReadOptions) -> None:
    """Add the spot, from the option, a column or a title.

    Beside an index, or on a crypto exchange, an `underlying_price` is the expiry's forward.
    """
    beside = table["index"].notna().any() or (table["exchange"] == "crypto").any()
    if beside and key(layout.headers.get("spot")) == "underlyingprice":
        table["forward"] = table["forward"].fillna(table["spot"])
        table["spot"] = np.nan
    middle = ((table["spot_bid"] + table["spot_ask"]) / 2).where(table["spot_bid"] > 0)
    spot = table["spot"].fillna(table["index"]).fillna(middle).fillna(layout.titles.spot())
    table["spot"] = options.spot or spot
    table["vendor_vol"] = table["implied_vol"]
    if table["forward"].isna().all() and len(table[["expiry", "maturity"]].drop_duplicates()) == 1:
        table["forward"] = layout.titles.forward()


def label(cell: object) -> str:
    """Return a name in capitals, with full-width letters and split accents made plain."""
    return unicodedata.normalize("NFKC", str(cell)).upper()
