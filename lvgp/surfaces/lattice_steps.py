"""The time steps of the backward solver.

The difference between two meshes stands for their error. So every limit on a step's length must
tighten as `steps` grows, or the error that it leaves would go unseen.
"""

import itertools

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.model.knots import Knots
from lvgp.pricing.mesh import stretch

_IMPLICIT_STEPS = 2  # Going back from a kink, so many steps are implicit.
_RELEASED_FEWEST_STEPS = 8  # Between two dates, for runs of the released layouts.
_GRADING = 1.7
"""Going back from a kink, the distances of the steps grow by this power."""
_SHARE_IN_FIRST_ROW = 0.2
"""The least share of `steps` that the first row of knots takes."""
_OPENING_SHARES = np.array([0.1, 0.2, 0.3])
"""Where the first step is cut into implicit ones, since gamma would show any ringing left."""


def lattice_steps(
    knots: Knots, maturity: float, dates: NDArray, steps: int, *, as_released: bool = False
) -> tuple[Float[NDArray, " steps+1"], Float[NDArray, " steps"]]:
    """Return calendar times that land on `dates` and the rows' ends, and each step's implicitness.

    Going back from a kink, steps start short and implicit, so that it does not ring. Steps that are
    `as_released` are those of format versions 1 and 2, whose limits do not all tighten.
    """
    breaks = np.unique(np.r_[0.0, dates[dates < maturity * (1 - 1e-9)], maturity])
    fewest = _RELEASED_FEWEST_STEPS if as_released else int(np.ceil(np.sqrt(steps)))
    times = _graded_from_breaks(knots, breaks, steps, fewest)
    rows = knots.maturities[knots.maturities < maturity]
    times = np.union1d(times, rows[np.abs(rows[:, None] - times).min(axis=1) > 1e-9])
    if not as_released:
        times = _shortened_near_today(knots, times, steps)
    times = np.union1d(times, times[1] * _OPENING_SHARES)

    ends = np.arange(1, len(times))
    break_places = np.searchsorted(times, breaks)
    steps_to_break = break_places[np.searchsorted(break_places, ends)] - ends
    is_implicit = (steps_to_break < _IMPLICIT_STEPS) | (ends <= len(_OPENING_SHARES))
    return times, np.where(is_implicit, 1.0, 0.5)


def _graded_from_breaks(knots: Knots, breaks: NDArray, steps: int, fewest: int) -> NDArray:
    """Return times that include the `breaks`, and lie closest just before each."""
    ends = knots.timeline.elapsed(breaks)
    parts = [breaks]
    for start, end in itertools.pairwise(ends):
        count = max(int(steps * ((end - start) / ends[-1]) ** 0.5), fewest)
        shares = (np.arange(1, count) / count) ** _GRADING
        parts.append(knots.timeline.calendar_time(end - (end - start) * shares))
    return np.unique(np.concatenate(parts))


def _shortened_near_today(knots: Knots, times: NDArray, steps: int) -> NDArray:
    """Cut the steps that are long for their distance from today, as the forward solver does.

    The smile widens with the root of time, so at a fixed spot local vol changes fastest at first.
    """
    first = knots.ends[0]
    clock = stretch(knots.timeline.elapsed(times), first)
    longest = stretch(first, first) / (_SHARE_IN_FIRST_ROW * steps)
    counts = np.ceil(np.diff(clock) / longest).astype(int)
    parts = [times]
    for step in np.flatnonzero(counts > 1):
        cuts = np.linspace(clock[step], clock[step + 1], counts[step] + 1)[1:-1]
        parts.append(knots.timeline.calendar_time(first * np.sinh(cuts) ** 2))
    return np.unique(np.concatenate(parts))
