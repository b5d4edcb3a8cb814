import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC
from scipy import stats

import lvgp
from lvgp.inference.laplace.marginal import marginal_at
from lvgp.inference.laplace.traced import condition
from lvgp.inference.laplace.warp import Warp
from lvgp.inference.mcmc.moves import SliceState, elliptical_slice
from lvgp.inference.mcmc.transport.fit import fit_transport
from lvgp.inference.mcmc.transport.shear import Shear
from lvgp.inference.target import Position
from tests.inference.linear import DESIGN, LinearModel, SummedModel, exact_draws, exact_moments
from tests.support import standard_scores

pytestmark = pytest.mark.usefixtures("x64")
MODEL = LinearModel(np.array([1.0, -2.0, 0.5]))


def draws_of(kernel, chain_method="vectorized", **keywords):
    mcmc = MCMC(
        kernel,
        num_warmup=100,
        num_samples=3000,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), **keywords)
    samples = mcmc.get_samples(group_by_chain=True)
    return np.concatenate([samples["z"], samples["f"]], axis=-1)


def misled():
    """A wrong linearisation, so that the exact correction has work to do."""
    fit = lvgp.fit_laplace(MODEL)
    line = fit.line._replace(curvature=0.5 * fit.line.curvature, gradient=fit.line.gradient + 0.5)
    return fit._replace(line=line)


def poor_transport():
    """Its scales, warp and shear are wrong, so only the exact density is right."""
    transport = fit_transport(misled())
    shear = Shear(transport.mean, np.array([[1.5, 0, 0, 0]]), np.array([[0, 0.3, -0.2, 0.1]] * 2))
    warp = Warp(misled().mode.f, np.array([0.8, -0.5, 0.0, 0.3]))
    return transport._replace(warp=warp, shear=shear)


def adaptive(model=MODEL):
    kernel = lvgp.TransportSlice(model, lvgp.fit_laplace(MODEL)._replace(model=model), moves=1)
    kernel.transport = poor_transport()
    return kernel


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chain_method", "kernel"),
    [
        ("vectorized", adaptive),
        pytest.param("sequential", adaptive, marks=pytest.mark.slow),
        pytest.param("parallel", adaptive, marks=pytest.mark.slow),
        pytest.param(
            "vectorized", lambda: adaptive(SummedModel(MODEL.data)), marks=pytest.mark.slow
        ),
    ],
)
def test_transport_recovers_a_known_posterior(chain_method, kernel):
    draws = draws_of(kernel(), chain_method)
    assert np.abs(standard_scores(draws, *exact_moments(MODEL)[:2])).max() < 4


def test_the_transport_has_the_inverse_and_jacobian_that_it_claims():
    transport = poor_transport()

    @jax.jit
    def check(u):
        position, claimed = transport.unfold(u)
        flat, steps = jax.vmap(lambda u: jnp.concatenate(transport.unfold(u)[0])), 2e-5 * jnp.eye(8)
        jacobian = (flat(u + steps) - flat(u - steps)) / 4e-5
        return transport.fold(position), jnp.linalg.slogdet(jacobian)[1] - claimed

    points = np.random.default_rng(0).normal(size=(5, 8))
    back, gaps = zip(*map(check, points), strict=True)
    np.testing.assert_allclose(back, points, atol=1e-9)
    assert np.ptp(np.array(gaps)) < 1e-9


def test_the_shear_pulls_curvature_back_by_its_own_jacobian():
    shear, x = poor_transport().shear, np.array([0.7, -0.3, 1.1, 0.2])
    jacobian, curvature = jax.jacfwd(shear.forward)(x), DESIGN.T @ DESIGN
    expected = jacobian.T @ curvature @ jacobian
    np.testing.assert_allclose(shear.pulled_back(curvature, x), expected, rtol=1e-3)


def drift(kernel, count=30_000):
    """From exact draws, the share that move, and how far the moments shift, in standard errors."""

    def chain(given):
        def step(carry, key):
            return kernel.step(key, *carry)[:2], None

        start, key = given
        return jax.lax.scan(step, (start, kernel.start(start)), jax.random.split(key, 5))[0][0]

    start = Position(*exact_draws(MODEL, count))
    end = jax.lax.map(chain, (start, jax.random.split(jax.random.key(0), len(start.z))))
    before, after = np.hstack(start), np.hstack(end)
    assert np.abs(after).max() < 100  # One wild draw would swamp the errors, and hide any shift.
    change = np.c_[after - before, after**2 - before**2]
    return (before != after).mean(), change.mean(axis=0) / change.std(axis=0) * len(change) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("kicks", [None, 3], ids=["usual", "in lockstep"])
def test_the_default_kernel_keeps_a_known_posterior(kicks):
    transport = jax.device_put(poor_transport().widened() if kicks else poor_transport())
    moved, scores = drift(lvgp.TransportSlice.tuned(MODEL, transport, 0.5, 2, kicks))
    assert moved > 0.9 and np.abs(scores).max() < 4


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, SummedModel(MODEL.data)], ids=["Kronecker", "dense"])
def test_the_marginals_gradient_matches_differentiating_the_factorisation(model):
    line, z = misled().line, np.array([0.3, -0.8, 0.5, 1.1])
    value, gradient = jax.value_and_grad(lambda z: condition(model, line, z).log_marginal)(z)
    found = marginal_at(model, line, z)
    assert found.value == pytest.approx(value)
    np.testing.assert_allclose(found.gradient, gradient, rtol=1e-8)


@pytest.mark.slow
def test_the_chains_survive_a_nan_likelihood():
    walled = LinearModel(MODEL.data, wall=exact_moments(MODEL)[0][4])
    outside = {"f": np.full((2, 4), walled.wall + 0.1), "z": np.zeros((2, 4))}
    draws = draws_of(adaptive(walled), init_params=outside)
    assert (
        np.isfinite(draws).all()
        and draws[..., 4].max() <= walled.wall
        and draws[..., 4].std() > 0.05
    )


def test_a_slice_of_nothing_but_nan_ends_where_it_began():
    start = SliceState(jnp.ones(2), jnp.zeros(()))
    state, _ = elliptical_slice(
        jax.random.key(0), start, jnp.ones((3, 2)), lambda x: jnp.nan * x[0]
    )
    np.testing.assert_array_equal(state.position, start.position)


def test_the_laplace_evidence_of_a_linear_model():
    fit = lvgp.fit_laplace(MODEL)
    evidence, (f, z) = fit.evidence(), fit.mode
    assert evidence.log_evidence == pytest.approx(exact_moments(MODEL)[2], abs=0.15)
    mean, rows, columns = MODEL.prior(z)[:3]
    errors = MODEL.noise(z) ** 2 * np.eye(3)
    best = stats.multivariate_normal.logpdf(MODEL.data, DESIGN @ f, errors)
    spread = DESIGN @ np.kron(rows, columns) @ DESIGN.T + errors
    given_z = stats.multivariate_normal.logpdf(MODEL.data, DESIGN @ mean, spread)
    assert evidence.log_best_fit_likelihood == pytest.approx(best)
    assert evidence.log_occam_surface == pytest.approx(given_z - best)


def geweke_score(block, power):
    """From exact joint draws, alternate the block with fresh data: the prior must be kept."""

    def chain(key):
        keys = jax.random.split(key, 12)
        z = jax.random.normal(keys[0], (4,))
        position = Position(MODEL.prior(z).colour(jax.random.normal(keys[1], (4,))), z)

        def alternate(position, key):
            data_key, block_key = jax.random.split(key)
            errors = MODEL.noise(position.z) * jax.random.normal(data_key, (3,))
            kernel = lvgp.BlockedGibbs(Misstated(DESIGN @ position.f + errors, power))
            return getattr(kernel, block)(block_key, position, kernel.start(position))[0], None

        end = jax.lax.scan(alternate, position, keys[2:])[0]
        moved = jnp.abs(end.f - position.f).max()
        return jnp.concatenate([end.z, MODEL.prior(end.z).whiten(end.f)]), moved

    return jax.lax.map(chain, jax.random.split(jax.random.key(0), 4000))


class Misstated(LinearModel):
    """Unless `wall` is one, its likelihood is tempered and tilted, which breaks any block."""

    def residuals(self, f):
        return self.data - DESIGN @ f

    def log_density(self, residuals, noise):
        return (
            self.wall * super().log_density(residuals, noise) + 3 * (self.wall - 1) * residuals[0]
        )


@pytest.mark.slow
@pytest.mark.parametrize("block", ["update_surface", "update_covariance", "update_mean_and_noise"])
def test_each_gibbs_block_passes_geweke_and_a_broken_one_fails(block):
    run, worst = jax.jit(geweke_score, static_argnums=0), []
    for power in (1.0, 0.3):
        normals, moved = map(np.asarray, run(block, power))
        scores = (
            np.r_[normals.mean(axis=0), (normals.var(axis=0) - 1) / 2**0.5] * len(normals) ** 0.5
        )
        assert np.median(moved) > 0.05
        worst.append(np.abs(scores).max())
    assert worst[0] < 4 and worst[1] > 6


def test_samplers_refuse_float32():
    with jax.enable_x64(False), pytest.raises(lvgp.InputError, match="float64"):
        lvgp.BlockedGibbs(MODEL)
