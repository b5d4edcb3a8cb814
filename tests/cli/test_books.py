"""The commands of a validator's day."""

import io
import json

import pandas as pd
import pytest

import lvgp
from tests.risk.flat import Market
from tests.support import chain

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BOOK = """id,payoff,quantity,expiry,strike,type,mark
A-1,vanilla,10,2024-07-10,3900,put,200
,vanilla,-2000,2024-09-20,4200,call,100
"""


@pytest.fixture(autouse=True)
def _book(tmp_path):
    (tmp_path / "book.csv").write_text(BOOK)


@pytest.mark.slow
def test_value_prints_the_exceptions_largest_first(call, run_file):
    printed = call("value", run_file, "book.csv", "--smile-dynamics", "sticky-strike").out
    first, second = (line for line in printed.splitlines() if line.startswith("exception: "))
    assert first.startswith("exception: 2024-09-20 4,200 call (line 3): marked 100, below")
    assert second.startswith("exception: A-1 (line 2): marked 200, above")
    assert "smile_dynamics: sticky-strike" in printed and "theta: " in printed
    found = json.loads(call("value", run_file, "book.csv", "--no-greeks", "--json").out)
    assert [row["mark_status"] for row in found["positions"]] == ["above", "below"]


@pytest.mark.slow
def test_explain_prints_the_parts_by_position(call, run_file, posterior):
    Market(1, 3950).run(posterior).save("next.nc")
    found = json.loads(call("explain", run_file, "next.nc", "book.csv", "--json").out)
    for row in (found, *found["positions"]):
        parts = [row[name] for name in ("time", "spot", "carry", "vol", "residual")]
        assert row["pnl"] == pytest.approx(sum(parts))
    assert "position: A-1 (line 2): " in call("explain", run_file, "next.nc", "book.csv").out
    assert "earlier one first" in call("explain", "next.nc", run_file, "book.csv", status=2).err


def test_scenarios_take_negative_numbers_and_percentages(call, run_file, posterior):
    flags = "--spot-moves", "-10%,0.05", "--vol-moves", "-0.01", "--days", "0,7"
    table = pd.read_csv(io.StringIO(call("scenarios", run_file, "book.csv", *flags).out))
    moves = {"spot_moves": [-0.1, 0.05], "vol_moves": -0.01, "days": [0, 7]}
    expected = lvgp.scenarios(posterior, "book.csv", **moves, progress=False)
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    assert "between commas" in call("scenarios", run_file, "book.csv", "--days", "1w", status=2).err


def test_the_audit_reads_even_the_shortest_expiry(call):
    assert "no arbitrage" in call("quotes", "chain.csv", "--audit").err
    quotes = chain(days=(2, 23, 37))
    quotes.loc[10, ["bid", "ask"]] += 10
    quotes.to_csv("planted.csv", index=False)
    (row,) = json.loads(call("quotes", "planted.csv", "--audit", "--json").out)["audit"]
    assert (row["expiry"], row["strike"]) == ("2024-01-12", quotes["strike"][10])
    cost = sum(leg["quantity"] * leg["price"] for leg in row["legs"])
    assert row["profit"] == pytest.approx(-cost) and cost < 0
    assert row["description"] in call("quotes", "planted.csv", "--audit").out
