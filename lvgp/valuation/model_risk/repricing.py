"""How closely a model reprices the vanillas that local vol was fitted to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.contracts.vanilla import Vanilla
from lvgp.market import black
from lvgp.market.black import VOL_POINT
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.model_risk.smile_fit import risky_deviations, spread_in_log_time
from lvgp.valuation.positions import Position

_NEAR_THE_MONEY = np.array([0.0, -1.0, -0.5, 0.5, 1.0])
"""The strikes that are checked near the money, in at-the-money deviations."""
_WINGS = np.array([-2.0, 1.5])  # Those that are checked in the wings.
_MOST_EXPIRIES = 6  # That are checked.
_EARLIEST_SHARE = 1 / 25
"""They begin at this share of the last maturity, or at an earlier first one."""
_TOLERANCE = 0.15 * VOL_POINT  # Near the money, a model may miss an implied vol by this much,
_TOLERANCE_OVER_VOL = 0.005  # or by this share of it, which is more above a vol of 30%.
_WING_TOLERANCES = 4.0  # In the wings it may miss by this many times as much.


class Repricing(NamedTuple):
    """A model's largest gaps from local vol, in implied vol as a decimal."""

    near_the_money: float
    in_the_wings: float
    tolerances: float  # The largest gap, over the most that is allowed there.

    @property
    def is_close(self) -> bool:
        return self.tolerances <= 1

    @classmethod
    def worst_of(cls, each: Sequence["Repricing"]) -> "Repricing":
        return cls(*np.max(each, axis=0).tolist())


class Checks(NamedTuple):
    """Vanillas at a few quoted expiries and at the last maturity, near the money and beyond."""

    positions: list[Position]
    prices: Float[NDArray, "expiries strikes"]  # By the forward solver.
    vegas: Float[NDArray, "expiries strikes"]  # For one unit of implied vol.
    tolerances: Float[NDArray, " expiries"]

    @classmethod
    def within(cls, surface: Surfaces, expiries: NDArray, span: tuple[float, float]) -> "Checks":
        """Return the checks for positions whose maturities lie in `span`."""
        first = min(span[0], _EARLIEST_SHARE * span[1])
        last = span[1]
        quoted = expiries[(expiries >= first) & (expiries < last)]
        chosen = spread_in_log_time(np.r_[quoted, last], _MOST_EXPIRIES)
        curves = surface.knots.curves
        deviations = np.r_[_NEAR_THE_MONEY, _WINGS]
        money = risky_deviations(surface, chosen, 0 * chosen)
        times = np.repeat(chosen, len(deviations))
        forwards = curves.forward(times)
        floors = curves.floor(times)
        strikes = floors + (forwards - floors) * np.exp(np.outer(money, deviations).ravel())
        vols = surface.smile(times, strikes / forwards)[0]
        terms = (strikes / forwards, vols * np.sqrt(times))
        unit = forwards * curves.discount(times)
        return cls(
            [_out_of_the_money(*row) for row in zip(times, strikes, forwards, strict=True)],
            (unit * black.time_value(*terms)).reshape(len(chosen), -1),
            (unit * black.vega(*terms) * np.sqrt(times)).reshape(len(chosen), -1),
            np.maximum(_TOLERANCE, _TOLERANCE_OVER_VOL * vols[:: len(deviations)]),
        )

    def repricing(self, gaps: Float[NDArray, " positions"]) -> Repricing:
        """Judge a model by its prices of the `positions` less local vol's."""
        errors = np.abs(gaps.reshape(self.vegas.shape) / self.vegas)
        near, wings = (x.max(axis=1) for x in np.split(errors, [len(_NEAR_THE_MONEY)], axis=1))
        tolerances = np.maximum(near, wings / _WING_TOLERANCES) / self.tolerances
        return Repricing(float(near.max()), float(wings.max()), float(tolerances.max()))

    def path_error(self, local: Float[NDArray, " positions"]) -> float:
        """Return how far local vol's own paths miss the solver, in vol; zero if that is harmless.

        Only puts count, since at a high vol a call's Monte Carlo error has no useful bound.
        """
        errors = np.abs(local.reshape(self.prices.shape) - self.prices) / self.vegas
        worst = errors[:, np.flatnonzero(_NEAR_THE_MONEY < 0)].max(axis=1)
        return float(worst[worst > _WING_TOLERANCES * self.tolerances].max(initial=0.0))


def _out_of_the_money(maturity: float, strike: float, forward: float) -> Position:
    return Position(Vanilla(float(strike), "call" if strike >= forward else "put"), float(maturity))
