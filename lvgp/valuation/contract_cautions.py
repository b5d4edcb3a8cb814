"""Reasons not to rely on the value of a contract, beside those of its run."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.runs.cautions import Doubt
from lvgp.runs.run import Run
from lvgp.valuation.estimates import Estimate
from lvgp.valuation.positions import Position

_FAR_FROM_SPOT = 5.0
"""A level that is this many times the spot, or under its inverse, was likely meant as a share."""
_UNQUOTED_VARIANCE = 0.1
"""A variance swap is in doubt if strikes beyond the quotes hold this share of it."""
_STRIP_POINTS = 400  # The strikes at which that share is summed.
_STRIP_REACH = (-10.0, 5.0)  # Their ends, in log moneyness.
_LARGE_ERROR = 0.01
"""A numerical error gets a warning if it is this share of the figure, and over the posterior sd."""


def position_doubts(posterior: Run, positions: Sequence[Position], spots: NDArray) -> list[Doubt]:
    """Return where the terms are odd, or the fit is poor or blind. `spots` has each one's."""
    quoted = posterior.listed["strike"].min(), posterior.listed["strike"].max()
    places_of: dict[str, list[int]] = {}
    for place, (position, spot) in enumerate(zip(positions, spots, strict=True)):
        texts = [*_far_levels(position, spot, quoted), *_barrier_doubts(position, spot)]
        texts += position.contract.doubts(spot)
        if (
            position.contract.spans_all_strikes
            and _unquoted_share(posterior, position.maturity) > _UNQUOTED_VARIANCE
        ):
            texts.append(
                f"over {_UNQUOTED_VARIANCE:.0%} of the variance comes from strikes beyond the "
                "quotes."
            )
        for text in texts:
            places_of.setdefault(text[0].lower() + text[1:], []).append(place)
    every = np.arange(len(positions))
    own = [Doubt(np.isin(every, places), text) for text, places in places_of.items()]
    return own + _doubts_of_the_fit(posterior, positions)


def _far_levels(position: Position, spot: float, quoted: tuple[float, float]) -> list[str]:
    """Say so if a level lies far from the spot. A strike that the chain lists never does."""
    contract = position.contract
    low = spot / _FAR_FROM_SPOT
    high = spot * _FAR_FROM_SPOT
    if contract.priced_by == "forward":
        low = min(low, quoted[0])
        high = max(high, quoted[1])
    far: dict[str, str] = {}
    for name, level in contract.levels((*contract.level_terms, *contract.past_terms)):
        if not low <= level <= high:
            far.setdefault(name, f"the {name.replace('_', ' ')} is {level:g}")
    if not far:
        return []
    return [
        f"{', '.join(far.values())}, but the spot is {spot:g}. Levels are in the currency of "
        "the quotes, and are not shares of the spot."
    ]


def is_breached(position: Position, spot: float) -> bool:
    """Return whether a barrier of the position is touched at today's spot."""
    corridor = position.contract.corridor(spot, position.maturity)
    return corridor is not None and corridor.is_breached(spot)


def _barrier_doubts(position: Position, spot: float) -> list[str]:
    """Say so if the spot is already past a barrier."""
    corridor = position.contract.corridor(spot, position.maturity)
    if corridor is None or corridor.holds(spot):
        return []
    is_down = spot <= corridor.lower
    level = corridor.lower if is_down else corridor.upper
    if corridor.is_breached(spot):
        return [f"The barrier at {level:g} is already breached: the spot is {spot:g}."]
    way, side = ("down", "above") if is_down else ("up", "below")
    return [
        f"The {way} barrier at {level:g} is {side} the spot, which is {spot:g}, so it is touched "
        "on the next monitoring date unless the spot comes back by then."
    ]


def _doubts_of_the_fit(posterior: Run, positions: Sequence[Position]) -> list[Doubt]:
    """Return the run's doubts at every time and level on which a position depends."""
    rows = []
    for place, (contract, maturity) in enumerate(positions):
        is_vanilla = contract.priced_by == "forward"
        is_european = contract.is_model_free and not contract.spans_all_strikes
        side = contract.type if is_vanilla else None  # type: ignore[attr-defined]
        start = maturity if is_vanilla or is_european else 0.0
        levels = [level for _, level in contract.levels()] or [np.nan]
        rows += [(place, maturity, level, side, start) for level in levels]
    points = pd.DataFrame(rows, columns=["place", "maturity", "strike", "type", "start"])
    is_option = np.array([contract.priced_by != "held" for contract, _ in positions])
    found = [
        Doubt((np.bincount(points["place"], places) > 0) & is_option, text)
        for places, text in posterior._doubts(points)
    ]
    return [doubt for doubt in found if doubt.places.any()]


def _unquoted_share(posterior: Run, maturity: float) -> float:
    """Return the share of the mode's log contract that lies beyond the quoted strikes."""
    knots = posterior.knots
    width = knots.vol * np.sqrt(knots.timeline.elapsed(maturity))
    first, last = np.arcsinh(np.array(_STRIP_REACH) / width)
    x = width * np.sinh(np.linspace(first, last, _STRIP_POINTS))
    values = posterior.mode_surface.time_values(np.full(len(x), maturity), np.exp(x))[0]
    parts = values * np.exp(-x) * np.gradient(x)
    low, high = np.log(np.array(posterior.quoted_range(maturity)) / posterior.forward(maturity))
    return float(parts[(x < low) | (x > high)].sum() / parts.sum())


def numerical_cautions(price: Estimate) -> list[str]:
    """Say so if the method's own error is unknown, or is most of a wide band."""
    large = max(_LARGE_ERROR * abs(price.draws.mean()), price.draws.std(), 1e-6)
    found = []
    if np.isnan(price.step_error):
        found.append(
            "The payoff cannot be run on shorter steps, so the bias of the time step is unknown "
            "and is not in the band."
        )
    if price.step_error > large:
        found.append(
            f"The time step may bias the price by {price.step_error:.3g}, which the band includes. "
            "Raise --steps, or give `dates` for a payoff that looks at the spot on fixed dates."
        )
    return found
