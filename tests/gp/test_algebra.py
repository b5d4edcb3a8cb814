import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import gamma, kv

from lvgp import lapack
from lvgp.gp.conditional import condition
from lvgp.gp.covariance import correlation, gram
from lvgp.gp.gaussian import FixedGaussian, KroneckerGaussian, SummedGaussian, invert
from lvgp.interpolation import hermite_stencil
from lvgp.options.model import KERNELS

pytestmark = pytest.mark.usefixtures("strict")
X = np.array([0.0, 0.3, 0.5, 1.1, 2.0])


@pytest.mark.parametrize(("kernel", "nu"), [("matern32", 1.5), ("matern52", 2.5)])
def test_matern_kernels_match_the_bessel_form(kernel, nu):
    s = np.sqrt(2 * nu) * X[1:] / 0.7
    expected = 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s)
    np.testing.assert_allclose(correlation(kernel, X[:1], X[1:], 0.7)[0], expected)


@pytest.mark.parametrize("kernel", KERNELS)
def test_kronecker_algebra_matches_dense(kernel):
    rows, columns, v = gram(kernel, X[:3], 0.4, 0.1), gram(kernel, X, 0.6), np.sin(np.arange(15.0))
    full = np.kron(rows, columns)
    fast = KroneckerGaussian(jnp.ones(15), rows, columns)
    dense = SummedGaussian(jnp.ones(15), jnp.ones(1), full[None])
    np.testing.assert_allclose(fast.precision().matrix, np.linalg.inv(full), atol=1e-8)
    assert fast.precision().log_det == pytest.approx(-np.linalg.slogdet(full)[1])
    np.testing.assert_allclose(fast.colour(v), dense.colour(v))
    np.testing.assert_allclose(fast.whiten(v), dense.whiten(v))
    np.testing.assert_allclose(fast.spectrum().apply(fast.spectrum().values, v), full @ v)


@pytest.mark.slow
def test_a_shared_vector_and_padding_match_dense():
    rows, columns, shared = gram("matern32", X[:3], 0.4, 0.1), gram("se", X, 0.6), np.outer(X, X)
    full = block_diag(np.kron(rows, columns) + np.kron(np.ones((3, 3)), shared), np.eye(5))
    law = KroneckerGaussian(np.zeros(20), block_diag(rows, 1), columns, shared, np.r_[1.0, 1, 1, 0])
    v, precision = np.sin(np.arange(20.0)), law.precision()
    np.testing.assert_allclose(precision.matrix @ full, np.eye(20), atol=1e-8)
    assert precision.log_det == pytest.approx(-np.linalg.slogdet(full)[1])
    np.testing.assert_allclose(law.times(v), full @ v)
    root = np.array(jax.vmap(law.colour)(np.eye(20)))
    np.testing.assert_allclose(root.T @ root, full, atol=1e-12)
    np.testing.assert_allclose(law.whiten(law.colour(v)), v, atol=1e-9)


def test_lapack_factorises_and_inverts_a_leading_block():
    matrix = gram("matern32", np.linspace(0, 9, 40), 0.5, 0.1)
    factor = lapack.cholesky(matrix, 31)
    np.testing.assert_allclose(factor, np.linalg.cholesky(matrix[:31, :31]), atol=1e-12)
    half = lapack.lower_half_of_inverse(factor)
    np.testing.assert_allclose((half + half.T) @ matrix[:31, :31], np.eye(31), atol=1e-10)
    assert np.isnan(lapack.cholesky(-matrix, 31)).all()
    other = matrix[1:32, :31]
    np.testing.assert_allclose(lapack.lower_times(factor, other), factor @ other, atol=1e-10)


def test_a_summed_covariance_and_its_fixed_form_match_dense(x64):
    rng, pair = np.random.default_rng(0), (gram("se", X[:3], 0.4, xp=np), gram("se", X, 0.6, xp=np))
    roots, point = rng.normal(size=(2, 15, 15)), rng.normal(size=15)
    fixed = roots @ roots.mT
    law = SummedGaussian(np.zeros(15), np.array([0.3, 2.0]), fixed, (pair,))
    full = 0.3 * fixed[0] + 2 * fixed[1] + np.kron(*pair)
    np.testing.assert_allclose(law.covariance, full)
    expected = -(np.linalg.slogdet(full)[1] + point @ np.linalg.solve(full, point)) / 2
    assert law.log_density(point) == pytest.approx(expected)
    held = FixedGaussian(law.mean, np.linalg.inv(np.linalg.cholesky(full)).T.astype(np.float32))
    assert held.log_density(point) == pytest.approx(expected)
    np.testing.assert_allclose(held.precision().matrix @ full, np.eye(15), atol=1e-5)


@pytest.mark.slow
def test_the_blocked_inverse_and_its_derivative():
    matrix = gram("matern32", np.linspace(0, 9, 531), 0.5, 0.1, np)
    np.testing.assert_allclose(jax.jit(invert)(matrix).matrix @ matrix, np.eye(531), atol=1e-9)

    def total(inverse, length):
        return inverse(gram("se", X, length, xp=jnp)).sum()

    ours = jax.grad(total, 1)(lambda m: invert(m).matrix, 0.4)
    assert ours == pytest.approx(jax.grad(total, 1)(jnp.linalg.inv, 0.4))


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_a_small_inverse_is_accurate_at_any_scale(scale):
    matrix = scale * gram("matern32", X, 0.5)
    found = invert(matrix)
    np.testing.assert_allclose(found.matrix @ matrix, np.eye(len(X)), atol=1e-12)
    assert found.log_det == pytest.approx(-np.linalg.slogdet(matrix)[1])


def test_the_conditional_matches_the_joint_precision():
    law = condition(gram("matern52", X, 0.8, 0.1, np), 3)
    precision = np.linalg.inv(gram("matern52", X, 0.8, 0.1, np))
    covariance = np.linalg.inv(precision[3:, 3:])
    np.testing.assert_allclose(law.root @ law.root.T, covariance)
    np.testing.assert_allclose(law.weights, -covariance @ precision[3:, :3])


@given(st.floats(-1, 3))
def test_interpolation_keeps_lines_and_is_flat_outside(at):
    index, weights = hermite_stencil(X, np.array(at))
    assert (2 + 3 * X)[index] @ weights == pytest.approx(2 + 3 * np.clip(at, 0, 2))


@given(st.floats(0.3, 1.1))
def test_knots_beyond_straight_cells_have_no_weight_between_them(at):
    weights = hermite_stencil(X, np.array([at]), straight=1).dense(len(X))[0]
    assert weights[[0, -1]] == pytest.approx(0, abs=1e-15) and weights @ X == pytest.approx(at)
