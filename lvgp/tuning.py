"""Settings of the whole process, which the command line makes and a script may ask for."""

import ctypes
import os
import platform
from pathlib import Path

from lvgp import cache
from lvgp.runtime import cores

# The codes of glibc's `mallopt`.
_TRIM_THRESHOLD = -1
_TOP_PAD = -2
_MMAP_THRESHOLD = -3
_ARENA_MAX = -8
_MEGABYTE = 2**20


def tune_process() -> None:
    """Make JAX faster for lvgp, as the command line does. Call it before JAX is imported.

    It sets environment variables: one CPU device a core, whole-loop compilation, and a cache of
    compiled code. Any that are already set stay as they are. It also trims that cache to its
    bound, and removes any entry that is broken. On Linux it has freed memory used again.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        # Compiles the solver's loops whole, which halves the cost of a solve.
        flags += " --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000000"
    os.environ["XLA_FLAGS"] = flags.strip()
    if "xla_force_host_platform_device_count" not in flags:
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(min(cores(), 16)))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _keep_freed_memory()
    own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "lvgp")
    try:
        own.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(own, os.W_OK):
        os.environ.setdefault("LVGP_CACHE", str(own))
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(own))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
        cache.bound(own)
    if place := cache.folder():
        cache.mend(place)


def _keep_freed_memory() -> None:
    """glibc hands large arrays back to the system, and fresh pages then cost a fifth of a fit."""
    is_chosen = any(name.startswith("MALLOC_") for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not is_chosen:
        choose = ctypes.CDLL(None).mallopt
        choose(_MMAP_THRESHOLD, 32 * _MEGABYTE)  # The most that glibc allows.
        choose(_TRIM_THRESHOLD, 128 * _MEGABYTE)
        choose(_TOP_PAD, 16 * _MEGABYTE)
        # Each arena keeps its own freed memory, and by default there are eight for each core.
        choose(_ARENA_MAX, cores())
