"""Whether a chain's options are American or European, and why."""

from typing import Any

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.files.symbols import INDEX_ROOTS
from lvgp.market import black
from lvgp.market.curves import Curves
from lvgp.market.intrinsic import exercise_votes
from lvgp.settings import ReadOptions

AMERICAN, EUROPEAN = "american", "european"
_STYLES = {"A": AMERICAN, "E": EUROPEAN}
# Cash-settled US index options. The other listed US options, and OEX, are American.
_EUROPEAN_ROOTS = (
    *INDEX_ROOTS,
    *("VIXW", "XSP", "XEO", "MRUT", "XND", "NQX", "NANOS", "SPESG", "SPEQX", "MXEA", "MXEF"),
    *("RUI", "RLG", "RLV", "SOX", "OSX", "XAU", "HGX", "UTY", "BKX", "CBTX", "MBTX"),
    *("NIFTY", "BANKNIFTY", "FINNIFTY", "SENSEX", "SX5E", "DAX", "BTC", "ETH"),
)
_AMERICAN_ROOTS = ("SPY", "QQQ", "IWM", "DIA", "OEX")
_FEWEST = 3
_ODDS_AGAINST_SYMBOLS = 4
"""Quotes overturn what the symbols suggest only by this many votes to one."""
IN_DOUBT = "the deep options disagree; pass --american or --european"


def styles(cells: pd.Series) -> pd.Series:
    """`american`, `european`, or empty."""
    return cells.astype(str).str[:1].str.upper().map(_STYLES).fillna("")


def stated_style(rows: pd.DataFrame, options: ReadOptions) -> tuple[str, str]:
    """From the options, else the column; empty if neither says."""
    if options.american or options.european:
        style = AMERICAN if options.american else EUROPEAN
        return style, f"--{style} says so"
    found = set(styles(rows["style"])) - {""}
    if len(found) > 1:
        raise InputError(
            "The file mixes American and European options; choose a root with --underlying, or "
            "treat all alike with --american or --european."
        )
    return max(found, default=""), "the file says so"


def inferred_style(quotes: pd.DataFrame) -> tuple[str, str]:
    """Weigh the symbols and the venue against what the deep calls and puts show."""
    root, venue = quotes["underlying"].max(), quotes["venue"].max()
    if root in _EUROPEAN_ROOTS or venue not in ("", "us"):
        return EUROPEAN, f"options on {root} are"
    votes = exercise_votes(quotes[quotes["price"].notna()])
    is_listed = venue == "us" or root in _AMERICAN_ROOTS
    odds = _ODDS_AGAINST_SYMBOLS if is_listed else 1
    if votes.european >= max(_FEWEST, odds * votes.american):
        return EUROPEAN, "deep options are offered below their intrinsic value"
    if is_listed:
        return AMERICAN, "listed US options on stocks and funds are"
    if votes.american >= max(_FEWEST, _ODDS_AGAINST_SYMBOLS * votes.european):
        return AMERICAN, "deep options rest on their intrinsic value, above their European worth"
    if votes.american >= _FEWEST:
        return EUROPEAN, IN_DOUBT
    return EUROPEAN, "nothing shows early exercise; see --american"


def intrinsic_value(quotes: pd.DataFrame, curves: Curves) -> np.ndarray:
    """What exercise pays now."""
    t = quotes["maturity"].to_numpy()
    level = curves.path(0 * t, t)
    return level * black.intrinsic(quotes["strike"] / level, quotes["type"] == "call")


def is_pinned(quotes: pd.DataFrame, curves: Curves) -> pd.Series:
    """Whether a quote could be worth just what exercise pays, and so only bounds the vol."""
    intrinsic = intrinsic_value(quotes, curves)
    return (intrinsic > 0) & (quotes["bid"].fillna(quotes["price"]) <= intrinsic * (1 + 1e-9))


def european(quotes: Any) -> Any:
    """With the premium taken out of bids, asks and prices."""
    premium = quotes["exercise_premium"]
    return quotes.assign(
        exercise_premium=0.0, **{n: quotes[n] - premium for n in ("bid", "ask", "price")}
    )
