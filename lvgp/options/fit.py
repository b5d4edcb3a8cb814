"""The options of a fit, sorted by what they govern.

The command line, the signatures of the Python functions and the manual all draw on these.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from lvgp.options.model import ModelSettings
from lvgp.options.reading import ReadOptions
from lvgp.options.sampling import SamplingSettings
from lvgp.untyped import JsonObject, Keywords


def _with_dated_events(options: Keywords) -> JsonObject:
    """Write events such as 01/02/2024 year first, so that a stored run needs no `date_order`."""
    order = options.get("date_order")
    if order not in ("dmy", "mdy") or "event" not in options:
        return dict(options)

    def year_first(date: re.Match) -> str:
        day, month = (date[1], date[2]) if order == "dmy" else (date[2], date[1])
        year = date[3] if len(date[3]) == 4 else f"20{date[3]}"
        return f"{year}-{month:0>2}-{day:0>2}"

    events = ModelSettings(event=options["event"]).event
    dated = [re.sub(r"^(\d\d?)[/.-](\d\d?)[/.-](\d{4}|\d\d)(?!\d)", year_first, x) for x in events]
    return {**options, "event": dated}


class Options(NamedTuple):
    """The options of a fit, sorted by what they govern."""

    reading: JsonObject
    """The reading options that were given. Quotes that are already read keep the rest."""
    model: ModelSettings
    sampling: SamplingSettings
    fitting: JsonObject
    """The options of the model and the sampler as they were given, to pass on to another fit."""

    @classmethod
    def sort(cls, options: Keywords) -> Options:
        """Check the keywords of a fit, and sort them into their groups."""
        options = _with_dated_events(options)
        groups = (ReadOptions, ModelSettings, SamplingSettings)
        reading, model, sampling = (group.among(options) for group in groups)
        if unknown := set(options).difference(reading, model, sampling):
            raise TypeError(f"Unknown options: {', '.join(sorted(unknown))}.")
        ReadOptions(**reading)
        return cls(reading, ModelSettings(**model), SamplingSettings(**sampling), model | sampling)
