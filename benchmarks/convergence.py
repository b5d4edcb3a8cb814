"""Whether default fits converge within 1,500 draws a chain, and in how many."""

import warnings

import lvgp
from benchmarks.common import OPTIONS, begin, data, show
from tests.support import CASES

BUDGET = 1500
DERIBIT = "chains/deribit-2026-07-04.csv"
FOLDERS = "chains", "american", "intraday", "spx-2019-weekly", "spx-2026-daily"
NOT_CHAINS = "rates", "dividends"


def _row(file, options, seed=0):
    record = lvgp.calibrate(file, seed=seed, max_draws=BUDGET, progress=False, **options).record
    names = "converged", "warmup", "draws", "max_rhat", "min_ess_bulk"
    return {"chain": file.name.split(".")[0], "seed": seed} | {name: record[name] for name in names}


def seeds(scratch):
    """Four synthetic markets that are hard to sample, and a real one, at three seeds."""
    names = "skew", "heston_quotes", "vix_chain", "earnings"
    chains = [*((CASES / f"{name}.csv", {}) for name in names), (data(DERIBIT), OPTIONS[DERIBIT])]
    show(_row(file, options, seed) for file, options in chains for seed in range(3))


def real(scratch):
    """Every other real chain, at one seed."""
    files = [file for folder in FOLDERS for file in sorted(data(folder).iterdir())]
    chains = {f"{file.parent.name}/{file.name}": file for file in files}
    show(
        _row(file, OPTIONS.get(name, {}))
        for name, file in chains.items()
        if name != DERIBIT and not any(word in name for word in NOT_CHAINS)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    begin({"seeds": seeds, "real": real})
