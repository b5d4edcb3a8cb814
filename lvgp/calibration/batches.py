"""Many independent fits on Dask. Quotes and results travel with the tasks, so no disk is shared."""

import os
import re
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Unpack

import pandas as pd

from lvgp.calibration.fit import calibrate, fingerprint, warn_of_options, with_default_chains
from lvgp.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    FitWarning,
    InputError,
    ReadingWarning,
    require_count,
    worded,
)
from lvgp.files.sources import Source, source_name
from lvgp.market.quotes import Quotes
from lvgp.market.reader import list_chains, reading_warnings
from lvgp.options.fit import Options
from lvgp.options.keywords import FitKeywords, with_keywords
from lvgp.options.model import ModelSettings
from lvgp.options.reading import FILE_OPTIONS, ReadOptions
from lvgp.options.sampling import SamplingSettings
from lvgp.outputs import SUMMARY, require_output
from lvgp.posterior import load
from lvgp.runs.record import HEADLINE_FIGURES, headline
from lvgp.runtime import atomic, computing, on_cpu, progress_bar, safe_csv
from lvgp.storage.netcdf import RUN
from lvgp.untyped import Foreign, JsonObject

_MOST_DEFAULT_WORKERS = 8  # Each holds its own JAX and compiled code, which is about a gigabyte.


@with_keywords(SamplingSettings, ModelSettings, ReadOptions)
def batch(
    sources: Sequence[Source] | Source,
    output: str | os.PathLike,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    device: str | None = None,
    progress: bool = True,
    **options: Unpack[FitKeywords],
) -> pd.DataFrame:
    """Fit every date and underlying of every file, each into its own `.nc` under `output`.

    A fit that is already there, of the same quotes and options, is skipped. A failure is recorded
    and the rest go on.

    Args:
        sources: Files or DataFrames.
        output: The folder for the runs and `summary.csv`.
        scheduler: The address of a Dask scheduler. Left out, a cluster starts on loopback.
        workers: Processes of that local cluster; by default one a core, up to eight, or one
            on a GPU, which processes cannot share.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.

    Returns:
        The table in `summary.csv`. Its `status` is `fitted`, `skipped` or `failed`, and its
        `warnings` are those of reading each chain.

    Raises:
        InputError: If an option cannot be used, or Dask is missing or does not answer.
    """
    try:
        import distributed
    except ImportError as error:
        raise InputError("batch needs Dask; install lvgp's `dask` extra.") from error
    chosen = Options.sort(with_default_chains(options, device))
    folder = Path(output)
    if workers is None:
        workers = 1 if scheduler else default_workers(device)
    require_count("--workers", workers, 1, 256)
    folder.mkdir(parents=True, exist_ok=True)
    sources = [sources] if isinstance(sources, Source) else list(sources)
    inputs = [*sources, *map(chosen.reading.get, FILE_OPTIONS)]
    require_output(folder / "summary.csv", SUMMARY, inputs)
    warn_of_options(chosen.sampling.idle())

    rows: list[JsonObject] = []
    running: dict[Foreign, JsonObject] = {}

    def collect(future: Foreign) -> None:
        row = running.pop(future)
        try:
            content, figures = future.result()
            with atomic(folder / row["output"]) as temporary:
                temporary.write_bytes(content)
        except Exception as error:  # Whatever one fit raises, the others must go on.
            row.update(status="failed", error=str(error) or type(error).__name__)
        else:
            row.update(figures, status="fitted")
        future.release()
        report("fitting", 1 - len(running) / len(rows))

    with ExitStack() as stack:
        report = stack.enter_context(progress_bar(progress))
        client = None
        for source, name, quotes in _jobs(sources, chosen.reading):
            rows.append(row := {"source": source, "output": name, "warnings": ""})
            if problem := _problem(quotes, folder / name, inputs):
                row.update(output="", status="failed", error=str(problem))
                continue
            assert not isinstance(quotes, InputError)
            doubts = [worded(message) for message in reading_warnings(quotes)]
            row["warnings"] = " ".join(doubts)
            for doubt in doubts:
                warnings.warn(f"{name}: {doubt}", ReadingWarning, stacklevel=2)
            if figures := _finished(folder / name, fingerprint(quotes, chosen)):
                row.update(figures, status="skipped")
            else:
                client = client or _connect(distributed, stack, scheduler, workers)
                running[
                    client.submit(_fit, quotes, chosen._replace(reading={}), device, pure=False)
                ] = row
            for future in [future for future in running if future.done()]:
                collect(future)
        for future in distributed.as_completed(list(running)) if running else ():
            collect(future)
    columns = ["source", "output", "status", *HEADLINE_FIGURES, "error", "warnings"]
    table = pd.DataFrame(rows, columns=columns)
    with atomic(folder / "summary.csv") as temporary:
        temporary.write_text(safe_csv(table), encoding="utf-8", errors="backslashreplace")
    return table


def _problem(quotes: Quotes | InputError, output: Path, inputs: list) -> InputError | None:
    """Return why a chain cannot be fitted into `output`, or None if it can."""
    if isinstance(quotes, InputError):
        return quotes
    try:
        require_output(output, RUN, inputs)
    except InputError as error:
        return error
    return None


def default_workers(device: str | None) -> int:
    """Return one worker a core, or one on a GPU, which processes cannot share."""
    with computing(device):
        return min(os.cpu_count() or 1, _MOST_DEFAULT_WORKERS) if on_cpu() else 1


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Hide the user's script from new workers, which would run it again if it has no guard."""
    main = sys.modules["__main__"]
    held: JsonObject = {
        name: vars(main)[name] for name in ("__file__", "__spec__") if name in vars(main)
    }
    vars(main).update(dict.fromkeys(held))
    try:
        yield
    finally:
        vars(main).update(held)


def _connect(
    distributed: Foreign, stack: ExitStack, scheduler: str | None, workers: int
) -> Foreign:
    """Return a Dask client of the scheduler, or of a new local cluster, that `stack` will close."""
    if scheduler is None:
        stack.enter_context(_main_hidden())
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=0,
        )
        return stack.enter_context(distributed.Client(stack.enter_context(cluster)))
    try:
        return stack.enter_context(distributed.Client(scheduler, timeout=15))
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}; check --scheduler.") from error


def _jobs(
    sources: Sequence[Source], reading: JsonObject
) -> Iterator[tuple[str, str, Quotes | InputError]]:
    """Yield each chain's source, the name of its output, and its quotes or why there are none."""
    taken: Counter[str] = Counter()
    for source in sources:
        label = source_name(source)
        stem = re.sub(
            r"(\.(csv|tsv|txt|dat|json|xlsx|parquet))?(\.gz|\.zip)?$", "", label, flags=re.I
        )
        try:
            chains = list_chains(source, **reading)
        except InputError as error:
            yield label, "", error
            continue
        several = len({chain.underlying for chain in chains}) > 1
        dated = len({str(chain.date) for chain in chains}) > 1
        for chain in chains:
            parts = [stem, *[chain.underlying] * several, *[str(chain.date)[:10]] * dated]
            name = re.sub(r"[^\w.-]+", "_", "-".join(parts)).lstrip(".-")[:150] or "run"
            taken[name.lower()] += 1
            name += f"~{taken[name.lower()]}" if taken[name.lower()] > 1 else ""
            try:
                yield label, f"{name}.nc", chain.read()
            except InputError as error:
                yield label, "", InputError(f"{name}: {error.args[0]}")


def _finished(path: Path, wanted: str) -> JsonObject | None:
    """Return the figures of a run at `path`, if its fingerprint is the `wanted` one."""
    try:
        record = load(path).record
    except InputError:
        return None
    return headline(record) if record["fingerprint"] == wanted else None


def _fit(quotes: Quotes, options: Options, device: str | None) -> tuple[bytes, JsonObject]:
    """Fit one chain on a worker, and return the bytes of its run file and its figures."""
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as scratch:
        # The caller has warned of the options and the reading, and the summary has the rest.
        for kind in (ApproximationWarning, ConvergenceWarning, FitWarning, ReadingWarning):
            warnings.simplefilter("ignore", kind)
        for text in options.sampling.idle():
            warnings.filterwarnings("ignore", re.escape(worded(text)))
        posterior = calibrate(quotes, device=device, progress=False, **options.fitting)
        posterior.save(path := Path(scratch, "run.nc"))
        return path.read_bytes(), headline(posterior.record)
