from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvgp
from lvgp.pricing import tridiagonal
from lvgp.pricing.mesh import sinh_mesh, time_mesh
from lvgp.pricing.scheme import march_in_numpy
from lvgp.pricing.solver import march

pytestmark = pytest.mark.usefixtures("strict")
T = np.array([7 / 365, 0.1, 0.5, 1.0, 3.0])[:, None]
DEVIATIONS = np.linspace(-2.5, 2.5, 21)


def worst_error(local_vol, strike, expected, rate=0.0, dividend=0.0, **mesh):
    prices = lvgp.dupire_prices(local_vol, T, strike, 100.0, rate, dividend, **mesh)
    terms = {"forward": 100 * np.exp((rate - dividend) * T), "discount": np.exp(-rate * T)}
    return np.abs(lvgp.implied_vol(prices, T, strike, **terms) - expected).max()


@pytest.mark.parametrize("vol", [0.1, 0.3, 0.8])
def test_black(vol):
    strike = 100 * np.exp(0.03 * T + DEVIATIONS * vol * T**0.5)
    assert worst_error(lambda t, k: vol, strike, vol, 0.05, 0.02) < 1e-4


@pytest.mark.parametrize("vol", [0.1, 0.55])
def test_time_dependent_vol(vol):
    implied = vol * np.sqrt(1 - np.expm1(-2 * T) / (2 * T))
    strike = 100 * np.exp(DEVIATIONS * implied * T**0.5)
    assert worst_error(lambda t, k: vol * jnp.sqrt(1 + jnp.exp(-2 * t)), strike, implied) < 1e-4


@pytest.mark.parametrize(("vol", "shift"), [(0.1, 100.0), (0.25, 30.0), (0.8, -1.0)])
def test_displaced_diffusion(vol, shift):
    strike, own = 100 * np.exp(DEVIATIONS * vol * T**0.5), vol * 100 / (100 + shift)
    exact = lvgp.black_price(own, T, strike + shift, forward=100 + shift)
    implied = lvgp.implied_vol(exact, T, strike, forward=100)
    assert worst_error(lambda t, k: own * jnp.maximum(1 + shift / k, 0), strike, implied) < 3e-4


@pytest.mark.slow
def test_rate_curves():
    curve = (np.array([0.5, 3.0]), np.array([0.01, 0.05]))
    prices = lvgp.dupire_prices(
        lambda t, k: 0.2, curve[0], 105.0, rate=curve, dividend=lambda t: 0.01 * t
    )
    discount = np.exp(-curve[0] * curve[1])
    forward = 100 * np.exp(-0.01 * curve[0] ** 2) / discount
    np.testing.assert_allclose(
        prices, lvgp.black_price(0.2, curve[0], 105, forward=forward, discount=discount), atol=5e-4
    )


@pytest.mark.slow
def test_second_order_convergence():
    exact = lvgp.black_price(0.3, 1.0, 100.0, forward=100)
    errors = [
        abs(
            lvgp.dupire_prices(lambda t, k: 0.3, 1.0, 100.0, strike_nodes=4 * n, time_steps=n)
            - exact
        )
        for n in (25, 50, 100)
    ]
    assert errors[0] / errors[1] > 3.5 and errors[1] / errors[2] > 3.5


@settings(max_examples=10)
@given(st.floats(0.1, 0.6), st.floats(-1, 1), st.floats(0, 0.5))
def test_no_static_arbitrage_and_no_ringing_at_seven_days(level, skew, wave):
    def vol(t, k):
        return level * jnp.exp(
            skew * jnp.tanh(3 * jnp.log(k / 100)) + wave * jnp.sin(k / 5 + 4 * t)
        )

    calls = np.asarray(lvgp.dupire_prices(vol, T, np.linspace(70, 130, 601)[None]))
    assert np.diff(calls, 2).min() > -1e-8 and np.diff(calls).max() < 1e-9
    assert np.diff(calls, axis=0).min() > -1e-9


def price(parameters):
    level, skew, spot, rate, maturity, strike = parameters
    return lvgp.dupire_prices(lambda t, k: level * (k / 100) ** skew, maturity, strike, spot, rate)


@pytest.mark.slow
def test_jit_grad_jvp_and_vmap():
    point, steps = np.array([0.25, -0.4, 100.0, 0.03, 0.7, 104.0]), 1e-5 * np.eye(6)
    many = jax.jit(jax.vmap(price))
    differences = (many(point + steps) - many(point - steps)) / 2e-5
    gradient = jax.jit(jax.grad(price))(point)
    np.testing.assert_allclose(gradient, differences, rtol=1e-4)
    assert jax.jit(lambda p: jax.jvp(price, (p,), (p,))[1])(point) == pytest.approx(
        gradient @ point
    )
    assert many(point + 0 * steps)[0] == pytest.approx(price(point))


@pytest.mark.parametrize(
    "solve",
    [
        partial(tridiagonal.solve, xp=jnp),
        tridiagonal._library_solve,
        partial(tridiagonal.solve, xp=np),
    ],
    ids=["sweeps", "CUDA's", "LAPACK"],
)
def test_each_tridiagonal_solver_matches_dense_algebra(solve):
    rng = np.random.default_rng(0)
    bands, rhs = rng.uniform(-1, 1, (3, 9)) + np.array([[0], [3], [0]]), rng.normal(size=(9, 2))
    bands[0, 0] = bands[2, -1] = 0
    dense = np.diag(bands[0, 1:], -1) + np.diag(bands[1]) + np.diag(bands[2, :-1], 1)
    expected = np.linalg.solve(dense, rhs) / [1, 2]
    np.testing.assert_allclose(solve(tuple(bands[..., None] * [1, 2]), rhs), expected)


MESH, TIMES = sinh_mesh(-2, 1.5, 0.1, 12), np.linspace(0, 1, 7) ** 2
STEPS = time_mesh(TIMES, TIMES[1:], np.arange(6))
VARIANCES = np.random.default_rng(0).uniform(0.01, 0.3, (2, 3, 6, 12))


def dense_march(variance):
    """The same scheme with full matrices, which JAX differentiates by its own rules."""
    mass, stiffness = (
        np.diag(b[0, 1:], -1) + np.diag(b[1]) + np.diag(b[2, :-1], 1)
        for b in (MESH.mass, MESH.stiffness)
    )
    values = [MESH.initial]
    for diffusion, theta in zip(
        variance * STEPS.duration[:, None] / 2, STEPS.implicitness, strict=True
    ):
        matrix = mass - theta * stiffness * diffusion[None]
        convexity = jnp.linalg.solve(matrix, stiffness @ values[-1] + MESH.source)
        values.append(values[-1] + diffusion * convexity)
    return jnp.stack(values[1:])


@pytest.mark.slow
def test_the_tangent_and_adjoint_match_dense_algebra_for_many_chains():
    def derivatives(solver, variance):
        def loss(variance):
            return jnp.sin(30 * solver(variance)).sum()

        gradient, bend = jax.jvp(jax.grad(loss), (variance,), (variance**2,))
        return *jax.jvp(solver, (variance,), (variance**2,)), gradient, bend

    ours = jax.vmap(jax.vmap(lambda v: derivatives(lambda v: march(MESH, STEPS, v), v)))
    found = jax.jit(ours)(VARIANCES)
    expected = jax.jit(lambda v: derivatives(dense_march, v))(VARIANCES[1, 2])
    for batch, one in zip(found, expected, strict=True):
        np.testing.assert_allclose(batch[1, 2], one, rtol=1e-9, atol=1e-13)
    in_numpy = march_in_numpy(MESH, STEPS, np.moveaxis(VARIANCES[1], 0, -1), 3)
    np.testing.assert_allclose(np.moveaxis(in_numpy, -1, 0), found[0][1], rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize(("maturity", "strike"), [(-1, 100), (1, 0), (np.nan, 100)])
def test_bad_contracts_are_refused(maturity, strike):
    with pytest.raises(lvgp.InputError, match="must be finite"):
        lvgp.dupire_prices(lambda t, k: 0.2, maturity, strike)
