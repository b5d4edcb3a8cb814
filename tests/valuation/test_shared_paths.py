"""Positions share programs and paths, and a simulation's memory is bounded."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lvgp
from lvgp.options.queries import SimulationSettings
from lvgp.pricing.random_numbers import BATCHES, normal_blocks, whole_pairs
from lvgp.valuation import simulated
from lvgp.valuation.methods import position_values
from lvgp.valuation.path_grid import MOST_POSITIONS, PathGrid, sharing_paths
from lvgp.valuation.positions import Position

QUIET = {"draws": 2, "steps": 24, "progress": False}


def asians(count, **terms):
    strikes = np.linspace(3800, 4200, count)
    usual = {"payoff": "asian", "quantity": 1, "maturity": 1.0, "strike": strikes, "fixings": 4}
    return pd.DataFrame(usual | terms)


@pytest.mark.slow
def test_many_asians_take_the_paths_of_one(posterior, monkeypatch):
    shapes, program = [], simulated.local_vol_paths

    def counted(*arguments):
        shapes.append(arguments[2].shape)
        return program(*arguments)

    alone = lvgp.exotic(posterior, lvgp.Asian(3800, fixings=4), 1.0, **QUIET)
    monkeypatch.setattr(simulated, "local_vol_paths", counted)
    lvgp.value(posterior, asians(1), **QUIET)
    of_one = shapes.copy()
    shapes.clear()
    first = lvgp.value(posterior, asians(40), **QUIET)["positions"].iloc[0]
    assert sorted(shapes) == sorted(of_one)
    for name in ("price", "delta", "gamma", "vega"):
        assert first[name] == pytest.approx(alone[name], rel=1e-9)


@pytest.mark.slow
def test_a_position_keeps_its_figures_among_other_maturities(posterior):
    book = asians(3, maturity=[0.5, 0.1, 1.0], geometric=[False, True, False])
    options = QUIET | {"paths": 65_536}
    together = lvgp.value(posterior, book, **options)["positions"]
    for place in (0, 1):
        alone = lvgp.value(posterior, book.iloc[[place]], **options)["positions"].iloc[0]
        for name, share in (("price", 0.003), ("delta", 0.01), ("vega", 0.03)):
            assert together[name][place] == pytest.approx(alone[name], rel=share)


def test_progress_rises_to_the_end(posterior):
    seen, settings = [], SimulationSettings(steps=24)
    problem = posterior.surfaces.thinned(5), [Position(lvgp.Asian(4000), 1.0)], settings, False
    list(position_values(*problem, report=lambda stage, share: seen.append(share)))
    assert len(seen) > 5 and seen == sorted(seen) and seen[-1] == pytest.approx(1)


@pytest.mark.parametrize(("steps", "paths"), [(32, 32), (256, 10**7), (12_288, 10**7)])
def test_a_block_is_small_whatever_the_steps_and_paths(steps, paths):
    block = next(normal_blocks(0, steps, whole_pairs(paths)))
    assert block.nbytes <= 2**23
    assert block.shape[-1] % BATCHES == 0 == whole_pairs(paths) % block.shape[-1]


def test_two_factors_are_independent_standard_normals():
    normals = np.concatenate(list(normal_blocks(0, 32, 2**14, 2)), axis=2).reshape(64, -1)
    assert np.abs(np.cov(normals) - np.eye(64)).max() < 5 * np.sqrt(2 / 2**14)


def test_positions_with_too_many_dates_do_not_share_a_path():
    positions = [Position(lvgp.Asian(1, fixings=count), 1.0) for count in (1999, 1997, 1993)]
    positions += [Position(lvgp.Asian(1), 2.0)] * 300
    runs = list(sharing_paths(positions, range(len(positions)), MOST_POSITIONS))
    assert [len(run) for run in runs] == [2, 256, 45]


@given(dates=st.lists(st.floats(1e-4, 3), min_size=1, max_size=30), steps=st.integers(1, 50))
def test_a_grid_lands_on_every_date_and_has_no_long_step(posterior, dates, steps):
    total = posterior.knots.timeline.elapsed(max(dates))
    grid = PathGrid.through(posterior.knots, np.array(dates), np.linspace(0, total, steps + 1))
    paths = grid.paths(*np.zeros((2, grid.size, 2)))
    np.testing.assert_allclose(grid.times[paths.row(np.array(dates))], dates, rtol=2e-9)
    assert np.diff(grid.times).min() > 0
    assert np.diff(grid.trading).max() <= total / steps * (1 + 1e-6)
