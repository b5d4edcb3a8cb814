"""Crank-Nicolson for the backward equation in the spot, with barriers and early exercise.

Values are in today's money. The columns are several payoffs under one draw, or one payoff under
several draws. They come last, so that a sweep over the nodes works on whole vectors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lvgp.interpolation import polynomial_stencil
from lvgp.pricing import tridiagonal
from lvgp.pricing.tridiagonal import multiply

_QUARTIC = 5  # Today's value is read by a quartic, so that its second difference, gamma, is smooth.


class SpotMesh(NamedTuple):
    levels: Any
    slope: Any
    bend: Any
    """Bands of the first and second derivatives. At both ends the value is taken as linear."""

    @classmethod
    def on(cls, levels: np.ndarray) -> "SpotMesh":
        gaps = np.diff(levels)
        a = gaps[:-1]
        b = gaps[1:]
        bend = np.pad([2 / a / (a + b), -2 / a / b, 2 / b / (a + b)], [(0, 0), (1, 1)])
        inside = np.array([-b / a / (a + b), (b - a) / a / b, a / b / (a + b)])
        ends = np.array([0, -1, 1]) / gaps[0], np.array([-1, 1, 0]) / gaps[-1]
        return cls(levels, np.c_[ends[0], inside, ends[1]], bend)


class Steps(NamedTuple):
    """One entry a step, in the order of time. Entries past `count` are padding."""

    count: Any
    years: Any
    implicitness: Any
    floor: Any
    """The worth of the cash dividends to come, which has no vol."""
    income: Any
    """The spot drifts by `CarryByStep.growth` times itself, plus this."""
    dividend: Any
    proportion: Any
    """At the step's end, the spot pays the first in cash and the second as a share of itself."""


class CarryByStep(NamedTuple):
    """What differs between draws, beside the variance. Both are (steps, draws)."""

    growth: Any
    discount: Any
    """At each step's start, and at maturity."""


class Arrears(NamedTuple):
    """Amounts that fall due step by step, and are all paid together on some later event."""

    accrued: Float[np.ndarray, " steps"]  # What falls due at each step's end.
    keep: Float[np.ndarray, "steps nodes"]
    pay: Float[np.ndarray, "steps nodes"]
    """As for a `Leg`, of the claim to one unit that is due."""


class Leg(NamedTuple):
    """A payoff at maturity, and what can happen before it."""

    payoff: Float[np.ndarray, "nodes columns"]
    dead: Any = None
    """The nodes on and past a barrier, where the leg ends and pays `rebate`."""
    rebate: Any = 0.0
    exercise: Any = None
    """What each column pays if it is exercised; -inf where it cannot be."""
    keep: Any = None
    pay: Any = None
    """At each step's end, the value becomes keep * value + pay. Both are (steps, nodes)."""
    accrual: Any = None
    """What is paid at maturity for each unit of the spot's realised variance."""
    arrears: Arrears | None = None


class State(NamedTuple):
    """The values at the start of a step, and how fast early exercise held them up during it."""

    value: Float[Array, "nodes columns"]
    push: Array
    claim: Float[Array, "nodes columns"] | None = None  # The value of one unit in arrears.


def roll_back(
    mesh: SpotMesh,
    steps: Steps,
    carry: CarryByStep,
    variance_at: Callable[[Array], Array],
    leg: Leg,
    *,
    first: Any = 0,
    later: tuple[Any, State] | None = None,
    differentiable: bool = False,
) -> State:
    """Return the state at the start of step `first`, from maturity or from a `later` step's.

    `variance_at(i)`, of shape (nodes, draws), is that of the log of the risky part in step i.
    Only a `differentiable` solve can be put under `jax.grad`, since its loop has a fixed length.
    """
    levels, slope, bend = (part[..., None] for part in mesh)
    identity = jnp.zeros_like(bend).at[1].set(1.0)

    def constrained(value: Array, discount: Array) -> Array:
        if leg.exercise is not None:
            value = jnp.maximum(value, discount * leg.exercise)
        if leg.dead is not None:
            value = jnp.where(leg.dead[:, None], discount * leg.rebate, value)
        return value

    def step(done: Array, state: State) -> State:
        (value, push, claim) = state
        i = last - 1 - done
        before = carry.discount[i]
        after = carry.discount[i + 1]

        def with_dividend(state: State) -> State:
            paid = steps.dividend[i] + steps.proportion[i] * mesh.levels
            value = constrained(_shifted(mesh.levels, state.value, paid), after)
            claim = None if state.claim is None else _shifted(mesh.levels, state.claim, paid)
            return State(value, 0 * state.push, claim)

        if leg.keep is not None:
            value = leg.keep[i][:, None] * value + after * leg.pay[i][:, None]
        if leg.arrears is not None:
            claim = leg.arrears.keep[i][:, None] * claim + after * leg.arrears.pay[i][:, None]
            value += leg.arrears.accrued[i] * claim
        pays = steps.dividend[i] + steps.proportion[i] > 0
        value, push, claim = lax.cond(pays, with_dividend, lambda x: x, State(value, push, claim))
        variance = variance_at(i)
        diffusion = variance / 2 * jnp.maximum(levels - steps.floor[i], 0) ** 2
        drift = carry.growth[i] * levels + steps.income[i]
        operator = diffusion[None] * bend + drift[None] * slope
        matrix = identity - steps.implicitness[i] * operator
        theta = steps.implicitness[i]
        rhs = value + (1 - theta) * multiply(operator, value, jnp)
        if claim is not None:
            claim = tridiagonal.solve(
                matrix, claim + (1 - theta) * multiply(operator, claim, jnp), jnp
            )
        if leg.accrual is not None:
            rhs += carry.discount[steps.count] * leg.accrual * 2 * diffusion / levels**2
        if leg.dead is not None:
            matrix = jnp.where(leg.dead[:, None], identity, matrix)
            rhs = jnp.where(leg.dead[:, None], before * leg.rebate, rhs)
        if leg.exercise is None:
            return State(tridiagonal.solve(matrix, rhs, jnp), push, claim)
        # Ikonen and Toivanen's splitting: the last step's push off the exercise value is reused.
        free = tridiagonal.solve(matrix, rhs + push * steps.years[i], jnp) - push * steps.years[i]
        value = constrained(free, before)
        return State(value, (value - free) / steps.years[i], claim)

    value = constrained(carry.discount[steps.count] * leg.payoff, carry.discount[steps.count])
    push = jnp.zeros(()) if leg.exercise is None else 0 * value
    claim = None if leg.arrears is None else 0 * value
    last, state = later or (steps.count, State(value, push, claim))
    if not differentiable:
        return lax.fori_loop(0, last - first, step, state)

    def step_unless_done(done: Array, state: State) -> State:
        return lax.cond(done < last - first, step, lambda _, state: state, done, state)

    return lax.fori_loop(0, len(steps.years), step_unless_done, state)


def _shifted(levels: Array, value: Array, amount: Array) -> Array:
    at = jnp.maximum(levels - amount, levels[0])
    return polynomial_stencil(levels, at, jnp).apply_to_columns(value)


def spot_levels(
    spot: float, width: float, reach: tuple[float, float], anchors: np.ndarray, nodes: int
) -> np.ndarray:
    """A sinh mesh over `reach` in log spot, bent so that a node lies on each anchor within it."""
    ends = np.arcsinh(np.array(reach) / width)
    marks = np.sort(np.arcsinh(np.log(anchors / spot) / width))
    marks = marks[(marks > ends[0]) & (marks < ends[1])]
    places = np.clip(np.round((marks - ends[0]) / np.ptp(ends) * (nodes - 1)), 5, nodes - 18)
    places[1:] = np.maximum(places[1:], places[:-1] + 12)
    u = np.interp(np.arange(nodes), np.r_[0, places, nodes - 1], np.r_[ends[0], marks, ends[1]])
    return spot * np.exp(width * np.sinh(u))


def reading(levels: np.ndarray, spots: np.ndarray, dead: np.ndarray | None) -> np.ndarray:
    """Return weights (spots, nodes) for the values at `spots`, from their side of any barrier.

    Spots within a cell of the first share its polynomial, so that their differences are smooth.
    """
    live = np.arange(len(levels)) if dead is None else np.flatnonzero(~dead)
    low = max(live[0] - 1, 0)
    high = min(live[-1] + 1, len(levels) - 1)
    cells = np.searchsorted(levels, spots)
    cells = np.where(np.abs(cells - cells[0]) <= 1, cells[0], cells)
    stencil = polynomial_stencil(levels, spots, terms=_QUARTIC, after=cells, within=(low, high))
    return stencil.dense(len(levels))


def share_above(levels: np.ndarray, level: Any) -> np.ndarray:
    """A step at `level`, averaged over each node's cell so that it costs no accuracy."""
    edges = np.r_[levels[0], (levels[1:] + levels[:-1]) / 2, levels[-1]]
    return np.clip((edges[1:] - level) / np.diff(edges), 0, 1)


def ramp(levels: np.ndarray, strike: np.ndarray, is_call: np.ndarray) -> np.ndarray:
    """Vanilla payoffs (nodes, columns), averaged in the same way over the strike's cell."""
    half = np.gradient(levels)[:, None] / 2
    gain = np.where(is_call, 1, -1) * (levels[:, None] - strike)
    return np.where(np.abs(gain) < half, (gain + half) ** 2 / (4 * half), np.maximum(gain, 0))
