"""Find the columns of the strikes, of calls and puts, and of the underlying."""

import re
from functools import partial

import numpy as np

from lvgp.files.evidence.search import MOSTLY, NO_PRICE, Search
from lvgp.files.numbers import number
from lvgp.files.vocabulary import meaning, side_of
from lvgp.untyped import Given
from lvgp.venues.record import UNKNOWN, find_market

# Parts of headers.
STRIKE = r"strik|strk|exerc|行权|履約|行使|행사"
_UNDERLYING = (
    r"contract|prod|symb|tick|name|code|asset|\bund|instr|secur|index|stock|coin|base|"
    r"原資産|标的|標的|名称"
)
_B3_SERIES = re.compile(r"[A-Z][A-Z0-9]{3}[A-X]\d+\w*")
_FEWEST_TICKERS = 6
_MOST_TRIED = 3
_OTHER_LEVEL = 1.5
"""Options whose middle strikes differ by this factor are on different underlyings."""


def find_strikes(search: Search) -> None:
    """Find the column of strikes, by its header or else by how prices move with it."""
    if search.has("strike", "moneyness", "symbol"):
        return
    numeric = [column for column in search.free() if (search.numbers(column) > 0).mean() > MOSTLY]
    counts = {column: search.numbers(column).nunique() for column in numeric}
    for column in search.free(STRIKE, NO_PRICE):
        if counts.get(column, 0) > 1:
            return search.take("strike", column, "it holds levels, and its header suggests so")
    # Strikes come again at each expiry and side, so they have the fewest values.
    others = sorted((column for column in numeric if counts[column] > 2), key=counts.__getitem__)
    for column in others[:_MOST_TRIED]:
        _find_coded_types(search, column)
        price = _likely_price(search, column)
        if price is not None and search.is_price(price, search.numbers(column)):
            return search.take("strike", column, "prices move one way with it", is_sure=False)


def find_types(search: Search) -> None:
    """Find a column whose two codes stand for calls and puts."""
    if (strike := search.first("strike", "moneyness")) is not None:
        _find_coded_types(search, strike)


def _find_coded_types(search: Search, strike: int) -> None:
    """Take calls and puts from a column of two codes, under which prices go opposite ways."""
    own = search.first("type")
    is_sided = any(side for _, side in search.found) or search.has("symbol")
    is_in_words = own is not None and any(map(side_of, search.body[own].unique()))
    if is_sided or is_in_words or "type" in search.recoders:
        return
    if (price := _likely_price(search, strike)) is None:
        return
    for column in search.free() if own is None else [own]:
        counts = search.filled(column).value_counts(normalize=True)
        if len(counts) < 2 or counts.iloc[:2].sum() < MOSTLY:
            continue
        codes = counts.index[:2]
        shares = []
        for code in codes:
            strikes = search.numbers(strike)[search.body[column] == code]
            falls, rises = search.steps(price, strikes, search.strips(by_type=False)).sum()
            shares.append(falls / (falls + rises) if falls + rises else 0.5)
        if max(shares) > MOSTLY and min(shares) < 1 - MOSTLY:
            call, put = codes if shares[0] > shares[1] else codes[::-1]
            why = f"prices fall with the strike under {call}, so it is a call and {put} a put"
            search.recoders["type"] = partial(_side_of_code, call=call, put=put)
            return search.take("type", column, why)


def _side_of_code(cell: Given, call: Given, put: Given) -> Given:
    return "call" if cell == call else "put" if cell == put else cell


def _likely_price(search: Search, strike: int) -> int | None:
    """Return the likeliest column of prices, which differ on most rows and are seldom whole."""
    known = search.first("ask", "bid", "price", "mid", "settlement", "last")
    if known is not None:
        return known
    values = {c: search.numbers(c) for c in search.free(unless=NO_PRICE) if c != strike}
    return max(values, key=lambda c: values[c][values[c] % 1 > 0].nunique(), default=None)


def refuse_contract_tickers(search: Search) -> None:
    """Refuse as the underlying a column that has its own value for each contract."""
    columns = search.found.get(("underlying", ""))
    if not columns or search.body[columns[0]].nunique() < _FEWEST_TICKERS:
        return
    tickers = search.filled(columns[0]).astype(str)
    if (search.strikes.groupby(tickers).nunique() > 1).any():
        return
    if all(map(_B3_SERIES.fullmatch, tickers.unique())):
        search.recoders["underlying"] = lambda cell: str(cell)[:4]
        return search.take("underlying", columns[0], "its series begin with the stock's letters")
    del search.found["underlying", ""]
    search.refused |= dict.fromkeys(
        columns, "it has a value for each contract, so is no underlying"
    )
    for other in search.free():
        if (found := meaning(search.labels[other])) and found.name == "underlying":
            search.take("underlying", other, "its header says so")
            return refuse_contract_tickers(search)


def find_underlying(search: Search) -> None:
    """Find a column whose names part the strikes, or are of known markets."""
    if search.has("underlying", "root", "symbol"):
        return
    for column in search.free(_UNDERLYING):
        names = search.filled(column).unique()
        if not len(names) or not all(isinstance(x, str) and np.isnan(number(x)) for x in names):
            continue
        groups = search.strikes.groupby(search.filled(column))
        levels = groups.median()[groups.nunique() > 2]
        if len(levels) > 1 and levels.max() > _OTHER_LEVEL * levels.min():
            return search.take("underlying", column, "its names part the strikes into levels")
        if all(find_market(name) is not UNKNOWN for name in names):
            return search.take("underlying", column, "it names a market that has a record")
