"""The options of a series and of its forecasts."""

from __future__ import annotations

from dataclasses import dataclass

from lvgp.errors import InputError
from lvgp.options.declaration import Settings, option
from lvgp.options.limits import MAX_SEED

BACKTEST_STEPS = (1, 3)  # The numbers of dates ahead at which forecasts are scored.
BACKTEST_DRAWS = 200  # The surfaces in each of those forecasts.


@dataclass(frozen=True)
class DynamicsSettings(Settings):
    """How the dates of a series are tied together."""

    dynamics: str = option(
        "two-speed",
        "A slow surface plus a fast, mean-reverting one; or the paper's kernel.",
        choices=("two-speed", "separable"),
    )
    lags: int = option(
        1, "Earlier dates that a date is conditioned on; two-speed needs one.", int, within=(1, 8)
    )
    memory: float = option(
        5.0, "Years over which hyperparameters may drift; with inf they are constant.", float
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.memory > 0:
            raise InputError(f"--memory is {self.memory}; give a positive number of years, or inf.")

    @property
    def fast(self) -> bool:
        """Whether the series has a fast surface beside the slow one."""
        return self.dynamics == "two-speed"


@dataclass(frozen=True)
class ForecastSettings(Settings):
    """The draws of a forecast."""

    draws: int = option(400, "Surfaces in the forecast.", int, within=(2, 20_000))
    seed: int = option(0, "The same seed gives the same surfaces.", int, within=(0, MAX_SEED))
