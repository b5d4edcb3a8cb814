"""Refit a chain with parts left out, and score the bands on the quotes that the fit did not see."""

import warnings
from collections.abc import Iterator
from dataclasses import asdict
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lvgp.calibration.assessment import rms
from lvgp.calibration.desk_rule import desk_vols
from lvgp.calibration.fit import calibrate
from lvgp.errors import InputError
from lvgp.files.sources import Source
from lvgp.market import black
from lvgp.market.quotes import COLUMNS, Quotes, with_times
from lvgp.market.reader import read_quotes
from lvgp.market.selection import select_market
from lvgp.model.clock import at_the_money
from lvgp.model.maturity_effect import deliveries_of
from lvgp.options.fit import Options
from lvgp.options.keywords import FitKeywords, with_keywords
from lvgp.options.model import ModelSettings
from lvgp.options.reading import ReadOptions
from lvgp.options.sampling import SamplingSettings
from lvgp.posterior import Posterior
from lvgp.runs.design import single_date_settings
from lvgp.runtime import progress_bar
from lvgp.untyped import JsonObject

_HALF_WIDTH = ndtri(0.95)  # Of a 90% band, in sds.
_NEAR = 2.0  # Left-out expiries are scored within this many at-the-money deviations of the forward.
_BLOCK = (-2.0, -1.0)  # The block of puts that is left out, in those deviations.
_PUT_WING = -4.0  # Where the put wing begins.
_CALL_WING = 1.5  # Where the call wing begins.
_FEWEST = 5  # A test needs this many quotes.
_TRUSTED = 0.75
"""Below this coverage, a 90% band is called too narrow."""
_MISS_PENALTY = 20  # In the interval score of a band that leaves out a share a, it is 2 / a.


class Validation(NamedTuple):
    """The result of `validate`."""

    tests: pd.DataFrame  # One row for each test, with its scores.
    quotes: pd.DataFrame  # One row for each left-out quote, with its `test` and band.
    notes: tuple[str, ...]  # The tests that were not run, and the warnings of the fits.

    def verdict(self) -> str:
        """Return the result in plain sentences."""
        name = self.tests["name"].str.replace("_", " ")
        held = ", ".join(
            f"{n} {x:.0%}" for n, x in zip(name, self.tests["coverage_90"], strict=True)
        )
        ratio = self.tests["implied_vol_rmse"] / self.tests["implied_vol_rmse_baseline"]
        text = f"Of quotes left out of the fit, 90% bands hold: {held}. "
        text += f"The error is below the desk rule's in {(ratio < 1).sum()} of {len(ratio)} tests."
        if len(narrow := name[self.tests["coverage_90"] < _TRUSTED]):
            text += f" Do not rely on the bands for: {', '.join(narrow)}."
        return text

    @property
    def passed(self) -> bool:
        """Whether every test's bands hold at least three quarters of its quotes."""
        return bool((self.tests["coverage_90"] >= _TRUSTED).all())


@with_keywords(SamplingSettings, ModelSettings, ReadOptions)
def validate(
    source: Source | Posterior,
    *,
    device: str | None = None,
    progress: bool = True,
    **options: Unpack[FitKeywords],
) -> Validation:
    """Test the bands on a chain's own quotes, in three fits that each leave a part of it out.

    The first leaves out every third expiry and the last, the second a block of puts, and the third
    both wings. A test for which the chain has too few quotes is named in `notes`.

    Args:
        source: Anything that `read_quotes` takes, or a run, whose quotes and model are used again.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.

    Returns:
        For each test, the coverage of the 90% band, the error beside the desk rule's, and an
        interval score, in which a wide band pays for its width.

    Raises:
        InputError: If the quotes or an option cannot be used, or the chain is too small to split.
    """
    given: JsonObject = dict(options)
    if isinstance(source, Posterior):
        given = asdict(single_date_settings(source)) | source.record["sampling"] | given
        given.setdefault("min_days", 0)
        source = quotes_of(source)
    chosen = Options.sort(given)
    quotes = read_quotes(source, **chosen.reading)

    scorable = select_market(quotes) == ""
    scored = []
    notes = []
    with progress_bar(progress) as report:
        for done, (left_out, tests) in enumerate(_splits(quotes)):
            tests = {name: mask & scorable for name, mask in tests.items()}
            notes += [
                f"Too few quotes for {n}." for n, mask in tests.items() if mask.sum() < _FEWEST
            ]
            tests = {name: mask for name, mask in tests.items() if mask.sum() >= _FEWEST}
            if tests:
                report(f"leaving out {' and '.join(tests)}", done / 3)
                posterior = calibrate(
                    quotes[~left_out], device=device, progress=False, **chosen.fitting
                )
                notes += posterior.warnings()
                known = quotes[~left_out & scorable]
                scored += [
                    _predict(posterior, known, quotes[m]).assign(test=n) for n, m in tests.items()
                ]
    if not scored:
        raise InputError("The chain has too few expiries and strikes to leave any out.")
    table = pd.concat(scored, ignore_index=True)
    rows = [_score(str(name), part) for name, part in table.groupby("test", sort=False)]
    return Validation(pd.DataFrame(rows), table, tuple(dict.fromkeys(notes)))


def _splits(quotes: Quotes) -> Iterator[tuple[pd.Series, dict[str, pd.Series]]]:
    """Yield what each fit leaves out, and which of those quotes each of its tests scores."""
    expiries, variance, _ = at_the_money(quotes[select_market(quotes) == ""])
    place = pd.Series(np.searchsorted(expiries, quotes["maturity"]), quotes.index)
    y = np.log(quotes["strike"] / quotes["forward"]) / np.sqrt(
        np.interp(quotes["maturity"], expiries, variance)
    )
    last = (place >= len(expiries) - 1) & (place > 0)
    between = (place % 3 == 1) & (place < len(expiries) - 2)
    if quotes["futures"].iloc[0]:
        # A fit knows nothing of a future whose only expiry is left out, not even its price.
        between &= quotes["maturity"].map(deliveries_of(quotes)) > quotes["maturity"]
        last &= False
    near = y.abs() < _NEAR
    yield between | last, {"between_expiries": between & near, "past_last_expiry": last & near}
    block = y.between(*_BLOCK) & (y.groupby(quotes["maturity"]).transform("min") < _BLOCK[0])
    yield block, {"strike_block": block}
    # A chain that stops short of a wing gives up its outer tenth.
    puts = y < max(_PUT_WING, y.quantile(0.1))
    calls = y > min(_CALL_WING, y.quantile(0.9))
    puts, calls = (
        wing if wing.sum() >= _FEWEST else outer
        for wing, outer in ((y < _PUT_WING, puts), (y > _CALL_WING, calls))
    )
    yield puts | calls, {"put_wing": puts, "call_wing": calls}


def _predict(posterior: Posterior, known: Quotes, held: Quotes) -> pd.DataFrame:
    """Price the `held` quotes under a fit that did not see them, and by the desk rule."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Extrapolation is the point here.
        found = posterior.price(pd.DataFrame(held))
    return pd.DataFrame(held).assign(
        model_price=found["price"],
        observed_price_sd=found["observed_price_sd"],
        model_implied_vol=found["implied_vol"],
        desk_implied_vol=desk_vols(known, held),
    )


def _score(name: str, q: pd.DataFrame) -> JsonObject:
    """Score one test. Gneiting and Raftery's interval score is over vega, so it is in vol."""
    root = np.sqrt(q["maturity"])
    vega = (
        black.vega(q["strike"] / q["forward"], q["implied_vol"] * root)
        * root
        * q["forward"]
        * q["discount"]
    )
    miss = (q["model_price"] - q["price"]).abs()
    half = _HALF_WIDTH * q["observed_price_sd"]
    spreads = q[q["bid"].notna()]
    return {
        "name": name,
        "quotes": len(q),
        "coverage_90": float((miss <= half).mean()),
        "inside_spread": float(
            spreads["model_price"].between(spreads["bid"], spreads["ask"]).mean()
        ),
        "implied_vol_rmse": rms(q["model_implied_vol"] - q["implied_vol"]),
        "implied_vol_rmse_baseline": rms(q["desk_implied_vol"] - q["implied_vol"]),
        "interval_score": float(
            ((2 * half + _MISS_PENALTY * np.maximum(miss - half, 0)) / vega).mean()
        ),
        "band_width": float((2 * half / vega).mean()),
    }


def quotes_of(posterior: Posterior) -> pd.DataFrame:
    """Return a run's fitted quotes, as a table that can be read again."""
    table = with_times(posterior.fitted, posterior.dating.stamp, posterior.dating.calendar)
    curves = posterior.knots.curves
    table = table.assign(dividends=str(curves.dividends), futures=curves.futures)
    return table[[name for name in COLUMNS if name in table]]
