"""Whether a chain's options are American or European, and why."""

from typing import NamedTuple

import pandas as pd

from lvgp.arrays import NDArray
from lvgp.files.advice import MendableError, Remedy
from lvgp.market import black
from lvgp.market.curves import Curves
from lvgp.market.intrinsic import exercise_votes
from lvgp.notes import Note, WarningNote
from lvgp.options.reading import ReadOptions
from lvgp.venues.record import AMERICAN, EUROPEAN, Market

_STYLES = {"A": AMERICAN, "E": EUROPEAN}
_FEWEST = 3  # Deep quotes that it takes to show a style.
_DEEP = 0.25  # A put is deep if it is in the money by this share of the spot,
_LONG = 0.25  # and long if it has so many years to run.
_ODDS_AGAINST_SYMBOLS = 4
"""Quotes overturn what the symbols suggest only by this many votes to one."""
UNDER_INTRINSIC = "deep options are offered below their intrinsic value"
IN_DOUBT = "the deep options disagree; pass --american or --european"


class Style(NamedTuple):
    """A style of exercise, with the reason for taking it."""

    name: str  # Empty if it is not stated.
    why: str
    is_assumed: bool = False  # Whether neither a record nor the quotes vouch for it.

    def note(self) -> Note:
        """Say which style was taken, and why."""
        if self.why == IN_DOUBT:
            return WarningNote(f"exercise is taken as {self.name.title()}: {self.why}.")
        return Note(f"Exercise is {self.name.title()}: {self.why}.")


def styles(cells: pd.Series) -> pd.Series:
    """Return `american`, `european` or nothing for each cell."""
    return cells.astype(str).str[:1].str.upper().map(_STYLES).fillna("")


def stated_style(rows: pd.DataFrame, options: ReadOptions) -> Style:
    """Return the style that the options or a column state. Its name is empty if none does."""
    if options.american or options.european:
        style = AMERICAN if options.american else EUROPEAN
        return Style(style, f"--{style} says so")
    found = set(styles(rows["style"].drop_duplicates())) - {""}
    if len(found) > 1:
        roots = sorted(set(rows["root"]) - {""})
        remedies = [Remedy({"underlying": root}) for root in roots if len(roots) > 1]
        remedies += [Remedy({style: True}) for style in (AMERICAN, EUROPEAN)]
        raise MendableError("The file mixes American and European options", remedies)
    return Style(max(found, default=""), "the file says so")


def inferred_style(quotes: pd.DataFrame, market: Market) -> Style:
    """Take the market's style if its record has one, and else weigh what the deep options show.

    They can also overrule it for US stocks and funds, whose tickers may stand for anything.
    """
    is_listed = market.exchange == "us" and market.exercise != EUROPEAN
    if market.exercise and not is_listed:
        return Style(market.exercise, f"options on {quotes['underlying'].max() or market.name} are")
    votes = exercise_votes(quotes[quotes["price"].notna()])
    odds = _ODDS_AGAINST_SYMBOLS if is_listed else 1
    if votes.european >= max(_FEWEST, odds * votes.american):
        return Style(EUROPEAN, UNDER_INTRINSIC)
    if is_listed:
        is_shown = market.exercise or votes.american >= _FEWEST or _deep_puts_hold(quotes)
        return Style(AMERICAN, "listed US options on stocks and funds are", not is_shown)
    if votes.american >= max(_FEWEST, _ODDS_AGAINST_SYMBOLS * votes.european):
        return Style(
            AMERICAN, "deep options rest on their intrinsic value, above their European worth"
        )
    if votes.american >= _FEWEST:
        return Style(EUROPEAN, IN_DOUBT)
    return Style(EUROPEAN, "nothing shows early exercise; see --american", is_assumed=True)


def _deep_puts_hold(quotes: pd.DataFrame) -> bool:
    """Return whether long, deep puts keep their intrinsic value, as European ones do not."""
    gain = quotes["strike"] - quotes["spot"]
    is_deep = (
        (quotes["type"] == "put") & (gain > _DEEP * quotes["spot"]) & (quotes["maturity"] > _LONG)
    )
    holds = (quotes["ask"].fillna(quotes["price"]) >= gain)[is_deep]
    return bool(holds.sum() >= max(_FEWEST, _ODDS_AGAINST_SYMBOLS * (~holds).sum()))


def intrinsic_value(quotes: pd.DataFrame, curves: Curves) -> NDArray:
    """Return what each contract pays if it is exercised now."""
    t = quotes["maturity"].to_numpy()
    level = curves.path(0 * t, t)
    return level * black.intrinsic(quotes["strike"] / level, quotes["type"] == "call")


def is_pinned(quotes: pd.DataFrame, curves: Curves) -> pd.Series:
    """Return whether each quote could be worth just its exercise, and so only bounds the vol."""
    intrinsic = intrinsic_value(quotes, curves)
    return (intrinsic > 0) & (quotes["bid"].fillna(quotes["price"]) <= intrinsic * (1 + 1e-9))


def european(quotes: pd.DataFrame) -> pd.DataFrame:
    """Return the quotes with the premium for early exercise taken out of their prices."""
    premium = quotes["exercise_premium"]
    return quotes.assign(
        exercise_premium=0.0, **{n: quotes[n] - premium for n in ("bid", "ask", "price")}
    )
