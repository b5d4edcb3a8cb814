from dataclasses import replace

import jax
import numpy as np
import numpyro
import pytest
from numpyro.infer import SVI, Predictive, Trace_ELBO, autoguide, init_to_value
from numpyro.infer.util import log_density
from scipy import stats
from scipy.linalg import block_diag, toeplitz

import lvgp
from lvgp.inference.target import log_likelihood
from lvgp.model.assembly import assemble, capacity_of
from lvgp.model.design import design_fit
from lvgp.options.model import ModelSettings
from tests.references.small import RANGES, SMALL, small_quotes
from tests.support import chain

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"preset": "paper", "ranges": RANGES, "link": "softplus", "kernel": "se"}]
)
def test_the_samplers_density_is_the_programs(options):
    model, rng = lvgp.build_model(small_quotes(), **SMALL | options), np.random.default_rng(0)
    sites = {
        "z": rng.normal(size=model.num_hyperparameters),
        "whitened": rng.normal(size=model.initial.size),
    }
    ours = jax.jit(lambda z, whitened: log_likelihood(model, model.prior(z).colour(whitened), z))
    prior = sum(stats.norm.logpdf(x).sum() for x in sites.values())
    assert jax.jit(lambda s: log_density(model, (), {}, s)[0])(sites) == pytest.approx(
        ours(**sites) + prior
    )


def with_correlation(correlation, **options):
    quotes = lvgp.read_quotes(chain(strikes=7))
    plan = design_fit(quotes, ModelSettings(strike_knots=5, maturity_knots=3, **options))
    return assemble(replace(plan, correlation=correlation), capacity_of(plan)), plan.quotes


@pytest.mark.slow
def test_correlated_errors_have_the_density_of_their_dense_covariance():
    model, quotes = with_correlation(0.6, noise="gaussian")
    sites = {"z": np.zeros(10), "whitened": np.zeros(15)}
    joint, trace = log_density(model, (), {}, sites)
    blocks = [toeplitz(0.6 ** np.arange(size)) for size in quotes.groupby("maturity").size()]
    sds = trace["noise"]["value"] * quotes["noise_scale"].to_numpy()
    errors = (quotes["price"].to_numpy() - trace["price"]["value"]) / sds
    dense = stats.multivariate_normal.logpdf(errors, cov=block_diag(*blocks)) - np.log(sds).sum()
    assert joint - 25 * stats.norm.logpdf(0) == pytest.approx(dense)
    assert log_likelihood(model, trace["f"]["value"], sites["z"]) == pytest.approx(dense)


@pytest.mark.slow
def test_correlated_student_errors_have_the_density_and_the_gradient_of_their_innovations():
    (model, quotes), noise = with_correlation(0.6, degrees_of_freedom=4), 3.0
    errors = (quotes["price"] - model.prices(model.initial)) / quotes["noise_scale"]
    before = errors.groupby(quotes["maturity"]).shift()
    scale = noise * np.where(before.isna(), 1.0, 0.8)
    terms = stats.t.logpdf(errors, 4, 0.6 * before.fillna(0), scale) - np.log(quotes["noise_scale"])
    density = jax.value_and_grad(lambda f: model.log_density(model.residuals(f), noise))
    value, gradient = jax.jit(density)(model.initial)
    assert value == pytest.approx(terms.sum())
    residuals = model.residuals(model.initial)
    vector = jax.jit(model.normal_equations)(model.initial, residuals, noise, 0.0)[1]
    np.testing.assert_allclose(vector / noise**2, gradient, rtol=1e-7, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_normal_equations_match_the_jacobian(correlation):
    model = with_correlation(correlation, noise="gaussian")[0]
    residuals = jax.jit(model.residuals)(model.initial)
    jacobian = -jax.jit(jax.jacfwd(model.residuals))(model.initial)
    matrix, vector, *_ = jax.jit(model.normal_equations)(model.initial, residuals, 1.0, 0.0)
    np.testing.assert_allclose(matrix, jacobian.T @ jacobian, rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(vector, jacobian.T @ residuals, rtol=1e-8, atol=1e-8)


def test_padding_leaves_the_likelihood_as_it_is():
    plan = design_fit(
        small_quotes(days=(60, 91, 365)), ModelSettings(**SMALL | {"maturity_knots": 3})
    )
    exact, padded = assemble(plan, capacity_of(plan)), assemble(plan)
    assert padded.initial.size > exact.initial.size
    values = [jax.jit(log_likelihood)(m, m.initial, np.zeros(10)) for m in (exact, padded)]
    assert values[0] == pytest.approx(values[1])


@pytest.mark.slow
def test_predictive_and_svi_run_on_the_model():
    model = lvgp.build_model(small_quotes(), **SMALL)
    prior = Predictive(model, num_samples=50)(jax.random.key(0), observed=False)
    assert (prior["amplitude"] > 0.1).all() and prior["quotes"].std(axis=0).min() > 0
    start = init_to_value(values={"z": np.zeros(10), "whitened": np.zeros(8)})
    svi = SVI(
        model, autoguide.AutoDelta(model, init_loc_fn=start), numpyro.optim.Adam(0.05), Trace_ELBO()
    )
    losses = svi.run(jax.random.key(0), 200, progress_bar=False).losses
    assert losses[-1] < losses[0] - 5


def test_the_papers_preset_selects_a_grid_of_calls_in_the_unit_square():
    quotes = lvgp.read_quotes(chain(days=tuple(range(30, 400, 30)), strikes=60, strike_step=50))
    plan = design_fit(quotes, ModelSettings(preset="paper"))
    assert plan.knots.shape == (8, 20) and set(plan.quotes["type"]) == {"call"}
    assert np.r_[plan.knots.rows[[0, -1]], plan.knots.columns[[0, -1]]] == pytest.approx(
        [0, 1, 0, 1]
    )
    assert len(plan.quotes) + sum(plan.left_out.values()) == len(quotes)
    assert plan.ranges["noise"][1] == pytest.approx(0.75 * 4000 / 1133)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kernel": "rbf"}, "choose one of"),
        ({"ranges": {"noise": (2, 1)}}, "low < high"),
        ({"ranges": {"nose": (1, 2)}}, "A name in `ranges`"),
        ({"draws": 10**9}, "whole number"),
        ({"strike_knots": 1}, "strike_knots"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(lvgp.InputError, match=cause):
        lvgp.calibrate(chain(), progress=False, **options)
