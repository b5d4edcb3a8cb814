"""The carried state against the joint Gaussian over all dates, written out densely."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz

from lvgp.dynamics.fast import FastBasis
from lvgp.dynamics.state import CarriedPrior
from lvgp.gp.gaussian import WoodburyPrecision
from lvgp.model.design import design
from lvgp.model.layouts import RowKnots
from lvgp.model.layouts.winged import wing_shape
from tests.dynamics.joint import FAST, SETTINGS, H, joint_covariance
from tests.references.small import small_quotes


@pytest.mark.parametrize(
    ("h", "lags", "days"),
    [
        (H | FAST | {"time_scale": 1.0}, 1, [(91, 365)] * 3),
        (H | {"time_scale": 0.2}, 2, [(91, 365)] * 3),
        (H | FAST | {"time_scale": 1.0}, 1, [(91, 365), (60, 200, 358)]),
    ],
    ids=["two-speed", "separable", "changing grid"],
)
def test_the_filter_is_the_joint_conditional(h, lags, days, x64):
    knots = [
        design(small_quotes(days=d), replace(SETTINGS, maturity_knots=len(d)), series=True).knots
        for d in days
    ]
    times, rng, seen = [0.0, 0.02, 0.07][: len(days)], np.random.default_rng(0), []
    prior = CarriedPrior.first(knots[0], SETTINGS, "fast_amplitude" in h, lags)
    for i in range(len(days) - 1):
        law = prior.gaussian(h, np)
        seen.append(np.log(0.2) + 0.2 * rng.normal(size=len(law.mean)))
        gain = law.covariance @ np.linalg.inv(law.covariance + 0.01 * np.eye(len(law.mean)))
        state = prior.update(h, law.mean + gain @ (seen[-1] - law.mean), 0.01 * gain)
        prior = (
            replace(prior, state=state)
            .moved(knots[i + 1], SETTINGS, h)
            .after(times[i + 1] - times[i])
        )

    joint, n = joint_covariance(knots, times, h), sum(map(len, seen))
    gain = joint[n:, :n] @ np.linalg.inv(joint[:n, :n] + 0.01 * np.eye(n))
    law, size = prior.padded(4).gaussian(h), len(gain)
    np.testing.assert_allclose(
        law.mean[:size], np.log(0.2) + gain @ (np.concatenate(seen) - np.log(0.2)), atol=2e-4
    )
    np.testing.assert_allclose(
        law.covariance[:size, :size], joint[n:, n:] - gain @ joint[:n, n:], atol=1e-5
    )


@pytest.mark.parametrize("lags", [1, 2])
def test_a_first_prior_inverted_in_factors_matches_the_dense_inverse(lags, x64):
    knots, h = design(small_quotes(), SETTINGS, series=True).knots, H | FAST | {"time_scale": 50.0}
    prior = replace(CarriedPrior.first(knots, SETTINGS, True, lags), without_past=True)
    full = joint_covariance([knots], [0.0], h)
    full -= 1e-6 * np.eye(len(full))
    law, size = prior.padded(4).gaussian(h), len(full)
    precision, v = law.precision(), np.sin(np.arange(len(law.mean)))
    assert isinstance(precision, WoodburyPrecision)
    np.testing.assert_allclose(law.covariance[:size, :size], full, atol=1e-5)
    np.testing.assert_allclose(precision.matrix @ law.covariance, np.eye(len(v)), atol=1e-8)
    np.testing.assert_allclose(precision.times(law.times(v)), v, atol=1e-8)
    assert precision.log_det == pytest.approx(-np.linalg.slogdet(law.covariance)[1])


def test_ripples_are_stationary_but_for_their_growth_in_the_wings():
    knots = design(small_quotes(), replace(SETTINGS, strike_knots=20)).knots
    knots = replace(knots, columns=np.linspace(-3, 2, 20))
    basis = FastBasis.on(knots)
    variances = np.kron(*basis.shocks(np.inf, FAST | {"fast_amplitude": 0.0}, np))
    assert variances.sum() == pytest.approx(FAST["ripple_amplitude"] ** 2)
    sizes = 1 + 9 * wing_shape(knots.columns, np)
    row = np.kron(*basis)[:20] / sizes[:, None]
    covariance = row * variances @ row.T
    np.testing.assert_allclose(covariance, toeplitz(covariance[0]), atol=1e-12)
    assert sizes[-1] > sizes[0] > 2 * sizes[np.abs(knots.columns).argmin()]


def test_series_of_the_first_format_keep_the_ripples_that_their_weights_mean():
    knots = design(small_quotes(), SETTINGS, series=True).knots
    waves = FastBasis.on(RowKnots(**vars(knots))).waves[:, 4:]
    np.testing.assert_allclose((waves**2).mean(axis=1), np.cosh(knots.columns))


@pytest.mark.parametrize("lags", [1, 2])
def test_a_first_dates_ripples_last_and_its_surface_is_unchanged(lags, x64):
    knots, h = design(small_quotes(), SETTINGS, series=True).knots, H | FAST | {"time_scale": 1e4}
    h |= {"fast_amplitude": 0.0, "ripple_amplitude": 0.2, "nugget": 0.0}
    prior = CarriedPrior.first(knots, SETTINGS, True, lags)
    law = prior.gaussian(h, np)
    seen = law.mean + 0.2 * np.random.default_rng(0).normal(size=len(law.mean))
    gain = law.covariance @ np.linalg.inv(law.covariance + 1e-3 * np.eye(len(seen)))
    mean, covariance = law.mean + gain @ (seen - law.mean), 1e-3 * gain
    state = prior.update(h, mean, covariance)
    before, after = (
        CarriedPrior.on(knots, SETTINGS, True, s)
        for s in (state, prior.with_ripples_as_norm(state, h))
    )
    np.testing.assert_allclose(after.gaussian(h, np).mean, mean, atol=1e-3)
    np.testing.assert_allclose(after.gaussian(h, np).covariance, covariance, atol=1e-5)

    # Far ahead, the date's own passing ripples and the new ones both add to the doubt.
    later, basis = after.after(2.0).gaussian(h, np), np.kron(*prior.basis)
    ripples = basis * np.kron(*prior.basis.shocks(np.inf, h, np)) @ basis.T
    np.testing.assert_allclose(later.mean, mean, atol=1e-3)
    np.testing.assert_allclose(later.covariance, covariance + 2 * ripples, atol=2e-4)
    assert np.abs(before.after(2.0).gaussian(h, np).mean - mean).max() > 0.02
