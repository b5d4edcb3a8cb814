"""Judge a book's own marks against the band."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.market import black, tree
from lvgp.market.reasons import STALE, Reason, dropped_for
from lvgp.runs.run import Run
from lvgp.valuation.positions import Position, vanilla_table
from lvgp.venues.record import AMERICAN

_SAME_EXPIRY = 0.1 / 365
"""Less than lies between the open and the close, and more than a maturity is rounded by."""
_CONTRACT = ["maturity", "strike", "type"]
_ROUNDING = 1e-9
_LIVE = (Reason.TOO_SHORT, Reason.NO_BID, Reason.NO_TIME_VALUE, Reason.ONE_TICK)
"""The reasons for which a quote is not fitted, though its market is sound."""


def judge_marks(
    posterior: Run, positions: Sequence[Position], table: pd.DataFrame, units: NDArray
) -> pd.DataFrame:
    """Return the columns that judge the `mark` of each valued position in `table`."""
    ends = table[["value_low", "value_high"]].to_numpy() / np.where(units, units, np.nan)[:, None]
    # A position of no units has no band of its own, and no money at stake.
    ends = np.where(np.isnan(ends), table[["price"]].to_numpy(), np.sort(ends, axis=1))
    low, high = _with_spreads(ends[:, 0], ends[:, 1], _quotes_of(posterior, positions))
    marks = table["mark"].to_numpy(float)
    slack = _ROUNDING * np.maximum(np.abs(low), np.abs(high))
    sides = [marks > high + slack, marks < low - slack]
    status = np.select([*sides, np.isfinite(marks)], ["above", "below", "inside"], "")
    outside = np.select(sides, [marks - high, low - marks], 0 * marks)
    return pd.DataFrame(
        {
            "mark_low": low,
            "mark_high": high,
            "mark_status": status.astype(object),
            "mark_gap": outside * np.abs(units),
            "mark_excess": (marks - table["price"]) * units,
        },
        table.index,
    )


def _with_spreads(low: NDArray, high: NDArray, quotes: pd.DataFrame) -> tuple[NDArray, NDArray]:
    """Return the prices that are no exception, for each position's band and its quote if any."""
    bid = quotes["bid"].to_numpy()
    ask = quotes["ask"].to_numpy()
    quotes = quotes.assign(reason=quotes["reason"].fillna("").astype(str))
    # A stale quote still shows how wide its market is, though not where it stands.
    half = np.where(dropped_for(quotes, *STALE), (ask - bid) / 2, np.nan)
    bid = np.where(half >= 0, low - half, bid)
    ask = np.where(half >= 0, high + half, ask)
    # The fit did not see an expiry that is too short, so its live quote is the better evidence.
    is_unseen = dropped_for(quotes, Reason.TOO_SHORT).to_numpy() & (ask > bid)
    return np.where(is_unseen, bid, np.fmin(low, bid)), np.where(is_unseen, ask, np.fmax(high, ask))


def _quotes_of(posterior: Run, positions: Sequence[Position]) -> pd.DataFrame:
    """Return each position's `bid` and `ask` in the chain, and any `reason` it was dropped."""
    places = [i for i, held in enumerate(positions) if held.contract.priced_by == "forward"]
    wanted = vanilla_table([positions[place] for place in places]).assign(place=places)
    found = [pd.DataFrame({"bid": [], "ask": [], "reason": []})]
    for style, own in wanted.groupby("exercise"):
        if style == AMERICAN and posterior._terms.exercise != AMERICAN:
            continue
        chain = _chain(posterior, style == AMERICAN)
        own, chain = (
            x.assign(strike=x["strike"].round(6), type=x["type"].astype(object)).sort_values(
                "maturity"
            )
            for x in (own, chain)
        )
        matched = pd.merge_asof(
            own,
            chain,
            on="maturity",
            by=["strike", "type"],
            direction="nearest",
            tolerance=_SAME_EXPIRY,
        )
        found.append(matched.set_index("place")[["bid", "ask", "reason"]])
    return pd.concat(found[1:] or found).reindex(range(len(positions)))


def _chain(posterior: Run, is_american: bool) -> pd.DataFrame:
    """Return the run's quotes in one style. A price with no spread is its own bid and ask."""
    dropped = posterior.dropped
    dropped = dropped[dropped_for(dropped, *_LIVE, *STALE)]
    is_dropped = posterior.listed.set_index(_CONTRACT).index.isin(
        posterior.dropped[~dropped_for(posterior.dropped, Reason.DUPLICATE)]
        .set_index(_CONTRACT)
        .index
    )
    kept = posterior.listed[~is_dropped]
    if is_american:
        kept = pd.concat([posterior.fitted, _with_premiums(posterior, kept)])
    chain = pd.concat([kept.assign(reason=""), dropped]).drop_duplicates(_CONTRACT)
    bid = chain["bid"].fillna(chain["price"]).fillna(0.0)
    chain = chain.assign(bid=bid, ask=chain["ask"].fillna(chain["price"]))
    is_sound = (chain["ask"] >= chain["bid"]) & (chain["ask"] > 0) & (chain["maturity"] > 0)
    return chain.loc[is_sound, [*_CONTRACT, "bid", "ask", "reason"]]


def _with_premiums(posterior: Run, quotes: pd.DataFrame) -> pd.DataFrame:
    """Put back the premium for early exercise, which a run's listed quotes are stored without."""
    curves = posterior.knots.curves
    t = quotes["maturity"].to_numpy()
    priced = quotes.assign(forward=curves.forward(t), discount=curves.discount(t))
    vols = np.nan_to_num(black.table_implied_vol(priced, quotes["price"]))
    premium = tree.premiums(curves, quotes, vols)
    return quotes.assign(**{side: quotes[side] + premium for side in ("bid", "ask", "price")})


def mark_figures(table: pd.DataFrame) -> dict:
    """Return the totals of a table whose marks are judged, and its exceptions, largest first."""
    exceptions = table[table["mark_status"].isin(["above", "below"])]
    return {
        "marks": int(table["mark"].notna().sum()),
        "mark_exceptions": len(exceptions),
        "mark_gap": float(exceptions["mark_gap"].sum()),
        "mark_excess": float(table["mark_excess"].sum()),
        "exceptions": exceptions.sort_values("mark_gap", ascending=False, kind="stable"),
    }


def mark_doubts(table: pd.DataFrame) -> list[str]:
    """Say so if the marks look like something other than the prices of one unit."""
    priced = table[(table["mark"].abs() > 0) & (table["price"].abs() > 0)]

    def distance(expected: pd.Series) -> float:
        return float(np.abs(np.log((priced["mark"] / expected).abs())).median())

    readings = {
        "the values of whole positions": priced["value"],
        "prices times the multiplier": priced["price"] * priced.get("multiplier", 1.0),
        "percentages": priced["price"] * 100,
    }
    if priced.empty or distance(priced["price"]) < np.log(2):
        return []
    likeliest = min(readings, key=lambda name: distance(readings[name].replace(0, np.inf)))
    if distance(readings[likeliest].replace(0, np.inf)) > np.log(1.5):
        return []
    return [f"The marks look like {likeliest}, but each is taken as the price of one unit."]
