"""Random synthetic markets, whose true prices come from no solver of lvgp's.

The risky part of the underlying has Gatheral and Jacquier's SSVI smiles, as a function of its
at-the-money variance. That variance accrues on a clock with weekends, a trend and an event, and on
futures with Samuelson's effect and a level for each delivery.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from scipy.special import ndtr

DATE = pd.Timestamp("2024-01-10")
SPOT = 100.0


@dataclass(frozen=True)
class RandomMarket:
    seed: int
    days: np.ndarray  # Of the expiries.
    rate: float
    carry: float  # Of the risky part, or the slope of the futures curve.
    dividends: np.ndarray  # Rows of years and cash.
    daily: np.ndarray  # The calendar's variance on each day.
    event_day: int | None  # If the user knows of one.
    is_dated: bool
    futures: bool
    front: float  # A future's variance rate at delivery over that long before.
    decay: float
    levels: np.ndarray  # What multiplies the variance of each expiry's future.
    skew: float
    curvature: float
    is_settled: bool  # Whether prices are settlements on a tick, with no spreads.
    has_both_sides: bool

    @classmethod
    def of(cls, seed):
        rng = np.random.default_rng([seed, 21])

        def log_uniform(low, high):
            return float(np.exp(rng.uniform(np.log(low), np.log(high))))

        vol, futures, is_dated = log_uniform(0.01, 2.0), rng.random() < 0.3, rng.random() < 0.5
        last = 365 * log_uniform(0.25, min(3.0, 2.0 / vol**2))
        # The quote date is a Wednesday, and expiries are Fridays.
        days = np.unique(
            7 * np.round(np.geomspace(max(last / 12, 14), last, rng.integers(4, 8)) / 7) + 2
        )
        day = np.arange(1, int(days[-1]) + 1)
        is_shut = is_dated & np.isin((day + 2) % 7, (5, 6))
        daily = np.where(is_shut, rng.uniform(0, 0.4), 1.0)
        trend = log_uniform(0.6, 1.7) if futures else log_uniform(0.4, 3.0)
        daily *= (
            vol**2 / 365 / daily.mean() * (1 + (trend - 1) * np.exp(-rng.uniform(1, 6) * day / 365))
        )
        event_day = None
        if not futures and rng.random() < 0.3:
            when = int(rng.choice(day[~is_shut & (day > 2) & (day < days[-2])]))
            daily[when - 1] *= rng.uniform(5, 30)
            event_day = when if rng.random() < 0.5 else None
        rate = rng.uniform(-0.005, 0.08) if rng.random() < 0.85 else rng.uniform(0.1, 0.4)
        dividends = np.zeros((0, 2))
        if not futures and vol > 0.1 and rng.random() < 0.4:
            times = (7 * rng.integers(1, 13) - 0.25 + 91 * np.arange(int(last / 91) + 1)) / 365
            times = times[times < days[-1] / 365]
            dividends = np.c_[times, np.full(len(times), rng.uniform(0.2, 1.5))]
        skew = rng.uniform(-0.8, 0.4)
        market = cls(
            seed,
            days.astype(int),
            rate,
            rng.uniform(-0.15, 0.15) * min(1, 3 * vol) if futures else rate - rng.uniform(0, 0.05),
            dividends,
            daily,
            event_day,
            is_dated,
            futures,
            log_uniform(1.5, 15) if futures and rng.random() < 0.75 else 1.0,
            log_uniform(0.5, 6),
            np.exp(rng.normal(0, rng.choice([0, 0.05, 0.3]) * futures, len(days))),
            skew,
            rng.uniform(0, 1.6) / (1 + abs(skew)),
            rng.random() < 0.25,
            rng.random() < 0.5,
        )
        return market.with_weeklies() if not futures and rng.random() < 0.3 else market

    def with_weeklies(self):
        """The same market with an expiry on each of the next Fridays, as an index has."""
        days = np.union1d(self.days, 9 + 7 * np.arange(8))
        return replace(self, days=days, levels=np.ones(len(days)))

    def _future(self, maturity):
        return int(np.searchsorted(self.days[:-1] / 365, maturity - 1e-9))

    def clock(self, t, maturity):
        """The at-the-money variance by `t` of the underlying of a contract of this maturity."""
        place, day = self._future(maturity), np.arange(len(self.daily)) + 0.5
        left = np.maximum(self.days[place] - day, 0) / 365
        ageing = (1 + (self.front - 1) * np.exp(-self.decay * left)) / np.sqrt(self.front)
        total = np.r_[0.0, np.cumsum(self.levels[place] * ageing * self.daily)]
        return np.interp(365 * np.asarray(t), np.arange(len(total)), total)

    def floor(self, t):
        times, amounts = self.dividends.T
        ahead = times - np.asarray(t)[..., None]
        return (amounts * np.exp(-self.rate * ahead) * (ahead > 0)).sum(axis=-1)

    def risky(self, t, maturity):
        if self.futures:
            return SPOT * np.exp(self.carry * self.days[self._future(maturity)] / 365) + 0 * t
        return (SPOT - self.floor(0.0)) * np.exp(self.carry * t)

    def strike(self, maturity, deviations):
        """So many at-the-money deviations from the forward."""
        x = np.asarray(deviations) * np.sqrt(self.clock(maturity, maturity))
        return self.floor(maturity) + self.risky(maturity, maturity) * np.exp(x)

    def _variance(self, level, x):
        y = self.curvature * x / np.sqrt((level + self.clock(5 / 365, 0.0)) * (1 + level))
        return level / 2 * (1 + self.skew * y + np.sqrt((y + self.skew) ** 2 + 1 - self.skew**2))

    def _black(self, maturity, x, sign):
        deviation = np.sqrt(self._variance(self.clock(maturity, maturity), x))
        d1 = deviation / 2 - x / deviation
        return sign * (ndtr(sign * d1) - np.exp(x) * ndtr(sign * (d1 - deviation)))

    def price(self, maturity, strike, is_call):
        risky = self.risky(maturity, maturity)
        x = np.log((strike - self.floor(maturity)) / risky)
        return (
            np.exp(-self.rate * maturity)
            * risky
            * self._black(maturity, x, np.where(is_call, 1, -1))
        )

    def digital_put(self, maturity, strike):
        step = 1e-6 * strike
        return (
            self.price(maturity, strike + step, False) - self.price(maturity, strike - step, False)
        ) / (2 * step)

    def variance_swap(self, maturity):
        """The log contract, which is the swap if there are no cash dividends."""
        x = np.sqrt(self.clock(maturity, maturity)) * np.sinh(np.linspace(-6, 4, 8001))
        strip = self._black(maturity, x, np.where(x > 0, 1, -1)) * np.exp(-x)
        return np.exp(-self.rate * maturity) * 2 * np.trapezoid(strip, x) / maturity

    def _local_variance(self, level, x):
        """Dupire's formula, for a unit of the clock."""
        h = 1e-3 * np.sqrt(level)
        below, w, above = (self._variance(level, x + shift) for shift in (-h, 0, h))
        slope, bend = (above - below) / (2 * h), (above - 2 * w + below) / h**2
        growth = (self._variance(level * 1.001, x) - self._variance(level * 0.999, x)) / (
            0.002 * level
        )
        return growth / ((1 - x * slope / (2 * w)) ** 2 - slope**2 / 4 * (1 / w + 0.25) + bend / 2)

    def down_and_out_call(self, maturity, strike, barrier, nodes=2000, steps=1200):
        """By Crank-Nicolson in y, the log of the risky part over its value at the barrier."""
        ex_dates = self.dividends[:, 0][self.dividends[:, 0] < maturity]
        times = maturity * (1 - np.linspace(1, 0, steps) ** 1.5)
        times = np.unique(np.r_[times, ex_dates - 1e-9, ex_dates + 1e-9])
        clock = self.clock(times, maturity)
        edge = np.log((barrier - self.floor(times)) / self.risky(times, maturity))
        y = np.linspace(0, -edge.min() + 7 * np.sqrt(clock[-1]), nodes)
        h, k = y[1], (strike - self.floor(maturity)) / self.risky(maturity, maturity)
        value = np.maximum(np.exp(y + edge[-1]) - k, 0) * (y > 0)
        for i in reversed(range(len(times) - 1)):
            if times[i + 1] - times[i] < 3e-9:
                value = np.interp(y + edge[i] - edge[i + 1], y, value, left=0)
                continue
            x = y + edge[i : i + 2].mean()
            a = (
                self._local_variance(max(clock[i : i + 2].mean(), 1e-12), x)
                * (clock[i + 1] - clock[i])
                / 2
            )
            b = -a - (edge[i + 1] - edge[i])
            bands = np.array([a / h**2 + b / (2 * h), -2 * a / h**2, a / h**2 - b / (2 * h)])
            theta = 1.0 if i > len(times) - 6 else 0.5
            change = bands[0] * np.roll(value, -1) + bands[1] * value + bands[2] * np.roll(value, 1)
            right = value + (1 - theta) * change
            right[[0, -1]], bands[:, [0, -1]] = (0, np.exp(y[-1] + edge[i]) - k), 0
            matrix = [
                np.roll(-theta * bands[0], 1),
                1 - theta * bands[1],
                np.roll(-theta * bands[2], -1),
            ]
            value = solve_banded((1, 1), matrix, right)
        scale = np.exp(-self.rate * maturity) * self.risky(maturity, maturity)
        return scale * float(CubicSpline(y, value)(-edge[0]))

    def quotes(self):
        """A table as a vendor gives it, and the options that a user would pass with it."""
        rng, parts = np.random.default_rng([self.seed, 1]), []
        first = self.days[0] / 365
        at_the_money = self.price(first, self.strike(first, 0.0), True)
        tick = 10.0 ** np.floor(np.log10(at_the_money / 15))
        count, spread = rng.integers(11, 26), rng.uniform(0.005, 0.04)
        for day in self.days:
            t = day / 365
            strike = np.unique(
                np.round(self.strike(t, np.linspace(-3.5, 2.5, count)) / tick) * tick
            )
            strike = strike[strike > 2.5 * self.floor(t)].round(9)
            is_call = strike >= self.strike(t, 0.0)
            if self.has_both_sides:
                strike, is_call = np.tile(strike, 2), np.r_[is_call, ~is_call]
            fair = self.price(t, strike, is_call)
            half = np.maximum(
                spread / 2 * np.sqrt(fair * self.price(t, self.strike(t, 0.0), True)), tick / 2
            )
            mid = fair + 0.3 * half * rng.standard_normal(len(fair))
            values = {
                "bid": np.floor((mid - half) / tick).clip(0) * tick,
                "ask": np.ceil((mid + half) / tick).clip(1) * tick,
            }
            if self.is_settled:
                values = {"settlement": np.round(fair / tick).clip(1) * tick}
            timing = (
                {"date": DATE, "expiry": DATE + pd.Timedelta(days=day)}
                if self.is_dated
                else {"maturity": t}
            )
            terms = {"strike": strike, "type": np.where(is_call, "call", "put")}
            spot = self.risky(t, t) if self.futures else SPOT
            parts.append(pd.DataFrame(terms | values).round(9).assign(**timing, spot=float(spot)))
        options = {"rate": self.rate, "futures": self.futures}
        if not self.futures and not self.has_both_sides:
            options["dividend"] = self.rate - self.carry
        if len(self.dividends):
            options["dividends"] = pd.DataFrame(self.dividends, columns=["maturity", "amount"])
        if self.event_day:
            options["event"] = (
                [str(DATE.date() + pd.Timedelta(days=self.event_day))]
                if self.is_dated
                else [(self.event_day - 0.5) / 365]
            )
        return pd.concat(parts, ignore_index=True), options
