"""A series on disk: a folder with one ordinary run a date, and an index of them."""

import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from lvgp.errors import InputError, worded
from lvgp.files.dates import option_date, parse_date
from lvgp.posterior import Posterior, load
from lvgp.runs.cautions import series_cautions
from lvgp.runs.record import headline
from lvgp.series.state import CarriedPrior, State
from lvgp.storage.netcdf import UnopenedError
from lvgp.storage.older_formats import options_of_a_released_run
from lvgp.storage.runs import write_run
from lvgp.storage.series import INDEX, DamagedIndexError, lasting, read_index, write_index
from lvgp.untyped import Given, JsonObject, Keywords


class DamagedDateError(InputError):
    """A date's run is damaged, missing or not the series' own, so it may be fitted again."""


@dataclass(eq=False, repr=False)
class Series:
    """Calibrations date after date. Made by `track` or `load_series`.

    `series["2011-08-10"]` and `series[-1]` read one date's `Posterior` from the folder.

    Attributes:
        options: Those that the series was begun with.
        entries: Each date's figures.
        skipped: Each date or file that could not be used, with the reason.
        reading: The reading options that later dates get, unless they are given again.
        added: The dates that the call of `track` which returned it fitted.
        failed: The entries of `skipped` for the errors that this call met anew.
    """

    folder: Path
    options: JsonObject
    underlying: str = ""
    entries: list[JsonObject] = field(default_factory=list)
    skipped: list[JsonObject] = field(default_factory=list)
    reading: JsonObject = field(default_factory=dict)
    added: list[str] = field(default_factory=list)
    failed: list[JsonObject] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Series: {len(self)} dates in {self.folder}>"

    def __len__(self) -> int:
        return len(self.entries)

    def __contains__(self, date: Given) -> bool:
        stamp = parse_date(date)
        return stamp is not pd.NaT and f"{stamp:%Y-%m-%d}" in self.dates

    @property
    def dates(self) -> list[str]:
        """The dates that were fitted, in order."""
        return [entry["date"] for entry in self.entries]

    def __getitem__(self, date: Given) -> Posterior:
        if hasattr(date, "__index__"):
            date = self.dates[date]
        day = f"{option_date('The date', date, None):%Y-%m-%d}"
        if day not in self.dates:
            raise InputError(
                f"The series has no {day}; its dates run from {self.dates[0]} to {self.dates[-1]}."
            )
        return _read_date(self.path(day))

    def path(self, date: str) -> Path:
        """Return the file of a date, which is written as in `dates`."""
        return self.folder / f"{date}.nc"

    def is_whole(self, date: str) -> bool:
        """Return whether that file opens as a date of a series."""
        try:
            _read_date(self.path(date))
        except DamagedDateError:
            return False
        return True

    def warnings(self) -> list[str]:
        """Return the reasons not to rely on some of the dates. There are usually none."""
        return [worded(message) for message in series_cautions(self.entries).values()]

    def summary(self) -> pd.DataFrame:
        """Return one row for each date, with the fit's figures and mean hyperparameters."""
        rows = [headline(e) | e["hyperparameters"] for e in self.entries]
        return pd.DataFrame(rows)


def _read_date(path: Path) -> Posterior:
    """Open one date's run, and check that `track` wrote it for that date."""
    advice = (
        "Give `lvgp track` that date's quotes again to refit it, or remove it and the later dates "
        f"with --drop-from {path.stem}."
    )
    try:
        posterior = load(path)
    except UnopenedError:
        raise
    except InputError as error:
        state = "damaged" if path.exists() else "missing"
        raise DamagedDateError(f"{path} is {state}. {advice}") from error
    if "carried" not in posterior.other_groups or posterior.record["date"] != path.stem:
        raise DamagedDateError(
            f"{path} is not the run that `lvgp track` wrote for its date. {advice}"
        )
    return posterior


def append(series: Series, posterior: Posterior) -> None:
    """Store a new or refitted date. The run goes first, so the index names only whole files."""
    entry = _entry(posterior)
    posterior.record["series"] = {"options": series.options, "underlying": series.underlying}
    # The series owns this name, so whatever damage left there is replaced.
    write_run(series.path(entry["date"]), posterior)
    others = [other for other in series.entries if other["date"] != entry["date"]]
    series.entries = sorted([*others, entry], key=lambda each: each["date"])
    series.skipped = [skip for skip in series.skipped if skip["date"] != entry["date"]]
    write_index(series.folder, vars(series))


def _entry(posterior: Posterior) -> JsonObject:
    """Return what the index holds of one date."""
    figures = posterior.summary() | {"assumed": posterior.record["assumed"]}
    names = ("source", "hyperparameters", "assumed", "dropped", "quotes_digest")
    return headline(figures) | {name: figures[name] for name in names}


def open_series(folder: Path, given: Keywords) -> Series:
    """Open a series to go on with. An index that is lost or damaged is rebuilt from the runs."""
    try:
        return _indexed_or_rebuilt(folder, given)
    except DamagedIndexError:
        return _rebuilt(folder, given)


def _indexed_or_rebuilt(folder: Path, given: Keywords) -> Series:
    if (folder / INDEX).exists():
        return Series(folder, **read_index(folder))
    return _rebuilt(folder, given)


def _rebuilt(folder: Path, given: Keywords) -> Series:
    """Return the series of the runs in a folder. Its list of skipped dates is lost."""
    series = Series(folder, {})
    last = None
    for path in sorted(folder.glob("????-??-??.nc")):
        try:
            last = _read_date(path)
        except DamagedDateError:
            series.skipped.append(
                {"source": path.name, "date": path.stem, "reason": "its run is damaged."}
            )
        else:
            series.entries.append(_entry(last))
    if last is None:
        raise InputError(f"{folder} is not a series; give a folder that `lvgp track` wrote.")
    message = f"The index of {folder} is lost, and was rebuilt from its {len(series)} runs."
    if stored := last.record.get("series"):
        series.options = stored["options"]
        series.underlying = stored["underlying"]
    else:
        series.options = options_of_a_released_run(last, given)
        message += " They do not hold --memory and --seed, which are as given now or the defaults."
    series.reading = lasting(last.record["reading"])
    warnings.warn(worded(message), UserWarning, stacklevel=3)
    return series


def load_series(folder: str | os.PathLike | Series) -> Series:
    """Open a series that this or any earlier release wrote.

    Args:
        folder: From `track` or `lvgp track`.

    Returns:
        The series. Each date's run is read when it is asked for. If the index is lost, it is
        rebuilt in memory.

    Raises:
        InputError: If the folder is no series, is damaged, or holds no date yet.
    """
    series = folder if isinstance(folder, Series) else _indexed_or_rebuilt(Path(folder), {})
    if not series.entries:
        raise InputError(f"{series.folder} holds no date yet; run `lvgp track` again.")
    return series


def carried_prior(posterior: Posterior) -> CarriedPrior:
    """Return the prior that a date gives later ones, on its knots and with no time passed."""
    state = State.from_dataset(posterior.other_groups["carried"])
    fast = "fast_amplitude" in posterior.draws
    return CarriedPrior.on(posterior.knots, posterior.settings, fast, state)
