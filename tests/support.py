"""Synthetic chains, and ways to run the command. Tests share shapes, and so compiled code."""

import functools
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import lvgp
from lvgp.market.timeline import Timeline

RELEASED = Path(__file__).parent / "stored" / "release-0.1.0"
SECOND_RELEASE = RELEASED.with_name("release-0.2.0")
CASES = Path(__file__).parent / "market" / "cases"
MARKET = lvgp.SyntheticMarket()
DATE = pd.Timestamp("2024-01-10")
DAYS = (23, 37, 182, 365)
QUICK = {"strike_knots": 12, "progress": False}
LAPLACE = QUICK | {"method": "laplace"}
SERIES = LAPLACE | {"draws": 50}


def chain(market=MARKET, date=DATE, **options):
    return market.quotes(**{"days": DAYS, "strikes": 21} | options).assign(date=date)


def chain_with_correlated_errors(correlation=0.7):
    """Gaussian errors of a third of the half-spread, which follow each other along the strikes."""
    table, rng = chain(strikes=40), np.random.default_rng(0)
    fair = MARKET.price(table["maturity"], table["strike"], table["type"] == "call")
    fresh = rng.normal(size=(len(DAYS), 40)) * np.sqrt(1 - correlation**2)
    half = 0.02 * fair + 0.05
    mid = fair + half / 3 * lfilter([1], [1, -correlation], fresh).ravel()
    return table.assign(bid=mid - half, ask=mid + half)


@functools.cache
def fitted_case(name, **options):
    """The Laplace fit of a synthetic market in `CASES`."""
    return lvgp.calibrate(
        CASES / f"{name}.csv", **{"method": "laplace", "progress": False} | options
    )


def held_flat(posterior, vol=0.2, *, keeps_its_clock=False):
    """Every draw is a flat vol in trading time, on a known forward and one clock.

    That clock is even, as closed forms with a carry need, unless the run keeps its mean one.
    """
    draws, knots = posterior.draws, posterior.knots
    own = knots.timeline
    none = np.zeros((1, len(own.times)))
    timeline = Timeline(own.times, own.trading, none, none) if keeps_its_clock else Timeline.even()
    constant = {"local_vol": vol, "mean_level": vol, "amplitude": 0.0}
    return replace(
        posterior,
        knots=replace(knots, timeline=timeline, ends=timeline.elapsed(knots.maturities)),
        draws=draws.assign({n: 0 * draws[n] + x for n, x in constant.items()}),
    )


def weekly_chains(count):
    """Uneven gaps, a drifting spot, expiries that roll, and a shock on the fourth date."""
    gaps, vols = (0, 7, 14, 17, 28, 35), (0.16, 0.17, 0.15, 0.36, 0.3, 0.25)
    return [
        chain(
            lvgp.SyntheticMarket(spot=4000.0 - 30 * i, short_vol=vols[i]),
            DATE + pd.Timedelta(days=gaps[i]),
            days=(23, 37, 182 - gaps[i], 365 - gaps[i]),
            seed=i,
        )
        for i in range(count)
    ]


def wandering_chains(weeks, seed):
    """Yield small weekly chains, whose short-dated vol wanders about its mean."""
    random = np.random.default_rng(seed)
    level = 0.0
    for week, date in enumerate(pd.date_range(DATE, periods=weeks, freq="7D")):
        level = 0.8 * level + 0.15 * random.normal()
        market = lvgp.SyntheticMarket(short_vol=0.16 * np.exp(level))
        yield market.quotes(days=DAYS, strikes=21, seed=week).assign(date=date)


def command(*arguments):
    return [sys.executable, "-m", "lvgp", *map(str, arguments)]


def run(*arguments, **keywords):
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=400, **keywords
    )


def standard_scores(draws, mean, sd):
    """Errors in the mean and sd of (chain, draw, variable), in Monte Carlo standard errors."""
    found = moments(draws)
    return np.r_[(found[0] - mean) / found[2], (found[1] - sd) / found[3]]


def moments(draws):
    """The mean, the sd, and their standard errors from 10 batches a chain."""
    batches = draws[:, : draws.shape[1] // 10 * 10].reshape(10 * len(draws), -1, draws.shape[-1])
    mean, sd, root = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)), np.sqrt(len(batches) - 1)
    squares = ((batches - mean) ** 2).mean(axis=1)
    return mean, sd, batches.mean(axis=1).std(axis=0) / root, squares.std(axis=0) / root / (2 * sd)
