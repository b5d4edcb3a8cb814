"""Each contract at a flat vol, against a closed form, QuantLib or a plain simulation."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

import lvgp
from lvgp.contracts.paths import Paths
from lvgp.market.curves import Dividends
from lvgp.pricing.particles import stochastic_vol_paths
from lvgp.pricing.random_numbers import normal_blocks
from lvgp.valuation.model_risk.leverage import LOCAL_VOL, factor_on, single_precision
from lvgp.valuation.path_grid import PathGrid
from lvgp.valuation.positions import Position
from lvgp.valuation.tally import Controls, present_values
from tests.references.american import TODAY, flat_process
from tests.support import fitted_case, held_flat

QUIET = {"draws": 2, "steps": 24, "greeks": False, "progress": False}
RATE, YIELD, VOL = 0.03, 0.015, 0.2
DATES = np.array([0.02, 0.27, 0.52, 0.77])
NOTE = {"strike": 4000, "trigger": 4000, "coupon": 0.02, "observations": DATES, "barrier": 3400}


@pytest.fixture
def flat(posterior):
    return held_flat(posterior)


def exact_spots(dates, count=400_000, spot=4000, vol=VOL, carry=RATE - YIELD):
    """Return the spots (dates, paths), with today's first."""
    spans = np.diff(dates, prepend=0)[:, None]
    normals = np.random.default_rng(0).standard_normal((len(dates), count))
    moves = (carry - vol**2 / 2) * spans + vol * np.sqrt(spans) * normals
    return spot * np.exp(np.cumsum(np.r_[0 * moves[:1], moves], axis=0))


def assert_agrees(found, paid):
    error = np.hypot(paid.std() / np.sqrt(len(paid)), found["price_mc_error"])
    assert abs(found["price"] - paid.mean()) < 3.5 * error < 0.02 * abs(paid.mean())


def black(maturity, strike, is_call=True):
    """Return the price on a spot of one."""
    terms = {"forward": np.exp((RATE - YIELD) * maturity), "discount": np.exp(-RATE * maturity)}
    return float(lvgp.black_price(VOL, maturity, strike, is_call=is_call, **terms))


def note_by_hand(triggers=(4000,) * 4, coupon_barrier=None, memory=False, owed=0, is_hit=False):
    spots = exact_spots(DATES)[1:]
    is_high = spots >= np.array(triggers)[:, None]
    last = np.where(is_high.any(axis=0), is_high.argmax(axis=0), 3)
    discounts, periods = np.exp(-RATE * DATES), np.arange(1, 5)[:, None]
    kept = np.where(is_hit | (spots[-1] < 3400), np.minimum(spots[-1] / 4000, 1), 1)
    principal = discounts[last] * np.where(is_high.any(axis=0), 1, kept)
    if coupon_barrier is None:
        return principal + is_high.any(axis=0) * discounts[last] * 0.02 * (last + 1 + owed)
    pays = (spots >= coupon_barrier) & (periods <= last + 1)
    paid_so_far = np.maximum.accumulate(pays * (periods + owed), axis=0)
    coupons = np.diff(paid_so_far, axis=0, prepend=0) if memory else pays
    return principal + 0.02 * discounts @ coupons


STEPPED = 4400, 4200, 4000, 3600
NOTES = {
    "listed dates": ({}, {}),
    "coupons owed": ({"coupons_owed": 4}, {"owed": 4}),
    "dates that have passed": (
        {"observations": np.r_[-0.48, -0.23, DATES], "trigger": [9000, 9000, *STEPPED]},
        {"owed": 2, "triggers": STEPPED},
    ),
    "a coupon barrier": (
        {"coupon_barrier": 3900, "trigger": STEPPED},
        {"coupon_barrier": 3900, "triggers": STEPPED},
    ),
    "memory": (
        {"coupon_barrier": 4050, "memory": True, "coupons_owed": 3, "trigger": STEPPED},
        {"coupon_barrier": 4050, "memory": True, "owed": 3, "triggers": STEPPED},
    ),
    "knocked in": ({"knocked_in": True, "kind": "continuous"}, {"is_hit": True}),
}


@pytest.mark.parametrize("name", NOTES)
def test_notes(flat, name):
    terms, by_hand = NOTES[name]
    found = lvgp.exotic(flat, lvgp.Autocallable(**NOTE | terms), **QUIET)
    assert found["maturity"] == 0.77
    assert_agrees(found, note_by_hand(**by_hand))


def test_a_barrier_is_watched_only_on_its_dates_to_come(flat):
    spots = exact_spots([0.1, 0.15, 0.6, 1.0])
    paid = np.exp(-RATE) * (spots[1:4] > 3800).all(axis=0) * (4200 - spots[-1]).clip(0)
    put = lvgp.Barrier(4200, "put", barrier=3800, monitoring=[-0.2, 0.1, 0.15, 0.6])
    with pytest.warns(UserWarning, match="no barrier was touched on the 1 past"):
        assert_agrees(lvgp.exotic(flat, put, 1.0, **QUIET), paid)
        over = lvgp.Barrier(4200, "put", barrier=3800, monitoring=[-0.2])
        found = lvgp.exotic(flat, over, 1.0, **QUIET)
    assert found["price"] == pytest.approx(4000 * black(1.0, 1.05, False), rel=1e-3)


def test_a_seasoned_geometric_asian_is_quantlibs(flat):
    days = [10, 45, 200, 300]
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric,
        4100.0**3,
        3,
        [TODAY + day for day in days],
        ql.PlainVanillaPayoff(ql.Option.Call, 4000),
        ql.EuropeanExercise(TODAY + 365),
    )
    process = flat_process(4000, RATE, YIELD, VOL)
    option.setPricingEngine(ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(process))
    fixings = np.array([-70, -40, -10, *days]) / 365
    asian = lvgp.Asian(4000, geometric=True, fixings=fixings, past_average=4100)
    found = lvgp.exotic(flat, asian, 1.0, **QUIET)
    assert found["price"] == pytest.approx(option.NPV(), rel=0.005)


def test_an_asian_may_fix_today_or_have_no_fixing_left(flat):
    today = lvgp.exotic(flat, lvgp.Asian(4000, fixings=[0, 1]), **QUIET)
    assert today["price"] == pytest.approx(2000 * black(1.0, 1.0), rel=0.005)
    over = lvgp.Asian(4000, fixings=[-0.2, -0.1], past_average=4100)
    assert lvgp.exotic(flat, over, 0.1, **QUIET)["price"] == pytest.approx(100 * np.exp(-0.003))


def test_a_forward_start_is_a_later_vanilla_on_the_spot(flat):
    found = lvgp.exotic(
        flat, lvgp.ForwardStart(0.4, 1.05), 1.0, **QUIET | {"greeks": True, "paths": 131_072}
    )
    unit = np.exp(-YIELD * 0.4) * black(0.6, 1.05)
    assert [found["price"] / 4000, found["delta"]] == pytest.approx([unit, unit], rel=0.005)
    begun = lvgp.ForwardStart(-0.4, 1.05, "put", last_fixing=3800)
    assert lvgp.exotic(flat, begun, 1.0, **QUIET)["price"] == pytest.approx(
        4000 * black(1.0, 1.05 * 0.95, False), rel=0.005
    )


def test_a_cliquet_with_local_limits_is_a_sum_of_call_spreads(flat):
    cliquet = lvgp.Cliquet(fixings=DATES, local_floor=0.0, local_cap=0.05)
    spreads = [(black(t, 1) - black(t, 1.05)) * np.exp(RATE * t) for t in np.diff(DATES, prepend=0)]
    found = lvgp.exotic(flat, cliquet, **QUIET | {"paths": 32_768})
    assert found["price"] == pytest.approx(np.exp(-RATE * 0.77) * sum(spreads), rel=0.005)


def test_a_running_cliquet_with_all_its_limits(flat):
    spots = exact_spots(DATES)
    spots[0] = 3900
    total = 0.03 + (spots[1:] / spots[:-1] - 1).clip(-0.03, 0.04).sum(axis=0)
    limits = {"local_floor": -0.03, "local_cap": 0.04, "floor": 0.01, "cap": 0.12}
    cliquet = lvgp.Cliquet(
        fixings=np.r_[-0.48, -0.23, DATES], last_fixing=3900, past_return=0.03, **limits
    )
    found = lvgp.exotic(flat, cliquet, **QUIET)
    assert_agrees(found, np.exp(-RATE * 0.77) * total.clip(0.01, 0.12))


@pytest.mark.slow
def test_swaps_on_vol_and_on_running_variance(flat):
    def price(swap):
        return lvgp.exotic(flat, swap, 1.0, **QUIET)["price"] / np.exp(-RATE)

    # The sum of twelve squared returns is a chi-squared variable; their drift adds 0.03%.
    assert price(lvgp.VolatilitySwap(fixings=12)) == pytest.approx(
        VOL * stats.chi(12).mean() / 12**0.5, rel=0.005
    )
    begun, variance = {"realised_vol": 0.3, "elapsed": 0.5}, (0.5 * 0.09 + 0.04) / 1.5
    assert price(lvgp.VarianceSwap(0.25, **begun)) == pytest.approx(variance - 0.0625, rel=1e-4)
    assert price(lvgp.VolatilitySwap(0.25, **begun)) == pytest.approx(
        variance**0.5 - 0.25, rel=1e-4
    )
    # Its next return began a quarter of a year ago, 10% lower.
    swap = lvgp.VolatilitySwap(fixings=[-0.25, 1.0], last_fixing=3600, **begun)
    squares = 0.25 * 0.09 + np.log(exact_spots([1.0])[1] / 3600) ** 2
    assert price(swap) == pytest.approx(np.mean(np.sqrt(squares / 1.5)), rel=0.005)


BOTH_WAYS = [
    lvgp.Digital(4100),
    lvgp.Barrier(4000, barrier=4800, kind="up-and-out", rebate=30),
    lvgp.Barrier(4000, "put", barrier=3500, kind="down-and-in", rebate=30, monitoring=4),
    lvgp.DoubleBarrier(4000, lower=3200, upper=5200),
    lvgp.OneTouch(3600),
    lvgp.OneTouch(4400, monitoring=4),
    lvgp.NoTouch(4400),
    lvgp.VarianceSwap(0.1),
    lvgp.Autocallable(**NOTE | {"kind": "continuous", "trigger": 4200}),
    *(lvgp.Autocallable(**NOTE | terms) for terms, _ in NOTES.values()),
]


@pytest.mark.slow
@pytest.mark.parametrize("paid", [[], [120.0, 80.0]], ids=["a yield", "cash dividends"])
def test_cash_flows_on_paths_give_the_solvers_prices(flat, x64, paid):
    """Model risk takes only differences of cash flows, in which an error would partly hide."""
    dividends = Dividends(np.array([0.3, 0.6][: len(paid)]), np.array(paid))
    curves = replace(flat.knots.curves, dividends=dividends)
    flat = replace(flat, knots=replace(flat.knots, curves=curves))
    positions = [Position.of(x, 1.0, lambda _, years: years) for x in BOTH_WAYS]
    draw, dates = flat.surfaces.thinned(1), np.concatenate([x.dates() for x in positions])
    grid, rng = PathGrid.through(flat.knots, dates, np.arange(25) / 24), np.random.default_rng(0)
    tables = single_precision((grid.arrays(draw), grid.deviations(draw)))
    values = []
    for normals in normal_blocks(0, grid.size, 2**17, 2, np.float32):
        found = stochastic_vol_paths(*tables, factor_on(grid, LOCAL_VOL), normals)
        paths = grid.paths(*found, rng.standard_exponential(normals.shape[1:], np.float32))
        values.append(present_values(positions, paths, grid.discounts(draw)))
    for contract, pairs in zip(BOTH_WAYS, np.hstack(values).astype(float), strict=True):
        price = lvgp.exotic(flat, contract, 1.0, **QUIET)["price"]
        assert abs(price - pairs.mean()) < 3.5 * pairs.std() / len(pairs) ** 0.5 + 1e-6, contract


@pytest.mark.slow
def test_contracts_read_jax_arrays_as_they_do_numpys(x64):
    """Off the CPU, paths stay on their device."""
    times = np.r_[0, np.union1d(DATES, np.arange(1, 5) / 4)]
    spots = exact_spots(times[1:], 64)
    extremes = np.minimum.accumulate(np.log(spots)), np.maximum.accumulate(np.log(spots))
    simulated = lvgp.Asian(4000), lvgp.Cliquet(fixings=4, cap=0.1), lvgp.VolatilitySwap(fixings=4)
    positions = [Position.of(x, 1.0, lambda _, years: years) for x in (*BOTH_WAYS, *simulated)]

    def values(xp):
        arrays = xp.asarray(spots), xp.full((len(times) - 1, 64), 0.01)
        paths = Paths(times, *arrays, lambda: tuple(map(xp.asarray, extremes)))
        discounts, puts = np.exp(-RATE * times), Controls(DATES, np.full(4, 4000.0), -np.ones(4))
        return np.r_[
            present_values(positions, paths, discounts), puts.present_values(paths, discounts)
        ]

    np.testing.assert_allclose(values(jnp), values(np), rtol=1e-10, atol=1e-12)


@pytest.mark.slow
def test_term_sheets_on_a_fitted_flat_market():
    """It has a spot of 100, a vol of 25%, a rate of 3% and a yield of 1%."""
    market, days = {"spot": 100, "vol": 0.25, "carry": 0.02}, np.arange(253) / 252
    note, fixings = NOTE | {"strike": 100, "trigger": 100, "barrier": 70}, 0.02 + np.arange(3) / 12
    spots = exact_spots(DATES, **market)[1:]
    is_called, first = (spots >= 100).any(axis=0), (spots >= 100).argmax(axis=0)
    held = np.exp(-RATE * DATES[-1]) * np.where(spots[-1] < 70, spots[-1] / 100, 1)

    def note_owing(coupons):
        repaid = np.exp(-RATE * DATES[first]) * (1 + 0.02 * (coupons + first + 1))
        return np.where(is_called, repaid, held).mean()

    def daily_vol(path):
        return jnp.linalg.norm(jnp.diff(jnp.log(jnp.interp(days, path.time, path.spot))))

    average = (9 * 100 + exact_spots(fixings, **market)[1:].sum(axis=0)) / 12
    asian = np.exp(-RATE * fixings[-1]) * (average - 100).clip(0).mean()
    swap = np.exp(-RATE) * 0.25 * stats.chi(252).mean() / 252**0.5
    for contract, options, right in (
        (lvgp.Autocallable(**note), {}, note_owing(0)),
        (lvgp.Autocallable(**note, coupons_owed=4), {}, note_owing(4)),
        (lvgp.Asian(100, fixings=fixings, past_fixings=9, past_average=100), {}, asian),
        (daily_vol, {"maturity": 1.0, "dates": days}, swap),
    ):
        found = lvgp.exotic(fitted_case("flat25"), contract, **QUIET | options | {"draws": 32})
        assert found["price_low"] < right < found["price_high"]
        assert found["price"] == pytest.approx(right, rel=0.005)


@pytest.mark.parametrize("barrier", [3400, 4600])
def test_a_no_touch_pays_the_discounted_chance_of_survival(flat, barrier):
    drift, distance = (
        (RATE - YIELD - VOL**2 / 2) * np.sign(4000 - barrier),
        abs(np.log(barrier / 4000)),
    )
    reflected = np.exp(-2 * drift * distance / VOL**2) * stats.norm.cdf((drift - distance) / VOL)
    survival = stats.norm.cdf((drift + distance) / VOL) - reflected
    found = lvgp.exotic(flat, lvgp.NoTouch(barrier), 1.0, **QUIET)
    assert found["price"] == pytest.approx(np.exp(-RATE) * survival, rel=3e-3)
