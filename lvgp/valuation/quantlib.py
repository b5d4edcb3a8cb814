"""One surface as QuantLib objects."""

from typing import Any

import numpy as np
import pandas as pd

from lvgp.market.contracts import checked_points
from lvgp.model.knots import Knots
from lvgp.surfaces.draws import Surfaces

_STRIKES, _DAILY, _CELLS_A_ROW = 801, 15, 10
_MESH_DEVIATIONS = 5.6
"""How far QuantLib's finite-difference mesh reaches, at the process's Black vol."""
_TAIL_DEVIATIONS = 3.5

_MEAN_DRAWS = 256
"""Their mean implied vol errs by a sixteenth of its sd."""


class _Terms:
    """The dates, strikes and curves of an export."""

    def __init__(self, surface: Surfaces, horizon: float | None, reference_date: Any) -> None:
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
        self.ql, self.today, self.day_count = ql, today, ql.Actual365Fixed()
        last = surface.knots.maturities[-1]
        horizon = last if horizon is None else max(float(checked_points(horizon, 1.0)[0]), last)
        # A week past the horizon keeps an expiry that rounds up to a whole day in range.
        self.years = np.arange(int(365 * horizon) + 9) / 365
        self.knots = knots = surface.knots.extended(surface.knots.timeline.elapsed(self.years[-1]))
        curves, width = knots.curves, 2 * knots.vol * np.sqrt(knots.maturities[0])
        reach = np.arcsinh(np.clip(16 * knots.vol * np.sqrt(horizon), 2, 12) / width)
        self.strikes = curves.spot * np.exp(width * np.sinh(np.linspace(-reach, reach, _STRIKES)))
        self.discounts = curves.discount(self.years) * surface.discount_ratio(self.years).mean(
            axis=0
        )
        self.forwards = curves.forward(self.years) * surface.forward_ratio(self.years).mean(axis=0)

    def dates(self, years: np.ndarray) -> list:
        return [self.today + round(365 * float(t)) for t in years]

    def curve(self, factors: np.ndarray) -> Any:
        curve = self.ql.DiscountCurve(self.dates(self.years), factors.tolist(), self.day_count)
        curve.enableExtrapolation()
        return self.ql.YieldTermStructureHandle(curve)

    def attach(self, exported: Any) -> tuple:
        """Give it the spot and the curves, and return them in the order that a process takes."""
        exported.enableExtrapolation()
        exported.spot = self.ql.QuoteHandle(self.ql.SimpleQuote(self.knots.curves.spot))
        exported.risk_free = self.curve(self.discounts)
        exported.dividend = self.curve(self.discounts * self.forwards / self.forwards[0])
        return exported.spot, exported.dividend, exported.risk_free

    def local_vol(self, edges: np.ndarray, vols: np.ndarray) -> Any:
        # QuantLib interpolates linearly in time, so a jump between cells gets a point on each side.
        times, vols = np.c_[edges[:-1] + 1e-4 / 365, edges[1:]].ravel(), np.repeat(vols, 2, axis=1)
        # It also extrapolates linearly in strike, even below zero, unless the edges are flat.
        strikes = np.r_[self.strikes[0] / 2, self.strikes, 2 * self.strikes[-1]].tolist()
        matrix = self.ql.Matrix(np.pad(vols, [(1, 1), (0, 0)], mode="edge").tolist())
        surface = self.ql.FixedLocalVolSurface(
            self.today, times.tolist(), strikes, matrix, self.day_count
        )
        surface.enableExtrapolation()
        return surface


def export_surface(surface: Surfaces, horizon: float | None, reference_date: Any) -> Any:
    terms = _Terms(surface, horizon, reference_date)
    ql, curves, last_day = terms.ql, terms.knots.curves, len(terms.years) - 1
    edges, vols = _cell_vols(surface, terms.knots, last_day, terms.strikes)
    pillars = np.unique(np.geomspace(1, last_day, 24).round()) / 365
    black_vol = ql.BlackVarianceCurve(
        terms.today, terms.dates(pillars), _mesh_vols(surface, pillars), terms.day_count, False
    )
    black_vol.enableExtrapolation()

    def process(market: tuple, local_vol: Any) -> Any:
        handles = (
            ql.BlackVolTermStructureHandle(black_vol),
            ql.LocalVolTermStructureHandle(local_vol),
        )
        return ql.GeneralizedBlackScholesProcess(*market, *handles)

    exported = terms.local_vol(edges, vols)
    spot, dividend, risk_free = market = terms.attach(exported)
    exported.process = exported.cash_process = process(market, exported)
    exported.dividends = ql.DividendSchedule()
    times, amounts = (x[curves.dividends.times <= terms.years[-1]] for x in curves.dividends)
    if len(times) and not curves.proportional:
        days = np.maximum(np.ceil(365 * times - 1e-6), 1).astype(int)
        drops = np.bincount(days, np.log1p(amounts / terms.forwards[days]), last_day + 1)
        yields = terms.discounts * terms.forwards / terms.forwards[0] * np.exp(np.cumsum(drops))
        exported.cash_process = process((spot, terms.curve(yields), risk_free), exported)
        exported.dividends = ql.DividendVector(terms.dates(days / 365), amounts.tolist())
        stand_in = terms.local_vol(
            edges, vols * np.sqrt(_restoring(surface, edges, vols[_STRIKES // 2], drops))
        )
        exported.process = process((spot, dividend, risk_free), stand_in)
    return exported


def _restoring(
    surface: Surfaces, edges: np.ndarray, vols: np.ndarray, drops: np.ndarray
) -> np.ndarray:
    """Each cell's variance over the true one, for a process whose dividends are in its yield.

    A yield shrinks the spot's deviation, which cash does not. What is lost on an ex-date is given
    back by the next expiry.
    """
    totals = np.r_[0.0, surface.smile(edges[1:], np.ones(len(edges) - 1))[0] ** 2 * edges[1:]]
    ends, factors = np.floor(365 * surface.knots.maturities + 1e-6) / 365, np.ones(len(edges) - 1)
    for day in np.flatnonzero(drops):
        start = np.searchsorted(edges, (day - 0.5) / 365) - 1
        end = np.searchsorted(edges, min(ends[ends >= day / 365], default=edges[-1]) - 1e-9)
        factors[start:end] += (
            np.expm1(2 * drops[day]) * totals[start] / (vols**2 * np.diff(edges))[start:end].sum()
        )
    return factors


def export_implied_vols(surfaces: Surfaces, horizon: float | None, reference_date: Any) -> Any:
    some = surfaces.thinned(_MEAN_DRAWS, centred=True)
    terms = _Terms(some, horizon, reference_date)
    years, strikes = _cell_edges(terms.knots, len(terms.years) - 1)[0][1:], terms.strikes[::2]
    t, k = np.broadcast_arrays(years, strikes[:, None] / terms.knots.curves.forward(years))
    vols = some.smile(t.ravel(), k.ravel()).mean(axis=0).reshape(t.shape)
    ql = terms.ql
    axes = terms.today, ql.NullCalendar(), terms.dates(years), strikes.tolist()
    exported = ql.BlackVarianceSurface(*axes, ql.Matrix(vols.tolist()), terms.day_count)
    exported.process = ql.BlackScholesMertonProcess(
        *terms.attach(exported), ql.BlackVolTermStructureHandle(exported)
    )
    return exported


def _cell_edges(knots: Knots, last_day: int) -> tuple[np.ndarray, np.ndarray]:
    """Of cells of whole days, and of the finer ones within which local vol is smooth."""
    parts = np.linspace(np.r_[0.0, knots.maturities[:-1]], knots.maturities, _CELLS_A_ROW + 1)
    nodes = np.union1d(knots.timeline.times, np.r_[parts.ravel(), knots.curves.dividends.times])
    whole = (
        np.floor(365 * knots.maturities + 1e-6),
        np.ceil(365 * knots.curves.dividends.times - 1e-6),
    )
    days = np.r_[nodes * 365, *whole, whole[1] - 1, np.arange(_DAILY), last_day]
    edges = np.unique(np.clip(days.round(), 0, last_day)) / 365
    return edges, np.union1d(edges, nodes[nodes < edges[-1]])


def _cell_vols(
    surface: Surfaces, knots: Knots, last_day: int, strikes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The edges of cells of whole days, and the rms local vol in each, by strike and cell.

    QuantLib's contracts expire on whole days, and its engines sample local vol once a step, so
    they would miss the nights and sessions within a day.
    """
    edges, fine = _cell_edges(knots, last_day)
    t, k = np.broadcast_arrays((fine[1:] + fine[:-1]) / 2, strikes[:, None])
    variances = surface.local_vol(t.ravel(), k.ravel()).reshape(t.shape) ** 2 * np.diff(fine)
    return edges, np.sqrt(
        np.add.reduceat(variances, np.searchsorted(fine, edges[:-1]), 1) / np.diff(edges)
    )


def _mesh_vols(surface: Surfaces, maturities: np.ndarray) -> list[float]:
    """Black vols under which QuantLib's mesh reaches the tails.

    At the implied vol it stops inside a skewed surface's left tail, and prices then miss by more
    than a spread however fine the mesh is.
    """
    t, multiples = maturities[:, None], np.linspace(-4, 4, 33)
    at_the_money = surface.smile(maturities, np.ones(len(t)))[0][:, None]
    reach = np.clip(_MESH_DEVIATIONS * at_the_money * np.sqrt(t) * multiples, -12, 12)
    implied = surface.smile(np.repeat(t, len(multiples)), np.exp(reach).ravel())
    matters = np.abs(reach) < _TAIL_DEVIATIONS * implied.reshape(reach.shape) * np.sqrt(t)
    widest = np.where(matters, np.abs(multiples), 1).max(axis=1)
    return (at_the_money[:, 0] * np.maximum(widest, 1)).tolist()
