"""A series survives typos, damaged runs and a lost index."""

import json
import shutil

import pytest

import lvgp
from tests.support import LAPLACE, RELEASED, SECOND_RELEASE, weekly_chains

WEEKS = weekly_chains(6)


@pytest.fixture
def folder(series, tmp_path):
    return shutil.copytree(series.folder, tmp_path / "series")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


def track(sources, folder, **options):
    return lvgp.track(sources, folder, progress=False, **options)


@pytest.mark.slow
@pytest.mark.parametrize("sources", [[], WEEKS[5]], ids=["no date", "a new date"])
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"event": "2024-13-45"}, "event"),
        ({"rate": 5}, "percent"),
        ({"rate": "3%"}, "a decimal"),
        ({"rate": "no-such-curve.csv"}, "a file that exists"),
        ({"max_draws": 9000, "event": "2024-03-01", "kernel": "se"}, "begun with"),
        ({"drop_from": "2024-01-17", "lags": 2}, "begun with"),
        ({"drop_from": "soon"}, "drop_from"),
    ],
)
def test_a_refused_call_changes_nothing(folder, sources, options, cause):
    before = contents(folder)
    with pytest.raises(lvgp.InputError, match=cause):
        track(sources, folder, **options)
    assert contents(folder) == before


@pytest.mark.slow
def test_an_option_under_which_nothing_can_be_read_is_not_kept(folder, tmp_path):
    before, curve = contents(folder), tmp_path / "curve.csv"
    curve.write_text("days,rate\n30,soon\n")
    with pytest.raises(lvgp.InputError, match="nothing was changed"):
        track(WEEKS[5], folder, rate=curve, drop_from="2024-01-17")
    assert contents(folder) == before
    with pytest.raises(lvgp.InputError, match="No date could be fitted"):
        track(tmp_path / "none.csv", tmp_path / "new")
    assert not (tmp_path / "new").exists()


@pytest.mark.slow
def test_the_exit_status_tells_of_errors_and_of_missing_files(folder, call):
    before = contents(folder)
    WEEKS[5].assign(bid=0).to_csv("empty.csv", index=False)
    for name in ("empty.csv", "none.csv"):
        assert "nothing was changed" in call("track", name, "-o", folder, status=1).err
    assert contents(folder) == before
    WEEKS[5].to_csv("next.csv", index=False)
    call("track", "next.csv", "none.csv", "-o", folder, status=1)
    assert len(lvgp.load_series(folder)) == 6
    call("track", "next.csv", "-o", folder)


@pytest.mark.slow
def test_a_typo_that_a_release_stored_no_longer_skips_every_date(folder):
    index = json.loads((folder / "series.json").read_text())
    index["options"]["event"], index["reading"]["rate"] = ["2024-13-45"], 5.0
    (folder / "series.json").write_text(json.dumps(index))
    with pytest.warns(UserWarning) as caught:
        assert track(WEEKS[5], folder).added == ["2024-02-14"]
    said = " ".join(str(warning.message) for warning in caught)
    assert "`rate` from 5.0" in said and "2024-13-45 is no date" in said


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 2, 4])
@pytest.mark.parametrize("damage", ["cut", "removed", "replaced"])
def test_a_damaged_date_is_refitted_from_the_last_good_one(series, folder, place, damage):
    date = series.dates[place]
    path = folder / f"{date}.nc"
    if damage == "cut":
        path.write_bytes(path.read_bytes()[:5000])
    elif damage == "removed":
        path.unlink()
    else:
        lvgp.calibrate(WEEKS[place], **LAPLACE).save(path)
    with pytest.raises(lvgp.InputError, match="quotes again to refit it"):
        lvgp.forecast(folder, 7, date=date)
    mended = track(WEEKS[:5], folder)
    assert mended.added == [date] and mended.dates == series.dates
    assert mended[date].draws.equals(series[date].draws)


@pytest.mark.slow
def test_a_new_date_passes_over_a_damaged_one_whose_quotes_are_not_given(folder):
    (folder / "2024-02-07.nc").write_bytes(b"")
    with pytest.warns(UserWarning, match="2024-02-14 is fitted without it"):
        assert track(WEEKS[5], folder).added == ["2024-02-14"]
    assert track(WEEKS[4], folder).added == ["2024-02-07"]


@pytest.mark.slow
@pytest.mark.parametrize("index", [None, "{"], ids=["lost", "damaged"])
def test_the_index_is_rebuilt_from_the_runs(series, folder, index):
    (folder / "series.json").unlink()
    with pytest.warns(UserWarning, match="rebuilt from its 5 runs"):
        assert lvgp.load_series(folder).summary().equals(series.summary())
        if index:
            (folder / "series.json").write_text(index)
        track([], folder)
    assert contents(folder) == contents(series.folder)


@pytest.mark.parametrize("stored", [RELEASED / "paper-mcmc", SECOND_RELEASE / "series"])
def test_the_index_of_a_released_series_is_rebuilt(stored, tmp_path):
    folder, then = shutil.copytree(stored, tmp_path / "series"), lvgp.load_series(stored)
    (folder / "series.json").unlink()
    with pytest.warns(UserWarning, match="`memory` and `seed`"):
        now = track([], folder)
    assert now.dates == then.dates
    # A run records the scale of its noise, where the series left that to the preset.
    assert {n: now.options[n] for n in then.options} == then.options | {
        "noise_scale": then[-1].settings.noise_scale
    }


@pytest.mark.slow
def test_dates_are_dropped_and_fitted_again(series, folder, call):
    call("track", "-o", folder, "--drop-from", "2024-01-25")
    assert lvgp.load_series(folder).dates == series.dates[:3] and len(contents(folder)) == 4
    assert track(WEEKS[:5], folder)[-1].draws.equals(series[-1].draws)
    assert track(WEEKS[0], folder, drop_from=series.dates[0])[0].draws.equals(series[0].draws)
    assert len(contents(folder)) == 2


@pytest.mark.slow
def test_a_run_of_a_later_release_is_not_taken_for_damaged(folder, monkeypatch):
    before = contents(folder)
    monkeypatch.setattr("lvgp.storage.netcdf.FORMAT_VERSION", 2)
    with pytest.raises(lvgp.InputError, match="upgrade"):
        track(WEEKS, folder)
    assert contents(folder) == before
