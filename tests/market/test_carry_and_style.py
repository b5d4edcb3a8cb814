"""Exercise, dividends, futures and stale pairs, as the reader sees them."""

import numpy as np
import pandas as pd
import pytest

import lvgp
from lvgp.market import tree
from lvgp.market.curves import Curves
from tests.references import american
from tests.support import CASES, chain


def test_wide_stale_pairs_do_not_outvote_tight_ones():
    np.testing.assert_allclose(
        lvgp.read_quotes(CASES / "wide_pairs.csv")["forward"], 5000, atol=0.15
    )


@pytest.mark.parametrize(
    ("change", "options", "style", "why"),
    [
        ({}, {}, "european", "nothing shows"),
        ({"style": "A"}, {}, "american", "the file says"),
        ({"style": "A"}, {"european": True}, "european", "`european`"),
        ({"root": "SPY"}, {}, "american", "stocks and funds"),
        ({"root": "SPXW"}, {}, "european", "options on SPX"),
    ],
)
def test_the_style_is_decided_and_explained(change, options, style, why):
    quotes = lvgp.read_quotes(chain().assign(**change), **options)
    assert set(quotes["exercise"]) == {style} and any(why in note for note in quotes.notes)


@pytest.mark.slow
def test_deep_puts_give_the_style_and_the_rate():
    with pytest.warns(lvgp.ReadingWarning, match="`rate`"):
        quotes = lvgp.read_quotes(CASES / "american_unlabelled.csv")
    assert quotes["exercise"][0] == "american" and len(quotes.dropped) == 0
    rate = -np.log(quotes["discount"][0]) / quotes["maturity"][0]
    assert abs(rate - 0.05) < quotes["rate_sd"][0] < 0.01
    np.testing.assert_allclose(quotes["implied_vol"].quantile([0.1, 0.9]), 0.25, atol=0.004)


def test_an_american_table_is_valid_input(tmp_path):
    first = lvgp.read_quotes(american.quotes(), rate=american.RATE, dividends=american.SCHEDULE)
    first.to_csv(tmp_path / "again.csv", index=False)
    again = lvgp.read_quotes(tmp_path / "again.csv")
    names = ["bid", "ask", "forward", "discount", "exercise_premium", "dividends", "exercise"]
    pd.testing.assert_frame_equal(again[names], first[names], atol=1e-6)


def test_the_trees_premium_is_quantlibs():
    terms = pd.DataFrame({"maturity": 1.0, "strike": [85.0, 100.0, 120.0], "type": "put"})
    curves = Curves(100.0, np.ones(1), 100 * np.exp([0.06]), np.exp([-0.06]))
    process, none = american.flat_process(), american.ql.DividendSchedule()
    exact = [
        np.subtract(
            *(
                american.finite_difference(process, none, 365, k, "put", early)
                for early in (True, False)
            )
        )
        for k in terms["strike"]
    ]
    np.testing.assert_allclose(tree.premiums(curves, terms, np.full(3, 0.3)), exact, atol=0.02)


def test_calls_below_intrinsic_value_disprove_an_assumed_carry():
    with pytest.warns(lvgp.ReadingWarning, match="disproves the assumed carry"):
        lvgp.read_quotes(CASES / "calls_only.csv")
    assert not any(
        "Warning" in n for n in lvgp.read_quotes(CASES / "calls_only.csv", dividend=0.04).notes
    )


@pytest.mark.parametrize(
    ("schedule", "cause"),
    [
        ({"ex_date": ["2024-03-01"], "amount": [-1]}, "line 2 is negative"),
        ({"ex_date": ["2024-03-01", "soon"], "amount": [1, 1]}, "line 3 has an unreadable ex-date"),
        ({"ex_date": ["2024-03-01"], "amount": ["2%"]}, "no amount in cash"),
        ({"maturity": [0.1], "amount": [5000]}, "nothing of the spot"),
        ({"when": [0.1], "size": [1]}, "amount"),
    ],
)
def test_a_bad_schedule_is_refused(schedule, cause):
    with pytest.raises(lvgp.InputError, match=cause):
        lvgp.read_quotes(chain(), dividends=pd.DataFrame(schedule))


def test_the_forward_steps_down_by_each_dividend():
    quotes = lvgp.read_quotes(
        chain().query("type == 'put'"),
        dividend=0,
        dividends=pd.DataFrame({"maturity": [0.3], "amount": [20]}),
    )
    curves = Curves.from_quotes(quotes)
    assert curves.forward(0.3 - 1e-6) - curves.forward(0.3) == pytest.approx(20, abs=1e-3)
    assert curves.forward(1.0) == pytest.approx(4000 * np.exp(0.03) - 20 * np.exp(0.03 * 0.7))
