"""Options: how they show, when they are checked, and when two sets are the same."""

import inspect
import os
import pydoc
import shutil
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pytest

import lvgp
from lvgp.inference.mcmc import driver
from tests.support import LAPLACE, QUICK, RELEASED, SECOND_RELEASE, SERIES, chain, weekly_chains


@pytest.mark.parametrize(
    "name", ["read_quotes", "calibrate", "build_model", "compare", "batch", "track", "vix"]
)
def test_help_and_editors_show_every_option(name):
    function = getattr(lvgp, name)
    shown, text = inspect.signature(function).parameters, pydoc.render_doc(function)
    assert "min_days" in shown and "options" not in shown
    assert [n for n in shown if f"    {n}: " not in text] == []
    assert "Returns:" in text and "Raises:" in text
    written = inspect.getfullargspec(function).kwonlyargs
    typed = function.__annotations__["options"].__args__[0].__annotations__
    assert set(written) - set(function.__kwdefaults__ or ()) == set(typed)


def test_errors_name_keywords_to_python():
    with pytest.raises(lvgp.InputError) as caught:
        lvgp.read_quotes(chain(date="01/02/2024"))
    assert 'date_order="dmy"' in str(caught.value) and "--" not in str(caught.value)


def test_numpy_values_are_options_like_any_other(tmp_path):
    options = {"ranges": {"noise": np.array([0.5, 2])}, "seed": np.int64(1)}
    posterior = lvgp.calibrate(chain(), degrees_of_freedom=np.float32(30), **options, **LAPLACE)
    posterior.save(tmp_path / "run.nc")
    assert lvgp.load(tmp_path / "run.nc").summary()["ranges"]["noise"] == [0.5, 2]
    assert set(lvgp.Record.__annotations__) ^ set(posterior.record) == {
        "exercise_share",
        "dividend_form",
        "maturity_effect",
        "series",
    }


@pytest.mark.slow
@pytest.mark.parametrize(("stored", "name"), [(RELEASED, "0.1.0"), (SECOND_RELEASE, "0.2.0")])
def test_an_older_checkpoint_is_refused_by_name_and_left_as_it_is(tmp_path, stored, name):
    folder = shutil.copytree(stored / "checkpoint", tmp_path / "partial")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    options = {"strike_knots": 6, "chains": 2, "draws": 25, "warmup": 50, "progress": False}
    with pytest.raises(lvgp.InputError, match=f"written by lvgp {name}"):
        lvgp.calibrate(chain(), checkpoint=folder, resume=True, **options)
    lvgp.calibrate(chain(), checkpoint=folder, **LAPLACE)
    lvgp.calibrate(chain(), checkpoint=folder, resume=True, **LAPLACE)
    assert {path: path.read_bytes() for path in before} == before


@pytest.mark.slow
def test_one_chain_of_one_draw_is_a_result_that_has_not_converged():
    with pytest.warns(lvgp.ConvergenceWarning):
        posterior = lvgp.calibrate(chain(), chains=1, draws=1, warmup=0, **QUICK)
    assert len(posterior.surfaces) == 1 and posterior.summary()["max_rhat"] is None


def test_options_without_effect_warn():
    with pytest.warns(UserWarning, match="build_model ignores sampler"):
        lvgp.build_model(chain(), sampler="nuts")
    with pytest.warns(UserWarning, match="compare ignores kernel"):
        lvgp.compare(chain(), kernel="se", kernels=["matern32"], **QUICK)


def test_a_series_knows_its_dates():
    series = lvgp.load_series(RELEASED / "market-laplace")
    assert "2024-01-10" in series and np.datetime64("2024-01-17") in series
    assert "2024-01-11" not in series and "soon" not in series


@pytest.mark.slow
def test_a_series_keeps_its_reading_options(tmp_path):
    first, second = weekly_chains(2)
    lvgp.track(first, tmp_path, rate=0.031, **SERIES)
    later = lvgp.track(second, tmp_path, progress=False)[-1]
    assert later.discount(0.5) == pytest.approx(np.exp(-0.031 / 2))


@pytest.mark.slow
def test_arviz_is_usable_without_a_cache_folder(tmp_path):
    (tmp_path / "file").touch()
    code = f"import lvgp; lvgp.load({str(RELEASED / 'market-mcmc.nc')!r}).to_arviz()"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file" / "cache")}
    assert (
        subprocess.run([sys.executable, "-c", code], env=environment, timeout=120).returncode == 0
    )


@pytest.mark.slow
def test_equal_options_resume_each_other_and_others_are_refused(tmp_path, monkeypatch):
    options = QUICK | {"checkpoint": tmp_path / "partial", "resume": True, "draws": 25, "warmup": 0}
    with pytest.warns(lvgp.ConvergenceWarning):
        first = lvgp.calibrate(chain(), degrees_of_freedom=30, ranges={"noise": (1, 2)}, **options)
    monkeypatch.setattr(driver, "run_chunk", Mock(side_effect=AssertionError("It sampled again.")))
    with pytest.warns(lvgp.ConvergenceWarning):
        again = lvgp.calibrate(
            chain(), degrees_of_freedom=30.0, ranges={"noise": [1.0, 2.0]}, **options
        )
    assert again.draws.equals(first.draws)
    with pytest.raises(lvgp.InputError, match="other quotes or options"):
        lvgp.calibrate(chain(), ranges={"noise": (1, 3)}, **options)


@pytest.mark.slow
def test_later_dates_of_a_series_are_fitted_under_a_new_max_draws(tmp_path):
    first, second = weekly_chains(2)
    options = QUICK | {"method": "laplace"}
    with pytest.warns(UserWarning, match="takes --max-draws|takes `max_draws`"):
        lvgp.track(first, tmp_path / "series", max_draws=20, **options)
        lvgp.track(second, tmp_path / "series", max_draws=30, **options)
    series = lvgp.load_series(tmp_path / "series")
    assert [series[i].draws.sizes["draw"] for i in range(2)] == [20, 30]
