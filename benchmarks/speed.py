"""The time of the main jobs. Nothing else may be running.

Set `LVGP_BASELINE` to a commit to time that too, and get this checkout's ratio to it. Both then run
in child processes and take turns, so a change in the machine's pace meets both.
"""

import json
import os
import subprocess
import sys
import timeit
import warnings
from contextlib import ExitStack
from pathlib import Path
from tempfile import mkdtemp
from unittest import mock

import numpy as np

import lvgp
from benchmarks import mixture_programme
from benchmarks.common import begin, data, fit, show, timed

SPLIT, WHOLE = "spx-2019-05-17-train.csv", "spx-2026-daily/2026-08-17.csv.gz"
LAPLACE = {"method": "laplace", "progress": False}
BASELINE = os.environ.get("LVGP_BASELINE")
SEEDS = 0, 1, 2
WORKER = """
import json, sys, warnings
import lvgp
lvgp.tune_process()
warnings.simplefilter("ignore")
quotes = lvgp.read_quotes(sys.argv[1])
for line in sys.stdin:
    print(json.dumps(lvgp.calibrate(quotes, progress=False, **json.loads(line)).record), flush=True)
"""


def _seconds(job):
    return timeit.timeit(job, number=1)


def _row(name, seconds):
    """Return a table's row, from the seconds of this checkout and then of any baseline."""
    row = {"what": name, "seconds": round(seconds[0], 2)}
    if BASELINE:
        row |= {"the baseline's": round(seconds[1], 2), "ratio": round(seconds[0] / seconds[1], 2)}
    return row


def _versions(scratch):
    """Return the environments of this checkout and of any baseline, each with its own cache."""
    baseline = scratch / "baseline"
    if BASELINE and not baseline.exists():
        archive = subprocess.check_output(["git", "archive", BASELINE, "lvgp"])
        baseline.mkdir()
        subprocess.run(["tar", "-x", "-C", baseline], input=archive, check=True)
    return [
        {
            "PYTHONPATH": str(path),
            "PYTHONSAFEPATH": "1",
            "JAX_COMPILATION_CACHE_DIR": str(scratch / f"cache-{number}"),
        }
        for number, path in enumerate([Path.cwd(), baseline] if BASELINE else [Path.cwd()])
    ]


def _ask(worker, **options):
    print(json.dumps(options), file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def _fits(scratch):
    quotes = lvgp.read_quotes(data(SPLIT))
    programme = min(mixture_programme.solve(quotes)[1] for _ in range(3))
    print(f"The linear programme solves the split in {programme:.2f} s.\n")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    for name, file in (("the split", SPLIT), ("a whole chain", WHOLE)):
        with ExitStack() as stack:
            command = [sys.executable, "-c", WORKER, data(file)]
            workers = [
                stack.enter_context(subprocess.Popen(command, env=os.environ | version, **pipes))
                for version in _versions(scratch)
            ]
            for worker in workers:
                _ask(worker, draws=25, warmup=50)  # This compiles.
            for method in ("laplace", "mcmc"):
                runs = [[_ask(w, method=method, seed=seed) for w in workers] for seed in SEEDS]
                assert all(run["converged"] is not False for pair in runs for run in pair)
                seconds = np.mean([[run["seconds"] for run in pair] for pair in runs], axis=0)
                yield _row(f"{name}, {method}", seconds) | {
                    "in programmes": round(seconds[0] / programme, 1),
                    "draws a chain": ", ".join(str(pair[0]["draws"]) for pair in runs),
                }


def _in_turn(scratch, job, repeats):
    """Return the mean seconds of `job(number of the version)` for each version."""
    versions = _versions(scratch)
    seconds = np.zeros((repeats, len(versions)))
    for repeat in range(repeats):
        for number, version in enumerate(versions):
            with mock.patch.dict(os.environ, version):
                seconds[repeat, number] = job(number).seconds
    return seconds.mean(axis=0)


def _shell(scratch):
    test = lvgp.read_quotes(data("spx-2019-05-17-test.csv"))
    asked = test[["maturity", "strike", "type"]].sample(2000, replace=True, random_state=0)
    asked.to_csv(scratch / "ask.csv", index=False)
    caches = [mkdtemp(dir=scratch) for _ in range(2)]

    def laplace(number):
        run = scratch / f"run-{number}.nc"
        return fit(data(SPLIT), run, "--method=laplace", cache=caches[number])

    def price(number):
        return timed("lvgp", "price", scratch / f"run-{number}.nc", scratch / "ask.csv", "--json")

    def demo(number):
        found = timed("lvgp", "demo", "-o", scratch / "demo", "--json", cache=mkdtemp(dir=scratch))
        assert found.figures["converged"]
        return found

    # This writes Python's bytecode, as installing does.
    _in_turn(scratch, lambda n: fit(data(SPLIT), scratch / "run.nc", "--method=laplace"), 1)
    yield _row("`lvgp fit --method laplace`, empty cache", _in_turn(scratch, laplace, 1))
    yield _row("the same, warm cache", _in_turn(scratch, laplace, 3))
    _in_turn(scratch, price, 1)
    yield _row("`lvgp price` of 2,000 contracts", _in_turn(scratch, price, 3))
    yield _row("`lvgp demo`, empty cache", _in_turn(scratch, demo, 1))


def memory(scratch):
    """A whole chain from an empty cache. A child's peak counts this process's, so it goes first."""
    whole = fit(data(WHOLE), scratch / "run.nc", cache=mkdtemp(dir=scratch))
    row = {"converged": whole.figures["converged"], "seconds": whole.seconds}
    show([row | {"GB": round(whole.gigabytes, 2)}])


def growth(scratch):
    """Laplace fits of a synthetic chain, with one thing grown tenfold."""

    def seconds(strikes=40, expiries=5, draws=250):
        days = tuple(np.linspace(20, 700, expiries).astype(int))
        quotes = lvgp.read_quotes(
            lvgp.SyntheticMarket().quotes(days=days, strikes=strikes, strike_step=0.25)
        )
        return min(
            _seconds(lambda: lvgp.calibrate(quotes, draws=draws, **LAPLACE)) for _ in range(2)
        )

    base = seconds()
    grown = {"quotes": {"strikes": 400}, "expiries": {"expiries": 50}, "draws": {"draws": 2500}}
    show({"ten times the": name, "ratio": seconds(**size) / base} for name, size in grown.items())


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    begin(
        {
            "memory": memory,
            "fits": lambda scratch: show(_fits(scratch)),
            "shell": lambda scratch: show(_shell(scratch)),
            "growth": growth,
        }
    )
