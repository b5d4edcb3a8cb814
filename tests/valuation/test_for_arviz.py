"""What ArviZ is given: its labels, its diagnostics, and leave-one-out with correlated errors."""

from dataclasses import replace

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.linalg import block_diag, toeplitz
from scipy.special import logsumexp

import lvgp
from lvgp.inference.laplace.importance import pareto_k
from lvgp.inference.mcmc.driver import sample
from lvgp.model.assembly import assemble, capacity_of
from lvgp.model.program import Observations
from lvgp.options.sampling import SamplingSettings
from lvgp.runs.design import design_of
from lvgp.runtime import arviz
from lvgp.valuation.leave_one_out import _Student, given_the_others
from lvgp.valuation.tables import model_prices
from tests.references.small import SMALL, small_quotes
from tests.series.joint import WINGS, H
from tests.support import LAPLACE, QUICK, SECOND_RELEASE, chain, chain_with_correlated_errors

IS_FIRST_ARVIZ = arviz().__version__.startswith("0.")


@pytest.fixture(scope="module")
def correlated():
    posterior = lvgp.calibrate(chain_with_correlated_errors(), noise="gaussian", **QUICK)
    assert posterior.record["error_correlation"] >= 0.4
    return posterior


def precision_of_errors(posterior):
    """At unit noise, written out densely."""
    fitted, rho = posterior.fitted, posterior.record["error_correlation"]
    blocks = [toeplitz(rho ** np.arange(size)) for size in fitted.groupby("maturity").size()]
    scale = fitted["noise_scale"].to_numpy()
    return np.linalg.inv(block_diag(*blocks) * np.outer(scale, scale))


@pytest.mark.slow
def test_each_quote_is_conditioned_on_all_the_others(correlated):
    some, fitted = correlated.surfaces.thinned(200), correlated.fitted
    rho, price = correlated.record["error_correlation"], fitted["price"].to_numpy()
    found, replicas = given_the_others(some, fitted, rho, np.random.default_rng(0))
    precision = precision_of_errors(correlated)
    errors = price - model_prices(some.with_known_forwards(), fitted)
    mean = price - errors @ precision / np.diag(precision)
    sd = some.hyperparameters["noise"][:, None] / np.sqrt(np.diag(precision))
    np.testing.assert_allclose(found, stats.norm.logpdf(price, mean, sd), atol=1e-8)
    assert stats.kstest(((replicas - mean) / sd).ravel(), "norm").pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("nu", "slope"), [(3.0, 1.3), (30.0, 0.6), (5.0, 0.0), (1e5, 0.9)])
@pytest.mark.parametrize("total", [0.4, -3.0, 14.0])
def test_a_student_t_quote_has_the_law_that_quadrature_gives(nu, slope, total):
    def mass(upto):
        def density(a):
            return np.exp(stats.t.logpdf([a, total - slope * a], nu).sum() - height)

        peaks = [x for x in (0, total / (slope or 1)) if x < upto]
        return integrate.quad(density, -300, upto, points=peaks or None, limit=200)[0]

    own = slope * total / (1 + slope**2) + 0.3
    height, law = stats.t.logpdf([own, total - slope * own], nu).sum(), _Student(slope, nu, 20.0)
    found = law.log_density(np.array([own]), np.array([total]))
    assert found[0] == pytest.approx(-np.log(mass(300)), abs=1e-3)
    scores = np.array([-1.5, 0.2, 2.0])
    shares = [mass(x) / mass(300) for x in law.quantile(scores, np.full(3, total))]
    np.testing.assert_allclose(shares, stats.norm.cdf(scores), atol=0.003)


def refitted_log_density(posterior, quote):
    """Sample the posterior without one quote, and average its density given the others."""
    plan, rho = design_of(posterior), posterior.record["error_correlation"]
    capacity = capacity_of(plan).rounded()
    model = assemble(replace(plan, quotes=plan.quotes.drop(quote).reset_index(drop=True)), capacity)
    # The two neighbours are now two steps apart.
    inherited = model.observations.inherited.copy()
    inherited[quote] *= rho
    model = replace(model, observations=Observations.of(*model.observations[:5], inherited))
    fit = lvgp.fit_laplace(model)
    trace = sample(fit, SamplingSettings(draws=400)).trace
    f, z = (x.reshape(1600, -1) for x in (trace.f, trace.z))
    whole, count = assemble(plan, capacity).refined(fit.mode.f), len(plan.quotes)
    errors = plan.quotes["price"].to_numpy() - jax.jit(jax.vmap(whole.prices))(f)[:, :count]
    row, noise = precision_of_errors(posterior)[quote], model.hyperprior.values(z, np)["noise"]
    densities = stats.norm.logpdf(errors @ row / row[quote], scale=noise / np.sqrt(row[quote]))
    return logsumexp(densities) - np.log(len(densities))


@pytest.mark.slow
def test_loo_agrees_with_refits(correlated, x64):
    loo = arviz().loo(correlated.to_arviz(log_likelihood=True), pointwise=True)
    found = (loo.loo_i if IS_FIRST_ARVIZ else loo.elpd_i).to_numpy()
    quotes = [7, 12, 48, 55, 90, 130]
    expected = [refitted_log_density(correlated, quote) for quote in quotes]
    np.testing.assert_allclose(found[quotes], expected, atol=0.06)


def test_a_pareto_k_names_its_contract_and_a_knot_its_strike(posterior):
    data = posterior.to_arviz(log_likelihood=True)
    k = arviz().loo(data, pointwise=True).pareto_k
    worst = k.isel(quote=int(k.argmax("quote")))
    row = posterior.fitted.loc[int(worst["quote"])]
    assert (worst["strike"], worst["type"]) == (row["strike"], row["type"])
    assert worst["expiry"] == str(np.datetime64("2024-01-10") + round(365 * row["maturity"]))
    knot = data.posterior["local_vol"].isel(maturity=2, column=5)
    inputs = posterior.knots.ends[2], np.log(knot["strike"] / posterior.forward(knot["maturity"]))
    assert posterior.knots.strike_input(*inputs).item() == pytest.approx(knot["column"].item())


@pytest.mark.slow
def test_the_predictive_plots_work_and_a_true_model_has_a_uniform_pit(correlated):
    az, data = arviz(), correlated.to_arviz(posterior_predictive=True)
    if IS_FIRST_ARVIZ:
        az.plot_ppc(data, num_pp_samples=10)
        az.plot_loo_pit(data, "quotes")
        pit = az.loo_pit(data, y="quotes")
    else:
        az.plot_ppc_dist(data, num_samples=10)
        az.plot_loo_pit(data)
        pit = az.loo_pit(data)["quotes"]
    plt.close("all")
    assert stats.kstest(np.ravel(pit), "uniform").pvalue > 0.05


@pytest.mark.slow
@pytest.mark.parametrize("stored", [None, SECOND_RELEASE / "market-laplace.nc"])
def test_a_laplace_run_does_not_pass_for_converged_chains(stored):
    posterior = lvgp.load(stored) if stored else lvgp.calibrate(chain(), draws=100, **LAPLACE)
    data = posterior.to_arviz(log_likelihood=True)
    attributes, row = data.posterior.attrs, arviz().summary(data, var_names="noise").iloc[0]
    assert attributes["inference_method"] == "laplace"
    assert attributes["distinct_hyperparameters"] == len(np.unique(posterior.draws["noise"]))
    assert np.isnan(float(row["r_hat"]))
    assert float(row["ess_bulk"]) < 2 * attributes["distinct_hyperparameters"]
    # Every group is in the same order.
    flat = posterior.to_arviz().posterior["local_vol"].to_numpy()[0]
    first = np.flatnonzero((posterior.draws["local_vol"] == flat[5]).all(("maturity", "column")))
    rho, rng = posterior.record["error_correlation"], np.random.default_rng(0)
    expected = given_the_others(posterior.surfaces.take(first), posterior.fitted, rho, rng)[0]
    np.testing.assert_allclose(data.log_likelihood["quotes"][0, 5], expected[0], atol=1e-2)


def test_a_file_that_arviz_opens_by_itself_names_its_method(tmp_path):
    lvgp.calibrate(chain(), **LAPLACE).save(tmp_path / "run.nc")
    data = arviz().from_netcdf(str(tmp_path / "run.nc"))
    assert data.posterior.attrs["inference_method"] == "laplace"


@pytest.mark.parametrize("shape", [0.1, 0.5, 1.2])
def test_pareto_k_is_that_of_a_known_tail(shape):
    log_weights = shape * np.random.default_rng(0).exponential(size=40_000)
    assert pareto_k(log_weights) == pytest.approx(shape, abs=0.12)
    if IS_FIRST_ARVIZ:
        assert pareto_k(log_weights[:400]) == pytest.approx(arviz().psislw(log_weights[:400])[1])


@pytest.mark.slow
def test_only_a_poor_approximation_is_warned_of(call):
    # Few loose quotes and known hyperparameters leave the posterior all but Gaussian.
    priors = H | WINGS | {"noise": 1.0, "amplitude": 0.02, "shared_smile": 0.02}
    known = {"ranges": {}, "priors": priors, "noise": "gaussian"}
    close = lvgp.calibrate(small_quotes(), method="laplace", progress=False, **SMALL | known)
    assert close.summary()["pareto_k"] < 0.5
    assert not [message for message in close.warnings() if "Pareto" in message]
    replace(close, record=close.record | {"pareto_k": 1.3}).save("poor.nc")
    assert "Pareto k of its importance weights is 1.30" in call("surface", "poor.nc").err
    assert pareto_k(np.zeros(10)) is None and pareto_k(np.r_[0.0, np.full(399, -np.inf)]) > 0.7


@pytest.mark.slow
def test_a_real_chain_on_which_laplace_is_poor_gives_a_warning(data):
    with pytest.warns(lvgp.ApproximationWarning, match='Pareto k.*method="mcmc"'):
        lvgp.calibrate(data / "chains/cboe-2018-10-15.csv", method="laplace", progress=False)
