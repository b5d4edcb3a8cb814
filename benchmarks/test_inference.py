"""Long statistical studies of inference that pass or fail. Run them as `pytest benchmarks`."""

import jax
import numpy as np
import optax
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from scipy import stats

import lvgp
from benchmarks import evidence, ranks
from benchmarks.series import sampling_every_hyperparameter
from tests.inference.test_agreement import check_stalled_chains
from tests.references.small import RANGES, SHAPES, SMALL
from tests.series.joint import WINGS, H, drawn_series
from tests.support import QUICK, chain, moments, weekly_chains

pytestmark = pytest.mark.usefixtures("x64")


def test_ranks_are_uniform():
    found = ranks.ranks(40, thin=3)[1]
    assert ranks.uniformity(found, 4).min() > 0.01 / found.shape[1]
    assert 0.84 < ((found >= 5) & (found < 95)).mean() < 0.96


def test_the_laplace_evidence_is_within_a_nat_of_annealing():
    found = evidence.against_annealing("matern32", particles=100, temperatures=1600)
    assert found["its error"] < 0.3 and abs(found["Laplace"] - found["annealed"]) < 1


def test_a_chain_of_many_knots_converges_and_agrees_with_laplace():
    quotes = chain(days=tuple(np.geomspace(10, 700, 18).astype(int)), strikes=120)
    posterior = lvgp.calibrate(quotes, max_draws=1500, progress=False)
    summary, fitted = posterior.summary(), posterior.fitted
    assert posterior.surfaces.latent[0].size > 400
    assert summary["scheme"] == "transport" and summary["converged"]
    quick = lvgp.calibrate(quotes, method="laplace", progress=False).fitted
    assert ((quick["model_price"] - fitted["model_price"]) / fitted["model_price_sd"]).std() < 0.3
    assert 0.85 < (quick["model_price_sd"] / fitted["model_price_sd"]).median() < 1.15


def nuts_and_default(quotes, **options):
    program = lvgp.precondition(lvgp.build_model(quotes, **options))
    sizes = {"num_warmup": 300, "num_samples": 1500, "num_chains": 2}
    mcmc = MCMC(NUTS(program), **sizes, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert mcmc.get_extra_fields()["diverging"].mean() < 0.02
    # With a number of draws, stalled chains would not take their longer trajectories.
    return lvgp.to_posterior(mcmc), lvgp.calibrate(quotes, progress=False, **options)


def test_numpyros_nuts_agrees_with_the_default_sampler_on_a_chain_of_2011(data):
    runs = nuts_and_default(lvgp.read_quotes(data / "spx-2011-weekly.csv", date="2011-01-05"))
    found = []
    for run in runs:
        hypers = np.stack(list(run.surfaces.hyperparameters.values()), axis=-1)
        both = np.c_[hypers, run.surfaces.latent.reshape(len(hypers), -1)]
        found.append(moments(both.reshape(run.record["chains"], run.record["draws"], -1)))
    a, b = found
    assert runs[0].record["min_ess_bulk"] > 150 and runs[1].record["converged"]
    for i in (0, 1):
        scores = (a[i] - b[i]) / np.hypot(a[i + 2], b[i + 2])
        assert stats.norm.sf(np.abs(scores).max()) > 0.001 / len(scores) and scores.std() < 1.5


@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoLaplaceApproximation])
def test_an_autoguide_finds_the_prices_and_their_bands(kind, posterior):
    program = lvgp.precondition(lvgp.build_model(chain(), strike_knots=QUICK["strike_knots"]))
    guide, steps = kind(program), 1500
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    found = SVI(program, guide, optimiser, Trace_ELBO()).run(
        jax.random.key(0), steps, progress_bar=False
    )
    draws = guide.sample_posterior(jax.random.key(1), found.params, sample_shape=(400,))
    given = {"coordinates": draws["coordinates"]}
    price, fitted = Predictive(program, given)(jax.random.key(2))["price"], posterior.fitted
    assert ((price.mean(axis=0) - fitted["model_price"]) / fitted["model_price_sd"]).std() < 0.3
    assert 0.75 < np.median(price.std(axis=0) / fitted["model_price_sd"].to_numpy()) < 1.25


@pytest.mark.parametrize("time_scale", [0.12, 0.3])
def test_a_known_time_scale_is_recovered(time_scale, tmp_path):
    tables = drawn_series(14, H | WINGS | {"time_scale": time_scale, "nugget": 0.01})
    options = SMALL | {
        "ranges": RANGES | SHAPES | {"nugget": (0.005, 0.02)},
        "method": "laplace",
        "draws": 100,
    }
    series = lvgp.track(
        tables, tmp_path, dynamics="separable", lags=3, memory=np.inf, progress=False, **options
    )
    found = series[-1].draws["time_scale"]
    assert abs(found.mean() - time_scale) < 3 * found.std() < 0.7 * time_scale


def test_holding_the_hyperparameters_hardly_changes_a_second_dates_bands(tmp_path):
    options = QUICK | {"draws": 500}
    held = lvgp.track(weekly_chains(2), tmp_path / "held", **options)
    with sampling_every_hyperparameter():
        whole = lvgp.track(weekly_chains(2), tmp_path / "whole", **options)
    assert [held[i].record["scheme"] for i in (0, 1)] == ["transport"] * 2
    assert held[0].record["held"] == [] and "noise" not in held[1].record["held"]
    assert "amplitude" in held[1].to_arviz().posterior.attrs["drawn_from_laplace_marginal"]
    a, b = (series[1].surfaces.latent for series in (held, whole))
    assert (np.abs(a.mean(axis=0) - b.mean(axis=0)) / b.std(axis=0)).max() < 0.25
    ratios = a.std(axis=0) / b.std(axis=0)
    assert 0.93 < np.median(ratios) < 1.05 and ratios.min() > 0.8
    for name, ours in held[1].surfaces.hyperparameters.items():
        theirs = whole[1].surfaces.hyperparameters[name]
        assert abs(ours.mean() - theirs.mean()) < 0.5 * theirs.std(), name


def test_stalled_chains_in_lockstep_reach_the_same_posterior(monkeypatch):
    check_stalled_chains(monkeypatch, 64)
