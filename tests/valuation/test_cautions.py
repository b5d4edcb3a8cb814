"""A fit that failed says so, and so does every answer that rests on it or reaches past it."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import lvgp
from tests.support import LAPLACE, MARKET, chain

AT_THE_MONEY = {"strike": 4000, "type": "put"}


@pytest.fixture(scope="module")
def failed_file(made_once):
    """The second expiry has far less variance than the first, which no surface can fit."""

    def fit(path):
        calm = chain(lvgp.SyntheticMarket(short_vol=0.08))
        table = pd.concat(
            [chain().query("not 0.1 < maturity < 0.2"), calm.query("0.1 < maturity < 0.2")]
        )
        with pytest.warns(lvgp.FitWarning, match="The fit failed at"):
            lvgp.calibrate(table, **LAPLACE, draws=20).save(path)

    return made_once("failed.nc", fit)


QUERIES = {
    "price": lambda run: run.price({"maturity": [1.0], **AT_THE_MONEY}).attrs,
    "surface": lambda run: run.surface([1.0], [4000]).attrs,
    "local_vol": lambda run: run.local_vol(1.0, 4000).attrs,
    "predict": lambda run: run.predict([1.0], [4000]).attrs,
    "smile": lambda run: run.smile([1.0]).attrs,
    "density": lambda run: run.density([1.0], [4000]).attrs,
    "vix": lvgp.vix,
    "exotic": lambda run: lvgp.exotic(run, lvgp.Vanilla(4000), 1.0, greeks=False),
    "value": lambda run: lvgp.value(
        run, {"payoff": ["vanilla"], "quantity": 1, "maturity": 1, **AT_THE_MONEY}, greeks=False
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", QUERIES)
def test_every_query_carries_the_runs_warnings(failed_file, name):
    run = lvgp.load(failed_file)
    with pytest.warns(lvgp.FitWarning, match="failed at.* 2024-02-(02|16)"):
        found = QUERIES[name](run)
    assert run.warnings() == found["warnings"][: len(run.warnings())]


@pytest.mark.slow
def test_an_answer_says_whether_it_rests_on_the_failure(failed_file, call):
    book = pd.DataFrame({"payoff": ["vanilla", "vanilla", "asian"], "maturity": [0.09, 1, 1]})
    book.assign(quantity=1, **AT_THE_MONEY).to_csv("book.csv", index=False)
    printed = call(
        "value", failed_file, "book.csv", "--json", "--draws=2", "--paths=32", "--steps=4"
    )
    (own,) = [text for text in json.loads(printed.out)["warnings"] if "rests on" in text]
    assert own.startswith("Lines 2, 4:") and own in printed.err
    assert printed.err.count("The fit failed") == 1


@pytest.mark.parametrize(
    ("payoff", "maturity", "cause"),
    [
        (lvgp.Vanilla(4000), 2.0, "past the last expiry, 2025-01-09"),
        (lvgp.Vanilla(4000), 0.01, "first expiry, 2024-02-02, is much later"),
        (lvgp.Barrier(4000, barrier=1000), 0.5, "strikes beyond the quotes"),
        (lvgp.VarianceSwap(), 0.5, None),
        (lvgp.Barrier(4000, barrier=3500), 0.7, None),
    ],
)
def test_a_contract_says_where_the_fit_is_blind(posterior, payoff, maturity, cause):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = lvgp.exotic(posterior, payoff, maturity, draws=4, greeks=False, progress=False)
    assert [str(warning.message) for warning in caught] == found["warnings"]
    assert [cause in text for text in found["warnings"]] == [True] * bool(cause)


def test_a_book_names_the_quote_that_was_dropped_as_too_short():
    table = chain()
    short = table.query("maturity < 0.07 and type == 'put'").tail(1)
    run = lvgp.calibrate(table, min_days=30, **LAPLACE, draws=20)
    book = short[["maturity", "strike", "type"]].assign(payoff="vanilla", quantity=1)
    quote = f"{short['bid'].item():g} to {short['ask'].item():g}"
    with pytest.warns(UserWarning, match=f"Line 2: .*`min_days=0`.* at {quote}"):
        lvgp.value(run, book, greeks=False, progress=False)


def test_in_the_money_a_quotes_error_follows_that_sides_spread():
    table = chain(both_sides=True).drop_duplicates(["maturity", "strike", "type"])
    inside = (table["type"] == "call") == (table["strike"] < MARKET.forward(table["maturity"]))
    fair = MARKET.price(table["maturity"], table["strike"], table["type"] == "call")
    mid = fair + 2 * np.random.default_rng(0).standard_normal(len(table))
    table = table.assign(
        bid=table["bid"].mask(inside, mid - 6), ask=table["ask"].mask(inside, mid + 6)
    )
    found = lvgp.calibrate(table, **LAPLACE, draws=20).price(table[["maturity", "strike", "type"]])
    np.testing.assert_allclose(found["observed_price_sd"][inside], 2, rtol=0.3)
    assert found["observed_price_sd"][~inside].median() < 0.7
