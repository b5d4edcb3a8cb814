"""The VIX of a chain, and its distribution over surfaces."""

import warnings
from typing import Unpack

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray
from lvgp.errors import InputError, flag, require_level
from lvgp.files.sources import Source
from lvgp.market.curves import Curves
from lvgp.market.quotes import listed_contracts
from lvgp.market.reader import read_quotes
from lvgp.options.keywords import ReadKeywords, with_keywords
from lvgp.options.queries import LEVEL, VIX_RULES
from lvgp.options.reading import ReadOptions
from lvgp.pricing.vix import Strip, index_level, vix_cautions, vix_strips
from lvgp.runs.run import Run
from lvgp.surfaces.draws import Surfaces
from lvgp.untyped import JsonObject
from lvgp.valuation.tables import band


@with_keywords(ReadOptions)
def vix(
    source: Source | Run,
    *,
    rule: str = VIX_RULES[0],
    level: float = LEVEL,
    **options: Unpack[ReadKeywords],
) -> JsonObject:
    """Compute Cboe's index from quotes, or its posterior from a run at the same strikes.

    Args:
        source: A `Posterior`, or anything that `read_quotes` takes.
        rule: `cboe` takes the two expiries around 30 days, and `paper` the first two monthly ones
            past eight days.
        level: The share of the posterior that a band holds.

    Returns:
        `vix` and the strips behind it; for a run, also its band and `vix_from_quotes`.

    Raises:
        InputError: If no two expiries near 30 days have quotes on both sides of the money, or
            the variance is negative. An index that is extrapolated or cut short gives a warning.
    """
    require_level(level)
    if isinstance(source, Run):
        if options:
            raise InputError(
                f"Reading options ({', '.join(map(flag, options))}) do not apply to a run."
            )
        strips = strips_of(source, rule)
        figures = band("vix", index_draws(source.surfaces, strips), level)
        figures["vix_from_quotes"] = index_level(strips)
        inherited = source._warn_of(
            pd.DataFrame({"maturity": [s.maturity for s in strips]}), "strips"
        )
    else:
        quotes = read_quotes(source, **options)
        strips = vix_strips(
            listed_contracts(quotes), Curves.from_quotes(quotes), quotes["stamp"].iloc[0], rule
        )
        figures = {"vix": index_level(strips)}
        inherited = []
    for message in (cautions := vix_cautions(strips)):
        warnings.warn(message, UserWarning, stacklevel=2)
    return {name: float(value) for name, value in figures.items()} | {
        "rule": rule,
        "maturities": [strip.maturity for strip in strips],
        "forwards": [strip.forward for strip in strips],
        "strike_counts": [len(strip.strikes) for strip in strips],
        "warnings": inherited + cautions,
    }


def index_draws(surfaces: Surfaces, strips: tuple[Strip, Strip]) -> NDArray:
    """Return each surface's index, at the strips' maturities and moneyness."""
    maturity = np.concatenate([np.full(len(strip.strikes), strip.maturity) for strip in strips])
    moneyness = np.concatenate([strip.strikes / strip.forward for strip in strips])
    values = surfaces.time_values(maturity, moneyness)
    return index_level(strips, np.split(values, [len(strips[0].strikes)], axis=1))


def strips_of(posterior: Run, rule: str = VIX_RULES[0]) -> tuple[Strip, Strip]:
    """Return the two strips of a run's own quotes."""
    return vix_strips(posterior.listed, posterior.knots.curves, posterior.dating.stamp, rule)
