"""Audit a chain: the arbitrages at its bids and asks, and the forwards that are out of line."""

import warnings
from typing import Unpack

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.errors import worded
from lvgp.files.sources import Source
from lvgp.market import leftovers
from lvgp.market.arbitrages import RATE_MARGIN, Carries, Trade, find_arbitrages
from lvgp.market.curves import Curves
from lvgp.market.exercise import european
from lvgp.market.parity import implied_forward, pairs_by_expiry
from lvgp.market.quotes import LISTED, Quotes
from lvgp.market.reader import read_quotes
from lvgp.market.reasons import STALE, Reason, dropped_for
from lvgp.market.timing import expiry_dates
from lvgp.options.keywords import ReadKeywords, with_keywords
from lvgp.options.reading import ReadOptions
from lvgp.untyped import JsonObject
from lvgp.venues.record import AMERICAN

_COLUMNS = [
    *("kind", "expiry", "maturity", "strike", "type", "profit"),
    *("forward", "expected_forward", "description", "legs"),
]
_SMALLEST_GAP = 2e-4
"""A forward is never out of line by less than this share of it."""
_FORWARD_SDS = 3.0  # A calendar spread must be profitable with the forward this many sds off.
_UNKNOWN_CARRY = 0.05
"""How far the dividend yield may be off, where no put-call parity shows it."""
_DOUBTED = (
    *STALE,
    Reason.CROSSED,
    Reason.NO_TIME_VALUE,
    Reason.DEAR_CALL,
    Reason.DEAR_PUT,
    Reason.HIGH_VOL,
)
"""A quote that was dropped for one of these could still be traded, and is blamed first."""


@with_keywords(ReadOptions)
def audit(source: Source, **options: Unpack[ReadKeywords]) -> pd.DataFrame:
    """List the arbitrages at a chain's bids and asks, and its forwards that are out of line.

    Quotes that a fit would drop as stale or crossed are audited too. So are a file's shortest
    expiries, unless `min_days` is given. Fees, margin and the quotes' sizes are left out.

    Args:
        source: A chain, as `lvgp.read_quotes` takes it.

    Returns:
        A row for each quote that is out of line, with its best trade, largest `profit` first. The
        `kind` is `crossed`, `vertical`, `butterfly`, `box` or `calendar`; `description` says what
        to trade, and `legs` lists the same. Rows of the kind `forward` come last, with put-call
        parity's `forward` beside the `expected_forward`. The attribute `warnings` says what could
        not be audited.

    Raises:
        InputError: If the file cannot be read, or needs an option.
    """
    if not isinstance(source, Quotes):
        options.setdefault("min_days", 0)
    quotes = read_quotes(source, **options)
    curves = Curves.from_quotes(quotes)
    stamp = quotes["stamp"].iloc[0]
    forwards = _forwards(quotes, curves)
    live = _live_quotes(quotes, curves)
    is_american = quotes["exercise"].iloc[0] == AMERICAN
    trades = find_arbitrages(live, is_american, _carries(quotes, curves, forwards))
    contracts = live.assign(expiry=expiry_dates(stamp, live["maturity"])).to_dict("records")
    rows = [_trade_row(trade, contracts[culprit], contracts) for culprit, trade in trades]
    rows.sort(key=lambda row: -row["profit"])
    wrong = forwards[forwards["description"] != ""].reset_index()
    rows += wrong.assign(kind="forward", expiry=expiry_dates(stamp, wrong["maturity"])).to_dict(
        "records"
    )
    table = pd.DataFrame(rows, columns=_COLUMNS)
    table.attrs["warnings"] = [worded(text) for text in _not_audited(quotes)]
    for text in table.attrs["warnings"]:
        warnings.warn(text, stacklevel=2)
    return table


def _live_quotes(quotes: Quotes, curves: Curves) -> pd.DataFrame:
    """Return every quote that could be traded, including those that a fit would drop."""
    dropped = quotes.dropped
    dropped = dropped[dropped_for(dropped, *_DOUBTED, Reason.NO_BID, Reason.NO_ASK)]
    # Quotes on another price of the underlying, as before a split, are on another contract.
    dropped = dropped[dropped["reason"] != Reason.FOREIGN_STRIKE]
    dropped = dropped[LISTED].assign(is_doubted=dropped_for(dropped, *_DOUBTED))
    parts = pd.DataFrame(quotes)[LISTED].assign(is_doubted=False), dropped
    live = pd.concat([part for part in parts if len(part)])
    live = live[live["type"].isin(["call", "put"])].drop_duplicates(["maturity", "strike", "type"])
    return live.assign(discount=curves.discount(live["maturity"])).reset_index(drop=True)


def _not_audited(quotes: Quotes) -> list[str]:
    """Say which quotes could not be audited."""
    found = []
    if count := int(quotes["bid"].isna().sum()):
        found.append(f"{count:,} quotes have no bid and ask, so no arbitrage is sought in them.")
    if count := int(dropped_for(quotes.dropped, Reason.TOO_SHORT).sum()):
        found.append(f"{count:,} quotes are not audited, since they expire within --min-days.")
    return found


def _forwards(quotes: Quotes, curves: Curves) -> pd.DataFrame:
    """Return parity's `forward` by maturity, and where it is out of line a `description` of how."""
    foreign = quotes.dropped[quotes.dropped["reason"] == Reason.FOREIGN_EXPIRY]
    priced = pd.concat(
        [part[LISTED] for part in (pd.DataFrame(european(quotes)), foreign) if len(part)]
    )
    rows = [
        (t, *implied_forward(pairs, float(curves.discount(t))), pairs.error.min())
        for t, pairs in pairs_by_expiry(priced).items()
    ]
    table = pd.DataFrame(rows, columns=["maturity", "forward", "sd", "spread"], dtype=float)
    table = table[table["forward"] > 0].set_index("maturity")
    t = table.index.to_numpy()
    forward = table["forward"].to_numpy()
    expected = curves.forward(t)
    gaps = np.abs(forward - expected)
    is_apart = gaps > np.maximum(table["spread"].to_numpy(), _SMALLEST_GAP * forward)
    is_apart &= np.isin(t, _with_given_forwards(quotes))
    is_stray = np.isin(t, foreign["maturity"])
    given = quotes.reading.given_carry
    if not curves.futures and len(t) >= leftovers.FEWEST_EXPIRIES:
        discounted = forward * curves.discount(t)
        has_spot = given is None or given["spot"].notna().any()
        errors = np.maximum(table["sd"], table["spread"] / leftovers.SCORE).to_numpy() / forward
        steps = leftovers.Steps.of(curves.spot, t, discounted, errors, _SMALLEST_GAP)
        is_stray |= np.any(steps.out_of_line(has_spot), axis=0)
        if is_stray.any() and not is_stray.all():
            line = np.exp(np.interp(t, t[~is_stray], np.log(discounted[~is_stray])))
            expected = np.where(is_stray, line / curves.discount(t), expected)
    against = np.select([is_stray, is_apart], ["the other expiries imply", "was given"], "")
    descriptions = [
        f"Put-call parity gives a forward of {own:,.6g}, which is {abs(own / usual - 1):.2%} "
        f"{'above' if own > usual else 'below'} the {usual:,.6g} that {source}."
        if source
        else ""
        for own, usual, source in zip(forward, expected, against, strict=True)
    ]
    return table.assign(expected_forward=expected, description=descriptions, is_stray=is_stray)


def _with_given_forwards(quotes: Quotes) -> NDArray:
    """Return the maturities whose forward is the file's or the user's, and not parity's own."""
    reading = quotes.reading
    own = pd.DataFrame(quotes).groupby("maturity")["forward"].median()
    if reading.given_carry is None or "dividend" in reading.options or quotes["futures"].any():
        return own.index.to_numpy()
    given = reading.given_carry.reindex(own.index)
    is_given = given[["forward", "dividend"]].notna().any(axis=1) & (
        "parity" not in reading.options
    )
    is_edited = ~np.isclose(given["forward_found"], own, rtol=1e-12)
    return own.index[is_given | is_edited].to_numpy()


def _carries(quotes: Quotes, curves: Curves, forwards: pd.DataFrame) -> Carries | None:
    """Return what lets expiries hedge each other, or None on futures.

    Forwards come from parity where it gives them, since they are what the options trade on.
    """
    if curves.futures:
        return None
    own = pd.DataFrame(quotes).groupby("maturity")[["forward", "forward_sd"]].median()
    implied = forwards.reindex(own.index)
    forward = implied["forward"].fillna(own["forward"]).mask(implied["is_stray"].eq(True))
    doubt = _FORWARD_SDS * implied["sd"].fillna(own["forward_sd"]) / forward
    floor = pd.Series(curves.floor(own.index), own.index)
    return Carries(forward, floor, doubt, RATE_MARGIN if len(forwards) else _UNKNOWN_CARRY)


def _trade_row(trade: Trade, culprit: dict, contracts: list[dict]) -> JsonObject:
    """Describe a trade as one row of the audit, under the quote that is to blame."""
    terms = ("expiry", "maturity", "strike", "type")
    legs = []
    steps = []
    for place, quantity in zip(trade.places, trade.quantities, strict=True):
        quote = contracts[place]
        price = quote["ask" if quantity > 0 else "bid"]
        legs.append({n: quote[n] for n in terms} | {"quantity": float(quantity), "price": price})
        when = quote["expiry"] or f"{quote['maturity']:.4g}-year"
        steps.append(
            f"{'buy' if quantity > 0 else 'sell'} {abs(quantity):.4g} of the {when} "
            f"{quote['strike']:g} {quote['type']} at {price:.6g}"
        )
    if trade.cash:
        steps.append(f"{'lend' if trade.cash > 0 else 'borrow'} {abs(trade.cash):.6g}")
    description = "; ".join(steps).capitalize() + "."
    found = {"kind": trade.kind, "profit": float(trade.profit), "description": description}
    return {name: culprit[name] for name in terms} | found | {"legs": legs}
