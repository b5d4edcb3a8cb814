"""A folder of finished chunks, from which an interrupted fit resumes."""

import json
import os
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

import filelock
import numpy as np

from lvgp.errors import InputError
from lvgp.inference.mcmc.trace import Trace
from lvgp.runtime import atomic, release
from lvgp.storage.netcdf import damaged, require_version

FORMAT_VERSION = 2
_MANIFEST = "checkpoint.json"
_LOCK = ".lock"
_CLAIMED: ContextVar[tuple[Path, ...]] = ContextVar("claimed", default=())


class Checkpoint:
    """A `Journal` on disk. Each chunk is written once, so the cost does not grow with time."""

    def __init__(self, folder: str | os.PathLike, fingerprint: str, resume: bool) -> None:
        self.folder = _own_folder(Path(folder))
        self._fingerprint = fingerprint
        found = _manifest(self.folder, strict=resume)
        if found is not None and found["fingerprint"] == fingerprint:
            return
        if resume and found is not None:
            raise InputError(
                f"The checkpoint in {folder} is of other quotes or options. Repeat the "
                "interrupted command exactly, or leave out --resume to start again."
            )
        if resume and (older := _manifest(Path(folder), strict=True)):
            raise InputError(
                f"The checkpoint in {folder} was written by lvgp {older['release']}, and this is "
                f"{release()}, which draws differently. It is left as it is. Finish the run with "
                "that release, or leave out --resume to start again."
            )
        _remove(self.folder)
        self.folder.mkdir(exist_ok=True)
        manifest = {
            "format_version": FORMAT_VERSION,
            "release": release(),
            "fingerprint": fingerprint,
        }
        with atomic(self.folder / _MANIFEST) as temporary:
            temporary.write_text(json.dumps(manifest))

    def __call__(self, index: int, compute: Callable[[], Trace]) -> Trace:
        path = self.folder / f"chunk-{index:06}.npz"
        unusable = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
        with suppress(*unusable), np.load(path, allow_pickle=False) as arrays:
            # The lock may not hold on a network's disk, so each chunk names its own fit.
            if str(arrays["fingerprint"]) == self._fingerprint:
                return Trace(**{name: arrays[name] for name in Trace._fields})
        trace = compute()
        try:
            with atomic(path) as temporary, open(temporary, "wb") as file:
                np.savez(file, fingerprint=self._fingerprint, **trace._asdict())
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            message = (
                f"The checkpoint in {self.folder} is not kept up ({cause}), but the fit goes on."
            )
            warnings.warn(message, UserWarning, stacklevel=1)
        return trace


@contextmanager
def claimed(folder: str | os.PathLike) -> Iterator[None]:
    """Keep other fits out of a checkpoint's folder. The thread that has it may claim it again."""
    folder = Path(folder)
    if folder.is_file():
        raise InputError(f"{folder} is a file, where the checkpoint's folder should be; move it.")
    if folder.resolve() in _CLAIMED.get():
        yield
        return
    folder.mkdir(exist_ok=True)
    try:
        lock = filelock.FileLock(folder / _LOCK, timeout=0).acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another fit is using {folder}; wait for it to end, or choose another output."
        ) from None
    token = _CLAIMED.set((*_CLAIMED.get(), folder.resolve()))
    try:
        with lock:
            yield
    finally:
        _CLAIMED.reset(token)
        with suppress(OSError):
            (folder / _LOCK).unlink(missing_ok=True)
            folder.rmdir()  # It stays if it holds anything.


def _manifest(folder: Path, *, strict: bool) -> dict[str, str] | None:
    """Read a checkpoint's manifest. One that is damaged counts as none, unless `strict`."""
    path = folder / _MANIFEST
    if not path.exists():
        return None
    try:
        found = json.loads(path.read_text())
        version = found["format_version"]
        fingerprint = found["fingerprint"]
    except (ValueError, KeyError, TypeError) as error:
        if strict:
            raise damaged(path, error) from error
        return None
    if strict:
        require_version(path, version, FORMAT_VERSION)
    # Version 1 named no release, and only 0.1.0 wrote it.
    return {"release": found.get("release", "0.1.0"), "fingerprint": fingerprint}


def _own_folder(folder: Path) -> Path:
    """Return the folder, or one inside it if another release's checkpoint is in the way."""
    found = _manifest(folder, strict=False)
    return folder if found is None or found["release"] == release() else folder / release()


def discard(folder: Path) -> None:
    """Remove this release's checkpoint."""
    _remove(_own_folder(folder))


def _remove(folder: Path) -> None:
    """Remove a checkpoint's own files, and the folder if nothing else is in it."""
    if (folder / _MANIFEST).exists():
        for path in [*folder.glob("chunk-*.npz"), *folder.glob(".*.tmp"), folder / _MANIFEST]:
            path.unlink()
        if not any(folder.iterdir()):
            folder.rmdir()
