"""Refuse markets whose underlying can pass zero, which local vol cannot describe."""

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.files.fields import VOLS
from lvgp.market.cleaning import Sieve
from lvgp.market.forwards import Carry
from lvgp.market.units import mids

_NOT_NEGATIVE = (
    "Local vol keeps the underlying above zero, so it would misprice this market. To fit it, add "
    "one amount to every strike and to the underlying, and to the strikes that you ask for."
)


def refuse_negative_markets(table: pd.DataFrame) -> None:
    """Refuse several negative strikes or forwards. One alone is a bad cell."""
    is_priced = (mids(table) > 0) | (table[VOLS] > 0).any(axis=1)
    strikes = table["strike"][is_priced & np.isfinite(table["strike"])]
    below = strikes[(strikes < 0) | ((strikes == 0) & (table["type"] == "put"))]
    levels = table["forward"].fillna(table["spot"])[is_priced]
    under_zero = levels[(levels < 0) & np.isfinite(levels)]
    if len(below) > 1:
        raise InputError(
            f"{len(below):,} quotes have zero or negative strikes, down to {below.min():g}. "
            f"{_NOT_NEGATIVE}"
        )
    if len(under_zero) > 1:
        raise InputError(
            f"The underlying has a negative price, {under_zero.median():g}. {_NOT_NEGATIVE}"
        )


def refuse_dear_puts(sieve: Sieve, carry: Carry) -> None:
    """Refuse options on futures whose puts cost more than their strikes."""
    if not carry.curves.futures:
        return
    dropped = sieve.dropped
    dear = dropped[(dropped["type"] == "put") & (dropped["price"] > dropped["strike"])]
    if dear["strike"].nunique() > 1:
        raise InputError(
            f"{len(dear):,} puts cost more than their strikes, so the market allows for negative "
            f"prices. {_NOT_NEGATIVE}"
        )
