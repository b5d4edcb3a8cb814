"""The SPX chain of 17 May 2019, fitted on its training half and priced on its test half."""

from functools import partial

import numpy as np

import lvgp
from benchmarks import andreasen_huge, mixture_programme
from benchmarks.common import begin, data, inside, show
from benchmarks.speed import SEEDS
from tests.references.pricers import fine_prices, quantlib_price


def _timed_fit(quotes, method):
    """Return a first fit, which also compiles, and the mean seconds of three later seeds."""
    fit = partial(lvgp.calibrate, quotes, method=method, progress=False)
    first = fit()
    return first, np.mean([fit(seed=seed).record["seconds"] for seed in SEEDS])


def _row(name, prices, quotes, seconds=None):
    return {
        "prices": name,
        "quotes": len(quotes),
        "inside the spread": inside(prices, quotes),
        "RMSE": round(np.sqrt(np.mean((prices - quotes["price"]) ** 2)), 3),
        "seconds to fit": seconds and round(seconds, 1),
    }


def _rows():
    train, test = (lvgp.read_quotes(data(f"spx-2019-05-17-{n}.csv")) for n in ("train", "test"))
    for method in ("laplace", "mcmc"):
        posterior, seconds = _timed_fit(train, method)
        yield _row(f"lvgp's mean, by {method}", posterior.price(test)["price"], test, seconds)
    assert posterior.record["converged"]
    yield _row("lvgp's MAP, by an independent and finer solver", fine_prices(posterior, test), test)
    process = posterior.to_quantlib().process
    some = test.iloc[::5]
    exported = [
        quantlib_price(process, round(365 * q.maturity), q.strike, q.type)
        for q in some.itertuples()
    ]
    yield _row("lvgp's MAP, exported to QuantLib's finite differences", np.array(exported), some)
    peers = {
        "the linear programme": (mixture_programme.solve, mixture_programme.prices),
        "QuantLib's Andreasen-Huge": (andreasen_huge.calibrate, andreasen_huge.prices),
    }
    for name, (fit, prices) in peers.items():
        # Each peer times its solver alone, without the Python that sets its problem up.
        found, seconds = zip(*(fit(train) for _ in range(3)), strict=True)
        yield _row(name, prices(found[0], test), test, np.median(seconds))


if __name__ == "__main__":
    begin({"split": lambda _: show(_rows())})
