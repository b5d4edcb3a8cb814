"""The strike and time meshes of the Dupire solver, and how contracts are read off them.

Builders that take `xp` run on NumPy, or on `jax.numpy` when their inputs are traced.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lvgp.arrays import AnyArray, NDArray, Operand
from lvgp.interpolation import CUBIC, Stencil, lagrange, polynomial_stencil

_IMPLICIT_STEPS = 2  # Rannacher's start: so many implicit steps damp the payoff's kink.


class StrikeMesh(NamedTuple):
    """Interior nodes in k = K / F, with the compact scheme `mass @ (k^2 c'') = stiffness @ c`."""

    log_moneyness: Float[AnyArray, " nodes"]
    mass: Float[AnyArray, "3 nodes"]  # The bands of a tridiagonal matrix.
    stiffness: Float[AnyArray, "3 nodes"]  # Likewise.
    source: Float[AnyArray, " nodes"]
    """`stiffness` times the payoff: one at the money, and else zero."""
    initial: Float[AnyArray, " nodes"]
    """The time value at t = 0. At the money it is a twelfth of the cell's width, which cancels the
    error of sampling the payoff's kink on nodes."""


class TimeMesh(NamedTuple):
    """The time steps of the forward equation."""

    duration: Float[AnyArray, " steps"]  # In trading time. It is zero for padding.
    implicitness: Float[AnyArray, " steps"]
    """One for an implicit step, and a half for Crank-Nicolson."""
    row: Int[AnyArray, " steps"]  # The row of knots that holds during the step.
    stop: Int[AnyArray, " steps"]
    """The maturity that the step heads for, as an index into the distinct maturities."""


class Readout(NamedTuple):
    """How to read contracts off the mesh.

    A contract's time value is `weights @ values[step, node : node + 4] + offset`.
    """

    step: Int[AnyArray, " contracts"]  # The step at whose end it expires.
    node: Int[AnyArray, " contracts"]  # The first of the four nodes around its strike.
    weights: Float[AnyArray, "4 contracts"]
    offset: Float[AnyArray, " contracts"]  # Makes up for the kink of the time value at the money.

    def stencil(self, nodes: int) -> Stencil:
        """Return the map from values that are flattened step after step, with `nodes` in each."""
        first = self.step * nodes + self.node
        return Stencil(np.add.outer(np.arange(CUBIC), first), self.weights)

    def read(self, values: Float[NDArray, "steps nodes"]) -> Float[AnyArray, " contracts"]:
        """Interpolate the contracts' time values in NumPy."""
        return self.offset + self.stencil(values.shape[1]).apply(values.ravel())


def sinh_mesh(low: float, high: float, width: float, nodes: int) -> StrikeMesh:
    """Return a mesh over [low, high] in log k, densest within `width` of the money."""
    left = np.arcsinh(-low / width)
    right = np.arcsinh(high / width)
    spacing = (left + right) / (nodes + 1)
    centre = round(left / spacing)
    return strike_mesh(width * np.sinh(spacing * (np.arange(nodes + 2) - centre)), centre)


def strike_mesh(x: Float[AnyArray, " points"], centre: int, xp: ModuleType = np) -> StrikeMesh:
    """Build the scheme on log moneyness `x`, boundaries included, where `x[centre]` is zero.

    Integrating c'' against a hat function gives the jump in the slope of c exactly. The mass
    matrix is that integral for the quadratic through three values of k^2 c''.
    """
    triple = xp.stack([x[:-2], x[1:-1], x[2:]])
    gaps = xp.exp(x[:-1]) * xp.expm1(xp.diff(x))
    stiffness = xp.stack([1 / gaps[:-1], -1 / gaps[:-1] - 1 / gaps[1:], 1 / gaps[1:]])
    mass = xp.zeros_like(stiffness)
    points, weights = (array[:, None] for array in np.polynomial.legendre.leggauss(3))
    for edge in (triple[0], triple[2]):
        span = (triple[1] - edge)[None]
        travelled = span * (points + 1) / 2
        at = edge[None] + travelled
        measure = xp.expm1(travelled) / xp.expm1(span) * xp.exp(-at) * xp.abs(span) * weights / 2
        mass += (lagrange(triple[:, None], at, xp) * measure[None]).sum(axis=1)
    inside = np.ones(stiffness.shape)
    inside[0, 0] = inside[2, -1] = 0
    source = 1.0 * (np.arange(1, len(x) - 1) == centre)
    initial = source * (gaps[centre - 1] + gaps[centre]) / 24
    return StrikeMesh(x[1:-1], mass * inside, stiffness * inside, source, initial)


def readout(mesh: StrikeMesh, step: AnyArray, moneyness: AnyArray, xp: ModuleType = np) -> Readout:
    """Return the cubics that read contracts at these steps and this K / F.

    They interpolate the call price, which is smooth where the time value has a kink. A contract
    beyond the mesh has no time value.
    """
    k = xp.exp(mesh.log_moneyness)
    at = xp.clip(moneyness, k[0], k[-1])
    nodes, weights = polynomial_stencil(k, at, xp)
    weights *= (at == moneyness)[None]
    # The payoff less the line that it follows at the contract's strike; lines interpolate exactly.
    side = xp.where(at >= 1, 1.0, -1.0)[None]
    in_the_money = side * (1 - k[nodes])
    kink = xp.where(in_the_money > 0, in_the_money, 0.0)
    return Readout(step, nodes[0], weights, (weights * kink).sum(axis=0))


def stretch(t: Operand, first: Operand, xp: ModuleType = np) -> NDArray:
    """Return the clock in which steps are even: sqrt(t) up to the time `first`, then log t."""
    return xp.arcsinh(xp.sqrt(t / first))


def step_times(stops: NDArray, steps_to_first: float, min_steps: int) -> NDArray:
    """Return times from zero that land on each of the rising `stops`.

    `steps_to_first` reach the first stop, and at least `min_steps` lie between any two.
    """
    clock = stretch(np.r_[0.0, stops], stops[0])
    counts = np.ceil(np.diff(clock) / clock[1] * steps_to_first - 1e-9).astype(int)
    pieces = [np.zeros(1)]
    for start, end, count, stop in zip(clock[:-1], clock[1:], counts, stops, strict=True):
        between = np.linspace(start, end, max(count, min_steps) + 1)[1:-1]
        pieces.append(np.r_[stops[0] * np.sinh(between) ** 2, stop])
    return np.concatenate(pieces)


def time_mesh(times: AnyArray, stops: AnyArray, row: AnyArray, xp: ModuleType = np) -> TimeMesh:
    """Return Crank-Nicolson steps, begun implicitly so that the payoff's kink does not ring."""
    implicitness = np.where(np.arange(len(times) - 1) < _IMPLICIT_STEPS, 1.0, 0.5)
    return TimeMesh(xp.diff(times), implicitness, row, xp.searchsorted(stops, times[1:]))
