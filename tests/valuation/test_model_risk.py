"""The range over stochastic local-vol models, against QuantLib and against other true models."""

import json

import numpy as np
import pandas as pd
import pytest

import lvgp
from lvgp.valuation.model_risk import assessment
from lvgp.valuation.model_risk.family import family_cautions, usual_family
from tests.references import heston
from tests.references.american import TODAY
from tests.references.stochastic_vol import EXOTICS, Bergomi, book_of, simulate
from tests.support import fitted_case, held_flat

QUIET = {"draws": 16, "greeks": False, "progress": False}
MODELS = [lvgp.StochasticVol(2.0, -0.6, 2.0), lvgp.StochasticVol(2.0, -0.6, 2.0, law="lognormal")]
SMALL = QUIET | {"model_risk": MODELS, "model_paths": 32_768}
BOOK = pd.DataFrame(
    {"payoff": ["barrier", "barrier", "vanilla"], "quantity": [1, 1, -1], "maturity": 0.5}
    | {"strike": 4000, "barrier": [4500, 4500, None], "kind": ["up-and-out", "up-and-in", None]}
)


def test_hedges_net_out_model_by_model_and_the_models_are_calibrated_once(posterior, monkeypatch):
    calls, calibrated = [], assessment.calibrated
    monkeypatch.setattr(assessment, "calibrated", lambda *x: calls.append(1) or calibrated(*x))
    monkeypatch.setattr(assessment, "MOST_POSITIONS", 1)
    found = lvgp.value(posterior, BOOK, **SMALL)
    table = found["positions"]
    widths, bands = (
        table["model_high"] - table["model_low"],
        table["value_high"] - table["value_low"],
    )
    assert len(calls) == 1 and len(found["models"]) == 2
    assert (widths[:2] > 2 * bands[:2]).all() and widths[2] == bands[2]
    assert found["model_high"] - found["model_low"] < 0.01 * widths[0]


@pytest.mark.slow
def test_an_exotic_is_a_book_of_one_position(posterior):
    alone = lvgp.exotic(
        posterior, lvgp.Barrier(4000, barrier=4500, kind="up-and-out"), 0.5, **SMALL
    )
    short = lvgp.value(posterior, BOOK.head(1).assign(quantity=-2), **SMALL)
    values = [model["value"] for model in alone["models"]]
    assert [model["value"] / -2 for model in short["models"]] == pytest.approx(values)
    assert (alone["model_low"], alone["model_high"]) == (alone["price_low"], max(values))
    assert short["model_reserve"] == pytest.approx(2 * (max(values) - alone["price"]))
    assert all(0 < model["error"] < 0.02 * model["value"] for model in alone["models"])
    assert "not a probability" in short["scope"]
    assert lvgp.plots.model_range(alone).get_xlim()[1] > alone["model_high"]


@pytest.mark.slow
def test_a_model_that_does_not_reprice_the_quotes_is_left_out(posterior):
    wild = lvgp.StochasticVol(30.0, -0.5, 0.5, law="lognormal")
    with pytest.warns(UserWarning, match="'model 2' is left out"):
        found = lvgp.value(posterior, BOOK.head(1), **SMALL | {"model_risk": [MODELS[0], wild]})
    assert [model["name"] for model in found["models"]] == ["model 1"]
    assert found["model_high"] == found["models"][0]["value"]
    with pytest.warns(UserWarning, match="says nothing of model risk"):
        found = lvgp.value(posterior, BOOK.head(1), **SMALL | {"model_risk": wild})
    assert not found["models"] and found["model_high"] == found["value_high"]


@pytest.mark.slow
def test_a_model_that_misses_by_noise_gets_more_paths(posterior, monkeypatch):
    pairs, calibrated = [], assessment.calibrated
    monkeypatch.setattr(assessment, "calibrated", lambda *x: pairs.append(x[3]) or calibrated(*x))
    found = lvgp.value(posterior, BOOK.head(1), **SMALL | {"model_paths": 4096})
    assert pairs == [2048, 8192] and len(found["models"]) == 2
    assert max(model["repricing_error"] for model in found["models"]) < 0.0015


def test_a_flat_smile_is_said_to_give_no_range(posterior):
    flat = held_flat(posterior).surfaces.thinned(1)
    assert "nearly flat" in family_cautions(usual_family(flat, posterior.expiries))[0]
    assert not family_cautions(usual_family(posterior.mode_surface, posterior.expiries))


def test_early_exercise_is_said_to_be_outside_the_range(posterior):
    with pytest.warns(UserWarning, match="does not cover early exercise"):
        lvgp.exotic(posterior, lvgp.American(4000, "put"), 0.5, **SMALL)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: "heston", "give True"),
        (lambda: [0.5], "StochasticVol"),
        (lambda: lvgp.StochasticVol(1, -70, 1), "correlation"),
        (lambda: lvgp.StochasticVol(np.nan, 0, 1), "vol_of_vol"),
        (lambda: lvgp.StochasticVol(1, 0, 1, law="sabr"), "law"),
    ],
)
def test_models_are_checked(posterior, make, cause):
    with pytest.raises(lvgp.InputError, match=cause):
        lvgp.value(posterior, BOOK, model_risk=make())


@pytest.mark.slow
def test_the_command_and_the_page(call, run_file, posterior, tmp_path):
    BOOK.head(1).to_csv("book.csv", index=False)
    flags = "--model-risk", "--model-paths=32768", "--draws=16", "--no-greeks", "--json"
    printed = call("value", run_file, "book.csv", *flags)
    found = json.loads(printed.out)
    assert found["model_high"] > found["value_high"] and "heston, slower" in printed.err
    assert {model["law"] for model in found["models"]} == {"heston", "lognormal"}
    assert (
        "needs a --book" in call("report", run_file, "-o", "x.html", "--model-risk", status=2).err
    )
    lvgp.write_report(
        posterior, "page.html", book="book.csv", model_risk=MODELS[:1], progress=False
    )
    page = (tmp_path / "page.html").read_text()
    assert "Over models it ranges from" in page and "The value under each model" in page


@pytest.mark.slow
def test_barriers_are_those_of_quantlibs_heston_and_its_slv():
    run = lvgp.calibrate(heston.exact_quotes(), method="laplace", progress=False)
    models = [lvgp.StochasticVol.heston(**heston.HESTON, mixing=mixing) for mixing in (1, 0.5)]
    leverage = heston.slv_leverage(run.to_quantlib(reference_date=TODAY), 0.5)
    theirs = heston.barrier_prices(), heston.barrier_prices(leverage, 0.5)
    for name in heston.BARRIERS:
        found = lvgp.exotic(run, *EXOTICS[name], model_risk=models, **QUIET)["models"]
        assert [x["value"] for x in found] == pytest.approx([x[name] for x in theirs], rel=0.015)
    fitted = usual_family(run.mode_surface, run.expiries)["heston"]
    assert fitted.correlation == pytest.approx(heston.HESTON["rho"], abs=0.05)
    assert fitted.vol_of_vol == pytest.approx(models[0].vol_of_vol, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("market", ["heston", "two-factor Bergomi"])
def test_the_range_holds_the_true_values_that_the_band_misses(market):
    if market == "heston":
        # By a simulation of `heston.HESTON`. QuantLib's engine confirms the two barriers.
        run, truth = fitted_case("heston_quotes"), np.array([0.737, 4.066, 0.1865, 0.9824])
    else:
        quotes, values = simulate(Bergomi(0.2, (2.6, 1.0), (6, 0.3), (-0.62, -0.5)), 100_000, 240)
        run = lvgp.calibrate(quotes, method="laplace", progress=False)
        truth = np.array([values[name][0] for name in EXOTICS])
    found = lvgp.value(run, book_of(EXOTICS), model_risk=True, **QUIET)
    table = found["positions"]
    assert ((truth < table["value_low"]) | (truth > table["value_high"])).all()
    assert ((table["model_low"] < truth) & (truth < table["model_high"])).all()
    assert np.median((table["model_high"] - table["model_low"]) / abs(truth - table["value"])) < 4
    assert len(found["models"]) == 9
    assert max(model["repricing_error"] for model in found["models"]) < 0.0015
