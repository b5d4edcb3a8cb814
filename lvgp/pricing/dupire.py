"""Call prices for any local-volatility function."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from lvgp.arrays import AnyArray
from lvgp.errors import InputError, require_count
from lvgp.pricing.mesh import readout, stretch, strike_mesh, time_mesh
from lvgp.pricing.solver import march, read

Curve = ArrayLike | Callable[[Array], Array] | tuple[ArrayLike, ArrayLike]
_DEVIATIONS = 7.0  # The mesh reaches at least this many deviations of the last maturity.
_SHORTEST = 1e-8
"""In years. A maturity of zero is solved at this, and then given its intrinsic value."""
_WIDEST = 18.0  # The furthest that the mesh reaches, in log moneyness.
_NARROWEST = 2e-3  # The least width of the mesh's even part, over the last maturity's deviation.
_EARLIEST = 1e-4  # Steps are graded as if the first maturity were at least this share of the last.


def dupire_prices(
    local_vol: Callable[[Array, Array], ArrayLike],
    maturity: ArrayLike,
    strike: ArrayLike,
    spot: ArrayLike = 100.0,
    rate: Curve = 0.0,
    dividend: Curve = 0.0,
    *,
    strike_nodes: int = 400,
    time_steps: int = 200,
) -> Array:
    """Price European calls by Dupire's forward equation, under `jit`, `grad` and `vmap`.

    Args:
        local_vol: sigma(t, K). It gets two JAX arrays of one shape.
        maturity: T, in years. It broadcasts against `strike`, and the result has that shape.
        strike: K.
        spot: S.
        rate: The continuous zero rate: a number, a function of T, or a pair (maturities, rates)
            between which rate * T is linear.
        dividend: The continuous dividend yield, in the same forms.
        strike_nodes: Nodes of the sinh mesh in log K / F, whose width follows the surface.
        time_steps: Steps, before one more is added to land on each maturity.

    Returns:
        Present values, in JAX's current precision.

    Raises:
        InputError: If a maturity, strike or spot is out of range.
    """
    require_count("strike_nodes", strike_nodes, 8, 100_000)
    require_count("time_steps", time_steps, 2, 100_000)
    maturity = _checked("maturity", maturity, zero=True)
    strike = _checked("strike", strike)
    spot = _checked("spot", spot)
    stops = maturity.ravel() if isinstance(maturity, jax.core.Tracer) else np.unique(maturity)
    maturity, strike = jnp.broadcast_arrays(maturity, strike)
    if maturity.size == 0:
        return jnp.zeros(maturity.shape)
    shape = maturity.shape
    maturity = maturity.ravel()
    strike = strike.ravel()

    def forward(t: Array) -> AnyArray:
        return spot * jnp.exp(_integral(rate, t) - _integral(dividend, t))

    def variance(t: Array, log_moneyness: Array) -> Array:
        at = jnp.outer(forward(t), jnp.exp(log_moneyness))
        return (
            jnp.broadcast_to(local_vol(jnp.broadcast_to(t[:, None], at.shape), at), at.shape) ** 2
        )

    stops = jnp.sort(jnp.maximum(stops, _SHORTEST))
    times = _times(stops, time_steps)
    middles = (times[1:] + times[:-1]) / 2
    moneyness = strike / forward(maturity)
    points = _strike_points(variance, times, stops[0], moneyness, strike_nodes // 2)
    value = _solve(points, times, stops, variance(middles, points[1:-1]), maturity, moneyness)
    call = jnp.where(maturity > 0, value, 0.0) + jnp.where(moneyness < 1, 1 - moneyness, 0.0)
    return (jnp.exp(-_integral(rate, maturity)) * forward(maturity) * call).reshape(shape)


def _checked(name: str, value: ArrayLike, *, zero: bool = False) -> AnyArray:
    """Return an argument as an array. Unless it is traced, it must be positive, or `zero`."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value, float)
    array = np.asarray(value, float)
    if not np.all(np.isfinite(array) & ((array >= 0) if zero else (array > 0))):
        raise InputError(f"{name} must be finite and {'not negative' if zero else 'positive'}.")
    return array


def _integral(curve: Curve, t: Array) -> Array:
    """Return a zero rate times `t`, for a curve in any of its forms."""
    if callable(curve):
        return curve(t) * t
    if isinstance(curve, tuple | list):
        knots, rates = (jnp.asarray(part, float) for part in curve)
        inside = jnp.interp(t, jnp.append(0.0, knots), jnp.append(0.0, knots * rates))
        return jnp.where(t > knots[-1], rates[-1] * t, inside)
    return t * curve


@partial(jax.jit, static_argnums=1)
def _times(stops: Array, steps: int) -> Array:
    """Return the ends of all steps: `steps` graded ones, and one for each of the `stops`."""
    first = jnp.maximum(stops[0], _EARLIEST * stops[-1])
    clock = stretch(stops[-1], first, jnp) * jnp.arange(steps) / steps
    return jnp.sort(jnp.concatenate([first * jnp.sinh(clock) ** 2, stops]))


def _strike_points(
    variance: Callable, times: Array, first: Array, moneyness: Array, half: int
) -> Array:
    """Return a sinh mesh, fine enough for the first maturity and wide enough for the last."""
    middles = (times[1:] + times[:-1]) / 2
    durations = jnp.diff(times)
    at_the_money = durations * variance(middles, jnp.zeros(1))[:, 0]
    near = jnp.sqrt(jnp.sum(jnp.where(middles < first, at_the_money, 0.0)) + 1e-12)
    far = jnp.sqrt(jnp.sum(at_the_money) + 1e-12)
    wings = jnp.sqrt(durations @ variance(middles, jnp.array([-2.0, 2.0]) * far) + 1e-12)
    far = jnp.clip(wings.max(), far, 4 * far)
    reach = jnp.maximum(_DEVIATIONS * far, jnp.abs(jnp.log(moneyness)).max() + 2 * far)
    reach = jnp.minimum(reach, _WIDEST)
    width = jnp.maximum(near, _NARROWEST * far)
    return width * jnp.sinh(jnp.arcsinh(reach / width) * jnp.arange(-half, half + 1) / half)


@jax.jit
def _solve(
    points: Array, times: Array, stops: Array, variance: Array, maturity: Array, moneyness: Array
) -> Array:
    """March through all steps, and return each contract's time value over D F."""
    mesh = strike_mesh(points, len(points) // 2, jnp)
    steps = time_mesh(times, stops, jnp.arange(len(times) - 1), jnp)
    last_step = jnp.searchsorted(times[1:], jnp.maximum(maturity, _SHORTEST))
    contracts = readout(mesh, last_step, moneyness, jnp)
    return jnp.maximum(read(march(mesh, steps, variance), contracts), 0.0)
