"""A moved market: new forwards and discounts, under implied vols that are held or shifted.

Vanillas are priced in it by Black's formula, and exotics under the local vol that reprices those
vanillas. So both follow one rule.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline

from lvgp.arrays import NDArray
from lvgp.contracts.history import SAME_TIME
from lvgp.market import black
from lvgp.market.curves import Curves
from lvgp.market.timeline import Timeline
from lvgp.options.queries import LOCAL_VOL, STICKY_STRIKE
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.from_smiles import ImpliedTable, TableSurfaces, columns_for
from lvgp.surfaces.moves import SpotMove

LEAST_VOL_SHARE = 0.1
"""A fall in vol leaves at least this share of each implied vol."""
_FIRST_ROW_SHARE = 1 / 16  # A table's first row ends at this share of the first expiry.
_ROW_RATIO = 1.25  # No row ends at more than this many times the trading time at which it starts.
_PAST_THE_LAST = 1.001
"""A table reaches a little past the last maturity, so that rounding cannot leave that outside."""
_DEVIATION_LIMITS = 1e-7, 20.0
"""Implied deviations are held within these, so that their logs are finite."""
_NEAR = 2.0
"""Strikes within this many at-the-money deviations are near the money."""


class _Table(NamedTuple):
    """Implied deviations on a grid, from which a moved market's local vol is made."""

    maturities: Float[NDArray, " rows"]
    scale: float  # Of the columns.
    log_deviations: list[CubicSpline]  # Of the risky part, for each row: from columns to draws.


@dataclass(frozen=True, eq=False)
class Smiles:
    """The implied vols of one asset's draws, for contracts that mature within a `span` of years."""

    draws: Surfaces
    span: tuple[float, float]

    def after_a_move(self, share: float, dynamics: str, duration: float) -> "Smiles":
        """Return the smiles once the spot has moved by a `share` of itself.

        Under local vol, the surface moves with the spot for the trading time `duration`.
        """
        if dynamics == STICKY_STRIKE or share == 0:
            return self
        curves = self.draws.knots.curves
        moved = curves.at_spot(curves.spot * (1 + share))
        draws = replace(self.draws, knots=replace(self.draws.knots, curves=moved))
        if dynamics == LOCAL_VOL:
            floor = float(curves.floor(0.0))
            # A `SpotMove` is measured against the curves that it comes with.
            own = ((moved.spot - floor) / (curves.spot - floor) - 1) * (1 - floor / moved.spot)
            draws = replace(draws, move=SpotMove(own, duration))
        return replace(self, draws=draws)

    def vols(self, maturity: NDArray, strike: NDArray) -> Float[NDArray, "draws options"]:
        """Return each draw's Black vols, on its own forward. Each is solved for once."""
        options = list(zip(maturity.tolist(), strike.tolist(), strict=True))
        if new := sorted(set(options) - self._found.keys()):
            t, k = np.array(new).T
            values = self.draws.values(t, k / self.curves.forward(t), True)
            vols = self.draws.implied_vols(t, values.moneyness, values.time_value)
            self._found.update(zip(new, vols.T, strict=True))
        return np.transpose([self._found[option] for option in options])

    @cached_property
    def _found(self) -> dict[tuple[float, float], Float[NDArray, " draws"]]:
        return {}

    @property
    def curves(self) -> Curves:
        return self.draws.knots.curves

    @cached_property
    def table(self) -> _Table:
        """The draws' implied deviations, out to the end of the `span`."""
        knots = self.draws.knots
        maturities = self._row_ends()
        scale = knots.vol * float(np.sqrt(knots.timeline.elapsed(maturities[0])))
        columns = columns_for(scale)
        t, x = (a.ravel() for a in np.meshgrid(maturities, scale * np.sinh(columns), indexing="ij"))
        # With no dividends to come, the whole of the spot is its risky part.
        move = self.draws.move._replace(share=np.expm1(self.draws.move.log_ratio(knots)))
        risky = replace(self.draws, knots=replace(knots, curves=self.curves.risky()), move=move)
        deviations = np.nan_to_num(risky.smile(t, np.exp(x)) * np.sqrt(t), nan=np.inf)
        logs = np.log(deviations.clip(*_DEVIATION_LIMITS)).reshape(
            -1, len(maturities), len(columns)
        )
        return _Table(
            maturities, scale, [CubicSpline(columns, row.T) for row in logs.swapaxes(0, 1)]
        )

    def _row_ends(self) -> Float[NDArray, " rows"]:
        """Return the ends of the draws' own rows, with long ones cut and shorter ones before."""
        timeline = self.draws.knots.timeline
        shortest, last = timeline.elapsed(np.array(self.span) * [1, _PAST_THE_LAST])
        own = self.draws.knots.extended(last).ends
        edges = np.r_[
            _FIRST_ROW_SHARE * min(own[0], shortest), own[own < last / _PAST_THE_LAST**0.5], last
        ]
        counts = np.ceil(np.diff(np.log(edges)) / np.log(_ROW_RATIO) - 1e-6).clip(1).astype(int)
        cuts = map(np.geomspace, edges[:-1], edges[1:], counts + 1)
        return timeline.calendar_time(np.unique(np.concatenate(list(cuts))))


class LocalVols(NamedTuple):
    """The surfaces under which a moved market's exotics are priced."""

    surfaces: TableSurfaces
    """One for each draw, and then those at the places `MEAN` and `MENDED`."""
    mean: TableSurfaces  # That at `MEAN`, by itself.
    misses: Float[NDArray, " rows"]
    """The most by which it misses an implied vol near the money, as a share of that vol."""


MEAN = -2  # The place of the surface that reprices the draws' mean smiles.
MENDED = -1
"""The place of one that is aimed past those smiles by what `MEAN` misses. The difference between
their prices is the error of the table."""


@dataclass(frozen=True, eq=False)
class MovedMarket:
    """A market in which each option keeps its vol in `smiles`, plus `vol_move`.

    An option is known by its strike and its expiry date.

    Maturities count from the market's own date, which is `years` after that of the smiles.
    """

    smiles: Smiles
    curves: Curves
    years: float = 0.0
    vol_move: float = 0.0

    def _moved(self, vols: NDArray, shift: NDArray | float) -> NDArray:
        return np.maximum(vols + shift, LEAST_VOL_SHARE * vols)

    def discounts(self, maturity: NDArray) -> Float[NDArray, "draws options"]:
        """Return each draw's discount factor at each maturity."""
        return self.curves.discount(maturity) * self.smiles.draws.discount_ratio(maturity)

    def vanilla_prices(
        self, maturity: NDArray, strike: NDArray, is_call: NDArray
    ) -> Float[NDArray, "draws options"]:
        """Return the prices of European options."""
        # Rounding lets all dates of one expiry share their smiles' one solve.
        first = np.round(maturity + self.years, 14)
        vols = self._moved(self.smiles.vols(first, strike), self.vol_move)
        forwards = self.curves.forward(maturity) * self.smiles.draws.forward_ratio(first)
        terms = {"forward": forwards, "discount": self.discounts(maturity), "is_call": is_call}
        return black.black_price(vols, maturity, strike, **terms)

    @cached_property
    def local_vols(self) -> LocalVols:
        """The local vols that reprice this market's vanillas."""
        table = self.smiles.table
        draws = self.smiles.draws
        rows = np.flatnonzero(table.maturities > self.years + SAME_TIME)
        logs = np.log(np.stack([self._deviations(row) for row in rows.tolist()], axis=1))
        clock = draws.knots.timeline.after(self.years)
        rates = draws.knots.timeline.rate_errors
        none = np.zeros((1, len(clock.times)))
        timeline = Timeline(clock.times, clock.trading, none, none, rates)
        maturities = table.maturities[rows] - self.years
        mean = logs.mean(axis=0)
        implied = ImpliedTable(
            self.curves, timeline, maturities, table.scale, np.exp(2 * mean)[None]
        )
        misses = implied.misses(draws)
        variances = np.exp(2 * np.r_[logs, [mean, mean - misses]])
        like = draws.take(np.r_[np.arange(len(draws)), 0, 0])
        surfaces = replace(implied, variances=variances).local_vols(like)
        columns = columns_for(table.scale)
        is_near = np.abs(table.scale * np.sinh(columns)) < _NEAR * np.exp(mean[:, columns == 0])
        worst = np.abs(misses * is_near).max(axis=1)
        return LocalVols(surfaces, surfaces.take(np.array([MEAN])), worst)

    def _deviations(self, row: int) -> Float[NDArray, "draws columns"]:
        """Return the risky part's implied deviations at the end of one of the table's rows."""
        table = self.smiles.table
        old = self.smiles.curves
        new = self.curves
        first = table.maturities[row]
        left = first - self.years
        columns = columns_for(table.scale)
        floor = new.floor(left)
        forward = new.forward(left)
        x = table.scale * np.sinh(columns)
        strikes = floor + (forward - floor) * np.exp(x)
        old_x = np.log(old.risky_moneyness(first, strikes))
        places = np.arcsinh(old_x / table.scale).clip(columns[0], columns[-1])
        vols = np.exp(table.log_deviations[row](places)).T / np.sqrt(first)
        whole = vols * _whole_over_risky(old_x, old.floor(first) / old.forward(first))
        return (
            self._moved(whole, self.vol_move)
            / _whole_over_risky(x, floor / forward)
            * np.sqrt(left)
        )


def _whole_over_risky(x: NDArray, floor_share: NDArray) -> NDArray:
    """Return Black's vol over the risky part's, at that part's log moneyness `x`.

    It is the ratio of the two log moneynesses, which is exact as the variance goes to zero.
    """
    x = np.where(np.abs(x) < 1e-8, 1e-8, x)
    return np.logaddexp(np.log(np.maximum(floor_share, 1e-300)), np.log1p(-floor_share) + x) / x
