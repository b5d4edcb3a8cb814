"""Read a vendor's file, as it is, into clean quotes."""

import contextlib
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from lvgp.errors import InputError, ReadingWarning, worded
from lvgp.files.advice import MendableError, Remedy, with_tried_advice
from lvgp.files.dates import option_date, parse_stamps
from lvgp.files.fields import typed_table
from lvgp.files.layout import Layout, MissingColumnsError, read_layout
from lvgp.files.sources import Source, source_name
from lvgp.files.symbols import decode_column
from lvgp.market.chain import clean_chain, require_few_quotes
from lvgp.market.quotes import Quotes
from lvgp.market.rereading import plan_rereading
from lvgp.market.underlyings import choose_underlying, listing
from lvgp.market.venue import Venue, local_stamps, market_time
from lvgp.notes import ImplausibleNote, Note, WarningNote
from lvgp.options.keywords import ReadKeywords, with_keywords
from lvgp.options.limits import MAX_QUOTES
from lvgp.options.reading import ReadOptions
from lvgp.untyped import Given, JsonObject
from lvgp.venues.expiry_rules import require_rule
from lvgp.venues.record import family

_CHAINS_TRIED = 3
"""A trial of some advice passes if one of so many of the file's chains can be read."""


class Chain(NamedTuple):
    """One underlying on one date of a file, not yet cleaned."""

    underlying: str
    date: pd.Timestamp
    read: Callable[[], Quotes]


@with_keywords(ReadOptions)
def read_quotes(
    source: Source, *, explain: bool = False, **options: Unpack[ReadKeywords]
) -> Quotes:
    """Read one date's option chain from a file or a DataFrame.

    `Quotes` that were read before keep the options that they were read with.

    Args:
        source: CSV, TSV, gzip, xlsx, JSON or Parquet, in a vendor's layout or lvgp's own.
        explain: Whether to print on stderr how each column was taken, even if the file is refused.

    Returns:
        The quote table. Its `notes` say what was assumed, `dropped` holds the rest, and
        `explanation` shows how each column was taken.

    Raises:
        InputError: If the file cannot be read, or needs an option. The message names it.
    """
    if explain:
        print(explain_columns(source, **options).to_string(index=False), file=sys.stderr)

    def read(keywords: JsonObject) -> Quotes:
        return _only_chain(_chains(source, keywords)).read()

    quotes = with_tried_advice(
        partial(read, dict(options)), lambda keywords: _require_sound(read(keywords)), options
    )
    known = source.reading.notes if hasattr(source, "reading") else ()
    for message in reading_warnings(quotes, known):
        warnings.warn(worded(message), ReadingWarning, stacklevel=2)
    return quotes


def reading_warnings(quotes: Quotes, known: tuple[Note, ...] = ()) -> list[str]:
    """Return the text of each of a reading's warnings that is not `known` already."""
    fresh = (note for note in quotes.reading.notes if note not in known)
    return [note.text for note in fresh if isinstance(note, WarningNote)]


def explain_columns(source: Source, **options: Given) -> pd.DataFrame:
    """Return how each column is taken. Only a file with no table at all is refused."""
    if isinstance(source, Quotes) and hasattr(source, "reading"):
        return source.explanation
    try:
        return read_layout(source, ReadOptions(**options)).explanation
    except MissingColumnsError as error:
        if error.explanation is None:
            raise
        return error.explanation


def _require_sound(quotes: Quotes) -> None:
    """Refuse a trial's reading if no market would give it."""
    if len(quotes) < 2 < quotes.reading.quotes_read:
        raise InputError("Only one quote would be left.")
    for note in quotes.reading.notes:
        if isinstance(note, ImplausibleNote):
            raise InputError(note.text)


def _only_chain(chains: list[Chain]) -> Chain:
    """Return a file's one chain, or refuse with the options that choose among several."""
    underlyings = sorted({chain.underlying for chain in chains})
    if len(underlyings) > 1:
        raise MendableError(
            f"There are several underlyings ({listing(underlyings)}), so choose one",
            [Remedy({"underlying": name}) for name in underlyings[:_CHAINS_TRIED]],
        )
    if len(chains) > 1:
        first, last = (f"{chain.date:%Y-%m-%d}" for chain in (chains[0], chains[-1]))
        raise MendableError(
            f"The file has {len(chains)} dates, from {first} to {last}, so choose one",
            [Remedy({"date": day}) for day in dict.fromkeys([first, last])],
            "`lvgp track` fits them all.",
        )
    return chains[0]


def list_chains(source: Source, **keywords: Given) -> list[Chain]:
    """Return every underlying and date that the options leave, in order."""
    # The chains of one file often need the same option, so each trial's listing is kept.
    tried: dict[str, list[Chain]] = {}

    def trial(wanted: Chain | None, changed: JsonObject) -> None:
        if repr(changed) not in tried:
            tried[repr(changed)] = _chains(source, changed)
        chains = tried[repr(changed)]
        same = [chain for chain in chains if wanted and str(chain[:2]) == str(wanted[:2])]
        for chain in (same or chains)[:_CHAINS_TRIED][:-1]:
            with contextlib.suppress(InputError):
                return _require_sound(chain.read())
        _require_sound((same or chains)[:_CHAINS_TRIED][-1].read())

    chains = with_tried_advice(partial(_chains, source, keywords), partial(trial, None), keywords)
    return [
        chain._replace(read=partial(with_tried_advice, chain.read, partial(trial, chain), keywords))
        for chain in chains
    ]


def _chains(source: Source, keywords: JsonObject) -> list[Chain]:
    """Split a source into its chains, which are not yet cleaned."""
    if isinstance(source, Quotes) and hasattr(source, "reading"):
        return _chains_of_quotes(source, keywords)
    options = ReadOptions(**keywords)
    name = source_name(source)
    if options.expiry_rule is not None:
        require_rule(options.expiry_rule)
    notes: list[Note] = []
    layout = read_layout(source, options)
    _refuse_early(layout.table)
    with np.errstate(all="ignore"):
        table = typed_table(layout, name, options, notes)
    table = choose_underlying(table, options)
    chains = []
    if options.date is not None:
        table = _choose_date(table, options, notes)
    for underlying, rows in table.groupby("underlying"):
        venue = Venue.of(rows, options.calendar)
        own = list(notes)
        rows = rows.assign(stamp=local_stamps(rows, venue, own))
        for _, dated in rows.groupby(rows["stamp"].dt.normalize().ffill().bfill(), dropna=False):
            now = market_time(dated, venue, options, [])
            read = partial(_clean, dated, layout, name, venue, options, own)
            chains.append(Chain(str(underlying), now if now is pd.NaT else now.normalize(), read))
    if not chains:
        raise InputError("The table has no rows under its header; export it again.")
    return chains


def _refuse_early(text: pd.DataFrame) -> None:
    """Refuse at once a file in which every date and underlying is past the limit."""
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


def _chains_of_quotes(quotes: Quotes, keywords: JsonObject) -> list[Chain]:
    """Pass quotes through as they stand, unless an option or an edit needs a reading."""
    design = plan_rereading(quotes, keywords)
    if design.options is None:
        return [Chain("", design.table["date"].max(), lambda: design.table)]
    return [
        chain._replace(read=partial(design.completed, chain.read))
        for chain in _chains(pd.DataFrame(design.table), design.options)
    ]


def _clean(
    rows: pd.DataFrame,
    layout: Layout,
    name: str,
    venue: Venue,
    options: ReadOptions,
    notes: list[Note],
) -> Quotes:
    with np.errstate(all="ignore"):
        return clean_chain(rows, layout, name, venue, options, list(notes))


def _choose_date(table: pd.DataFrame, options: ReadOptions, notes: list[Note]) -> pd.DataFrame:
    """Return the rows of `--date`. A file with one other date, or none, is given that one."""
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
        notes.append(
            WarningNote(f"--date {wanted:%Y-%m-%d} replaces the file's own, {days.max():%Y-%m-%d}.")
        )
    return _restamped(table, given).assign(is_trade_date=False)


def _restamped(table: pd.DataFrame, given: pd.Series) -> pd.DataFrame:
    offset = pd.Series(given["offset"], table.index, dtype="timedelta64[us]")
    return table.assign(offset=offset, **given[["stamp", "timed", "zone"]].to_dict())
