import numpy as np
import pytest

import lvgp
from lvgp.inference.mcmc.dense import thresholds
from lvgp.inference.mcmc.driver import sample
from lvgp.model.assembly import assemble
from lvgp.model.design import design
from lvgp.runtime import arviz
from lvgp.settings import SamplingSettings
from tests.dynamics.joint import FAST, SETTINGS, H, JointModel, drawn_series, joint_covariance
from tests.references.small import RANGES, SMALL
from tests.support import moments

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
def test_the_sequential_posterior_matches_the_exact_joint_one(tmp_path):
    h = H | FAST | {"time_scale": 20.0, "nugget": 0.01}
    h |= {"fast_amplitude": 0.01, "ripple_amplitude": 0.002}
    tables = drawn_series(3, h)
    known = {name: (0.9999 * x, 1.0001 * x) for name, x in (h | {"noise": 0.5}).items()}
    series = lvgp.track(tables, tmp_path, draws=500, progress=False, **SMALL | {"ranges": known})
    least = arviz().ess(series[-1].draws).min().to_dataarray().min().item()
    assert series[-1].summary()["min_ess_bulk"] == pytest.approx(least)
    sequential = series[-1].surfaces.latent.reshape(2000, -1)

    plans = [design(lvgp.read_quotes(table), SETTINGS, series[0].knots) for table in tables]
    covariance = joint_covariance([plan.knots for plan in plans], 7 * np.arange(3) / 365, h)

    def last_date(plans, covariance):
        model = JointModel([assemble(plan) for plan in plans], covariance)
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


@pytest.mark.slow
def test_a_large_first_date_takes_the_default_sampler_and_hands_on_what_the_dense_one_does(
    tmp_path, monkeypatch
):
    tables = drawn_series(1, H | FAST | {"time_scale": 20.0})
    options = SMALL | {"ranges": RANGES, "draws": 400, "progress": False}
    exact = lvgp.track(tables, tmp_path / "exact", **options)
    monkeypatch.setattr(thresholds, "MANY_KNOTS", 0)
    large = lvgp.track(tables, tmp_path / "large", **options)
    assert large[0].summary()["scheme"] == "transport" != exact[0].summary()["scheme"]
    a, b = (moments(s[0].surfaces.latent.reshape(4, 400, -1)) for s in (large, exact))
    for i in (0, 1):
        assert np.abs((a[i] - b[i]) / np.hypot(a[i + 2], b[i + 2])).max() < 4
    a, b = (lvgp.forecast(s, 7).implied_vol(0.5, 1.0) for s in (large, exact))
    assert abs(a.mean() - b.mean()) < 0.2 * b.std()


@pytest.mark.slow
@pytest.mark.parametrize("time_scale", [0.12, 0.3])
def test_a_known_time_scale_is_recovered(time_scale, tmp_path):
    tables = drawn_series(14, H | {"time_scale": time_scale, "nugget": 0.01})
    options = SMALL | {
        "ranges": RANGES | {"nugget": (0.005, 0.02)},
        "method": "laplace",
        "draws": 100,
    }
    series = lvgp.track(
        tables, tmp_path, dynamics="separable", lags=3, memory=np.inf, progress=False, **options
    )
    found = series[-1].draws["time_scale"]
    assert abs(found.mean() - time_scale) < 3 * found.std() < 0.7 * time_scale
