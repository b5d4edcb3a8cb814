"""Markets at the edges, where a mesh or a time step could be wrong with a tight band."""

import functools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy.special import ndtr

import lvgp
from lvgp.surfaces.lattice_steps import lattice_steps
from lvgp.valuation import response
from lvgp.valuation.american import premium_changes, premiums
from tests.references.american import TODAY, flat_process
from tests.references.pricers import quantlib_price
from tests.support import CASES, MARKET, fitted_case, held_flat

QUIET = {"greeks": False, "progress": False}
REAL_CHAIN = "spx-2026-daily/2026-08-21.csv.gz"
YEAR = ql.EuropeanExercise(TODAY + 365)


def holds(found, truth, name="price"):
    return found[f"{name}_low"] <= truth <= found[f"{name}_high"]


@pytest.mark.slow
def test_vega_is_one_point_of_implied_vol_on_an_uneven_clock(posterior):
    flat, t = held_flat(posterior, keeps_its_clock=True), 2 / 365
    book = pd.DataFrame(
        {"payoff": ["barrier", "barrier", "vanilla"], "quantity": [1, 1, -1]}
    ).assign(
        maturity=t,
        strike=4000,
        barrier=[3950, 3950, None],
        kind=["down-and-in", "down-and-out", None],
    )
    found = lvgp.value(flat, book, draws=2, progress=False)
    assert [found[name] for name in ("delta", "gamma", "vega")] == pytest.approx([0] * 3, abs=1e-9)
    vol = 0.2 * np.sqrt(flat.knots.timeline.elapsed(t) / t)
    assert abs(vol / 0.2 - 1) > 0.05
    terms = {"forward": MARKET.forward(t), "discount": np.exp(-MARKET.rate * t)}
    low, high = (lvgp.black_price(x, t, 4000, **terms) for x in (vol, vol + 0.01))
    assert -found["positions"]["vega"][2] == pytest.approx(high - low, rel=2e-3)
    # A note that repays one less a put is that put by the backward solver.
    note = lvgp.Autocallable(strike=4000, trigger=4000, coupon=0, observations=1, barrier=4000)
    vega = lvgp.exotic(flat, note, t, draws=2, progress=False)["vega"]
    assert -4000 * vega == pytest.approx(high - low, rel=2e-3)


def test_every_step_of_a_lattice_shrinks_on_a_finer_mesh(posterior):
    """Else the gap between two meshes would miss the error near today, or between close dates."""
    rows = np.r_[7, 8, 9, 14, 21, 365] / 365
    knots = replace(posterior.knots, maturities=rows, ends=posterior.knots.timeline.elapsed(rows))
    for dates, until in ((np.zeros(0), 7 / 365), (np.arange(1, 253) / 252, 1.0)):
        longest = []
        for steps in (20, 64, 128, 256):
            times, _ = lattice_steps(knots, 1.0, dates, steps)
            assert np.abs(times - np.r_[rows, dates][:, None]).min(axis=1).max() < 1e-9
            longest.append(np.diff(knots.timeline.elapsed(times[times <= until])).max())
        assert np.all(np.array(longest[1:]) < 0.8 * np.array(longest[:-1]))


def test_a_lookbacks_band_reaches_its_continuous_value(posterior):
    option = ql.ContinuousFloatingLookbackOption(4000, ql.FloatingTypePayoff(ql.Option.Put), YEAR)
    option.setPricingEngine(
        ql.AnalyticContinuousFloatingLookbackEngine(flat_process(4000, 0.03, 0.015, 0.2))
    )
    with pytest.warns(UserWarning, match="time step may bias"):
        found = lvgp.exotic(
            held_flat(posterior),
            lambda path: path.spot.max() - path.spot[-1],
            1.0,
            draws=2,
            steps=50,
            **QUIET,
        )
    gap = option.NPV() - found["price"]
    assert gap < found["price_step_error"] < 1.5 * gap and holds(found, option.NPV())


def test_a_users_dates_are_steps(posterior):
    dates = np.arange(53) / 52

    def realised_variance(path):
        return jnp.sum(jnp.diff(jnp.log(jnp.interp(dates, path.time, path.spot))) ** 2)

    found = lvgp.exotic(
        held_flat(posterior), realised_variance, 1.0, dates=dates, draws=2, steps=10, **QUIET
    )
    assert found["price"] == pytest.approx(0.04 * np.exp(-0.03), rel=0.01)
    assert found["price_step_error"] < 0.01 * found["price"]
    for payoff, late, cause in (
        (realised_variance, [2.0], "from now to"),
        (lvgp.Asian(1), [0.5], "your own"),
    ):
        with pytest.raises(lvgp.InputError, match=cause):
            lvgp.exotic(posterior, payoff, 1.0, dates=late)


@pytest.mark.slow
def test_the_gradient_of_a_premium_is_that_of_bumped_knots(posterior):
    mode = posterior.mode_surface.take(np.zeros(4, int))
    moves = 1e-6 * np.random.default_rng(0).standard_normal(mode.latent.shape)
    bumped = replace(mode, latent=mode.latent + moves)
    terms = pd.DataFrame({"maturity": [0.7, 1.4], "strike": [4200, 3800], "type": "put"})
    solved = premiums(bumped, terms)[0] @ [1, -2]
    found = premium_changes(bumped, terms, np.array([1.0, -2.0]))
    np.testing.assert_allclose(found, solved - solved[0], rtol=0.01)


@pytest.mark.slow
def test_hedges_say_when_their_solve_failed(posterior, monkeypatch):
    book = {"payoff": ["vanilla"], "quantity": 1, "maturity": 1.0, "strike": 4000, "type": "call"}
    exact = lvgp.value(posterior, book, hedges=True, draws=4, **QUIET)
    monkeypatch.setattr(response, "_MOST_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="Gauss-Newton"):
        rough = lvgp.value(posterior, book, hedges=True, draws=4, **QUIET)
    assert not exact["warnings"]
    assert np.corrcoef(*(x["hedges"]["sensitivity"] for x in (exact, rough)))[0, 1] > 0.95


@pytest.mark.slow
def test_the_mesh_reaches_the_strikes_of_a_broken_takeover():
    posterior = fitted_case("takeover")
    digital, touch = (
        lvgp.exotic(posterior, payoff, 0.25, draws=32, **QUIET)
        for payoff in (lvgp.Digital(28, "put"), lvgp.OneTouch(28))
    )
    # The puts at 27.5 and 30 differ by 0.02 for each unit of strike.
    assert digital["price"] == pytest.approx(0.0177, abs=0.003) and touch["price"] > 0.0177
    book = lvgp.value(posterior, CASES / "book_digital_less_spread.csv", draws=32, **QUIET)
    assert holds(book, 0, "value") and book["value_high"] - book["value_low"] < 0.002


@pytest.mark.slow
def test_the_mesh_follows_a_large_carry():
    truth = np.exp(-0.4) * ndtr(np.log(100 * np.exp(0.36) / 152.2) / 0.06 - 0.03)
    found = lvgp.exotic(fitted_case("high_carry"), lvgp.Digital(152.2), 1.0, **QUIET)
    assert holds(found, truth) and found["price"] == pytest.approx(truth, rel=2e-3)
    # Between its quotes too, a flat market's local vol has no ripple.
    vols = fitted_case("high_carry").map_surface(0.9, 138.3 * np.exp(np.linspace(-0.1, 0.1, 41)))
    np.testing.assert_allclose(vols, 0.06, rtol=4e-3)


@pytest.mark.slow
@pytest.mark.parametrize("years", [2, 15])
def test_a_long_schedule_puts_no_floor_under_a_barrier(years):
    schedule = pd.DataFrame({"maturity": np.arange(years) + 0.4, "amount": 6.0})
    posterior = lvgp.calibrate(
        CASES / "long_schedule_quotes.csv", dividends=schedule, method="laplace", progress=False
    )
    rng, spot, survival = np.random.default_rng(0), np.full(2_000_000, 100.0), 1.0
    for span, paid in ((0.4, 6), (1.0, 6), (0.6, 0)):
        later = spot * np.exp(rng.normal((0.03 - 0.25**2 / 2) * span, 0.25 * span**0.5, len(spot)))
        room = np.log(spot / 45).clip(0) * np.log(later / 45).clip(0)
        spot, survival = later - paid, survival * -np.expm1(-2 * room / 0.25**2 / span)
    truth = np.exp(-0.06) * np.mean((1 - survival) * (100 - spot).clip(0))
    found = lvgp.exotic(
        posterior, lvgp.Barrier(100, "put", barrier=45, kind="down-and-in"), 2.0, **QUIET
    )
    assert found["price"] == pytest.approx(truth, rel=0.01) and holds(found, truth)


@pytest.mark.slow
def test_exports_keep_the_time_of_day():
    posterior = fitted_case("morning_stamp", min_days=0)
    ours = posterior.price({"expiry": ["2025-03-05"], "strike": 5000, "type": "put"})["price"][0]
    assert quantlib_price(posterior.to_quantlib().process, 2, 5000, "put") == pytest.approx(
        ours, rel=1e-3
    )
    exported = posterior.to_quantlib_black()
    terms = (
        ql.PlainVanillaPayoff(ql.Option.Put, 5000),
        ql.EuropeanExercise(exported.referenceDate() + 2),
    )
    option = ql.VanillaOption(*terms)
    option.setPricingEngine(ql.AnalyticEuropeanEngine(exported.process))
    assert option.NPV() == pytest.approx(ours, rel=1e-3)


@functools.cache
def real_run(file, min_days):
    return lvgp.calibrate(file, min_days=min_days, draws=50, method="laplace", progress=False)


@pytest.mark.slow
def test_gamma_on_a_real_chain_does_not_hang_on_its_first_week(data):
    usual, whole = (real_run(data / REAL_CHAIN, days) for days in (7, 0))
    spot = usual.record["spot"]
    put = lvgp.Barrier(spot, "put", barrier=0.8 * spot, kind="down-and-in")
    first, second = (lvgp.exotic(run, put, 1.0, draws=16, progress=False) for run in (usual, whole))
    assert first["gamma"] == pytest.approx(second["gamma"], rel=0.05)


@pytest.mark.slow
def test_a_variance_swap_on_a_real_chain_is_its_strip(data):
    run, x = real_run(data / REAL_CHAIN, 7), np.linspace(-15, 2, 2001)
    swap = lvgp.exotic(run, lvgp.VarianceSwap(), 0.8, draws=16, **QUIET)
    values = run.surfaces.thinned(16).time_values(0 * x + 0.8, np.exp(x)).mean(axis=0)
    strip = 2 * run.discount(0.8) * np.trapezoid(values * np.exp(-x), x) / 0.8
    assert swap["price"] == pytest.approx(strip, rel=0.002)
    assert swap["price_mc_error"] == 0
