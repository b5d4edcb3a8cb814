"""The marginal as a JAX function, and the model in coordinates for NumPyro's own inference."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density

import lvgp
from lvgp.inference.laplace.fit import nearest_mode
from lvgp.inference.laplace.moments import centred_on_means
from tests.inference.linear import DESIGN, LinearModel, exact_moments
from tests.references.small import SMALL, small_quotes

pytestmark = pytest.mark.usefixtures("x64")
MODEL = LinearModel(np.array([1.0, -2.0, 0.5]))


@pytest.mark.slow
def test_the_log_marginal_and_its_derivatives_are_those_of_a_linear_model():
    def closed_form(z):
        mean, rows, columns = MODEL.prior(z)[:3]
        spread = DESIGN @ jnp.kron(rows, columns) @ DESIGN.T + MODEL.noise(z) ** 2 * jnp.eye(3)
        quotes = jax.scipy.stats.multivariate_normal.logpdf(MODEL.data, DESIGN @ mean, spread)
        return quotes + jax.scipy.stats.norm.logpdf(z).sum()

    fit, z = lvgp.fit_laplace(MODEL), np.array([0.3, -0.8, 0.5, 1.1])
    for transform in (jax.jit, jax.grad, lambda function: jax.jit(jax.hessian(function))):
        found, expected = (transform(function)(z) for function in (fit.log_marginal, closed_form))
        np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.slow
def test_importance_weights_turn_laplace_draws_into_the_posterior():
    draws, log_weights = lvgp.fit_laplace(MODEL).weighted_sample(
        np.random.default_rng(0), 8000, groups=2000
    )
    mean, sd, _ = exact_moments(MODEL)
    found = np.average(np.c_[draws.z, draws.f], 0, np.exp(log_weights))
    assert np.abs((found - mean) / sd).max() < 0.07


@pytest.mark.slow
@pytest.mark.parametrize("data", [[1.0, -2.0, 0.5], [4.0, -3.0, 2.0], [0.1, 0.0, 0.2]])
def test_the_mean_of_a_skewed_marginal_is_found_where_its_mode_is_off(data):
    model = LinearModel(np.array(data))
    fit, (mean, sd, _) = nearest_mode(model), exact_moments(model, 1_000_000)
    found, covariance = centred_on_means(fit).moments_of_z()
    errors, errors_of_the_mode = (np.abs(z - mean[:4]) / sd[:4] for z in (found, fit.mode.z))
    assert errors.max() < 0.05 < errors_of_the_mode.max()
    # A fitted Gaussian is narrower than a law with long tails, by up to 6.3% here.
    np.testing.assert_allclose(np.sqrt(np.diag(covariance)), sd[:4], rtol=0.07)


@pytest.mark.slow
def test_the_preconditioned_density_is_the_models_times_the_jacobian():
    program = lvgp.precondition(lvgp.build_model(small_quotes(), **SMALL))

    def sites(u):
        trace = log_density(program, (), {}, {"coordinates": u})[1]
        return jnp.concatenate([trace[name]["value"] for name in ("z", "whitened")])

    @jax.jit
    def gap(u):
        ours, trace = log_density(program, (), {}, {"coordinates": u})
        given = {name: trace[name]["value"] for name in ("z", "whitened")}
        theirs, original = log_density(program.model, (), {}, given)
        differences = [jnp.abs(trace[n]["value"] - x["value"]).max() for n, x in original.items()]
        jacobian = jnp.linalg.slogdet(jax.jacfwd(sites)(u))[1]
        return ours - theirs - jacobian, jnp.max(jnp.array(differences))

    gaps, differences = zip(*map(gap, np.random.default_rng(0).normal(size=(5, 18))), strict=True)
    assert np.ptp(np.array(gaps)) < 1e-5 and max(differences) < 1e-7
