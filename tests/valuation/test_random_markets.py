"""The standing check, on a few seeded markets. `benchmarks.markets` runs it on hundreds."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql

from tests.references.american import TODAY, flat_process
from tests.references.markets import RandomMarket
from tests.valuation import checks


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (16, 21, 34))]
)
def test_routes_agree_and_bands_reach_the_truth(seed):
    """The seeds give dividends; a tiny vol with a large carry; futures; and an event."""
    market = RandomMarket.of(seed)
    posterior = checks.fit(market)
    assert {name: x for name, x in checks.identities(posterior, market).items() if not x <= 1} == {}
    if seed != 1:
        assert max(row["outside"] for row in checks.answers(posterior, market)) < 2


def test_the_markets_own_barrier_is_the_closed_form_at_a_flat_vol():
    flat = {"curvature": 0.0, "daily": np.full(400, 0.04 / 365), "rate": 0.05, "carry": 0.03}
    market = replace(RandomMarket.of(0), **flat)
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(TODAY + 365)
    option = ql.BarrierOption(ql.Barrier.DownOut, 90, 0, payoff, exercise)
    option.setPricingEngine(ql.AnalyticBarrierEngine(flat_process(100, 0.05, 0.02, 0.2)))
    assert market.down_and_out_call(1.0, 100, 90) == pytest.approx(option.NPV(), rel=2e-5)
