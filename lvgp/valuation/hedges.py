"""The derivative of a book's value in each fitted quote, through the calibration.

The value's gradient in the knots is carried to the quotes by the mode's response to them. Forwards,
the clock and the quotes' spreads are held fixed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lvgp.arrays import NDArray
from lvgp.contracts.vanilla import American, Vanilla
from lvgp.market import black
from lvgp.market.black import VOL_POINT
from lvgp.model.sizes import pad
from lvgp.options.queries import SimulationSettings
from lvgp.runs.run import Run
from lvgp.runtime import Report
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.american import premium_changes
from lvgp.valuation.methods import position_values
from lvgp.valuation.positions import Position, vanilla_table
from lvgp.valuation.response import ModeResponse
from lvgp.venues.record import AMERICAN

_STEP = 1e-5  # The bump of each knot's value, for the book's gradient.
_PATHS = 2048  # For each bump, of the positions that are simulated.
_NAMED = 5  # The quotes that are listed as most worth tightening.
_PREMIUM_ROUNDS = 2
"""Each leaves about a tenth of what the round before it found."""
_BUCKETS = [0, 0.7, 0.85, 0.95, 1.05, 1.15, 1.3, np.inf]
"""The edges, in K / F, by which vega is summed."""


def hedge_tables(
    posterior: Run,
    positions: Sequence[Position],
    quantity: NDArray,
    settings: SimulationSettings,
    value_sd: float,
    report: Report,
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return the tables of hedges and vegas, and any reasons not to rely on them."""
    bumped = _bumped_knots(posterior, max(position.maturity for position in positions))
    changes = _value_changes(bumped, positions, quantity, replace(settings, paths=_PATHS), report)
    with threadpool_limits(1, "blas"):
        fit = ModeResponse(posterior)
        gradient = _as_gradient(changes, posterior)
        sensitivity, covariance = fit.of_quotes(gradient)
        if (posterior.fitted["exercise"] == AMERICAN).all():
            sensitivity = _with_premiums(posterior, fit, gradient, sensitivity)
    error = fit.noise * posterior.fitted["noise_scale"].to_numpy()
    doubts = fit.doubts
    if "carried" in posterior.other_groups:
        doubts.append(
            "This date of a series is hedged under one date's prior, without the dates before."
        )
    q = posterior.fitted
    root = np.sqrt(posterior.fitted["maturity"])
    k = q["strike"] / q["forward"]
    vega = VOL_POINT * black.vega(k, q["implied_vol"] * root) * root * q["forward"] * q["discount"]
    # Halving a quote's error is one more look at it, with three times the precision.
    removed = covariance**2 / (q["model_price_sd"] ** 2 + error**2 / 3) / max(value_sd**2, 1e-300)
    table = q[["maturity", "strike", "type", "bid", "ask", "price"]].assign(
        sensitivity=sensitivity,
        vega=sensitivity * vega,
        band_shrink=1 - np.sqrt(1 - removed.clip(0, 1)),
    )
    buckets = (
        pd.cut(k, _BUCKETS)
        .rename("moneyness")
        .cat.rename_categories(lambda x: f"{x.left:g} to {x.right:g}")
    )
    return {
        "hedges": table,
        "vega_by_expiry": table.groupby("maturity")["vega"].sum().reset_index(),
        "vega_by_strike": table.groupby(buckets, observed=True)["vega"].sum().reset_index(),
        "tighten": table.nlargest(_NAMED, "band_shrink"),
    }, doubts


def _bumped_knots(posterior: Run, horizon: float) -> Surfaces:
    """Return the mode, and then a draw for each knot up to `horizon` with that knot bumped."""
    mode = posterior.mode_surface
    knots = posterior.knots
    count = (int(knots.row_of(knots.timeline.elapsed(horizon))) + 1) * knots.shape[1]
    bumps = _STEP * np.eye(count + 1, mode.latent.size, -1).reshape(-1, *knots.shape)
    return replace(mode.take(np.zeros(count + 1, int)), latent=mode.latent + bumps)


def _as_gradient(changes: NDArray, posterior: Run) -> NDArray:
    """Turn the values under `_bumped_knots` into a gradient in all of the knots."""
    return pad((changes[1:] - changes[0]) / _STEP, posterior.mode_surface.latent.size)


def _value_changes(
    bumped: Surfaces,
    positions: Sequence[Position],
    quantity: NDArray,
    settings: SimulationSettings,
    report: Report,
) -> NDArray:
    """Price each bump as one more draw. An American option is a European one and a premium."""
    is_early = np.array([type(contract) is American for contract, _ in positions])
    plain = [
        Position(Vanilla(**vars(contract)) if early else contract, maturity)
        for (contract, maturity), early in zip(positions, is_early, strict=True)
    ]
    found = position_values(
        bumped,
        plain,
        settings,
        False,
        all_fine=True,
        report=lambda _, share: report("finding the hedges", share),
    )
    total = np.sum([quantity[place] * valued.values[0].mean(axis=1) for place, valued in found], 0)
    if is_early.any():
        table = vanilla_table([positions[place] for place in np.flatnonzero(is_early).tolist()])
        total += premium_changes(bumped, table, quantity[is_early])
    return total


def _with_premiums(
    posterior: Run, fit: ModeResponse, gradient: NDArray, sensitivity: NDArray
) -> NDArray:
    """Allow for the premiums of American quotes, which take up a part of each quote's move."""
    bumped = _bumped_knots(posterior, posterior.expiries[-1])
    for _ in range(_PREMIUM_ROUNDS):
        changes = premium_changes(bumped, posterior.fitted, sensitivity)
        sensitivity = fit.of_quotes(gradient - _as_gradient(changes, posterior))[0]
    return sensitivity
