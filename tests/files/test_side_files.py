"""Curves of rates and schedules of dividends are read as chains are."""

import numpy as np
import pytest

import lvgp
from tests.files.test_cases import FOLDER
from tests.support import chain

QUOTES = chain(date="2025-03-03").drop(columns=["rate", "dividend"])


def read(tmp_path, option, text, quotes=QUOTES):
    (tmp_path / "side.csv").write_text(text, encoding="utf-8")
    return lvgp.read_quotes(quotes, **{"rate": 0.03, option: tmp_path / "side.csv"})


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        "Tenor (months),Rate (%)\n0,2\n12,4\n",
        "Laufzeit;Zins\n0D;2,000 %\n1Y;4,000 %\n",
        "expiry,zero rate (bp)\n2025-03-03,200\n2026-03-03,400\n",
        "date,0D,1Y\n2025-02-28,9%,9%\n2025-03-03,2%,4%\n",
        "days,discount\n23,0.998661\n37,0.997770\n182,0.985166\n365,0.960789\n",
    ],
)
def test_one_curve_in_many_forms(tmp_path, text):
    quotes = read(tmp_path, "rate", text)
    t = quotes["maturity"]
    np.testing.assert_allclose(quotes["discount"], np.exp(-(0.02 + 0.02 * t) * t), atol=1e-6)


def test_the_treasurys_par_bonds_are_worth_par():
    maturities = np.arange(1, 7) / 2
    table = chain(date="2025-03-03", days=365 * maturities).drop(columns=["rate", "dividend"])
    quotes = lvgp.read_quotes(table, rate=FOLDER / "treasury-par.csv")
    discounts = quotes.groupby("maturity")["discount"].first().to_numpy()
    for payments, coupon in ((1, 0.0431), (2, 0.0406), (4, 0.0396), (6, 0.0393)):
        worth = coupon / 2 * discounts[:payments].sum() + discounts[payments - 1]
        assert worth == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "Ex-Dividend Date,Dividend\n02 Jun 2025,12.5\n",
        "Datum;Betrag\n02.06.2025;12,50\n",
        "Time to expiry (days),Amount (cents)\n90.73,1250\n",
        "ticker,ex_date,amount\nAAA,2025-06-02,12.5\nBBB,2025-04-01,3\n",
    ],
)
def test_one_dividend_in_many_forms(tmp_path, text):
    quotes = read(tmp_path, "dividends", text, QUOTES.assign(root="AAA"))
    years, amount = map(float, quotes["dividends"][0].split(":"))
    assert (365 * years, amount) == pytest.approx((90.73, 12.5), abs=0.01)


@pytest.mark.parametrize(
    ("option", "text", "said"),
    [
        ("rate", "days,rate,spread\n30,0.03,0.01\n", "spread are not used"),
        ("rate", "date,days,rate\n2025-02-27,30,0.03\n2025-02-28,30,0.03\n", "2025-02-28's serve"),
        ("dividends", "ex_date,amount,withheld\n2025-06-02,2,0.3\n", "withheld are not used"),
    ],
)
def test_what_is_left_out_or_assumed_is_said(tmp_path, option, text, said):
    with pytest.warns(lvgp.ReadingWarning, match=said):
        read(tmp_path, option, text)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "text", "cause"),
    [
        ("rate", "tenor,rate\n30,0.03\n365,0.04\n", "head its column `days`"),
        ("rate", "days,rate\n30,0.03\n30,0.01\n", "keep one curve"),
        ("dividends", "ex_date,Amount (%)\n2025-06-02,2\n", "no amount in cash"),
        ("dividends", "ticker,ex_date,amount\nA,2025-06-02,1\nB,2025-06-02,2\n", "several stocks"),
        ("dividends", "ex_date,amount\n02/06/2025,1\n", "date_order"),
    ],
)
def test_what_is_in_doubt_is_refused(tmp_path, option, text, cause):
    with pytest.raises(lvgp.InputError, match=cause):
        read(tmp_path, option, text)


def test_a_column_with_a_header_and_no_values_is_named(tmp_path):
    with pytest.raises(lvgp.InputError, match=r"have no values: rate\."):
        read(tmp_path, "rate", "maturity,rate\n0.5,\n1,\n")
    with pytest.raises(lvgp.InputError, match=r"have no values: amount\."):
        read(tmp_path, "dividends", "ex_date,amount\n2025-04-01,\n2025-07-01,\n")
    with pytest.raises(lvgp.InputError, match=r"have no values: bid, ask\."):
        lvgp.read_quotes(QUOTES.assign(bid=np.nan, ask=np.nan))
