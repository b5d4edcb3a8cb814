"""The one rule that turns a stamp and a contract into time."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lvgp.files.symbols import INDEX_ROOTS
from lvgp.market.calendars import CLOSE, CRYPTO, NEW_YORK, NONE, WEEKDAYS, calendar_name, sessions

YEAR, DAY = pd.Timedelta(days=365), pd.Timedelta(days=1)
_MORNING_ROOTS = (*INDEX_ROOTS, "VIXW")
"""These settle on opening prices. Others, such as SPXW, settle on the close."""
_EXCHANGES = {
    **dict.fromkeys((*INDEX_ROOTS, "XSP", "OEX", "XEO", "SPY", "QQQ", "IWM"), NEW_YORK),
    **dict.fromkeys(("NIFTY", "BANKNIFTY", "FINNIFTY", "SENSEX"), "XBOM"),
    **dict.fromkeys(("BTC", "ETH"), CRYPTO),
}
_VENUES = {"us": NEW_YORK, "deribit": CRYPTO, "nse": "XBOM"}
_OVERNIGHT_ROOTS = ("SPX", "VIX", "XSP")
# Cboe's global trading hours: from each date, how long before the open they begin.
_OVERNIGHT = (("2021-11-21", pd.Timedelta(hours=13.25)), ("2015-03-02", pd.Timedelta(hours=6.5)))
_LAST_SATURDAY_EXPIRY = "2015-02-15"


class Venue(NamedTuple):
    hours: str
    """The calendar of its opens and closes."""
    calendar: str
    """The calendar on which its variance accrues."""
    overnight: bool = False

    @classmethod
    def of(cls, rows: pd.DataFrame, chosen: str | None) -> "Venue":
        """From the option, else the `calendar` column, else the symbols."""
        underlying = rows["underlying"].max()
        own = _VENUES.get(rows["venue"].max()) or _EXCHANGES.get(underlying, WEEKDAYS)
        stated = chosen or rows["calendar"].max()
        calendar = calendar_name(stated) if stated else NONE if own == CRYPTO else own
        hours = own if calendar in (WEEKDAYS, NONE) else calendar
        return cls(hours, calendar, underlying in _OVERNIGHT_ROOTS)


def local_stamps(rows: pd.DataFrame, venue: Venue, notes: list[str]) -> pd.Series:
    """On the market's wall clock. Without a known market, a stamp's own zone is taken for it."""
    stated = rows["offset"].notna() & rows["timed"]
    if not stated.any():
        return rows["stamp"]
    zone = sessions(venue.hours, rows["stamp"].max().year).zone
    if not zone:
        if (rows["offset"][stated] != pd.Timedelta(0)).any():
            return rows["stamp"]
        zone = "America/New_York"
        notes.append("Stamps in UTC are moved to New York's time; --calendar names another market.")
    instants = (rows["stamp"] - rows["offset"]).dt.tz_localize("UTC")
    return rows["stamp"].mask(stated, instants.dt.tz_convert(zone).dt.tz_localize(None))


def market_time(rows: pd.DataFrame, venue: Venue, notes: list[str]) -> Any:
    """When the market stood as quoted, or NaT. A bare date means its close."""
    if rows["stamp"].isna().all():
        return pd.NaT
    stamp, timed = rows.loc[rows["stamp"].idxmax(), ["stamp", "timed"]]
    stamp, day, known = stamp.round("s"), stamp.normalize(), sessions(venue.hours, stamp.year)
    # lvgp's own table holds market times already.
    if timed and (venue.hours == CRYPTO or rows["calendar"].max()):
        return stamp
    if venue.hours == WEEKDAYS:
        return min(stamp, day + CLOSE) if timed else day + CLOSE
    last = known.on_or_before(day)
    if timed:
        early = next((span for since, span in _OVERNIGHT if stamp >= pd.Timestamp(since)), None)
        early = early if venue.overnight and early else pd.Timedelta(0)
        last = known.opens.searchsorted(stamp + early, side="right") - 1
        if stamp < known.closes[last]:
            return stamp
    if known.days[last] != day:
        notes.append(
            f"The market was shut at the file's stamp; it holds {known.days[last]:%A %Y-%m-%d}'s "
            "close."
        )
    return known.closes[last]


def settles_in_the_morning(rows: pd.DataFrame) -> pd.Series:
    return rows["root"].isin(_MORNING_ROOTS) | rows["morning"].isin(["1", "1.0", "TRUE", "AM"])


def settlement_times(expiry: pd.Series, morning: pd.Series, hours: str, year: int) -> pd.Series:
    """The open or the close of each expiry's day; a day without trading keeps the usual hours."""
    known, days = sessions(hours, year), pd.DatetimeIndex(expiry)
    index = known.on_or_before(days)
    opens, closes = (times - known.days for times in (known.opens, known.closes))
    # Until 2015, US options formally expired on the Saturday after they settled.
    trades = (known.days[index] == days) | is_formal_saturday(expiry).to_numpy()
    close = np.where(trades, closes[index], closes[:250].median().to_numpy())
    day = days.where(~trades, known.days[index])
    return pd.Series(day + np.where(morning, opens[index], close), expiry.index)


def is_formal_saturday(expiry: pd.Series) -> pd.Series:
    third = expiry.dt.day.between(16, 22)
    return (expiry.dt.day_of_week == 5) & third & (expiry < _LAST_SATURDAY_EXPIRY)


def years_between(stamp: pd.Timestamp, later: Any) -> Any:
    """ACT/365 on the wall clock."""
    return (later - stamp) / YEAR


def time_after(stamp: pd.Timestamp, years: Any) -> pd.DatetimeIndex:
    """The inverse of `years_between`, to the minute."""
    return (stamp + pd.to_timedelta(np.asarray(years, float) * 365, "D")).round("min").as_unit("us")


def expiry_names(stamp: Any, years: Any) -> list[str]:
    """Name maturities for a message, each once: by their dates, or without a stamp in years."""
    if stamp is pd.NaT:
        return list(dict.fromkeys(f"{t:.4g} years" for t in years))
    return list(dict.fromkeys(time_after(stamp, years).strftime("%Y-%m-%d")))


def maturities(table: pd.DataFrame, now: Any, venue: Venue, notes: list[str]) -> pd.Series:
    """Stated years come first, then expiry dates, then stated days."""
    stated = table["maturity"]
    if not (stated.isna() & table["expiry"].notna()).any():
        return stated.fillna(table["days"] / 365)
    if now is pd.NaT:
        return stated.fillna(table["days"] / 365)
    if is_formal_saturday(table["expiry"]).any():
        notes.append("Saturday expiries settle on the trading day before.")
    morning = settles_in_the_morning(table)
    if morning.any():
        notes.append("Monthly index contracts settle at the open, and the others at the close.")
    settles = settlement_times(table["expiry"], morning, venue.hours, now.year)
    return stated.fillna(years_between(now, settles)).fillna(table["days"] / 365)


class Dating(NamedTuple):
    """What a run needs in order to give an expiry date the maturity that its fit gave it."""

    stamp: Any
    calendar: str
    maturities: np.ndarray
    """Of the chain's own contracts."""

    def settlements(self) -> pd.DatetimeIndex:
        return time_after(self.stamp, self.maturities)

    def maturity(self, expiry: pd.Series, morning: pd.Series, stated: pd.Series) -> pd.Series:
        """Unless the contract has `stated` when it settles, it is the chain's last of that day."""
        hours = WEEKDAYS if self.calendar == NONE else self.calendar
        settles = settlement_times(expiry, morning, hours, self.stamp.year)
        own = self.settlements()
        clocks = (own - own.normalize()).unique()
        if hours == WEEKDAYS and 0 < len(clocks) <= 2:
            settles = settles.where(morning, settles.dt.normalize() + clocks.max())
        listed = pd.Series(self.maturities, own.normalize()).groupby(level=0).max()
        same_day = listed.reindex(settles.dt.normalize()).set_axis(expiry.index)
        return same_day.mask(stated).fillna(years_between(self.stamp, settles))
