"""Everything about a fit that is settled before the surface: quotes, clock, knots and priors."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray, Operand
from lvgp.errors import InputError
from lvgp.market.american import rate_response
from lvgp.market.calendars import NONE
from lvgp.market.curves import Curves
from lvgp.market.days import Schedule
from lvgp.market.quotes import Quotes
from lvgp.market.timeline import Timeline
from lvgp.model.carry import antithetic_normals, learn_carry
from lvgp.model.clock import Announcement, announcements, at_the_money, learn_clock
from lvgp.model.knots import Frame, Knots, Ranges, risky_logs
from lvgp.model.layouts.futures import FuturesKnots
from lvgp.model.maturity_effect import deliveries_of, learn_maturity_effect
from lvgp.model.noise import learn_errors, noise_range, noise_scales, with_rounding
from lvgp.model.payouts import on_the_risky_part, risky_speeds, with_dividend_form
from lvgp.model.presets import PRESETS
from lvgp.options.limits import MAX_KNOTS
from lvgp.options.model import ModelSettings
from lvgp.untyped import JsonObject
from lvgp.venues.record import AMERICAN

_MIN_QUOTES = 3


@dataclass(frozen=True)
class Design:
    """All that is settled before the surface is fitted."""

    settings: ModelSettings
    quotes: pd.DataFrame
    """The quotes to fit, with a `noise_scale` column."""
    left_out: dict[str, int]  # How many clean quotes are not fitted, by reason.
    knots: Knots
    ranges: Ranges  # The ends of each hyperparameter's prior.
    correlation: float
    """Between the errors of quotes at neighbouring strikes."""
    findings: JsonObject  # What was learnt of the clock, the carry and the errors, for the record.
    start: NDArray | None = None
    """Knot values from which to search for the mode, if any are known."""
    guess: Mapping[str, Operand] = field(default_factory=dict)
    """Hyperparameters from which to search, where the quotes show any before the fit."""


def design_fit(
    quotes: pd.DataFrame,
    settings: ModelSettings,
    like: Knots | None = None,
    *,
    draft: bool = False,
) -> Design:
    """Select quotes and lay out knots. With `like`, they keep that earlier date's layout.

    A `draft` serves a rough mode and no bands, so it learns less of the clock and the errors.
    """
    preset = PRESETS[settings.preset]
    layout = type(like) if like else preset.layout(bool(quotes["futures"].iloc[0]))
    table = pd.DataFrame(quotes).sort_values(["maturity", "strike", "type"], ignore_index=True)
    used, reason = preset.select(table, settings)
    if len(used) < _MIN_QUOTES or used["strike"].nunique() < 2:
        raise InputError(
            f"Only {len(used)} quotes at {used['strike'].nunique()} strikes are usable; a fit "
            f"needs {_MIN_QUOTES} quotes at two strikes. `lvgp quotes` shows what was dropped."
        )
    has_spreads = bool(((used["ask"] - used["bid"]) > 0).mean() >= 0.5)
    kind = settings.noise_scale or preset.noise_scale(has_spreads)
    if kind == "spread" and not has_spreads:
        raise InputError("--noise-scale is 'spread', but most quotes have none; use 'vega'.")
    used = used.reset_index(drop=True)
    used = used.assign(noise_scale=noise_scales(used, kind))

    asked = isinstance(quotes, Quotes) and "calendar" in quotes.reading.options
    calendar = table["calendar"][0] if layout.follows_the_market or asked else NONE
    deliveries = None
    if layout is FuturesKnots:
        deliveries = deliveries_of(table)[np.unique(used["maturity"])].to_numpy()
    schedule = Schedule(table["stamp"][0], calendar)
    reading = getattr(quotes, "reading", None)
    zone, order = (reading.zone, reading.options.get("date_order")) if reading else ("", None)
    known = announcements(settings.event, schedule, zone, order)
    curves, timeline, findings = _times(
        table, used, schedule, known, settings, layout, deliveries, draft
    )
    vol = at_the_money_vol(used, timeline)
    x = risky_logs(curves, used)
    input_vol = like.input_vol if like and like.keeps_its_scaling else vol
    frame = Frame(curves, timeline, vol, input_vol, (x.min(), x.max()))
    knots = layout.lay_out(used, frame, settings, like)
    if isinstance(knots, FuturesKnots) and deliveries is not None:
        rng = np.random.default_rng(0)
        effect = learn_maturity_effect(rng, at_the_money(used), deliveries, timeline.elapsed)
        knots = replace(knots, effect=effect)
        findings["maturity_effect"] = effect.summary()
    if knots.shape[0] * knots.shape[1] > MAX_KNOTS:
        raise InputError(
            f"{knots.shape[0]} x {knots.shape[1]} knots are past the limit of {MAX_KNOTS:,}; "
            "lower --strike-knots or --maturity-knots."
        )
    correlation = 0.0
    scatter = None
    if layout.follows_the_market and not draft:
        correlation, rounding, scatter = learn_errors(used, knots, spreads=kind == "spread")
        used["noise_scale"] = with_rounding(used["noise_scale"].to_numpy(), rounding)
        findings["error_rounding"] = rounding
    noise = (
        knots.spread_noise_range(scatter)
        if kind == "spread"
        else noise_range(kind, curves.spot, used)
    )
    ranges = {**knots.ranges(), "noise": noise}
    left_out = {str(why): int(n) for why, n in reason[reason != ""].value_counts().items()}
    findings |= {"calendar": calendar, "error_correlation": correlation}
    if len(curves.dividends.times):
        findings["dividend_form"] = "proportional" if curves.proportional else "cash"
    settings = replace(settings, noise_scale=kind)
    guess = {"noise": scatter} if scatter else {}
    return Design(settings, used, left_out, knots, ranges, correlation, findings, guess=guess)


def _times(
    table: pd.DataFrame,
    used: pd.DataFrame,
    schedule: Schedule,
    known: list[Announcement],
    settings: ModelSettings,
    layout: type[Knots],
    deliveries: NDArray | None,
    draft: bool,
) -> tuple[Curves, Timeline, JsonObject]:
    """Learn the forward and the clock between the expiries. Also return what was found."""
    curves = with_dividend_form(Curves.from_quotes(table), used)
    if not (layout.follows_the_market or known or schedule.calendar != NONE):
        return (
            curves,
            Timeline.even(),
            {"clock": {}, "events": [], "forward_steps": [], "events_unused": list(settings.event)},
        )
    # These draws are part of the model, so they do not depend on the sampler's seed.
    rng = np.random.default_rng(0)
    known = [event for event in known if event.end <= used["maturity"].max() + 1e-7]
    unused = sorted(set(settings.event) - {event.label for event in known})
    edges = np.ravel([event[1:] for event in known])
    edges = edges[np.abs(edges[:, None] - curves.maturities).min(axis=1) > 1e-7]
    nodes = schedule.nodes(np.r_[curves.maturities, edges])
    risky = on_the_risky_part(used, curves)
    speeds = risky_speeds(curves, (nodes[1:] + nodes[:-1]) / 2)
    clock = learn_clock(
        rng, risky, schedule, nodes, known, speeds=speeds, deliveries=deliveries, draft=draft
    )
    sds = table.groupby("maturity")["forward_sd"].median().to_numpy()
    carry = learn_carry(rng, curves, sds, schedule, nodes)
    leads = clock.leads
    errors = carry.errors
    rates = np.zeros(1)
    if (rate_sd := float(table["rate_sd"][0])) > 0 and table["exercise"][0] == AMERICAN:
        # The same American prices, at another rate, imply other forwards and variances.
        scores = antithetic_normals(rng, 1)
        forwards, variances = (
            scores * np.interp(nodes, np.r_[0.0, curves.maturities], np.r_[0.0, response])
            for response in rate_response(table, curves, rate_sd)
        )
        leads = (clock.trading + leads) * np.exp(variances) - clock.trading
        errors = (1 + errors) * np.exp(forwards) - 1
        rates = rate_sd * scores[:, 0]
    leads, errors = (bank.astype(np.float32) for bank in (leads, errors))
    findings = {
        "clock": clock.weights,
        "events": clock.events,
        "forward_steps": carry.steps,
        "events_unused": unused,
    }
    return carry.curves, Timeline(nodes, clock.trading, leads, errors, rates), findings


def at_the_money_vol(quotes: pd.DataFrame, timeline: Timeline | None = None) -> float:
    """Return the median over expiries of the implied vol at the forward.

    With a `timeline` it is annualised on trading time.
    """
    vols = [
        np.interp(1.0, expiry["strike"] / expiry["forward"], expiry["implied_vol"])
        * (np.sqrt(t / timeline.elapsed(t)) if timeline else 1.0)
        for t, expiry in quotes[quotes["implied_vol"] > 0].groupby("maturity")
    ]
    return float(np.median(vols))
