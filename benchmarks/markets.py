"""The standing check on 200 random markets, by Laplace's method."""

import os
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import pandas as pd

from benchmarks.common import begin, show
from lvgp.tuning import tune_process
from tests.references.markets import RandomMarket
from tests.valuation import checks

SEEDS = range(2000, 2200)
FAR = 2
"""In widths of the band."""


def _check(seed):
    market = RandomMarket.of(seed)
    posterior = checks.fit(market)
    found = checks.identities(posterior, market), list(checks.answers(posterior, market))
    jax.clear_caches()
    return found[0], [row | {"seed": seed, "futures": market.futures} for row in found[1]]


def _answer_row(name, rows):
    is_far, is_warned = rows["outside"] > FAR, rows["warnings"].map(bool)
    return {
        "answers": name,
        "count": len(rows),
        "in the 90% band": f"{(rows['outside'] == 0).mean():.1%}",
        "over two widths outside": int(is_far.sum()),
        "of them with no warning": int((is_far & ~is_warned).sum()),
        "all with a warning": f"{is_warned.mean():.0%}",
    }


def markets(scratch):
    with ProcessPoolExecutor(os.cpu_count(), get_context("spawn"), tune_process) as pool:
        identities, answers = zip(*pool.map(_check, SEEDS), strict=True)
    ratios = pd.DataFrame(identities, SEEDS)
    show(
        {
            "identity": name,
            "markets": len(column.dropna()),
            "largest gap over its stated error": round(column.max(), 2),
            "seeds that fail": ", ".join(map(str, column.index[column > 1])),
        }
        for name, column in ratios.items()
    )
    table = pd.DataFrame([row for rows in answers for row in rows])
    parts = [*table.groupby("contract"), *table.groupby("place")]
    parts += [("on futures", table[table["futures"]]), ("all", table)]
    show(_answer_row(name, rows) for name, rows in parts)
    show(table[table["outside"] > FAR].drop(columns="warnings").to_dict("records"))


if __name__ == "__main__":
    begin({"markets": markets})
