"""This checkout against release 0.2.0, as ratios in one run. Nothing else may be running.

Both versions run in child processes and take turns, so a change in the machine's pace meets both.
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
RELEASE = "628310c"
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


def _row(name, seconds, against, goal):
    ratio = seconds / against
    return {
        "what": name,
        "seconds": round(seconds, 2),
        "against": round(against, 2),
        "ratio": round(ratio, 2),
        "goal": goal,
        "met": "yes" if ratio <= goal else "no",
    }


def _versions(scratch):
    """Return the environment of this checkout and that of the release, each with its own cache."""
    old = scratch / "release"
    if not old.exists():
        unpack = f"mkdir {old} && git archive {RELEASE} lvgp | tar -x -C {old}"
        subprocess.run(unpack, shell=True, check=True)
    return [
        {
            "PYTHONPATH": str(path),
            "PYTHONSAFEPATH": "1",
            "JAX_COMPILATION_CACHE_DIR": str(scratch / f"cache-{number}"),
        }
        for number, path in enumerate((Path.cwd(), old))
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
            for method, goal in (("laplace", 0.8), ("mcmc", 0.33)):
                runs = [[_ask(w, method=method, seed=seed) for w in workers] for seed in SEEDS]
                assert all(run["converged"] is not False for pair in runs for run in pair)
                seconds = np.mean([[run["seconds"] for run in pair] for pair in runs], axis=0)
                yield _row(f"{name}, {method}", *seconds, goal) | {
                    "in programmes": round(seconds[0] / programme, 1),
                    "draws a chain": ", ".join(str(pair[0]["draws"]) for pair in runs),
                    "the release's": ", ".join(str(pair[1]["draws"]) for pair in runs),
                }


def _in_turn(scratch, job, repeats):
    """Return the mean seconds of `job(number of the version)` for each version."""
    seconds = np.zeros((repeats, 2))
    for repeat in range(repeats):
        for number, version in enumerate(_versions(scratch)):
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
    yield _row("`lvgp fit --method laplace`, empty cache", *_in_turn(scratch, laplace, 1), 0.6)
    yield _row("the same, warm cache", *_in_turn(scratch, laplace, 3), 0.6)
    _in_turn(scratch, price, 1)
    yield _row("`lvgp price` of 2,000 contracts", *_in_turn(scratch, price, 3), 0.6)
    yield _row("`lvgp demo`, empty cache", *_in_turn(scratch, demo, 1), 0.33)


def memory(scratch):
    """A whole chain from an empty cache. A child's peak counts this process's, so it goes first."""
    whole = fit(data(WHOLE), scratch / "run.nc", cache=mkdtemp(dir=scratch))
    row = {"converged": whole.figures["converged"], "seconds": whole.seconds}
    show([row | {"GB": round(whole.gigabytes, 2)}])


def _series(scratch):
    """The first two of the weekly chains, by MCMC."""
    files = sorted(data("spx-2019-weekly").iterdir())[:2]
    entries = lvgp.track(files, scratch / "series", progress=False).entries
    alone = lvgp.calibrate(files[1], progress=False).record["seconds"]
    for number, entry in enumerate(entries, 1):
        name = f"date {number} of a series (converged: {entry['converged']}), against a date alone"
        yield _row(name, entry["seconds"], alone, 1.5)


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
    show(_row(f"ten times the {name}", seconds(**size), base, 10) for name, size in grown.items())


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    begin(
        {
            "memory": memory,
            "fits": lambda scratch: show(_fits(scratch)),
            "shell": lambda scratch: show(_shell(scratch)),
            "growth": growth,
            "series": lambda scratch: show(_series(scratch)),
        }
    )
