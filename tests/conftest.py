import gc
import os
import sys
from pathlib import Path

import filelock
import pandas as pd
import pytest
from hypothesis import settings

import lvgp
from lvgp.cli.main import main
from lvgp.tuning import tune_process
from tests.support import QUICK, chain

# Two devices on any machine, so that sharding is tested. Child processes share the compiled code.
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
os.environ["MPLBACKEND"] = "agg"
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parent.parent / ".pytest_cache")
# Compiling takes most of the tests' time, and small problems run as fast at this level.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")
tune_process()
# As on the command line: the collector would keep walking what imports and tracing have made.
gc.set_threshold(200_000, 20, 20)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def strict(x64):
    import jax

    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture(scope="session")
def data():
    if not Path(os.environ.get("LVGP_DATA", "/nonexistent")).is_dir():
        pytest.skip("LVGP_DATA does not name the folder of public option chains")
    return Path(os.environ["LVGP_DATA"])


@pytest.fixture(scope="session")
def made_once(tmp_path_factory):
    """Makes a file or folder once for all test processes."""
    base = tmp_path_factory.getbasetemp()
    base = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def make(name, write):
        with filelock.FileLock(base / f"{name}.lock"):
            if not (base / name).exists():
                write(base / name)
        return base / name

    return make


@pytest.fixture(scope="session")
def run_file(made_once):
    return made_once("run.nc", lambda path: lvgp.calibrate(chain(), **QUICK).save(path))


@pytest.fixture(scope="session")
def posterior(run_file):
    return lvgp.load(run_file)


@pytest.fixture(scope="session")
def series(made_once):
    from tests.support import SERIES, weekly_chains

    return lvgp.load_series(
        made_once("series", lambda path: lvgp.track(weekly_chains(5), path, **SERIES))
    )


@pytest.fixture
def call(monkeypatch, capsys, tmp_path):
    """Run a command in this process, in a folder that holds chain.csv."""
    monkeypatch.chdir(tmp_path)
    pd.concat([chain(), chain().head(1)]).to_csv("chain.csv", index=False)

    def call(*arguments, status=0):
        monkeypatch.setattr(sys, "argv", ["lvgp", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        assert stopped.value.code == status, printed.err
        return printed

    return call
