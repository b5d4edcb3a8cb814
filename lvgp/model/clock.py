"""Trading time, learnt from a chain: its mean, its draws between expiries, and its events.

Quotes fix each interval's variance and say nothing of when it accrues. Each draw therefore shares
it among the interval's days in a way of its own, and no price at an expiry changes.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.errors import InputError, worded
from lvgp.files.dates import option_date, parse_stamp, zone_letters
from lvgp.files.numbers import number
from lvgp.market import black
from lvgp.market.calendars import NEW_YORK, sessions
from lvgp.market.days import Days, Schedule
from lvgp.market.timing import time_after, years_between
from lvgp.market.venue import is_own_zone, on_wall_clock
from lvgp.model.term_structure import (
    BANK,
    DEGREES,
    Intervals,
    draw_holidays,
    holiday_shift,
    residuals,
    sample_weights,
    stratified,
)
from lvgp.options.limits import MAX_MATURITY
from lvgp.untyped import JsonObject
from lvgp.venues.record import WEEKDAYS

_EVENT_SCORE = 3.0  # An implied event stands this many sds above an ordinary interval.
_EVENT_DAYS = 0.75  # It also adds at least this many days of variance.
_QUIETEST = 0.02
"""The least share of its usual variance that a cell keeps."""
_LARGEST_LOG_WEIGHT = 2.0  # Bounds the log of a day's random weight.
_NEW_YORKS = 0.6  # On an unknown exchange, the chance of a holiday on one of New York's.
_OTHER_DAYS = 0.015  # Its chance on any other weekday.
_HOUR = 1 / 365 / 24  # In years.
_NEAR = 0.4  # In deviations. Quotes this near the forward give the variance at the money.
_USUAL_HALF_SPREAD = 0.01  # As a share of the vol, for a quote that has no spread.


class Announcement(NamedTuple):
    """A known event, between two times in years."""

    label: str
    start: float
    end: float


class Clock(NamedTuple):
    """Trading time on a chain's nodes, in years of ordinary days."""

    trading: Float[NDArray, " nodes"]  # The mean over draws.
    leads: Float[NDArray, "bank nodes"]  # Each draw's time less the mean. It is zero at expiries.
    weights: dict[str, float]  # Of a night and a shut day, for the record.
    events: list[JsonObject]  # The known and the implied events, for the record.


def announcements(
    given: Sequence[str], schedule: Schedule, zone: str = "", date_order: str | None = None
) -> list[Announcement]:
    """Read the `--event` options. Those that have passed are left out.

    A time means the hour from it, and a bare date the day that ends at its close.

    A time that names its zone is moved to the market's `zone`.
    """
    found = []
    stamp = schedule.stamp
    for label in given:
        if 0 < (years := number(label)) <= MAX_MATURITY:
            found.append(Announcement(label, years - _HOUR, years))
            continue
        when = option_date("--event", label, date_order)
        if stamp is pd.NaT:
            raise InputError(f"--event {label} needs a quote date; pass --date, or give years.")
        offset = parse_stamp(label, date_order).utcoffset()
        if offset is None and when == when.normalize():
            known = sessions(schedule.calendar, stamp.year)
            close = (known.closes - known.days)[known.on_or_before(when)]
            end = years_between(stamp, when + close)
            found.append(Announcement(label, end - 1 / 365, end))
            continue
        if offset is not None and not is_own_zone(zone_letters(label), zone, when.year):
            when = on_wall_clock(pd.Series([when]), pd.Series([offset]), zone)[0]
            if not zone:
                message = (
                    f"The market's zone is not known, so --event {label} is taken as {when:%H:%M} "
                    "on a clock that closes at 16:00. --calendar names the market."
                )
                warnings.warn(worded(message), UserWarning, stacklevel=1)
        start = years_between(stamp, when)
        found.append(Announcement(label, start, start + _HOUR))
    return [event._replace(start=max(event.start, 0.0)) for event in found if event.end > 1e-6]


def at_the_money(quotes: pd.DataFrame) -> tuple[NDArray, NDArray, NDArray]:
    """Return the expiries, and at each the total variance at the forward and its sd.

    A parabola is fitted to the log deviations of the nearest quotes, weighted by their spreads.
    """
    x = np.log(quotes["strike"] / quotes["forward"]).to_numpy()
    t = quotes["maturity"].to_numpy()
    vol = quotes["implied_vol"].to_numpy()
    deviation = vol * np.sqrt(t)
    price_per_log_vol = (
        black.vega(np.exp(x), deviation) * deviation * (quotes["forward"] * quotes["discount"])
    )
    half = (
        ((quotes["ask"] - quotes["bid"]) / 2 / np.maximum(price_per_log_vol, 1e-300))
        .fillna(_USUAL_HALF_SPREAD)
        .to_numpy()
    )
    expiries = np.unique(t)
    rows = []
    for expiry in expiries:
        here = np.flatnonzero(t == expiry)
        here = here[np.argsort(np.abs(x[here]), kind="stable")]
        y = x[here] / deviation[here[0]]
        near = np.exp(-0.5 * (y / max(_NEAR, abs(y[:4]).max())) ** 2) / np.maximum(half[here], 1e-3)
        line = np.polynomial.polynomial.polyvander(y, min(2, len(np.unique(y)) - 1)) * near[:, None]
        level = np.linalg.lstsq(line, np.log(deviation[here]) * near)[0][0]
        # Far from any quote, the fitted curve is trusted no further than the skew could go.
        reach = 0.1 * abs(y[0]) + 0.02
        level = np.clip(level, *(np.log(deviation[here[0]]) + np.array([-3, 3]) * reach))
        error = np.hypot(0.2 * np.median(half[here[:5]]), 0.02 * max(abs(y[0]) - 0.3, 0)) + 2e-4
        rows.append((np.exp(2 * level), 2 * min(error, 0.5) * np.exp(2 * level)))
    variance, error = np.array(rows).T
    return expiries, variance, error


def learn_clock(
    rng: np.random.Generator,
    quotes: pd.DataFrame,
    schedule: Schedule,
    nodes: NDArray,
    known: Sequence[Announcement],
    *,
    speeds: Float[NDArray, "bank cells"],
    deliveries: NDArray | None = None,
    draft: bool = False,
) -> Clock:
    """Learn trading time on `nodes`, which include the expiries and the known events' ends.

    `speeds` tilt each draw's variance among the cells between two expiries. `deliveries` tell the
    expiries' futures apart, if each has its own.
    """
    ends, variance, error = at_the_money(quotes)
    gain_error = np.hypot(error, np.r_[0.0, error[:-1]])
    if deliveries is not None:
        # What one future has over the one before may be its own, and not the calendar's.
        is_new = np.diff(deliveries, prepend=deliveries[0]) > 0
        change = np.abs(np.diff(np.log(variance / ends), prepend=np.log(variance / ends)[0]))
        gain_error = np.hypot(gain_error, is_new * change[is_new].max(initial=0.0) * variance)
    edges = np.searchsorted(nodes, np.append(0.0, ends))
    middles = (nodes[1:] + nodes[:-1]) / 2
    counts = schedule.days(nodes)
    # An event whose window holds an expiry comes after it, as earnings do after the close.
    windows = [np.flatnonzero((middles > e.start) & (middles < e.end)) for e in known]
    owners = np.array([np.searchsorted(edges, w[-1], "right") - 1 for w in windows], int)
    holiday_odds = _holiday_chances(schedule, nodes)
    data = Intervals(
        ends,
        np.diff(variance, prepend=0),
        gain_error,
        Days(*(np.diff(count[edges]) for count in counts)),
        np.isin(np.arange(len(ends)), owners),
        np.diff(np.r_[0.0, np.cumsum(holiday_odds)][edges]),
    )
    weights = sample_weights(rng, data, draft=draft)
    days = weights.days(Days(*map(np.diff, counts)))
    # Each interval's variance departs from its days' by a ratio, which is shrunk towards one.
    e, scatter, blur = residuals(weights, data)
    holiday = draw_holidays(rng, weights, data)
    shift = holiday * holiday_shift(weights, data)
    e = e - shift
    score = e / np.sqrt(scatter + blur)
    # The larger a residual, the more surely it is the market's and not the quotes'.
    heavy = scatter * (DEGREES + score**2) / DEGREES
    ratio = np.exp(e * np.where(data.has_event, e > 0, heavy / (heavy + blur)))

    # The mean has each day at its expected weight, and the draws scatter about it.
    # A large residual of heavy-tailed days is mostly one day's. Else it shows that all scatter.
    alone = rng.uniform(size=e.shape) < score**2 / (DEGREES + score**2)
    mixing = (DEGREES + np.where(alone | data.has_event, 0, score**2)) / rng.chisquare(
        DEGREES + 1, e.shape
    )
    mixing = np.c_[
        np.repeat(mixing, np.diff(edges), 1),
        DEGREES / rng.chisquare(DEGREES, (BANK, len(middles) - edges[-1])),
    ]
    steps = np.stack([days, days * _day_weights(rng, weights.scatter(middles) * mixing**0.5, days)])
    level = weights.level(middles) * speeds
    moves = np.zeros(len(ends))
    # steps[0] is for the mean and steps[1] for the draws. Within each interval both are scaled to
    # its length, after any holiday, event or lone busy day has been put in its cell.
    for i, cells in enumerate(itertools.starmap(slice, itertools.pairwise(edges.tolist()))):
        ordinary = days[:, cells].sum(axis=1, keepdims=True)
        usual = steps[..., cells] * level[:, cells]
        usual *= ordinary / usual.sum(axis=-1, keepdims=True)
        lost = -np.expm1(shift[:, i : i + 1]) * ordinary
        usual[1] = _on_one_day(rng, usual[1], holiday_odds[cells] + 1e-12, -lost, holiday[:, i])
        excess = (ratio[:, i : i + 1] - 1) * (ordinary - lost)
        moves[i] = np.mean(excess * weights.level(data.middles[i : i + 1]))
        own = [
            w[w >= cells.start] - cells.start
            for w, o in zip(windows, owners, strict=True)
            if o == i
        ]
        if own:
            shares = rng.dirichlet(np.ones(len(own)), BANK)
            for window, share in zip(own, shares.T, strict=True):
                widths = np.diff(nodes)[cells][window]
                usual[..., window] += excess * share[:, None] * widths / widths.sum()
        else:
            usual[1] = _on_one_day(rng, usual[1], days[:, cells], excess, alone[:, i])
        length = np.mean(ordinary - lost + excess)
        steps[..., cells] = usual * length / usual.sum(axis=-1, keepdims=True)

    year = weights.days(schedule.days(np.ones(1))).mean()
    mean = np.r_[0.0, np.cumsum(steps[0].mean(axis=0))] / year
    leads = np.pad(np.cumsum(steps[1], axis=1), [(0, 0), (1, 0)]) / year - mean
    leads[:, edges] = 0
    added = ((ratio - 1) * weights.days(data.days)).mean(axis=0)
    notable = (np.median(score, axis=0) > _EVENT_SCORE) & (added > _EVENT_DAYS)
    events = [
        _event(
            schedule,
            ends,
            i,
            moves[i],
            added[i],
            [k.label for k, o in zip(known, owners, strict=True) if o == i],
        )
        for i in np.flatnonzero(notable | data.has_event).tolist()
    ]
    figures = {"night": weights.night, "shut_day": weights.shut} if counts.shut.any() else {}
    figures["daily_scatter"] = np.exp(weights.parameters[:, 2])
    return Clock(mean, leads, {name: float(x.mean()) for name, x in figures.items()}, events)


def _holiday_chances(schedule: Schedule, nodes: NDArray) -> NDArray:
    """Return each cell's chance of a holiday that the calendar does not know."""
    if schedule.calendar != WEEKDAYS:
        return np.zeros(len(nodes) - 1)
    usual, open_there = (
        np.diff(s.days(nodes).session) for s in (schedule, Schedule(schedule.stamp, NEW_YORK))
    )
    return _OTHER_DAYS * usual + _NEW_YORKS * np.maximum(usual - open_there, 0)


def _day_weights(rng: np.random.Generator, scatter: NDArray, days: NDArray) -> NDArray:
    """Draw a lognormal weight, of mean one, for each cell of so many `days`."""
    logs = scatter / np.sqrt(np.maximum(days, 0.25)) * rng.standard_normal(days.shape)
    logs = np.clip(logs, -_LARGEST_LOG_WEIGHT, _LARGEST_LOG_WEIGHT)
    return np.exp(logs) / np.exp(logs).mean(axis=0)


def _on_one_day(
    rng: np.random.Generator,
    steps: NDArray,
    odds: NDArray,
    excess: NDArray,
    alone: NDArray,
) -> NDArray:
    """Add `excess` to one cell, chosen by its `odds`, in the draws that are `alone`."""
    running = np.cumsum(odds, axis=-1)
    cell = (running < stratified(rng, 1) * running[..., -1:]).sum(axis=1)
    there = steps[np.arange(BANK), cell]
    steps[np.arange(BANK), cell] = np.maximum(there + alone * excess[:, 0], _QUIETEST * there)
    return steps


def _event(
    schedule: Schedule, ends: NDArray, index: int, variance: float, days: float, known: list[str]
) -> JsonObject:
    """Describe for the record an event that adds `variance` to the interval at `index`."""
    span = [float(np.r_[0.0, ends][index]), float(ends[index])]
    dates = (
        [None] * 2
        if schedule.stamp is pd.NaT
        else time_after(schedule.stamp, span).strftime("%Y-%m-%d")
    )
    return {
        "start": span[0],
        "end": span[1],
        "start_date": dates[0],
        "end_date": dates[1],
        "implied_move": float(np.sqrt(max(variance, 0.0))),
        "extra_days": float(days),
        "known": known,
    }
