"""Files that release 0.2.0 wrote, from synthetic quotes, give the answers that it gave."""

import json
import shutil

import numpy as np
import pytest

import lvgp
from tests.released.questions import answers_of, forecast_of
from tests.support import SECOND_RELEASE, weekly_chains

ANSWERS = json.loads((SECOND_RELEASE / "answers.json").read_text())


def assert_same_table(found, expected, name):
    for column, values in expected.items():
        np.testing.assert_allclose(
            found[column], values, rtol=1e-5, atol=1e-9, err_msg=f"{name}: {column}"
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ANSWERS)
def test_answers_in_the_wings_and_past_the_last_expiry(name, tmp_path):
    then, path = ANSWERS[name], SECOND_RELEASE / name
    stored = lvgp.load_series(path)[-1] if path.is_dir() else lvgp.load(path)
    stored.save(tmp_path / "again.nc")
    for posterior in (stored, lvgp.load(tmp_path / "again.nc")):
        for table, found in answers_of(posterior).items():
            assert_same_table(found, then["tables"][table], table)
    summary = stored.summary()
    for key, value in then["summary"].items():
        exact = not key.startswith("hyperparameters")
        assert summary[key] == (value if exact else pytest.approx(value)), key


def test_the_series_keeps_its_forecast():
    found = forecast_of(SECOND_RELEASE / "series")
    assert_same_table(found, ANSWERS["series"]["forecast"], "forecast")


@pytest.mark.slow
def test_the_series_goes_on_under_the_model_that_it_was_begun_with(tmp_path):
    folder, then = tmp_path / "series", ANSWERS["series"]["next_date"]
    shutil.copytree(SECOND_RELEASE / "series", folder)
    third = lvgp.track(weekly_chains(3), folder, progress=False)[-1]
    gaps = np.log(third.mode["local_vol"].to_numpy() / then["mode"]) / then["sd"]
    assert np.abs(gaps).max() < 0.2
    assert third.record["log_evidence"] == pytest.approx(then["log_evidence"], abs=0.5)
