"""Choose which of a chain's columns hold the quotes that are fitted."""

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.files.advice import MendableError, Remedy
from lvgp.files.fields import VOLS
from lvgp.files.layout import Layout
from lvgp.files.vocabulary import VALUES
from lvgp.notes import Note
from lvgp.options.reading import ReadOptions


def with_chosen_values(
    table: pd.DataFrame, layout: Layout, options: ReadOptions, notes: list[Note]
) -> pd.DataFrame:
    """Keep spreads, else a price, a mark or a settlement price, else vols. The rest is blanked.

    The `table` is of one date, since a vendor may have other columns filled on another.
    """
    table = table.copy()

    def has(*fields: str) -> bool:
        return all(table[field].notna().any() for field in fields)

    if has("bid", "ask") and not table["type_stated"].any() and _spreads_are_vols(table):
        table[["bid_vol", "ask_vol"]] = table[["bid", "ask"]]
        table[["bid", "ask", "mid"]] = np.nan
        notes.append(Note("Bids and asks are implied vols: they do not fall away from the money."))
    if not has("bid", "ask"):
        table["price"] = table["price"].fillna(table["mid"])
        if not has("price") and (table["settlement"] > 0).any():
            table["price"] = table["settlement"]
            notes.append(Note(f"Prices are the settlement prices, {layout.headers['settlement']}."))
    if has("bid", "ask") or has("price"):
        table[VOLS] = np.nan
    elif has("bid_vol", "ask_vol"):
        table["implied_vol"] = np.nan
    elif not has("implied_vol"):
        empty = [layout.headers[n] for n in VALUES if n in layout.headers and not has(n)]
        if named := [header for header in empty if header in options.column.values()]:
            raise InputError(f"The column {named[0]} holds no numbers; name another.")
        lasts = [Remedy({"column": {"price": layout.headers["last"]}})] if has("last") else []
        raise MendableError(
            "No prices were found: there must be both bid and ask, or price, or implied_vol", lasts
        )
    return table


def _spreads_are_vols(table: pd.DataFrame) -> bool:
    """Return whether bids and asks stay level on both sides, as only vols do."""
    quoted = table[table["bid"] > 0]
    verdicts = []
    for _, expiry in quoted.groupby(["expiry", "maturity", "days"], dropna=False):
        expiry = expiry.sort_values(["strike", "moneyness"])
        asks = expiry["ask"].to_numpy()
        strikes = expiry["strike"].fillna(expiry["moneyness"])
        if len(asks) >= 3:
            level = min(asks[0], asks[-1]) > 0.4 * np.median(asks)
            # Over a few strikes near the money, a price still moves far faster than any skew.
            elasticity = np.log(asks[-1] / asks[0]) / np.log(strikes.max() / strikes.min())
            steep = abs(elasticity) > 10 and (np.diff(asks) * elasticity > 0).all()
            verdicts.append(level and not steep and asks.max() < 12 * asks.min())
    return bool(verdicts) and bool(np.mean(verdicts) > 0.7)
