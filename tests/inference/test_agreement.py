"""The samplers agree and converge, on small option chains."""

import itertools

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC

import lvgp
from lvgp.inference.mcmc import diagnostics, thresholds
from lvgp.inference.mcmc.diagnostics import diagnose
from lvgp.inference.mcmc.driver import chain_devices, sample
from lvgp.options.sampling import SamplingSettings
from tests.references.small import RANGES, SHAPES, SMALL, small_quotes, variables
from tests.support import CASES, chain, moments

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def fit():
    return lvgp.fit_laplace(
        lvgp.build_model(
            small_quotes(), **SMALL | {"ranges": RANGES | SHAPES | {"noise": (1.5, 4)}}
        )
    )


@pytest.mark.slow
def test_the_three_samplers_agree(fit):
    lengths = {
        "transport": {"draws": 1500},
        "gibbs": {"draws": 1500, "thin": 10},
        "nuts": {"draws": 400},
    }
    runs = [sample(fit, SamplingSettings(sampler=name, **more)) for name, more in lengths.items()]
    least = [run.diagnostics.ess.min() for run in runs]
    assert min(least) > 150, least
    for a, b in itertools.combinations([moments(variables(run.trace)) for run in runs], 2):
        for i in (0, 1):
            assert np.abs((a[i] - b[i]) / np.hypot(a[i + 2], b[i + 2])).max() < 4


@pytest.mark.slow
def test_nuts_mixes_on_tight_quotes():
    fit = lvgp.fit_laplace(lvgp.build_model(small_quotes(spread=0.004, strikes=5), **SMALL))
    run = sample(fit, SamplingSettings(sampler="nuts", draws=200))
    assert run.diagnostics.ess.min() > 400 and run.trace.solves.mean() < 32


@pytest.mark.slow
def test_many_short_chains_are_sharded_and_share_a_warm_up(fit):
    assert len(chain_devices(64)) == 2 and len(chain_devices(3)) == 1
    run = sample(fit, SamplingSettings(chains=64))
    assert run.stopped == "converged" and run.warmup <= 200 and run.trace.f.shape[1] < 312
    assert len(np.unique(run.trace.f[:, -1, 0])) == 64


@pytest.mark.slow
def test_a_steep_skew_converges_and_its_variance_swap_holds_the_truth():
    posterior = lvgp.calibrate(CASES / "skew.csv", max_draws=1500, progress=False)
    assert posterior.record["converged"]
    swap = lvgp.exotic(posterior, lvgp.VarianceSwap(), 1.0, steps=100, greeks=False)
    assert swap["price_low"] < 0.05498 < swap["price_high"] < 0.07


@pytest.mark.slow
def test_a_large_event_converges_with_no_change_of_scheme():
    record = lvgp.calibrate(CASES / "earnings.csv", max_draws=1500, progress=False).record
    assert record["converged"] and record["scheme"] == "transport"


def check_stalled_chains(monkeypatch, chains):
    fit = lvgp.fit_laplace(lvgp.build_model(chain(), strike_knots=12))
    with monkeypatch.context() as patch:
        # Trajectories this short cannot converge within the patience.
        short = {"FIRST_LENGTH": 0.1, "TRAJECTORY_LENGTH": 0.1, "SLOW_LENGTH": 0.1}
        for name, value in (short | {"LENGTHENING": 40, "PATIENCE": 200}).items():
            patch.setattr(thresholds, name, value)
        patch.setattr(diagnostics, "STALLED", 1.0)
        stalled = sample(fit, SamplingSettings(chains=chains))
    assert stalled.stopped == "converged" and stalled.warmup > 2 * thresholds.WARMUP
    a, b = (moments(run.trace.f) for run in (stalled, sample(fit, SamplingSettings())))
    assert np.abs((a[0] - b[0]) / np.hypot(a[2], b[2])).max() < 4.5


@pytest.mark.slow
def test_stalled_chains_take_longer_trajectories_and_reach_the_same_posterior(monkeypatch):
    check_stalled_chains(monkeypatch, 4)


@pytest.mark.slow
def test_the_public_kernel_adapts_in_warm_up_and_gives_a_posterior(posterior, tmp_path):
    kernel = lvgp.TransportSlice(lvgp.build_model(chain(), strike_knots=12), moves=4)
    sizes = {"num_warmup": 150, "num_samples": 400, "num_chains": 4}
    mcmc = MCMC(kernel, **sizes, chain_method="vectorized", progress_bar=False)
    mcmc.warmup(jax.random.key(0))
    adapted = mcmc.post_warmup_state.cache[1]
    assert np.abs(adapted.step_size / thresholds.FIRST_STEP - 1).min() > 0.01
    mcmc.run(jax.random.key(1))
    np.testing.assert_array_equal(mcmc.last_state.cache[1].step_size, adapted.step_size)
    acceptance = mcmc.get_extra_fields()["acceptance_rate"].mean()
    # Adaptation cannot lower the acceptance once the step is as long as it may be.
    longest = np.median(adapted.step_size) == pytest.approx(thresholds.LARGEST_STEP)
    assert acceptance > 0.75 and (acceptance < 0.97 or longest), adapted.step_size
    lvgp.to_posterior(mcmc).save(tmp_path / "run.nc")
    ours, theirs = lvgp.load(tmp_path / "run.nc"), posterior.fitted
    assert ours.summary()["max_rhat"] < 1.05
    assert (
        (ours.fitted["model_price"] - theirs["model_price"]) / theirs["model_price_sd"]
    ).abs().max() < 0.6


def test_diagnostics_notice_one_stray_chain():
    draws = np.random.default_rng(0).normal(size=(4, 300, 3))
    assert diagnose(draws).converged
    draws[0, :, 1] += 1
    assert not diagnose(draws).converged
