"""A book's own marks against the band, and a table's own columns beside its prices."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import lvgp
from tests.support import CASES, LAPLACE, chain, fitted_case

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
QUIET = {"draws": 32, "greeks": False, "progress": False}
TERMS = ["maturity", "strike", "type"]


def statuses(run, quotes, marks, **columns):
    book = quotes[TERMS].assign(payoff="vanilla", quantity=1, mark=marks, **columns)
    return lvgp.value(run, book, **QUIET)["positions"]["mark_status"]


def assert_judges_its_own_chain(run, quotes, **columns):
    quotes = quotes.query("0 < bid < ask")
    bid, ask = quotes["bid"], quotes["ask"]
    for marks, status, least in (
        ((bid + ask) / 2, "inside", 0.98),
        (ask + 2 * (ask - bid), "above", 0.95),
        (bid - 2 * (ask - bid), "below", 0.95),
    ):
        assert (statuses(run, quotes, marks, **columns) == status).mean() > least


def test_listed_options_are_judged_by_their_spreads_in_the_money_and_unfitted_too():
    quotes = chain(days=(2, 23, 37, 182, 365), both_sides=True)
    assert_judges_its_own_chain(lvgp.calibrate(quotes, **LAPLACE), quotes)


@pytest.mark.slow
def test_american_options_are_judged_with_their_premiums():
    run = fitted_case("american")
    quotes = pd.read_csv(CASES / "american.csv")
    assert_judges_its_own_chain(run, quotes, exercise="american")


@pytest.mark.slow
def test_a_real_chain_at_its_mids_has_few_exceptions(data):
    quotes = lvgp.read_quotes(data / "chains/cboe-2011-01-24.csv")
    listed = pd.concat([pd.DataFrame(quotes), quotes.dropped]).query("maturity > 0")
    run = lvgp.calibrate(quotes, method="laplace", progress=False)
    assert_judges_its_own_chain(run, listed.reset_index(drop=True))


def test_exceptions_are_in_money_and_the_largest_comes_first(posterior):
    book = {"id": list("abcde"), "payoff": "digital", "maturity": 0.7, "strike": 4000}
    book |= {"quantity": [100, -3000, 10, 500, 7], "multiplier": [1, 1, 1000, 1, 1]}
    table = lvgp.value(posterior, book, **QUIET)["positions"]
    price, low, high = table.iloc[0][["value", "value_low", "value_high"]] / 100
    marks = [price, high + 0.01, low - 0.02, high + 0.001, "n/a"]
    found = lvgp.value(posterior, book | {"mark": marks}, **QUIET)
    assert found["positions"]["mark_status"].tolist() == ["inside", "above", "below", "above", ""]
    assert found["exceptions"]["id"].tolist() == ["c", "b", "d"]
    np.testing.assert_allclose(found["exceptions"]["mark_gap"], [200, 30, 0.5])
    assert (found["marks"], found["mark_exceptions"]) == (4, 3)
    assert found["mark_gap"] == pytest.approx(230.5)
    whole = lvgp.value(posterior, book | {"mark": table["value"]}, **QUIET)
    assert any("values of whole positions" in text for text in whole["warnings"])


def test_price_keeps_a_frames_own_columns_as_they_are(posterior):
    own = {"id": ["007", "x"], "price": [1.5, np.nan], "traded": pd.to_datetime(["2023-01-02"] * 2)}
    contracts = pd.DataFrame(
        {"maturity": 0.5, "Strike": [3900, 4100], "type": "put", **own}, [5, 3]
    )
    found = posterior.price(contracts)
    kept = found.iloc[:, -3:].rename(columns={"price_given": "price"})
    pd.testing.assert_frame_equal(kept, contracts[list(own)])
    bare = posterior.price(contracts.iloc[:, :3])
    pd.testing.assert_frame_equal(found.iloc[:, :-3], bare)


def test_price_keeps_a_files_own_columns_and_its_text_stays_text(call, run_file, tmp_path):
    (tmp_path / "own.csv").write_text(
        "id,expiry,strike,type,qty,account,=note\n"
        "0012,2024-07-10,3900,P,-5,0045,=1+1\n"
        "13,2024-07-10,4100,C,2.5,46,\n"
    )
    printed = call("price", run_file, "own.csv")
    table = pd.read_csv(io.StringIO(printed.out), dtype=str, keep_default_na=False)
    assert table.iloc[:, -5:].to_dict("list") == {
        "id": ["0012", "13"],
        "expiry": ["2024-07-10"] * 2,
        "qty": ["-5.0", "2.5"],
        "account": ["0045", "46"],
        "'=note": ["'=1+1", ""],
    }
    said = json.loads(call("price", run_file, "own.csv", "--json").out)["warnings"]
    assert said == ["The contracts' columns qty, account, =note are not used."]
