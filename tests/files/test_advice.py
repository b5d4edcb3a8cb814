"""Advice is followed as a user would, from the message's text, and never ends in a misreading."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lvgp
from lvgp.errors import naming_flags
from tests.files.test_cases import FOLDER

DATE = pd.Timestamp("2025-03-03")
THIRD_FRIDAYS = pd.to_datetime(["2025-03-21", "2025-05-16", "2025-06-20"])
KNOWN_TO_THE_USER = {"date": "2025-03-03", "spot": 500, "expiry": "2025-03-21"}


def flat_chain(spot=500.0, expiries=THIRD_FRIDAYS):
    terms = expiries, spot * np.linspace(0.92, 1.08, 5), ["call", "put"]
    table = pd.MultiIndex.from_product(terms, names=["expiry", "strike", "type"]).to_frame(False)
    years = (table["expiry"] - DATE).dt.days / 365
    price = lvgp.black_price(0.2, years, table["strike"], forward=spot, is_call=table["type"])
    return table.assign(date=DATE, bid=0.999 * price, ask=1.001 * price, spot=spot).round(
        {"bid": 4, "ask": 4}
    )


def one_ticker_a_contract(table):
    return table.assign(ticker=[f"Z{n:03}" for n in range(len(table))])


def with_another_underlying(table):
    other = table.assign(**{n: table[n] / 4 for n in {"strike", "bid", "ask", "spot"} & set(table)})
    return pd.concat([table.assign(root="AAA"), other.assign(root="BBB")])


# They are applied in this order. Each leaves a file that some advice, or none, can mend.
DAMAGE = {
    "another underlying": with_another_underlying,
    "a ticker for each contract": one_ticker_a_contract,
    "calls only": lambda t: t[t["type"] == "call"],
    "coded sides": lambda t: t.assign(type=t["type"].map({"call": 2, "put": 1})),
    "swapped bids and asks": lambda t: t.assign(bid=t["ask"], ask=t["bid"]),
    "prices in cents": lambda t: t.assign(bid=100 * t["bid"], ask=100 * t["ask"]),
    "last prices": lambda t: t.assign(close=(t["bid"] + t["ask"]) / 2).drop(columns=["bid", "ask"]),
    "contract months": lambda t: t.assign(expiry=t["expiry"].dt.strftime("%b-%Y")),
    "no expiry": lambda t: t.drop(columns="expiry"),
    "no date": lambda t: t.drop(columns="date"),
    "no spot": lambda t: t.drop(columns="spot"),
    "a foreign strike": lambda t: t.rename(columns={"strike": "Lösenpris"}),
    "foreign quotes": lambda t: t.rename(columns={"bid": "Denaro", "ask": "Lettera"}),
    "a foreign expiry": lambda t: t.rename(columns={"expiry": "Slutdag"}),
}


def advised(message):
    """Return the options of each alternative that a message offers."""
    offered = re.search(r"; pass (--.*?)\.(?: |$)", message)
    for alternative in offered[1].split(", or ") if offered else ():
        words, options = shlex.split(alternative.replace(",", "")), {}
        for word, following in zip(words, [*words[1:], ""], strict=True):
            name = word.removeprefix("--").replace("-", "_")
            if word == "--column":
                options.setdefault("column", {}).update([following.split("=")])
            elif word in ("--rate", "--dividend"):
                options[name] = 0
            elif word.startswith("--"):
                is_open = not following or following in ("with", "and", "YYYY-MM-DD")
                options[name] = KNOWN_TO_THE_USER[name] if is_open else following
        if options.get("underlying") != "BBB":
            yield options


def readings(table, options, steps=4):
    """Return every reading to which some path of advice leads."""
    with naming_flags():
        try:
            return [lvgp.read_quotes(table, **options)]
        except lvgp.InputError as error:
            message = str(error)
    found = []
    for more in advised(message):
        assert steps, f"The advice goes round in a circle: {message}"
        columns = options.get("column", {}) | more.get("column", {})
        found += readings(table, options | more | {"column": columns}, steps - 1)
    return found


def damaged(names):
    table = flat_chain()
    for name in filter(names.__contains__, DAMAGE):
        table = DAMAGE[name](table)
    return table


def assert_right(quotes):
    assert (365 * quotes["maturity"].unique()).round().tolist() == [18, 74, 109]
    assert quotes["spot"][0] == pytest.approx(500, rel=1e-3) and len(quotes) >= 15
    np.testing.assert_allclose(quotes["implied_vol"], 0.2, atol=0.002)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.sets(st.sampled_from(list(DAMAGE)), min_size=2, max_size=4))
def test_all_advice_ends_in_the_right_reading_or_a_plain_refusal(names):
    for quotes in readings(damaged(names), {}):
        assert_right(quotes)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(DAMAGE.keys() - {"no expiry"}))
def test_one_fault_alone_is_always_mended(name):
    (quotes,) = readings(damaged({name}), {})
    assert_right(quotes)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (damaged({"no expiry"}), {"expiry": "2025-03-21"}, "would merge them"),
        (damaged({"contract months"}), {"expiry": "2025-03-21"}, "contract months"),
        (FOLDER / "omon-short-tickers.csv", {"underlying": "ABC 4 C92"}, "the file has ABC"),
        (flat_chain().assign(root=["X"] + ["Y"] * 29), {"underlying": "X"}, "keep one of 30"),
        (flat_chain().assign(date="13/01/2025"), {"date_order": "mdy"}, "contradicts"),
        (flat_chain().round({"bid": 3}).astype(str), {"decimal": "comma"}, "contradicts"),
        (FOLDER / "unit-months.csv", {"maturity_unit": "days"}, "contradicts"),
    ],
)
def test_an_option_that_would_spoil_the_reading_is_refused(table, options, cause):
    with pytest.raises(lvgp.InputError, match=cause):
        lvgp.read_quotes(table, **options)


def test_advice_that_fails_its_trial_is_not_given():
    table = damaged({"last prices"}).assign(close=np.linspace(900, 990, 30))
    with pytest.raises(lvgp.InputError, match="No option mends") as refusal:
        lvgp.read_quotes(table, column={}, price_unit="currency")
    assert '"price"' not in str(refusal.value)


def test_a_grid_of_prices_is_not_taken_for_vols():
    calls = flat_chain().query("type == 'call'").eval("mid = (bid + ask) / 2")
    grid = calls.pivot(index="strike", columns="expiry", values="mid").reset_index()
    assert_right(lvgp.read_quotes(grid, date=DATE, spot=500, rate=0, dividend=0))


def test_the_day_session_is_read_and_not_the_night_before():
    sessions = flat_chain().assign(交易時段="一般"), flat_chain(490.0).assign(交易時段="盤後")
    assert_right(lvgp.read_quotes(pd.concat(sessions).drop(columns="spot")))


def test_explain_shows_each_column_even_of_a_file_that_is_refused(call):
    damaged({"coded sides", "no date"}).assign(Desk="A").to_csv("coded.csv", index=False)
    printed = call("quotes", "coded.csv", "--explain", "--json", status=2)
    shown = json.loads(printed.out)
    columns = {column["header"]: column for column in shown["columns"]}
    assert shown["unused"] == ["Desk"] and columns["bid"]["taken_for"] == "bid"
    assert "under 2, so it is a call" in columns["type"]["why"] and "--date" in printed.err
    assert (
        lvgp.read_quotes("coded.csv", date=DATE).explanation.to_dict("records") == shown["columns"]
    )
