"""A contract that is carried to a later date goes on to pay what it would have paid."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lvgp
from lvgp.contracts.base import CONTRACTS
from lvgp.contracts.history import History
from lvgp.valuation.positions import Position

STEPS = 24
NOTE = {"strike": 100, "trigger": 108, "coupon": 0.02, "observations": 4, "barrier": 90}
EXAMPLES = [
    lvgp.Vanilla(100, "put"),
    lvgp.Digital(100),
    lvgp.Barrier(95, barrier=90, rebate=2),
    lvgp.Barrier(105, "put", barrier=92, kind="down-and-in", monitoring=6),
    lvgp.DoubleBarrier(95, lower=85, upper=120),
    lvgp.OneTouch(110),
    lvgp.OneTouch(110, paid="at-hit", monitoring=4),
    lvgp.NoTouch(90),
    lvgp.Asian(95),
    lvgp.Asian(95, geometric=True, fixings=6),
    lvgp.Asian(95, fixings=4, past_fixings=2, past_average=104),
    lvgp.Autocallable(**NOTE),
    lvgp.Autocallable(**NOTE, kind="continuous", coupon_barrier=98, memory=True),
    lvgp.Cliquet(fixings=6, local_floor=-0.02, local_cap=0.03),
    lvgp.ForwardStart(start=0.25, strike=0.95),
    lvgp.VarianceSwap(),
    lvgp.VolatilitySwap(),
    lvgp.VolatilitySwap(fixings=6),
]


def history_of(spots):
    times = np.arange(len(spots)) / STEPS
    return History(times, spots, spots, spots, 0 * spots, lambda t: spots[round(t * STEPS)])


def test_every_contract_has_an_example():
    assert set(CONTRACTS.values()) <= {type(example) for example in EXAMPLES}


@pytest.mark.parametrize("contract", EXAMPLES, ids=lambda contract: contract.name)
@given(seed=st.integers(0, 999), stops=st.sets(st.integers(1, STEPS - 1), min_size=1, max_size=3))
def test_stops_on_the_way_change_no_cash(contract, seed, stops):
    moves = 0.03 * np.random.default_rng(seed).standard_normal(STEPS)
    spots = 100 * np.exp(np.r_[0, moves.cumsum()])
    position = Position.of(contract, 1.0, lambda _, years: np.asarray(years, float))
    whole, paid, edges = position.after(history_of(spots))[1], 0.0, [0, *sorted(stops), STEPS]
    for first, last in itertools.pairwise(edges):
        position, cash = position.after(history_of(spots[first : last + 1]))
        paid += cash
    assert paid == pytest.approx(whole, abs=1e-9)
