"""The change between two runs: its parts, and what befell the positions on the way."""

from dataclasses import replace

import numpy as np
import pytest

import lvgp
from benchmarks.risk import DAYS, desk_book
from tests.risk.flat import CONTRACTS, QUIET, Market, book

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PARTS = ["time", "spot", "carry", "vol"]
LATER = Market(7, 3900, rate=0.045, dividend=0.01, vol=0.23)


@pytest.mark.slow
def test_at_a_flat_vol_each_part_is_the_closed_forms(posterior):
    found = lvgp.explain(Market().run(posterior), LATER.run(posterior), book(*CONTRACTS), **QUIET)
    steps = Market(), Market(7), Market(7, 3900), LATER._replace(vol=0.2), LATER
    parts = np.diff([[price(market) for market in steps] for _, price in CONTRACTS.values()])
    table = found["positions"]
    np.testing.assert_allclose(table[PARTS], parts, rtol=0.01)
    assert (table["residual"].abs() < 0.01 * np.abs(parts).sum(axis=1)).all()
    np.testing.assert_allclose(table[[*PARTS, "residual"]].sum(axis=1), table["pnl"])
    np.testing.assert_allclose([found[name] for name in PARTS], table[PARTS].sum())
    assert found["days"] == pytest.approx(7) and found["exceeds_bands"]


def test_a_run_against_itself_has_no_change(posterior):
    found = lvgp.explain(posterior, posterior, book("vanilla", "barrier"), **QUIET)
    assert np.abs([found[name] for name in ("pnl", *PARTS, "residual")]).max() < 1e-9
    assert not found["exceeds_bands"] and not found["vol_exceeds_bands"]


def test_what_ends_between_the_runs_pays_its_cash(posterior):
    note = {"strike": 4000, "trigger": 3850, "barrier": 3000, "coupon": 0.02}
    rows = [
        {"payoff": "vanilla", "expiry": "2024-01-17", "strike": 4000, "type": "put"},
        {"payoff": "autocallable", "observations": "2024-01-17;2024-07-10", **note},
        {"payoff": "barrier", "maturity": 0.5, "strike": 4000, "barrier": 3950, "rebate": 3},
    ]
    rows = [row | {"quantity": 2} for row in rows]
    found = lvgp.explain(Market().run(posterior), LATER.run(posterior), rows, **QUIET)
    table = found["positions"]
    assert table["event"].tolist() == ["expired", "called", "touched"]
    np.testing.assert_allclose(table["cash"], [200, 2.04, 6])
    np.testing.assert_allclose(table["pnl"], table["cash"] - table["value_before"])
    assert (table[["value_after", "vol", "carry"]] == 0).all(axis=None)


@pytest.mark.slow
def test_a_fixing_between_the_runs_is_asked_for_and_then_used(posterior):
    runs = Market().run(posterior), LATER.run(posterior)
    asian = {"payoff": "asian", "quantity": 1, "strike": 3900, "fixings": "2024-01-12;2024-07-10"}
    with pytest.raises(lvgp.InputError, match=r"spot at 2024-01-12 16:00.*spots"):
        lvgp.explain(*runs, [asian], **QUIET)
    found = lvgp.explain(*runs, [asian], spots={"2024-01-12": 4100}, **QUIET)
    # With one fixing left, it is half a call at twice the strike less the other fixing.
    t = 175 / 365
    terms = {"forward": 3900 * np.exp(0.035 * t), "discount": np.exp(-0.045 * t)}
    half_a_call = lvgp.black_price(0.23, t, 2 * 3900 - 4100, **terms) / 2
    assert found["value_after"] == pytest.approx(half_a_call, rel=0.003)


@pytest.mark.slow
def test_a_likely_touch_is_warned_of_until_the_lows_are_given(posterior):
    runs = Market().run(posterior), LATER.run(posterior)
    held = [book("barrier, out")[0] | {"barrier": 3850}]

    def explained(low):
        spots = low and {"date": ["2024-01-17"], "close": [3900], "low": [low], "high": [4020]}
        found = lvgp.explain(*runs, held, spots=spots, **QUIET)
        return found["positions"]["event"][0], "chance of one" in " ".join(found["warnings"])

    assert [explained(x) for x in (None, 3880, 3840)] == [
        ("", True),
        ("", False),
        ("touched", False),
    ]


@pytest.mark.parametrize(
    ("spots", "message"),
    [
        ({"date": ["soon"], "spot": [4000]}, "line 2 has an unreadable date"),
        ({"date": ["2024-01-12"] * 2, "spot": [4000, 4001]}, "repeats a date"),
        ({"date": ["2024-01-12"], "spot": [40]}, "a spot of 40"),
        ({"date": ["2024-01-12"], "spot": [4000], "low": [4010]}, "outside its low and high"),
        ({"spot": [4000], "low": [3990]}, "`date` is needed"),
    ],
)
def test_bad_spots_are_refused(posterior, spots, message):
    with pytest.raises(lvgp.InputError, match=message):
        lvgp.explain(posterior, LATER.run(posterior), book("vanilla"), spots=spots)


def test_runs_must_be_in_order_and_of_one_underlying_and_their_distance_known(posterior):
    def changed(**record):
        return replace(posterior, record=posterior.record | record)

    undated = changed(date=None, stamp=None)
    for first, second, options, message in (
        (LATER.run(posterior), posterior, {}, "earlier one first"),
        (changed(underlying="SPX"), changed(underlying="NDX"), {}, "one underlying"),
        (undated, undated, {}, "no date"),
        (posterior, posterior, {"days": 1}, "leave it out"),
    ):
        with pytest.raises(lvgp.InputError, match=message):
            lvgp.explain(first, second, book("vanilla"), **options)
    found = lvgp.explain(undated, undated, book("vanilla"), days=3, **QUIET)
    assert found["time"] < 0 and found["days"] == pytest.approx(3)


@pytest.mark.slow
def test_the_residual_of_a_real_day_is_small(data):
    runs = [
        lvgp.calibrate(quotes[quotes["strike"] % 100 == 0], method="laplace", progress=False)
        for quotes in (lvgp.read_quotes(data / name) for name in DAYS[:2])
    ]
    found = lvgp.explain(*runs, desk_book(), draws=16, progress=False)
    table = found["positions"]
    assert (table["residual"].abs() < 0.02 * table[PARTS].abs().sum(axis=1)).all()
    assert abs(found["residual"]) < 0.02 * sum(abs(found[name]) for name in PARTS)
