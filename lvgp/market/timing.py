"""The one rule that turns a stamp and a contract into time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.files.numbers import by_value
from lvgp.market.calendars import NONE, sessions
from lvgp.options.limits import MAX_MATURITY
from lvgp.untyped import Foreign
from lvgp.venues.record import AT_THE_CLOSE, AT_THE_OPEN, WEEKDAYS, settles_at_the_open

YEAR = pd.Timedelta(days=365)
DAY = pd.Timedelta(days=1)
_LAST_SATURDAY_EXPIRY = "2015-02-15"


def time_of_day(text: str) -> pd.Timedelta:
    """Read HH:MM as the time since midnight."""
    return pd.Timedelta(f"{text}:00")


def settles_in_the_morning(rows: pd.DataFrame) -> pd.Series:
    """Return whether each contract's root, or else its own flag, says so."""
    is_flagged = rows["morning"].isin(["1", "1.0", "TRUE", "AM"])
    return by_value(rows["root"], settles_at_the_open) | is_flagged


def settlement_times(
    expiry: pd.Series, morning: pd.Series, hours: str, year: int, usual: str = AT_THE_CLOSE
) -> pd.Series:
    """Return the open of each expiry's day if it is a `morning` one, and else the `usual` time.

    That is as `Market.settlement` has it. A day without trading keeps the usual hours.
    """
    known = sessions(hours, year)
    days = pd.DatetimeIndex(expiry)
    index = known.on_or_before(days)
    opens, closes = (times - known.days for times in (known.opens, known.closes))
    # Until 2015, US options formally expired on the Saturday after they settled.
    trades = (known.days[index] == days) | is_formal_saturday(expiry).to_numpy()
    if usual in (AT_THE_OPEN, AT_THE_CLOSE):
        clock = np.where(trades, closes[index], closes[:250].median().to_numpy())
    else:
        clock = np.full(len(days), time_of_day(usual).to_numpy())
    day = days.where(~trades, known.days[index])
    is_early = morning | (usual == AT_THE_OPEN)
    return pd.Series(day + np.where(is_early, opens[index], clock), expiry.index)


def is_formal_saturday(expiry: pd.Series) -> pd.Series:
    """Return whether each expiry is a Saturday on which US monthly options expired."""
    third = expiry.dt.day.between(16, 22)
    return (expiry.dt.day_of_week == 5) & third & (expiry < _LAST_SATURDAY_EXPIRY)


def years_between(stamp: pd.Timestamp, later: Foreign) -> Foreign:
    """Return the years from `stamp` to each `later` time, ACT/365 on the wall clock."""
    return (later - stamp) / YEAR


def time_after(stamp: pd.Timestamp, years: Foreign) -> pd.DatetimeIndex:
    """Invert `years_between`, to the minute."""
    return (stamp + pd.to_timedelta(np.asarray(years, float) * 365, "D")).round("min").as_unit("us")


def expiry_dates(stamp: pd.Timestamp, years: Foreign) -> list[str | None]:
    """Return the date of each maturity as text, or None where it or the stamp is missing."""
    if stamp is pd.NaT:
        return [None] * len(years)
    # A date some centuries away would overflow.
    dates = time_after(stamp, np.where(np.abs(years) <= 2 * MAX_MATURITY, years, np.nan))
    return [x if isinstance(x, str) else None for x in dates.strftime("%Y-%m-%d")]


def expiry_names(stamp: pd.Timestamp, years: Foreign) -> list[str]:
    """Name maturities for a message, each once: by their dates, or without a stamp in years."""
    if stamp is pd.NaT:
        return list(dict.fromkeys(f"{t:.4g} years" for t in years))
    return list(dict.fromkeys(time_after(stamp, years).strftime("%Y-%m-%d")))


class Dating(NamedTuple):
    """What a run needs in order to give an expiry date the maturity that its fit gave it."""

    stamp: pd.Timestamp
    calendar: str
    maturities: NDArray  # Those of the chain's own contracts, in years.
    settlement: str = AT_THE_CLOSE
    zone: str = ""

    @property
    def hours(self) -> str:
        """The calendar of its opens and closes."""
        return WEEKDAYS if self.calendar == NONE else self.calendar

    def settlements(self) -> pd.DatetimeIndex:
        """Return the times at which the chain's own contracts settle."""
        return time_after(self.stamp, self.maturities)

    def maturity(self, expiry: pd.Series, morning: pd.Series, stated: pd.Series) -> pd.Series:
        """Return the years to contracts that expire on these dates.

        Unless one has `stated` when it settles, it takes the chain's last settlement of that day.
        """
        settles = settlement_times(expiry, morning, self.hours, self.stamp.year, self.settlement)
        own = self.settlements()
        clocks = (own - own.normalize()).unique()
        if self.hours == WEEKDAYS and 0 < len(clocks) <= 2:
            settles = settles.where(morning, settles.dt.normalize() + clocks.max())
        listed = pd.Series(self.maturities, own.normalize()).groupby(level=0).max()
        same_day = listed.reindex(settles.dt.normalize()).set_axis(expiry.index)
        return same_day.mask(stated).fillna(years_between(self.stamp, settles))
