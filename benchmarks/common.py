"""Data, whole-process timing and Markdown output for the benchmarks."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from lvgp.errors import ApproximationWarning
from lvgp.tuning import tune_process

OPTIONS = {
    "chains/cboe-2022-04-01.xlsx": {"date": "2022-04-01", "spot": 4545.86},
    "chains/deribit-2026-07-04.csv": {"underlying": "BTC"},
    "chains/ivolatility-2011-01.csv": {"date": "2011-01-03"},
    "chains/option-chain-ED-NIFTY-27-Jun-2024.csv": {"date": "2024-05-31"},
}
"""The reading options of the files that lack something, or that hold several chains."""


def data(name):
    if "LVGP_DATA" not in os.environ:
        sys.exit("Set LVGP_DATA to the folder of public option chains; see docs/benchmarks.md.")
    return Path(os.environ["LVGP_DATA"], name)


def begin(parts, default=None):
    """Run the parts named on the command line, or else the default or all, in a scratch folder."""
    tune_process()
    warnings.simplefilter("ignore", ApproximationWarning)
    chosen = sys.argv[1:] or default or list(parts)
    if set(chosen) - set(parts):
        sys.exit(f"Choose from: {', '.join(parts)}")
    info = Path("/proc/cpuinfo")
    models = (
        [x for x in info.read_text().splitlines() if "model name" in x] if info.exists() else []
    )
    processor = models[0].split(": ")[1] if models else platform.machine()
    packages = ", ".join(f"{n} {version(n)}" for n in ("jax", "numpyro", "arviz", "QuantLib"))
    print(f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in chosen:
            print(f"\n### {name}\n", flush=True)
            parts[name](Path(scratch))


class Process(NamedTuple):
    figures: dict
    seconds: float
    gigabytes: float


def timed(module, *arguments, cache=None, status=0):
    """Run a module that prints JSON, or ends with `status`. `cache` holds compiled code."""
    environment = os.environ | ({"JAX_COMPILATION_CACHE_DIR": str(cache)} if cache else {})
    command = [sys.executable, "-m", module, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        child = subprocess.Popen(command, stdout=out, stderr=errors, env=environment)
        _, ended, usage = os.wait4(child.pid, 0)
        seconds, child.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(ended)
        out.seek(0)
        errors.seek(0)
        if child.returncode != status:
            raise RuntimeError(errors.read())
        unit = 1 if sys.platform == "darwin" else 1024
        return Process({} if status else json.load(out), seconds, usage.ru_maxrss * unit / 1e9)


def fit(file, output, *options, cache=None):
    return timed("lvgp", "fit", file, "-o", output, "--json", *options, cache=cache)


def show(rows):
    """Print dicts as a Markdown table, each as soon as it is ready."""
    for number, row in enumerate(rows):
        if not number:
            print("| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|")
        cells = (
            f"{x:.4g}" if isinstance(x, float) else "" if x is None else str(x)
            for x in row.values()
        )
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def inside(prices, quotes):
    return f"{((quotes['bid'] <= prices) & (prices <= quotes['ask'])).mean():.1%}"
