import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import lvgp
from lvgp.calibration.assessment import recovery, rms
from lvgp.runtime import arviz
from tests.references.pricers import fine_prices, quantlib_price
from tests.support import LAPLACE, MARKET, QUICK, chain


def test_the_default_fit_converges_by_arvizs_own_figures(posterior):
    summary, az = posterior.summary(), arviz()
    assert summary["converged"] and summary["stopped"] == "converged"
    assert summary["max_rhat"] == pytest.approx(
        az.rhat(posterior.draws).max().to_dataarray().max().item()
    )
    assert summary["min_ess_bulk"] == pytest.approx(
        az.ess(posterior.draws).min().to_dataarray().min().item()
    )
    assert summary["inside_spread"] > 0.95 and summary["mesh_error"] < 2e-4


def test_the_bands_hold_the_truth(posterior):
    found = recovery(posterior.surfaces, posterior.fitted, MARKET)
    assert (
        0.8 < found["true_price_coverage_90"] < 0.99 and found["true_local_vol_coverage_90"] > 0.8
    )
    # Coverage alone would pass any wide band, so the errors must also be as large as claimed.
    fitted = posterior.fitted
    truth = MARKET.price(fitted["maturity"], fitted["strike"], fitted["type"] == "call")
    assert 0.6 < rms((fitted["model_price"] - truth) / fitted["model_price_sd"]) < 1.3
    assert (
        rms(fitted["model_implied_vol"] - MARKET.implied_vol(fitted["maturity"], fitted["strike"]))
        < 0.001
    )


def test_local_vol_over_whole_weeks_is_as_close_as_its_bands_claim(posterior):
    # Four expiries cannot show that this market has no weekends, so single days follow the prior.
    fitted = posterior.fitted
    t = fitted["maturity"].to_numpy() - (np.arange(28)[:, None] + 0.5) / 4 / 365
    t, strike = (x.ravel() for x in np.broadcast_arrays(t, fitted["strike"].to_numpy()))
    draws, truth = (
        np.sqrt((vols.reshape(-1, 28, len(fitted)) ** 2).mean(axis=1))
        for vols in (
            posterior.surfaces.thinned(256).local_vol(t, strike),
            MARKET.local_vol(t, strike),
        )
    )
    error = rms(draws.mean(axis=0) - truth)
    assert error < 0.03 and 0.3 < error / rms(draws.std(axis=0)) < 1.3


@pytest.mark.slow
def test_the_seed_fixes_the_result_and_short_chains_warn():
    with pytest.warns(lvgp.ConvergenceWarning, match="`max_draws`"):
        a, b, c = (lvgp.calibrate(chain(), max_draws=25, seed=s, **QUICK) for s in (3, 3, 4))
    assert a.draws.equals(b.draws) and not a.draws.equals(c.draws)
    assert (a.summary()["converged"], a.summary()["stopped"]) == (False, "budget")


def test_laplace_is_close_to_mcmc(posterior):
    quick = lvgp.calibrate(chain(), **LAPLACE)
    assert quick.summary()["converged"] is None
    gap = (quick.fitted["model_price"] - posterior.fitted["model_price"]) / posterior.fitted[
        "model_price_sd"
    ]
    assert gap.abs().max() < 1
    assert (
        0.8 < (quick.fitted["model_price_sd"] / posterior.fitted["model_price_sd"]).median() < 1.25
    )


@pytest.mark.slow
def test_one_bad_quote_does_not_bend_the_surface():
    clean = lvgp.read_quotes(chain())
    bad = clean.copy()
    bad.loc[52, ["bid", "ask", "price"]] += 15 * (clean["ask"] - clean["bid"])[52]
    before, after = (lvgp.calibrate(quotes, **LAPLACE) for quotes in (clean, bad))
    shift = (after.fitted["model_price"] - before.fitted["model_price"]) / after.fitted[
        "noise_scale"
    ]
    assert shift.abs().max() < 0.4 and after.unreached().index[0] == 52


def vols(maturity, strike, vol):
    return pd.DataFrame({"maturity": maturity, "strike": strike, "implied_vol": vol, "spot": 100})


@pytest.mark.slow
@pytest.mark.parametrize(
    "table",
    [
        vols(1.0, [90, 100, 110], [0.2, 0.25, 0.2]),
        vols([0.5] * 3 + [1.0] * 3, [90, 100, 110] * 2, [0.3] * 3 + [0.18] * 3),
    ],
    ids=["butterfly", "calendar"],
)
def test_arbitrage_gives_a_positive_surface_and_names_quotes(table):
    posterior = lvgp.calibrate(table, **LAPLACE)
    assert (posterior.surface()["local_vol_low"] > 0).all() and posterior.summary()["unreached"]


@pytest.mark.slow
def test_calls_alone_at_one_late_expiry_price_a_day_ahead():
    table = chain(days=(91,), both_sides=True, spread=0.002).query(
        "type == 'call' and strike > 3600"
    )
    posterior = lvgp.calibrate(table, **LAPLACE)
    assert posterior.summary()["inside_spread"] > 0.9
    far = posterior.price({"maturity": 1 / 365, "strike": [2000, 3800, 8000], "type": "put"})
    assert np.isfinite(far.select_dtypes("number")).all(axis=None)
    assert (far["implied_vol_sd"] > 0).all() and far["price_low"][1] < far["price_high"][1]


@pytest.mark.slow
def test_gibbs_on_tight_quotes_says_that_it_has_not_mixed():
    with pytest.warns(lvgp.ConvergenceWarning, match="mixes slowly"):
        posterior = lvgp.calibrate(chain(), sampler="gibbs", draws=200, **QUICK)
    assert posterior.summary()["max_rhat"] > 1.5


@pytest.mark.slow
def test_compare_gives_probabilities_and_the_evidences_parts(posterior):
    table = lvgp.compare(chain(), kernels=["matern32", "se"], **QUICK).set_index("kernel")
    assert (table[["log_occam_surface", "log_occam_hyperparameters"]] < 0).all(axis=None)
    assert table["log_evidence"]["matern32"] == pytest.approx(posterior.summary()["log_evidence"])
    odds = table["probability"]["se"] / table["probability"]["matern32"]
    assert np.log(odds) == pytest.approx(
        table["log_evidence"]["se"] - table["log_evidence"]["matern32"]
    )


@pytest.mark.slow
def test_the_spx_split(data):
    posterior = lvgp.calibrate(
        data / "spx-2019-05-17-train.csv", method="laplace", draws=50, progress=False
    )
    test = lvgp.read_quotes(data / "spx-2019-05-17-test.csv")
    prices = posterior.price(test)["price"]
    assert prices.between(test["bid"], test["ask"]).mean() >= 0.99
    assert ((prices - test["price"]) ** 2).mean() ** 0.5 <= 0.12
    assert fine_prices(posterior, test).between(test["bid"], test["ask"]).mean() >= 0.98
    process, some = posterior.to_quantlib().process, test.iloc[::25]
    theirs = [
        quantlib_price(process, round(365 * q.maturity), q.strike, q.type)
        for q in some.itertuples()
    ]
    assert ((some["bid"] <= theirs) & (theirs <= some["ask"])).mean() >= 0.95


@pytest.mark.slow
def test_importing_changes_no_global_setting():
    code = (
        "import os, sys, jax; before = dict(os.environ), dict(jax.config.values); import lvgp; "
        "[getattr(lvgp, name) for name in lvgp.__all__]; "
        "assert before[0] == dict(os.environ) and 'arviz' not in sys.modules; "
        "assert all(jax.config.values[name] == value for name, value in before[1].items())"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


@pytest.mark.slow
def test_a_start_from_an_earlier_run_reaches_the_fresh_mode(run_file):
    later = chain(lvgp.SyntheticMarket(spot=3950, short_vol=0.18), days=(16, 30, 175, 358), seed=1)
    fresh, warm = (lvgp.calibrate(later, start=start, **LAPLACE) for start in (None, run_file))
    gap = np.log(warm.mode["local_vol"] / fresh.mode["local_vol"]) / np.log(
        fresh.draws["local_vol"]
    ).std(("chain", "draw"))
    assert abs(gap).max() < 0.1
    assert warm.summary()["log_evidence"] == pytest.approx(fresh.summary()["log_evidence"], abs=0.2)


def test_reading_a_run_loads_neither_numpyro_nor_arviz(run_file):
    code = (
        f"import sys, lvgp; lvgp.load({str(run_file)!r}).summary(); "
        "assert not {'numpyro', 'arviz'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
