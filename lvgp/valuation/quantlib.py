"""Export surfaces as QuantLib objects."""

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.market.contracts import checked_points
from lvgp.market.timing import Dating
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.futures import FuturesSurfaces
from lvgp.untyped import Foreign
from lvgp.valuation.rolling import rolling_variances

_STRIKES = 801  # Of an exported local-vol surface.
_DAILY = 15  # Each of the first so many days is a cell of its own.
_CELLS_A_ROW = 10  # Later, each row of knots is cut into at least this many.
_MESH_DEVIATIONS = 5.6
"""How far QuantLib's finite-difference mesh reaches, at the process's Black vol."""
_TAIL_DEVIATIONS = 3.5
"""A strike matters to a price if it lies within this many of its own deviations."""
_SLACK = 1e-6 / 365

_MEAN_DRAWS = 256
"""Their mean implied vol errs by a sixteenth of its sd."""


class _Terms:
    """The dates, strikes and curves of an export.

    QuantLib counts whole days, and its `years` are those days over 365. A contract for such a day
    ends at its settlement, so each day is given all that happens until its entry in `maturities`.
    """

    def __init__(
        self, surface: Surfaces, dating: Dating, horizon: float | None, reference_date: Foreign
    ) -> None:
        try:
            import QuantLib as ql
        except ImportError as error:
            raise ImportError(
                "An export needs QuantLib; install lvgp's `quantlib` extra."
            ) from error
        today = ql.Settings.instance().evaluationDate if reference_date is None else reference_date
        if not isinstance(today, ql.Date):
            stamp = pd.Timestamp(today)
            today = ql.Date(stamp.day, stamp.month, stamp.year)
        self.ql = ql
        self.today = today
        self.day_count = ql.Actual365Fixed()
        last = surface.knots.maturities[-1]
        horizon = last if horizon is None else max(float(checked_points(horizon, 1.0)[0]), last)
        # A week past the horizon keeps an expiry that rounds up to a whole day in range.
        self.years = np.arange(int(365 * horizon) + 9) / 365
        self.maturities = t = _day_ends(dating, len(self.years))
        self.knots = knots = surface.knots.extended(surface.knots.timeline.elapsed(t[-1]))
        curves = knots.curves
        width = 2 * knots.vol * np.sqrt(knots.maturities[0])
        reach = np.arcsinh(np.clip(16 * knots.vol * np.sqrt(horizon), 2, 12) / width)
        self.strikes = curves.spot * np.exp(width * np.sinh(np.linspace(-reach, reach, _STRIKES)))
        self.discounts = curves.discount(t) * surface.discount_ratio(t).mean(axis=0)
        self.forwards = curves.forward(t) * surface.forward_ratio(t).mean(axis=0)

    def day_from(self, times: NDArray) -> NDArray:
        """Return the first day that ends at or after each time."""
        return np.maximum(np.searchsorted(self.maturities, times - _SLACK), 1)

    def day_until(self, times: NDArray) -> NDArray:
        """Return the last day that ends at or before each time."""
        return np.searchsorted(self.maturities, times + _SLACK, "right") - 1

    def dates(self, years: NDArray) -> list:
        """Return QuantLib's dates at these numbers of its years."""
        return [self.today + round(365 * float(t)) for t in years]

    def curve(self, factors: NDArray) -> Foreign:
        """Return a handle on the curve through one discount factor for each day."""
        curve = self.ql.DiscountCurve(self.dates(self.years), factors.tolist(), self.day_count)
        curve.enableExtrapolation()
        return self.ql.YieldTermStructureHandle(curve)

    def attach(self, exported: Foreign) -> tuple:
        """Give it the spot and the curves, and return them in the order that a process takes."""
        exported.enableExtrapolation()
        exported.spot = self.ql.QuoteHandle(self.ql.SimpleQuote(self.knots.curves.spot))
        exported.risk_free = self.curve(self.discounts)
        exported.dividend = self.curve(self.discounts * self.forwards / self.forwards[0])
        return exported.spot, exported.dividend, exported.risk_free

    def local_vol(self, edges: NDArray, vols: NDArray) -> Foreign:
        """Return a surface that is constant in time between the `edges` of its cells."""
        # QuantLib interpolates linearly in time, so a jump between cells gets a point on each side.
        times = np.c_[edges[:-1] + 1e-4 / 365, edges[1:]].ravel()
        vols = np.repeat(vols, 2, axis=1)
        # It also extrapolates linearly in strike, even below zero, unless the edges are flat.
        strikes = np.r_[self.strikes[0] / 2, self.strikes, 2 * self.strikes[-1]].tolist()
        matrix = self.ql.Matrix(np.pad(vols, [(1, 1), (0, 0)], mode="edge").tolist())
        surface = self.ql.FixedLocalVolSurface(
            self.today, times.tolist(), strikes, matrix, self.day_count
        )
        surface.enableExtrapolation()
        return surface


def _day_ends(dating: Dating, count: int) -> NDArray:
    """Return zero, and the maturity that `price` gives a contract for each of the next days."""
    if dating.stamp is pd.NaT:
        return np.arange(count) / 365
    days = pd.Series(pd.date_range(dating.stamp.normalize(), periods=count)[1:])
    unstated = pd.Series(False, days.index)
    return np.r_[0.0, dating.maturity(days, unstated, unstated)]


def export_surface(
    surface: Surfaces, dating: Dating, horizon: float | None, reference_date: Foreign
) -> Foreign:
    """Return one draw as a local-vol term structure, with its curves and processes."""
    terms = _Terms(surface, dating, horizon, reference_date)
    ql = terms.ql
    curves = terms.knots.curves
    last_day = len(terms.years) - 1
    days, vols = _cell_vols(surface, terms)
    edges = days / 365
    pillars = np.unique(np.geomspace(1, last_day, 24).round()) / 365
    black_vol = ql.BlackVarianceCurve(
        terms.today, terms.dates(pillars), _mesh_vols(surface, pillars), terms.day_count, False
    )
    black_vol.enableExtrapolation()

    def process(market: tuple, local_vol: Foreign) -> Foreign:
        handles = (
            ql.BlackVolTermStructureHandle(black_vol),
            ql.LocalVolTermStructureHandle(local_vol),
        )
        return ql.GeneralizedBlackScholesProcess(*market, *handles)

    exported = terms.local_vol(edges, vols)
    spot, dividend, risk_free = market = terms.attach(exported)
    exported.process = exported.cash_process = process(market, exported)
    exported.dividends = ql.DividendSchedule()
    is_scheduled = curves.is_cash() & (curves.dividends.times <= terms.maturities[-1])
    times, amounts = (x[is_scheduled] for x in curves.dividends)
    if len(times):
        ex_days = terms.day_from(times)
        drops = np.bincount(ex_days, np.log1p(amounts / terms.forwards[ex_days]), last_day + 1)
        yields = terms.discounts * terms.forwards / terms.forwards[0] * np.exp(np.cumsum(drops))
        exported.cash_process = process((spot, terms.curve(yields), risk_free), exported)
        exported.dividends = ql.DividendVector(terms.dates(ex_days / 365), amounts.tolist())
        stand_in = terms.local_vol(
            edges, vols * np.sqrt(_restoring(surface, terms, days, vols[_STRIKES // 2], drops))
        )
        exported.process = process((spot, dividend, risk_free), stand_in)
    return exported


def _restoring(
    surface: Surfaces, terms: _Terms, days: NDArray, vols: NDArray, drops: NDArray
) -> NDArray:
    """Return what multiplies each cell's variance, if dividends are taken as a yield.

    A yield shrinks the spot's deviation, which cash does not. What is lost on an ex-date is given
    back by the next expiry.
    """
    edges = days / 365
    t = terms.maturities[days[1:]]
    totals = np.r_[0.0, surface.smile(t, np.ones(len(t)))[0] ** 2 * t]
    ends = terms.day_until(surface.knots.maturities) / 365
    factors = np.ones(len(t))
    for day in np.flatnonzero(drops):
        start = np.searchsorted(edges, (day - 0.5) / 365) - 1
        end = np.searchsorted(edges, min(ends[ends >= day / 365], default=edges[-1]) - 1e-9)
        factors[start:end] += (
            np.expm1(2 * drops[day]) * totals[start] / (vols**2 * np.diff(edges))[start:end].sum()
        )
    return factors


def export_implied_vols(
    surfaces: Surfaces, dating: Dating, horizon: float | None, reference_date: Foreign
) -> Foreign:
    """Return the draws' mean implied vols as a Black variance surface."""
    some = surfaces.thinned(_MEAN_DRAWS, centred=True)
    terms = _Terms(some, dating, horizon, reference_date)
    days = _cell_edges(terms)[0][1:]
    strikes = terms.strikes[::2]
    years = terms.years[days]
    own = terms.maturities[days]
    t, k = np.broadcast_arrays(own, strikes[:, None] / terms.knots.curves.forward(own))
    vols = some.smile(t.ravel(), k.ravel()).mean(axis=0).reshape(t.shape) * np.sqrt(own / years)
    ql = terms.ql
    axes = terms.today, ql.NullCalendar(), terms.dates(years), strikes.tolist()
    exported = ql.BlackVarianceSurface(*axes, ql.Matrix(vols.tolist()), terms.day_count)
    exported.process = ql.BlackScholesMertonProcess(
        *terms.attach(exported), ql.BlackVolTermStructureHandle(exported)
    )
    return exported


def _cell_edges(terms: _Terms) -> tuple[NDArray, NDArray]:
    """Return the days that end the cells, and the times between which local vol is smooth."""
    knots = terms.knots
    last_day = len(terms.years) - 1
    parts = np.linspace(np.r_[0.0, knots.maturities[:-1]], knots.maturities, _CELLS_A_ROW + 1)
    nodes = np.union1d(knots.timeline.times, np.r_[parts.ravel(), knots.curves.dividends.times])
    nearest = np.interp(nodes, terms.maturities, np.arange(last_day + 1)).round()
    expiries = terms.day_until(knots.maturities)
    ex_days = terms.day_from(knots.curves.dividends.times)
    # A position in futures rolls on the day after an expiry.
    rolls = expiries + knots.curves.futures
    days = np.r_[nearest, expiries, rolls, ex_days, ex_days - 1, np.arange(_DAILY), last_day]
    days = np.unique(np.clip(days, 0, last_day)).astype(int)
    return days, np.union1d(terms.maturities[days], nodes[nodes < terms.maturities[-1]])


def _cell_vols(surface: Surfaces, terms: _Terms) -> tuple[NDArray, NDArray]:
    """Return the days that end the cells, and the rms local vol in each, by strike and cell.

    QuantLib's contracts expire on whole days, and its engines sample local vol once a step, so
    they would miss the nights and sessions within a day.
    """
    days, fine = _cell_edges(terms)
    if isinstance(surface, FuturesSurfaces):
        variances = rolling_variances(surface, fine, terms.strikes)
    else:
        t, k = np.broadcast_arrays((fine[1:] + fine[:-1]) / 2, terms.strikes[:, None])
        variances = surface.local_vol(t.ravel(), k.ravel()).reshape(t.shape) ** 2 * np.diff(fine)
    totals = np.add.reduceat(variances, np.searchsorted(fine, terms.maturities[days[:-1]]), 1)
    return days, np.sqrt(totals / np.diff(days / 365))


def _mesh_vols(surface: Surfaces, maturities: NDArray) -> list[float]:
    """Return Black vols under which QuantLib's mesh reaches the tails.

    At the implied vol it stops inside a skewed surface's left tail, and prices then miss by more
    than a spread however fine the mesh is.
    """
    t = maturities[:, None]
    multiples = np.linspace(-4, 4, 33)
    at_the_money = surface.smile(maturities, np.ones(len(t)))[0][:, None]
    reach = np.clip(_MESH_DEVIATIONS * at_the_money * np.sqrt(t) * multiples, -12, 12)
    implied = surface.smile(np.repeat(t, len(multiples)), np.exp(reach).ravel())
    matters = np.abs(reach) < _TAIL_DEVIATIONS * implied.reshape(reach.shape) * np.sqrt(t)
    widest = np.where(matters, np.abs(multiples), 1).max(axis=1)
    return (at_the_money[:, 0] * np.maximum(widest, 1)).tolist()
