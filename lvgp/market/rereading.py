"""Read `Quotes` again under new options, so that they give what their file would have."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.errors import flag
from lvgp.market import black
from lvgp.market.edits import is_whole, reconciled
from lvgp.market.quotes import Quotes, Reading
from lvgp.notes import WarningNote
from lvgp.options.reading import A_TABLE, FormatOptions, ReadOptions
from lvgp.untyped import JsonObject

_SETTLED_BY_READING = {
    *(entry.name for entry in fields(FormatOptions)),
    *("vol_unit", "matrix_rows", "underlying", "maturity_unit", "strike_unit", "price_unit"),
    *("delta_convention", "atm_convention", "butterfly", "expiry_rule", "settlement_time"),
}
"""These options are about the file, so they can no longer change its quotes."""
_STILL_OF_USE = {"date_order", "decimal"}
"""These also tell how an event, or a table of rates or dividends, is written."""
_MOVING_FORWARDS = {"spot", "rate", "dividend", "dividends"}


class Rereading(NamedTuple):
    """A table of quotes, and the options under which it must be read again."""

    table: Quotes
    options: JsonObject | None  # None if the table serves as it stands.

    def completed(self, read: Callable[[], Quotes]) -> Quotes:
        """Return the result of the second reading, with the record of both."""
        quotes = read()
        first = self.table.reading
        second = quotes.reading
        quotes.reading = replace(
            first,
            notes=tuple(dict.fromkeys(first.notes + second.notes)),
            dropped=pd.concat([first.dropped, second.dropped], ignore_index=True),
            unusable=pd.concat([first.unusable, second.unusable], ignore_index=True),
            options=first.options | second.options,
            zone=second.zone if "calendar" in second.options else first.zone,
            given_carry=second.given_carry if self._frees_forwards else first.given_carry,
        )
        return quotes

    @property
    def _frees_forwards(self) -> bool:
        return bool(_MOVING_FORWARDS.intersection(self.options or ()))


def plan_rereading(quotes: Quotes, keywords: JsonObject) -> Rereading:
    """Decide whether quotes serve as they stand under these options, or how to reread them."""
    stated = ReadOptions(**keywords).stated()
    before = quotes.reading.options
    new = {
        name: value
        for name, value in keywords.items()
        if stated.get(name) != before.get(name) or stated.get(name) == A_TABLE
    }
    changes = {name: value for name, value in new.items() if name not in _SETTLED_BY_READING}
    was_whole = is_whole(quotes)
    quotes = reconciled(quotes) if was_whole else quotes.copy()
    idle = [name for name in new if name not in changes and name in stated.keys() - _STILL_OF_USE]
    if str(stated.get("underlying")).upper() == quotes.reading.underlying and "underlying" in idle:
        idle.remove("underlying")
    notes = [
        WarningNote(f"{flag(name)} has no effect on quotes that were already read.")
        for name in idle
    ]
    quotes.reading = replace(quotes.reading, notes=(*quotes.reading.notes, *notes))
    if was_whole and not changes:
        return Rereading(quotes, None)
    kept = {"min_days": before.get("min_days", ReadOptions.min_days)}
    kept |= {name: keywords[name] for name in _STILL_OF_USE & keywords.keys()}
    if was_whole and _MOVING_FORWARDS & changes.keys():
        kept |= {
            name: before[name] for name in ("dividend", "margined", "parity") if name in before
        }
        quotes = _with_given_carry(quotes, changes)
    return Rereading(quotes, kept | changes)


def _with_given_carry(quotes: Quotes, changes: JsonObject) -> Quotes:
    """Take out the forwards and the spot that the first reading found, so that they are found anew.

    A forward that the file gave, or that the user has edited since, stays.
    """
    reading: Reading = quotes.reading
    if reading.given_carry is None:
        return quotes
    given = reading.given_carry.reindex(quotes["maturity"]).set_axis(quotes.index)
    is_as_found = np.isclose(given["forward_found"], quotes["forward"], rtol=1e-12)
    was_found = given["forward"].isna() & is_as_found
    table = quotes.assign(
        forward=quotes["forward"].mask(was_found),
        forward_sd=quotes["forward_sd"].mask(was_found),
        dividend=given["dividend"],
        spot=quotes["spot"].mask(was_found & given["spot"].isna()),
    )
    if quotes["futures"].iloc[0]:  # Each expiry had its own underlying.
        table["spot"] = given["spot"].where(was_found, table["spot"])
    if reading.is_in_vols:
        european = quotes[["bid", "ask"]].sub(quotes["exercise_premium"], axis=0)
        vols = {f"{n}_vol": black.table_implied_vol(quotes, european[n]) for n in european}
        table = table.assign(**vols, bid=np.nan, ask=np.nan, price=np.nan)
        table["spot"] = table["spot"].fillna(quotes["spot"])
    if not was_found.all() and "dividend" not in changes:
        named = " and ".join(flag(name) for name in changes if name in _MOVING_FORWARDS)
        note = WarningNote(f"the forwards were given, so {named} cannot move them; see --parity.")
        table.reading = replace(reading, notes=(*reading.notes, note))
    return table
