"""No output destroys another file, and neither a full disk nor a second fit spoils a run."""

import errno
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import lvgp
from lvgp.inference.mcmc import driver
from tests.support import LAPLACE, QUICK, chain

BOOK = "payoff,quantity,maturity,strike,type\nvanilla,1,0.5,4000,put\n"
RATES = "days,rate\n30,0.03\n365,0.03\n"
FAST = "--method", "laplace", "--strike-knots", 12


@pytest.mark.parametrize(
    "command",
    [
        ("report", "RUN", "-o", "book.csv", "--book", "book.csv"),
        ("report", "RUN", "-o", "rates.csv"),
        ("value", "RUN", "book.csv", "--hedges", "rates.csv"),
        ("fit", "chain.csv", "-o", "rates.csv", "--rate", "rates.csv", *FAST),
        ("fit", "chain.csv", "-o", "link.nc", "--rate", "rates.csv", *FAST),
        ("fit", "chain.csv", "-o", "book.csv", *FAST),
    ],
    ids=str,
)
def test_a_command_replaces_neither_an_input_nor_a_file_of_another_kind(call, run_file, command):
    Path("book.csv").write_text(BOOK)
    Path("rates.csv").write_text(RATES)
    Path("link.nc").symlink_to("rates.csv")
    said = call(*(run_file if word == "RUN" else word for word in command), status=2).err
    assert "choose another name" in said
    assert [Path(name).read_text() for name in ("book.csv", "link.nc")] == [BOOK, RATES]


def test_nor_does_a_function(posterior, tmp_path):
    book, foreign = tmp_path / "summary.csv", tmp_path / "weather.nc"
    book.write_text(BOOK)
    xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(foreign, engine="h5netcdf")
    before = foreign.read_bytes()
    for write in (
        lambda: lvgp.value(posterior, book, hedges=book, progress=False),
        lambda: lvgp.write_report(posterior, book, progress=False),
        lambda: lvgp.batch([], tmp_path),
        lambda: posterior.save(book),
        lambda: posterior.save(foreign),
    ):
        with pytest.raises(lvgp.InputError, match="choose another name"):
            write()
    assert (book.read_text(), foreign.read_bytes()) == (BOOK, before)


@pytest.mark.slow
def test_a_whole_or_damaged_run_is_replaced(posterior, run_file, tmp_path):
    for content in (run_file.read_bytes(), run_file.read_bytes()[:5000], b"", bytes(100)):
        (tmp_path / "run.nc").write_bytes(content)
        posterior.save(tmp_path / "run.nc")
        assert lvgp.load(tmp_path / "run.nc").draws.equals(posterior.draws)


SAVE_ON_A_FULL_DISK = """
import resource, sys, lvgp
run, full, roomy = lvgp.load(sys.argv[1]), sys.argv[2], sys.argv[3]
usual = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (600 * 512, usual[1]))
try:
    run.save(full)
except OSError as error:
    print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, usual)
run.save(roomy)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows has no limit on the size of files")
def test_a_full_disk_is_an_ordinary_error_that_leaves_the_old_run_and_keeps_the_new(
    run_file, tmp_path
):
    full, roomy = tmp_path / "full.nc", tmp_path / "roomy.nc"
    full.write_bytes(run_file.read_bytes())
    command = [sys.executable, "-c", SAVE_ON_A_FULL_DISK, run_file, full, roomy]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and f"Cannot write {full}" in done.stdout, done.stderr
    assert (
        sorted(tmp_path.iterdir()) == [full, roomy] and full.read_bytes() == run_file.read_bytes()
    )
    assert lvgp.load(roomy).draws.equals(lvgp.load(run_file).draws)


def test_the_command_keeps_a_fit_that_it_cannot_save(call, tmp_path, monkeypatch):
    (tmp_path / "spare").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "spare"))
    replace = os.replace

    def fail_beside_the_chain(source, target):
        if Path(target).name == "run.nc":
            raise OSError(errno.ENOSPC, "")
        replace(source, target)

    monkeypatch.setattr(os, "replace", fail_beside_the_chain)
    said = call("fit", "chain.csv", "-o", "run.nc", *FAST, status=2).err
    (spare,) = (tmp_path / "spare").iterdir()
    assert str(spare) in said and "No space left" in said and len(lvgp.load(spare).fitted) > 80


@pytest.mark.slow
def test_a_second_fit_is_kept_out_of_a_checkpoint(posterior, tmp_path, monkeypatch):
    run_chunk, outcomes = driver.run_chunk, []

    def second_fit():
        try:
            outcomes.append(lvgp.calibrate(chain(seed=1), checkpoint=tmp_path / "c", **LAPLACE))
        except lvgp.InputError as error:
            outcomes.append(error)

    def interrupted(*arguments, **keywords):
        if not outcomes:
            (thread := threading.Thread(target=second_fit)).start()
            thread.join()
        return run_chunk(*arguments, **keywords)

    monkeypatch.setattr(driver, "run_chunk", interrupted)
    first = lvgp.calibrate(chain(), checkpoint=tmp_path / "c", **QUICK)
    assert "Another fit is using" in str(outcomes[0])
    np.testing.assert_array_equal(first.draws["local_vol"], posterior.draws["local_vol"])


def test_a_locked_run_is_not_called_damaged(run_file, tmp_path):
    path = tmp_path / "run.nc"
    path.write_bytes(run_file.read_bytes())
    hold = "import h5py, sys; f = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", hold, path], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(lvgp.InputError, match="is locked"):
            lvgp.load(path)
    assert len(lvgp.load(path).fitted) > 80
