"""Compiled programs, and the cache in which they are kept."""

import os
import subprocess
import sys
import time
import zlib
from typing import NamedTuple

import jax
import numpy as np
import pytest

import lvgp
from lvgp import cache
from lvgp.compiling import program
from lvgp.inference.laplace.probes import probe
from tests.support import LAPLACE, chain, run


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    return tmp_path


def counted():
    traces = []

    def double(x):
        traces.append(x)
        return jax.tree.map(lambda leaf: 2 * leaf, x)

    return double, traces


def test_a_stored_trace_is_used_again_and_a_broken_one_is_made_anew(folder):
    double, traces = counted()
    x = np.arange(3, dtype=np.float32)
    for _ in range(2):
        np.testing.assert_array_equal(program(double)(x), 2 * x)
    assert len(traces) == 1
    (entry,) = folder.glob("lvgp_double*")
    entry.write_bytes(entry.read_bytes()[:-9])
    for _ in range(2):
        np.testing.assert_array_equal(program(double)(x), 2 * x)
    assert len(traces) == 2


def test_no_trace_is_stored_of_a_callers_own_class(folder):
    class Own(NamedTuple):
        value: np.ndarray

    assert program(counted()[0])(Own(np.float32(1))).value == 2
    assert not list(folder.glob("lvgp_*"))


def test_broken_entries_are_removed_and_whole_ones_kept(tmp_path):
    whole, cut = tmp_path / "whole-cache", tmp_path / "cut-cache"
    for entry in (whole, cut):
        entry.write_bytes(zlib.compress(bytes(range(256))))
    cache.mend(tmp_path)
    assert cut.exists()
    # File times are coarse, so the damage must come a moment after the check.
    time.sleep(0.05)
    cut.write_bytes(cut.read_bytes()[:-20])
    cache.mend(tmp_path)
    assert whole.exists() and not cut.exists()


def test_the_bound_removes_the_oldest_entries_and_nothing_else(tmp_path):
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "calendar.npz"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age,) * 2)
    cache.bound(tmp_path, 250)
    assert {path.name for path in tmp_path.iterdir()} == {
        "new-cache",
        "middle-cache",
        "calendar.npz",
    }


@pytest.mark.slow
def test_a_fit_mends_a_cache_in_which_every_entry_is_cut_off(folder):
    chain().to_csv(folder / "chain.csv", index=False)
    fit = "fit", folder / "chain.csv", "-o", folder / "run.nc", "--method=laplace"
    assert run(*fit).returncode == 0
    entries = list(folder.glob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:50])
    assert len(entries) > 5 and run(*fit).returncode == 0
    assert min(entry.stat().st_size for entry in entries) > 50


@pytest.mark.slow
def test_chains_of_other_sizes_share_their_programs():
    lvgp.calibrate(chain(), **LAPLACE)
    compiled = set(probe._executables)
    lvgp.calibrate(chain(days=(14, 30, 60, 91, 182, 273, 365), strikes=45), **LAPLACE)
    assert set(probe._executables) == compiled


def test_european_prices_need_no_jax(run_file):
    code = (
        f"import sys, lvgp; run = lvgp.load({str(run_file)!r}); "
        "run.price({'maturity': [0.3, 2], 'strike': 4000, 'type': 'put'}); "
        "assert 'jax' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
