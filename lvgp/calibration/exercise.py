"""Take American quotes' premiums again under the local vol that they imply, until both settle.

Under a skew, local vol gives a put about half the premium that a flat vol does, and stochastic vol
lies between. Put-call parity across strikes tells which the quotes hold, so where it disproves
local vol's premium, the fit takes the mixture that it supports.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from lvgp.inference.laplace.optimise import fit_surface
from lvgp.market import american, black
from lvgp.market.curves import Curves
from lvgp.market.exercise import is_pinned
from lvgp.market.quotes import Quotes
from lvgp.market.selection import select_market
from lvgp.model.assembly import assemble
from lvgp.model.design import Design, design_fit
from lvgp.model.knots import Knots
from lvgp.options.model import ModelSettings
from lvgp.runtime import computing
from lvgp.surfaces.building import surfaces_on
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.american import flat_premiums, premiums
from lvgp.venues.record import AMERICAN

_ROUNDS = 5  # The most times that the premiums are taken again.
_WITNESSES = 1.2  # Pairs of a call and a put within this many deviations judge the premium.
_DISPROVED = 3.0  # They must reject local vol's premium by this many sds.
_SETTLED = 0.5
"""The rms change in premiums, in half-spreads, after which the next would be far smaller."""


def settled_design(quotes: Quotes, settings: ModelSettings, like: Knots | None = None) -> Design:
    """Return the design of a fit. For American quotes, first let their premiums settle."""
    is_american = quotes["exercise"].iloc[0] == AMERICAN
    design = design_fit(quotes, settings, like, draft=is_american)
    if not is_american:
        return design
    quotes = quotes.reset_index(drop=True)
    for left in reversed(range(_ROUNDS)):
        surface = _rough_fit(design)
        quotes, change, share = _with_new_premiums(quotes, surface)
        done = change < _SETTLED or not left
        design = design_fit(quotes, settings, like, draft=not done)
        knots = replace(design.knots, exercise_share=share)
        findings = {"exercise_share": share}
        design = replace(
            design, knots=knots, findings=design.findings | findings, start=surface.on(knots)[0]
        )
        if done:
            break
    return design


def _rough_fit(design: Design) -> Surfaces:
    """Return a rough mode, with the hyperparameters at the middle of their prior.

    Premiums hardly depend on those.
    """
    with computing(), threadpool_limits(1, "blas"):
        model = assemble(design)
        z = np.zeros(model.num_hyperparameters)
        line = fit_surface(model, model.initial, z, tolerance=20.0, max_steps=15, anneal=True)
        f = np.asarray(line.point)
    values = {name: np.atleast_1d(x) for name, x in model.hyperprior.values(z, np).items()}
    latent = model.pricer.held(f, np)[: np.prod(design.knots.shape)].reshape(1, *design.knots.shape)
    return surfaces_on(
        replace(design.knots, exercise_share=1.0), design.settings, latent, values, None
    )


def _with_new_premiums(quotes: Quotes, surface: Surfaces) -> tuple[Quotes, float, float]:
    """Take the premiums again under `surface`, and move the forwards from parity with them.

    Also return the premiums' rms change in half-spreads, and the weight of local vol's premium.
    """
    table = pd.DataFrame(quotes)
    curves = Curves.from_quotes(quotes)
    pairs = american.near_pairs(table)
    deviations = (
        np.log(table["strike"] / table["forward"]) / surface.knots.vol / table["maturity"] ** 0.5
    )
    witnesses = american.paired(table[(deviations.abs() < _WITNESSES) & ~is_pinned(table, curves)])
    used = table.loc[
        table.index[select_market(table) == ""].union(pairs.index).union(witnesses.index)
    ]
    local, flat = (
        pd.Series(x, used.index)
        for x in (premiums(surface, used)[0, 0], flat_premiums(surface, used))
    )
    share = _local_share(witnesses.assign(local=local, flat=flat)) if len(witnesses) else 1.0
    fresh = flat + share * (local - flat)
    free = (table.groupby("maturity")["forward_sd"].median() > 0).to_numpy() & (len(pairs) > 0)
    if free.any():
        old, new = (
            american.parity_forwards(some, curves, free)[0].forwards
            for some in (pairs, pairs.assign(exercise_premium=fresh))
        )
        curves = replace(curves, forwards=curves.forwards + new - old)
    table = american.on_curves(table, curves)
    premium = fresh.reindex(table.index).fillna(table["exercise_premium"])
    vol = black.table_implied_vol(table, table["price"] - premium)
    half = ((used["ask"] - used["bid"]) / 2).where(lambda x: x > 0, 2e-4 * used["forward"])
    return (
        quotes.assign(
            forward=table["forward"],
            exercise_premium=premium.where(vol > 0, table["exercise_premium"]),
            implied_vol=table["implied_vol"].mask(vol > 0, vol),
        ),
        float(np.sqrt(np.mean(((fresh - used["exercise_premium"]) / half) ** 2))),
        share,
    )


def _local_share(q: pd.DataFrame) -> float:
    """Return the weight of local vol's premium that put-call parity supports, from 0 to 1.

    It is a least-squares fit to calls less puts, with each expiry's forward left free.
    """
    sign = np.where(q["type"] == "call", 1, -1)
    terms = {
        "gap": sign * (q["price"] - q["flat"]) + q["discount"] * q["strike"] / 2,
        "change": sign * (q["local"] - q["flat"]),
        "variance": ((q["ask"] - q["bid"]) / 2).where(lambda x: x > 0, 1e-3 * q["forward"]) ** 2,
    }
    pairs = pd.DataFrame(terms).groupby([q["maturity"], q["strike"]]).sum()
    weight = 1 / pairs["variance"]
    y, x = (
        pairs[name]
        - (weight * pairs[name]).groupby(level=0).transform("sum")
        / weight.groupby(level=0).transform("sum")
        for name in ("gap", "change")
    )
    information = float(weight @ x**2)
    shortfall = float(weight @ (x * (x - y)))
    return (
        max(1 - shortfall / information, 0.0)
        if shortfall > _DISPROVED * information**0.5 > 0
        else 1.0
    )
