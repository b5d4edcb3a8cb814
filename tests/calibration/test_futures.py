"""Options on futures, where each expiry has an underlying of its own. All markets are synthetic."""

import jax
import numpy as np
import pandas as pd
import pytest

import lvgp
from lvgp.model.maturity_effect import deliveries_of, learn_maturity_effect
from lvgp.pricing.sensitivity import QuoteWeights
from tests.references.pricers import quantlib_price
from tests.support import CASES, fitted_case

QUIET = {"greeks": False, "progress": False}


def accrued(t, delivery):
    """In `futures_samuelson`, the variance rate is 0.25 exp(-3 (delivery - t)) + 0.0225."""
    return 0.25 / 3 * np.exp(-3 * delivery) * np.expm1(3 * t) + 0.0225 * t


def shares_by_halfway(effect, delivery):
    weights = effect.weights(np.linspace(0, delivery, 41), delivery)
    return weights[:, :20].sum(axis=1) / weights.sum(axis=1)


def test_a_falling_term_structure_is_mostly_taken_for_samuelsons_effect():
    t = np.arange(1, 13) / 12
    seen = t, accrued(t, t), 0.003 * accrued(t, t)
    effect = learn_maturity_effect(np.random.default_rng(0), seen, t, lambda x: x)
    low, middle, high = np.quantile(shares_by_halfway(effect, 1.0), [0.05, 0.5, 0.95])
    assert low < accrued(0.5, 1.0) / accrued(1.0, 1.0) < high and middle < 0.35


def test_expiries_on_one_future_show_that_it_is_the_calendars():
    t = np.arange(1, 13) / 12
    quotes = pd.DataFrame({"maturity": t, "forward": np.repeat([70.0, 71, 72], 4), "forward_sd": 0})
    deliveries = deliveries_of(quotes).to_numpy()
    np.testing.assert_allclose(deliveries, np.repeat([1 / 3, 2 / 3, 1], 4))
    seen = t, accrued(t, t), 0.003 * accrued(t, t)
    effect = learn_maturity_effect(np.random.default_rng(0), seen, deliveries, lambda x: x)
    shares = shares_by_halfway(effect, 1.0)
    assert np.median(shares) == pytest.approx(accrued(0.5, 0.5) / accrued(1.0, 1.0), abs=0.06)


@pytest.mark.slow
def test_a_distant_future_moves_less_than_a_near_one(tmp_path):
    fitted_case("futures_samuelson", futures=True).save(tmp_path / "run.nc")
    posterior, fixings = lvgp.load(tmp_path / "run.nc"), np.arange(1, 13) / 12
    # The log of a geometric mean is normal, so Black's formula prices it.
    variance = accrued(np.minimum.outer(fixings, fixings), 1.0).mean()
    forward = 73 * np.exp((variance - accrued(fixings, 1.0).mean()) / 2)
    truth = lvgp.black_price(variance**0.5, 1.0, 73, forward=forward, discount=np.exp(-0.04))
    asian = lvgp.Asian(73, geometric=True, fixings=12)
    found = lvgp.exotic(posterior, asian, 1.0, steps=48, paths=2048, **QUIET)
    assert found["price_low"] < truth < found["price_high"] and found["price"] < 1.25 * truth

    for future, level in ((None, 71), (0.5, 71), (1.0, 73)):
        deviation = accrued(0.3, future or 0.5) ** 0.5
        truth = lvgp.black_price(deviation, 1.0, 71, forward=level, discount=np.exp(-0.012))
        found = lvgp.exotic(posterior, lvgp.Vanilla(71), 0.3, future=future, **QUIET)
        assert found["price_low"] < truth < found["price_high"]
        assert f"at {level}" in found["future"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("future", "cause"),
    [(0.25, "delivers before"), (3.0, "only on the futures"), ("soon", "years")],
)
def test_a_future_that_cannot_be_meant_is_refused(future, cause):
    with pytest.raises(lvgp.InputError, match=cause):
        lvgp.exotic(
            fitted_case("futures_samuelson", futures=True), lvgp.Vanilla(71), 0.3, future=future
        )


def test_a_future_needs_a_run_on_futures(posterior):
    with pytest.raises(lvgp.InputError, match="`futures`"):
        lvgp.exotic(posterior, lvgp.Vanilla(4000), 0.3, future=0.5)


@pytest.mark.slow
def test_total_variance_may_fall_between_futures():
    posterior = fitted_case("gas_seasonal", futures=True)
    assert posterior.summary()["inside_spread"] == 1 and not posterior.summary()["poor_expiries"]
    found = posterior.price({"maturity": [0.2], "strike": 5.4, "type": "call"})
    assert found["price"][0] == pytest.approx(0.901, abs=0.002)
    with pytest.warns(UserWarning, match="Total variance falls"):
        posterior.to_quantlib()
    ours = posterior.price({"maturity": [102 / 365], "strike": 4.2, "type": "call"})["price"][0]
    theirs = quantlib_price(posterior.to_quantlib(future=0.28).process, 102, 4.2, "call")
    assert theirs == pytest.approx(ours, rel=0.003)


@pytest.mark.slow
def test_the_rolling_export_reprices_every_expiry():
    posterior = fitted_case("futures")
    process = posterior.to_quantlib().process
    for days, strike in ((91, 70), (182, 75)):
        ours = posterior.price({"maturity": [days / 365], "strike": strike, "type": "call"})
        assert quantlib_price(process, days, strike, "call", 730) == pytest.approx(
            ours["price"][0], rel=1e-3
        )


@pytest.mark.slow
def test_vix_deltas_are_in_the_future():
    terms = {"expiry": ["2026-05-19"] * 2, "strike": [18, 12], "type": "call"}
    table = fitted_case("vix_chain").price(terms, greeks=True)
    np.testing.assert_allclose(
        table[["delta", "local_vol_delta"]].T, [[0.606, 0.902]] * 2, atol=0.003
    )


@pytest.mark.slow
def test_the_normal_equations_of_futures_are_those_of_the_dense_jacobian(x64):
    model = lvgp.build_model(CASES / "gas_seasonal.csv", futures=True, strike_knots=6)
    rng, data = np.random.default_rng(0), model.observations
    inherited = 0.4 * np.r_[False, np.diff(model.pricer.contracts.step) == 0]
    weights = QuoteWeights(*rng.uniform(1, 2, (3, len(data.price))), inherited)
    scaled = weights.gain[:, None] * jax.jit(jax.jacrev(model.pricer.time_values))(model.initial)
    jacobian = scaled - inherited[:, None] * np.roll(scaled, 1, axis=0)
    matrix, vector = jax.jit(model.pricer.normal_equations)(model.initial, weights)
    np.testing.assert_allclose(matrix, jacobian.T * weights.curvature @ jacobian, atol=1e-12)
    np.testing.assert_allclose(vector, weights.gradient @ jacobian, atol=1e-12)


@pytest.mark.slow
def test_a_series_of_futures_is_tracked_and_forecast(tmp_path):
    table = pd.read_csv(CASES / "gas_seasonal.csv")
    weeks = [table.assign(date=date) for date in ("2024-01-10", "2024-01-17")]
    options = {"futures": True, "method": "laplace", "draws": 50, "progress": False}
    series = lvgp.track(weeks, tmp_path, **options)
    assert series[-1].summary()["inside_spread"] > 0.95
    near, far = lvgp.forecast(series, 7, draws=32).implied_vol([0.19, 0.27], 1.0).mean(axis=0)
    assert near**2 * 0.19 > far**2 * 0.27
