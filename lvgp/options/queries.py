"""The options of the queries and valuations of a finished run."""

from __future__ import annotations

from dataclasses import dataclass

from lvgp.options.declaration import Settings, option
from lvgp.options.limits import MAX_SEED

LEVEL = 0.9  # The share of the posterior that a band holds, unless another is asked for.
VIX_RULES = ("cboe", "paper")
SMILE_DYNAMICS = LOCAL_VOL, STICKY_STRIKE, STICKY_MONEYNESS = (
    "local-vol",
    "sticky-strike",
    "sticky-moneyness",
)
NOTABLE_SHRINK = 0.01
"""A quote is named to the user if halving its error would shrink a book's band by this share."""
BOOK_DRAWS = 200  # The surfaces under which a book is valued.


@dataclass(frozen=True)
class SimulationSettings(Settings):
    """The draws, and the Monte Carlo where there is one, behind an exotic's price."""

    draws: int = option(100, "Surfaces, taken evenly from the posterior.", int, within=(2, 10_000))
    paths: int = option(
        8192, "Paths for each surface, rounded up to whole batches.", int, within=(32, 10_000_000)
    )
    steps: int = option(
        200, "Time steps, before more are added at expiries and fixings.", int, within=(1, 10_000)
    )
    seed: int = option(0, "The same seed gives the same paths.", int, within=(0, MAX_SEED))
    model_paths: int = option(
        262_144, "Paths for each model of --model-risk.", int, within=(4096, 10_000_000)
    )
