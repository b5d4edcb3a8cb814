import numpy as np
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st

import lvgp


@given(st.floats(0.02, 3), st.floats(0.003, 10), st.floats(-6, 6), st.floats(0.5, 1.05))
def test_implied_vol_inverts_the_price(vol, maturity, deviations, discount):
    strike = 50 * np.exp(deviations * vol * maturity**0.5)
    terms = {"forward": 50, "discount": discount, "is_call": strike > 50}
    price = lvgp.black_price(vol, maturity, strike, **terms)
    assert abs(lvgp.implied_vol(price, maturity, strike, **terms) / vol - 1) < 1e-6


@given(st.floats(0.05, 1), st.floats(60, 150), st.booleans())
def test_prices_match_quantlib(vol, strike, is_call):
    theirs = ql.blackFormula(
        ql.Option.Call if is_call else ql.Option.Put, strike, 100, vol * 2, 0.9
    )
    ours = lvgp.black_price(vol, 4, strike, forward=100, discount=0.9, is_call=is_call)
    assert abs(ours - theirs) < 1e-10


def test_a_price_past_a_bound_has_no_implied_vol():
    assert np.isnan(lvgp.implied_vol([9.0, 101.0, np.nan], 1, 90, forward=100)).all()
