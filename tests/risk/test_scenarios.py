"""Scenarios, theta and each rule for the smile, against closed forms and each other."""

import numpy as np
import pytest

import lvgp
from tests.risk.flat import CONTRACTS, QUIET, Market, book
from tests.support import MARKET, fitted_case

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RULES = "sticky-strike", "sticky-moneyness", "local-vol"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "rule"), [*zip(CONTRACTS, RULES * 3, strict=False), ("vanilla", "local-vol")]
)
def test_at_a_flat_vol_scenarios_are_the_closed_forms(posterior, name, rule):
    moves = {"spot_moves": [-0.15, 0.04], "vol_moves": [0.05], "days": [0, 30]}
    found = lvgp.scenarios(
        Market().run(posterior), book(name), smile_dynamics=rule, **moves, **QUIET
    )
    price = CONTRACTS[name][1]
    rows = found[["days", "spot_move", "vol_move"]].to_numpy()
    values = np.array([price(Market(day, 4000 * (1 + x), vol=0.2 + vol)) for day, x, vol in rows])
    np.testing.assert_allclose(found["pnl"], values - price(Market()), rtol=0.01)
    today = lvgp.value(Market().run(posterior), book(name), greeks=False, **QUIET)
    np.testing.assert_allclose(found["value"] - found["pnl"], today["value"])
    assert set(found["smile_dynamics"]) == {rule}


@pytest.mark.slow
def test_at_a_flat_vol_theta_is_a_days_change(posterior):
    found = lvgp.value(Market().run(posterior), book(*CONTRACTS), **QUIET)
    thetas = [price(Market(day=1)) - price(Market()) for _, price in CONTRACTS.values()]
    np.testing.assert_allclose(found["positions"]["theta"], thetas, rtol=0.01)
    assert found["theta"] == pytest.approx(found["positions"]["theta"].sum())


@pytest.mark.parametrize("rule", RULES)
def test_vanillas_and_exotics_follow_one_rule_on_a_skew(posterior, rule):
    """A note that repays one less a put's worth is solved under local vol, and the put is not."""
    put = {"payoff": "vanilla", "quantity": 1, "maturity": 0.5, "strike": 3900, "type": "put"}
    note = {"payoff": "autocallable", "quantity": -3900, "maturity": 0.5, "coupon": 0}
    note |= {"strike": 3900, "trigger": 3900, "barrier": 3900, "observations": 1}
    moves = {"spot_moves": [-0.05, 0.05], "vol_moves": [-0.02], "smile_dynamics": rule}
    by_black, solved = (lvgp.scenarios(posterior, [x], **moves, **QUIET) for x in (put, note))
    np.testing.assert_allclose(solved["pnl"], by_black["pnl"], rtol=0.005)


def test_the_sticky_rules_hold_the_true_smile_by_strike_or_by_moneyness(posterior):
    put = [
        {"payoff": "vanilla", "quantity": 1, "maturity": 182 / 365, "strike": 3900, "type": "put"}
    ]
    t, today = 182 / 365, MARKET.price(182 / 365, 3900, False)
    terms = {"forward": 0.95 * MARKET.forward(t), "discount": np.exp(-0.03 * t), "is_call": False}
    for rule, strike in (("sticky-strike", 3900), ("sticky-moneyness", 3900 / 0.95)):
        found = lvgp.scenarios(
            posterior, put, spot_moves=-0.05, smile_dynamics=rule, progress=False
        )
        (row,) = found.to_dict("records")
        truth = lvgp.black_price(MARKET.implied_vol(t, strike), t, 3900, **terms) - today
        assert row["pnl_low"] < row["pnl"] < row["pnl_high"] < 1.02 * row["pnl"]
        assert abs(row["pnl"] - truth) < 4 * row["pnl_sd"] + 1e-3 * truth


@pytest.mark.slow
def test_price_value_and_exotic_give_one_delta_under_each_rule(posterior):
    terms, deltas = {"maturity": [0.5], "strike": [3900], "type": ["put"]}, []
    for rule in RULES:
        priced = posterior.price(terms, greeks=True, smile_dynamics=rule).iloc[0]
        options = {"smile_dynamics": rule, "draws": 32, "progress": False}
        valued = lvgp.value(posterior, terms | {"payoff": "vanilla", "quantity": 1}, **options)
        single = lvgp.exotic(posterior, lvgp.Vanilla(3900, "put"), 0.5, **options)
        for found in (valued, single):
            assert found["smile_dynamics"] == priced["smile_dynamics"] == rule
            assert found["delta"] == pytest.approx(priced["delta"], rel=0.01)
            assert found["gamma"] == pytest.approx(priced["gamma"], rel=0.05)
        deltas.append(priced["delta"])
    # As the spot rises, a skew that moves with it lifts a strike's vol, and local vol lowers it.
    assert deltas[2] + 0.03 < deltas[0] < deltas[1] - 0.03
    assert "does nothing" in posterior.price(terms, smile_dynamics="local-vol").attrs["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["dividend", "futures"])
def test_a_synthetic_forward_gains_what_the_forward_does(case):
    run = fitted_case(case)
    t = run.expiries[-1]
    pair = {"payoff": "vanilla", "quantity": [1, -1], "type": ["call", "put"], "maturity": t}
    found = lvgp.scenarios(
        run, pair | {"strike": 90}, spot_moves=[-0.1, 0.2], vol_moves=[0.1], **QUIET
    )
    gains = run.discount(t) * run.forward(t) * found["spot_move"]
    np.testing.assert_allclose(found["pnl"], gains, rtol=1e-4)


def test_no_move_changes_nothing_and_a_deep_fall_in_vol_is_floored(posterior):
    found = lvgp.scenarios(posterior, book("vanilla", "barrier"), vol_moves=[0, -0.5], **QUIET)
    assert found["pnl"][0] == 0 and 0 < found["value"][1] < 0.1 * found["value"][0]
    assert any("keeps at least 10%" in text for text in found.attrs["warnings"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"spot_moves": [-5, 5]}, "shares of the spot"),
        ({"vol_moves": [2]}, "one vol point"),
        ({"vol_moves": ["up"]}, "one vol point"),
        ({"days": [-1]}, "calendar days"),
        ({"days": []}, "calendar days"),
        ({"days": range(100), "spot_moves": np.zeros(100)}, "number of scenarios"),
        ({"smile_dynamics": "sticky-delta"}, "sticky-moneyness"),
    ],
)
def test_moves_that_cannot_be_meant_are_refused(posterior, options, message):
    with pytest.raises(lvgp.InputError, match=message):
        lvgp.scenarios(posterior, book("vanilla"), **options)
