"""Calibrate date after date, saving as each is done."""

import copy
import functools
import os
import shutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Unpack

import filelock
import numpy as np
import pandas as pd

from lvgp.calibration.fit import warn_of_options, with_default_chains
from lvgp.errors import InputError, worded
from lvgp.files.dates import option_date
from lvgp.files.sources import Source, source_name
from lvgp.market.quotes import Quotes
from lvgp.market.reader import list_chains
from lvgp.market.underlyings import require_one_underlying
from lvgp.options.keywords import TrackKeywords, with_keywords
from lvgp.options.model import ModelSettings
from lvgp.options.reading import ReadOptions
from lvgp.options.sampling import SamplingSettings
from lvgp.options.series import DynamicsSettings
from lvgp.posterior import Posterior
from lvgp.runs.cautions import series_cautions
from lvgp.runtime import Report, computing, progress_bar
from lvgp.series import stored_options
from lvgp.series.folder import DamagedDateError, Series, append, open_series
from lvgp.series.one_date import fit_date
from lvgp.storage.older_formats import is_digest_of
from lvgp.storage.series import lasting, write_index
from lvgp.untyped import Given, JsonObject, Keywords
from lvgp.venues.record import family

_LOCK = ".lock"
_REASONS_SHOWN = 3


@with_keywords(DynamicsSettings, SamplingSettings, ModelSettings, ReadOptions)
def track(
    sources: Sequence[Source] | Source,
    output: str | os.PathLike,
    *,
    drop_from: Given = None,
    device: str | None = None,
    progress: bool = True,
    **options: Unpack[TrackKeywords],
) -> Series:
    """Calibrate each date in the sources, in order, given the dates before it.

    If `output` holds a series, its dates are kept and later ones are added, under the options that
    it was begun with. Only `max_draws`, `event` and the reading options can change. A date
    that cannot be used goes into `skipped`, and the rest go on. A date whose run is damaged is
    fitted again, and a lost index is rebuilt. A call that is refused changes nothing.

    Args:
        sources: Files or DataFrames, each with one date or many.
        output: The series' folder.
        drop_from: A date. It and all later ones are first removed from the series.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.

    Returns:
        The series, which is saved after each date.

    Raises:
        InputError: If an option cannot be used or conflicts with the series, or if no date can be
            fitted to a new series or under changed options.
    """
    folder = Path(output)
    chosen = stored_options.split_options(options)[0]
    reading = chosen.reading
    given = DynamicsSettings.among(options) | chosen.fitting
    stored_options.check_lasting(reading | given)
    warn_of_options(chosen.sampling.idle())
    order = reading.get("date_order")
    first_dropped = None if drop_from is None else option_date("--drop-from", drop_from, order)
    with _locked(folder), computing(device), progress_bar(progress) as report:
        call = _Call(folder, given, reading, device, first_dropped)
        call.fit([sources] if isinstance(sources, Source) else sources, report)
    for kind, message in series_cautions(call.series.entries).items():
        warnings.warn(worded(message), kind, stacklevel=2)
    return call.series


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other processes out. A new folder into which nothing was written is removed again."""
    if folder.is_file():
        raise InputError(f"{folder} exists and is not a series; choose another name.")
    is_new = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / _LOCK, timeout=0).acquire()
    except filelock.Timeout as error:
        raise InputError(f"Another process is writing {folder}; wait for it to end.") from error
    try:
        with lock:
            yield
    finally:
        if is_new and not any(folder.glob("[!.]*")):
            shutil.rmtree(folder, ignore_errors=True)


class _Call:
    """One call of `track`. It stores nothing until it has fitted a date, or has ended well."""

    def __init__(
        self,
        folder: Path,
        given: Keywords,
        reading: Keywords,
        device: str | None,
        first_dropped: pd.Timestamp | None,
    ) -> None:
        is_empty = not any(folder.glob("[!.]*"))
        self.series = series = Series(folder, {}) if is_empty else open_series(folder, given)
        stored_options.forget_unusable(series, reading)
        if not series.entries:
            self.series = series = Series(folder, {})
        self._known_skips = list(series.skipped)
        self._dropped = [] if first_dropped is None else self._drop(f"{first_dropped:%Y-%m-%d}")
        before = copy.deepcopy([stored_options.as_stored(series.options), series.reading])
        if series.entries:
            stored_options.update_options(series, given)
        else:
            begun = with_default_chains({**series.options, **given}, device)
            series.options = stored_options.as_stored(begun)
        self._reading = stored_options.update_reading(series, reading)
        self._changes_options = before != [series.options, series.reading]
        self._last_fitted: Posterior | None = None

    def _drop(self, first: str) -> list[str]:
        """Take the dates from `first` on out of the series in memory, and return them."""
        series = self.series
        dropped = [date for date in series.dates if date >= first]
        if not dropped:
            _warn(f"--drop-from {first} removes nothing, as the series has no date from then on.")
        series.entries = [entry for entry in series.entries if entry["date"] < first]
        series.skipped = [skip for skip in series.skipped if (skip["date"] or "") < first]
        return dropped

    def fit(self, sources: Sequence[Source], report: Report) -> None:
        """Fit each new or damaged date of the sources, in order."""
        report("reading", 0.0)
        for share, date, source, quotes in self._dates(sources):
            if reason := self._reason_to_pass(date, quotes):
                self._skip(source, date, reason)
            elif date not in self.series.dates or not self.series.is_whole(date):
                report(date, share)
                self._fit_date(date, source, quotes)
        self._end()

    def _reason_to_pass(self, date: str, quotes: Quotes) -> str | None:
        """Return why a date's quotes cannot be used, or None if they can."""
        series = self.series
        if date not in series.dates:
            is_early = series.entries and date < series.dates[-1]
            return f"it is before the series' last date, {series.dates[-1]}." if is_early else None
        place = series.dates.index(date)
        if is_digest_of(series.entries[place]["quotes_digest"], quotes):
            return None
        # A damaged date may take other quotes, unless a later one was conditioned on its own.
        is_needed = any(map(series.is_whole, series.dates[place:]))
        return "the series has other quotes for it, which stay." if is_needed else None

    def _fit_date(self, date: str, source: str, quotes: Quotes) -> None:
        """Fit and store one date, or record why it failed."""
        series = self.series
        options, dynamics = stored_options.split_options(series.options)
        try:
            posterior = fit_date(quotes, self._last_whole_before(date), options, dynamics)
        except (InputError, np.linalg.LinAlgError) as error:
            self._fail(source, date, str(error))
            return
        if not series.entries:
            # A series begun on quotes that were read already reads later files as they were read.
            series.reading = lasting(quotes.reading.options) | series.reading
        self._remove_dropped()
        append(series, posterior)
        series.added.append(date)
        self._last_fitted = posterior

    def _last_whole_before(self, date: str) -> Posterior | None:
        """Return the latest run before `date` that opens, on which it is conditioned."""
        series = self.series
        for earlier in reversed([day for day in series.dates if day < date]):
            if series.added[-1:] == [earlier]:
                return self._last_fitted
            try:
                return series[earlier]
            except DamagedDateError as error:
                _warn(f"{error} Meanwhile, {date} is fitted without it.")
        return None

    def _end(self) -> None:
        """Write the index, unless the call fitted nothing and so must change nothing."""
        series = self.series
        new = [skip for skip in series.skipped if skip not in self._known_skips]
        if not series.added:
            is_empty = not series.entries and (new or not self._dropped)
            if is_empty or (new and self._changes_options):
                reasons = list(dict.fromkeys(skip["reason"] for skip in new))[:_REASONS_SHOWN]
                refusal = "No date could be fitted, so nothing was changed."
                raise InputError(" ".join([refusal, *reasons]))
            if series.failed:
                _warn("No date could be fitted, so nothing was changed.")
                return
        self._remove_dropped()
        write_index(series.folder, vars(series))

    def _remove_dropped(self) -> None:
        """Remove the runs before the index changes, lest a rebuilt index bring them back."""
        while self._dropped:
            self.series.path(self._dropped.pop()).unlink(missing_ok=True)

    def _dates(self, sources: Sequence[Source]) -> Iterator[tuple[float, str, str, Quotes]]:
        """Yield the readable dates in order. Files are read twice, to hold one at a time."""
        chains_in = functools.lru_cache(1)(lambda i: list_chains(sources[i], **self._reading))
        series = self.series
        found = []
        # An earlier release may have stored one of the underlying's other names.
        underlyings = {family(series.underlying)}
        for place, source in enumerate(sources):
            name = source_name(source)
            try:
                chains = chains_in(place)
                if any(chain.date is pd.NaT for chain in chains):
                    raise InputError(
                        "The file has no quote date; add a date column, or pass --date."
                    )
            except InputError as error:
                self._fail(name, None, str(error))
                continue
            series.skipped = [s for s in series.skipped if s["date"] or s["source"] != name]
            underlyings |= {family(chain.underlying) for chain in chains}
            found += [(f"{chain.date:%Y-%m-%d}", place, i) for i, chain in enumerate(chains)]
        require_one_underlying(underlyings - {""})
        series.underlying = max(underlyings)
        for done, (date, place, index) in enumerate(sorted(found)):
            name = source_name(sources[place])
            try:
                yield done / len(found), date, name, chains_in(place)[index].read()
            except InputError as error:
                self._fail(name, date, str(error))

    def _skip(self, source: str, date: str | None, reason: str) -> JsonObject:
        """Record a date or a file that is not used, in place of any earlier reason."""
        skip = {"source": source, "date": date, "reason": reason}
        others = [s for s in self.series.skipped if (s["source"], s["date"]) != (source, date)]
        self.series.skipped = [*others, skip]
        return skip

    def _fail(self, source: str, date: str | None, reason: str) -> None:
        """Skip for an error. One that the series already records is no news to the caller."""
        if (skip := self._skip(source, date, reason)) not in self._known_skips:
            self.series.failed.append(skip)


def _warn(message: str) -> None:
    warnings.warn(worded(message), UserWarning, stacklevel=4)
