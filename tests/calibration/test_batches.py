import json
import os
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import distributed
import jax
import pandas as pd
import pytest

import lvgp
from tests.support import LAPLACE, chain, command, run, weekly_chains

FLAGS = "--method", "laplace", "--strike-knots", 12, "--json"


@pytest.mark.slow
def test_no_result_is_lost_when_a_worker_is_killed(tmp_path):
    pd.concat(weekly_chains(3)).to_csv(tmp_path / "weeks.csv", index=False)
    chain().to_csv(tmp_path / "one.csv", index=False)
    (tmp_path / "=bad.csv").write_text("nothing,here\n1,2\n")
    files, folder = sorted(tmp_path.glob("*.csv")), tmp_path / "fits"
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        pids = client.run(os.getpid)
        arguments = command(
            "batch", *files, "-o", folder, "--scheduler", cluster.scheduler_address, *FLAGS
        )
        with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as child:
            while not (busy := [worker for worker, tasks in client.processing().items() if tasks]):
                assert child.poll() is None
                time.sleep(0.05)
            os.kill(pids[busy[0]], signal.SIGKILL)
            fits = json.loads(child.communicate(timeout=400)[0])["fits"]
    assert child.returncode == 1
    assert [fit["status"] for fit in fits] == ["failed", *["fitted"] * 4]
    assert "'=bad.csv" in (folder / "summary.csv").read_text()
    alone = lvgp.calibrate(tmp_path / "one.csv", **LAPLACE)
    assert (
        abs(lvgp.load(folder / "one.nc").draws["local_vol"] - alone.draws["local_vol"]).max() < 1e-6
    )

    # On its own local cluster, only what is missing is fitted.
    (folder / "one.nc").unlink()
    again = run("batch", *files[1:], "-o", folder, "--workers", 1, *FLAGS)
    assert again.returncode == 0
    assert [fit["status"] for fit in json.loads(again.stdout)["fits"]] == [
        "fitted",
        *["skipped"] * 3,
    ]


@pytest.mark.slow
def test_a_script_without_a_main_guard_fits_quotes_as_they_were_read(tmp_path):
    chain(days=(3, 37, 182, 365)).to_csv(tmp_path / "one.csv", index=False)
    (tmp_path / "script.py").write_text(
        "import lvgp\n"
        "quotes = lvgp.read_quotes('one.csv', min_days=0)\n"
        f"table = lvgp.batch(quotes, 'fits', workers=1, **{LAPLACE})\n"
        "assert table['quotes_used'].tolist() == [len(quotes)], table\n"
    )
    assert subprocess.run([sys.executable, "script.py"], cwd=tmp_path, timeout=200).returncode == 0


@pytest.mark.slow
def test_a_name_outside_the_consoles_code_page_is_printed(tmp_path):
    (tmp_path / "期权.csv").write_text("nothing,here\n1,2\n")
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = run("batch", tmp_path / "期权.csv", "-o", tmp_path / "fits", env=environment)
    assert "Traceback" not in done.stderr and ".csv,,failed" in done.stdout


def test_a_gpu_gets_one_worker(monkeypatch, tmp_path):
    def cluster(n_workers, **options):
        raise RuntimeError(f"{n_workers} workers")

    monkeypatch.setattr(distributed, "LocalCluster", cluster)
    monkeypatch.setattr(jax, "local_devices", lambda backend: [SimpleNamespace(platform="gpu")])
    with pytest.raises(RuntimeError, match=r"^1 workers"):
        lvgp.batch(chain(), tmp_path, progress=False)
