import json
import shutil
import subprocess
import time

import filelock
import numpy as np
import pandas as pd
import pytest

import lvgp
from lvgp.inference.laplace import linearised
from lvgp.series.scoring import crps
from tests.support import SERIES, chain, command, run, weekly_chains


@pytest.mark.slow
def test_dates_fit_as_well_as_alone_and_a_shock_does_not_stall(series):
    alone = [lvgp.calibrate(table, **SERIES).summary()["price_rmse"] for table in weekly_chains(5)]
    assert (series.summary()["price_rmse"] / alone).max() < 1.25


@pytest.mark.slow
def test_later_quotes_change_no_earlier_forecast_and_dates_share_compiled_code(series, tmp_path):
    tables = weekly_chains(4)
    tables[3] = chain(date=tables[3]["date"][0], seed=9)
    lvgp.track(tables[:1], tmp_path, **SERIES)
    compiled = set(linearised.linearise._executables)
    other = lvgp.track(tables, tmp_path, progress=False)
    assert set(linearised.linearise._executables) == compiled

    def ahead(source, number):
        return lvgp.forecast(source, 7, date=series.dates[number], draws=32).surface()

    assert ahead(other, 2).equals(ahead(series, 2)) and not ahead(other, 3).equals(ahead(series, 3))


@pytest.mark.slow
def test_a_killed_run_continues_to_the_uninterrupted_result(series, tmp_path):
    pd.concat(weekly_chains(5)).to_csv(tmp_path / "weeks.csv", index=False)
    folder = tmp_path / "series"
    arguments = (
        "track",
        tmp_path / "weeks.csv",
        "-o",
        folder,
        "--method=laplace",
        "--draws=50",
        "--strike-knots=12",
    )
    with subprocess.Popen(command(*arguments)) as child:
        while not (folder / f"{series.dates[1]}.nc").exists():
            assert child.poll() is None
            time.sleep(0.005)
        child.kill()
    assert len(lvgp.load_series(folder)) < 5
    first = (folder / f"{series.dates[0]}.nc").stat().st_mtime_ns
    assert run(*arguments).returncode == 0
    assert (folder / f"{series.dates[0]}.nc").stat().st_mtime_ns == first
    resumed = lvgp.load_series(folder)
    assert resumed.dates == series.dates and resumed[-1].draws.equals(series[-1].draws)


@pytest.mark.slow
def test_bad_dates_are_reported_and_skipped(series, tmp_path):
    folder, tables = shutil.copytree(series.folder, tmp_path / "series"), weekly_chains(6)
    bad = [
        chain(date="2024-02-10").assign(bid=0),
        chain(date="2024-01-11"),
        chain(seed=5),
        tmp_path / "none.csv",
    ]
    longer = lvgp.track([tables[5], *bad], folder, progress=False)
    assert longer.dates == [*series.dates, "2024-02-14"]
    reasons = " ".join(skip["reason"] for skip in lvgp.load_series(folder).skipped)
    assert all(
        cause in reasons for cause in ("No usable", "before the series", "other quotes", "none.csv")
    )


@pytest.mark.slow
def test_what_would_corrupt_a_series_is_refused(series, tmp_path):
    folder = shutil.copytree(series.folder, tmp_path / "series")
    with pytest.raises(lvgp.InputError, match="begun with `kernel` = matern32"):
        lvgp.track(chain(), folder, kernel="se")
    with (
        filelock.FileLock(folder / ".lock"),
        pytest.raises(lvgp.InputError, match="Another process"),
    ):
        lvgp.track(chain(), folder)
    with pytest.raises(lvgp.InputError, match="is not a series"):
        lvgp.track(chain(), tmp_path)
    index = json.loads((folder / "series.json").read_text())
    for text, cause in ((json.dumps(index | {"format_version": 99}), "upgrade"), ("{", "damaged")):
        (folder / "series.json").write_text(text)
        with pytest.raises(lvgp.InputError, match=cause):
            lvgp.load_series(folder)


@pytest.mark.slow
def test_the_papers_preset_runs_through_changing_strikes(tmp_path):
    options = SERIES | {"preset": "paper", "dynamics": "separable"}
    series = lvgp.track(
        [table.query("strike > 3000") for table in weekly_chains(2)], tmp_path, **options
    )
    assert len(series) == 2 and series.summary()["implied_vol_rmse"].max() < 0.02
    assert np.isfinite(lvgp.forecast(series, 7, draws=32).surface()).all(axis=None)


@pytest.mark.slow
def test_forecasts_start_from_today_and_widen(series):
    today = lvgp.vix(series[-1])["vix"]
    soon, later = (lvgp.forecast(series, days, draws=100).vix() for days in (1, 30))
    assert soon["vix_low"] < today < soon["vix_high"] and later["vix_sd"] > 1.5 * soon["vix_sd"]
    with pytest.raises(lvgp.InputError, match="days"):
        lvgp.forecast(series, -1)


@pytest.mark.slow
def test_the_backtest_scores_what_forecast_gave(series):
    horizons, forecasts = lvgp.backtest(series, draws=64, progress=False)
    assert horizons[["steps", "forecasts"]].to_numpy().tolist() == [[1, 4], [3, 2]]
    quotes, row = series[3].fitted, forecasts.query("steps == 3").iloc[0]
    ahead = lvgp.forecast(series, 17, date=series.dates[0], draws=64)
    vols = ahead.implied_vol(quotes["maturity"], quotes["strike"] / quotes["forward"]).mean(axis=0)
    assert row["implied_vol_rmse"] == pytest.approx(
        ((vols - quotes["implied_vol"]) ** 2).mean() ** 0.5
    )
    assert row["vix"] == lvgp.vix(weekly_chains(4)[3])["vix"]
    assert row["vix_persistence"] == pytest.approx(lvgp.vix(weekly_chains(1)[0])["vix"], abs=1)


def test_crps_matches_its_definition():
    x = np.random.default_rng(0).normal(size=(40, 1))
    assert crps(x, np.array([0.3]))[0] == pytest.approx(
        np.abs(x - 0.3).mean() - np.abs(x - x.T).mean() / 2
    )


@pytest.mark.slow
def test_what_the_quotes_cannot_tell_stays_uncertain(series):
    """A month says nothing of a time scale of centuries, so its logit stays standard normal."""
    last = series[-1]
    where = list(last.record["ranges"]).index("time_scale")
    assert 0.6 < last.other_groups["carried"]["logit_covariance"][where, where] < 1.3
