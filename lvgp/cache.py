"""The folder of compiled code: lvgp's stored traces, and the upkeep that JAX's own cache lacks.

JAX writes an entry in place and never replaces it, so one that was cut off would stay broken, and
its folder grows without limit. Everything here is safe to delete, so no failure is an error.
"""

import os
import zlib
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import ModuleType

from lvgp.errors import InputError
from lvgp.runtime import atomic

LARGEST = 500 * 2**20
"""In bytes. Beyond it, the entries that were used longest ago are removed."""
_SUFFIX = "-cache"
"""JAX's entries end with it, and lvgp's do too."""
_CHECKED = "lvgp-checked"
"""An empty file, whose time says up to when the entries are known to be whole."""
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
"""JAX compresses with Zstandard where that is installed, and otherwise with zlib."""


def folder() -> Path | None:
    """Return the local folder in which JAX keeps compiled code, if it has been given one."""
    path = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    return Path(path) if path and "://" not in path else None


def read(name: str) -> bytes | None:
    """Return a stored trace, or None if it is missing or broken."""
    with suppress(OSError, zlib.error):
        return zlib.decompress(_path(name).read_bytes())
    return None


def write(name: str, content: bytes | bytearray) -> None:
    """Store a trace. A failure is ignored, since the trace can be made again."""
    with suppress(OSError, InputError):
        _path(name).parent.mkdir(parents=True, exist_ok=True)
        with atomic(_path(name)) as temporary:
            temporary.write_bytes(zlib.compress(content, 1))


def _path(name: str) -> Path:
    return (folder() or Path()) / (name + _SUFFIX)


def mend(place: Path) -> None:
    """Remove the broken entries among those written since the last check, so they are made anew."""
    with suppress(OSError):
        marker = place / _CHECKED
        checked = marker.stat().st_mtime_ns if marker.exists() else 0
        newest = checked
        for entry, status in _entries(place):
            newest = max(newest, status.st_ctime_ns + 1)
            if status.st_ctime_ns >= checked and not _is_whole(entry.read_bytes()):
                entry.unlink(missing_ok=True)
        if newest > checked:
            marker.touch()
            os.utime(marker, ns=(newest, newest))


def bound(place: Path, largest: int = LARGEST) -> None:
    """Remove the entries that were used longest ago, until the rest fit in `largest` bytes."""
    with suppress(OSError):
        total = 0
        for entry, status in sorted(
            _entries(place), key=lambda x: -max(x[1].st_atime, x[1].st_mtime)
        ):
            total += status.st_size
            if total > largest:
                entry.unlink(missing_ok=True)


def _entries(place: Path) -> list[tuple[Path, os.stat_result]]:
    return [(entry, entry.stat()) for entry in place.glob(f"*{_SUFFIX}")]


def _is_whole(content: bytes) -> bool:
    """Return whether an entry decompresses to its end."""
    try:
        if content.startswith(_ZSTANDARD):
            _zstandard().decompress(content)
        else:
            zlib.decompress(content)
    except ImportError:
        return True  # Another Python wrote it, and will judge it.
    except Exception:  # Each library has an error type of its own.
        return False
    return True


def _zstandard() -> ModuleType:
    try:
        return import_module("compression.zstd")
    except ImportError:
        return import_module("zstandard")
