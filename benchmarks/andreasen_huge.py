"""QuantLib's Andreasen-Huge calibration (cubic, CallPut): the point estimate to compare with.

python -m benchmarks.andreasen_huge TRAIN.csv [TEST.csv]

The files are quote tables, as `lvgp quotes` prints them. Prints one JSON object.
"""

import json
import sys
import time

import numpy as np
import pandas as pd
import QuantLib as ql

TODAY, DAYS = ql.Date(2, 1, 2020), ql.Actual365Fixed()


def _by_day(table):
    """QuantLib's expiries are whole days, so of two settlements on one day the first stays."""
    table = table.assign(day=(table["maturity"] * 365).round().astype(int))
    return table[table["maturity"] == table.groupby("day")["maturity"].transform("min")]


def calibrate(table):
    ql.Settings.instance().evaluationDate = TODAY
    table, spot = _by_day(table), float(table["spot"].median())
    expiries = table.groupby("day")[["forward", "discount"]].median()
    dates = [TODAY, *(TODAY + int(day) for day in expiries.index)]
    curves = [
        ql.YieldTermStructureHandle(ql.DiscountCurve(dates, [1.0, *factors], DAYS))
        for factors in (expiries["discount"], expiries["discount"] * expiries["forward"] / spot)
    ]
    options = ql.CalibrationSet()
    for row in table.itertuples():
        side = ql.Option.Call if row.type == "call" else ql.Option.Put
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(side, row.strike), ql.EuropeanExercise(TODAY + row.day)
        )
        # Keeping the total variance keeps the price, though the maturity is rounded.
        vol = row.implied_vol * (365 * row.maturity / row.day) ** 0.5
        options.push_back((option, ql.SimpleQuote(vol)))
    kind = ql.AndreasenHugeVolatilityInterpl
    fit = kind(
        options, ql.QuoteHandle(ql.SimpleQuote(spot)), *curves, kind.CubicSpline, kind.CallPut
    )
    fit.calibrationError()
    return fit


def main(train, test=None):
    table, started = pd.read_csv(train), time.perf_counter()
    fit = calibrate(table)
    figures = {"seconds": time.perf_counter() - started}
    if test:
        held = _by_day(pd.read_csv(test))
        held = held[held["strike"].between(fit.minStrike(), fit.maxStrike())]
        sides = np.where(held["type"] == "call", ql.Option.Call, ql.Option.Put).tolist()
        prices = pd.Series(
            map(fit.optionPrice, held["day"] / 365, held["strike"], sides), held.index
        )
        figures["quotes"] = len(held)
        figures["inside_spread"] = prices.between(held["bid"], held["ask"]).mean()
        figures["price_rmse"] = ((prices - held["price"]) ** 2).mean() ** 0.5
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
