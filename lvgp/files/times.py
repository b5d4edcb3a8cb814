"""A layout's stamps, expiries and maturities."""

import re

import numpy as np
import pandas as pd

from lvgp.files.advice import MendableError, Remedy
from lvgp.files.columns import Columns
from lvgp.files.dates import (
    date_in_text,
    has_year_last,
    latest,
    option_date,
    parse_date,
    parse_dates,
    parse_stamp,
    parse_stamps,
)
from lvgp.files.numbers import Numbers
from lvgp.files.vocabulary import key
from lvgp.notes import Note, WarningNote
from lvgp.options.reading import YEARS_IN, ReadOptions

_DAYS_IN_A_UNIT = 365, 365.25, 360, 1
_TRADE_DATE = re.compile("trad|session|business|bizdt|basdd|handelstag|pregao|交易|取引")
_MOST_REPEATED = 0.3
"""If more of a file's contracts come twice at other prices, it has several expiries."""


def add_times(
    table: pd.DataFrame,
    columns: Columns,
    name: str,
    options: ReadOptions,
    notes: list[Note],
    stated: dict[str, str],
) -> None:
    """Add `stamp`, and each contract's `expiry`, its `month`, or a span of time as `maturity`."""
    columns.order = (
        columns.order
        or _order_by_evidence(columns, table["days"])
        or columns.layout.vendor.date_order
    )
    _add_expiries(table, columns, notes, stated)
    is_undated = table[["expiry", "maturity", "days"]].isna().all(axis=None)
    months = set(table["month"]) - {""}
    if is_undated and (not months or (len(months) == 1 and options.expiry)):
        table["expiry"] = _only_expiry(table, columns, name, options, notes)
    _add_stamps(table, columns, options, notes)
    _add_time_in_name(table, name, notes)


def _add_expiries(
    table: pd.DataFrame, columns: Columns, notes: list[Note], stated: dict[str, str]
) -> None:
    """Add each contract's expiry, month or span.

    A time of day beside an expiry goes to `settles`, with any zone's `settles_offset`.
    """
    times = columns.times(columns.symbols["expiry"])
    coded = times["stamp"]
    table["maturity"] = np.nan
    table["bare_maturity"] = False
    for field in ("maturity", "expiry"):
        if field not in columns:
            continue
        # Either header may stand over dates, numbers or tenors.
        own = columns.times(columns.cells(field))
        is_new = own["number"].fillna(own["tenor"]).notna() & table["maturity"].isna()
        table["maturity"] = table["maturity"].mask(is_new, own["number"].fillna(own["tenor"]))
        table["bare_maturity"] |= is_new & own["number"].notna()
        if own["number"][is_new].notna().any() and columns.unit(field) in YEARS_IN:
            stated["maturity"] = columns.unit(field)
        is_told = own["stamp"].notna() | ((own["month"] != "") & times["stamp"].isna())
        times = times.mask(is_told, own, axis=0)
    table["expiry"] = times["stamp"].dt.normalize()
    table["month"] = times["month"]
    table["settles"] = times["stamp"].where(times["stamp"] > table["expiry"])
    table["settles_offset"] = times["offset"]
    # A symbol may hold the Saturday, or a time in UTC the next day.
    if (apart := (coded - table["expiry"]).dt.days.abs() > 2).any():
        notes.append(
            WarningNote(
                f"for {apart.sum():,} quotes the symbol and the column "
                f"{columns.layout.headers.get('expiry', 'of maturities')} give different expiries. "
                "The column is taken."
            )
        )
    if "settlement_time" in columns:
        _add_settlement_times(table, columns)


def _add_settlement_times(table: pd.DataFrame, columns: Columns) -> None:
    """Read a column of whole stamps, of times of day, or of AM and PM."""
    cells = columns.cells("settlement_time")
    whole = parse_stamps(cells, columns.order)
    table["settles_offset"] = table["settles_offset"].mask(whole["stamp"].notna(), whole["offset"])
    text = cells.astype(str).str.upper()
    clock = pd.to_timedelta(text.str.extract(r"^(\d\d?:\d\d)(?::\d\d)?$")[0] + ":00")
    table["settles"] = whole["stamp"].fillna(table["expiry"] + clock).fillna(table["settles"])
    table["morning"] = table["morning"].mask(text.isin(["AM", "PM"]), text)


def _only_expiry(
    table: pd.DataFrame, columns: Columns, name: str, options: ReadOptions, notes: list[Note]
) -> pd.Timestamp:
    """Return the expiry of a file with no column of them, from the option or the file's name."""
    guessed = columns.layout.guesses.get("expiry")
    remedies = [Remedy({"column": columns.layout.guesses})] if guessed else []
    if _repeats_contracts(table, columns):
        raise MendableError(
            "No column of expiries was found, and each strike comes several times at different "
            "prices, so one expiry for all would merge them",
            remedies,
            ""
            if remedies
            else "Name the column that tells them apart with --column expiry=HEADER.",
        )
    if options.expiry:
        return option_date("--expiry", options.expiry, columns.order)
    expiry = parse_date(date_in_text(name) or "", columns.order)
    if expiry is pd.NaT:
        today = parse_dates(columns.cells("date").head(1), columns.order or "dmy").iloc[0]
        stand_in = (pd.Timestamp.now() if today is pd.NaT else today) + pd.Timedelta(days=30)
        remedies += [Remedy({"expiry": f"{stand_in:%Y-%m-%d}"}, "--expiry YYYY-MM-DD")]
        raise MendableError("No maturities or expiries were found", remedies)
    notes.append(Note(f"The expiry, {expiry:%Y-%m-%d}, is from the file's name."))
    return expiry


def _repeats_contracts(table: pd.DataFrame, columns: Columns) -> bool:
    """Return whether many contracts come twice, at different prices."""
    terms = table[["strike", "moneyness", "type", "underlying", "root"]]
    terms = terms.assign(when=columns.cells("date").astype(str)).dropna(
        subset=["strike", "moneyness"], how="all"
    )
    values = table.loc[terms.index, ["ask", "price", "mid", "settlement", "implied_vol"]]
    is_new = ~pd.concat([terms, values], axis=1).duplicated()
    return bool((terms.duplicated() & is_new).mean() > _MOST_REPEATED)


def _add_stamps(
    table: pd.DataFrame, columns: Columns, options: ReadOptions, notes: list[Note]
) -> None:
    """Add the quotes' time: from the rows, else the title, else what implies it."""
    text = columns.text
    layout = columns.layout
    order = columns.order
    found = parse_stamps(columns.cells("date"), order)
    day = found["stamp"].dt.normalize()
    header = key(layout.headers.get("date"))
    # Programs write a bare date as midnight, so it is a time only if the header or other rows say.
    if not (re.search("time|stamp|snapshot", header) or (found["stamp"] > day).any()):
        found["timed"] &= table["exchange"] == "crypto"
        if (found["offset"].notna() & ~found["timed"]).any():
            notes.append(
                Note("Dates at midnight are bare dates; pass --date with a time if it is one.")
            )
    if "stamp" in text:
        own = parse_stamps(text["stamp"], order)
        clock = own["stamp"] - own["stamp"].dt.normalize()
        own["stamp"] = (day + clock).fillna(own["stamp"])
        found = own.where(own["stamp"].notna(), found, axis=0)
    if "milliseconds" in text:
        clock = Numbers([], "point")(text["milliseconds"]).where(lambda x: x.between(1, 864e5))
        found["stamp"] = (
            (day + pd.to_timedelta(clock, "ms")).fillna(found["stamp"]).dt.as_unit("us")
        )
        found["timed"] |= clock.notna()
    if "1545" in layout.headers.get("bid", ""):
        found = found.assign(stamp=day + pd.Timedelta("15:45:00"), timed=True)
    table["dated_by_row"] = found["stamp"].notna().any()
    table["is_trade_date"] = _TRADE_DATE.search(header) is not None
    if not table["dated_by_row"].any():
        cell = layout.titles.stamp()
        if cell is None and "quote_time" in text:
            cell = latest(text["quote_time"], order)
        if cell is None and options.date is None:
            cell = _date_from_spans(table, notes)
        if cell is None and "last_trade" in text and options.date is None:
            cell = latest(text["last_trade"], order)
            if cell is not None:
                notes.append(
                    Note(f"The quotes' stamp, {parse_stamp(cell, order)}, is the latest trade's.")
                )
        found = parse_stamps(pd.Series(cell or "", table.index, dtype=object), order)
    for name in found:
        table[name] = found[name]


def _add_time_in_name(table: pd.DataFrame, name: str, notes: list[Note]) -> None:
    """Take the time of day from a name such as `ndx-20260819-1602Z`, for a bare date."""
    match = re.search(
        r"(\d{4})-?(\d\d)-?(\d\d)[-_T ](\d\d)[-:]?(\d\d)(?:\d\d)? ?(Z|UTC|ET)(?![a-z])", name
    )
    if match and not table["timed"].any():
        cell = "{}-{}-{} {}:{} {}".format(*match.groups()).replace("Z", "UTC")
        found = parse_stamps(pd.Series(cell, table.index, dtype=object), None)
        if (
            found["stamp"].dt.normalize() == table["stamp"].fillna(found["stamp"].dt.normalize())
        ).all():
            table[list(found)] = found
            notes.append(Note(f"The quotes' stamp, {cell}, is from the file's name."))


def _date_from_spans(table: pd.DataFrame, notes: list[Note]) -> str | None:
    """Return the day from which the stated days, or years, lead to every expiry."""
    spans = [table["days"].where(table["days"] % 1 == 0)]
    # With fewer expiries, years could come to whole days by chance.
    if table["expiry"].nunique() >= 3:
        years = table["maturity"].where(table["bare_maturity"])
        spans += [years * days for days in _DAYS_IN_A_UNIT]
    for days in spans:
        days = days.where(days.between(0, 20_000))
        starts = (table["expiry"] - pd.to_timedelta(days.round(), "D")).dropna()
        if starts.nunique() == 1 and (days - days.round()).abs().max() < 0.1:
            day = f"{starts.iloc[0]:%Y-%m-%d}"
            notes.append(Note(f"The quote date, {day}, is the expiries less their days."))
            return day
    return None


def _order_by_evidence(columns: Columns, days: pd.Series) -> str | None:
    """Return the order of day and month that agrees with the symbols, or the days."""
    text = columns.text
    dated = [cell for name in ("expiry", "date") for cell in columns.cells(name).unique()]
    if "expiry" not in text or not any(map(has_year_last, dated)):
        return None
    coded = parse_dates(
        columns.symbols["expiry"].map(lambda x: "" if has_year_last(x) else x), None
    )
    merits = {}
    for order in ("dmy", "mdy"):
        expiry = parse_dates(text["expiry"], order)
        start = parse_dates(text["date"], order) if "date" in text else expiry.min()
        gap = (expiry - start).dt.days - (days if "date" in text else days - days.min())
        merits[order] = (expiry == coded).sum() + (gap.abs() <= 1).sum()
    return None if merits["dmy"] == merits["mdy"] else max(merits, key=merits.__getitem__)
