import re

import numpy as np
import pandas as pd
import pytest

import lvgp
from tests.support import CASES, chain

FLAT = lvgp.SyntheticMarket(short_vol=0.2, long_vol=0.2, curvature=0.0)


def flat_chain(days):
    t, k, call = (
        x.ravel()
        for x in np.meshgrid(np.array(days) / 365, np.arange(2800, 5500, 10), [True, False])
    )
    price = FLAT.price(t, k, call)
    side = np.where(call, "call", "put")
    return pd.DataFrame(
        {"date": "2024-01-03", "maturity": t, "strike": k, "type": side, "price": price}
    )


def test_cboes_worked_example(data):
    found = lvgp.vix(data / "vix-worked-example.csv")
    assert found["vix"] == pytest.approx(13.685821, abs=1e-6)
    assert found["forwards"] == pytest.approx([1962.89996, 1962.40006], abs=1e-5)


def test_a_flat_market_gives_its_vol_under_both_rules():
    table = flat_chain((9, 16, 28, 30, 33, 37, 44))
    for rule, days in (("cboe", [30, 37]), ("paper", [16, 44])):
        found = lvgp.vix(table, rule=rule)
        assert found["vix"] == pytest.approx(20, abs=0.02)
        assert 365 * np.array(found["maturities"]) == pytest.approx(days)


@pytest.mark.parametrize(
    ("bids", "used"), [([0.06, 0, 0.04, 0, 0.02], 3), ([0.06, 0, 0, 0.04, 0.02], 1)]
)
def test_the_strip_stops_only_at_two_zero_bids_in_a_row(bids, used):
    table = chain(both_sides=True)
    far = table.head(5).assign(type="call", strike=4500 + 50 * np.arange(5), bid=bids, ask=0.1)
    before, after = (lvgp.vix(t)["strike_counts"][0] for t in (table, pd.concat([table, far])))
    assert after - before == used


def test_a_chain_without_short_expiries_is_refused():
    with pytest.raises(lvgp.InputError, match="near 30 days"):
        lvgp.vix(chain(days=(182, 365)))


def test_a_run_gives_a_band_near_its_quotes(posterior):
    found = lvgp.vix(posterior)
    assert found["vix_low"] < found["vix"] < found["vix_high"]
    assert found["vix"] == pytest.approx(found["vix_from_quotes"], abs=0.1)


def test_two_snapshots_give_the_later_ones_index_in_any_order():
    early = chain(lvgp.SyntheticMarket(short_vol=0.3), "2024-01-10 10:00", both_sides=True)
    late = early.assign(date="2024-01-10 15:00", bid=early["bid"] + 0.5, ask=early["ask"] + 0.5)
    for parts in ([early, late], [late, early]):
        assert lvgp.vix(pd.concat(parts))["vix"] == pytest.approx(lvgp.vix(late)["vix"])


def test_a_negative_extrapolated_variance_is_refused():
    with pytest.raises(lvgp.InputError, match=r"negative, as extrapolated .* 60 and 88 days"):
        lvgp.vix(CASES / "vix_far.csv")


def test_an_extrapolated_index_follows_cboes_line_and_says_so():
    with pytest.warns(UserWarning, match="extrapolated from those of 45 and 73 days"):
        found = lvgp.vix(CASES / "vix_far2.csv")
    # The smiles are flat, at 20% and 26%. By Euler and Maclaurin's formula, a sum over strikes
    # 2.5 apart adds (2.5 / F)^2 / 6 to each one's total variance.
    maturities = np.array([45, 73]) / 365
    variances = np.array([0.20, 0.26]) ** 2 * maturities + (2.5 / 100.5) ** 2 / 6
    at_30_days = np.polyval(np.polyfit(maturities, variances, 1), 30 / 365)
    assert found["vix"] == pytest.approx(100 * np.sqrt(at_30_days * 365 / 30), abs=0.05)


def test_a_strip_that_is_cut_short_says_how_much_variance_it_misses():
    with pytest.warns(UserWarning, match="ends on large bids") as caught:
        level = lvgp.vix(CASES / "vix_narrow.csv")["vix"]
    missing = int(re.search(r"about (\d+)%", str(caught[-1].message))[1]) / 100
    assert level < 38 and level / np.sqrt(1 - missing) == pytest.approx(40, abs=0.5)
