"""Precision, device, progress and safe files: what every high-level call needs."""

import functools
import hashlib
import importlib.metadata
import os
import re
import sys
import tempfile
import threading
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import TypeVar

from lvgp.errors import InputError
from lvgp.untyped import Foreign

Report = Callable[[str, float], None]
"""Takes a stage's name and the share of it that is done."""
_MOST_THREADS = 4
"""Each holds a few matrices of knots by knots, and memory soon limits the gain."""
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_LONGEST_NAME = 240
"""In bytes. Most file systems allow 255, and a checkpoint's folder adds a suffix."""


@contextmanager
def computing(device: str | None = None) -> Iterator[None]:
    """Work in float64 on the chosen kind of device, and restore JAX's settings afterwards."""
    import jax

    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        if device is not None:
            try:
                chosen = jax.local_devices(backend=device)[0]
            except RuntimeError as error:
                raise InputError(
                    f"--device is {device!r}, but JAX finds none. Use cpu, or for an NVIDIA GPU "
                    "install lvgp's `cuda13` extra."
                ) from error
            stack.enter_context(jax.default_device(chosen))
        yield


def default_device() -> Foreign:
    """Return the device on which JAX would put a new array."""
    import jax

    chosen = jax.config.values["jax_default_device"]
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def on_cpu() -> bool:
    return default_device().platform == "cpu"


def map_in_threads(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Apply `function` to each item on a thread a core, in the caller's JAX settings."""
    return list(imap_in_threads(function, items))


def imap_in_threads(
    function: Callable[[_Item], _Result], items: Iterable[_Item]
) -> Generator[_Result, None, None]:
    """Yield the results of `map_in_threads` in order, each as soon as it is ready."""
    pool = ThreadPoolExecutor(threads())
    try:
        yield from pool.map(in_this_context(function), items)
    finally:
        pool.shutdown(cancel_futures=True)


def one_ahead(items: Iterator[_Item]) -> Iterator[_Item]:
    """Yield `items`, none of which is None, and make the next on a thread while one is in use."""
    make = in_this_context(lambda: next(items, None))
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(make)
        while (item := coming.result()) is not None:
            coming = pool.submit(make)
            yield item


def in_background(function: Callable, *arguments: object) -> None:
    """Begin work ahead of a call that needs it. That call meets any error again, and raises it."""

    def quietly() -> None:
        with suppress(Exception):
            function(*arguments)

    threading.Thread(target=in_this_context(quietly)).start()


def in_this_context(function: Callable) -> Callable:
    """Give `function` the caller's precision and device, which JAX keeps for each thread."""
    if "jax" not in sys.modules:
        return function
    import jax

    x64 = jax.enable_x64.value
    device = jax.default_device.value

    def run(*arguments: object) -> object:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    return run


def threads() -> int:
    """Return how many items `map_in_threads` works on at once."""
    return min(cores(), _MOST_THREADS)


def cores() -> int:
    """Return the number of cores that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextmanager
def progress_bar(show: bool) -> Iterator[Report]:
    """Yield a `Report` that draws a bar on stderr, or else prints a line for each stage."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    # In a notebook without ipywidgets, rich draws nothing, and warns at every refresh.
    can_draw = find_spec("ipywidgets") if console.is_jupyter else console.is_terminal
    if not (show and can_draw):
        seen: set[str] = set()

        def announce(stage: str, share: float) -> None:
            if show and stage not in seen:
                seen.add(stage)
                print(f"{stage} ...", file=sys.stderr, flush=True)

        yield announce
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda stage, share: bar.update(task, description=stage, completed=share)


def part_of(report: Report, stage: str, done: int = 0, parts: int = 1) -> Callable[[float], None]:
    """Return what reports the share done of one of a stage's `parts`, of which `done` are over."""
    return lambda share: report(stage, (done + share) / parts)


def require_writable(path: str | os.PathLike) -> Path:
    """Check that a file can be written, so that long work does not fail at its end."""
    path = Path(path)
    if len(os.fsencode(path.name)) > _LONGEST_NAME:
        raise InputError(f"Cannot write {path}: its name is too long.")
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file name.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise InputError(f"Cannot write {path}: its folder is missing or read-only.")
    return path


@contextmanager
def atomic(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a temporary file that replaces `path` only once it is whole and on disk."""
    path = require_writable(path)
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        if error.errno is None:
            raise
        # The temporary file's name would mean nothing to the user.
        raise OSError(error.errno, f"Cannot write {path}: {os.strerror(error.errno)}") from error
    finally:
        temporary.unlink(missing_ok=True)


def safe_csv(table: Foreign) -> str:
    """Return a table as CSV in which a spreadsheet can take no text for a formula."""

    def as_text(cell: object) -> object:
        return (
            "'" + cell if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell
        )

    escaped = table.copy()
    for name in table.select_dtypes(exclude=["number", "datetime", "bool"]):
        escaped[name] = table[name].map(as_text)
    return escaped.rename(columns=as_text).to_csv(index=False, lineterminator="\n")


def arviz() -> ModuleType:
    """Import ArviZ, which is slow and so is left until it is needed.

    Its version 0.23 warns on import, and fails without a cache folder.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            import arviz
        except OSError:
            from unittest import mock

            with (
                tempfile.TemporaryDirectory() as scratch,
                mock.patch("platformdirs.user_cache_dir", return_value=scratch),
            ):
                import arviz

    return arviz


@functools.cache
def release() -> str:
    """Return lvgp's version and a digest of its source, since git installs share a version."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{importlib.metadata.version('lvgp')}+{digest.hexdigest()[:12]}"
