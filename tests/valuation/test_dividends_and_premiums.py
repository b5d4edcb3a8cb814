"""Proportional dividends, and a premium for early exercise that is not all local vol's."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy import stats

import lvgp
from lvgp.calibration.exercise import _local_share
from lvgp.market.curves import Curves, Dividends
from lvgp.model.payouts import with_dividend_form
from tests.references.american import finite_difference, flat_process
from tests.support import held_flat

SPOT, RATE, YIELD, VOL = 4000.0, 0.03, 0.015, 0.2
EX_DATE, AMOUNT = 0.4, 400.0


def curves_with_a_dividend(maturities):
    is_paid = maturities > EX_DATE
    forwards = (SPOT - is_paid * AMOUNT * np.exp(-RATE * EX_DATE)) * np.exp(RATE * maturities)
    dividends = Dividends(np.array([EX_DATE]), np.array([AMOUNT]))
    return Curves(SPOT, maturities, forwards, np.exp(-RATE * maturities), dividends)


@pytest.mark.parametrize("proportional", [True, False])
def test_the_form_of_a_dividend_is_read_from_the_term_structure(proportional):
    maturities = np.array([0.1, 0.2, 0.3, 0.5, 0.6, 0.7])
    curves = curves_with_a_dividend(maturities)
    # Cash has no vol, so until it is paid the spot's vol is the lower.
    vols = VOL * (1 if proportional else 1 - curves.floor(maturities) / curves.forwards)
    expiries = pd.DataFrame(
        {"maturity": maturities, "forward": curves.forwards, "discount": curves.discounts}
    )
    quotes = expiries.assign(implied_vol=vols).merge(pd.Series([0.97, 1, 1.03], name="k"), "cross")
    quotes = quotes.assign(strike=quotes["k"] * quotes["forward"], bid=50.0, ask=50.1)
    assert with_dividend_form(curves, quotes).proportional == proportional


def test_under_a_proportional_dividend_a_flat_vol_gives_blacks_prices(posterior):
    flat = held_flat(posterior, VOL)
    cash = curves_with_a_dividend(np.array([0.25, 1.0]))

    def under(curves):
        return replace(flat, knots=replace(flat.knots, curves=curves))

    proportional = under(replace(cash, proportional=True))
    calls = {"maturity": [0.25, 1.0], "strike": [4000.0, 3700.0], "type": "call"}
    assert proportional.price(calls)["implied_vol"].tolist() == pytest.approx([VOL] * 2, abs=2e-4)
    assert under(cash).price(calls)["implied_vol"][0] < VOL - 0.015
    # The backward solver drops each node by its own share on the ex-date.
    digital = lvgp.exotic(proportional, lvgp.Digital(3700), 1.0, draws=2, progress=False)
    d2 = np.log(cash.forwards[1] / 3700) / VOL - VOL / 2
    assert digital["price"] == pytest.approx(np.exp(-RATE) * stats.norm.cdf(d2), rel=2e-3)


@pytest.mark.slow
def test_the_share_mixes_local_vols_premium_with_quantlibs_at_a_flat_vol(posterior):
    terms = {"maturity": 1.0, "strike": 4200.0, "type": "put", "exercise": ["american", "european"]}

    def premium_at(share):
        run = replace(posterior, knots=replace(posterior.knots, exercise_share=share))
        table = run.price(terms)
        return table["price"][0] - table["price"][1], table["implied_vol"][1]

    (flat, vol), (mixed, _), (local, _) = map(premium_at, (0.0, 0.25, 1.0))
    process = flat_process(SPOT, RATE, YIELD, vol)
    american, european = (
        finite_difference(process, ql.DividendSchedule(), 365, 4200, "put", american=early)
        for early in (True, False)
    )
    assert flat == pytest.approx(american - european, rel=0.03)
    assert local < 0.8 * flat
    assert mixed == pytest.approx(0.25 * local + 0.75 * flat, rel=1e-6)


@pytest.mark.parametrize(
    ("true_share", "half_spread", "found"), [(0.4, 0.01, 0.4), (1.0, 0.01, 1.0), (0.4, 1.0, 1.0)]
)
def test_parity_moves_the_share_only_where_it_disproves_local_vol(true_share, half_spread, found):
    strike = np.tile(np.linspace(90, 110, 9), 2)
    is_put = np.repeat([False, True], 9)
    flat = is_put * 0.004 * (strike - 85) ** 2
    local = flat / 2
    european = lvgp.black_price(VOL, 1.0, strike, forward=101, discount=0.95, is_call=~is_put)
    price = european + flat + true_share * (local - flat)
    quotes = pd.DataFrame({"strike": strike, "price": price, "flat": flat, "local": local}).assign(
        type=np.where(is_put, "put", "call"),
        bid=price - half_spread,
        ask=price + half_spread,
        maturity=1.0,
        forward=100.0,
        discount=0.95,
    )
    assert _local_share(quotes) == pytest.approx(found)
