"""Each expiry's forward and discount: from the options, else the file, else parity."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lvgp.errors import InputError
from lvgp.market import american
from lvgp.market.cleaning import price_tick
from lvgp.market.curves import Curves, Dividends
from lvgp.market.dividends import read_dividends
from lvgp.market.parity import (
    Pairs,
    implied_discounts,
    implied_forward,
    is_undiscounted,
    pairs_by_expiry,
)
from lvgp.market.rates import checked_rate, zero_rates
from lvgp.options.reading import ReadOptions

GIVEN_CARRY = ["spot", "forward", "forward_sd", "discount", "rate", "rate_sd", "dividend"]
"""The columns in which a file can state its carry."""
_SAME_UNDERLYING = 0.001
_SURELY_FUTURES = 0.005
"""The range of the underlying's price over the expiries, as a share of it."""
_GROSS = 0.01
"""Past this gap from parity, a given forward gives calls and puts clearly different vols."""


class Carry(NamedTuple):
    curves: Curves
    forward_sds: np.ndarray
    rate_sd: float
    from_parity: bool
    assumed: bool
    """Whether the forwards rest on a dividend of zero that nothing confirms."""
    margined: bool
    """Whether premiums are paid at expiry, so that every discount is one."""
    implied: np.ndarray
    implied_sds: np.ndarray
    """The forwards from parity alone, and their errors. They are NaN where there is no pair."""


def find_carry(
    quotes: pd.DataFrame, options: ReadOptions, now: Any, is_american: bool, notes: list[str]
) -> Carry:
    stated = quotes.groupby("maturity")[GIVEN_CARRY].median()
    if options.parity:
        # Early exercise bends the slope of parity, so American quotes keep their rates.
        stated[["forward", "forward_sd", "dividend", *["discount", "rate"] * (not is_american)]] = (
            np.nan
        )
    flagged = quotes["futures"].isin(["TRUE", "1", "1.0"]).any()
    listed = quotes["dividends"].max()
    underlying = quotes["underlying"].max()
    quotes = quotes[quotes["price"].notna()]
    pairs = pairs_by_expiry(quotes)
    maturity = stated.index.to_numpy(float)
    discounts = _given_discounts(stated, quotes, options, now, notes)
    rate_sd = (
        0.0
        if options.rate is not None
        else float(np.nan_to_num(stated["rate_sd"].dropna().clip(0, 1).median()))
    )
    margined = options.margined
    undiscounted = np.ones(len(maturity))
    needs_rate = discounts is None and is_american and not margined
    if discounts is None:
        is_implied = not (is_american or margined)
        discounts = _implied_discounts(pairs, maturity, notes) if is_implied else undiscounted
    implied, errors = _implied_forwards(pairs, maturity, discounts)

    def curves_at(discounts: np.ndarray, notes: list[str]) -> tuple[Curves, np.ndarray]:
        frame = Curves(
            float(stated["spot"].dropna().median()),
            maturity,
            implied,
            discounts,
            dividends,
            futures,
        )
        given = _given_forwards(stated, frame, options)
        frame = _completed(
            replace(frame, forwards=np.where(np.isnan(given), implied, given)), notes
        )
        # Under margin the rate still carries a spot, though it discounts no premium.
        frame = replace(frame, discounts=undiscounted) if margined else frame
        return frame.with_low_floor(quotes), given

    futures = bool(options.futures or flagged)
    futures = futures or _are_futures(stated, implied, options, notes)
    if futures:
        _note_unpriced_futures(stated, implied, notes)
    if futures and not margined and is_undiscounted(pairs, maturity, discounts, price_tick(quotes)):
        margined = True
        notes.append(
            "Warning: the slope of put-call parity shows no discounting, so the options are taken "
            "as margined like futures and the rate is not used. Pass --margined to say so."
        )
    if margined:
        is_american = False
        rate_sd = 0.0
        implied, errors = _implied_forwards(pairs, maturity, undiscounted)
    dividends = _schedule(listed, underlying, options, now, futures, notes)
    if needs_rate:
        curves, given = curves_at(discounts, [])
        found = american.implied_rate(quotes, curves, np.isnan(given))
        rate, rate_sd = found or american.unknown_rate()
        discounts = np.exp(-rate * maturity)
        notes.append(
            f"Warning: no rate is given, and American quotes {'hardly' if found else 'do not'} fix "
            f"one. It is taken as {rate:.2%} +/- {rate_sd:.2%}, which the bands include. "
            "Pass --rate."
        )
    curves, given = curves_at(discounts, notes)
    if is_american:
        solved, errors, _ = american.american_forwards(quotes, curves, np.isfinite(implied))
        implied = np.where(np.isfinite(errors), solved.forwards, np.nan)
        curves = curves_at(discounts, [])[0]
    own = stated["forward_sd"].where(stated["forward_sd"].between(0, given)).to_numpy()
    if np.isnan(own).all():
        _compare(given, implied, pairs, maturity, is_american, notes)
    if (np.isnan(given) & np.isfinite(implied)).any():
        notes.append(
            "Forwards are from put-call parity" + ", net of early exercise" * is_american + "."
        )
    # A given forward is exact, unless the file gives its error or parity contradicts it.
    doubt = np.sqrt(np.fmax((given - implied) ** 2 - (3 * errors) ** 2, 0))
    sds = np.where(np.isnan(given), errors, np.where(np.isnan(own), doubt, own))
    known = np.isfinite(sds)
    sds = np.interp(maturity, maturity[known], sds[known]) if known.any() else 0 * maturity
    from_parity = bool(np.isnan(given).all() and known.any())
    return Carry(curves, sds, rate_sd, from_parity, not known.any(), margined, implied, errors)


def _implied_forwards(
    pairs: dict[float, Pairs], maturity: np.ndarray, discounts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    implied, errors = np.array(
        [
            implied_forward(pairs[t], d) if t in pairs else (np.nan, np.nan)
            for t, d in zip(maturity, discounts, strict=True)
        ]
    ).T
    return np.where(implied > 0, implied, np.nan), errors


def _note_unpriced_futures(stated: pd.DataFrame, implied: np.ndarray, notes: list[str]) -> None:
    has_one_price = len(stated) > 1 and stated["spot"].nunique() == 1
    if has_one_price and stated["forward"].isna().all() and np.isnan(implied).all():
        notes.append(
            f"Warning: the file has one price, {stated['spot'].median():g}, for all of its "
            "futures, and no call and put share a strike. Unless they do all stand there, add a "
            "column `forward`."
        )


def _are_futures(
    stated: pd.DataFrame, implied: np.ndarray, options: ReadOptions, notes: list[str]
) -> bool:
    """An underlying that differs by expiry, where parity does not say otherwise."""
    own = stated["spot"].to_numpy()
    if (
        not np.isfinite(own).all()
        or stated["forward"].notna().any()
        or options.dividends is not None
    ):
        return False
    variation = np.ptp(own) / np.median(own)
    seen = np.isfinite(implied)
    if seen.sum() > 1:
        gaps = np.abs(implied - own)[seen].mean(), np.abs(implied - np.median(own))[seen].mean()
        found = variation > _SAME_UNDERLYING and gaps[0] < 0.3 * gaps[1]
    else:
        found = variation > _SURELY_FUTURES
    if found:
        notes.append("The underlying differs by expiry, so each is taken as that expiry's future.")
    return bool(found)


def _schedule(
    listed: str, underlying: str, options: ReadOptions, now: Any, futures: bool, notes: list[str]
) -> Dividends:
    if futures and (options.dividends is not None or options.dividend is not None):
        raise InputError("Futures pay no dividends; leave out --dividends and --dividend.")
    if options.dividends is not None:
        return read_dividends(options, now, underlying, notes)
    return Dividends.from_text(listed)


def _given_forwards(stated: pd.DataFrame, curves: Curves, options: ReadOptions) -> np.ndarray:
    """NaN where the options and the file leave a forward open."""
    forwards, dividend = (stated[name].to_numpy(copy=True) for name in ("forward", "dividend"))
    if curves.futures:
        own = stated["spot"].to_numpy()
        # One price for every expiry can be no more than the first's.
        usable = not options.parity and (np.ptp(own) > 0 or np.isnan(curves.forwards).all())
        return np.where(np.isnan(forwards) & usable, own, forwards)
    checked_rate("The dividend column", dividend[~np.isnan(dividend)])
    if options.dividend is not None:
        if np.isnan(curves.spot):
            raise InputError("--dividend needs a spot, which the file lacks; pass --spot too.")
        forwards[:] = np.nan
        dividend[:] = checked_rate("--dividend", options.dividend)
    return np.where(np.isnan(forwards), _carried(curves, dividend), forwards)


def _carried(curves: Curves, dividend: Any) -> np.ndarray:
    """The spot's forwards under a yield, beside any cash dividends."""
    growth = np.exp(-dividend * curves.maturities) / curves.discounts
    return (curves.spot - curves.to_come(0.0)) * growth + curves.to_come(curves.maturities)


def _completed(curves: Curves, notes: list[str]) -> Curves:
    """With the spot and the forwards that are missing filled in."""
    t = curves.maturities
    known = np.isfinite(curves.forwards)
    spot = curves.spot
    if not known.any() and np.isnan(spot):
        raise InputError(
            "There is no spot or forward, and no usable call and put share a strike; pass --spot, "
            "with --rate and --dividend."
        )
    first = known.argmax()
    paid = float(curves.floor(0.0))
    today = (curves.forwards[first] - curves.floor(t[first])) * curves.discounts[first] + paid
    if curves.futures:
        spot = today = float(curves.forwards[first])
    elif np.isnan(spot):
        spot = float(today)
        notes.append(f"There is no spot; {spot:.6g}, the first forward discounted, stands for it.")
    if paid >= spot or (curves.forwards <= curves.floor(t)).any():
        raise InputError(
            f"The cash dividends to come are worth {paid:g}, which leaves nothing of the spot, "
            f"{spot:g}, or of a forward; give --dividends amounts for one share."
        )
    curves = replace(curves, spot=spot)
    if not known.any():
        if not paid:
            notes.append("No dividend is given or implied, so it is taken as zero; see --dividend.")
        return replace(curves, forwards=_carried(curves, 0.0))
    if not 0.5 < today / spot < 2 and t[first] < 2:
        raise InputError(
            f"The spot, {spot:g}, is far from the first forward, {curves.forwards[first]:g}; "
            "check --spot and the units of the strikes."
        )
    if known.all():
        return curves
    notes.append(f"{(~known).sum()} expiries take their forwards from their neighbours.")
    some = replace(
        curves,
        maturities=t[known],
        forwards=curves.forwards[known],
        discounts=curves.discounts[known],
    )
    return replace(curves, forwards=np.where(known, curves.forwards, some.forward(t)))


def _given_discounts(
    stated: pd.DataFrame, quotes: pd.DataFrame, options: ReadOptions, now: Any, notes: list[str]
) -> np.ndarray | None:
    maturity = stated.index.to_numpy(float)
    if options.rate is not None:
        day = now if now is pd.NaT else now.normalize()
        return np.exp(-zero_rates(options, quotes, maturity, day, notes) * maturity)
    checked_rate("The rate column", stated["rate"].dropna())
    if (stated["discount"] > 2).any():
        raise InputError("A discount is above 2; give factors such as 0.98, not percent.")
    discounts = stated["discount"].fillna(np.exp(-stated["rate"] * maturity)).to_numpy()
    known = np.isfinite(discounts)
    if not known.any():
        return None
    if not known.all():
        notes.append(f"{(~known).sum()} expiries take their rates from their neighbours.")
    rates = np.interp(maturity, maturity[known], -np.log(discounts[known]) / maturity[known])
    return np.where(known, discounts, np.exp(-rates * maturity))


def _implied_discounts(
    pairs: dict[float, Pairs], maturity: np.ndarray, notes: list[str]
) -> np.ndarray:
    implied = implied_discounts(pairs, maturity)
    if implied is None:
        notes.append("No rate is given or implied, so it is taken as zero; see --rate.")
        return np.ones(len(maturity))
    notes.append("Discounts are from put-call parity.")
    return implied


def _compare(
    given: np.ndarray,
    implied: np.ndarray,
    pairs: dict,
    maturity: np.ndarray,
    is_american: bool,
    notes: list[str],
) -> None:
    errors = np.array([pairs[t].error.min() if t in pairs else np.nan for t in maturity])
    apart = np.abs(given - implied) > np.maximum(errors, 2e-4 * given)
    if apart.any():
        gap = np.abs(given / implied - 1)[apart].max()
        advice = (
            "check the rate and the dividends" if is_american else "--parity uses the implied ones"
        )
        opening = "Warning: at" if gap > _GROSS else "At"
        notes.append(
            f"{opening} {apart.sum()} expiries the given forward differs from put-call parity by "
            f"more than the spreads allow (up to {gap:.2%}); {advice}."
        )
