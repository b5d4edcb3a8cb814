"""Read a vendor's file, as it is, into clean quotes."""

import warnings
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from lvgp.errors import InputError, ReadingWarning, worded
from lvgp.files.dates import option_date, parse_stamps
from lvgp.files.fields import typed_table
from lvgp.files.layout import read_layout
from lvgp.files.numbers import by_value
from lvgp.files.sources import Source, source_name
from lvgp.files.symbols import INDEX_ROOTS, decode_column, family
from lvgp.keywords import ReadKeywords, with_keywords
from lvgp.market.chain import clean_chain, require_few_quotes
from lvgp.market.edits import is_whole, reconciled
from lvgp.market.quotes import Quotes, Reading
from lvgp.market.timing import Venue, local_stamps, market_time
from lvgp.settings import A_TABLE, MAX_QUOTES, FormatOptions, ReadOptions

_SETTLED_BY_READING = {
    *(entry.name for entry in fields(FormatOptions)),
    *("vol_unit", "matrix_rows", "underlying", "maturity_unit", "strike_unit", "price_unit"),
    *("delta_convention", "atm_convention", "butterfly"),
}


class Chain(NamedTuple):
    """One underlying on one date of a file, not yet cleaned."""

    underlying: str
    date: Any
    read: Callable[[], Quotes]


@with_keywords(ReadOptions)
def read_quotes(source: Source, **options: Unpack[ReadKeywords]) -> Quotes:
    """Read one date's option chain from a file or a DataFrame.

    `Quotes` that were read before keep the options that they were read with.

    Args:
        source: CSV, TSV, gzip, xlsx, JSON or Parquet, in a vendor's layout or lvgp's own.

    Returns:
        The quote table. Its `notes` say what was assumed, and `dropped` holds the rest.

    Raises:
        InputError: If the file cannot be read, or needs an option. The message names it.
    """
    chains = list_chains(source, **options)
    several_dates = len({(chain.underlying, chain.date) for chain in chains}) > len(
        {c.underlying for c in chains}
    )
    require_one_underlying(
        {chain.underlying for chain in chains}, ", and a date with --date" * several_dates
    )
    if len(chains) > 1:
        raise InputError(
            f"The file has {len(chains)} dates, from {chains[0].date:%Y-%m-%d} to "
            f"{chains[-1].date:%Y-%m-%d}; choose one with --date, or run `lvgp track` on all."
        )
    quotes = chains[0].read()
    known = source.reading.notes if hasattr(source, "reading") else ()
    for note in quotes.reading.notes:
        if note.startswith("Warning: ") and note not in known:
            warnings.warn(worded(note.removeprefix("Warning: ")), ReadingWarning, stacklevel=2)
    return quotes


def require_one_underlying(underlyings: set[str], more: str = "") -> None:
    names = sorted(underlyings)
    if len(names) > 1:
        listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
        raise InputError(
            f"There are several underlyings ({listed}); choose one with --underlying{more}."
        )


def list_chains(source: Source, **keywords: Any) -> list[Chain]:
    """Every underlying and date that the options leave, in order."""
    if isinstance(source, Quotes) and hasattr(source, "reading"):
        return _chains_of_quotes(source, keywords)
    options, name = ReadOptions(**keywords), source_name(source)
    notes: list[str] = []
    layout = read_layout(source, options)
    _refuse_early(layout.table)
    with np.errstate(all="ignore"):
        table = typed_table(layout, name, options, notes)
    table, chains = _choose_underlying(table, options), []
    if options.date is not None:
        table = _choose_date(table, options, notes)
    for underlying, rows in table.groupby("underlying"):
        venue, own = Venue.of(rows, options.calendar), list(notes)
        rows = rows.assign(stamp=local_stamps(rows, venue, own))
        for _, dated in rows.groupby(rows["stamp"].dt.normalize().ffill().bfill(), dropna=False):
            now = market_time(dated, venue, [])
            read = partial(_clean, dated, name, venue, options, own)
            chains.append(Chain(str(underlying), now if now is pd.NaT else now.normalize(), read))
    if not chains:
        raise InputError("The table has no rows under its header; export it again.")
    return chains


def _refuse_early(text: pd.DataFrame) -> None:
    """If every date and underlying is past the limit, the text need not be given its types."""
    if len(text) > MAX_QUOTES:
        some = text.iloc[:: len(text) // 2000]
        keys = pd.DataFrame({n: some[n] for n in ("underlying", "root") if n in some}, some.index)
        keys["coded"] = (
            decode_column(some["symbol"])["root"].map(family) if "symbol" in some else ""
        )
        keys["day"] = (
            parse_stamps(some["date"], "mdy")["stamp"].dt.normalize() if "date" in some else ""
        )
        share = keys.value_counts(normalize=True, dropna=False).loc[lambda x: x > 0.01].min()
        if share * len(text) > 1.1 * MAX_QUOTES:
            require_few_quotes(round(share * len(text)))


def _chains_of_quotes(quotes: Quotes, keywords: dict[str, Any]) -> list[Chain]:
    """Quotes pass through as they stand, unless an option or a missing column needs a reading."""
    stated, before = ReadOptions(**keywords).stated(), quotes.reading.options
    changes = {
        name: value
        for name, value in keywords.items()
        if name not in _SETTLED_BY_READING
        and (stated.get(name) != before.get(name) or stated.get(name) == A_TABLE)
    }
    if is_whole(quotes):
        quotes = reconciled(quotes)
        if not changes:
            return [Chain("", quotes["date"].max(), lambda: quotes)]
    kept = {"min_days": before.get("min_days", ReadOptions.min_days)}
    return [
        chain._replace(read=partial(_read_again, chain.read, quotes.reading))
        for chain in list_chains(pd.DataFrame(quotes), **kept | changes)
    ]


def _read_again(read: Callable[[], Quotes], first: Reading) -> Quotes:
    quotes = read()
    second = quotes.reading
    quotes.reading = Reading(
        first.source,
        first.quotes_read,
        tuple(dict.fromkeys(first.notes + second.notes)),
        pd.concat([first.dropped, second.dropped], ignore_index=True),
        pd.concat([first.unusable, second.unusable], ignore_index=True),
        first.options | second.options,
    )
    return quotes


def _clean(
    rows: pd.DataFrame, name: str, venue: Venue, options: ReadOptions, notes: list[str]
) -> Quotes:
    with np.errstate(all="ignore"):
        return clean_chain(rows, name, venue, options, list(notes))


def _choose_underlying(table: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    label = table["root"].where(table["root"] != "", table["underlying"])
    families, stated = by_value(label, family), by_value(table["underlying"], family)
    # Before 2010 one underlying had many roots. Only a root with a digit or a suffix is another.
    alias = by_value(stated, str.isalpha) & by_value(families, str.isalpha) & (families != stated)
    families = families.mask(alias, stated)
    table = table.assign(root=table["root"].mask(alias & stated.isin(INDEX_ROOTS), stated))
    # A row without a label, such as a footer, is no underlying of its own.
    families = families.mask(families == "").ffill().bfill() if families.ne("").any() else families
    table = table.assign(underlying=families)
    if options.underlying is None or (families == "").all():
        return table
    wanted = options.underlying.upper().lstrip("^_$.")
    chosen = (families == wanted) | (label == wanted)
    if not chosen.any():
        listed = ", ".join(sorted(families.unique())[:20])
        raise InputError(f"--underlying is {options.underlying}, but the file has {listed}.")
    return table[chosen]


def _choose_date(table: pd.DataFrame, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    wanted = option_date("--date", options.date, options.date_order)
    given = parse_stamps(pd.Series([options.date], dtype=object), options.date_order).iloc[0]
    given["timed"] &= isinstance(options.date, str) or wanted != wanted.normalize()
    days = local_stamps(table, Venue.of(table, options.calendar), []).dt.normalize()
    chosen = days == wanted.normalize()
    if chosen.any():
        return _restamped(table[chosen], given) if given["timed"] else table[chosen]
    if days.nunique() > 1:
        raise InputError(
            f"No quotes are dated {wanted:%Y-%m-%d}; give --date one of the file's "
            f"{days.nunique()} dates, from {days.min():%Y-%m-%d} to {days.max():%Y-%m-%d}."
        )
    if days.notna().any():
        notes.append(f"--date {wanted:%Y-%m-%d} replaces the file's own, {days.max():%Y-%m-%d}.")
    return _restamped(table, given)


def _restamped(table: pd.DataFrame, given: pd.Series) -> pd.DataFrame:
    offset = pd.Series(given["offset"], table.index, dtype="timedelta64[us]")
    return table.assign(stamp=given["stamp"], offset=offset, timed=given["timed"])
