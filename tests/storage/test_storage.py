import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lvgp
from lvgp.inference.mcmc import driver
from tests.support import LAPLACE, QUICK, chain


def test_a_run_comes_back_whole(tmp_path):
    posterior = lvgp.calibrate(pd.concat([chain(), chain().head(2)]), **LAPLACE)
    posterior.save(tmp_path / "run.nc")
    loaded = lvgp.load(tmp_path / "run.nc")
    assert loaded.summary() == posterior.summary() and loaded.draws.equals(posterior.draws)
    for name in ("fitted", "dropped", "listed"):
        tables = getattr(loaded, name), getattr(posterior, name).reset_index(drop=True)
        pd.testing.assert_frame_equal(*tables, check_dtype=False, check_frame_type=False)
    assert loaded.surface([0.2, 4], [900, 4000]).equals(posterior.surface([0.2, 4], [900, 4000]))


def test_files_of_format_version_1_keep_their_meaning():
    """The files were written from synthetic quotes. They are never rewritten."""
    folder = Path(__file__).parent.parent / "stored" / "version-1"
    series, expected = lvgp.load_series(folder), pd.read_csv(folder.with_suffix(".csv"))
    found = series[-1].price(expected[["maturity", "strike", "type"]])
    np.testing.assert_allclose(
        found[["price", "price_sd"]], expected[["price", "price_sd"]], rtol=1e-3
    )
    ahead = lvgp.forecast(series, 7, draws=32).surface([0.1, 1.0], [0.9, 1.1])
    np.testing.assert_allclose(ahead, pd.read_csv(f"{folder}-forecast.csv"), rtol=1e-3)


def test_truncated_damaged_foreign_and_newer_files(run_file, tmp_path):
    path, content = tmp_path / "other.nc", run_file.read_bytes()
    with h5py.File(run_file) as file:
        start = file["posterior/local_vol"].id.get_chunk_info(0).byte_offset + 64
    for written, cause in (
        (content[: len(content) // 2], "truncated"),
        (content[:start] + bytes(8) + content[start + 8 :], "damaged"),
        (b"maturity,strike\n", "not an lvgp run"),
    ):
        path.write_bytes(written)
        with pytest.raises(lvgp.InputError, match=cause):
            lvgp.load(path)
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    with pytest.raises(lvgp.InputError, match="not an lvgp run"):
        lvgp.load(tmp_path / "foreign.nc")
    with h5py.File(shutil.copy(run_file, tmp_path / "newer.nc"), "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(lvgp.InputError, match="upgrade"):
        lvgp.load(tmp_path / "newer.nc")


@pytest.mark.slow
def test_a_resumed_fit_equals_an_uninterrupted_one(posterior, tmp_path, monkeypatch):
    real, computed = driver.run_chunk, []

    def interrupted_once(*arguments):
        computed.append(arguments[4])
        if len(computed) == 7:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(driver, "run_chunk", interrupted_once)
    options = QUICK | {"checkpoint": tmp_path / "partial", "resume": True}
    with pytest.raises(KeyboardInterrupt):
        lvgp.calibrate(chain(), **options)
    with pytest.raises(lvgp.InputError, match="other quotes or options"):
        lvgp.calibrate(chain(), seed=1, **options)
    assert lvgp.calibrate(chain(), **options).draws.equals(posterior.draws)
    assert computed[6:9] == [6, 6, 7]
