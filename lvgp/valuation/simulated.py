"""Payoffs by Monte Carlo, with every draw on the same random numbers."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvgp.errors import InputError
from lvgp.model.knots import Knots
from lvgp.pricing.monte_carlo import Grid, bridged, quasi_normals, simulate
from lvgp.pricing.payoffs import Path
from lvgp.runtime import computing
from lvgp.settings import SimulationSettings
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.knot_draws import evenly
from lvgp.surfaces.moves import delta_and_gamma, spot_move, vol_bump
from lvgp.valuation.estimates import Valued

_MIN_BATCHES, _BATCH_PAIRS, _DRAWS_AT_ONCE = 16, 256, 50
_PARTS, _CHECKED_DRAWS = 4, 2
"""The time step's bias is measured on this many draws, with each step cut into that many parts."""
_BIAS_OVER_CHANGE = 2 * 1.25
"""A maximum or a touch errs as the root of the step, which is the slowest of the usual orders, so a
quarter of the step removes half of its bias. The second factor is a margin for higher terms."""
_CONTROLS = np.array([-1.5, 0.0, 1.5])
"""Strikes of puts, in deviations. They are bounded at any vol, and the solver has their prices."""


def batches_of(paths: int) -> tuple[int, int]:
    """The number of batches, and of antithetic pairs in each."""
    batches = max(_MIN_BATCHES, -(-paths // (2 * _BATCH_PAIRS)))
    return batches, -(-paths // (2 * batches))


def step_times(
    knots: Knots, maturity: float, steps: int, payoff: object, dates: Sequence[float] = ()
) -> np.ndarray:
    """Even in trading time, with `dates`, the fixings, the ex-dates and the ends of the rows."""
    total, fixings = float(knots.timeline.elapsed(maturity)), getattr(payoff, "fixings", None) or 1
    trading = np.r_[np.linspace(0, total, steps + 1), spot_move(knots, maturity).duration]
    ex_dates = np.outer(knots.curves.dividends.times, [1 - 1e-6, 1 + 1e-6]).ravel()
    rows = knots.extended(total).maturities
    times = np.r_[knots.timeline.calendar_time(trading), rows, ex_dates, dates]
    shares = np.r_[np.minimum(times / maturity, 1), np.linspace(0, 1, fixings + 1)]
    return maturity * np.unique(shares.round(9))


class _Sums(NamedTuple):
    """Of the payoff and the controls. The scenarios are today's, down, up and a higher vol."""

    means: Float[np.ndarray, "draws batches scenarios 1+controls"]
    covariance: Float[np.ndarray, "1+controls 1+controls"]  # In today's scenario.


def _run(
    surfaces: Surfaces,
    payoff: Callable[[Path], Array],
    times: np.ndarray,
    normals: Callable[[], Iterable[np.ndarray]],
    greeks: bool,
) -> _Sums:
    """Simulate on `times`. Each call of `normals` gives the same batches."""
    knots, curves, maturity = surfaces.knots, surfaces.knots.curves, float(times[-1])
    trading, move = knots.timeline.elapsed(times), spot_move(knots, maturity)
    forwards, k = curves.path(times, maturity), _control_strikes(knots, maturity)
    width = knots.vol * np.sqrt(trading[-1])
    grid = Grid(times, width, curves.floor(times) / forwards, move.share_of_steps(trading).round())
    starts = 0.0, move.reversed().log_ratio(knots), move.log_ratio(knots), 0.0
    bumps = np.c_[starts, [0.0, 0.0, 0.0, vol_bump(knots, maturity)]][: 4 if greeks else 1]

    @jax.jit
    def run(tables: tuple, normals: Array) -> tuple:
        def scenarios(table: tuple) -> tuple:
            own_forwards, deviations, roots = table

            def bumped(bump: Array) -> tuple:
                shifted = deviations + bump[1] * roots[:, None]
                paid, last = simulate(payoff, grid, own_forwards, shifted, normals, bump[0])
                puts = jnp.maximum(k[:, None] - last[None] / forwards[-1], 0)
                both = jnp.concatenate([paid[None], puts])
                pairs = (both[:, : len(last) // 2] + both[:, len(last) // 2 :]) / 2
                return both.mean(axis=1), jnp.cov(pairs, bias=True)

            return jax.lax.map(bumped, bumps)

        return jax.lax.map(scenarios, tables)

    parts = []
    with computing():
        for chunk in surfaces.chunks(_DRAWS_AT_ONCE):
            deviations = np.sqrt(chunk.step_variances(times, grid.log_moneyness()))
            roots = np.sqrt(np.diff(chunk.elapsed(times)).clip(0))
            tables = jax.device_put(
                (forwards * chunk.path_ratio(times, maturity), deviations, roots)
            )
            found = [jax.device_get(run(tables, batch)) for batch in normals()]
            parts.append([np.stack(x, axis=1) for x in zip(*found, strict=True)])
    means, covariances = map(np.concatenate, zip(*parts, strict=True))
    if not np.isfinite(means).all():
        raise InputError("The payoff is not finite on some paths; check its formula.")
    return _Sums(means, covariances[:, :, 0].mean(axis=(0, 1)))


def _control_strikes(knots: Knots, maturity: float) -> np.ndarray:
    return np.exp(_CONTROLS * knots.vol * np.sqrt(knots.timeline.elapsed(maturity)))


def _with_shorter_steps(knots: Knots, times: np.ndarray) -> np.ndarray:
    trading = knots.timeline.elapsed(times)
    within = trading[:-1, None] + np.diff(trading)[:, None] * np.arange(1, _PARTS) / _PARTS
    inner = np.clip(knots.timeline.calendar_time(within), times[:-1, None], times[1:, None])
    return np.r_[np.c_[times[:-1], inner].ravel(), times[-1]]


def simulated_values(
    surfaces: Surfaces,
    payoff: Callable[[Path], Array],
    times: np.ndarray,
    settings: SimulationSettings,
    greeks: bool,
    *,
    checks_steps: bool = True,
) -> Valued:
    """Simulate under the draws of one asset, on `times`, of which the last is the maturity."""
    knots, maturity = surfaces.knots, float(times[-1])
    batches, pairs = batches_of(settings.paths)

    def normals() -> Iterator[np.ndarray]:
        rng = np.random.default_rng(settings.seed)
        return (quasi_normals(rng, len(times) - 1, pairs) for _ in range(batches))

    def finer_normals() -> Iterator[np.ndarray]:
        rng = np.random.default_rng([settings.seed, _PARTS])
        return (bridged(rng, batch, _PARTS) for batch in normals())

    means, covariance = _run(surfaces, payoff, times, normals, greeks)
    k = _control_strikes(knots, maturity)
    t = np.full(len(k), maturity)
    exact = surfaces.values(t, k, False).price / surfaces.discount_ratio(t)
    slopes = np.linalg.lstsq(covariance[1:, 1:], covariance[1:, 0], rcond=1e-8)[0]
    discounts = knots.curves.discount(maturity) * surfaces.discount_ratio(t[:1])
    step = spot_move(knots, maturity).share * float(knots.curves.path(0.0, maturity))

    def figures_of(means: np.ndarray, draws: np.ndarray | slice) -> np.ndarray:
        figures = [means[:, :, 0, 0] - (means[:, :, 0, 1:] - exact[draws, None]) @ slopes]
        if greeks:
            centre, down, up, higher = np.moveaxis(means[..., 0], -1, 0)
            figures += [*delta_and_gamma(down, centre, up, step), higher - centre]
        return np.array(figures) * discounts[draws]

    values = figures_of(means, slice(None))
    valued = Valued(values, np.zeros(len(values)), np.full((len(values), batches), np.nan))
    if not checks_steps:
        return valued
    some = evenly(len(surfaces), _CHECKED_DRAWS)
    shorter = _with_shorter_steps(knots, times)
    try:
        finer = _run(surfaces.take(some), payoff, shorter, finer_normals, greeks).means
    except (TypeError, ValueError):
        # The payoff was written for one number of steps. Callers say that its bias is unknown.
        return valued
    change = (values[:, some] - figures_of(finer, some)).mean(axis=1)
    return valued._replace(step_bias=_BIAS_OVER_CHANGE * change)
