import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC
from scipy import stats
from scipy.signal import lfilter

import lvgp
from lvgp.inference.laplace.linearised import conditional_at
from lvgp.inference.laplace.marginal import marginal_at
from lvgp.inference.laplace.warp import Warp
from lvgp.inference.mcmc.conditional import condition
from lvgp.inference.mcmc.dense import projection, thresholds
from lvgp.inference.mcmc.dense.adaptation import next_length
from lvgp.inference.mcmc.dense.ellipses import EllipticalKernel, HamiltonianKernel
from lvgp.inference.mcmc.dense.proposal import Proposal
from lvgp.inference.mcmc.dense.transport import DenseTransport
from lvgp.inference.mcmc.shear import Shear
from lvgp.inference.mcmc.slice import SliceState, elliptical_slice
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.mcmc.transport_fit import fit_transport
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
    """A wrong linearisation and a needless warp, so that the exact correction has work to do."""
    fit = lvgp.fit_laplace(MODEL)
    line = fit.line._replace(curvature=0.5 * fit.line.curvature, gradient=fit.line.gradient + 0.5)
    warp = Warp(fit.mode.f, np.array([0.8, -0.5, 0.0, 0.3]))
    return DenseTransport(line, warp, Proposal.from_peaks(fit.peaks))


def elliptical(model=MODEL):
    return EllipticalKernel(model, misled(), 1)


def hamiltonian(model=MODEL):
    return HamiltonianKernel(model, misled(), 1, 0.4, 2.0)


def poor_transport():
    """Its scales, warp and shear are wrong, so only the exact density is right."""
    transport = fit_transport(lvgp.fit_laplace(MODEL)._replace(line=misled().line))
    shear = Shear(transport.mean, np.array([[1.5, 0, 0, 0]]), np.array([[0, 0.3, -0.2, 0.1]] * 2))
    return transport._replace(warp=misled().warp, shear=shear)


def adaptive(model=MODEL):
    kernel = lvgp.TransportSlice(model, lvgp.fit_laplace(MODEL)._replace(model=model), moves=1)
    kernel.transport = poor_transport()
    return kernel


@pytest.mark.parametrize(
    ("chain_method", "kernel"),
    [
        ("vectorized", adaptive),
        pytest.param("sequential", adaptive, marks=pytest.mark.slow),
        pytest.param("parallel", adaptive, marks=pytest.mark.slow),
        pytest.param("vectorized", hamiltonian, marks=pytest.mark.slow),
    ],
)
def test_transport_recovers_a_known_posterior(chain_method, kernel):
    draws = draws_of(kernel(), chain_method)
    assert np.abs(standard_scores(draws, *exact_moments(MODEL)[:2])).max() < 4


def test_the_hamiltonian_move_sees_the_same_density_as_the_slices():
    kernel, rng = hamiltonian(), np.random.default_rng(0)
    z = rng.normal(size=4)
    given = condition(MODEL, kernel.transport.line, z)

    def gap(eta):
        plain = kernel._excess(given.mean + given.colour(eta), z, given)
        return kernel._whitened_excess(z, given, eta) - plain

    both = jax.jit(jax.value_and_grad(gap))
    values, gradients = zip(*map(both, rng.normal(size=(5, 4))), strict=True)
    assert np.ptp(np.array(values)) < 1e-8 and np.abs(np.array(gradients)).max() < 1e-8


@pytest.mark.parametrize(
    ("correlation", "low", "high"), [(0, 4.7, 5), (0.65, 5.5, 6.6), (0.98, 12, 12)]
)
def test_trajectories_grow_with_the_slowest_knot(correlation, low, high):
    f = np.random.default_rng(0).normal(size=(4, 1000, 3))
    f[..., 1] = lfilter([1], [1, -correlation], f[..., 1])
    # Rejections are the step size's business.
    assert low <= next_length(6.0, Trace(f.repeat(2, axis=1), *[None] * 4)) <= high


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


@pytest.fixture
def projected(monkeypatch):
    """Cut to two directions of the three that the data see, so that it is a poor guide."""
    transport, model = misled(), SummedModel(MODEL.data)
    monkeypatch.setattr(thresholds, "KNOTS_PER_DIRECTION", 2)
    monkeypatch.setattr(thresholds, "LARGEST_UNSEEN", np.inf)
    return model, projection.project(model, transport, np.zeros(4), 3)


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
def test_the_projected_transport_keeps_a_known_posterior(projected):
    # So poor a guide seldom enters the tails, so one long chain would say little.
    moved, scores = drift(EllipticalKernel(*projected, moves=2))
    assert moved > 0.9 and np.abs(scores).max() < 4


@pytest.mark.slow
def test_the_elliptical_kernel_keeps_a_known_posterior():
    moved, scores = drift(elliptical())
    assert moved > 0.9 and np.abs(scores).max() < 4


@pytest.mark.slow
def test_the_default_kernel_keeps_a_known_posterior():
    moved, scores = drift(
        lvgp.TransportSlice.tuned(MODEL, jax.device_put(poor_transport()), 0.5, 2)
    )
    assert moved > 0.9 and np.abs(scores).max() < 4


@pytest.mark.parametrize("model", [MODEL, SummedModel(MODEL.data)], ids=["Kronecker", "dense"])
def test_the_marginals_gradient_matches_differentiating_the_factorisation(model):
    line, z = misled().line, np.array([0.3, -0.8, 0.5, 1.1])
    value, gradient = jax.value_and_grad(lambda z: condition(model, line, z).log_marginal)(z)
    found = marginal_at(model, line, z)
    assert found.value == pytest.approx(value)
    np.testing.assert_allclose(found.gradient, gradient, rtol=1e-8)


def test_the_projected_conditional_matches_the_dense_one(projected):
    model, transport = projected

    @jax.jit
    def pieces(z):
        given = transport.condition(model, z)
        root = given.colour(jnp.eye(4))
        return given, root, given.whiten(root[:, 1])

    for z in np.random.default_rng(0).normal(size=(3, 4)):
        (given, root, back), dense = pieces(z), conditional_at(MODEL, transport.line, z)
        np.testing.assert_allclose(given.mean, dense.mean)
        assert given.log_marginal == pytest.approx(dense.log_marginal)
        np.testing.assert_allclose(np.linalg.inv(root @ root.T), dense.factor @ dense.factor.T)
        np.testing.assert_allclose(back, np.eye(4)[1], atol=1e-9)


def test_a_projection_that_would_miss_much_is_declined():
    assert projection.project(SummedModel(MODEL.data), misled(), np.zeros(4), 3) is None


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
