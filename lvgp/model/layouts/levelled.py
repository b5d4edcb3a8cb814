"""The market's knots since format version 3, whose wings level off past the quotes.

The process is a smile that all rows share, plus each row's departure from it.

The shared smile is a line whose slope wanders, as a smoothing spline's does, and most of all where
markets turn their call wing up. It has a size of its own, because a wing that is missed is missed
at every expiry together.

The departures have a Kronecker covariance:

    rows:    k(t, t') + nugget^2 [t = t']
    columns: s(x) s(x') k(x, x') + wing_slope^2 b(x) . b(x')

b is a level, a skew and a step into each wing. s is one near the money, and grows in the wings.

Above the money the process is held within soft limits (`lvgp.model.limits`).

Distances are in the strike input x. The shapes were chosen on index chains, and their sizes are
learnt. Every shape is bounded, so no draw grows without limit.
"""

from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from lvgp.arrays import AnyArray, NDArray, Operand
from lvgp.gp.covariance import JITTER, Kernel, correlation
from lvgp.interpolation import Stencil, hermite_stencil
from lvgp.model.knots import (
    Frame,
    Hyperparameters,
    Knots,
    Ranges,
    contract_inputs,
    fewer_rows,
    inverse_link,
)
from lvgp.options.model import ModelSettings


class _Wing(NamedTuple):
    """The shape of the prior in one wing. Distances are in the strike input."""

    side: int  # Minus one for puts, and one for calls.
    start: float  # Where rows begin to differ more than they do near the money.
    width: float  # The distance over which that difference reaches its full size.
    end: float  # Past this, a row has little detail of its own, as no quote could show any.
    run_on: float  # How much further a row goes past its last quote, as it levels off.
    rise: float  # The prior mean's slope in the wing, for each unit of `shared_smile`.


_PUTS = _Wing(side=-1, start=2.0, width=0.8, end=3.0, run_on=1.8, rise=0.5)
_CALLS = _Wing(side=1, start=1.1, width=0.45, end=1.7, run_on=1.4, rise=1.6)
_WINGS = _PUTS, _CALLS
_SLOWED = 0.8
"""The share of distance that does not count past a wing's end."""
_CORNER = 0.15
"""The width of the bend into a wing."""
_REACH = 2.5
"""The distance over which a slope of the shared smile dies away."""
_SKEW = 0.5  # The sd of the shared smile's skew, at a size of one.
_SKEW_REACH = 4.0  # The distance over which a skew fades.
_BENDS = {-2.5: 0.7, -1.7: 0.35, -1.0: 0.3, 0.0: 0.5, 0.6: 1.2, 1.1: 1.5, 1.6: 1.8, 2.5: 0.8}
"""By strike input, the sd of what the shared smile's slope gains over a unit of distance."""
_BEND_SPACING = 0.1
_BEND_PLACES = np.arange(-5.95, 4.0, _BEND_SPACING)
"""The strike inputs at which the shared smile's slope can change."""
_TROUGH = 0.5
"""The smile's lowest point moves with maturity, so rows differ more from about here on."""
_TROUGH_WIDTH = 0.4  # The distance over which that sets in.
_TROUGH_GROWTH = 2.0  # What it adds to the size of a row's own detail.

_LONG_DATED = 0.3
"""What a year adds to the time input, log t, because long expiries differ more than it says."""

_COLUMN_DENSITY = {-3.0: 0.6, -2.0: 1.0, 0.0: 0.9, 0.5: 1.3, 1.8: 1.3, 2.5: 0.7}
"""By strike input. Columns lie closest where smiles turn, and furthest apart where quotes do."""
_OUTER_POWER = 1.7
"""The distances of the columns past the quotes grow by this power."""
_NARROW = 4.6
"""Quotes that span less than this leave out much of the wings, which then get a third column."""

_CEILING_OVER_IMPLIED = 3.0
"""Above the money, local vol levels off at the root sum of squares of two vols. The first is this
many times the row's highest implied vol there."""
_CEILING_OVER_DISTANCE = 2.0
"""The second is the vol at which one deviation is this many times the distance from the money."""
_FLOOR = 0.3
"""In the call wing, local vol levels off at this share of the row's `settled_vol`."""
_LEAST_SETTLED = 0.5
"""Of the row's implied vol. Between close expiries, or on futures, total variance can even fall."""
_LIMIT_FADE = 1.0
"""A limit is gone within about twice this distance of where it applies."""
_NO_FLOOR = 1e-5  # A vol that no draw falls to.
_NO_CEILING = 500.0  # A vol that no draw rises to.
_NOISE_RANGE = 0.05, 2.0
"""In half-spreads, unless the quotes scatter by much less than one."""


def _no_rows() -> NDArray:
    return np.zeros(0)


@dataclass(frozen=True)
class LevelledKnots(Knots):
    """Cubics between the columns that the quotes span, and lines between those beyond them.

    The four fields below have one entry for each fitted row. Later rows take the last one's.
    """

    layout = "levelled"
    keeps_its_scaling = False  # The wings' shapes belong at so many of the date's own deviations.
    keeps_released_steps = False

    lowest_input: NDArray = field(default_factory=_no_rows)
    """The strike input of a row's lowest quote, past which it levels off."""
    highest_input: NDArray = field(default_factory=_no_rows)  # That of its highest quote.
    highest_call_vol: NDArray = field(default_factory=_no_rows)
    """The highest implied vol above the forward, in trading time."""
    settled_vol: NDArray = field(default_factory=_no_rows)
    """The at-the-money vol from a row's start to the last expiry, or `vol` if that is less."""

    @classmethod
    def lay_out(
        cls, quotes: pd.DataFrame, frame: Frame, settings: ModelSettings, like: Knots | None
    ) -> Self:
        knots = cls(fewer_rows(np.unique(quotes["maturity"]), settings.rows), np.zeros(0), *frame)
        time, log_moneyness = contract_inputs(knots, quotes)
        x = knots.strike_input(time, log_moneyness)
        row = knots.row_of(time)
        vol = (quotes["implied_vol"] * np.sqrt(quotes["maturity"] / time)).fillna(0).to_numpy()
        lowest = -_highest_by_row(-x, row, 1.0)
        highest = _highest_by_row(x, row, 1.0)
        return replace(
            knots,
            columns=_columns(lowest.min(), highest.max(), settings.columns),
            lowest_input=lowest,
            highest_input=highest,
            highest_call_vol=_highest_by_row(vol * (x >= 0), row, knots.vol),
            settled_vol=_settled_vols(knots, _at_the_money(vol, x, row)),
        )

    def stored_arrays(self) -> dict[str, NDArray]:
        names = "lowest_input", "highest_input", "highest_call_vol", "settled_vol"
        return {name: getattr(self, name) for name in names}

    def ranges(self) -> Ranges:
        return {
            "length_scale_maturity": (0.8, 7.0),
            "length_scale_strike": (0.1, 2.5),
            "amplitude": (0.002, 0.18),
            "nugget": (0.001, 0.5),
            "mean_level": (0.3 * self.vol, 3.0 * self.vol),
            "shared_smile": (0.01, 2.0),
            "wing_slope": (0.02, 3.5),
            "wing_growth": (1.0, 18.0),
            "call_wing_growth": (4.0, 42.0),
        }

    def spread_noise_range(self, scatter: float | None) -> tuple[float, float]:
        low, high = _NOISE_RANGE
        if scatter is None:
            return low, high
        # The best index chains scatter by a twentieth of a half-spread, at the usual range's end.
        return low * float(np.clip(4 * scatter, 0.2, 1)), high * float(np.clip(2 * scatter, 0.5, 1))

    def column_stencil(self, row: NDArray, strike_input: NDArray) -> Stencil:
        row = self._fitted(row)
        quoted = np.clip(strike_input, self.lowest_input[row], self.highest_input[row])
        beyond = strike_input - quoted
        run_on = np.where(beyond < 0, _PUTS.run_on, _CALLS.run_on)
        levelled = quoted + run_on * np.tanh(beyond / run_on)
        return hermite_stencil(self.columns, levelled, self._outer)

    def mid_premium(
        self, value: NDArray, half_spread: NDArray, tick: float, last_value: NDArray
    ) -> NDArray:
        """Return how far the mid of a cheap option lies above its `value`, in currency.

        A bid is at least a tick, so mids approach a tick and a half-spread, and not zero.

        The surface was fitted to mids, so it already holds the premium of the last quote.
        """
        own, last = (np.hypot(x, half_spread + tick) - x for x in (value, last_value))
        return np.maximum(own - last, super().mid_premium(value, half_spread, tick, last_value))

    def time_input(self, time: NDArray) -> NDArray:
        return super().time_input(time) + _LONG_DATED * time

    def limits(self, link_name: str) -> NDArray:
        row = self._fitted(np.arange(len(self.ends)))[:, None]
        implied = self.highest_call_vol[row]
        distance = self.input_vol * np.sinh(self.columns)
        vol = np.hypot(_CEILING_OVER_IMPLIED * implied, _CEILING_OVER_DISTANCE * distance)
        # Below the money, defaults and broken takeovers do make prices that flat.
        vol = self._faded(vol, np.minimum(self.columns, 0))
        floor = self._faded(
            _FLOOR * self.settled_vol[row], np.minimum(self.columns - _CALLS.start, 0)
        )
        return inverse_link(link_name, np.stack(np.broadcast_arrays(floor, vol)))

    def _faded(self, limit: NDArray | float, distance: NDArray) -> NDArray:
        """Move a limit smoothly out of reach, over a `distance` past where it applies.

        A soft limit pulls a little on vols well inside it. If it ended at a column, the prior
        would have a step there, and the fit a ripple between the quotes.
        """
        growth = np.exp(np.minimum((distance / _LIMIT_FADE) ** 2, 10))
        ends = np.log(np.array([_NO_FLOOR, _NO_CEILING]) / self.vol)
        return self.vol * np.exp(np.clip(np.log(limit / self.vol) * growth, *ends))

    @property
    def _outer(self) -> int:
        """The number of columns on each side that lie past every quote."""
        return _outer_count(self.lowest_input.min(), self.highest_input.max(), len(self.columns))

    def _fitted(self, row: NDArray) -> NDArray:
        """Return the fitted row whose fields each row takes."""
        return np.minimum(row, len(self.lowest_input) - 1)

    @staticmethod
    def mean_shape(columns: AnyArray, hyper: Hyperparameters, xp: ModuleType) -> Operand:
        rises = (w.rise * _fading(_depth(w, columns, xp), _REACH, xp) for w in _WINGS)
        return hyper["shared_smile"] * sum(rises)

    @staticmethod
    def shared_shapes(columns: AnyArray, xp: ModuleType) -> AnyArray:
        sizes = np.interp(_BEND_PLACES, list(_BENDS), list(_BENDS.values())) * _BEND_SPACING**0.5
        places = _BEND_PLACES[:, None]
        past_each_bend = xp.maximum(np.sign(places) * (columns[None] - places), 0)
        skew = _SKEW * _fading(columns, _SKEW_REACH, xp)
        return xp.vstack([skew, sizes[:, None] * _fading(past_each_bend, _REACH, xp)])

    @staticmethod
    def detail_input(columns: AnyArray, xp: ModuleType) -> AnyArray:
        beyond = sum(w.side * _past(w.side * columns - w.end, xp) for w in _WINGS)
        return columns - _SLOWED * beyond

    @staticmethod
    def column_gram(
        kernel: Kernel, columns: AnyArray, hyper: Hyperparameters, xp: ModuleType
    ) -> AnyArray:
        puts, calls = (xp.tanh(_depth(w, columns, xp) / w.width) for w in _WINGS)
        trough = _TROUGH_GROWTH * (1 + xp.tanh((columns - _TROUGH) / _TROUGH_WIDTH)) / 2
        size = (1 + trough)[None] + hyper["wing_growth"] * puts + hyper["call_wing_growth"] * calls
        x = LevelledKnots.detail_input(columns, xp)
        alike = correlation(kernel, x, x, hyper["length_scale_strike"], xp)
        trends = xp.stack([xp.ones_like(columns), _fading(columns, _SKEW_REACH, xp), puts, calls])
        jitter = JITTER * xp.eye(len(columns))
        return size * size.mT * alike + hyper["wing_slope"] ** 2 * (trends.T @ trends) + jitter


def _depth(wing: _Wing, x: AnyArray, xp: ModuleType) -> AnyArray:
    """Return how far `x` lies inside the wing, which goes smoothly to zero outside it."""
    return _past(wing.side * x - wing.start, xp)


def _past(distance: AnyArray, xp: ModuleType) -> AnyArray:
    """Return a smooth maximum of `distance` and zero."""
    return _CORNER * xp.logaddexp(0.0, distance / _CORNER)


def _fading(distance: AnyArray, reach: float, xp: ModuleType) -> AnyArray:
    """Follow `distance` at first, and level off at `reach`."""
    return reach * xp.tanh(distance / reach)


def _highest_by_row(values: NDArray, row: NDArray, least: float) -> NDArray:
    """Return each row's highest value. A thinly quoted row takes the lower of its neighbours'."""
    highest = np.full(row.max() + 1, least)
    np.maximum.at(highest, row, values)
    beside = np.pad(highest, 1, "edge")
    return np.maximum(highest, np.minimum(beside[:-2], beside[2:]))


def _at_the_money(vol: NDArray, x: NDArray, row: NDArray) -> NDArray:
    """Return the vol of each row's quote that is nearest the money. A vol of zero is unknown."""
    order = np.lexsort((np.abs(x), vol == 0, row))
    return vol[order[np.searchsorted(row[order], np.arange(row.max() + 1))]]


def _settled_vols(knots: Knots, implied: NDArray) -> NDArray:
    """Return each row's `settled_vol`, from the at-the-money `implied` vols.

    After a crash, local vol in the later rows is far below the chain's usual implied vol.
    """
    totals = implied**2 * knots.ends
    ahead = (totals[-1] - np.r_[0.0, totals[:-1]]) / (knots.ends[-1] - knots.starts)
    least = _LEAST_SETTLED * np.where(implied > 0, implied, knots.vol)
    return np.minimum(np.sqrt(np.maximum(ahead, least**2)), knots.vol)


def _outer_count(low: float, high: float, columns: int) -> int:
    """Return how many columns on each side lie past quotes that span `low` to `high`."""
    return min(columns // 8, 3 if high - low < _NARROW else 2)


def _columns(low: float, high: float, count: int) -> NDArray:
    """Place columns from `low` to `high`, and beyond them as far as any row runs on."""
    outer = _outer_count(low, high, count)
    if not outer:
        return np.linspace(low - 0.5, high + 0.5, count)
    inner = _spaced(low, high, count - 2 * outer)
    shares = (np.arange(1, outer + 1) / outer) ** _OUTER_POWER
    return np.r_[low - _PUTS.run_on * shares[::-1], inner, high + _CALLS.run_on * shares]


def _spaced(low: float, high: float, count: int) -> NDArray:
    """Place `count` points from `low` to `high`, at the columns' density."""
    fine = np.linspace(low, high, 200)
    density = np.interp(fine[1:], list(_COLUMN_DENSITY), list(_COLUMN_DENSITY.values()))
    passed = np.r_[0.0, np.cumsum(density)]
    return np.interp(np.linspace(0, passed[-1], count), passed, fine)
