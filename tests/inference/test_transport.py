"""The parts of the transport against dense algebra, and how closely it follows z."""

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import lvgp
from lvgp.gp.products import combine
from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.adaptation import next_length
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.mcmc.transport.fit import fit_transport
from lvgp.inference.mcmc.transport.mixing import NEIGHBOURS, local_change, mix, unmix
from tests.support import chain

pytestmark = pytest.mark.usefixtures("x64")


def random_factor(rng, size):
    return np.tril(0.2 * rng.normal(size=(size, size)), -1) + np.diag(rng.uniform(1, 2, size))


@pytest.mark.parametrize("size", [7, 12, 48])
def test_the_basis_is_summed_in_double_precision(size):
    rng = np.random.default_rng(size)
    basis, weights = rng.normal(size=(size, size)).astype(np.float32), rng.normal(size=(3, size))
    found, pull_back = jax.vjp(jax.vmap(lambda w: combine(w, basis)), weights)
    np.testing.assert_allclose(found, weights @ basis.astype(float), atol=1e-13)
    np.testing.assert_allclose(pull_back(weights)[0], weights @ basis.T, atol=1e-4)


@pytest.mark.parametrize(("rows", "columns"), [(1, 5), (2, 2), (6, 1), (5, 3), (6, 9)])
def test_mixing_is_the_dense_change_of_factor_among_neighbours(rows, columns):
    rng, size = np.random.default_rng(rows), rows * columns
    old, new = random_factor(rng, size), random_factor(rng, size)
    log_scales, weights = local_change(old, new, columns)
    weights = weights.reshape(-1, rows, columns)
    found = np.array([mix(weights, row, np) for row in np.diag(np.exp(log_scales))])

    places = [divmod(index, columns) for index in range(size)]
    steps = {(0, 0), *NEIGHBOURS}
    is_near = [[(a - c, b - d) in steps for c, d in places] for a, b in places]
    np.testing.assert_allclose(found, np.linalg.solve(new, old) * is_near, atol=1e-12)
    values = rng.normal(size=size)
    np.testing.assert_allclose(unmix(weights, mix(weights, values, np)), values, atol=1e-12)


@pytest.mark.slow
def test_mixing_lets_the_surface_follow_z():
    fit = lvgp.fit_laplace(lvgp.build_model(chain()))
    transport, count = fit_transport(fit), fit.model.num_hyperparameters
    points = np.random.default_rng(0).normal(size=(64, len(transport.is_free)))

    @jax.jit
    def force_on_z(transport):
        """Return its mean square, which a perfect transport would leave at zero."""
        forces = jax.vmap(jax.grad(lambda u: transport.excess(fit.model, u)))(points)
        return jax.numpy.median((forces[:, :count] ** 2).sum(axis=1))

    assert force_on_z(transport) < 0.7 * force_on_z(transport._replace(mixing=0 * transport.mixing))


@pytest.mark.parametrize(
    ("correlation", "length"), [(0.2, thresholds.TRAJECTORY_LENGTH), (0.9, thresholds.SLOW_LENGTH)]
)
def test_a_slow_knot_lengthens_the_trajectories_but_padding_does_not(correlation, length):
    f = np.random.default_rng(0).normal(size=(4, 75, 3))
    f[..., 1], f[..., 2] = lfilter([1], [1, -correlation], f[..., 1]), 0.0
    windows = [Trace(*[part] * 5) for part in np.split(f, 3, axis=1)]
    assert next_length(thresholds.FIRST_LENGTH, windows, free_knots=2) == length
