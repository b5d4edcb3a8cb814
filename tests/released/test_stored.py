"""Files that release 0.1.0 wrote, from synthetic quotes, give the answers that it gave."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import lvgp
from tests.support import RELEASED, weekly_chains

ANSWERS = json.loads((RELEASED / "answers.json").read_text())


def assert_same_table(found, expected):
    """Prices between expiries are now read between a mesh's steps, which moves an sd by 0.4%."""
    expected = pd.DataFrame(expected).select_dtypes("number")
    for name in expected:
        np.testing.assert_allclose(
            found[name], expected[name], rtol=5e-3 if "_sd" in name else 2e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSWERS)
def test_runs_and_series_keep_their_meaning(name, tmp_path):
    then, path = ANSWERS[name], RELEASED / name
    stored = lvgp.load_series(path)[-1] if path.is_dir() else lvgp.load(path)
    stored.save(tmp_path / "again.nc")
    contracts = pd.DataFrame(then["price"])[["maturity", "strike", "type"]]
    for posterior in (stored, lvgp.load(tmp_path / "again.nc")):
        assert_same_table(posterior.price(contracts), then["price"])
        assert_same_table(posterior.surface([0.08, 0.7, 1.6], [3900, 4050]), then["surface"])
    assert lvgp.vix(stored)["vix"] == pytest.approx(then["vix"], rel=1e-4)
    summary = stored.summary()
    for key, value in then["summary"].items():
        exact = not key.startswith("hyperparameters")
        assert summary[key] == (value if exact else pytest.approx(value)), key
    if path.is_dir():
        ahead = lvgp.forecast(path, 7, draws=32).surface([0.1, 1.0], [0.95, 1.05])
        assert_same_table(ahead, then["forecast"])


@pytest.mark.slow
def test_a_released_series_takes_another_date(tmp_path):
    folder = shutil.copytree(RELEASED / "market-laplace", tmp_path / "series")
    before = {path.name: path.read_bytes() for path in folder.glob("*.nc")}
    weeks = [table.query("3300 < strike < 4700") for table in weekly_chains(3)]
    series = lvgp.track(weeks, folder, progress=False)
    assert len(series) == 3 and series.skipped == []
    assert series[-1].summary()["implied_vol_rmse"] < 2 * series[-2].summary()["implied_vol_rmse"]
    assert {name: (folder / name).read_bytes() for name in before} == before
