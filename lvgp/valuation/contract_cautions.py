"""Reasons not to rely on the value of a contract, beside those of its run."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lvgp.pricing.payoffs import (
    VANILLAS,
    Digital,
    VarianceSwap,
    levels_of,
)
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation import solved
from lvgp.valuation.cautions import Doubt
from lvgp.valuation.estimates import Estimate

if TYPE_CHECKING:
    from lvgp.posterior import Posterior
    from lvgp.valuation.exotics import Contract

_UNQUOTED_VARIANCE = 0.1
"""A variance swap is in doubt if strikes beyond the quotes hold this share of it."""
_STRIP_POINTS, _STRIP_REACH = 400, (-10.0, 5.0)
_LARGE_ERROR = 0.01
"""A numerical error gets a warning if it is this share of the figure, and over the posterior sd."""


def contract_doubts(posterior: "Posterior", contracts: Sequence["Contract"]) -> list[Doubt]:
    """Return where the fit is poor or blind, with one place for each contract."""
    rows = [
        (
            place,
            maturity,
            level,
            payoff.type if type(payoff) in VANILLAS else None,
            maturity if type(payoff) in (*VANILLAS, Digital) else 0.0,
        )
        for place, (payoff, maturity, _) in enumerate(contracts)
        for level in levels_of(payoff) or [np.nan]
    ]
    points = pd.DataFrame(rows, columns=["place", "maturity", "strike", "type", "start"])
    found = [
        Doubt(np.bincount(points["place"], places) > 0, text)
        for places, text in posterior._doubts(points)
    ]
    is_unquoted = np.array(
        [
            type(payoff) is VarianceSwap and _unquoted_share(posterior, t) > _UNQUOTED_VARIANCE
            for payoff, t, _ in contracts
        ]
    )
    if is_unquoted.any():
        text = (
            f"over {_UNQUOTED_VARIANCE:.0%} of the variance comes from strikes beyond the quotes."
        )
        found.append(Doubt(is_unquoted, text))
    return found


def _unquoted_share(posterior: "Posterior", maturity: float) -> float:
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


def breach(surfaces: Surfaces, contract: "Contract") -> str | None:
    if type(contract.payoff) not in solved.RULES:
        return None
    spot = float(surfaces.knots.curves.path(0.0, contract.maturity))
    limits = solved.corridor(contract.payoff, spot)
    if limits is None or not limits.is_breached(spot):
        return None
    level = limits.lower if spot <= limits.lower else limits.upper
    return f"The barrier at {level:g} is already breached: the spot is {spot:g}."
