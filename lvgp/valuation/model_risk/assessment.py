"""Calibrate the models for a portfolio, value its positions under each, and check each one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.contracts.vanilla import American
from lvgp.options.queries import SimulationSettings
from lvgp.pricing.factors import StochasticVol
from lvgp.pricing.random_numbers import BATCHES, whole_pairs
from lvgp.runs.cautions import Doubt
from lvgp.runtime import Report, part_of
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.model_risk.differences import differences
from lvgp.valuation.model_risk.leverage import calibrated, graded_grid
from lvgp.valuation.model_risk.ranges import ModelRisk
from lvgp.valuation.model_risk.repricing import Checks, Repricing
from lvgp.valuation.path_grid import MOST_POSITIONS, PathGrid, sharing_paths
from lvgp.valuation.positions import Position

_NEAR_MISS = 3.0
"""A model that misses the quotes by under this many tolerances is calibrated and checked again.
Noise may be the cause, and leaving a good model out narrows the range."""
_MORE_PATHS = 4  # The second attempt has this many times the paths.


class _Outcome(NamedTuple):
    """What some models give on the positions of one asset."""

    added: Float[NDArray, "models positions batches"]  # To local vol's value.
    repricing: list[Repricing]
    path_error: float


def unmeasured(positions: Sequence[Position]) -> list[Doubt]:
    """Say which positions have a model risk that paths cannot show."""
    places = np.array([type(contract) is American for contract, _ in positions])
    text = "the model range does not cover early exercise, which keeps its local-vol premium."
    return [Doubt(places, text)] if places.any() else []


def assess_model_risk(
    surface: Surfaces,
    expiries: NDArray,
    positions: Sequence[Position],
    models: dict[str, StochasticVol],
    settings: SimulationSettings,
    report: Report,
) -> ModelRisk:
    """Value the positions under each model, with its leverage calibrated to one `surface`.

    Vanillas replicate some positions, and every model gives those local vol's value. If all are of
    that kind, the models are still calibrated to the last maturity, to show that they fit.
    """
    maturities = np.array([position.maturity for position in positions])
    is_exposed = np.array(
        [not (contract.is_model_free or type(contract) is American) for contract, _ in positions]
    )
    places = np.flatnonzero(is_exposed) if is_exposed.any() else np.array([maturities.argmax()])
    added = np.zeros((len(models), len(positions), BATCHES))
    by_asset = []
    path_errors = []
    for here, asset in surface.underlyings(maturities[places]):
        own = places[here]
        held = [positions[place] for place in own if is_exposed[place]]
        span = maturities[own].min(), maturities[own].max()
        checks = Checks.within(asset, expiries, span)
        grid = graded_grid(asset.knots, min(span[0], checks.positions[0].maturity), span[1])
        outcome = _Asset(asset, grid, held, checks, settings, report).under([*models.values()])
        added[:, own[is_exposed[own]]] = outcome.added
        by_asset.append(outcome.repricing)
        path_errors.append(outcome.path_error)
    worst = dict(zip(models, map(Repricing.worst_of, zip(*by_asset, strict=True)), strict=True))
    kept = [name for name in models if worst[name].is_close]
    return ModelRisk(
        {name: models[name] for name in kept},
        [worst[name] for name in kept],
        added[[name in kept for name in models]],
        {name: worst[name] for name in models if name not in kept},
        max(path_errors),
    )


class _Asset(NamedTuple):
    """The positions on one asset, with the steps of the calibration and the vanillas to check."""

    surface: Surfaces
    grid: PathGrid
    positions: Sequence[Position]
    checks: Checks
    settings: SimulationSettings
    report: Report

    def under(self, models: Sequence[StochasticVol]) -> _Outcome:
        """Value the positions under the models, with a second attempt for any near miss."""
        found = self._attempt(models, 1)
        missed = [i for i, x in enumerate(found.repricing) if 1 < x.tolerances < _NEAR_MISS]
        if missed:
            again = self._attempt([models[i] for i in missed], _MORE_PATHS)
            found.added[missed] = again.added
            for place, repricing in zip(missed, again.repricing, strict=True):
                found.repricing[place] = repricing
        return found

    def _attempt(self, models: Sequence[StochasticVol], effort: int) -> _Outcome:
        """Calibrate and check on `effort` times the paths. Positions always get the usual ones."""
        surface, grid, positions, checks, settings, report = self
        pairs = whole_pairs(settings.model_paths)
        seed = settings.seed
        calibrating = part_of(report, "calibrating the models")
        leverages = calibrated(surface, grid, models, effort * pairs, seed, calibrating)
        members = list(zip(models, leverages, strict=True))
        runs = list(sharing_paths(positions, range(len(positions)), MOST_POSITIONS))
        if effort > 1 or not runs:
            runs.append([])
        added = np.empty((len(models), len(positions), BATCHES))
        for done, places in enumerate(runs):
            # The checks go with the last run, which is the longest or else has no positions.
            rows = [positions[place] for place in places] + checks.positions * (places is runs[-1])
            dates = np.concatenate([position.dates() for position in rows])
            found, local = differences(
                surface,
                PathGrid.through(surface.knots, dates, grid.trading),
                members,
                rows,
                pairs if places else effort * pairs,
                seed,
                part_of(report, "pricing under the models", done, len(runs)),
            )
            added[:, places] = found[:, : len(places)]
        repricing = [checks.repricing(gaps) for gaps in found[:, len(places) :].mean(axis=2)]
        return _Outcome(added, repricing, checks.path_error(local[len(places) :]))
