"""Synthetic markets with weekends, events, stale pairs, dividends and futures, and their truths."""

import numpy as np
import pandas as pd
import pytest

import lvgp
from tests.support import CASES, LAPLACE, chain, fitted_case

pytestmark = pytest.mark.slow


def asked(name, ask=None, **options):
    return fitted_case(name, **options).price(CASES / f"{ask or name + '_ask'}.csv")


def holds(table, truths):
    return bool(((table["price_low"] <= truths) & (truths <= table["price_high"])).all())


@pytest.mark.parametrize("options", [{}, {"calendar": "XNYS"}])
def test_bands_reach_a_market_whose_shut_days_carry_nothing(options):
    table = asked("weekend", **options)
    assert holds(table, [0.515, 1.276])
    assert (table["price_high"] - table["price_low"]).max() < 0.4


def test_an_event_is_found_and_its_day_narrows_the_band():
    unknown, known = asked("earnings"), asked("earnings", event=str(12 / 365))
    assert holds(unknown, [4.274]) and known["price"][0] == pytest.approx(4.274, rel=0.03)
    assert known["price_sd"][0] < unknown["price_sd"][0] / 4
    (event,) = fitted_case("earnings").summary()["events"]
    assert event["start"] < 12 / 365 <= event["end"]
    # A jump of a known size raises at-the-money vol by up to a quarter more than its variance says.
    assert 0.095 < event["implied_move"] < 0.125


def test_contracts_by_expiry_get_the_time_that_the_fit_gave_them():
    assert asked("morning")["price"][0] == pytest.approx(48.012, abs=0.05)
    assert asked("intraday", min_days=0)["price"][0] == pytest.approx(6.778, abs=0.03)
    today = asked("intraday", "intraday_ask_today", min_days=0)
    assert today["price"][0] == pytest.approx(12.494, abs=0.05)


def test_a_maturity_whose_quotes_were_too_short_gives_a_warning():
    with pytest.warns(UserWarning, match="dropped as too short"):
        lvgp.calibrate(chain(), min_days=30, **LAPLACE).price(
            {"maturity": [0.05], "strike": 4000, "type": "put"}
        )


def test_commands_agree_beyond_the_quotes_and_hold_the_truth():
    posterior, put = fitted_case("skew"), asked("skew").iloc[0]
    exotic = lvgp.exotic(
        posterior, lvgp.Vanilla(put["strike"], "put"), put["maturity"], draws=1000, greeks=False
    )
    assert put["price_low"] < 0.1179 < put["price_high"]
    assert exotic["price_high"] == pytest.approx(put["price_high"])
    swap = lvgp.exotic(posterior, lvgp.VarianceSwap(), 1.0, draws=40, steps=100, greeks=False)
    assert swap["price_low"] < 0.05498 < swap["price_high"] < 0.07


def test_a_dividend_with_and_without_its_schedule(tmp_path):
    pd.DataFrame({"maturity": [0.27], "amount": [5.0]}).to_csv(tmp_path / "paid.csv", index=False)
    np.testing.assert_allclose(
        asked("dividend", dividends=tmp_path / "paid.csv")["price"], [2.910, 12.133], rtol=0.003
    )
    assert holds(asked("dividend"), [2.910, 12.133])
    (step,) = fitted_case("dividend").summary()["forward_steps"]
    assert (step["start"], step["end"], step["amount"]) == pytest.approx((0.25, 0.5, 5.0), rel=0.02)


@pytest.mark.parametrize("name", ["futures", "futures_vols"])
def test_each_expiry_follows_its_own_future(name, tmp_path):
    fitted_case(name).save(tmp_path / "run.nc")
    posterior = lvgp.load(tmp_path / "run.nc")
    np.testing.assert_allclose(
        posterior.price(CASES / "futures_ask.csv")["price"], [1.5453, 6.5230], rtol=0.01
    )
    digital = lvgp.exotic(posterior, lvgp.Digital(68.0), 0.498630137, draws=32, greeks=False)
    assert digital["price"] == pytest.approx(0.4397, abs=0.002) and "at 68" in digital["future"]


@pytest.mark.parametrize("name", ["american", "american_unlabelled"])
def test_american_quotes_give_european_prices_without_a_rate(name):
    table = asked(name, "american_ask")
    assert holds(table, [10.130, 16.691])
    np.testing.assert_allclose(table["price"], [10.130, 16.691], atol=0.06)
    assert any("`rate`" in message for message in fitted_case(name).warnings())
    assert asked("american", rate=0.05)["price_sd"][0] < table["price_sd"][0] / 4


def test_exotics_at_the_edges():
    near = lvgp.exotic(fitted_case("flat"), lvgp.Barrier(100, barrier=99.9), 1.0)
    assert near["delta"] == pytest.approx(1.214, rel=0.01)
    day = lvgp.exotic(fitted_case("fx"), lvgp.Digital(0.00669917), 0.00274)
    assert day["delta_low"] < 28_400 < day["delta_high"]
    assert day["delta"] == pytest.approx(28_400, rel=0.1)
    wild = lvgp.exotic(fitted_case("meme"), lvgp.Vanilla(150), 1.0, greeks=False)
    assert wild["price"] == pytest.approx(119.73, rel=0.001) and wild["price_mc_error"] == 0


def test_validation_scores_what_it_leaves_out():
    quotes = chain(days=(14, 30, 60, 91, 182, 273, 365), strikes=21).drop(columns="date")
    found = lvgp.validate(quotes, **LAPLACE)
    assert set(found.tests["name"]) == {
        "between_expiries",
        "past_last_expiry",
        "strike_block",
        "put_wing",
        "call_wing",
    }
    assert found.passed and found.tests["quotes"].sum() == len(found.quotes)
    between = found.tests.set_index("name").loc["between_expiries"]
    assert (
        between["implied_vol_rmse"] < 0.003
        and between["band_width"] <= between["interval_score"] < 0.03
    )


@pytest.mark.parametrize(
    ("name", "options", "terms", "truths"),
    [
        ("hard_to_borrow", {"rate": 0.045}, ("2025-09-01", 100, ["put", "call"]), [24.28, 10.60]),
        (
            "presplit_strikes",
            {"date": "2025-03-03", "rate": 0.04, "spot": 100},
            ("2025-06-06", 100, ["put"]),
            [5.645],
        ),
        (
            "margined_futures",
            {"american": True, "futures": True, "rate": 0.045},
            ("2027-03-01", 140, ["put"]),
            [46.01],
        ),
    ],
)
def test_american_contracts_are_worth_their_quotes(name, options, terms, truths):
    asked = dict(zip(("expiry", "strike", "type"), terms, strict=True), exercise="american")
    np.testing.assert_allclose(
        fitted_case(name, **options).price(asked)["price"], truths, rtol=1e-3
    )


def test_settlements_at_the_floor_do_not_bend_the_smile():
    posterior = fitted_case("tick_floor")
    table = posterior.price({"maturity": 30 / 365, "strike": [120, 100], "type": ["call", "put"]})
    assert (abs(table["implied_vol"] - 0.2) < 2.5 * table["implied_vol_sd"]).all()
    assert table["implied_vol_sd"][0] < 0.02 and not posterior.summary()["quotes_unreached"]
