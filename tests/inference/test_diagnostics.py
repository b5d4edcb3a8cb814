"""The diagnostics of many variables at once, against ArviZ's of each."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from lvgp.inference.mcmc.diagnostics import Monitor, diagnose
from lvgp.inference.mcmc.trace import Trace
from lvgp.options.sampling import SamplingSettings
from lvgp.runtime import arviz


def sticky_chains(seed, chains, draws, variables=150):
    """Skewed, with ties as rejected moves leave, and each with a correlation of its own."""
    rng = np.random.default_rng(seed)
    correlations = rng.uniform(-0.3, 0.9, variables)
    values = [lfilter([1], [1, -c], rng.normal(size=(chains, draws))) for c in correlations]
    return np.exp(np.stack(values, axis=-1).round(1))


@pytest.mark.parametrize(("seed", "chains", "draws"), [(0, 4, 500), (1, 2, 801), (2, 1, 1200)])
def test_every_variable_agrees_with_arviz_and_the_worst_are_its_own(seed, chains, draws):
    values = sticky_chains(seed, chains, draws)
    found, names = diagnose(values), ("chain", "draw", "variable")
    several = values if chains > 1 else values.reshape(2, draws // 2, -1)
    rhat = arviz().rhat(xr.Dataset({"x": (names, several)}))["x"].to_numpy()
    ess = arviz().ess(xr.Dataset({"x": (names, values)}), method="bulk")["x"].to_numpy()
    np.testing.assert_allclose(found.rhat, rhat, rtol=1e-4)
    np.testing.assert_allclose(found.ess, ess, rtol=0.01)
    assert (found.rhat.max(), found.ess.min()) == pytest.approx((rhat.max(), ess.min()), rel=1e-12)


@pytest.mark.parametrize("fault", [0.0, np.nan])
def test_one_stuck_or_broken_variable_among_many_is_not_converged(fault):
    values = np.random.default_rng(0).normal(size=(4, 400, 300))
    assert diagnose(values).converged
    values[..., 200] = fault
    assert not diagnose(values).converged


@pytest.mark.parametrize(
    ("last_try", "gap", "stopped", "most_draws"),
    [(True, 3.0, "stalled", 600), (False, 3.0, "budget", 1000), (True, 0.0, "converged", 300)],
)
def test_only_hopeless_chains_with_no_remedy_left_stop_early(last_try, gap, stopped, most_draws):
    values = np.random.default_rng(0).normal(size=(4, 1000, 3))
    values[0, :, 1] += gap
    parts = [Trace(*[part] * 5) for part in np.split(values, 40, axis=1)]
    monitor = Monitor(SamplingSettings(max_draws=1000), lambda x: x, last_try=last_try)
    count, verdict = next((n, v) for n in range(1, 41) if (v := monitor.verdict(parts[:n])))
    assert verdict == stopped and 25 * count <= most_draws
    assert monitor.diagnostics.converged == (not gap)
