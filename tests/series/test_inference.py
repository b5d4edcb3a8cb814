from dataclasses import replace

import numpy as np
import pytest

import lvgp
from lvgp.inference.mcmc.driver import sample
from lvgp.model.assembly import assemble, capacity_of
from lvgp.model.design import design_fit
from lvgp.model.limits import released_from
from lvgp.options.sampling import SamplingSettings
from lvgp.runtime import arviz
from tests.references.small import SMALL
from tests.series.joint import (
    FAST,
    SETTINGS,
    WINGS,
    H,
    JointModel,
    drawn_series,
    joint_covariance,
    joint_mean,
)

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
def test_the_sequential_posterior_matches_the_exact_joint_one(tmp_path):
    h = H | WINGS | FAST | {"time_scale": 20.0, "nugget": 0.01, "drift": 0.02}
    h |= {"fast_amplitude": 0.01, "ripple_amplitude": 0.002}
    tables, known = drawn_series(3, h), {"ranges": {}, "priors": h | {"noise": 0.5}}
    series = lvgp.track(tables, tmp_path, draws=500, progress=False, **SMALL | known)
    least = arviz().ess(series[-1].draws)["local_vol"].min().item()
    assert series[-1].summary()["min_ess_bulk"] == pytest.approx(least)
    limits = series[-1].knots.limits("exp")
    sequential = released_from(limits, series[-1].surfaces.latent).reshape(2000, -1)

    plans = [design_fit(lvgp.read_quotes(table), SETTINGS, series[0].knots) for table in tables]
    knots = [plan.knots for plan in plans]

    def on_one_scale(own):
        return np.arcsinh(np.sinh(own.columns) * own.input_vol / knots[0].input_vol)

    mean = joint_mean([replace(own, columns=on_one_scale(own)) for own in knots], h)
    covariance = joint_covariance(
        knots, 7 * np.arange(3) / 365, h, begun=True, columns=on_one_scale
    )

    def last_date(plans, covariance):
        model = JointModel(
            [assemble(plan, capacity_of(plan)) for plan in plans],
            mean[-len(covariance) :],
            covariance,
        )
        return lvgp.fit_laplace(model, starts=1)

    exact = (
        sample(last_date(plans, covariance), SamplingSettings(draws=500))
        .trace.f[..., -8:]
        .reshape(2000, -1)
    )
    gaps = np.abs((sequential.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0))
    # The past is carried as a Gaussian, which is least exact at a knot far in the wing.
    assert np.median(gaps) < 0.1 and gaps.max() < 0.4
    np.testing.assert_allclose(sequential.std(axis=0), exact.std(axis=0), rtol=0.12)
    # The comparison means something only if the earlier dates matter.
    alone = last_date(plans[-1:], covariance[-8:, -8:]).sample(np.random.default_rng(0), 1000).f
    assert (alone.std(axis=0) / exact.std(axis=0)).max() > 1.3
