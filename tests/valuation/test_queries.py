from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import lvgp
from lvgp.runtime import arviz
from lvgp.valuation.tables import model_prices
from tests.references.pricers import fine_prices, quantlib_price
from tests.support import MARKET, RELEASED

CONTRACTS = pd.DataFrame(
    {"maturity": [1.0, 0.3, 0.3, 2.0], "strike": 4100.0, "type": ["put", "call", "put", "call"]}
)


def test_prices_keep_their_order_parity_and_bands(posterior):
    table = posterior.price(CONTRACTS)
    pd.testing.assert_frame_equal(table[list(CONTRACTS)], CONTRACTS, check_dtype=False)
    parity = posterior.discount(0.3) * (posterior.forward(0.3) - 4100)
    assert table["price"][1] - table["price"][2] == pytest.approx(parity)
    assert (table["price_low"] < table["price"]).all() and (
        table["price"] < table["price_high"]
    ).all()
    assert (table["observed_price_sd"] > table["price_sd"]).all()
    assert (posterior.price(CONTRACTS, level=0.5)["price_high"] < table["price_high"]).all()
    np.testing.assert_allclose(
        table["implied_vol"], MARKET.implied_vol(table["maturity"], 4100), atol=0.015
    )


def test_a_draws_surface_is_the_function_that_priced(posterior):
    one = posterior.surfaces.take(np.array([7]))
    quotes = pd.DataFrame(
        {"maturity": [0.25, 0.25, 1.0, 1.25], "strike": [3700, 4100, 3500, 4400], "type": "call"}
    )
    quotes = quotes.assign(
        forward=posterior.forward(quotes["maturity"]),
        discount=posterior.discount(quotes["maturity"]),
        exercise_premium=0.0,
    )

    class Draw:
        knots, forward = posterior.knots, staticmethod(posterior.forward)

        def map_surface(self, t, k):
            return one.local_vol(np.full(len(k), t), k)[0]

    np.testing.assert_allclose(
        fine_prices(Draw(), quotes, nodes=2001, steps=400), model_prices(one, quotes)[0], atol=0.08
    )
    assert posterior.local_vol(1.2, 4000)[0, 7] == pytest.approx(
        Draw().map_surface(1.2, np.array([4000.0]))[0]
    )


def test_local_vol_is_labelled_and_does_not_depend_on_the_question(posterior):
    grid = posterior.local_vol(np.array([[0.5], [7.0], [3.0]]), [3900, 4000])
    assert grid.dims == ("chain", "draw", "maturity", "strike")
    np.testing.assert_allclose(grid.sel(maturity=3.0, strike=4000), posterior.local_vol(3.0, 4000))
    assert posterior.map_surface([[0.5], [1.0]], [3900, 4000, 4100]).shape == (2, 3)


def test_long_dated_bands_widen_and_keep_the_skew(posterior):
    t = np.array([1.0, 2.0, 5.0, 10.0, 50.0])
    smile = posterior.smile(t, [-0.25, 0.5])
    spread = smile["implied_vol_sd"][1::2].to_numpy()
    assert (np.diff(spread) > 0).all() and spread[3] > 4 * spread[0]
    assert (smile["risk_reversal"][:6:2] < -0.03).all()


@pytest.mark.slow
def test_a_price_does_not_depend_on_what_else_is_asked(posterior):
    far = {"maturity": [0.5, 0.002, 9.0], "strike": [1500, 4000, 400], "type": "put"}
    together = posterior.price(far)
    for i in range(3):
        alone = posterior.price(pd.DataFrame(far).iloc[[i]])
        pd.testing.assert_frame_equal(alone, together.iloc[[i]], rtol=1e-9)


def test_bands_widen_in_the_wings_of_the_one_surface(posterior):
    found = posterior.predict([0.5], [400, 1000, 4000])
    np.testing.assert_allclose(
        found["local_vol"][:, :, 0], posterior.local_vol(0.5, [400, 1000, 4000])
    )
    spread = np.log(found["local_vol"]).std(("chain", "draw")).to_numpy()[0]
    assert spread[0] > spread[1] > spread[2]
    assert found["observed_price_sd"][0, 2] > found["price"][..., 2].std() > 0


def test_the_papers_predictions_beyond_the_knots_are_reweighted():
    paper = lvgp.load(RELEASED / "paper-mcmc.nc")
    inside, beyond = paper.predict([0.5], [4000]), paper.predict([0.5], [2000, 4000])
    assert inside.attrs["effective_draws"] == len(paper.surfaces) > beyond.attrs["effective_draws"]
    spread = np.log(beyond["local_vol"]).std(("chain", "draw")).to_numpy()[0]
    assert spread[0] > spread[1]


@pytest.mark.parametrize(
    "change", [{"maturity": -1}, {"strike": np.nan}, {"type": "straddle"}, {"maturity": 1e6}]
)
def test_a_bad_contract_is_an_error_and_never_a_dropped_row(posterior, change):
    with pytest.raises(lvgp.InputError):
        posterior.price(pd.concat([CONTRACTS, CONTRACTS.head(1).assign(**change)]))


def test_a_query_too_large_to_hold_is_refused(posterior):
    with pytest.raises(lvgp.InputError, match="limit"):
        posterior.local_vol(np.ones((1000, 1)), np.ones(1000))


def test_arviz_takes_the_result(posterior, run_file):
    az, result = arviz(), posterior.to_arviz(log_likelihood=True)
    assert float(az.summary(result, var_names=["noise"])["r_hat"].iloc[0]) <= 1.02
    az.plot_trace(result, var_names=["noise"])
    assert plt.gcf().axes[-1].lines
    plt.close("all")
    loo = az.loo(result)
    assert 3 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 48
    assert az.from_netcdf(run_file).posterior["noise"].shape == posterior.draws["noise"].shape


@pytest.mark.parametrize("draw", [None, 11])
def test_quantlib_reprices_the_export(posterior, draw):
    exported, quotes = posterior.to_quantlib(draw), posterior.fitted.iloc[::6]
    theirs = [
        quantlib_price(
            exported.process,
            round(365 * q.maturity),
            q.strike,
            q.type,
            4 * round(365 * q.maturity) + 92,
        )
        for q in quotes.itertuples()
    ]
    surface = posterior.mode_surface if draw is None else posterior.surfaces.take(np.array([draw]))
    assert ((theirs - model_prices(surface, quotes)[0]) / quotes["noise_scale"]).abs().max() < 0.2
    assert (
        min(exported.localVol(t, k, True) for t in (0.0, 0.5, 30.0) for k in (1e-3, 4000.0, 1e7))
        > 0
    )


@pytest.mark.slow
def test_quantlib_reprices_the_black_surface(posterior):
    posterior = replace(posterior, draws=posterior.draws.isel(draw=slice(8)))
    exported, t = posterior.to_quantlib_black(), np.array([23, 100, 365]) / 365
    ours = posterior.price({"maturity": t, "strike": [3900, 3500, 4400], "type": "put"})
    theirs = [exported.blackVol(row.maturity, row.strike) for row in ours.itertuples()]
    np.testing.assert_allclose(theirs, ours["implied_vol"], atol=0.4 * ours["implied_vol_sd"].max())
    assert theirs[2] == pytest.approx(ours["implied_vol"][2], abs=1e-4)
