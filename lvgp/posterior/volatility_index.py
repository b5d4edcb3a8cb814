"""The VIX of a chain, and its distribution over surfaces."""

from typing import Any

import numpy as np

from lvgp.errors import InputError, require_level
from lvgp.market.curves import Curves
from lvgp.market.quotes import Source
from lvgp.market.reader import as_quotes
from lvgp.posterior.prediction import band
from lvgp.posterior.result import Posterior
from lvgp.posterior.surfaces import Surfaces
from lvgp.pricing.vix import Strip, index_level, vix_strips


def vix(
    source: Source | Posterior, *, rule: str = "cboe", level: float = 0.9, **options: Any
) -> dict[str, Any]:
    """Cboe's index from quotes, or its posterior from a run, priced at the same strikes.

    `rule` chooses the expiries: `cboe` takes the two around 30 days, and `paper` the first two
    monthly ones past eight days. The options are those of `read_quotes`.
    """
    require_level(level)
    if isinstance(source, Posterior):
        if options:
            raise InputError(f"Reading options ({', '.join(options)}) do not apply to a run.")
        strips = strips_of(source, rule)
        figures = band("vix", index_draws(source.surfaces, strips), level)
        figures["vix_from_quotes"] = index_level(strips)
    else:
        quotes = as_quotes(source, **options)
        date = next(iter(quotes["date"].dropna()), None)
        strips = vix_strips(quotes.reading.listed, Curves.from_quotes(quotes), date, rule)
        figures = {"vix": index_level(strips)}
    return {name: float(value) for name, value in figures.items()} | {
        "rule": rule,
        "maturities": [strip.maturity for strip in strips],
        "forwards": [strip.forward for strip in strips],
        "strike_counts": [len(strip.strikes) for strip in strips],
    }


def strips_of(posterior: Posterior, rule: str = "cboe") -> tuple[Strip, Strip]:
    return vix_strips(posterior.listed, posterior.knots.curves, posterior.record["date"], rule)


def index_draws(surfaces: Surfaces, strips: tuple[Strip, Strip]) -> np.ndarray:
    """Each surface's index, at the strips' maturities and moneyness."""
    maturity = np.concatenate([np.full(len(strip.strikes), strip.maturity) for strip in strips])
    moneyness = np.concatenate([strip.strikes / strip.forward for strip in strips])
    values = surfaces.time_values(maturity, moneyness)
    return index_level(strips, np.split(values, [len(strips[0].strikes)], axis=1))
