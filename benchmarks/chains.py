"""Real chains with default settings: held-out strikes, and convergence on the whole chain."""

from tempfile import mkdtemp

import lvgp
from benchmarks.common import alternate_strikes, begin, data, fit, inside, show

CHAINS = {
    "chains/cboe-2011-01-24.csv": {},
    "chains/cboe-2018-10-15.csv": {},
    "chains/cboe-2020-03-22.dat": {},
    "chains/cboe-2022-02-05.csv": {},
    "chains/cboe-rut-2023-09-20.json": {},
    "chains/datashop-2019-06-26.csv": {},
    "spx-2019-weekly/SPX_20190501.csv.gz": {},
    "chains/yfinance-2026-01-30.csv": {},
    "chains/deribit-2026-07-04.csv": {"underlying": "BTC"},
}
WHOLE = ("SPX_20190501", "cboe-2020-03-22", "deribit")


def _cold(scratch, file, *flags):
    return fit(file, scratch / "run.nc", *flags, cache=mkdtemp(dir=scratch))


def _rows(scratch):
    for name, options in CHAINS.items():
        half, held = alternate_strikes(lvgp.read_quotes(data(name), **options))
        half.to_csv(scratch / "half.csv", index=False)
        runs = {"alternate strikes": _cold(scratch, scratch / "half.csv")}
        prices = lvgp.load(scratch / "run.nc").price(held)["price"]
        if any(part in name for part in WHOLE):
            flags = [f"--{option}={value}" for option, value in options.items()]
            runs["whole"] = _cold(scratch, data(name), *flags)
        for part, (figures, seconds, gigabytes) in runs.items():
            yield {
                "chain": name.split("/")[1].split(".")[0],
                "fitted on": part,
                "quotes": figures["quotes_used"],
                "inside the spread": f"{figures['inside_spread']:.1%}",
                "held out, inside": None if part == "whole" else inside(prices, held),
                "converged": figures["converged"],
                "draws a chain": figures["draws"],
                "seconds": round(seconds),
                "GB": round(gigabytes, 1),
            }


if __name__ == "__main__":
    begin({"chains": lambda scratch: show(_rows(scratch))})
