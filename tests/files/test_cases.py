"""Each file in `cases` holds one synthetic market in a vendor's layout, at a flat vol."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lvgp

FOLDER = Path(__file__).parent / "cases"
USUAL = {"spot": 100, "days": [30, 60, 91], "date": "2025-03-03", "read": None, "options": {}}
USUAL |= {"vol": 0.2, "within": 0.002, "kept": 0.8}
ZERO = {"spot": 100, "rate": 0, "dividend": 0}
CBOE = {"spot": 5000, "days": [11.21, 30.21, 60.21]}
DATED = {"options": {"date": "2025-03-03"}}
SHORT = {"options": {"min_days": 0}}
MONTHLY = {"days": [30.42, 60.83, 91.25], "date": None}
STOCK = {"days": [18, 45, 109, 200, 382], "vol": 0.25, "options": {"rate": 0.045}}
STOCK["within"] = 0.004  # Deep puts are worth little more than exercise, so they hardly fix a vol.
TREASURY = {"spot": 110.5, "days": [32, 60, 81], "vol": 0.065}
DEPARTURES = {
    "days-read-as-years.csv": {"days": [14, 30, 45, 91], "date": None, "options": ZERO},
    "unit-months.csv": {"days": [30.42, 60.83, 91.25], "date": None},
    "unit-percent.csv": {"spot": 150, "date": None},
    "schwab-nested.json": {"read": 60},
    "td-nested.json": {"read": 60},
    "coin-index-and-forward.csv": {"spot": 2000, "days": [30, 180, 360]},
    "bybit.json": {"spot": 2000},
    "bybit-one-wide-pair.json": {"spot": 2000},
    "effective-date.csv": {"days": [14, 30, 91]},
    "stamp-with-offset.csv": CBOE,
    "stamp-in-spanish.csv": CBOE,
    "stamp-overnight.csv": {"spot": 5000, "days": [11.46, 30.46, 60.46]},
    "stamp-in-asia.csv": {"days": [30.28, 60.28, 91.28]},
    "title-open-quote.csv": {"spot": 5000, "days": [11, 30, 60]},
    "old-roots.csv": {"days": [29.73, 59.73, 90.73], "read": 54},
    "top-level-fields.json": {"days": [30], **DATED},
    "opra-letter-symbols.csv": DATED,
    "fx-delta.csv": {
        "days": [7, 14, 30.42, 60.83, 91.25, 182.5, 365],
        "date": None,
        "options": ZERO,
    },
    "b3-oplab.csv": {"days": [30.04, 60.04, 91.04]},
    "b3-series-tickers.csv": {"options": {"date_order": "dmy"}},
    "barchart-spxw.csv": {"spot": 5000, "days": [1, 2, 11, 17.73, 18], **SHORT},
    "cbtx-am-settled.csv": {"spot": 5000, "days": [1.73, 28.73], "date": "2025-03-19", **SHORT},
    "eurex-oesx.csv": {"spot": 5000, "days": [1.77, 8.77], "date": "2025-03-19", **SHORT},
    "rut-overnight.csv": {
        "spot": 2500,
        "days": [0.333, 1.333, 10.333],
        "date": "2026-03-03",
        **SHORT,
    },
    "nikkei-night-session.csv": {
        "spot": 40000,
        "days": [2.42, 30.42],
        "date": "2025-03-11",
        **SHORT,
    },
    "settlement-time-stated.csv": {
        "spot": 5000,
        "days": [2.77, 29.77],
        "date": "2025-03-18",
        **SHORT,
    },
    "stamp-china-cst.csv": {
        "spot": 4000,
        "days": [2.21, 18.21],
        "options": {"min_days": 0, "calendar": "XSHG"},
    },
    "old-spx-monthly.csv": {"spot": 1200, "days": [10.73, 38.73], "date": "2011-01-10"},
    "optionmetrics-with-symbol.csv": {"spot": 5000},
    "shfe-codes-with-expiry-stamp.csv": {"spot": 76000, "days": [22.21, 52.21, 84.21]},
    "european-mxwld.csv": {"spot": 2000, "days": [109, 291, 472], "options": {"rate": 0.045}},
    "american-stale-spot.csv": STOCK,
    "fund-named-eth.csv": STOCK,
    "month-only-expiry.csv": {"days": [18, 74, 109], "options": {"expiry_rule": "third-friday"}},
    "taifex-contract-month.csv": {"days": [16, 44, 79]},
    "krx-strike-in-name.csv": {"days": [10, 38, 66]},
    "history-of-one-tenor.xlsx": {"days": [30.42], **DATED},
    "settlement-on-some-dates.csv": DATED,
    "two-underlyings-by-ric.csv": {"options": {"underlying": "ABC", "rate": 0}},
    "intraday-few-snapshots.csv": {"read": 30, "kept": 0.2},
    "intraday-years-per-snapshot.csv.gz": {"read": 18, "kept": 0.005},
    "dte-in-trading-days.csv": MONTHLY,
    "mixed-percent-strikes.xlsx": MONTHLY | {"read": 21},
    "market-price-header.csv": {"date": None},
    "type-as-1-and-2.csv": {"date": None},
    "treasury-64ths.csv": TREASURY,
    "treasury-64ths-dash.csv": TREASURY,
    "cbot-corn-eighths.csv": {"spot": 450, "days": [18, 53, 81], "vol": 0.25, "within": 0.005},
}
OF_OTHER_TESTS = ("README.md", "treasury-par.csv", "matrix-by-forward-moneyness.csv")
REFUSED = {
    "volume-not-vol.csv": '"price": "Last"',
    "nse-header-shifted.csv": "one cell to the left",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted({path.name for path in FOLDER.iterdir()} - {*REFUSED, *OF_OTHER_TESTS})
)
def test_the_reading_is_right(name):
    right = USUAL | DEPARTURES.get(name, {})
    quotes = lvgp.read_quotes(FOLDER / name, **right["options"])
    assert quotes["spot"][0] == pytest.approx(right["spot"], rel=2e-4)
    np.testing.assert_allclose(365 * quotes["maturity"].unique(), right["days"], atol=0.006)
    np.testing.assert_allclose(
        quotes["implied_vol"].quantile([0.1, 0.85]), right["vol"], atol=right["within"]
    )
    assert str(quotes["date"][0]) == str(pd.Timestamp(right["date"]))
    assert len(quotes) > right["kept"] * quotes.reading.quotes_read
    assert right["read"] in (None, len(quotes))


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_cause(name):
    with pytest.raises(lvgp.InputError, match=REFUSED[name]):
        lvgp.read_quotes(FOLDER / name)


def test_the_advice_then_works():
    quotes = lvgp.read_quotes(FOLDER / "volume-not-vol.csv", column={"price": "Last"})
    assert quotes["implied_vol"].median() == pytest.approx(0.2, abs=0.001)


def test_units_in_headers():
    quotes = lvgp.read_quotes(FOLDER / "unit-percent.csv")
    assert sorted(set(quotes["strike"])) == [135, 150, 165]
    np.testing.assert_allclose(quotes["discount"], np.exp(-0.0025 * quotes["maturity"]))


def test_moneyness_of_the_forward_is_not_of_the_spot():
    terms = {"spot": 100, "rate": 0.05, "dividend": 0}
    quotes = lvgp.read_quotes(FOLDER / "matrix-by-forward-moneyness.csv", **terms)
    call = quotes[(quotes["maturity"] == 2) & np.isclose(quotes["strike"], 100 * np.exp(0.1))]
    assert call["price"].item() == pytest.approx(11.246, abs=5e-4)


@pytest.mark.parametrize(
    "name", ["volume-read-as-vol.csv", "eurex-oesx.csv", "old-spx-monthly.csv"]
)
def test_a_sound_file_gives_no_warning(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(lvgp.read_quotes(FOLDER / name)) > 20


@pytest.mark.parametrize("name", ["american-stale-spot.csv", "fund-named-eth.csv"])
def test_listed_us_stocks_and_funds_are_american(name):
    assert lvgp.read_quotes(FOLDER / name, rate=0.045)["exercise"][0] == "american"
