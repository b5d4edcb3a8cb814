"""The day on which a contract month expires."""

import re
from collections.abc import Callable

import pandas as pd

from lvgp.errors import InputError

_ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth eleventh twelfth"
_PLACES = {word: place for place, word in enumerate(_ORDINALS.split())}
_PLACES |= {f"{word}-last": -1 - place for word, place in _PLACES.items()} | {"last": -1}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday")
_COUNTED = re.compile(rf"([a-z-]+?)-({'|'.join(_WEEKDAYS)}|session)(-of-month-before)?")
_DAY = pd.Timedelta(days=1)
_MONTH = pd.DateOffset(months=1)


def _sessions_back(day: pd.Timestamp, count: int, sessions: pd.DatetimeIndex) -> pd.Timestamp:
    """Return the session that lies `count` before the last one up to `day`."""
    return sessions[max(sessions.searchsorted(day, side="right") - 1 - count, 0)]


def _vix(month: pd.Timestamp, sessions: pd.DatetimeIndex) -> pd.Timestamp:
    """Return the day that is 30 days before the next month's SPX expiry."""
    return expiry_day(month + _MONTH, "third-friday", sessions) - 30 * _DAY


def _cbot(month: pd.Timestamp, sessions: pd.DatetimeIndex) -> pd.Timestamp:
    """Return the last Friday that is two sessions or more before the month before ends."""
    latest = _sessions_back(month - _DAY, 2, sessions)
    return latest - (latest.day_of_week - 4) % 7 * _DAY


def _wti(month: pd.Timestamp, sessions: pd.DatetimeIndex) -> pd.Timestamp:
    """Return the sixth session before the last one up to the 25th of the month before."""
    return _sessions_back((month - _MONTH).replace(day=25), 6, sessions)


def _brent(month: pd.Timestamp, sessions: pd.DatetimeIndex) -> pd.Timestamp:
    """Return the third session before the future's last, which ends the second month before."""
    day = _sessions_back(month - _MONTH - _DAY, 0, sessions)
    # The future does not stop on New Year's Eve, and the option does not on Christmas Eve.
    day = _sessions_back(day, 4 if day.month == 12 else 3, sessions)
    is_christmas_eve = day == _sessions_back(day.replace(month=12, day=24), 0, sessions)
    return _sessions_back(day, int(is_christmas_eve), sessions)


def _wednesday_nearest_15th(month: pd.Timestamp, sessions: pd.DatetimeIndex) -> pd.Timestamp:
    earliest = month.replace(day=12)
    return earliest + (2 - earliest.day_of_week) % 7 * _DAY


_NAMED: dict[str, Callable[[pd.Timestamp, pd.DatetimeIndex], pd.Timestamp]] = {
    "vix": _vix,
    "cbot": _cbot,
    "wti": _wti,
    "brent": _brent,
    "wednesday-nearest-15th": _wednesday_nearest_15th,
}


def require_rule(rule: str) -> None:
    """Refuse a name that is no rule of expiry."""
    match = _COUNTED.fullmatch(rule)
    if rule not in _NAMED and not (match and match[1] in _PLACES):
        raise InputError(
            f"--expiry-rule is {rule!r}; give a day such as third-friday, last-thursday or "
            f"fifth-last-session-of-month-before, or one of {', '.join(_NAMED)}."
        )


def expiry_day(
    month: pd.Timestamp, rule: str, sessions: pd.DatetimeIndex, postpones: bool = False
) -> pd.Timestamp:
    """Return the expiry of the contract month that begins on `month`, or NaT if it has no such day.

    A holiday moves it to the session before, or with `postpones` to the one after.
    """
    if rule in _NAMED:
        day = _NAMED[rule](month, sessions)
    else:
        match = _COUNTED.fullmatch(rule)
        assert match is not None
        first = month - _MONTH if match[3] else month
        days = pd.date_range(first, periods=first.days_in_month)
        if match[2] == "session":
            days = days[days.isin(sessions)]
        else:
            days = days[days.day_of_week == _WEEKDAYS.index(match[2])]
        if not -len(days) <= _PLACES[match[1]] < len(days):
            return pd.NaT
        day = days[_PLACES[match[1]]]
    if not sessions[0] <= day <= sessions[-1]:
        return day
    return sessions[sessions.searchsorted(day)] if postpones else _sessions_back(day, 0, sessions)


def weekly_rule(week: str) -> str:
    """Return the rule of one of TAIFEX's weekly codes: `W2` is a Wednesday and `F2` a Friday."""
    weekday = "friday" if week[0] == "F" else "wednesday"
    return f"{_ORDINALS.split()[int(week[1]) - 1]}-{weekday}"
