"""A folder of finished chunks, from which an interrupted fit resumes."""

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from lvgp.errors import InputError
from lvgp.inference.pooling import Trace
from lvgp.posterior.storage import damaged, require_version
from lvgp.runtime import atomic

FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"


class Checkpoint:
    """A `Journal` on disk. Each chunk is written once, so the cost does not grow with the run."""

    def __init__(self, folder: str | os.PathLike, fingerprint: str, resume: bool) -> None:
        self.folder = Path(folder)
        manifest = self.folder / _MANIFEST
        if not resume and manifest.exists() and fingerprint.encode() in manifest.read_bytes():
            return  # Its chunks are those that this run would compute.
        if resume and manifest.exists():
            try:
                found = json.loads(manifest.read_text())
                version, theirs = found["format_version"], found["fingerprint"]
            except (ValueError, KeyError, TypeError) as error:
                raise damaged(manifest, error) from error
            require_version(manifest, version, FORMAT_VERSION)
            if theirs != fingerprint:
                raise InputError(
                    f"The checkpoint in {folder} is of other quotes or options. Repeat the "
                    "interrupted command exactly, or leave out --resume to start again."
                )
            return
        discard(self.folder)
        self.folder.mkdir(exist_ok=True)
        with atomic(manifest) as temporary:
            temporary.write_text(
                json.dumps({"format_version": FORMAT_VERSION, "fingerprint": fingerprint})
            )

    def __call__(self, index: int, compute: Callable[[], Trace]) -> Trace:
        path = self.folder / f"chunk-{index:06}.npz"
        try:
            with np.load(path, allow_pickle=False) as arrays:
                return Trace(**arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            trace = compute()
        with atomic(path) as temporary, open(temporary, "wb") as file:
            np.savez(file, **trace._asdict())
        return trace


def discard(folder: Path) -> None:
    """Remove a checkpoint's own files, and the folder if nothing else is in it."""
    if (folder / _MANIFEST).exists():
        for path in [*folder.glob("chunk-*.npz"), *folder.glob(".*.tmp"), folder / _MANIFEST]:
            path.unlink()
        if not any(folder.iterdir()):
            folder.rmdir()
