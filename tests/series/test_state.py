"""The carried state against the joint Gaussian over all dates, written out densely."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag, toeplitz

from lvgp.model.layouts.levelled import LevelledKnots
from lvgp.model.layouts.rows import RowKnots
from lvgp.model.layouts.stationary import StationaryKnots
from lvgp.model.layouts.winged import wing_shape
from lvgp.options.series import DynamicsSettings
from lvgp.series.basis import SharedSmile
from lvgp.series.fast import FastBasis
from lvgp.series.state import CarriedPrior, State, first_state
from tests.references.small import small_quotes
from tests.series.joint import FAST, SETTINGS, WINGS, H, joint_covariance, joint_mean, knots_of


def without_a_past(knots, h, lags):
    fast = "fast_amplitude" in h
    variances = np.zeros((FastBasis if fast else SharedSmile).on(knots).shape[1])
    variances += 0.0 if fast else h.get("shared_smile", 0.0) ** 2
    variances = np.r_[np.zeros(lags * np.prod(knots.shape)), variances]
    state = State(1e6 * np.arange(1.0, lags + 1), 0 * variances, np.diag(variances))
    return CarriedPrior.on(knots, SETTINGS, fast, state)


def seen_with_noise(mean, covariance, rng):
    """Noisy knot values, and the posterior mean and covariance that they give."""
    seen = np.log(0.2) + 0.2 * rng.normal(size=len(mean))
    gain = covariance @ np.linalg.inv(covariance + 0.01 * np.eye(len(mean)))
    return seen, (mean + gain @ (seen - mean), 0.01 * gain)


def assert_is_the_joint_conditional(prior, h, seen, mean, joint):
    n = len(seen)
    gain = joint[n:, :n] @ np.linalg.inv(joint[:n, :n] + 0.01 * np.eye(n))
    law, size = prior.padded(4).gaussian(h), len(gain)
    np.testing.assert_allclose(law.mean[:size], mean[n:] + gain @ (seen - mean[:n]), atol=2e-4)
    expected = block_diag(joint[n:, n:] - gain @ joint[:n, n:], np.eye(len(law.mean) - size))
    np.testing.assert_allclose(law.covariance, expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [LevelledKnots, StationaryKnots])
@pytest.mark.parametrize(
    ("h", "lags", "days"),
    [
        (H | FAST | {"time_scale": 1.0, "drift": 0.5}, 1, [(91, 365)] * 3),
        (H | {"time_scale": 0.2}, 2, [(91, 365)] * 3),
        (H | FAST | {"time_scale": 1.0}, 1, [(91, 365), (60, 200, 358)]),
    ],
    ids=["two-speed", "separable", "changing grid"],
)
def test_the_filter_is_the_joint_conditional(layout, h, lags, days, x64):
    # The levelled prior grows away from the money, so its amplitudes are smaller.
    h = h | WINGS | {"amplitude": 0.1} if layout is LevelledKnots else h
    rng, seen = np.random.default_rng(0), []
    knots = [
        knots_of(small_quotes(days=d), replace(SETTINGS, maturity_knots=len(d)), layout)
        for d in days
    ]
    times, prior = [0.0, 0.02, 0.07][: len(days)], without_a_past(knots[0], h, lags)
    for i in range(len(days) - 1):
        own = h if i else h | {"drift": 0.0}
        law = prior.gaussian(own, np)
        values, moments = seen_with_noise(law.mean, law.covariance, rng)
        seen.extend(values)
        prior = replace(prior, state=prior.update(own, *moments))
        prior = prior.moved(knots[i + 1], SETTINGS, h).after(times[i + 1] - times[i])
    joint = joint_mean(knots, h), joint_covariance(knots, times, h)
    assert_is_the_joint_conditional(prior, h, np.array(seen), *joint)


@pytest.mark.slow
@pytest.mark.parametrize("lags", [1, 2])
@pytest.mark.parametrize("years", [0.02, 2.0])
def test_a_first_date_keeps_its_surface_and_leaves_the_fast_one_unknown(lags, years, x64):
    knots = [knots_of(small_quotes())] * 2
    h = H | WINGS | FAST | {"time_scale": 5.0, "drift": 0.5, "ripple_amplitude": 0.2}
    mean, joint = joint_mean(knots, h), joint_covariance(knots, [0.0, years], h, begun=True)
    seen, moments = seen_with_noise(mean[:8], joint[:8, :8], np.random.default_rng(0))
    state = first_state(knots[0], SETTINGS, DynamicsSettings(lags=lags), h, moments)
    prior = CarriedPrior.on(knots[0], SETTINGS, True, state).after(years)
    assert_is_the_joint_conditional(prior, h, seen, mean, joint)


def test_a_surface_keeps_its_moneyness_when_the_vol_that_scales_the_knots_changes():
    settings, h = replace(SETTINGS, strike_knots=24), H | WINGS | {"time_scale": 1.0}
    old = knots_of(small_quotes(), settings)
    new = replace(old, input_vol=1.5 * old.input_vol, columns=old.columns[4:-4])

    def smile(knots):
        return np.tile(np.log(0.2) - np.tanh(knots.input_vol * np.sinh(knots.columns)), 2)

    mean = np.r_[smile(old), np.zeros(FastBasis.on(old).shape[1])]
    prior = CarriedPrior.on(old, settings, True, State(np.zeros(1), mean, np.diag(0 * mean)))
    moved = prior.moved(new, settings, h, old.input_vol / new.input_vol)
    np.testing.assert_allclose(moved.state.mean[:32], smile(new), atol=0.005)


@pytest.mark.parametrize("years", [0.02, 2.0])
def test_a_separable_series_keeps_the_skew_of_its_first_date(years, x64):
    knots = [knots_of(small_quotes())] * 2
    h = H | WINGS | {"time_scale": 0.05, "amplitude": 0.02}
    mean, joint = joint_mean(knots, h), joint_covariance(knots, [0.0, years], h)
    gain = joint[:8, :8] @ np.linalg.inv(joint[:8, :8] + 0.01 * np.eye(8))
    seen = mean[:8] - 0.2 * np.tile(knots[0].columns, 2)
    moments = mean[:8] + gain @ (seen - mean[:8]), 0.01 * gain
    state = first_state(knots[0], SETTINGS, DynamicsSettings(dynamics="separable"), h, moments)
    prior = CarriedPrior.on(knots[0], SETTINGS, False, state).after(years)
    assert_is_the_joint_conditional(prior, h, seen, mean, joint)
    skew = np.polyfit(knots[0].columns, (prior.gaussian(h, np).mean - mean[:8])[:4], 1)[0]
    assert skew == pytest.approx(-0.2, rel=0.2)


def test_ripples_are_stationary_but_for_their_growth_in_the_wings():
    knots = knots_of(small_quotes(), replace(SETTINGS, strike_knots=20), StationaryKnots)
    knots = replace(knots, columns=np.linspace(-3, 2, 20))
    basis = FastBasis.on(knots)
    variances = np.kron(*basis.shocks(np.inf, FAST | {"fast_amplitude": 0.0}, np))
    assert variances.sum() == pytest.approx(FAST["ripple_amplitude"] ** 2)
    sizes = 1 + 9 * wing_shape(knots.columns, np)
    row = basis.matrix[:20] / sizes[:, None]
    covariance = row * variances @ row.T
    np.testing.assert_allclose(covariance, toeplitz(covariance[0]), atol=1e-12)
    assert sizes[-1] > sizes[0] > 2 * sizes[np.abs(knots.columns).argmin()]


def test_ripples_level_off_past_the_quotes_as_a_single_dates_rows_do():
    knots = replace(knots_of(small_quotes()), columns=np.array([-4.0, -3.5, -0.5, 0, 2.2, 2.7]))
    basis = FastBasis.on(knots)
    variances = np.kron(*basis.shocks(np.inf, FAST | {"fast_amplitude": 0.0}, np))
    covariance = basis.matrix[:6] * variances @ basis.matrix[:6].T
    sds = np.sqrt(np.diag(covariance))
    puts, money, calls = np.diagonal(covariance / np.outer(sds, sds), 1)[::2]
    assert min(puts, calls) > 0.9 and money < 0.5


def test_series_of_the_first_format_keep_the_ripples_that_their_weights_mean():
    knots = knots_of(small_quotes(), layout=StationaryKnots)
    waves = FastBasis.on(RowKnots(**vars(knots))).waves[:, 4:]
    np.testing.assert_allclose((waves**2).mean(axis=1), np.cosh(knots.columns))
