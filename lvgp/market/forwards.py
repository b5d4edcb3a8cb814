"""Each expiry's forward and discount: from the options, else the file, else parity."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lvgp.arrays import NDArray, Operand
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
from lvgp.notes import Note, WarningNote
from lvgp.options.reading import ReadOptions

GIVEN_CARRY = ["spot", "forward", "forward_sd", "discount", "rate", "rate_sd", "dividend"]
"""The columns in which a file can state its carry."""
_SAME_UNDERLYING = 0.001
"""Prices of the underlying that range over less than this share are one price."""
_SURELY_FUTURES = 0.005  # Those that range over more are futures, even where no parity shows it.
_GROSS = 0.01
"""Past this gap from parity, a given forward gives calls and puts clearly different vols."""


class Carry(NamedTuple):
    """A chain's forwards and discounts, with their errors and where they came from."""

    curves: Curves
    forward_sds: NDArray  # By expiry, in currency.
    rate_sd: float  # Zero unless American quotes came without a rate.
    from_parity: bool  # Whether no forward was given, so that all come from the quotes.
    assumed: bool
    """Whether the forwards rest on a dividend of zero that nothing confirms."""
    margined: bool
    """Whether premiums are paid at expiry, so that every discount is one."""
    implied: NDArray  # The forwards from parity alone. They are NaN where there is no pair.
    implied_sds: NDArray  # Their errors.


def find_carry(
    quotes: pd.DataFrame,
    options: ReadOptions,
    now: pd.Timestamp,
    is_american: bool,
    notes: list[Note],
) -> Carry:
    """Find each expiry's discount and then its forward, and note what was assumed."""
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

    def curves_at(discounts: NDArray, notes: list[Note]) -> tuple[Curves, NDArray]:
        """Return the curves at these discounts, and the forwards among them that were given."""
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
            WarningNote(
                "the slope of put-call parity shows no discounting, so the options are taken "
                "as margined like futures and the rate is not used. Pass --margined to say so."
            )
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
            WarningNote(
                f"no rate is given, and American quotes {'hardly' if found else 'do not'} fix "
                f"one. It is taken as {rate:.2%} +/- {rate_sd:.2%}, which the bands include. "
                "Pass --rate."
            )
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
            Note(
                "Forwards are from put-call parity" + ", net of early exercise" * is_american + "."
            )
        )
    # A given forward is exact, unless the file gives its error or parity contradicts it.
    doubt = np.sqrt(np.fmax((given - implied) ** 2 - (3 * errors) ** 2, 0))
    sds = np.where(np.isnan(given), errors, np.where(np.isnan(own), doubt, own))
    known = np.isfinite(sds)
    sds = np.interp(maturity, maturity[known], sds[known]) if known.any() else 0 * maturity
    from_parity = bool(np.isnan(given).all() and known.any())
    return Carry(curves, sds, rate_sd, from_parity, not known.any(), margined, implied, errors)


def _implied_forwards(
    pairs: dict[float, Pairs], maturity: NDArray, discounts: NDArray
) -> tuple[NDArray, NDArray]:
    """Return each expiry's forward by parity and its error, or NaN for both."""
    implied, errors = np.array(
        [
            implied_forward(pairs[t], d) if t in pairs else (np.nan, np.nan)
            for t, d in zip(maturity, discounts, strict=True)
        ]
    ).T
    return np.where(implied > 0, implied, np.nan), errors


def _note_unpriced_futures(stated: pd.DataFrame, implied: NDArray, notes: list[Note]) -> None:
    """Warn if several futures have one price, and no parity to correct it."""
    has_one_price = len(stated) > 1 and stated["spot"].nunique() == 1
    if has_one_price and stated["forward"].isna().all() and np.isnan(implied).all():
        notes.append(
            WarningNote(
                f"the file has one price, {stated['spot'].median():g}, for all of its "
                "futures, and no call and put share a strike. Unless they do all stand there, add "
                "a column `forward`."
            )
        )


def _are_futures(
    stated: pd.DataFrame, implied: NDArray, options: ReadOptions, notes: list[Note]
) -> bool:
    """Return whether the underlying differs by expiry, and parity does not deny it."""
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
        notes.append(
            Note("The underlying differs by expiry, so each is taken as that expiry's future.")
        )
    return bool(found)


def _schedule(
    listed: str,
    underlying: str,
    options: ReadOptions,
    now: pd.Timestamp,
    futures: bool,
    notes: list[Note],
) -> Dividends:
    """Return the cash dividends of the option, or else of the file's own column."""
    if futures and (options.dividends is not None or options.dividend is not None):
        raise InputError("Futures pay no dividends; leave out --dividends and --dividend.")
    if options.dividends is not None:
        return read_dividends(options, now, underlying, notes)
    return Dividends.from_text(listed)


def _given_forwards(stated: pd.DataFrame, curves: Curves, options: ReadOptions) -> NDArray:
    """Return the forwards that the options or the file fix, and NaN for the rest."""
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


def _carried(curves: Curves, dividend: Operand) -> NDArray:
    """Return the spot's forwards under a dividend yield, beside any cash dividends."""
    growth = np.exp(-dividend * curves.maturities) / curves.discounts
    return (curves.spot - curves.to_come(0.0)) * growth + curves.to_come(curves.maturities)


def _completed(curves: Curves, notes: list[Note]) -> Curves:
    """Fill in the spot and the forwards that are missing."""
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
        notes.append(
            Note(f"There is no spot; {spot:.6g}, the first forward discounted, stands for it.")
        )
    if paid >= spot or (curves.forwards <= curves.floor(t)).any():
        raise InputError(
            f"The cash dividends to come are worth {paid:g}, which leaves nothing of the spot, "
            f"{spot:g}, or of a forward; give --dividends amounts for one share."
        )
    curves = replace(curves, spot=spot)
    if not known.any():
        if not paid:
            notes.append(
                Note("No dividend is given or implied, so it is taken as zero; see --dividend.")
            )
        return replace(curves, forwards=_carried(curves, 0.0))
    if not 0.5 < today / spot < 2 and t[first] < 2:
        raise InputError(
            f"The spot, {spot:g}, is far from the first forward, {curves.forwards[first]:g}; "
            "check --spot and the units of the strikes."
        )
    if known.all():
        return curves
    notes.append(Note(f"{(~known).sum()} expiries take their forwards from their neighbours."))
    some = replace(
        curves,
        maturities=t[known],
        forwards=curves.forwards[known],
        discounts=curves.discounts[known],
    )
    return replace(curves, forwards=np.where(known, curves.forwards, some.forward(t)))


def _given_discounts(
    stated: pd.DataFrame,
    quotes: pd.DataFrame,
    options: ReadOptions,
    now: pd.Timestamp,
    notes: list[Note],
) -> NDArray | None:
    """Return the discounts of `--rate` or of the file's columns, or None."""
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
        notes.append(Note(f"{(~known).sum()} expiries take their rates from their neighbours."))
    rates = np.interp(maturity, maturity[known], -np.log(discounts[known]) / maturity[known])
    return np.where(known, discounts, np.exp(-rates * maturity))


def _implied_discounts(pairs: dict[float, Pairs], maturity: NDArray, notes: list[Note]) -> NDArray:
    """Return the discounts by parity, or ones if it gives none."""
    implied = implied_discounts(pairs, maturity)
    if implied is None:
        notes.append(Note("No rate is given or implied, so it is taken as zero; see --rate."))
        return np.ones(len(maturity))
    notes.append(Note("Discounts are from put-call parity."))
    return implied


def _compare(
    given: NDArray,
    implied: NDArray,
    pairs: dict,
    maturity: NDArray,
    is_american: bool,
    notes: list[Note],
) -> None:
    """Note the expiries whose given forward lies further from parity's than spreads allow."""
    errors = np.array([pairs[t].error.min() if t in pairs else np.nan for t in maturity])
    apart = np.abs(given - implied) > np.maximum(errors, 2e-4 * given)
    if apart.any():
        gap = np.abs(given / implied - 1)[apart].max()
        advice = (
            "check the rate and the dividends" if is_american else "--parity uses the implied ones"
        )
        text = (
            f"{apart.sum()} expiries the given forward differs from put-call parity by more than "
            f"the spreads allow (up to {gap:.2%}); {advice}."
        )
        notes.append(WarningNote(f"at {text}") if gap > _GROSS else Note(f"At {text}"))
