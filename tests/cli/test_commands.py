import io
import json
import re
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import lvgp
from tests.support import RELEASED, chain, command, run


def table(printed):
    return pd.read_csv(io.StringIO(printed.out))


def test_quotes(call):
    printed = call("quotes", "chain.csv", "--rate", 0.01, "--min-days", 30)
    assert ",".join(table(printed)) == (
        "date,maturity,strike,type,bid,ask,price,spot,forward,discount,implied_vol,forward_sd,"
        "stamp,settlement_time,calendar,exercise,exercise_premium,rate_sd,dividends,futures"
    )
    assert "Dropped 22: under 30 days" in printed.err and table(printed)["date"][0] == "2024-01-10"


def test_fit_prints_the_contracts_keys(call, tmp_path):
    flags = "--method", "laplace", "--strike-knots", 12, "--range", "noise=0.7,0.8", "--json"
    figures = json.loads(call("fit", "chain.csv", "-o", "run.nc", *flags).out)
    assert (figures["quotes_read"], figures["quotes_used"]) == (85, 84)
    assert [figures[name] for name in ("max_rhat", "min_ess_bulk", "converged")] == [None] * 3
    assert {
        "inside_spread",
        "price_rmse",
        "implied_vol_rmse",
        "mesh_error",
        "log_evidence",
        "seconds",
    } <= set(figures)
    assert 0.7 < figures["hyperparameters"]["noise"] < 0.8
    assert sorted(path.name for path in tmp_path.iterdir()) == ["chain.csv", "run.nc"]


@pytest.mark.slow
def test_unconverged_chains_warn_and_are_saved(call):
    printed = call(
        "fit", "chain.csv", "-o", "run.nc", "--draws", 25, "--strike-knots", 12, "--json"
    )
    assert json.loads(printed.out)["converged"] is False and "not converged" in printed.err
    assert "not converged" in call("surface", "run.nc").err


@pytest.mark.slow
def test_queries_of_a_run(call, run_file, posterior):
    prices = table(call("price", run_file, "chain.csv", "--level", 0.5))
    assert prices["price_high"][:84].tolist() == pytest.approx(
        posterior.price(chain(), level=0.5)["price_high"]
    )
    surface = table(
        call("surface", run_file, "--maturities", "0.5,1", "--strikes", "3900,4000,4100")
    )
    assert surface["local_vol_map"][4] == pytest.approx(posterior.map_surface(1, 4000))
    of_run, of_quotes = (json.loads(call("vix", x, "--json").out) for x in (run_file, "chain.csv"))
    assert of_run["vix_from_quotes"] == pytest.approx(of_quotes["vix"])
    terms = (
        "--maturity",
        0.5,
        "--strike",
        4000,
        "--barrier",
        3600,
        "--draws",
        10,
        "--steps",
        20,
        "--json",
    )
    barrier = json.loads(call("exotic", run_file, "barrier", *terms).out)
    assert (
        barrier["price_low"] < barrier["price"] < barrier["price_high"] and barrier["delta_sd"] > 0
    )
    kernels = table(call("compare", "chain.csv", "--kernels", "matern32", "--strike-knots", 12))
    assert kernels["log_evidence"][0] == pytest.approx(
        posterior.summary()["log_evidence"], abs=0.01
    )


@pytest.mark.slow
def test_queries_of_a_series(call, series):
    ahead = table(
        call("forecast", series.folder, "--days", 7, "--draws", 32, "--moneyness", "0.9,1")
    )
    assert len(ahead) == 8 and (ahead["vix_low"] < ahead["vix_high"]).all()
    horizons = json.loads(
        call("backtest", series.folder, "--steps", "4,9", "--draws", 32, "--json").out
    )["horizons"]
    for name in ("vix", "implied_vol"):
        assert horizons[0][f"{name}_rmse"] > 0 and horizons[0][f"{name}_rmse_persistence"] > 0
        assert horizons[1][f"{name}_coverage_90"] is None


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("quotes missing.csv", "missing.csv"),
        ("quotes chain.csv --column strike", "NAME=HEADER"),
        ("fit chain.csv -o chain.csv", "overwrite"),
        ("fit chain.csv -o nowhere/run.nc", "folder"),
        ("fit chain.csv -o run.nc --chains 0", "--chains is 0"),
        ("fit chain.csv -o run.nc --strike-knots 1", "--strike-knots is 1"),
        ("fit chain.csv -o run.nc --device tpu9", "--device"),
        ("price chain.csv chain.csv", "not an lvgp run"),
        ("surface chain.csv --strikes a,b", "--strikes"),
        ("exotic run.nc barrier --maturity 1 --strike 5", "--barrier"),
        ("forecast chain.csv --days 7", "not a series"),
    ],
)
def test_bad_input_exits_2_with_its_cause(call, line, cause):
    printed = call(*line.split(), status=2)
    assert cause in printed.err.splitlines()[-1] and not printed.out


@pytest.mark.slow
def test_ctrl_c_then_resume(tmp_path, posterior):
    chain().to_csv(tmp_path / "chain.csv", index=False)
    arguments = "fit", tmp_path / "chain.csv", "-o", tmp_path / "run.nc", "--strike-knots", 12
    # A background job ignores Ctrl-C, and so would its children.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command(*arguments), stderr=subprocess.PIPE, text=True) as child:
        while not (tmp_path / "run.nc.partial" / "chunk-000003.npz").exists():
            assert child.poll() is None
            time.sleep(0.005)
        child.send_signal(signal.SIGINT)
        assert "--resume" in child.communicate()[1]
    assert not (tmp_path / "run.nc").exists()
    assert run(*arguments, "--resume").returncode == 0
    assert lvgp.load(tmp_path / "run.nc").draws.equals(posterior.draws)


@pytest.mark.slow
def test_the_demo_recovers_its_truth_and_writes_a_report(call, tmp_path):
    printed = call("demo", "--json")
    figures = json.loads(printed.out)
    assert (
        "synthetic" in printed.err
        and figures["converged"]
        and figures["true_local_vol_rmse"] < 0.02
    )
    assert "Was the truth recovered?" in (tmp_path / figures["report"]).read_text()


def test_price_takes_the_options_that_it_advises(call, run_file, tmp_path):
    (tmp_path / "ask.csv").write_text("expiry,strike,type\n03/04/2024,4000,call\n")
    assert "--date-order dmy" in call("price", run_file, "ask.csv", status=2).err
    prices = table(call("price", run_file, "ask.csv", "--date-order", "dmy"))
    assert 365 * prices["maturity"][0] == pytest.approx(84)


def test_price_does_not_speak_of_weights_that_were_not_applied(call, tmp_path):
    # Fifty draws are too few to be resampled.
    (tmp_path / "ask.csv").write_text("maturity,strike,type\n0.5,2000,put\n")
    printed = call("price", RELEASED / "paper-laplace.nc", "ask.csv")
    assert table(printed)["effective_draws"][0] < 49
    assert "carry the weight" not in printed.err and "not reweighted" in printed.err


def test_a_terminal_gets_a_short_verdict(call, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    lines = call("fit", "chain.csv", "-o", "run.nc", "--method=laplace", "--strike-knots=12").out
    assert re.match(r"Fitted 84 quotes at 4 expiries in \d+ s.\n\d+.\d% price inside", lines)
    assert len(lines.splitlines()) == 3


@pytest.mark.slow
def test_smiles_densities_and_greeks(call, run_file):
    smile = table(call("smile", run_file, "--maturities", "0.5", "--deltas", "-0.25,0.5,0.25"))
    assert smile["delta"].tolist() == [-0.25, 0.5, 0.25] and smile["strike"].is_monotonic_increasing
    density = table(call("density", run_file, "--maturities", "0.5"))
    assert {"density", "density_low", "density_high", "cdf"} < set(density)
    prices = table(call("price", run_file, "chain.csv", "--greeks"))
    greeks = ["delta", "gamma", "vega", "theta", "local_vol_delta", "smile_dynamics"]
    assert list(prices)[-12:] == [*greeks, "bid", "ask", "spot", "rate", "dividend", "date"]


@pytest.mark.slow
def test_a_book_is_valued_and_hedged(call, run_file, tmp_path):
    rows = "=cmd,vanilla,2,2024-07-10,4000,\nb,Barrier,-1,2024-07-10,4000,3600\n"
    (tmp_path / "book.csv").write_text("id,payoff,quantity,expiry,strike,barrier\n" + rows)
    printed = call("value", run_file, "book.csv", "--hedges", "hedges.csv", "--draws", 32, "--json")
    found = json.loads(printed.out)
    assert found["value_low"] < found["prudent_value"] < found["value"] < found["value_high"]
    assert sum(row["value"] for row in found["positions"]) == pytest.approx(found["value"])
    assert len(pd.read_csv("hedges.csv")["sensitivity"]) == 84 and "shrink" in printed.err
    assert "overwrite" in call("value", run_file, "book.csv", "--hedges", "book.csv", status=2).err
