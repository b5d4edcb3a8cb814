"""A series on disk: a folder with one ordinary run a date, and an index of them."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from lvgp.errors import InputError
from lvgp.market.dates import option_date
from lvgp.posterior.calibration import HEADLINE_FIGURES
from lvgp.posterior.result import Posterior, load
from lvgp.posterior.storage import damaged, require_version
from lvgp.runtime import atomic

FORMAT, FORMAT_VERSION = "lvgp-series", 1
INDEX = "series.json"


@dataclass(eq=False, repr=False)
class Series:
    """Calibrations date after date. Made by `track` or `load_series`.

    `series["2011-08-10"]` and `series[-1]` read one date's `Posterior` from the folder.

    Attributes:
        options: Those that the series was begun with.
        entries: Each date's figures.
        skipped: Each date or file that could not be used, with the reason.
    """

    folder: Path
    options: dict[str, Any]
    underlying: str = ""
    entries: list[dict[str, Any]] = field(default_factory=list)
    skipped: list[dict[str, Any]] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<Series: {len(self)} dates in {self.folder}>"

    def __len__(self) -> int:
        return len(self.entries)

    @property
    def dates(self) -> list[str]:
        return [entry["date"] for entry in self.entries]

    def __getitem__(self, date: Any) -> Posterior:
        if hasattr(date, "__index__"):
            date = self.dates[date]
        day = f"{option_date('The date', date, None):%Y-%m-%d}"
        if day not in self.dates:
            raise InputError(
                f"The series has no {day}; its dates run from {self.dates[0]} to {self.dates[-1]}."
            )
        return load(self.folder / f"{day}.nc")

    def summary(self) -> pd.DataFrame:
        """One row a date: the fit's figures and the hyperparameters' means."""
        rows = [{n: e[n] for n in HEADLINE_FIGURES} | e["hyperparameters"] for e in self.entries]
        return pd.DataFrame(rows)


def append(series: Series, posterior: Posterior) -> None:
    """The run is written first, so the index never names a file that is not whole."""
    figures = posterior.summary()
    posterior.save(series.folder / f"{figures['date']}.nc")
    names = (*HEADLINE_FIGURES, "source", "hyperparameters", "assumed", "dropped", "quotes_digest")
    series.entries.append({name: figures[name] for name in names})
    series.skipped = [skip for skip in series.skipped if skip["date"] != figures["date"]]
    write_index(series)


def write_index(series: Series) -> None:
    content = {name: value for name, value in vars(series).items() if name != "folder"}
    with atomic(series.folder / INDEX) as temporary:
        header = {"format": FORMAT, "format_version": FORMAT_VERSION}
        temporary.write_text(json.dumps(header | content, indent=1), encoding="utf-8")


def read_index(folder: Path) -> Series:
    index = folder / INDEX
    foreign = InputError(f"{folder} is not a series; give a folder that `lvgp track` wrote.")
    if not index.is_file():
        raise foreign
    try:
        content = json.loads(index.read_text(encoding="utf-8"))
        if content.pop("format", None) != FORMAT:
            raise foreign
        require_version(index, content.pop("format_version"), FORMAT_VERSION)
        series = Series(folder, **content)
        series.summary()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise damaged(index, error) from error
    return series


def load_series(folder: str | os.PathLike | Series) -> Series:
    """Open a folder that `track` wrote."""
    series = folder if isinstance(folder, Series) else read_index(Path(folder))
    if not series.entries:
        raise InputError(f"{series.folder} holds no date yet; run `lvgp track` again.")
    return series
