"""The SPX chain of 17 May 2019, fitted on its training half and priced on its test half.

lvgp's own times on it are those of `benchmarks.speed`.
"""

import numpy as np

import lvgp
from benchmarks import andreasen_huge, mixture_programme
from benchmarks.common import begin, data, inside, show
from tests.references.pricers import fine_prices, quantlib_price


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
        posterior = lvgp.calibrate(train, method=method, progress=False)
        yield _row(f"lvgp's mean, by {method}", posterior.price(test)["price"], test)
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
        found, seconds = fit(train)
        yield _row(name, prices(found, test), test, seconds)


if __name__ == "__main__":
    begin({"split": lambda _: show(_rows())})
