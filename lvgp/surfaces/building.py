"""Make the set of surfaces that suits a layout of knots."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.model.knots import Knots, inverse_link
from lvgp.model.layouts.futures import FuturesKnots
from lvgp.options.model import ModelSettings
from lvgp.surfaces.draws import Surfaces
from lvgp.surfaces.futures import FuturesSurfaces


def surfaces_on(
    knots: Knots,
    settings: ModelSettings,
    latent: Float[NDArray, "draws rows columns"],
    hyperparameters: Mapping[str, NDArray],
    seed: int | None,
) -> Surfaces:
    """Return the surfaces through knot values. Without a seed, they take the mean clock."""
    draws = settings, latent, hyperparameters, seed, np.arange(len(latent))
    if isinstance(knots, FuturesKnots):
        return FuturesSurfaces(knots, *draws)
    return Surfaces(knots, *draws)


def surfaces_of(
    knots: Knots, settings: ModelSettings, draws: xr.Dataset, seed: int | None
) -> Surfaces:
    """Return the surfaces of a run's draws, or of its mode."""
    latent = inverse_link(settings.link, draws["local_vol"].to_numpy().reshape(-1, *knots.shape))
    scalars = {str(n): x.to_numpy().ravel() for n, x in draws.data_vars.items() if n != "local_vol"}
    return surfaces_on(knots, settings, latent, scalars, seed).centred()
