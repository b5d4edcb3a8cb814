"""The words of a book: its payoffs, and the columns that a chain would read otherwise."""

import re

from lvgp.contracts.base import CONTRACTS
from lvgp.files.vocabulary import Meaning, direction_of, key, meaning, side_of
from lvgp.untyped import Given

STOCK = "stock"
CASH = "cash"
_OTHER_NAMES = {
    "autocallable": "autocall",
    "vanilla": "european option call put",
    "volatility-swap": "volswap",
    "variance-swap": "varswap",
    STOCK: "stock share shares equity underlying spot",
    CASH: "cash",
}
_HEADERS_OF_SIDES = ("side", "sens")
_HEADERS_OF_MARKS = "mark", "marks", "markprice", "deskmark", "bookmark", "ourmark", "tradermark"
"""A chain takes some of these for its mid."""


def payoff_named(cell: Given) -> str | None:
    """Return the name of the payoff that a cell means, if it means one."""
    known = {other: name for name, others in _OTHER_NAMES.items() for other in others.split()}
    return (known | {key(name): name for name in CONTRACTS}).get(key(cell))


def book_meaning(header: Given, sample: list) -> Meaning | None:
    """Tell sides from calls and puts, and payoffs from both, by a column's cells."""
    if key(re.sub(r"\(.*\)", "", str(header))) in _HEADERS_OF_MARKS:
        return Meaning("mark")
    found = meaning(header)
    cells = set(sample)
    name = found.name if found else ""
    if all(map(direction_of, cells)):
        # `Kauf` and `Achat` are a purchase, and a call too. Lone letters could be anything.
        could_be_types = all(map(side_of, cells)) and key(header) not in _HEADERS_OF_SIDES
        are_words = any(len(key(cell)) > 1 or not key(cell).isascii() for cell in cells)
        if name in ("type", "quantity") and not could_be_types:
            return Meaning("side", rank=10)
        if not name and are_words and not could_be_types:
            return Meaning("side", rank=20)
    if key(header) in _HEADERS_OF_SIDES and not all(map(side_of, cells)):
        return Meaning("side")
    # `Cash` or `Equity` alone may be how an option settles, or what it is on.
    payoffs = [x for x in cells if payoff_named(x) not in (None, STOCK, CASH) and not side_of(x)]
    is_mostly = 2 * sum(payoff_named(cell) is not None for cell in cells) > len(cells)
    if name in ("", "type", "symbol", "kind") and payoffs and is_mostly:
        return Meaning("payoff", rank=20)
    return None
