"""From the models' differences from local vol to the ranges of a portfolio and its positions."""

from dataclasses import asdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.market.black import VOL_POINT
from lvgp.pricing.factors import StochasticVol
from lvgp.pricing.random_numbers import BATCHES
from lvgp.untyped import JsonObject, Keywords
from lvgp.valuation.model_risk.repricing import Repricing


class ModelRisk(NamedTuple):
    """The models that reprice the quotes, and those that were left out."""

    models: dict[str, StochasticVol]
    repricing: list[Repricing]
    differences: Float[NDArray, "models positions batches"]  # From local vol, for one unit.
    left_out: dict[str, Repricing]
    path_error: float  # As `Checks.path_error` gives it.

    def of_portfolio(self, quantities: NDArray, figures: Keywords, name: str) -> JsonObject:
        """Return the range and each model's value. `figures` has local vol's, under `name`."""
        added = quantities @ self.differences
        values = figures[name] + added.mean(axis=1)
        errors = added.std(axis=1, ddof=1) / BATCHES**0.5
        models = [
            {"name": label, **asdict(model), "value": value, "error": error}
            | {"repricing_error": repricing.near_the_money, "wing_error": repricing.in_the_wings}
            for (label, model), value, error, repricing in zip(
                self.models.items(), values.tolist(), errors.tolist(), self.repricing, strict=True
            )
        ]
        return {
            "model_low": float(values.min(initial=figures[f"{name}_low"])),
            "model_high": float(values.max(initial=figures[f"{name}_high"])),
            "models": models,
        }

    def of_each(self, quantities: NDArray, table: pd.DataFrame) -> dict[str, NDArray]:
        """Return the range of each position alone, beside its value and band in `table`."""
        values = table["value"].to_numpy() + quantities * self.differences.mean(axis=2)
        return {
            "model_low": np.vstack([table["value_low"], values]).min(axis=0),
            "model_high": np.vstack([table["value_high"], values]).max(axis=0),
        }

    def cautions(self) -> list[str]:
        """Return the reasons not to rely on the range."""
        found = [
            f"The model '{name}' is left out of the range, since it misprices the quotes by "
            f"{repricing.near_the_money / VOL_POINT:.2f} vol points near the money and "
            f"{repricing.in_the_wings / VOL_POINT:.2f} in the wings."
            for name, repricing in self.left_out.items()
        ]
        if self.path_error:
            found.append(
                "The models' paths miss local vol's own prices by "
                f"{self.path_error / VOL_POINT:.2f} vol points, so their values are rough."
            )
        if not self.models:
            found.append(
                "No other model reprices the quotes, so the range is only local vol's band and "
                "says nothing of model risk. A smile that a jump has shaped can cause this, and so "
                "can too few --model-paths."
            )
        return found
