"""The spots between two runs: the runs' own, and those of a table that the user gives."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.contracts.history import SAME_TIME, History
from lvgp.errors import InputError
from lvgp.files.columns import Columns
from lvgp.files.layout import read_layout
from lvgp.files.side_files import read_side_file, side_file_notes
from lvgp.files.sources import Source
from lvgp.files.vocabulary import Meaning, key
from lvgp.market.contract_table import years_of_times
from lvgp.market.curves import Dividends
from lvgp.market.days import Schedule
from lvgp.market.timing import Dating, time_after
from lvgp.options.reading import ReadOptions
from lvgp.untyped import Given

Spots: TypeAlias = Source | Mapping[Given, float] | pd.Series
_LEVELS = "spot", "last", "price", "settlement", "mid"
"""The first of these that a table has is the spot. `close` is a spelling of `last`."""
_TIMES = "date", "days", "maturity"
_EXTREMES = {"high": "high", "pxhigh": "high", "low": "low", "pxlow": "low"}
_FAR_FROM_THE_RUNS = 3.0
"""A spot that is this many times the first run's, or under its inverse, is of something else."""
_NEAR = 0.51
"""In trading days. A known spot this near stands for a fixing on another date."""
_AN_HOUR = 1 / 365 / 24


def read_spots(
    source: Spots | None, dating: Dating, first: float, options: ReadOptions
) -> tuple[pd.DataFrame, list[str]]:
    """Return `time` in years, `spot`, `low` and `high`, and warnings. `first` is the run's spot."""
    if source is None:
        return pd.DataFrame(columns=["time", "spot", "low", "high"], dtype=float), []
    if isinstance(source, Mapping) and any(np.ndim(column) for column in source.values()):
        source = pd.DataFrame(source)
    elif isinstance(source, Mapping | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["date", "spot"])
    return read_side_file("--spots", partial(_table, source, dating, first), options)


def _own_meaning(header: Given, sample: list) -> Meaning | None:
    """Recognise the headers that only a table of spots has."""
    if key(header) in ("fixing", "level"):
        return Meaning("spot")
    return Meaning(_EXTREMES[key(header)]) if key(header) in _EXTREMES else None


def _table(
    source: Source, dating: Dating, first: float, options: ReadOptions
) -> tuple[pd.DataFrame, list[str]]:
    """Read and check a table of spots."""
    layout = read_layout(source, options, _LEVELS, _own_meaning)
    level = next(name for name in _LEVELS if name in layout.table)
    time = next((name for name in _TIMES if name in layout.table), None)
    if time is None:
        raise InputError("A column `date` is needed beside the spot.")
    columns = Columns(layout, options, (level, "low", "high", "days", "maturity"))
    when = columns.times(columns.cells(time))
    if time == "date" and when["stamp"].isna().any():
        when = when.assign(number=np.nan, tenor=np.nan)
    years = years_of_times(when.assign(number=when["number"] * columns.years_in_unit(time)), dating)
    spots, lows, highs = map(columns.numbers, (level, "low", "high"))
    is_unread = sum((columns.cells(n) != "") & columns.numbers(n).isna() for n in ("low", "high"))
    for is_wrong, problem in (
        (years.isna(), "has an unreadable date"),
        (years.round(8).duplicated(), "repeats a date"),
        (~(spots > 0) | (is_unread > 0), "is not a positive number"),
        ((lows > spots) | (highs < spots) | (lows <= 0), "lies outside its low and high"),
        (columns.text["overfull"], "has more cells than the header"),
    ):
        if is_wrong.any():
            raise InputError(f"The spot on line {columns.text['row'][is_wrong].iloc[0]} {problem}.")
    nearest = spots[years.abs().idxmin()]
    if not 1 / _FAR_FROM_THE_RUNS < nearest / first < _FAR_FROM_THE_RUNS:
        raise InputError(f"It has a spot of {nearest:g}, where the first run has {first:g}.")
    table = pd.DataFrame({"time": years, "spot": spots, "low": lows, "high": highs})
    notes = side_file_notes("--spots", columns, {level, time, "low", "high"})
    return table.sort_values("time"), [note.text[0].upper() + note.text[1:] for note in notes]


@dataclass
class KnownSpots:
    """One asset's spots from a first run's stamp to a second's, and what was assumed of them."""

    table: pd.DataFrame  # As `read_spots` gives it, from time zero on.
    dating: Dating  # Of the first run.
    stand_ins: dict[float, float]
    """The times whose fixing was taken from another time of day, each with that other time."""

    @classmethod
    def between(
        cls, first: float, last: float | None, years: float, given: pd.DataFrame, dating: Dating
    ) -> "KnownSpots":
        """Join the runs' spots to the `given` ones. `last` is None if the second run lacks it."""
        within = given[(given["time"] > SAME_TIME) & (given["time"] <= years + SAME_TIME)]
        rows = [[0.0, first, np.nan, np.nan], *within.to_numpy().tolist()]
        rows += [] if last is None else [[years, last, np.nan, np.nan]]
        table = pd.DataFrame(rows, columns=given.columns)
        return cls(table.assign(time=table["time"].clip(upper=years)), dating, {})

    def trading_days(self, times: NDArray) -> NDArray:
        """Return the trading days from the first run to each time."""
        days = Schedule(self.dating.stamp, self.dating.calendar).days(times)
        return (days.session + days.night) / 2

    def name(self, time: float) -> str:
        """Return a time as a message names it."""
        if self.dating.stamp is pd.NaT:
            return f"day {365 * time:.4g}"
        return f"{time_after(self.dating.stamp, [time])[0]:%Y-%m-%d %H:%M}"

    def fixing(self, time: float) -> float:
        """Return the nearest spot of that date, or else one within half a trading day."""
        times = self.table["time"].to_numpy()
        apart = np.abs(self.trading_days(times) - self.trading_days(np.array([time])))
        is_usable = apart < _NEAR
        if self.dating.stamp is not pd.NaT:
            dates = time_after(self.dating.stamp, np.r_[time, times]).normalize()
            is_same_date = np.asarray(dates[1:] == dates[0])
            is_usable = is_same_date if is_same_date.any() else is_usable
        if not is_usable.any():
            raise InputError(
                f"The book needs the spot at {self.name(time)}, which neither run has. Give it "
                "with --spots, as a table of date and spot."
            )
        # Of two at one time, the user's comes first, since a run's may be only implied.
        place = np.where(is_usable, np.abs(times - time).round(9), np.inf).argmin()
        if abs(times[place] - time) > _AN_HOUR:
            self.stand_ins[time] = float(times[place])
        return float(self.table["spot"].iloc[place])

    def history(self, years: float, dividends: Dividends) -> History:
        """Return the spot's path over `years`, with the `dividends` that were paid on it."""
        table = self.table
        if table["time"].iloc[-1] < years:
            table = pd.concat([table, table.tail(1).assign(time=years)])
        times = table["time"].to_numpy()
        spots = table["spot"].to_numpy()
        lows, highs = (table[name].fillna(table["spot"]).to_numpy() for name in ("low", "high"))
        steps = np.searchsorted(times + SAME_TIME, dividends.times)
        paid = np.bincount(steps, dividends.amounts, len(times)).astype(float)
        return History(times, spots, lows, highs, paid, self.fixing)

    def longest_gap(self) -> float:
        """Return the most trading days between one known spot and the next."""
        return float(np.diff(self.trading_days(self.table["time"].to_numpy())).max(initial=0.0))

    def chance_of_a_touch(self, level: float, until: float, variances: NDArray) -> float:
        """Return a Brownian bridge's chance of a touch, in the steps with no low or high.

        Only steps before `until` count.

        `variances` are those of the log of the spot, from the start to each known time.
        """
        distances = np.log(self.table["spot"].to_numpy() / level)
        is_unseen = self.table["low" if distances[0] > 0 else "high"].isna().to_numpy()[1:]
        is_unseen = is_unseen & (self.table["time"].to_numpy()[:-1] < until)
        products = np.maximum(distances[1:] * distances[:-1], 0)
        chances = np.exp(-2 * products / np.maximum(np.diff(variances), 1e-300))
        return float(1 - np.prod(1 - chances[is_unseen]))
