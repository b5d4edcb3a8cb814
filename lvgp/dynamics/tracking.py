"""Calibrate date after date, saving as each is done."""

import functools
import json
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import pandas as pd

from lvgp.dynamics.series import INDEX, Series, append, read_index, write_index
from lvgp.dynamics.step import DynamicsSettings, fit_date
from lvgp.errors import ConvergenceWarning, InputError
from lvgp.market.files import source_name
from lvgp.market.quotes import Quotes, ReadOptions, Source
from lvgp.market.reader import list_chains, require_one_underlying
from lvgp.posterior.calibration import Options, quotes_digest
from lvgp.runtime import computing, progress_bar

_LOCK = ".lock"


def track(
    sources: Sequence[Source] | Source,
    output: str | os.PathLike,
    *,
    device: str | None = None,
    progress: bool = True,
    **options: Any,
) -> Series:
    """Calibrate each date in the sources, in order, given the dates before it.

    If `output` holds a series, its dates are kept and later ones are added, under the options that
    it was begun with. A date that cannot be used goes into `skipped`, and the rest go on.

    Args:
        sources: Files or DataFrames, each with one date or many.
        output: The series' folder.
        **options: The fields of `DynamicsSettings`, and the options of `calibrate`.
    """
    folder, reading = Path(output), _split(options)[0].reading
    ReadOptions(**reading)
    given = {name: value for name, value in options.items() if name not in reading}
    if (folder.is_file() or any(folder.glob("[!.]*"))) and not (folder / INDEX).exists():
        raise InputError(f"{folder} exists and is not a series; choose another name.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(folder / _LOCK, timeout=0):
            series = _open(folder, given)
            with computing(device):
                _extend(
                    series, [sources] if isinstance(sources, Source) else sources, reading, progress
                )
    except filelock.Timeout as error:
        raise InputError(f"Another process is writing {folder}; wait for it to end.") from error
    if not series.entries:
        reasons = list(dict.fromkeys(skip["reason"] for skip in series.skipped))
        raise InputError(" ".join(["No date could be fitted.", *reasons[:3]]))
    if late := [entry["date"] for entry in series.entries if entry["converged"] is False]:
        warnings.warn(f"The chains have not converged on {', '.join(late)}.", ConvergenceWarning, 2)
    return series


def _split(options: dict[str, Any]) -> tuple[Options, DynamicsSettings]:
    own = {f.name: options[f.name] for f in fields(DynamicsSettings) if f.name in options}
    chosen = Options.sort({name: value for name, value in options.items() if name not in own})
    if chosen.sampling.sampler != "transport":
        raise InputError("A series needs --sampler transport: its priors have no Kronecker form.")
    if "memory" in own:
        own["memory"] = float(own["memory"])
    return chosen, DynamicsSettings(**own)


def _open(folder: Path, given: dict[str, Any]) -> Series:
    chosen, dynamics = _split(given)
    whole = asdict(dynamics) | asdict(chosen.model) | asdict(chosen.sampling)
    # JSON has no infinity.
    whole["memory"] = dynamics.memory if np.isfinite(dynamics.memory) else "inf"
    whole = json.loads(json.dumps(whole, default=lambda number: number.item()))
    series = read_index(folder) if (folder / INDEX).exists() else None
    if series is None or not series.entries:
        return Series(folder, whole)
    for name in given:
        if whole[name] != series.options[name]:
            raise InputError(
                f"{folder} was begun with {name} = {series.options[name]}, not {whole[name]}; "
                "leave the option out, or start another series."
            )
    return series


def _extend(
    series: Series, sources: Sequence[Source], reading: dict[str, Any], progress: bool
) -> None:
    options, dynamics = _split(series.options)
    previous = series[-1] if series.entries else None
    with progress_bar(progress) as report:
        report("reading", 0.0)
        for share, date, source, quotes in _dates(series, sources, reading):
            if date in series.dates:
                if series.entries[series.dates.index(date)]["quotes_digest"] != quotes_digest(
                    quotes
                ):
                    _skip(series, source, date, "the series has other quotes for it, which stay.")
                continue
            if series.entries and date < series.dates[-1]:
                _skip(
                    series, source, date, f"it is before the series' last date, {series.dates[-1]}."
                )
                continue
            report(date, share)
            write_index(series)
            try:
                previous = fit_date(quotes, previous, options, dynamics, lambda stage, done: None)
            except (InputError, np.linalg.LinAlgError) as error:
                _skip(series, source, date, str(error))
            else:
                append(series, previous)


def _dates(
    series: Series, sources: Sequence[Source], reading: dict[str, Any]
) -> Iterator[tuple[float, str, str, Quotes]]:
    """Readable dates in order. Files are read twice, so that only one is in memory at a time."""
    chains_in = functools.lru_cache(1)(lambda number: list_chains(sources[number], **reading))
    found, underlyings = [], {series.underlying}
    for number, source in enumerate(sources):
        try:
            chains = chains_in(number)
            if any(chain.date is pd.NaT for chain in chains):
                raise InputError("The file has no quote date; add a date column, or pass --date.")
        except InputError as error:
            _skip(series, source_name(source), None, str(error))
            continue
        series.skipped = [
            s for s in series.skipped if s["date"] or s["source"] != source_name(source)
        ]
        underlyings |= {chain.underlying for chain in chains}
        found += [(f"{chain.date:%Y-%m-%d}", number, i) for i, chain in enumerate(chains)]
    require_one_underlying(underlyings - {""})
    series.underlying = max(underlyings)
    for done, (date, number, index) in enumerate(sorted(found)):
        name = source_name(sources[number])
        try:
            yield done / len(found), date, name, chains_in(number)[index].read()
        except InputError as error:
            _skip(series, name, date, str(error))


def _skip(series: Series, source: str, date: str | None, reason: str) -> None:
    others = [s for s in series.skipped if (s["source"], s["date"]) != (source, date)]
    series.skipped = [*others, {"source": source, "date": date, "reason": reason}]
    write_index(series)
