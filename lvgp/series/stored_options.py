"""The options of a series: those that it was begun with, and those that a later call may change.

These functions change a `Series` in memory only, so a call that is refused leaves its folder as is.
"""

import json
import os
import warnings
from dataclasses import asdict

import numpy as np
import pandas as pd

from lvgp.errors import InputError, flag, worded
from lvgp.files.numbers import number
from lvgp.market.days import Schedule
from lvgp.market.rates import checked_rate
from lvgp.model.clock import announcements
from lvgp.options.fit import Options
from lvgp.options.reading import FILE_OPTIONS, ReadOptions
from lvgp.options.series import DynamicsSettings
from lvgp.series.folder import Series
from lvgp.storage.series import lasting
from lvgp.untyped import Given, JsonObject, Keywords
from lvgp.user_model import by_name
from lvgp.venues.record import WEEKDAYS


def split_options(options: Keywords) -> tuple[Options, DynamicsSettings]:
    """Check a series' options, and split them into a fit's and the dynamics'."""
    own = DynamicsSettings.among(options)
    chosen = Options.sort({name: value for name, value in options.items() if name not in own})
    if chosen.sampling.sampler != "transport":
        raise InputError("A series needs --sampler transport: its priors have no Kronecker form.")
    return chosen, DynamicsSettings(**own)


def as_stored(options: Keywords) -> JsonObject:
    """Check the options of a fit, and return all of them as the index holds them."""
    chosen, dynamics = split_options(options)
    whole = asdict(dynamics) | asdict(chosen.model) | asdict(chosen.sampling)
    # JSON has no infinity.
    whole["memory"] = dynamics.memory if np.isfinite(dynamics.memory) else "inf"
    return json.loads(json.dumps(whole))


def check_lasting(options: Keywords) -> None:
    """Refuse a mistyped event, rate or file, even if this call has no date that would show it."""
    events = as_stored({"event": options.get("event", ())})["event"]
    announcements(events, Schedule(pd.Timestamp(0), WEEKDAYS), "UTC")
    for name in FILE_OPTIONS:
        value = options.get(name)
        if not isinstance(value, str | os.PathLike | int | float) or _is_file(value):
            continue
        if name != "rate" or not np.isfinite(rate := number(str(value))) or "%" in str(value):
            kinds = "a decimal, such as 0.05, or a file" if name == "rate" else "a file"
            raise InputError(f"{flag(name)} is {value}; give {kinds} that exists.")
        checked_rate("--rate", rate)


def update_options(series: Series, given: Keywords) -> None:
    """Take the `max_draws` and the events of a later call. Refuse any other change."""
    wanted = as_stored(given)
    held = as_stored(series.options)
    for name in given:
        if name == "event":
            held[name] = sorted({*held[name], *wanted[name]})
        elif name == "max_draws":
            held[name] = wanted[name]
        elif wanted[name] != held[name]:
            raise InputError(
                f"{series.folder} was begun with {flag(name)} = {by_name(held[name])}, not "
                f"{by_name(wanted[name])}; leave the option out, or start another series."
            )
    series.options = as_stored(held)


def update_reading(series: Series, given: Keywords) -> JsonObject:
    """Return the given reading options over the series' own, which they replace from now on."""
    held = {name: value for name, value in series.reading.items() if name not in given}
    stated = ReadOptions(**given).stated()
    for name in FILE_OPTIONS:
        if _is_file(given.get(name)):
            stated[name] = os.path.abspath(given[name])
    series.reading = lasting(held | stated)
    return {**held, **given}


def forget_unusable(series: Series, given: Keywords) -> None:
    """Drop stored options that would fail every date: a file that is gone, or an old typo."""
    for name in FILE_OPTIONS:
        if name not in given and not _is_usable(name, value := series.reading.get(name)):
            del series.reading[name]
            _warn(f"Earlier dates were read with {flag(name)} from {value}; give it again.")
    for event in series.options.get("event", ()):
        if not _is_usable("event", event):
            series.options["event"] = [x for x in series.options["event"] if x != event]
            _warn(f"The stored --event {event} is no date, and is left out from now on.")


def _is_usable(name: str, value: Given) -> bool:
    try:
        check_lasting({name: value})
    except InputError:
        return False
    return True


def _is_file(value: Given) -> bool:
    return isinstance(value, str | os.PathLike) and os.path.isfile(value)


def _warn(message: str) -> None:
    warnings.warn(worded(message), UserWarning, stacklevel=5)
