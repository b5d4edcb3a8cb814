"""Greeks, smiles, densities, books and hedges."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from scipy import stats

import lvgp
from lvgp.model.design import design_fit
from lvgp.options.limits import MAX_EXOTICS
from tests.files.test_any_form import CONVENTIONS
from tests.references.american import TODAY, flat_process
from tests.support import LAPLACE, MARKET, chain, held_flat

BOOK = pd.DataFrame(
    {
        "payoff": ["barrier", "barrier", "vanilla"],
        "quantity": [1, 1, -1],
        "maturity": 0.7,
        "strike": 4000,
        "type": "put",
    }
    | {"barrier": [3500, 3500, None], "kind": ["down-and-in", "Down and Out", None]}
)
QUIET = {"draws": 32, "progress": False}


def test_greeks_at_a_flat_vol_are_quantlibs(posterior):
    terms = {"maturity": [1.0, 30 / 365], "strike": [3700, 4100], "type": ["put", "call"]}
    for row in held_flat(posterior).price(terms, greeks=True).itertuples():
        payoff = ql.PlainVanillaPayoff(
            ql.Option.Call if row.type == "call" else ql.Option.Put, row.strike
        )
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + round(365 * row.maturity)))
        option.setPricingEngine(ql.AnalyticEuropeanEngine(flat_process(4000, 0.03, 0.015, 0.2)))
        exact = [
            option.delta(),
            option.gamma(),
            option.vega() / 100,
            option.thetaPerDay(),
            option.delta(),
        ]
        assert [row.delta, row.gamma, row.vega, row.theta, row.local_vol_delta] == pytest.approx(
            exact, rel=0.003
        )


def test_a_smile_by_delta_is_the_markets(posterior):
    table = posterior.smile([182 / 365, 1.0], [-0.25, 0.5, 0.25])
    t, vol = table["maturity"], table["implied_vol"]
    np.testing.assert_allclose(vol, MARKET.implied_vol(t, table["strike"]), atol=0.001)
    d1 = -np.log(table["moneyness"]) / (vol * t**0.5) + vol * t**0.5 / 2
    np.testing.assert_allclose(stats.norm.cdf(d1), [0.75, 0.5, 0.25] * 2, atol=5e-4)
    assert table["risk_reversal"][0] == pytest.approx(vol[2] - vol[0])
    assert table["butterfly"][2] == pytest.approx((vol[2] + vol[0]) / 2 - vol[1])
    onward = np.sqrt((vol[4] ** 2 - vol[1] ** 2 * t[1]) / (1 - t[1]))
    assert table["forward_vol"][4] == pytest.approx(onward, rel=1e-3)


def test_the_density_is_lognormal_at_a_flat_vol_and_has_the_forward_on_a_skew(posterior):
    table = held_flat(posterior).density([1.0], [3000, 4000, 5500])
    law = stats.lognorm(0.2, scale=MARKET.forward(1.0) * np.exp(-0.02))
    np.testing.assert_allclose(table["density"], law.pdf(table["strike"]), rtol=0.005)
    np.testing.assert_allclose(table["cdf"], law.cdf(table["strike"]), atol=5e-4)
    skewed = posterior.density([0.5])
    moments = [
        np.trapezoid(skewed["density"] * skewed["strike"] ** n, skewed["strike"]) for n in (0, 1)
    ]
    assert moments == pytest.approx([1, MARKET.forward(0.5)], rel=0.002)


def test_offsetting_positions_net_out(posterior):
    found = lvgp.value(posterior, BOOK, **QUIET)
    assert abs(found["value"]) < 1e-6 and found["value_sd"] < 1e-6
    assert abs(found["delta"]) < 0.002 and found["positions"]["value_sd"].min() > 0.05


def test_shares_of_the_uncertainty_and_the_prudent_value(posterior):
    found = lvgp.value(posterior, BOOK.assign(quantity=[3, 0, -1]), greeks=False, **QUIET)
    shares = found["positions"]["uncertainty_share"]
    assert shares[0] > 1 > 0 == shares[1] > shares[2]
    assert np.mean(found["value_draws"] < found["prudent_value"]) == pytest.approx(0.1, abs=0.03)
    assert found["reserve"] == pytest.approx(
        found["value"] - np.quantile(found["value_draws"], 0.1)
    )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"payoff": "swaption"}, "choose one of vanilla"),
        ({"quantity": "many"}, "quantity"),
        ({"maturity": 80}, "maturity"),
        ({"barrier": None}, "needs barrier"),
        ({"strike": "x"}, "strike is 'x'"),
        ({"fixings": 4}, "does not apply"),
    ],
)
def test_a_bad_position_is_named(posterior, change, cause):
    with pytest.raises(lvgp.InputError, match=f"line 5.*(?i:{cause})"):
        lvgp.value(posterior, pd.concat([BOOK, BOOK.head(1).assign(**change)], ignore_index=True))


def test_a_books_size_and_unknown_columns(posterior):
    with pytest.raises(lvgp.InputError, match="limit"):
        lvgp.value(posterior, pd.concat([BOOK] * MAX_EXOTICS))
    with pytest.warns(UserWarning, match="desk are not used"):
        lvgp.value(posterior, BOOK.tail(1).assign(desk="A"), greeks=False, **QUIET)


def hedges_and_refits(position, count):
    """Return a position's largest sensitivities, and the same by bumping quotes and refitting."""
    quotes, book = lvgp.read_quotes(chain()), BOOK.iloc[[position]].assign(maturity=1.0)
    fitted = lvgp.calibrate(quotes, **LAPLACE)
    hedges = lvgp.value(fitted, book, hedges=True, greeks=False, **QUIET)["hedges"]["sensitivity"]
    largest = hedges.abs().nlargest(count).index

    def value_after(row, bump):
        bumped = quotes.copy()
        bumped.loc[row, ["bid", "ask", "price"]] += bump
        refit = lvgp.calibrate(bumped, **LAPLACE)
        at_the_mode = replace(refit, draws=refit.mode.expand_dims(chain=[0], draw=range(32)))
        return lvgp.value(at_the_mode, book, greeks=False, **QUIET)["value"]

    steps = 0.1 * (quotes["ask"] - quotes["bid"])[largest]
    slopes = [(value_after(i, h) - value_after(i, -h)) / (2 * h) for i, h in steps.items()]
    return hedges[largest], slopes


@pytest.mark.slow
@pytest.mark.parametrize("position", [0, 2], ids=["barrier", "vanilla"])
def test_the_largest_hedge_is_that_of_bumping_its_quote_and_refitting(position):
    np.testing.assert_allclose(*hedges_and_refits(position, 1), rtol=0.02)


@pytest.mark.slow
def test_lesser_hedges_are_those_of_a_refit_that_holds_what_they_hold(monkeypatch):
    held = []

    def first_design_with_new_prices(*arguments, **keywords):
        design = design_fit(*arguments, **keywords)
        held.append(design)
        sides = {side: design.quotes[side] for side in ("bid", "ask", "price")}
        return replace(held[0], quotes=held[0].quotes.assign(**sides))

    monkeypatch.setattr("lvgp.calibration.exercise.design_fit", first_design_with_new_prices)
    # Hedges take their slopes on the fit's coarse mesh, and difference the hyperparameters' mode.
    # Each of those can err by about 2%.
    np.testing.assert_allclose(*hedges_and_refits(2, 4), rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("convention", CONVENTIONS)
def test_a_smile_by_delta_has_quantlibs_strikes_in_each_convention(posterior, convention):
    table = posterior.smile([1.0], [-0.25, 0.25, 0.1], delta_convention=convention)
    kind, discounts = getattr(ql.DeltaVolQuote, CONVENTIONS[convention]), np.exp([-0.03, -0.015])
    for row in table.itertuples():
        side = ql.Option.Call if row.delta > 0 else ql.Option.Put
        exact = ql.BlackDeltaCalculator(side, kind, 4000, *discounts, row.implied_vol)
        assert exact.deltaFromStrike(row.strike) == pytest.approx(row.delta, abs=5e-4)
    back = posterior.smile([1.0], moneyness=table["moneyness"], delta_convention=convention)
    np.testing.assert_allclose(back["delta"], table["delta"], atol=5e-4)
    wings = (table["implied_vol"][0] + table["implied_vol"][1]) / 2
    middle = ql.BlackDeltaCalculator(side, kind, 4000, *discounts, wings - table["butterfly"][0])
    strike = middle.atmStrike(ql.DeltaVolQuote.AtmDeltaNeutral)
    there = posterior.smile([1.0], moneyness=[strike / MARKET.forward(1.0)])["implied_vol"][0]
    assert wings - there == pytest.approx(table["butterfly"][0], abs=1e-4)
