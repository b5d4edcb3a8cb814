"""Say what was assumed of a market that has no record, and warn where it would move the vols."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lvgp.errors import flag
from lvgp.market import black, tree
from lvgp.market.calendars import CLOSE, OPEN, last_year_known
from lvgp.market.curves import Curves
from lvgp.market.exercise import UNDER_INTRINSIC, Style
from lvgp.market.selection import is_out_of_the_money
from lvgp.market.timing import YEAR, time_after
from lvgp.market.venue import Venue
from lvgp.notes import Note, WarningNote
from lvgp.options.reading import ReadOptions
from lvgp.venues.record import AMERICAN, EUROPEAN

_NOTICEABLE = 0.001
"""A tenth of a vol point."""
_NEAR_THE_MONEY = 4  # The quotes of each expiry on which a shift in vol is measured.
_SESSION = (CLOSE - OPEN) / YEAR  # In years.


def market_notes(
    kept: pd.DataFrame, now: pd.Timestamp, venue: Venue, style: Style, curves: Curves
) -> Iterator[Note]:
    """Yield what was assumed of the market's settlement, exercise and holidays.

    `kept` are the clean quotes, with the column `settlement_is_assumed`.
    """
    outside = kept[is_out_of_the_money(kept)]
    distance = np.log(outside["strike"] / outside["forward"]).abs()
    near = outside[distance.groupby(outside["maturity"]).rank() <= _NEAR_THE_MONEY]
    name = kept["underlying"].max()
    # A US root that turns out European is an index, and those settle at either end of the day.
    is_unlisted_index = venue.market.is_default and style.why == UNDER_INTRINSIC
    unsure = near[near["settlement_is_assumed"] | (is_unlisted_index and now is not pd.NaT)]
    # What expires later on the day of the quotes did not settle at its open.
    unsure = unsure[unsure["maturity"] > _SESSION]
    if len(unsure):
        yield _of_settlement(unsure, name)
    if style.is_assumed and name and (shift := _shift_by_exercise(near, curves)) > _NOTICEABLE:
        other = AMERICAN if style.name == EUROPEAN else EUROPEAN
        yield (
            WarningNote(
                f"there is no record of how options on {name} are exercised, and the quotes "
                f"do not show it. {style.name.title()} is assumed; {other.title()} would "
                f"move vols by {100 * shift:.2f} points. Pass --american or --european."
            )
        )
    known = None if now is pd.NaT else last_year_known(venue.calendar, now.year)
    if known and time_after(now, [kept["maturity"].max()])[0].year > known:
        yield (
            WarningNote(
                f"the holidays of {venue.calendar} are known only to the end of {known}, so "
                "every later weekday is taken to trade. A newer exchange_calendars may have them."
            )
        )


def _of_settlement(quotes: pd.DataFrame, name: str) -> Note:
    """Say that the close was assumed, as a warning if the open would move the vols."""
    shorter = quotes["maturity"] - _SESSION
    shifts = quotes["implied_vol"] * (np.sqrt(quotes["maturity"] / shorter) - 1)
    shift = shifts.groupby(quotes["maturity"]).median().max()
    said = f"contracts{f' on {name}' if name else ''} are taken to settle at the close"
    if shift <= _NOTICEABLE:
        return Note(f"{said[0].upper()}{said[1:]}; see --settlement-time.")
    return WarningNote(
        f"{said}, though neither the file nor a record says so. At the open, vols would "
        f"be up to {100 * shift:.2f} points higher. Pass --settlement-time HH:MM."
    )


def _shift_by_exercise(near: pd.DataFrame, curves: Curves) -> float:
    """Return the most vol that early exercise is worth, near the money at the last expiry."""
    last = near[near["maturity"] == near["maturity"].max()]
    if last.empty:
        return 0.0
    vol = last["implied_vol"].to_numpy()
    root = np.sqrt(last["maturity"])
    vega = black.vega(last["strike"] / last["forward"], vol * root) * root
    return float(
        (tree.premiums(curves, last, vol) / (vega * last["forward"] * last["discount"])).max()
    )


def idle_options(options: ReadOptions, is_used: dict[str, bool]) -> Iterator[Note]:
    """Warn of each option that was given, though `is_used` says that the file has no use for it."""
    given = options.stated()
    for name in is_used:
        if name in given and not is_used[name]:
            yield WarningNote(f"{flag(name)} has no effect on this file.")
