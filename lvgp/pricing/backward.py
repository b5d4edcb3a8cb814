"""Crank-Nicolson for the backward equation in the spot, with barriers and early exercise.

Values are in today's money. The columns are several payoffs under one draw, or one payoff under
several draws. They come last, so that a sweep over the nodes works on whole vectors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from lvgp.arrays import AnyArray, NDArray
from lvgp.interpolation import polynomial_stencil
from lvgp.pricing import tridiagonal
from lvgp.pricing.tridiagonal import multiply

_QUARTIC = 5  # Today's value is read by a quartic, so that its second difference, gamma, is smooth.
_FIRST_ANCHOR = 5  # The fewest nodes below a barrier, which leaves room for a stencil.
_BETWEEN_ANCHORS = 12  # The fewest cells between two barriers.


class SpotMesh(NamedTuple):
    """The nodes in the spot, with the finite differences on them.

    At both ends the value is taken as linear in the spot.
    """

    levels: Float[AnyArray, " nodes"]  # In currency.
    slope: Float[AnyArray, "3 nodes"]  # The bands of the first derivative.
    bend: Float[AnyArray, "3 nodes"]  # The bands of the second derivative.

    @classmethod
    def on(cls, levels: NDArray) -> "SpotMesh":
        """Return the three-point differences on uneven `levels`."""
        gaps = np.diff(levels)
        a = gaps[:-1]
        b = gaps[1:]
        bend = np.pad([2 / a / (a + b), -2 / a / b, 2 / b / (a + b)], [(0, 0), (1, 1)])
        inside = np.array([-b / a / (a + b), (b - a) / a / b, a / b / (a + b)])
        ends = np.array([0, -1, 1]) / gaps[0], np.array([-1, 1, 0]) / gaps[-1]
        return cls(levels, np.c_[ends[0], inside, ends[1]], bend)


class Steps(NamedTuple):
    """The time steps, in the order of time. Entries past `count` are padding."""

    count: int  # type: ignore[assignment]
    years: Float[AnyArray, " steps"]  # The length of each step.
    implicitness: Float[AnyArray, " steps"]
    """One for an implicit step, and a half for Crank-Nicolson."""
    floor: Float[AnyArray, " steps"]  # The value of the cash dividends to come, which has no vol.
    income: Float[AnyArray, " steps"]  # The spot drifts by its `growth` times itself, plus this.
    dividend: Float[AnyArray, " steps"]  # The cash that the spot pays at the step's end.
    proportion: Float[AnyArray, " steps"]  # The share of itself that it pays then.


class CarryByStep(NamedTuple):
    """The forward and the discount of each draw."""

    growth: Float[AnyArray, "steps draws"]
    """What the log of the risky part's forward gains in a step."""
    discount: Float[AnyArray, "steps+1 draws"]  # At each step's start, and at maturity.


class Arrears(NamedTuple):
    """Amounts that fall due step by step, and are all paid together on some later event."""

    accrued: Float[NDArray, " steps"]  # What falls due at each step's end.
    keep: Float[NDArray, "steps nodes"]  # As `Leg.keep`, for a claim to one unit that is due.
    pay: Float[NDArray, "steps nodes"]  # As `Leg.pay`, for that claim.


class Leg(NamedTuple):
    """A payoff at maturity, and what can happen before it."""

    payoff: Float[NDArray, "nodes columns"]
    dead: Bool[NDArray, " nodes"] | None = None
    """The nodes on and past a barrier, where the leg ends and pays `rebate`."""
    rebate: float = 0.0
    exercise: Float[NDArray, "nodes columns"] | None = None
    """What each column pays if it is exercised. It is minus infinity where it cannot be."""
    keep: Float[NDArray, "steps nodes"] | None = None
    """At each step's end, the value becomes keep * value + pay."""
    pay: Float[NDArray, "steps nodes"] | None = None
    """At each step's end, the value becomes keep * value + pay. Both are (steps, nodes)."""
    accrual: float | None = None
    """What is paid at maturity for each unit of the spot's realised variance."""
    arrears: Arrears | None = None


class State(NamedTuple):
    """The values at the start of a step, and how fast early exercise held them up during it."""

    value: Float[AnyArray, "nodes columns"]
    push: AnyArray  # By node and column, or a lone zero if there is no early exercise.
    claim: Float[AnyArray, "nodes columns"] | None = None  # The value of one unit in arrears.


def roll_back(
    mesh: SpotMesh,
    steps: Steps,
    carry: CarryByStep,
    variance_at: Callable[[AnyArray], AnyArray],
    leg: Leg,
    *,
    first: AnyArray | np.int64 | int = 0,
    later: tuple[np.int64, State] | None = None,
    differentiable: bool = False,
) -> State:
    """Return the state at the start of step `first`, from maturity or from a `later` step's.

    `variance_at(i)`, of shape (nodes, draws), is that of the log of the risky part in step i.
    Only a `differentiable` solve can be put under `jax.grad`, since its loop has a fixed length.
    """
    levels, slope, bend = (part[..., None] for part in mesh)
    identity = jnp.zeros_like(bend).at[1].set(1.0)

    def constrained(value: AnyArray, discount: AnyArray) -> AnyArray:
        """Apply early exercise and the barrier to the values at one time."""
        if leg.exercise is not None:
            value = jnp.maximum(value, discount * leg.exercise)
        if leg.dead is not None:
            value = jnp.where(leg.dead[:, None], discount * leg.rebate, value)
        return value

    def step(done: AnyArray, state: State) -> State:
        """Take one step back: first what happens at its end, and then the diffusion."""
        (value, push, claim) = state
        i = last - 1 - done
        before = carry.discount[i]
        after = carry.discount[i + 1]

        def with_dividend(state: State) -> State:
            paid = steps.dividend[i] + steps.proportion[i] * mesh.levels
            value = constrained(_shifted(mesh.levels, state.value, paid), after)
            claim = None if state.claim is None else _shifted(mesh.levels, state.claim, paid)
            return State(value, 0 * state.push, claim)

        if leg.keep is not None and leg.pay is not None:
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

    def step_unless_done(done: AnyArray, state: State) -> State:
        return lax.cond(done < last - first, step, lambda _, state: state, done, state)

    return lax.fori_loop(0, len(steps.years), step_unless_done, state)


def _shifted(levels: AnyArray, value: AnyArray, amount: AnyArray) -> AnyArray:
    """Return the values just before the spot drops by `amount`, given those just after."""
    at = jnp.maximum(levels - amount, levels[0])
    return polynomial_stencil(levels, at, jnp).apply_to_columns(value)


def spot_levels(
    spot: float, width: float, reach: tuple[float, float], anchors: NDArray, nodes: int
) -> NDArray:
    """Return a sinh mesh over `reach` in log spot, bent to put a node on each anchor.

    The mesh is nearly even within `width` of the spot. An anchor is a barrier.
    """
    ends = np.arcsinh(np.array(reach) / width)
    marks = np.sort(np.arcsinh(np.log(anchors / spot) / width))
    marks = marks[(marks > ends[0]) & (marks < ends[1])]
    places = np.clip(
        np.round((marks - ends[0]) / np.ptp(ends) * (nodes - 1)),
        _FIRST_ANCHOR,
        nodes - 1 - _FIRST_ANCHOR - _BETWEEN_ANCHORS,
    )
    places[1:] = np.maximum(places[1:], places[:-1] + _BETWEEN_ANCHORS)
    u = np.interp(np.arange(nodes), np.r_[0, places, nodes - 1], np.r_[ends[0], marks, ends[1]])
    return spot * np.exp(width * np.sinh(u))


def reading(levels: NDArray, spots: NDArray, dead: NDArray | None) -> NDArray:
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


def share_above(levels: NDArray, level: float) -> NDArray:
    """Return a step at `level`, averaged over each node's cell so it costs no accuracy."""
    edges = np.r_[levels[0], (levels[1:] + levels[:-1]) / 2, levels[-1]]
    return np.clip((edges[1:] - level) / np.diff(edges), 0, 1)


def ramp(levels: NDArray, strike: NDArray, is_call: NDArray) -> NDArray:
    """Return vanilla payoffs by node and column, averaged likewise over the strike's cell."""
    half = np.gradient(levels)[:, None] / 2
    gain = np.where(is_call, 1, -1) * (levels[:, None] - strike)
    return np.where(np.abs(gain) < half, (gain + half) ** 2 / (4 * half), np.maximum(gain, 0))
