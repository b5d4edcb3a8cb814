"""Run every study behind docs/benchmarks.md: `python -m benchmarks FOLDER`.

Each writes its tables to a file in that folder. One whose file is there already is skipped, so an
interrupted run can go on. Studies that take timings run first, with nothing beside them.
"""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

TIMED = [
    "split",
    "speed",
    "devices rates",
    "devices agreement",
    "parts",
    "reading",
    "american cost",
    "books speed",
    "books asians",
    "books memory",
    "model_risk speed",
    "risk scenarios",
    "series later start",
]
UNTIMED = [
    "markets",
    "convergence real",
    "ranks",
    "validation mcmc",
    "validation design unseen intraday",
    "model_risk quantlib markets real",
    "series 2011 2019-laplace separable held",
    "series level",
    "books coverage",
    "convergence seeds",
    "risk audit marks explain",
    "coverage",
    "american funds stocks ex_dates",
    "evidence",
    "paper",
]


def run(study, folder):
    """Run one study unless it is done, and return whether its tables are there."""
    tables = folder / f"{study.replace(' ', '-')}.md"
    if tables.exists():
        return True
    started = time.perf_counter()
    module, *parts = study.split()
    command = [sys.executable, "-m", f"benchmarks.{module}", *parts]
    partial = tables.with_suffix(".partial")
    with partial.open("w") as results, tables.with_suffix(".log").open("w") as messages:
        has_failed = subprocess.run(command, stdout=results, stderr=messages).returncode
    if not has_failed:
        partial.replace(tables)
    outcome = "failed; see its log" if has_failed else f"{time.perf_counter() - started:.0f} s"
    print(f"{study}: {outcome}", flush=True)
    return not has_failed


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    done = [run(study, folder) for study in TIMED]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        done += pool.map(lambda study: run(study, folder), UNTIMED)
    return 0 if all(done) else 1


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])) if len(sys.argv) == 2 else __doc__)
