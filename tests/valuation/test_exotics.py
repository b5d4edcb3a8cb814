"""Exotics under a flat vol against closed forms, and on a skew against QuantLib's solver."""

import jax
import numpy as np
import pytest
import QuantLib as ql

import lvgp
from lvgp.options.queries import SimulationSettings
from lvgp.pricing.backward import CarryByStep, Leg, SpotMesh, Steps, roll_back
from lvgp.valuation.methods import position_values
from lvgp.valuation.positions import Position
from tests.references.american import TODAY, flat_process
from tests.support import MARKET, held_flat

OPTIONS = {"draws": 2, "steps": 24, "progress": False}
CALL, PUT = (ql.PlainVanillaPayoff(side, 4000) for side in (ql.Option.Call, ql.Option.Put))
YEAR = ql.EuropeanExercise(TODAY + 365)


@pytest.fixture
def flat(posterior):
    return held_flat(posterior)


def closed_form(option, engine):
    """The price, and by differences delta, gamma and what one vol point adds."""

    def price(spot=4000.0, vol=0.2):
        option.setPricingEngine(engine(flat_process(spot, MARKET.rate, MARKET.dividend, vol)))
        return option.NPV()

    down, centre, up = map(price, (3999.5, 4000.0, 4000.5))
    return [centre, up - down, 4 * (up - 2 * centre + down), price(vol=0.21) - centre]


def single(kind, level, payoff=CALL, rebate=0):
    return ql.BarrierOption(kind, level, rebate, payoff, YEAR), ql.AnalyticBarrierEngine


def touch(side, level, late=False):
    option = ql.VanillaOption(
        ql.CashOrNothingPayoff(side, level, 1), ql.AmericanExercise(TODAY, TODAY + 365, late)
    )
    return option, ql.AnalyticDigitalAmericanEngine


def cash(side, strike, days):
    option = ql.VanillaOption(
        ql.CashOrNothingPayoff(side, strike, 1), ql.EuropeanExercise(TODAY + days)
    )
    return option, ql.AnalyticEuropeanEngine


SOLVED = {
    "vanilla": (lvgp.Vanilla(4000), ql.VanillaOption(CALL, YEAR), ql.AnalyticEuropeanEngine),
    "out": (lvgp.Barrier(4000, barrier=3700), *single(ql.Barrier.DownOut, 3700)),
    "nearly out": (lvgp.Barrier(4000, barrier=3996), *single(ql.Barrier.DownOut, 3996)),
    "reverse": (
        lvgp.Barrier(4000, barrier=5000, kind="up-and-out"),
        *single(ql.Barrier.UpOut, 5000),
    ),
    "in": (lvgp.Barrier(4000, barrier=4900, kind="up-and-in"), *single(ql.Barrier.UpIn, 4900)),
    "nearly in": (
        lvgp.Barrier(4000, "put", barrier=3990, kind="down-and-in"),
        *single(ql.Barrier.DownIn, 3990, PUT),
    ),
    "out, rebate": (
        lvgp.Barrier(4000, barrier=3700, rebate=50),
        *single(ql.Barrier.DownOut, 3700, rebate=50),
    ),
    "in, rebate": (
        lvgp.Barrier(4000, barrier=3700, kind="down-and-in", rebate=50),
        *single(ql.Barrier.DownIn, 3700, rebate=50),
    ),
    "double": (
        lvgp.DoubleBarrier(4000, lower=3200, upper=5200),
        ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 3200, 5200, 0, CALL, YEAR),
        ql.AnalyticDoubleBarrierEngine,
    ),
    "digital": (lvgp.Digital(4600, "put"), *cash(ql.Option.Put, 4600, 365)),
    "one day": (lvgp.Digital(4030), *cash(ql.Option.Call, 4030, 1)),
    "touch": (lvgp.OneTouch(4500), *touch(ql.Option.Call, 4500)),
    "late touch": (lvgp.OneTouch(3500, paid="at-expiry"), *touch(ql.Option.Put, 3500, True)),
}


@pytest.mark.parametrize("name", SOLVED)
def test_flat_vol_prices_and_greeks(flat, name):
    payoff, option, engine = SOLVED[name]
    found = lvgp.exotic(flat, payoff, 1 / 365 if name == "one day" else 1.0, **OPTIONS)
    price, *greeks = closed_form(option, engine)
    assert found["price"] == pytest.approx(price, rel=1e-3)
    assert [found[greek] for greek in ("delta", "gamma", "vega")] == pytest.approx(greeks, rel=0.01)
    assert found["price_sd"] < 1e-9 and found["price_mc_error"] == 0


def paths(dates, count=400_000):
    steps = np.random.default_rng(0).standard_normal((count // 2, dates)) * 0.2 / dates**0.5
    return 4000 * np.exp(np.cumsum(np.r_[steps, -steps] + (0.015 - 0.02) / dates, axis=1))


def assert_simulated(found, paid):
    assert abs(found["price"] - paid.mean()) < 3.5 * paid.std() / len(paid) ** 0.5


@pytest.mark.slow
def test_discrete_monitoring_against_exact_paths(flat):
    spots, discount = paths(12), np.exp(-0.03 * np.arange(1, 13) / 12)
    out = spots <= 3800
    paid = np.where(
        out.any(axis=1),
        40 * discount[out.argmax(axis=1)],
        discount[-1] * (spots[:, -1] - 4000).clip(0),
    )
    assert_simulated(
        lvgp.exotic(
            flat, lvgp.Barrier(4000, barrier=3800, rebate=40, monitoring=12), 1.0, **OPTIONS
        ),
        paid,
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["at-expiry", "continuous"])
def test_an_autocallable_against_exact_paths(flat, kind):
    spots, periods = paths(4), np.arange(1, 5)
    room = np.log(np.c_[np.full(len(spots), 4000), spots] / 3200).clip(0)
    spared = (
        (1 - np.exp(-2 * room[:, 1:] * room[:, :-1] / 0.01)).prod(axis=1)
        if kind == "continuous"
        else room[:, -1] > 0
    )
    held = np.exp(-0.03) * (1 - (1 - spared) * (1 - spots[:, -1] / 4000).clip(0))
    called = spots >= 4100
    paid = np.where(
        called.any(axis=1),
        ((1 + 0.02 * periods) * np.exp(-0.03 * periods / 4))[called.argmax(axis=1)],
        held,
    )
    note = lvgp.Autocallable(
        strike=4000, trigger=4100, coupon=0.02, observations=4, barrier=3200, kind=kind
    )
    assert_simulated(lvgp.exotic(flat, note, 1.0, **OPTIONS), paid)


def test_a_breached_barrier_is_said_to_be(flat):
    with pytest.warns(UserWarning, match="already breached"):
        out, knocked_in = (
            lvgp.exotic(flat, lvgp.Barrier(4000, barrier=4001, kind=kind), 1.0, **OPTIONS)
            for kind in ("down-and-out", "down-and-in")
        )
    assert (out["price"], out["delta"], out["breached"]) == (0, 0, True)
    assert knocked_in["price"] == pytest.approx(closed_form(*SOLVED["vanilla"][1:])[0], rel=1e-4)


def test_asians_against_closed_forms(flat):
    option = ql.ContinuousAveragingAsianOption(ql.Average.Geometric, CALL, YEAR)
    price, delta, _, vega = closed_form(
        option, ql.AnalyticContinuousGeometricAveragePriceAsianEngine
    )
    found = lvgp.exotic(
        flat, lvgp.Asian(4000, geometric=True), 1.0, **OPTIONS | {"paths": 65_536, "steps": 50}
    )
    assert abs(found["price"] - price) < 4 * found["price_mc_error"] < 0.005 * price
    assert [found["delta"], found["vega"]] == pytest.approx([delta, vega], rel=0.01)
    # With one fixing to come, it is a quarter of a vanilla.
    seasoned = lvgp.Asian(4075, fixings=1, past_fixings=3, past_average=4100)
    found = lvgp.exotic(flat, seasoned, 1.0, greeks=False, **OPTIONS)
    assert found["price"] == pytest.approx(closed_form(*SOLVED["vanilla"][1:])[0] / 4, rel=0.003)


def test_a_variance_swap_under_flat_vol(flat):
    swap = lvgp.exotic(flat, lvgp.VarianceSwap(0.1), expiry="2025-01-09", greeks=False, **OPTIONS)
    assert swap["price"] == pytest.approx(0.03 * np.exp(-MARKET.rate))


@pytest.mark.slow
def test_a_barrier_on_a_skew_is_quantlibs(posterior):
    process = posterior.to_quantlib(0).process
    today = ql.Settings.instance().evaluationDate = process.riskFreeRate().referenceDate()
    option = ql.BarrierOption(ql.Barrier.DownOut, 3600, 0, CALL, ql.EuropeanExercise(today + 182))
    option.setPricingEngine(
        ql.FdBlackScholesBarrierEngine(process, 728, 600, 2, ql.FdmSchemeDesc.Douglas(), True)
    )
    contract = Position(lvgp.Barrier(4000, barrier=3600), 182 / 365)
    found = next(
        position_values(
            posterior.surfaces.take(np.array([0])), [contract], SimulationSettings(), True
        )
    )[1].values[:, 0, 0]
    assert found[0] == pytest.approx(option.NPV(), rel=1e-3)
    assert found[1] == pytest.approx(option.delta(), rel=0.01)


@pytest.mark.slow
def test_a_users_payoff_agrees_with_the_pde_in_price_and_band(posterior):
    def put(path):
        return (3900 - path.spot[-1]).clip(0)

    options = OPTIONS | {"draws": 40, "steps": 100}
    found, pde = (
        lvgp.exotic(posterior, x, 0.3, **options) for x in (put, lvgp.Vanilla(3900, "put"))
    )
    assert abs(found["price"] - pde["price"]) < 3.5 * found["price_mc_error"] < 0.01 * pde["price"]
    assert found["price_sd"] == pytest.approx(pde["price_sd"], rel=0.1)
    assert found["delta"] == pytest.approx(pde["delta"], rel=0.03)


def test_a_payoff_that_is_not_finite_is_refused(flat):
    with pytest.raises(lvgp.InputError, match="not finite"):
        lvgp.exotic(flat, lambda path: path.spot[-1] / 0, 1.0, greeks=False, **OPTIONS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoff",
    [
        lvgp.Barrier(strike=4000, barrier=3500, kind="down-and-out"),
        lvgp.Barrier(strike=4000, type="put", barrier=2600, kind="down-and-in"),
        lvgp.Digital(strike=5200),
    ],
)
def test_draws_that_follow_the_coarse_mesh_agree_with_the_fine_one(posterior, payoff):
    problem = posterior.surfaces.thinned(50), [Position(payoff, 0.7)], SimulationSettings(), True
    found, fine = (
        next(position_values(*problem, all_fine=x))[1].values[..., 0] for x in (False, True)
    )
    assert not np.array_equal(found, fine)
    assert (np.sqrt(np.mean((found - fine) ** 2, axis=1)) < 0.3 * fine.std(axis=1)).all()
    assert found[0].std() == pytest.approx(fine[0].std(), rel=0.05)


@pytest.mark.parametrize("draws", [1, 3])
def test_the_backward_solver_lowers_for_cuda(x64, draws):
    levels, ones = np.geomspace(50, 200, 20), np.ones(4)
    problem = (
        SpotMesh.on(levels),
        Steps(4, ones, ones, 0 * ones, 0 * ones, ones, 0 * ones),
        CarryByStep(np.zeros((4, draws)), np.ones((5, draws))),
    )
    solve = jax.jit(lambda problem, leg: roll_back(*problem, lambda i: 0.01, leg).value)
    text = (
        solve.trace(problem, Leg(levels[:, None], exercise=levels[:, None]))
        .lower(lowering_platforms=("cuda",))
        .as_text()
    )
    assert "gtsv2" in text and "callback" not in text
