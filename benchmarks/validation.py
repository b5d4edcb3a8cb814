"""`lvgp validate` on whole real chains, by Laplace's method and, for four of them, by MCMC.

The model was designed on the first half. The second was run only to report on it.
"""

import warnings

import pandas as pd

import lvgp
from benchmarks.common import OPTIONS, begin, data, show

DESIGN = (
    "chains/cboe-2011-01-24.csv",
    "chains/cboe-2018-10-15.csv",
    "chains/cboe-2022-02-05.csv",
    "chains/cboe-rut-2023-09-20.json",
    "chains/datashop-2019-06-26.csv",
    "intraday/ndx-2023-05-15-1209ET.csv.gz",
    "intraday/spx-2022-03-23-1011ET.csv.gz",
    "spx-2019-weekly/SPX_20190501.csv.gz",
    "spx-2026-daily/2026-08-17.csv.gz",
)
UNSEEN = (
    "chains/cboe-2020-03-22.dat",
    "chains/cboe-2022-04-01.xlsx",
    "chains/yfinance-2026-01-30.csv",
    "chains/deribit-2026-07-04.csv",
    "chains/implied-vols-2023-02-15.csv",
    "american/spx-2023-09-14.csv.gz",
    "american/ndx-2024-03-22.csv.gz",
    "intraday/ndx-20260819-1602Z.csv.gz",
    "spx-2019-weekly/SPX_20190710.csv.gz",
    "spx-2026-daily/2026-08-21.csv.gz",
)
BY_MCMC = (
    "chains/cboe-2018-10-15.csv",
    "chains/cboe-rut-2023-09-20.json",
    "chains/cboe-2020-03-22.dat",
    "spx-2019-weekly/SPX_20190710.csv.gz",
)
DRAWS = 400
"""For each Markov chain. It is fixed, since a fit without its wings can need many thousands."""
TESTS = {"between_expiries": "between", "strike_block": "block", "put_wing": "put wing"}
TESTS |= {"call_wing": "call wing", "past_last_expiry": "past the last"}


def _row(name, tests):
    coverage = {
        label: f"{tests['coverage_90'][test]:.0%}" if test in tests.index else ""
        for test, label in TESTS.items()
    }
    errors = 100 * tests[["implied_vol_rmse", "implied_vol_rmse_baseline"]]
    return {"chain": name, **coverage} | {
        f"error {TESTS[test]}, and the desk's": "{:.3f}, {:.3f}".format(*errors.loc[test])
        for test in ("between_expiries", "past_last_expiry")
    }


def _rows(chains, **fitting):
    found = []
    for name in chains:
        chosen = {"method": "laplace", "progress": False} | OPTIONS.get(name, {}) | fitting
        tests = lvgp.validate(data(name), **chosen).tests
        found.append(tests.set_index("name"))
        yield _row(name.split("/")[1].split(".")[0], found[-1])
    means = pd.concat(found).groupby(level=0).mean()
    yield _row("mean", means)
    scores = (f"{TESTS[test]} {100 * x:.3f}" for test, x in means["interval_score"].items())
    print(f"\nMean interval scores, in vol points: {', '.join(scores)}.")


def intraday(scratch):
    """Whole files with their same-day expiries."""

    def rows():
        for name in DESIGN + UNSEEN:
            if name.startswith("intraday"):
                fitted = lvgp.calibrate(
                    data(name), min_days=0, method="laplace", progress=False
                ).fitted
                inside = fitted["model_price"].between(fitted["bid"], fitted["ask"])
                yield {
                    "chain": name.split("/")[1].split(".")[0],
                    "inside the spread": f"{inside.mean():.1%}",
                    "the worst expiry": f"{inside.groupby(fitted['maturity']).mean().min():.1%}",
                }

    show(rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", lvgp.ReadingWarning)
    begin(
        {
            "design": lambda _: show(_rows(DESIGN)),
            "unseen": lambda _: show(_rows(UNSEEN)),
            "mcmc": lambda _: show(_rows(BY_MCMC, method="mcmc", draws=DRAWS)),
            "intraday": intraday,
        }
    )
