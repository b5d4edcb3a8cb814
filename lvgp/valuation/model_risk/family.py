"""The models over which the range is taken."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lvgp.arrays import NDArray
from lvgp.errors import InputError
from lvgp.pricing.factors import StochasticVol
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.model_risk.smile_fit import FASTEST, SmileFit

Models = bool | StochasticVol | Sequence[StochasticVol]
"""What a caller gives as `model_risk`: whether to use the usual family, or one of their own."""
MOST_MODELS = 32
_PAST_THE_FIT = 1.2
"""A mixing. At one the factor alone explains the smile, and the market may lie just past that."""
_NEARLY_FLAT = 0.3
"""A vol of vol under this is a tenth of an index's, and moves prices a hundredth as much."""


def own_models(model_risk: Models) -> dict[str, StochasticVol]:
    """Check a caller's argument, and return their own models by name, if they gave any."""
    if isinstance(model_risk, bool | np.bool_):
        return {}
    models = [model_risk] if isinstance(model_risk, StochasticVol) else model_risk
    is_list = isinstance(models, list | tuple) and 0 < len(models) <= MOST_MODELS
    if not (is_list and all(isinstance(model, StochasticVol) for model in models)):
        raise InputError(
            f"`model_risk` is {model_risk!r}; give True, or a list of 1 to {MOST_MODELS} "
            "`lvgp.StochasticVol`."
        )
    return {f"model {number}": model for number, model in enumerate(models, 1)}


def usual_family(surface: Surfaces, expiries: NDArray) -> dict[str, StochasticVol]:
    """Return a fit of each law to the smiles, and variations that the quotes cannot rule out.

    Mixing moves barriers most. Correlation and mean reversion move what depends on the skew after
    a fall or at a later date, such as down-and-out puts, autocallables and cliquets. The family
    depends on the run alone, so a position has the same models in any book.
    """
    fit = SmileFit(surface, expiries)
    heston = fit.best("heston")
    lognormal = fit.best("lognormal")
    slower = replace(heston, mean_reversion=heston.mean_reversion / 2)
    faster = replace(lognormal, mean_reversion=min(2 * lognormal.mean_reversion + 1, FASTEST))
    stronger = heston.correlation * (2 - abs(heston.correlation))
    return {
        "heston, half mixing": replace(heston, mixing=0.5),
        "heston": heston,
        "heston, more mixing": replace(heston, mixing=_PAST_THE_FIT),
        "heston, slower": fit.refitted(slower, "vol_of_vol", "correlation"),
        "heston, more correlated": replace(heston, correlation=stronger),
        "lognormal": lognormal,
        "lognormal, more mixing": replace(lognormal, mixing=_PAST_THE_FIT),
        "lognormal, faster": fit.refitted(faster, "vol_of_vol", "correlation"),
        "lognormal, less correlated": replace(lognormal, correlation=2 / 3 * lognormal.correlation),
    }


def family_cautions(family: dict[str, StochasticVol]) -> list[str]:
    """Say so if the usual family is so close to local vol that a narrow range is no comfort."""
    if max(model.vol_of_vol for model in family.values()) > _NEARLY_FLAT:
        return []
    return [
        "The smiles are nearly flat, so the fitted models hardly differ from local vol. Others "
        "could reprice the quotes too, and the model range does not cover them."
    ]
