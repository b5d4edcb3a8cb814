"""The index of a series' folder, which holds one ordinary run a date."""

import json
from pathlib import Path
from typing import TypedDict

from lvgp.errors import InputError
from lvgp.runs.record import HEADLINE_FIGURES
from lvgp.runtime import atomic
from lvgp.storage.netcdf import read_groups, require_version
from lvgp.storage.older_formats import upgraded_figures
from lvgp.untyped import JsonObject, Keywords

FORMAT = "lvgp-series"
FORMAT_VERSION = 3
INDEX = "series.json"


class DamagedIndexError(InputError):
    """The index cannot be read, though the runs beside it may be whole."""


class Index(TypedDict):
    """The content of `series.json`. `Series` describes its fields."""

    options: JsonObject
    underlying: str
    entries: list[JsonObject]
    skipped: list[JsonObject]
    reading: JsonObject


def write_index(folder: Path, index: Keywords) -> None:
    """Write the index of a series, atomically."""
    content = {name: index[name] for name in Index.__annotations__}
    with atomic(folder / INDEX) as temporary:
        header = {"format": FORMAT, "format_version": FORMAT_VERSION}
        temporary.write_text(json.dumps(header | content, indent=1), encoding="utf-8")


def read_index(folder: Path) -> Index:
    """Read the index of a series, of any format version."""
    path = folder / INDEX
    foreign = InputError(f"{folder} is not a series; give a folder that `lvgp track` wrote.")
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        if content.get("format") != FORMAT:
            raise foreign
        require_version(path, content["format_version"], FORMAT_VERSION)
        entries = [_checked_entry(upgraded_figures(entry)) for entry in content["entries"]]
        # Version 1 kept its reading options only in each date's run.
        reading = (
            content["reading"] if content["format_version"] > 1 else _of_last_run(folder, entries)
        )
        return Index(
            options=content["options"],
            underlying=content["underlying"],
            entries=entries,
            skipped=content["skipped"],
            reading=reading,
        )
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise DamagedIndexError(
            f"{path} is truncated or damaged ({error}); `lvgp track` rebuilds it from the runs."
        ) from error


def lasting(reading: Keywords) -> JsonObject:
    """Return the reading options that hold from date to date."""
    return {n: x for n, x in reading.items() if n not in ("date", "expiry", "spot", "sheet")}


def _of_last_run(folder: Path, entries: list[JsonObject]) -> JsonObject:
    """Return the reading options of a series' last date."""
    try:
        return lasting(read_groups(folder / f"{entries[-1]['date']}.nc")[1]["reading"])
    except (IndexError, InputError):  # The other dates of a series that has lost a run still open.
        return {}


def _checked_entry(entry: JsonObject) -> JsonObject:
    """Return an entry of the index, or raise a KeyError if it lacks a figure."""
    return entry | {name: entry[name] for name in (*HEADLINE_FIGURES, "hyperparameters")}
