"""Tell a table's underlyings apart, by their own names, their roots and their futures."""

import re
from collections.abc import Iterable

import pandas as pd

from lvgp.errors import InputError
from lvgp.files.numbers import by_value
from lvgp.options.reading import ReadOptions
from lvgp.venues.record import MONTH_LETTER_AND_YEAR, family, find_market, plain_name

_FUTURES_CONTRACT = re.compile(f"([A-Z0-9]{{2,3}}?){MONTH_LETTER_AND_YEAR}")


def with_underlyings(table: pd.DataFrame) -> pd.DataFrame:
    """Give each row one name as its `underlying`, and as its `future` any contract that it is on.

    The table has the columns `underlying`, `root` and `exchange`, as text.
    """
    exchange = table["exchange"].max()
    label = table["root"].where(table["root"] != "", table["underlying"])
    families = by_value(label, lambda name: family(name, exchange))
    stated = by_value(table["underlying"], lambda name: family(name, exchange))
    # Before 2010 one underlying had many roots. Only a root with a digit or a suffix is another.
    alias = stated.str.isalpha() & families.str.isalpha() & (families != stated)
    has_morning = by_value(stated, lambda name: bool(find_market(name, exchange).morning_roots))
    families, future = _as_futures(families.mask(alias, stated), label, exchange)
    # A row without a label, such as a footer, is no underlying of its own.
    families = families.mask(families == "").ffill().bfill() if families.ne("").any() else families
    root = table["root"].mask(alias & has_morning, stated)
    return table.assign(underlying=families, root=root, future=future, label=label)


def _as_futures(
    families: pd.Series, label: pd.Series, exchange: str
) -> tuple[pd.Series, pd.Series]:
    """Return the underlyings, with the futures of one product as one, and each row's future."""
    names = by_value(label, plain_name)
    is_future = by_value(names, lambda x: bool(find_market(x, exchange).code_of_future(x)))
    matches = [_FUTURES_CONTRACT.fullmatch(name) for name in families.unique() if name]
    products = {match[1] if match else None for match in matches}
    if len(matches) > 1 and len(products) == 1 and None not in products and not exchange:
        return families.mask(families != "", products.pop()), names
    return families, names.where(is_future, "")


def choose_underlying(table: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Return the rows that `--underlying` names. In a file without names, it gives them one."""
    table = with_underlyings(table)
    if options.underlying is None:
        return table
    wanted = plain_name(options.underlying)
    if (table["underlying"] == "").all():
        is_root = family(wanted) != wanted and find_market(wanted).is_one_underlying
        return with_underlyings(table.assign(underlying=wanted, root=wanted * is_root))
    chosen = (table["underlying"] == wanted) | (by_value(table["label"], plain_name) == wanted)
    if not chosen.any():
        listed = listing(sorted(table["underlying"].unique()))
        raise InputError(f"--underlying is {options.underlying}, but the file has {listed}.")
    if chosen.sum() == 1 and len(table) > 2:
        raise InputError(
            f"--underlying is {options.underlying}, which would keep one of {len(table):,} quotes."
        )
    return table[chosen]


def listing(names: Iterable[str]) -> str:
    """Return the first of many names, for a message."""
    names = list(names)
    return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


def require_one_underlying(underlyings: set[str]) -> None:
    """Refuse a series of several underlyings."""
    if len(underlyings) > 1:
        raise InputError(
            f"There are several underlyings ({listing(sorted(underlyings))}); choose one with "
            "--underlying."
        )
