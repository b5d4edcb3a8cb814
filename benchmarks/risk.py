"""A validator's day on real chains: marks, the day's change, the audit, and scenarios' time."""

import itertools
import time
import warnings

import numpy as np
import pandas as pd

import lvgp
from benchmarks.common import OPTIONS, begin, data, show
from lvgp.options.limits import MAX_POSITIONS

QUICK = {"method": "laplace", "progress": False}
DAYS = [f"spx-2026-daily/2026-08-{day}.csv.gz" for day in range(17, 22)]
CHAINS = (
    DAYS[0],
    "chains/cboe-2011-01-24.csv",
    "chains/cboe-2020-03-22.dat",
    "chains/cboe-rut-2023-09-20.json",
    "chains/deribit-2026-07-04.csv",
    "chains/option-chain-ED-NIFTY-27-Jun-2024.csv",
    "american/KO-2026-07-15.json.gz",
    "american/spy-2023-09-14.csv.gz",
)


def desk_book():
    """Listed options, a down-and-in put, an autocallable and a variance swap, on SPX near 7,750."""
    listed = [
        ("vanilla", 4000, "2026-09-18", 7800, "call"),
        ("vanilla", -2500, "2026-10-16", 7400, "put"),
        ("vanilla", 1500, "2026-12-18", 7000, "put"),
        ("vanilla", -1000, "2027-06-17", 8200, "call"),
    ]
    rows = [
        dict(zip(("payoff", "quantity", "expiry", "strike", "type"), x, strict=True))
        for x in listed
    ]
    put = {"strike": 7750, "type": "put", "barrier": 6200, "kind": "down-and-in"}
    note = {"strike": 7750, "trigger": 7750, "barrier": 5400, "coupon": 0.02}
    note["observations"] = "2026-11-20;2027-02-19;2027-05-21;2027-08-20"
    return [
        *rows,
        {"payoff": "barrier", "quantity": -800, "expiry": "2027-06-17", **put},
        {"payoff": "autocallable", "quantity": -5e6, **note},
        {"payoff": "variance-swap", "quantity": 2e6, "expiry": "2027-03-19"},
    ]


def large_book(run, vanillas=1000, barriers=100):
    """Options on the run's expiries up to two years, and down-and-in puts."""
    rng, count = np.random.default_rng(0), vanillas + barriers
    t = rng.choice(run.expiries[(run.expiries > 0.05) & (run.expiries < 2)], count)
    scale, is_barrier = run.knots.vol * np.sqrt(t), np.arange(count) >= vanillas
    spot = run.knots.curves.spot
    strike = spot * np.exp(scale * rng.uniform(-1, 0.7, count))
    barrier = np.minimum(strike, spot) * np.exp(-scale * rng.uniform(0.5, 2, count))
    return {
        "payoff": np.where(is_barrier, "barrier", "vanilla"),
        "quantity": rng.choice([-2, -1, 1, 2], count),
        "maturity": t,
        "strike": strike,
        "type": np.where(is_barrier | (strike < spot), "put", "call"),
        "barrier": np.where(is_barrier, barrier, np.nan),
        "kind": np.where(is_barrier, "down-and-in", ""),
    }


def scenarios(scratch):
    """Seven moves of the spot by five of vol, against `value`. Compiling is left out."""
    run = lvgp.calibrate(data(DAYS[0]), **QUICK)
    book, moves = large_book(run), {"spot_moves": np.linspace(-0.15, 0.15, 7)}
    moves["vol_moves"] = [-0.04, -0.02, 0, 0.05, 0.1]

    for job in (lvgp.value, lvgp.scenarios):
        job(run, large_book(run, 10, 6), progress=False)

    def seconds(job, **options):
        started = time.perf_counter()
        job(run, book, progress=False, **options)
        return time.perf_counter() - started

    usual, bare = seconds(lvgp.value), seconds(lvgp.value, greeks=False)
    show(
        {
            "35 scenarios": rule,
            "seconds": round(taken := seconds(lvgp.scenarios, smile_dynamics=rule, **moves)),
            f"over `value`, {usual:.0f} s": round(taken / usual, 1),
            f"over `value --no-greeks`, {bare:.0f} s": round(taken / bare, 1),
        }
        for rule in ("sticky-strike", "sticky-moneyness", "local-vol")
    )


def explain(scratch):
    def row(before, after):
        found = lvgp.explain(before, after, desk_book(), progress=False)
        parts = {name: found[name] for name in ("time", "spot", "carry", "vol")}
        money = {name: f"{x:,.0f}" for name, x in (parts | {"residual": found["residual"]}).items()}
        share = abs(found["residual"]) / sum(map(abs, parts.values()))
        return {"to": found["date_after"], **money, "of the parts' sizes": f"{share:.2%}"}

    runs = [lvgp.calibrate(data(name), **QUICK) for name in DAYS]
    show(itertools.starmap(row, itertools.pairwise(runs)))


def marks(scratch):
    """Every contract with a bid and an ask, whether or not it was fitted or even kept."""

    def row(name):
        quotes = lvgp.read_quotes(data(name), **OPTIONS.get(name, {}))
        run, dropped = lvgp.calibrate(quotes, **QUICK), quotes.dropped
        terms = ["maturity", "strike", "type"]
        listed = pd.concat([pd.DataFrame(quotes), dropped[dropped["maturity"] > 1e-7]])
        listed = listed.query("0 < bid < ask").drop_duplicates(terms)
        listed = listed.sample(min(len(listed), MAX_POSITIONS), random_state=0)
        mid, spread = (listed["bid"] + listed["ask"]) / 2, listed["ask"] - listed["bid"]
        book = listed[terms].assign(
            payoff="vanilla", quantity=1, exercise=quotes["exercise"].iloc[0]
        )

        def outside(mark):
            found = lvgp.value(run, book.assign(mark=mark), greeks=False, progress=False)
            return (found["positions"]["mark_status"] != "inside").to_numpy()

        is_in = (
            (listed["type"] == "call") == (listed["strike"] < run.forward(listed["maturity"]))
        ).to_numpy()
        at_mid = outside(mid)
        return {
            "chain": name.partition("/")[2],
            "options": len(book),
            "exceptions at the mid": f"{at_mid.mean():.2%}",
            "in the money": f"{at_mid[is_in].mean():.2%}",
            "two spreads over the ask": f"{outside(listed['ask'] + 2 * spread).mean():.1%}",
            "two under the bid": f"{outside(listed['bid'] - 2 * spread).mean():.1%}",
        }

    show(map(row, CHAINS))


def audit(scratch):
    """In each expiry, one bid near the money is set a spread above its neighbours' asks."""

    def row(name):
        quotes = lvgp.read_quotes(data(name), **OPTIONS.get(name, {}))
        terms = ["maturity", "strike", "type"]
        table = pd.DataFrame(quotes)[[*terms, "bid", "ask", "spot", "discount", "exercise"]]
        strips = table.groupby(["maturity", "type"])[["strike", "ask"]]
        below, above = strips.shift(1), strips.shift(-1)
        share = (table["strike"] - below["strike"]) / (above["strike"] - below["strike"])
        chord, spread = (
            below["ask"] + share * (above["ask"] - below["ask"]),
            table.eval("ask - bid"),
        )
        is_near = (np.log(table["strike"] / quotes["forward"]).abs() < 0.1) & (chord * spread > 0)
        rows = table[is_near].groupby("maturity").sample(random_state=0).index
        table.loc[rows, "bid"], table.loc[rows, "ask"] = chord + spread, chord + 2 * spread
        legs = {
            tuple(x[n] for n in terms) for row in lvgp.audit(table)["legs"].dropna() for x in row
        }
        started = time.perf_counter()
        own = lvgp.audit(data(name), **OPTIONS.get(name, {}))
        return {
            "chain": name.partition("/")[2],
            "rows as it stands": len(own),
            "seconds": round(time.perf_counter() - started, 1),
            "planted": len(rows),
            "found": sum(tuple(x) in legs for x in table.loc[rows, terms].to_numpy()),
        }

    show(map(row, CHAINS))


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    begin({"audit": audit, "marks": marks, "explain": explain, "scenarios": scenarios})
