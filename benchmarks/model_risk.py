"""The range over models: against QuantLib, on other true models, on real chains, and its time."""

import time
import warnings

import numpy as np

import lvgp
from benchmarks.common import OPTIONS, begin, data, show
from benchmarks.speed import SPLIT
from tests.references import heston
from tests.references.american import TODAY
from tests.references.stochastic_vol import (
    EXOTICS,
    MORE_EXOTICS,
    Bergomi,
    Diffusion,
    SteinStein,
    book_of,
    simulate,
)

QUICK = {"method": "laplace", "progress": False}
QUIET = {"draws": 100, "greeks": False, "progress": False}
MARKETS = {
    "Bergomi": Bergomi(0.22, (3.2,), (3.0,), (-0.6,)),
    "Bergomi, two factors": Bergomi(0.18, (3.5, 1.2), (8.0, 0.5), (-0.7, -0.45)),
    "nearly rough": Bergomi(0.2, (0.9, 1.5, 2.5), (0.2, 3.0, 30.0), (-0.7,)),
    "SABR": Bergomi(0.2, (1.1,), (0.01,), (-0.7,)),
    "a currency's smile": Bergomi(0.16, (2.4,), (2.0,), (0.2,)),
    "3/2": Diffusion(0.05, 0.08, 20.0, 8.0, 1.5, 1.0, (-0.65,)),
    "GARCH": Diffusion(0.05, 0.04, 1.5, 1.8, 1.0, 0.0, (-0.75,)),
    "Stein and Stein": SteinStein(0.2, 1.2, 0.22, (-0.75,)),
}
"""The family was chosen on other parameters of these laws, and not changed for these."""
CHAINS = (
    "chains/cboe-2011-01-24.csv",
    "chains/cboe-2018-10-15.csv",
    "chains/cboe-2020-03-22.dat",
    "chains/cboe-2022-02-05.csv",
    "chains/cboe-rut-2023-09-20.json",
    "chains/datashop-2019-06-26.csv",
    "spx-2019-weekly/SPX_20190501.csv.gz",
    "chains/yfinance-2026-01-30.csv",
    "chains/deribit-2026-07-04.csv",
)


def quantlib(scratch):
    run = lvgp.calibrate(heston.exact_quotes(), **QUICK)
    models = [lvgp.StochasticVol.heston(**heston.HESTON, mixing=mixing) for mixing in (1, 0.5)]
    leverage = heston.slv_leverage(run.to_quantlib(reference_date=TODAY), 0.5)
    theirs = {"Heston": heston.barrier_prices(), "SLV": heston.barrier_prices(leverage, 0.5)}
    show(
        {
            "barrier": name,
            "engine": engine,
            "QuantLib": prices[name],
            "lvgp": model["value"],
            "its error": model["error"],
            "gap": f"{model['value'] / prices[name] - 1:.1%}",
        }
        for name in heston.BARRIERS
        for model, (engine, prices) in zip(
            lvgp.exotic(run, *EXOTICS[name], model_risk=models, **QUIET)["models"],
            theirs.items(),
            strict=True,
        )
    )


def markets(scratch):
    def row(name, market):
        quotes, values = simulate(market, seed=1)
        exotics = EXOTICS | MORE_EXOTICS
        found = lvgp.value(
            lvgp.calibrate(quotes, **QUICK), book_of(exotics), model_risk=True, **QUIET
        )
        table, truth = found["positions"], np.array([values[x][0] for x in exotics])
        is_held = table["model_low"].le(truth) & table["model_high"].ge(truth)
        widths = (table["model_high"] - table["model_low"]) / abs(truth - table["value"])
        return {
            "market": name,
            "in the band": (table["value_low"].le(truth) & table["value_high"].ge(truth)).sum(),
            "in the range": f"{is_held.sum()} of {len(truth)}",
            "missed": ", ".join(table["id"][~is_held]),
            "median width over local vol's miss, first four": round(
                widths[: len(EXOTICS)].median(), 1
            ),
            "all": round(widths.median(), 1),
        } | _repricing(found)

    show(row(name, market) for name, market in MARKETS.items())


def _repricing(found):
    errors = [100 * model["repricing_error"] for model in found["models"]]
    return {"models kept": len(errors), "worst, vol points": round(max(errors, default=np.nan), 2)}


def real(scratch):
    """An up-and-out call to the last expiry, or to two years, with its barrier a deviation away."""

    def row(name):
        run = lvgp.calibrate(data(name), draws=100, **QUICK, **OPTIONS.get(name, {}))
        maturity = min(run.expiries[-1], 2.0)
        spot = float(run.knots.curves.path(0.0, maturity))
        level = spot * np.exp(run.knots.vol * np.sqrt(maturity))
        call = lvgp.Barrier(spot, barrier=level, kind="up-and-out")
        found = lvgp.exotic(run, call, maturity, model_risk=True, **QUIET)
        width, band = (found[f"{x}_high"] - found[f"{x}_low"] for x in ("model", "price"))
        return {
            "chain": name.split("/")[1].split(".")[0],
            "years": round(maturity, 1),
            "band": f"{band / found['price']:.1%}",
            "range": f"{width / found['price']:.0%}",
        } | _repricing(found)

    show(map(row, CHAINS))


def speed(scratch):
    """Each job is timed on its second run, so compiling is left out."""
    from lvgp.valuation.model_risk import assessment
    from lvgp.valuation.model_risk.family import usual_family

    def seconds(job):
        job()
        started = time.perf_counter()
        job()
        return time.perf_counter() - started

    quotes = lvgp.read_quotes(data(SPLIT))
    run, fit = lvgp.calibrate(quotes, **QUICK), seconds(lambda: lvgp.calibrate(quotes, **QUICK))
    family = seconds(lambda: usual_family(run.mode_surface, run.expiries))
    calibrated, spent = assessment.calibrated, []

    def timed_calibration(*arguments):
        started = time.perf_counter()
        found = calibrated(*arguments)
        spent.append(time.perf_counter() - started)
        return found

    def row(count):
        spot = run.record["spot"]
        book = {"payoff": "barrier", "quantity": 1, "strike": spot, "type": "put"}
        book |= {
            "maturity": np.linspace(2, 0.25, count),
            "barrier": spot * np.linspace(0.6, 0.9, count),
        }
        plain = seconds(lambda: lvgp.value(run, book, **QUIET))
        spent.clear()
        added = seconds(lambda: lvgp.value(run, book, model_risk=True, **QUIET)) - plain
        calibration = family + sum(spent[len(spent) // 2 :])
        return {
            "barriers to two years": count,
            "Laplace fit of the split, s": fit,
            "calibration, s": calibration,
            "in fits": round(calibration / fit, 1),
            "with pricing, s": added,
            "that in fits": round(added / fit, 1),
        }

    assessment.calibrated = timed_calibration
    show(map(row, (1, 100)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    begin({"quantlib": quantlib, "markets": markets, "real": real, "speed": speed})
