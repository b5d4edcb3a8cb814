"""Vanillas' prices and Greeks, under local vol and at a fixed implied vol."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtr

from lvgp.arrays import NDArray
from lvgp.interpolation import polynomial_stencil
from lvgp.market import black
from lvgp.market.black import VOL_POINT
from lvgp.market.exercise import intrinsic_value
from lvgp.options.queries import LOCAL_VOL, STICKY_STRIKE
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.moves import NO_MOVE, SpotMove, delta_and_gamma, move_shares, vol_bump
from lvgp.valuation.american import american_prices, premiums
from lvgp.venues.record import AMERICAN

_GREEK_DRAWS = 64  # The draws whose mean gives the Greeks in a table of prices.
_PREMIUM_DRAWS = 4  # Those that give the Greeks of a premium for early exercise.
_BUMPS = 3
"""Vol is bumped by this many amounts, and each contract's own amount is read between them."""


class _Terms(NamedTuple):
    """The terms of some European options."""

    maturity: NDArray
    strike: NDArray
    is_call: NDArray

    @classmethod
    def of(cls, contracts: pd.DataFrame) -> "_Terms":
        maturity, strike = (contracts[name].to_numpy(float) for name in ("maturity", "strike"))
        return cls(maturity, strike, (contracts["type"] == "call").to_numpy())

    def take(self, places: NDArray) -> "_Terms":
        return _Terms(*(column[places] for column in self))


def vanilla_values(
    surfaces: Surfaces, contracts: pd.DataFrame, greeks: bool
) -> Float[NDArray, "figures draws contracts"]:
    """Return the price and, with `greeks`, delta, gamma and vega, as `surfaces.moves` has them."""
    terms = _Terms.of(contracts)
    result = np.empty((4 if greeks else 1, len(surfaces), len(contracts)))
    for here, asset in surfaces.underlyings(terms.maturity):
        own = terms.take(here)
        result[0][:, here] = price = _prices(asset, own)
        if greeks:
            result[1:3, :, here] = _spot_greeks(asset, own, price)
            result[3][:, here] = _at_higher_vol(asset, own) - price
    if (early := (contracts["exercise"] == AMERICAN).to_numpy()).any():
        result[0][:, early] = american_prices(surfaces, contracts[early], result[0][:, early])
        if greeks:
            result[1:, :, early] += _premium_greeks(surfaces, contracts[early])[:, None]
    return result


def _prices(
    asset: Surfaces, terms: _Terms, move: SpotMove = NO_MOVE
) -> Float[NDArray, "draws contracts"]:
    """Price options, after any `move` of the spot.

    A move scales the risky part, which is the same as scaling the strike the other way.

    The smile goes with the spot, unless the `asset` has the move too.
    """
    curves = asset.knots.curves
    t = terms.maturity
    ratio = np.exp(move.log_ratio(asset.knots))
    floor = curves.floor(t)
    forward = curves.forward(t)
    strike = floor + (terms.strike - floor) / ratio
    price = asset.values(t, strike / forward, terms.is_call).price
    return ratio * curves.discount(t) * forward * price


def _spot_greeks(
    asset: Surfaces, terms: _Terms, price: NDArray, dynamics: str = LOCAL_VOL
) -> Float[NDArray, "2 draws contracts"]:
    """Return delta and gamma under local vol, or else with implied vols held in moneyness."""
    shares = move_shares(asset.knots, terms.maturity)
    found = np.empty((2, *price.shape))
    for share in np.unique(shares):
        here = shares == share
        move = SpotMove.of(asset.knots, share)
        down, up = (
            _prices(
                replace(asset, move=way) if dynamics == LOCAL_VOL else asset, terms.take(here), way
            )
            for way in (move.reversed(), move)
        )
        spot = asset.knots.curves.path(0 * terms.maturity, terms.maturity)[here]
        found[..., here] = delta_and_gamma(down, price[:, here], up, share * spot)
    return found


def _at_higher_vol(asset: Surfaces, terms: _Terms) -> Float[NDArray, "draws contracts"]:
    """Price options with local vol raised by each one's own `vol_bump`."""
    own = vol_bump(asset.knots, terms.maturity)
    bumps = np.unique(own.round(12))
    if len(bumps) > _BUMPS:
        bumps = np.linspace(bumps[0], bumps[-1], _BUMPS)
    prices = np.array([_prices(replace(asset, bump=bump), terms) for bump in bumps])
    if len(bumps) == 1:
        return prices[0]
    weights = np.asarray(polynomial_stencil(bumps, own, terms=len(bumps)).weights)
    return (weights[:, None] * prices).sum(axis=0)


def _premium_greeks(surfaces: Surfaces, contracts: pd.DataFrame) -> Float[NDArray, "3 contracts"]:
    """Return the mean delta, gamma and vega of the premiums for early exercise."""
    return premiums(surfaces.thinned(_PREMIUM_DRAWS), contracts, greeks=True)[1:].mean(axis=1)


def _mean_spot_greeks(
    surfaces: Surfaces, contracts: pd.DataFrame, dynamics: str
) -> Float[NDArray, "2 contracts"]:
    """Return the posterior mean of delta and gamma under a rule for the smile."""
    some = surfaces.thinned(_GREEK_DRAWS, centred=True)
    terms = _Terms.of(contracts)
    found = np.empty((2, len(contracts)))
    for here, asset in some.underlyings(terms.maturity):
        own = terms.take(here)
        found[:, here] = _spot_greeks(asset, own, _prices(asset, own), dynamics).mean(axis=1)
    return found


def with_greeks(surfaces: Surfaces, table: pd.DataFrame, dynamics: str) -> pd.DataFrame:
    """Add Black's Greeks to a table of prices, with delta and gamma under the rule `dynamics`."""
    curves = surfaces.knots.curves
    t = table["maturity"].to_numpy()
    forward, discount, vol = (
        table[name].to_numpy() for name in ("forward", "discount", "implied_vol")
    )
    k = table["strike"].to_numpy() / forward
    deviation = np.maximum(vol * np.sqrt(t), 1e-12)
    sign = np.where(table["type"] == "call", 1, -1)
    floor = curves.floor(0.0)
    spot = curves.path(0 * t, t)
    growth = (forward - curves.floor(t)) / (spot - floor)
    density = black.vega(k, deviation)
    delta = discount * growth * sign * ndtr(sign * (deviation / 2 - np.log(k) / deviation))
    gamma = discount * growth**2 * density / (forward * deviation)
    greeks = np.array([delta, gamma, VOL_POINT * discount * forward * density * np.sqrt(t)])
    early = (table["exercise"] == AMERICAN).to_numpy()
    by_rule = {STICKY_STRIKE: greeks[:2].copy()}
    by_rule |= {
        rule: _mean_spot_greeks(surfaces, table, rule)
        for rule in {LOCAL_VOL, dynamics} - {*by_rule}
    }
    if early.any():
        added = _premium_greeks(surfaces, table[early])
        for figures in (greeks, *by_rule.values()):
            figures[:, early] += added[: len(figures)]
    rate = -np.log(discount) / t
    drift = np.log(growth) / t * (spot - floor) + rate * floor
    theta = (
        rate * table["price"] - drift * greeks[0] - (vol * forward / growth) ** 2 / 2 * greeks[1]
    )
    return table.assign(
        delta=by_rule[dynamics][0],
        gamma=by_rule[dynamics][1],
        vega=greeks[2],
        theta=np.where(
            early & (table["price"] <= intrinsic_value(table, curves) * (1 + 1e-5)), 0, theta
        )
        / 365,
        local_vol_delta=by_rule[LOCAL_VOL][0],
        smile_dynamics=dynamics,
    )
