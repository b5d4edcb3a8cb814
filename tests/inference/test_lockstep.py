"""The program that a GPU runs: many short chains, in loops of fixed length."""

import re

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import lvgp
from lvgp.calibration.fit import with_default_chains
from lvgp.inference.mcmc.diagnostics import diagnose
from lvgp.inference.mcmc.driver import chain_devices, first_scheme, run_chunk
from lvgp.options.limits import MAX_VALUES
from lvgp.options.sampling import SamplingSettings
from lvgp.runtime import arviz
from tests.references.small import SMALL, small_quotes
from tests.support import QUICK, chain, moments

GPU = SamplingSettings(**with_default_chains({}, "gpu"))


def test_a_gpu_gets_many_chains_unless_the_options_say_how_much_to_draw():
    assert GPU.chains == 256 and GPU.in_lockstep and GPU.chains * GPU.budget * 64 * 24 < MAX_VALUES
    for options in ({"chains": 4}, {"draws": 5000}, {"method": "laplace"}, {"sampler": "nuts"}):
        assert with_default_chains(options, "gpu") == options
    assert with_default_chains({}, "cpu") == {}


@pytest.mark.slow
def test_the_gpus_program_has_fixed_loops_and_batched_solves_and_lowers_for_cuda(x64):
    fit = lvgp.fit_laplace(lvgp.build_model(small_quotes(), **SMALL))
    scheme = first_scheme(GPU, fit)
    start = scheme.starts(fit, np.random.default_rng(0), GPU.chains)
    chunk = jax.jit(lambda start: run_chunk(fit.model, scheme, start, 0, 0, chain_devices(1), 1))
    # A loop whose length is known when it is traced is a scan.
    program = str(chunk.trace(start).jaxpr)
    assert "scan[" in program and "while[" not in program

    unchecked = [jax.export.DisabledSafetyCheck.custom_call("cusparse_gtsv2_ffi")]
    exported = jax.export.export(chunk, platforms=["cuda"], disabled_checks=unchecked)(start)
    calls = re.findall(r"custom_call @([\w.]+)(.*)", exported.mlir_module())
    assert not [name for name, _ in calls if "callback" in name or "lapack" in name]
    solves = [text for name, text in calls if "gtsv2" in name]
    assert solves and all(re.search(r"-> tensor<256x\d+x1xf64>", text) for text in solves)


def test_nested_rhat_follows_its_definition():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(256, 1, 1)) + rng.normal(size=(256, 30, 1))
    draws += rng.normal(size=(8, 1, 1))[GPU.superchains]
    halves = np.stack([draws[:, :15, 0], draws[:, 15:, 0]], axis=1)
    ranks = stats.rankdata(halves).reshape(8, 64, 15)
    x = stats.norm.ppf((ranks - 3 / 8) / (ranks.size + 1 / 4))
    within = np.mean([g.mean(axis=1).var(ddof=1) + g.var(axis=1, ddof=1).mean() for g in x])
    found = diagnose(draws, GPU.superchains).rhat[0]
    assert found == pytest.approx(np.sqrt(1 + x.mean(axis=(1, 2)).var(ddof=1) / within))
    if hasattr(arviz(), "rhat_nested"):
        data = xr.Dataset({"x": (("chain", "draw"), draws[..., 0])})
        theirs = arviz().rhat_nested(data, superchain_ids=GPU.superchains)["x"].item()
        assert found == pytest.approx(theirs, rel=1e-4)


def test_nested_rhat_passes_short_chains_only_once_they_forget_their_starts():
    fresh = np.random.default_rng(0).normal(size=(256, 4, 50)).repeat(8, axis=1)
    assert diagnose(fresh, GPU.superchains).converged and not diagnose(fresh).converged
    remembered = fresh + 0.3 * np.linspace(-1, 1, 8)[GPU.superchains, None, None]
    assert not diagnose(remembered, GPU.superchains).converged


@pytest.mark.slow
def test_256_chains_agree_with_four_after_few_draws():
    many = lvgp.calibrate(chain(), chains=256, **QUICK)
    assert many.record["converged"] and many.record["nested_rhat"] and many.record["draws"] <= 100
    solves = many.other_groups["sample_stats"]["solves"]
    assert (solves == solves[0, 0]).all()
    assert many.to_arviz().posterior["superchain"].to_numpy().tolist() == GPU.superchains

    def variables(posterior):
        hypers = np.stack(list(posterior.surfaces.hyperparameters.values()), axis=-1)
        return np.c_[hypers, posterior.surfaces.latent.reshape(len(hypers), -1)]

    few = lvgp.calibrate(chain(), draws=1500, **QUICK)
    a = moments(variables(many).reshape(8, 32 * many.record["draws"], -1))
    b = moments(variables(few).reshape(4, 1500, -1))
    for i in (0, 1):
        assert np.abs((a[i] - b[i]) / np.hypot(a[i + 2], b[i + 2])).max() < 4
