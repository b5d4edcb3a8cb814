"""The audit: planted faults are found, and every trade that it lists is a true arbitrage."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import lvgp
from lvgp.market.arbitrages import find_arbitrages
from tests.support import CASES, MARKET, chain

pytestmark = pytest.mark.filterwarnings("ignore::lvgp.ReadingWarning")
TERMS = ["maturity", "strike", "type"]


def sound_chain():
    return chain(days=(3, 23, 37, 60, 91, 182, 365), both_sides=True)


def shifted(quotes, rows, amount):
    quotes = quotes.copy()
    quotes.loc[rows, ["bid", "ask"]] = quotes.loc[rows, ["bid", "ask"]].add(amount, axis=0)
    return quotes


def assert_locks_in_its_profit(row, quotes, market):
    """The legs trade at the chain's own sides, and no spot at the first expiry loses the profit.

    `market` gives forwards and discounts. A later leg is worth at least its forward's payoff.
    """
    legs = pd.DataFrame(row.legs)
    sides = legs.merge(quotes[[*TERMS, "bid", "ask"]].round(9), on=["strike", "type"])
    sides = sides[np.isclose(sides["maturity_x"], sides["maturity_y"], atol=1e-7)]
    assert len(sides) == len(legs)
    np.testing.assert_allclose(
        sides["price"], sides["ask"].where(sides["quantity"] > 0, sides["bid"])
    )
    forward, discount = market(legs["maturity"].to_numpy())
    assert (legs["quantity"][legs["maturity"] > legs["maturity"][0]] > 0).all()
    spots = np.r_[0, legs["strike"] * forward[0] / forward, 100 * forward[0]][:, None]
    gains = np.where(legs["type"] == "call", 1, -1) * (
        spots * forward / forward[0] - legs["strike"].to_numpy()
    )
    least = (gains.clip(0) @ (discount * legs["quantity"].to_numpy())).min()
    assert least - legs["quantity"] @ legs["price"] >= row.profit - 1e-6 and row.profit > 0


def synthetic_carry(t):
    return MARKET.forward(t), np.exp(-MARKET.rate * t)


def test_a_sound_chain_has_no_finding():
    assert lvgp.audit(sound_chain()).empty
    for name in ("american", "futures", "dividend", "earnings"):
        assert lvgp.audit(CASES / f"{name}.csv").empty, name


@pytest.mark.parametrize("seed", range(4))
def test_quotes_that_are_moved_are_found_and_each_trade_is_an_arbitrage(seed):
    quotes, rng = sound_chain(), np.random.default_rng(seed)
    near = quotes[(quotes["strike"] / 4000 - 1).abs() < 0.1 * np.sqrt(quotes["maturity"])]
    rows = near.groupby("maturity").sample(random_state=rng).index
    planted = shifted(
        quotes, rows, rng.choice([-60, 60], len(rows)) * np.sqrt(quotes["maturity"][rows])
    )
    planted.loc[0, ["bid", "ask"]] = 0.9, 0.4
    found = lvgp.audit(planted)
    assert set(map(tuple, found[TERMS].round(6).to_numpy())) == set(
        map(tuple, planted.loc[[0, *rows], TERMS].round(6).to_numpy())
    )
    assert found["profit"].is_monotonic_decreasing and "crossed" in set(found["kind"])
    for row in found.itertuples():
        assert_locks_in_its_profit(row, planted, synthetic_carry)


def test_an_expiry_with_too_little_variance_is_a_calendar_arbitrage():
    quotes = sound_chain()
    rows = quotes.index[quotes["maturity"] == 60 / 365]
    t, strike, is_call = 60 / 365, quotes["strike"][rows], quotes["type"][rows] == "call"
    terms = dict(zip(("forward", "discount"), synthetic_carry(t), strict=True))
    lower = lvgp.black_price(
        0.7 * MARKET.implied_vol(t, strike), t, strike, is_call=is_call, **terms
    )
    planted = shifted(quotes, rows, lower - MARKET.price(t, strike, is_call))
    planted = planted[planted["bid"] > 0]
    found = lvgp.audit(planted)
    assert set(found["kind"]) == {"calendar"}
    for row in found.itertuples():
        assert row.legs[-1]["maturity"] == pytest.approx(t)
        assert_locks_in_its_profit(row, planted, synthetic_carry)


def test_the_boxes_of_a_wing_whose_calls_are_all_too_dear_are_found():
    quotes = sound_chain().query("maturity == 1")
    rows = quotes.index[(quotes["type"] == "call") & (quotes["strike"] < 2800)]
    planted = shifted(quotes, rows, 0.04 * (2800 - quotes["strike"][rows]))
    found = lvgp.audit(planted).query("kind == 'box'")
    assert len(found)
    for row in found.itertuples():
        assert_locks_in_its_profit(row, planted, synthetic_carry)


@pytest.mark.parametrize("share", [-0.01, 0.002])
def test_an_expiry_quoted_on_another_spot_has_its_forward_out_of_line(share):
    other = chain(lvgp.SyntheticMarket(spot=4000 * (1 + share)), days=(37,), both_sides=True)
    quotes = pd.concat([sound_chain().query("maturity != 37 / 365"), other], ignore_index=True)
    (row,) = lvgp.audit(quotes.drop(columns=["spot", "dividend"])).itertuples()
    assert (row.kind, row.expiry) == ("forward", "2024-02-16")
    assert row.forward / row.expected_forward - 1 == pytest.approx(share, rel=0.1)


def test_given_forwards_that_parity_contradicts_are_out_of_line():
    found = lvgp.audit(sound_chain().assign(dividend=0.0)).query("maturity > 0.1")
    np.testing.assert_allclose(found["forward"], MARKET.forward(found["maturity"]), rtol=2e-4)
    assert len(found) == 5 and found["description"].str.contains("was given").all()


def test_prices_without_a_spread_are_said_not_to_be_audited():
    quotes = sound_chain().eval("price = (bid + ask) / 2").drop(columns=["bid", "ask"])
    with pytest.warns(UserWarning, match="have no bid and ask"):
        lvgp.audit(quotes)


@settings(max_examples=60)
@given(st.lists(st.integers(-6, 6), min_size=7, max_size=7))
def test_a_strip_has_a_finding_exactly_if_no_convex_curve_fits_its_spreads(errors):
    strike = np.array([80.0, 90, 95, 100, 105, 115, 130])
    mid = lvgp.black_price(0.4, 1.0, strike, forward=100) + 0.37 * np.array(errors)
    quotes = pd.DataFrame({"strike": strike, "bid": mid - 1, "ask": mid + 1, "type": "call"})
    quotes = quotes.assign(maturity=0.0, discount=1.0, is_doubted=False)
    slopes = np.diff(np.eye(7), axis=0) / np.diff(strike)[:, None]
    limits = np.r_[slopes, -slopes, -np.diff(slopes, axis=0)], np.repeat([0, 1, 0], [6, 6, 5])
    fits = linprog(np.zeros(7), *limits, bounds=np.c_[mid - 1, mid + 1]).success
    assert (find_arbitrages(quotes, False, None) == []) == fits


def test_faults_planted_in_a_real_chain_are_found(data):
    quotes = pd.DataFrame(lvgp.read_quotes(data / "chains/cboe-2022-02-05.csv"))
    carry = quotes.groupby("maturity")[["forward", "discount"]].first()
    quotes = quotes[[*TERMS, "bid", "ask", "spot"]]
    near = quotes[(quotes["strike"] / quotes["spot"] - 1).abs() < 0.05]
    rows = near.groupby("maturity").sample(random_state=0).index
    planted = shifted(quotes, rows, 3 * (quotes["ask"] - quotes["bid"])[rows])
    found = lvgp.audit(planted)
    assert lvgp.audit(quotes).empty
    assert len(found.merge(planted.loc[rows, TERMS])) == len(rows) == len(found)
    for row in found.itertuples():
        assert_locks_in_its_profit(row, planted, lambda t: carry.loc[t].to_numpy().T)
