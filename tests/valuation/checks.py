"""What must hold on any market: identities between lvgp's routes, and the truth near the bands.

The tests run these on a few random markets, and `benchmarks.markets` on hundreds.
"""

import warnings
from dataclasses import replace

import numpy as np

import lvgp
from lvgp.options.queries import SimulationSettings
from lvgp.surfaces.moves import vol_bump
from lvgp.valuation.estimates import FIGURES, Estimate
from lvgp.valuation.methods import position_values
from lvgp.valuation.positions import Position

DRAWS = 4
FORWARD_ERROR = {"price": 1e-3, "delta": 5e-3, "gamma": 2e-2, "vega": 1e-2}
"""What the manual states for the forward solver, as shares of an at-the-money option's figures."""
STANDARD_ERRORS = 4.5
SETTINGS = SimulationSettings(DRAWS, paths=8192, steps=100)


def fit(market, **options):
    table, given = market.quotes()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return lvgp.calibrate(table, **given, **{"method": "laplace", "progress": False} | options)


def _days(market):
    """An expiry, and a weekday between two others."""
    rng = np.random.default_rng([market.seed, 2])
    place = rng.integers(1, len(market.days))
    between = [d for d in range(*market.days[place - 1 : place + 1])[1:] if (d + 2) % 7 < 5]
    return rng.choice(market.days[1:]), rng.choice(between)


def _barrier(market, maturity):
    """About a deviation under the lowest forward on the way."""
    times = np.linspace(0, maturity, 200)
    lowest = (market.floor(times) + market.risky(times, maturity)).min()
    deviation = np.sqrt(market.clock(maturity, maturity))
    return float(max(lowest * np.exp(-0.8 * deviation), 2.5 * market.floor(0.0)))


def _stated_error(valued):
    """For each figure and draw. As the manual says, a draw may be twice the mesh error off."""
    batches = valued.values.shape[-1]
    scatter = valued.values.std(axis=-1, ddof=1) / np.sqrt(batches) if batches > 1 else 0.0
    estimates = [Estimate.of(valued, figure) for figure in range(len(valued.values))]
    return STANDARD_ERRORS * scatter + np.array(
        [[2 * e.mesh_error + e.step_error] for e in estimates]
    )


def identities(posterior, market):
    """For each identity, the largest gap in any draw over its stated error. One is the limit."""
    maturity = _days(market)[market.seed % 2] / 365
    draws = posterior.surfaces.thinned(DRAWS, centred=True)
    asset, times = draws.underlying(maturity), np.array([maturity])
    strike, money = market.strike(maturity, [-0.6, 0.0]).tolist()
    step = 0.01 * (money - strike)
    knock_out = lvgp.Barrier(money, barrier=_barrier(market, maturity))

    def values(*payoffs, greeks=False, surfaces=draws):
        positions = [Position.of(payoff, maturity, None) for payoff in payoffs]
        found = dict(position_values(surfaces, positions, SETTINGS, greeks))
        return [found[place] for place in range(len(payoffs))]

    put, call, at_the_money, out, knocked_in, note = values(
        lvgp.Vanilla(strike, "put"),
        lvgp.Vanilla(strike),
        lvgp.Vanilla(money),
        knock_out,
        replace(knock_out, kind="down-and-in"),
        # It repays one less a put's worth, so it is that put by the backward solver.
        lvgp.Autocallable(strike=strike, trigger=strike, coupon=0, observations=1, barrier=strike),
        greeks=True,
    )
    scales = np.abs(at_the_money.values[..., 0])
    allowed = np.array(list(FORWARD_ERROR.values()))[:, None] * scales
    discount = posterior.discount(maturity) * draws.discount_ratio(times)[:, 0]
    forward = posterior.forward(maturity) * draws.forward_ratio(times)[:, 0]
    found = {}

    def compare(name, valued, expected, own=allowed):
        gaps = np.abs(valued.values.mean(axis=-1) - expected)
        ratios = gaps / (_stated_error(valued) + own[: len(gaps)])
        for figure, ratio in zip(FIGURES, ratios, strict=False):
            found[f"{name}: {figure}"] = float(ratio.max())

    forward_put, nothing = put.values[..., 0], np.zeros((3, DRAWS))
    cash = np.r_[[strike * discount], nothing]
    compare("backward against forward", note.times(strike), cash - forward_put)
    (simulated,) = values(lambda path: (strike - path.spot[-1]).clip(0), greeks=True)
    compare("paths against forward", simulated, forward_put)
    (simulated,) = values(lambda path: knock_out(path))
    compare("a barrier by paths", simulated, out.values[:1, :, 0], allowed + _stated_error(out))

    curves = asset.knots.curves
    risky = forward - curves.floor(maturity) * forward / posterior.forward(maturity)
    delta = discount * risky / (curves.spot - curves.floor(0.0))
    parity = np.r_[[discount * (forward - strike), delta], nothing[1:]]
    compare("parity", call.plus(put.times(-1)), parity, 1e-4 * scales)
    compare("in and out", out.plus(knocked_in), at_the_money.values[..., 0], 1e-9 * scales)

    digital, swap, above, below = values(
        lvgp.Digital(strike, "put"),
        lvgp.VarianceSwap(),
        lvgp.Vanilla(strike + step, "put"),
        lvgp.Vanilla(strike - step, "put"),
    )
    spread = (above.values - below.values)[..., 0] / (2 * step)
    compare(
        "a digital against a spread", digital, spread, FORWARD_ERROR["delta"] / 2 * discount[None]
    )
    if not curves.floor(0.0):
        x = np.sqrt(market.clock(maturity, maturity)) * np.sinh(np.linspace(-9, 7, 1601))
        x = x[(x > -15) & (x < 8)]
        parts = asset.time_values(0 * x + maturity, np.exp(x)) * np.exp(-x) * np.gradient(x)
        parts *= 2 * discount[:, None] / maturity
        # A strip ends, and a wing can go on. What its last fifth holds stands for each further one.
        cut_off = 3 * np.abs(parts[:, x < -12].sum(axis=1))
        strip = parts.sum(axis=1)[None]
        own = 2 * FORWARD_ERROR["price"] * strip + cut_off
        compare("a variance swap against its strip", swap, strip, own)

    higher = np.log(np.exp(asset.latent) + vol_bump(asset.knots, maturity))
    (bumped,) = values(lvgp.Vanilla(strike, "put"), surfaces=replace(asset, latent=higher))
    compare("vega against bumped knots", bumped, forward_put[:1] + forward_put[3:], allowed[3:])
    return found


def answers(posterior, market):
    """Rows of what was asked, how many widths the truth is outside the band, and any warnings."""
    for place, day in zip(("at an expiry", "between expiries"), _days(market), strict=True):
        t = day / 365
        low, money, high = market.strike(t, [-1.5, 0.0, 1.0]).tolist()
        low, barrier = max(low, 3 * float(market.floor(t))), _barrier(market, t)
        asked = [
            ("vanilla", lvgp.Vanilla(low, "put"), market.price(t, low, False)),
            ("vanilla", lvgp.Vanilla(money), market.price(t, money, True)),
            ("vanilla", lvgp.Vanilla(high), market.price(t, high, True)),
            ("digital", lvgp.Digital(money, "put"), market.digital_put(t, money)),
            (
                "barrier",
                lvgp.Barrier(money, barrier=barrier),
                market.down_and_out_call(t, money, barrier),
            ),
        ]
        if not market.floor(0.0):
            asked.append(("variance swap", lvgp.VarianceSwap(), market.variance_swap(t)))
        for name, payoff, truth in asked:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                found = lvgp.exotic(posterior, payoff, t, greeks=False, progress=False)
            low_end, high_end = found["price_low"], found["price_high"]
            outside = max(low_end - truth, truth - high_end, 0) / (high_end - low_end)
            yield {
                "contract": name,
                "place": place,
                "outside": float(outside),
                "error": float(found["price"] / truth - 1),
                "warnings": found["warnings"],
            }
