"""The forward between and beyond the expiries, and draws of its error.

What the forward loses against the discount is dividends and borrow. Where an interval loses more
than its neighbours, the difference is paid on a day that the quotes do not reveal.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.market.calendars import NONE
from lvgp.market.curves import NEIGHBOURS, Curves, usual_rates
from lvgp.market.days import Schedule
from lvgp.model.term_structure import BANK, stratified

_STEP_SCORE = 4.0  # A step in the forward stands this many sds from its neighbours' rate.
_SMALLEST_STEP = 5e-4  # It is also at least this share of the spot.
_EXACTLY_SMOOTH = 1e-7
"""Forwards that miss their usual rate by less than this differ only by rounding."""
_MEDIAN_SQUARE = 0.455  # The median of the square of a standard normal.
_LARGEST_LOG_ERROR = 2  # No draw of the log forward lies further than this from the curve.


class LearntCarry(NamedTuple):
    """The forward on the clock's nodes, with draws of its error."""

    curves: Curves
    errors: Float[NDArray, "bank nodes"]  # Each draw's forward over the curve's, less one.
    steps: list[dict[str, float]]  # The drops that look like dividends, for the record.


def _settlement_shapes(
    curves: Curves, schedule: Schedule, nodes: NDArray
) -> Float[NDArray, "bank nodes"]:
    """Draw what log F gains by each node from the days on which interest and dividends accrue.

    Interest runs between settlement days, so a Friday's forward can hold the weekend's. Each lag,
    or none, is as likely as it makes the chain's own forwards smooth. Expiries that all fall on one
    weekday cannot tell them apart.
    """
    ends = curves.maturities
    shapes = [np.zeros(len(nodes))]
    if schedule.calendar == NONE or len(ends) < NEIGHBOURS:
        return shapes[0][None]
    middle = ends[[0, len(ends) // 2]]
    rate = -np.log(curves.discount(middle[1])) / middle[1]
    payout = rate - np.diff(np.log(curves.forward(middle)))[0] / np.ptp(middle)
    for lag in range(3):
        begun, settles = schedule.trade_dates(nodes, lag)
        a_year = np.diff(schedule.trade_dates(np.array([0.0, 1.0]), lag)[0])[0]
        shapes.append(rate * (settles - nodes) - payout * (begun / a_year - nodes))

    def roughness(shape: NDArray) -> float:
        """Return how far the forwards miss their neighbours' rate under one settlement lag."""
        gains = np.diff(np.log(curves.forwards) - np.interp(ends, nodes, shape))
        usual = usual_rates(ends[1:] - ends[0], gains) * np.diff(ends)
        return float(np.mean(np.abs(gains - usual) / np.sqrt(ends[1:])))

    # This is the likelihood of double-exponential misses whose size is unknown.
    sizes = np.array([roughness(shape) for shape in shapes]) + _EXACTLY_SMOOTH
    odds = np.cumsum((sizes.min() / sizes) ** (len(ends) - 1))
    marks = odds[-1] * stratified(np.random.default_rng(0), 1)[:, 0]
    drawn = np.array(shapes)[np.searchsorted(odds, marks)]
    return drawn - drawn[:, :1]


def learn_carry(
    rng: np.random.Generator, curves: Curves, sds: NDArray, schedule: Schedule, nodes: NDArray
) -> LearntCarry:
    """Interpolate the forward to the `nodes`, and draw its error there.

    `sds` are those of the forwards at the expiries, in currency. The expiries are among the nodes.
    """
    if curves.futures:
        errors = antithetic_normals(rng, len(sds)) * sds / curves.forwards
        return LearntCarry(curves, errors[:, curves.next_expiry(nodes)], [])
    whole = curves
    curves = curves.risky()
    ends = curves.maturities
    last = curves.maturities[-1]
    pins = np.r_[0.0, ends]
    spans = np.diff(ends, prepend=0)
    sds = sds / curves.forwards
    shapes = _settlement_shapes(curves, schedule, nodes)
    shape = shapes.mean(axis=0)
    at_pins = np.interp(pins, nodes, shape)
    losses = -np.diff(
        np.log(np.r_[1.0, curves.forwards * curves.discounts / curves.spot]) - at_pins
    )
    excess = losses - usual_rates(ends, losses) * spans
    measured = np.hypot(sds, np.r_[0.0, sds[:-1]])

    # Small dividends and errors of timing make a Brownian bridge, whose size the neighbours give.
    squares = pd.Series(excess**2 / np.maximum(spans, 1 / 365))
    wander = (
        squares.rolling(NEIGHBOURS, center=True, min_periods=1).median().to_numpy() / _MEDIAN_SQUARE
    )
    is_step = excess > np.maximum(
        _STEP_SCORE * np.hypot(measured, np.sqrt(wander * spans)), _SMALLEST_STEP
    )

    interval = np.clip(np.searchsorted(ends, nodes), 0, len(ends) - 1)
    share = np.minimum((nodes - pins[interval]) / spans[interval], 1)
    variances = np.diff(np.minimum(nodes, last)) * wander[interval[1:]]
    walk = np.pad(
        np.cumsum(antithetic_normals(rng, len(variances)) * np.sqrt(variances), 1), [(0, 0), (1, 0)]
    )
    own = (
        np.pad(antithetic_normals(rng, len(ends)) * sds, [(0, 0), (1, 0)])
        - walk[:, np.searchsorted(nodes, pins)]
    )
    # The bridge is pinned to each expiry's own error, and any excess is paid on one day.
    logs = walk + (1 - share) * own[:, interval] + share * own[:, interval + 1]
    paid = stratified(rng, len(ends))[:, interval] < share
    logs += excess[interval] * (share - paid)
    departures = shapes - shape
    pinned = departures[:, np.searchsorted(nodes, pins)]
    logs += (nodes < last) * (
        departures - (1 - share) * pinned[:, interval] - share * pinned[:, interval + 1]
    )

    # One payment is no yield, though it may come again. The band beyond allows for either.
    beyond = np.maximum(nodes - last, 0)
    logs += (
        antithetic_normals(rng, 1)
        * np.sqrt(excess @ excess + sds[-1] ** 2)
        / last
        * np.minimum(beyond, 4 * last + 1)
    )
    lone = excess[is_step].sum() if is_step.sum() == 1 else 0.0
    smooth = np.where(nodes < last, shape - np.interp(nodes, pins, at_pins), lone / last * beyond)
    forwards = (curves.forward(nodes) * np.exp(smooth) + whole.to_come(nodes))[1:]
    fine = replace(
        whole, maturities=nodes[1:], forwards=forwards, discounts=curves.discount(nodes[1:])
    )
    steps = [
        {
            "start": float(pins[i]),
            "end": float(ends[i]),
            "amount": float(curves.forwards[i] * np.expm1(excess[i])),
        }
        for i in np.flatnonzero(is_step)
    ]
    errors = np.expm1(np.clip(logs, -_LARGEST_LOG_ERROR, _LARGEST_LOG_ERROR))
    return LearntCarry(fine, errors if np.abs(errors).max() > 1e-7 else 0 * errors[:1], steps)


def antithetic_normals(rng: np.random.Generator, size: int) -> NDArray:
    """Return a bank of standard normal vectors, in pairs of opposite sign."""
    half = rng.standard_normal((BANK // 2, size))
    return np.stack([half, -half], axis=1).reshape(BANK, size)
