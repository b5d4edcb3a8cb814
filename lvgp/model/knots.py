"""Where the Gaussian process lives: rows of knots in time, and columns in strike."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from lvgp.arrays import AnyArray, NDArray, Operand, SameArray
from lvgp.gp.covariance import Kernel, gram
from lvgp.interpolation import Stencil, hermite_stencil
from lvgp.market.curves import Curves
from lvgp.market.timeline import Timeline
from lvgp.options.model import ModelSettings

Ranges = Mapping[str, tuple[float, float]]
"""The ends of each hyperparameter's prior, by name."""
Hyperparameters = Mapping[str, Operand]
"""Scalars by name, or draws of the shape (draws, 1, 1)."""
VOL_LIMITS = 1e-4, 1e3
"""Far beyond the quotes a wing's slope could overflow, so a draw is held within these."""
_LATER_ROWS = 1.25  # Past the last expiry, each row ends at this many times its start.


class Frame(NamedTuple):
    """The fields of `Knots` that do not depend on the layout."""

    curves: Curves
    timeline: Timeline
    vol: float
    input_vol: float
    span: tuple[float, float]


@dataclass(frozen=True)
class Knots(ABC):
    """What the classes of `lvgp.model.layouts` share. Stored runs depend on all of it.

    Row i holds on (ends[i - 1], ends[i]] in trading time, as a function of k = K / F(t). With cash
    dividends, K and F are both net of those still to come.

    The GP's inputs are log time at the middle of a row, and asinh(log k / (v sqrt(time))), so a
    smile widens within its row as a market's does. v is `input_vol`: the at-the-money `vol`,
    unless a series keeps that of its first date.

    The prior's covariance is amplitude^2 `row_gram` (x) `column_gram`, plus `shared_gram` between
    any two rows. These take the inputs as arguments, so that compiled code can call them.
    """

    layout: ClassVar[str]
    """The name under which runs are stored."""
    flat_wings: ClassVar[bool] = False
    """Whether the quotes were priced with vol held flat just beyond them."""
    follows_the_market: ClassVar[bool] = True
    """Whether the clock, the forwards' errors and the quotes' correlation are learnt unasked."""
    keeps_its_scaling: ClassVar[bool] = True
    """Whether a series scales the strike input of every date by the vol of its first."""
    keeps_released_steps: ClassVar[bool] = True
    """Whether the backward solver steps as it did when the run was stored, unless that errs."""

    maturities: Float[NDArray, " rows"]  # The end of each row, in calendar years.
    columns: Float[NDArray, " columns"]  # The strike input of each column.
    curves: Curves
    timeline: Timeline
    vol: float  # The chain's usual vol at the money, in trading time.
    input_vol: float
    span: tuple[float, float]  # The least and the greatest log moneyness of the fitted quotes.
    box: tuple[float, float, float, float] = (0.0, 1.0, 0.0, 1.0)
    """Scales the inputs of the paper's layout alone."""
    ends: NDArray = field(default_factory=lambda: np.zeros(0))
    """The trading time of each of `maturities`, unless given."""
    exercise_share: float = 1.0
    """Weight of local vol's premium for early exercise, from 0 (a flat vol's premium) to 1."""

    def __post_init__(self) -> None:
        if not len(self.ends):
            object.__setattr__(self, "ends", self.timeline.elapsed(self.maturities))

    @classmethod
    @abstractmethod
    def lay_out(
        cls, quotes: pd.DataFrame, frame: Frame, settings: ModelSettings, like: "Knots | None"
    ) -> Self:
        """Place knots for the quotes. With `like`, the inputs keep that earlier date's scaling."""

    @abstractmethod
    def ranges(self) -> Ranges:
        """Return the default ranges of the surface's hyperparameters."""

    @abstractmethod
    def spread_noise_range(self, scatter: float | None) -> tuple[float, float]:
        """Return the noise's range in half-spreads, given any known `scatter` of quotes."""

    def limits(self, link_name: str) -> NDArray | None:
        """Return each knot's floor and ceiling along a first axis, or None if it has neither."""
        return None

    def mid_premium(
        self, value: NDArray, half_spread: NDArray, tick: float, last_value: NDArray
    ) -> NDArray:
        """Return how far the mid of a cheap option lies above its `value`, in currency.

        A quote has a bid, so its mid is at least half of its spread, however little it is worth.
        `last_value` is that of the last fitted quote on the way to it, or zero among the quotes.
        """
        return np.maximum(half_spread - value, 0) * (not self.flat_wings)

    def stored_arrays(self) -> dict[str, NDArray]:
        """Return the layout's own fields, which are stored with a run. Each has one entry a row."""
        return {}

    @staticmethod
    def mean_shape(columns: AnyArray, hyper: Hyperparameters, xp: ModuleType) -> Operand:
        """Return what the prior's mean adds to `mean_level` at each column."""
        return 0.0

    @staticmethod
    def detail_input(columns: AnyArray, xp: ModuleType) -> AnyArray:
        """Return the columns' places on the scale over which a row's own detail varies."""
        return columns

    @staticmethod
    def row_gram(
        kernel: Kernel, rows: AnyArray, hyper: Hyperparameters, xp: ModuleType
    ) -> AnyArray:
        """Return the prior's correlation between rows, given their time inputs."""
        return gram(kernel, rows, hyper["length_scale_maturity"], hyper.get("nugget", 0.0), xp)

    @staticmethod
    def column_gram(
        kernel: Kernel, columns: AnyArray, hyper: Hyperparameters, xp: ModuleType
    ) -> AnyArray:
        """Return the prior's covariance between columns, at an amplitude of one."""
        return gram(kernel, columns, hyper["length_scale_strike"], xp=xp)

    @staticmethod
    def shared_shapes(columns: AnyArray, xp: ModuleType) -> AnyArray:
        """Return the shapes of a smile that is added to every row, as (shapes, columns).

        Their weights are independent, and each has the sd `shared_smile`.
        """
        return xp.zeros((0, len(columns)))

    @classmethod
    def shared_gram(
        cls, columns: AnyArray, hyper: Hyperparameters, xp: ModuleType
    ) -> AnyArray | None:
        """Return the covariance of the smile that all rows share, or None if there is none."""
        shapes = cls.shared_shapes(columns, xp)
        return hyper["shared_smile"] ** 2 * (shapes.T @ shapes) if len(shapes) else None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self.ends), len(self.columns)

    @property
    def starts(self) -> NDArray:
        """The trading time at which each row begins."""
        return np.r_[0.0, self.ends[:-1]]

    @property
    def rows(self) -> NDArray:
        """The GP's time input for each row."""
        return self.time_input((self.starts + self.ends) / 2)

    @property
    def deviations(self) -> NDArray:
        """The columns on the scale of the market's strike input."""
        return self.columns

    def time_input(self, time: NDArray) -> NDArray:
        """Map trading times to the GP's input."""
        return np.log(np.maximum(time, self.ends[0] / 4))

    def row_of(self, time: NDArray) -> NDArray:
        """Return the row that holds at each trading time. The last one holds for ever."""
        # The slack keeps a maturity that was printed and read back in its own row.
        return np.minimum(np.searchsorted(self.ends * (1 + 1e-8), time), len(self.ends) - 1)

    def strike_input(self, time: NDArray, log_moneyness: NDArray) -> NDArray:
        """Map log moneyness, at trading times, to the GP's input."""
        return np.arcsinh(log_moneyness / (self.input_vol * np.sqrt(self.width(time))))

    def width(self, time: NDArray) -> NDArray:
        """Return the time whose root scales the smile.

        It stops at half of the first expiry, since no mesh could follow a narrower smile.
        """
        return np.maximum(time, self.ends[0] / 2)

    def strikes(self) -> NDArray:
        """Return the strike of each knot at the end of its row, by row and column."""
        deviation = self.input_vol * np.sqrt(self.ends)[:, None]
        log_moneyness = np.clip(deviation * np.sinh(self.columns), -50, 50)
        forward, floor = (
            f(self.maturities[:, None]) for f in (self.curves.forward, self.curves.floor)
        )
        return floor + (forward - floor) * np.exp(log_moneyness)

    def column_stencil(self, row: NDArray, strike_input: NDArray) -> Stencil:
        """Return the weights of the columns at strike inputs in the given rows."""
        return hermite_stencil(self.columns, strike_input)

    def stencil(self, time: NDArray, log_moneyness: AnyArray) -> Stencil:
        """Return the map from the flattened knot values to points, at trading times."""
        row = self.row_of(time)
        index, weights = self.column_stencil(
            row, self.strike_input(time, np.asarray(log_moneyness))
        )
        return Stencil(index + row * len(self.columns), weights)

    def extended(self, horizon: float | NDArray) -> Self:
        """Return these knots with rows added up to the trading time `horizon`.

        The new rows' ends do not depend on the horizon, so a draw is the same however far it is
        asked.
        """
        last = self.ends[-1]
        ratio = _LATER_ROWS
        count = max(int(np.ceil(np.log(max(horizon, last) / last) / np.log(ratio) - 1e-7)), 0)
        extra = last * ratio ** np.arange(1, count + 1)
        maturities = np.r_[self.maturities, self.timeline.calendar_time(extra)]
        return replace(self, maturities=maturities, ends=np.r_[self.ends, extra])


def fewer_rows(ends: NDArray, count: int) -> NDArray:
    """Drop the expiries that lie closest to the next, until `count` are left."""
    while len(ends) > count:
        ends = np.delete(ends, np.argmin(np.diff(np.log(ends))))
    return ends


def quoted_reach(knots: Knots, quotes: pd.DataFrame) -> tuple[float, float]:
    """Return the least and greatest strike input of the quotes, each at least one from zero."""
    x = knots.strike_input(*contract_inputs(knots, quotes))
    return min(x.min(), -1.0), max(x.max(), 1.0)


def contract_inputs(knots: Knots, quotes: pd.DataFrame) -> tuple[NDArray, NDArray]:
    """Return the trading time and the log moneyness of each quote."""
    return knots.timeline.elapsed(quotes["maturity"].to_numpy()), risky_logs(knots.curves, quotes)


def risky_logs(curves: Curves, quotes: pd.DataFrame) -> NDArray:
    """Return each quote's log K / F, with both net of the cash dividends to come."""
    floor = curves.floor(quotes["maturity"].to_numpy())
    k = (quotes["strike"] - floor) / (quotes["forward"] - floor)
    return np.log(np.maximum(k.to_numpy(), 1e-9))


def link(name: str, f: SameArray, xp: ModuleType = np) -> SameArray:
    """Map the Gaussian process to local vol."""
    return xp.exp(f) if name == "exp" else xp.logaddexp(f, 0.0)


def inverse_link(name: str, vol: Operand, xp: ModuleType = np) -> NDArray:
    """Map local vol to the Gaussian process."""
    return xp.log(vol) if name == "exp" else xp.log(xp.expm1(vol))
