"""Markets of one flat vol, as runs and as QuantLib's closed forms."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import QuantLib as ql

from lvgp.market.curves import Curves
from tests.references.american import TODAY, finite_difference, flat_process
from tests.support import held_flat

QUIET = {"draws": 2, "steps": 24, "progress": False}
DAYS = 182


class Market(NamedTuple):
    day: float = 0
    spot: float = 4000.0
    rate: float = 0.03
    dividend: float = 0.015
    vol: float = 0.2

    def run(self, posterior):
        """Return the run with every draw, its curves and its date replaced by this market's."""
        flat = held_flat(posterior, self.vol)
        t = flat.knots.curves.maturities
        forwards = self.spot * np.exp((self.rate - self.dividend) * t)
        curves = Curves(self.spot, t, forwards, np.exp(-self.rate * t))
        stamp = flat.dating.stamp + pd.Timedelta(days=self.day)
        record = flat.record | {"stamp": str(stamp), "date": f"{stamp:%Y-%m-%d}"}
        return replace(flat, knots=replace(flat.knots, curves=curves), record=record)

    @property
    def process(self):
        return flat_process(self.spot, self.rate, self.dividend, self.vol)

    @property
    def end(self):
        return TODAY + int(DAYS - self.day)

    def price(self, option, engine):
        option.setPricingEngine(engine(self.process))
        return option.NPV()


def _european(payoff):
    def price(market):
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(market.end))
        return market.price(option, ql.AnalyticEuropeanEngine)

    return price


def _barrier(kind, level, side, strike):
    payoff = ql.PlainVanillaPayoff(side, strike)

    def price(market):
        if market.spot <= level:
            return _european(payoff)(market) * (kind == ql.Barrier.DownIn)
        option = ql.BarrierOption(kind, level, 0, payoff, ql.EuropeanExercise(market.end))
        return market.price(option, ql.AnalyticBarrierEngine)

    return price


def _one_touch(market):
    if market.spot >= 4500:
        return np.exp(-market.rate * (DAYS - market.day) / 365)
    payoff = ql.CashOrNothingPayoff(ql.Option.Call, 4500, 1)
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, market.end, True))
    return market.price(option, ql.AnalyticDigitalAmericanEngine)


def _variance_swap(market):
    left, realised = (DAYS - market.day) / 365, np.log(market.spot / 4000) ** 2
    return np.exp(-market.rate * left) * (realised + market.vol**2 * left) / (DAYS / 365)


def _asian(market):
    dates = [market.end - days for days in (120, 60, 0)]
    terms = ql.PlainVanillaPayoff(ql.Option.Call, 4000), ql.EuropeanExercise(market.end)
    option = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, dates, *terms)
    return market.price(option, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine)


def _american(market):
    return finite_difference(
        market.process, ql.DividendVector([], []), DAYS - market.day, 4200, "put"
    )


CONTRACTS = {
    "vanilla": (
        {"strike": 3900, "type": "put"},
        _european(ql.PlainVanillaPayoff(ql.Option.Put, 3900)),
    ),
    "vanilla, early": ({"strike": 4200, "type": "put", "exercise": "american"}, _american),
    "digital": (
        {"strike": 4300, "type": "call"},
        _european(ql.CashOrNothingPayoff(ql.Option.Call, 4300, 1)),
    ),
    "barrier": (
        {"strike": 4000, "type": "put", "barrier": 3500, "kind": "down-and-in"},
        _barrier(ql.Barrier.DownIn, 3500, ql.Option.Put, 4000),
    ),
    "barrier, out": (
        {"strike": 4000, "type": "call", "barrier": 3600, "kind": "down-and-out"},
        _barrier(ql.Barrier.DownOut, 3600, ql.Option.Call, 4000),
    ),
    "one-touch": ({"barrier": 4500, "paid": "at-expiry"}, _one_touch),
    "variance-swap": ({}, _variance_swap),
    "asian": (
        {
            "strike": 4000,
            "geometric": True,
            "fixings": ";".join(str((DAYS - x) / 365) for x in (120, 60, 0)),
        },
        _asian,
    ),
}
"""Each has its terms in a book, and its price in a market. The spot went there in one step."""


def book(*names):
    return [
        {
            "payoff": name.partition(",")[0],
            "quantity": 1,
            "maturity": DAYS / 365,
            **CONTRACTS[name][0],
        }
        for name in names
    ]
