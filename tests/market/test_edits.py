"""Quotes that were read once are used as they stand, edits included."""

import numpy as np
import pandas as pd
import pytest

import lvgp
from tests.support import LAPLACE, SERIES, chain


def short():
    return lvgp.read_quotes(chain(days=(3, 37, 182, 365)), min_days=0)


def test_a_reading_keyword_does_not_bring_back_the_defaults():
    quotes = short()
    again = lvgp.read_quotes(quotes, rate=0.031)
    assert len(again) == len(quotes) and again["discount"].min() == pytest.approx(np.exp(-0.031))
    assert len(lvgp.read_quotes(quotes, min_days=7)) == (quotes["maturity"] > 0.02).sum()


@pytest.mark.slow
def test_a_series_takes_quotes_as_they_were_read(tmp_path):
    quotes = short()
    assert lvgp.track(quotes, tmp_path, **SERIES).summary()["quotes_used"][0] == len(quotes)


def test_edited_bids_and_asks_are_what_is_fitted():
    quotes = lvgp.read_quotes(chain())
    quotes[["bid", "ask"]] *= 1.05
    fitted = lvgp.calibrate(quotes, **LAPLACE).fitted
    np.testing.assert_allclose(fitted["price"], (quotes["bid"] + quotes["ask"]) / 2)
    assert (fitted["implied_vol"] > quotes["implied_vol"]).all()


def test_an_edited_price_stays():
    quotes = lvgp.read_quotes(chain())
    quotes.loc[30, "price"] += 0.25
    again = lvgp.read_quotes(quotes)
    assert again["price"].equals(quotes["price"]) and "1 quotes were edited" in again.notes[-1]
    assert again["implied_vol"][30] > quotes["implied_vol"][30]


def test_the_vix_sees_edits_and_subsets():
    quotes = lvgp.read_quotes(chain())
    dearer = quotes.assign(bid=1.21 * quotes["bid"], ask=1.21 * quotes["ask"])
    assert lvgp.vix(dearer)["vix"] == pytest.approx(1.1 * lvgp.vix(quotes)["vix"], rel=0.01)
    subset = quotes[quotes["strike"] > 3700]
    assert lvgp.vix(subset) == lvgp.vix(pd.DataFrame(subset)) != lvgp.vix(quotes)


@pytest.mark.slow
@pytest.mark.parametrize("column", ["date", "price", "implied_vol", "spot"])
def test_a_column_that_is_not_needed_may_be_dropped(column):
    quotes = lvgp.read_quotes(chain())
    assert lvgp.vix(quotes.drop(columns=column))["vix"] == pytest.approx(lvgp.vix(quotes)["vix"])
