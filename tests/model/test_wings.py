"""The market's prior: wings that level off, plausible draws, and rows past the last expiry."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lvgp
from lvgp.model.limits import held_within, released_from
from tests.support import LAPLACE, chain


@given(st.floats(-12, 0), st.floats(1, 9), st.floats(-20, 20))
def test_the_limits_are_undone_exactly_and_hold_a_value_near_them(floor, room, f):
    limits = np.array([floor, floor + room])
    held = held_within(limits, f, np)
    assert abs(held - np.clip(f, *limits)) < 0.3 + 0.1 * abs(f - np.clip(f, *limits))
    assert released_from(limits, held) == pytest.approx(f, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("days", [(23, 37, 182, 365), (7, 9, 14, 30, 91, 365, 1100)])
def test_draws_from_the_prior_are_plausible(x64, days):
    model = lvgp.build_model(chain(days=days))

    def draw(z, whitened):
        return model.derived(model.prior(z).colour(whitened), z)["local_vol"]

    rng = np.random.default_rng(0)
    normals = (rng.normal(size=(400, n)) for n in (model.num_hyperparameters, model.initial.size))
    vols = jax.lax.map(lambda pair: draw(*pair), tuple(normals))
    low, high = np.quantile(vols, [0.01, 0.99])
    assert low > 0.002 and high < 20


@pytest.mark.slow
def test_the_call_wing_never_becomes_a_wall(posterior):
    """A local vol near zero would give far calls a price of exactly zero, with no band."""
    wing = posterior.draws["local_vol"].values[..., -1]
    assert np.quantile(wing, 0.001) > 0.1 * posterior.knots.vol


def test_a_row_levels_off_past_its_own_last_quote():
    quotes = chain(days=(30, 60, 91, 182))
    near = np.log(quotes["strike"] / 4000).abs() < 0.2 * np.sqrt(quotes["maturity"])
    knots = lvgp.calibrate(quotes[near | (quotes["maturity"] > 0.2)], **LAPLACE).knots

    def input_read_at(row, x):
        return knots.column_stencil(np.array(row), np.array(x)).apply(knots.columns)

    assert input_read_at(0, -0.8) == pytest.approx(-0.8)
    assert input_read_at(0, -12.0) == pytest.approx(input_read_at(0, -9.0), abs=1e-3)
    assert input_read_at(0, -12.0) > input_read_at(3, -12.0) + 0.5


def test_later_rows_follow_the_priors_dense_conditional(posterior):
    one = posterior.surfaces.take(np.array([7]))
    knots, count = one.knots.extended(1.5 * one.knots.ends[-1]), 8000
    h = {name: x[0] for name, x in one.hyperparameters.items()}
    rows = h["amplitude"] ** 2 * knots.row_gram("matern32", knots.rows, h, np)
    joint = np.kron(rows, knots.column_gram("matern32", knots.columns, h, np))
    joint += np.kron(np.ones_like(rows), knots.shared_gram(knots.columns, h, np))
    mean = np.tile(np.log(h["mean_level"]) + knots.mean_shape(knots.columns, h, np), len(rows))

    copies = replace(one.take(np.zeros(count, int)), index=np.arange(count))
    draws = released_from(knots.limits("exp").reshape(2, -1), copies.continued(knots))
    known = one.latent.size
    gain = np.linalg.solve(joint[:known, :known], joint[:known, known:]).T
    centre = mean[known:] + gain @ (draws[0, :known] - mean[:known])
    sd = np.sqrt(np.diag(joint[known:, known:] - gain @ joint[:known, known:]))
    assert np.abs((draws[:, known:].mean(axis=0) - centre) / sd).max() < 4.5 / count**0.5
    np.testing.assert_allclose(draws[:, known:].std(axis=0), sd, rtol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("jump", [0.65, 1.35])
def test_a_market_that_may_jump_far_is_fitted_inside_its_spreads(jump):
    """Between the forward and the jump's end prices hardly fall, which takes a vast local vol."""
    t, strike = (x.ravel() for x in np.meshgrid([0.1, 0.25, 0.5], np.arange(60, 150, 2.0)))
    chance, is_call = 0.12 * t, strike >= 100
    outcomes = (1 - chance, 0.05, (1 - chance * jump) / (1 - chance)), (chance, 0.2, jump)
    price = sum(
        weight * lvgp.black_price(vol, t, strike, forward=100 * move, is_call=is_call)
        for weight, vol, move in outcomes
    )
    quotes = pd.DataFrame(
        {"maturity": t, "strike": strike, "type": np.where(is_call, "call", "put")}
    ).assign(bid=0.98 * price - 0.002, ask=1.02 * price + 0.002, spot=100, rate=0, dividend=0)
    posterior = lvgp.calibrate(quotes[price > 0.02], method="laplace", progress=False)
    assert posterior.record["inside_spread"] > 0.97


@pytest.mark.slow
def test_the_split_has_a_sane_call_wing_and_no_hyperparameter_at_its_end(data):
    posterior = lvgp.calibrate(data / "spx-2019-05-17-train.csv", method="laplace", progress=False)
    above = posterior.local_vol(10 / 365, posterior.record["spot"] * np.array([1.03, 1.05, 1.07]))
    assert above.median(("chain", "draw")).max() < 1.5
    for name, (low, high) in posterior.record["ranges"].items():
        assert 0.03 < (posterior.mode[name] - low) / (high - low) < 0.97, name


@pytest.mark.slow
def test_after_a_crash_the_later_rows_have_a_lower_floor():
    market = lvgp.SyntheticMarket(short_vol=1.0, long_vol=0.15, reversion=8.0)
    quotes = market.quotes(days=(9, 16, 23, 30, 44, 365, 730), strikes=25)
    posterior = lvgp.calibrate(quotes, method="laplace", progress=False)
    strikes = np.array([5000.0, 6000.0, 7000.0])
    found = posterior.surface([1.5], strikes)
    truth = market.local_vol(1.5, strikes)
    assert truth.max() < 0.3 * posterior.knots.vol
    np.testing.assert_allclose(found["local_vol_map"], truth, rtol=0.06)
