"""The samplers and the evidence, on a small option chain."""

import itertools
import re

import jax
import numpy as np
import pytest

import lvgp
from benchmarks import evidence, ranks
from benchmarks.small import RANGES, SMALL, small_quotes, variables
from lvgp.inference.diagnostics import diagnose
from lvgp.inference.driver import SamplingSettings, chain_devices, run_chunk, sample
from lvgp.inference.frozen import FrozenTransport, freeze
from lvgp.inference.pooling import Trace
from lvgp.inference.transport import Transport
from lvgp.inference.tuning import first_tuning, retune
from tests.support import moments

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def fit():
    return lvgp.fit_laplace(
        lvgp.build_model(small_quotes(), **SMALL | {"ranges": RANGES | {"noise": (1.5, 4)}})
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
def test_ranks_are_uniform():
    found = ranks.ranks(40, thin=3)[1]
    assert ranks.uniformity(found, 4).min() > 0.01 / found.shape[1]
    assert 0.84 < ((found >= 5) & (found < 95)).mean() < 0.96


@pytest.mark.slow
def test_the_laplace_evidence_is_within_a_nat_of_annealing():
    found = evidence.against_annealing("matern32", particles=60, temperatures=800)
    assert found["its error"] < 0.3 and abs(found["Laplace"] - found["annealed"]) < 1


@pytest.mark.slow
def test_many_short_chains_are_sharded_and_share_a_warm_up(fit):
    assert len(chain_devices(64)) == 2 and len(chain_devices(3)) == 1
    run = sample(fit, SamplingSettings(chains=64))
    assert run.stopped == "converged" and run.warmup <= 200 and run.trace.f.shape[1] < 312
    assert len(np.unique(run.trace.f[:, -1, 0])) == 64


def frozen(fit):
    return freeze(fit.model, fit.line, fit.warp(), fit.mode.z, fit.peaks[0].root, 0.2)


def exact(fit):
    return first_tuning("transport", fit)._replace(step_size=0.2)


@pytest.mark.parametrize("form", [exact, pytest.param(frozen, marks=pytest.mark.slow)])
def test_the_hot_loop_lowers_for_cuda_with_no_host_callback(fit, form):
    start, tuning = fit.sample(np.random.default_rng(0), 4), form(fit)
    chunk = jax.jit(lambda start: run_chunk(fit.model, tuning, start, 0, 0, chain_devices(1), 1))
    calls = ("cusparse_gtsv2_ffi",)
    unchecked = [jax.export.DisabledSafetyCheck.custom_call(name) for name in calls]
    text = jax.export.export(chunk, platforms=["cuda"], disabled_checks=unchecked)(
        start
    ).mlir_module()
    targets = " ".join(set(re.findall(r"custom_call @([\w.]+)", text)))
    assert "gtsv2" in targets and "callback" not in targets and "lapack" not in targets


@pytest.mark.slow
def test_a_frozen_transport_that_is_always_rejected_gives_way_to_the_exact_one(fit):
    tuning, rejected = frozen(fit), [Trace(*[None] * 4, np.zeros((4, 25)))]
    shorter = retune(tuning, fit, rejected)
    assert isinstance(shorter, FrozenTransport) and shorter.step_size < tuning.step_size
    last = retune(shorter, fit, rejected)
    assert isinstance(last, Transport) and last.step_size is not None


def test_diagnostics_notice_one_stray_chain():
    draws = np.random.default_rng(0).normal(size=(4, 300, 3))
    assert diagnose(draws).converged
    draws[0, :, 1] += 1
    assert not diagnose(draws).converged
