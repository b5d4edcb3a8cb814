"""When each future's variance accrues, as far as a chain of options on futures shows it.

An expiry's quotes fix its future's total variance. They do not say how much of it falls in any
month, and Asians, barriers and earlier expiries depend on that. So the variance rate of the future
with delivery D is taken as

    own_D  calendar(t)  (1 + (front - 1) exp(-decay (D - t)))

The last factor is Samuelson's effect: a future moves `front` times as much, in variance, when it
is about to deliver as when it is distant. `calendar` is shared by all futures, and `own` is a
season's or a crop's. A falling term structure can come from any of the three. Their posterior,
given the variances at the money, says how likely each is, and every draw takes one explanation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import softmax

from lvgp.arrays import NDArray
from lvgp.gp.covariance import correlation
from lvgp.model.term_structure import BANK

_PRIORS = {
    # Of y, where log front = y |y|. That leaves much weight near no effect, as on index futures,
    # and a fifth on the reverse effect, as on short rates.
    "front": (0.7, 0.8),
    "log decay": (np.log(2.0), 0.9),  # A year. Crude oil is near the low end, and the VIX the high.
    "log own": (np.log(0.05), 1.2),  # The next three are sds of a log variance.
    "log trend": (np.log(0.2), 0.7),
    "log month": (np.log(0.08), 1.0),
}
_TREND_LENGTH = 0.5
"""The calendar's smooth part varies over this distance in the root of years."""
_LEVEL_SD = 3.0
"""Of the log variance that all futures share. It is wide enough to be no constraint."""
_EVEN_CELLS = 10  # The calendar has this many cells, even in the root of time, beside the expiries.
_MONTH = 1 / 12
_SAME_FUTURE_SDS = 3.0  # Two expiries share a future if their forwards lie within this many sds,
_SAME_FUTURE_YEARS = 25 / 365  # and they are no further apart than this.
_MOVES = 4  # Metropolis moves in each stage of tempering.
_MOST_STAGES = 40  # The last of them goes all the way to the posterior.
_CORRECTIONS = 3  # Gauss-Newton steps that bring a draw of the calendar to the quoted variances.
_LARGEST_LOG = 3.0  # Bounds the log of the calendar's factor.


class MaturityEffect(NamedTuple):
    """Draws of the factors that share a future's variance over its life. Runs store all of it."""

    expiries: Float[NDArray, " expiries"]
    deliveries: Float[NDArray, " expiries"]  # The last expiry on the same future, in years.
    vols: Float[NDArray, " expiries"]  # At the money, in trading time.
    cell_ends: Float[NDArray, " cells"]  # In years.
    calendar_logs: Float[NDArray, "bank cells"]
    front_ratios: Float[NDArray, " bank"]  # `front` in the formula above.
    decay_rates: Float[NDArray, " bank"]  # `decay`, for a year.
    unlisted_logs: Float[NDArray, " bank"]  # log `own` of a later future, less the last one's.

    def weights(self, times: NDArray, delivery: float) -> Float[NDArray, "bank steps"]:
        """Return the mean variance rate of a future between `times`, up to its own level."""
        middles = (times[1:] + times[:-1]) / 2
        cell = np.minimum(np.searchsorted(self.cell_ends, middles), len(self.cell_ends) - 1)
        ageing = _ageing(self.front_ratios, self.decay_rates, times, np.array([delivery]))
        return np.exp(self.calendar_logs[:, cell]) * ageing[:, 0]

    def summary(self) -> dict[str, float]:
        """Return the vol of a future a year from delivery over that of one at delivery."""
        fronts = self.front_ratios
        ratios = np.sqrt((1 + (fronts - 1) * np.exp(-self.decay_rates)) / fronts)
        low, middle, high = np.quantile(ratios, [0.05, 0.5, 0.95]).tolist()
        return {"vol_ratio": middle, "vol_ratio_low": low, "vol_ratio_high": high}


def deliveries_of(quotes: pd.DataFrame) -> pd.Series:
    """Return, by expiry, the last expiry on its future. Weekly and serial options share one."""
    expiries = quotes.groupby("maturity")[["forward", "forward_sd"]].median()
    t = expiries.index.to_numpy(float)
    sds = expiries["forward_sd"].to_numpy()
    gaps = np.abs(np.diff(expiries["forward"]))
    is_close = gaps <= _SAME_FUTURE_SDS * np.hypot(sds[1:], sds[:-1])
    # One price for every expiry may be a flat curve, and so shows nothing.
    is_same = (is_close & (np.diff(t) < _SAME_FUTURE_YEARS)) | ((gaps == 0) & gaps.any())
    lasts = np.flatnonzero(np.r_[~is_same, True])
    return pd.Series(t[lasts[np.searchsorted(lasts, np.arange(len(t)))]], t)


def _ageing(
    front: NDArray, decay: NDArray, times: NDArray, deliveries: NDArray
) -> Float[NDArray, "bank futures steps"]:
    """Return the mean of Samuelson's factor between `times`."""
    decay = decay[:, None, None]
    left = np.maximum(deliveries[:, None] - times[1:], 0)
    exponent = decay * np.diff(times)
    return 1 + (front[:, None, None] - 1) * np.exp(-decay * left) * -np.expm1(-exponent) / exponent


@dataclass(frozen=True)
class _Problem:
    """The expiries' log variances, as data for the parameters z.

    They are linear in log `own` and, to first order, in log `calendar`, so both can be integrated
    out.
    """

    edges: Float[NDArray, " cells+1"]
    lives: Float[NDArray, "expiries cells"]  # The trading time of each cell before each expiry.
    deliveries: NDArray
    logs: NDArray
    errors: NDArray

    def accruals(self, z: NDArray) -> Float[NDArray, "bank expiries cells"]:
        """Return each cell's part in each expiry's variance, before `own` and `calendar`."""
        return self.lives * _ageing(*_front_and_decay(z), self.edges, self.deliveries)

    def calendar_covariance(self, z: NDArray) -> Float[NDArray, "bank cells cells"]:
        """Return the covariance of log `calendar`: a smooth trend, and monthly noise."""
        roots = np.sqrt((self.edges[1:] + self.edges[:-1]) / 2)
        smooth = correlation("matern32", roots, roots, _TREND_LENGTH)
        rough = np.diag(_MONTH / np.maximum(np.diff(self.edges), _MONTH / 30))
        return _variance(z, "log trend") * smooth + _variance(z, "log month") * rough

    def other_covariance(self, z: NDArray) -> Float[NDArray, "bank expiries expiries"]:
        """Return the log variances' covariance from their level, `own` and their errors."""
        is_same = self.deliveries[:, None] == self.deliveries
        return _LEVEL_SD**2 + _variance(z, "log own") * is_same + np.diag(self.errors**2)

    def log_likelihood(self, z: NDArray) -> NDArray:
        """Return each z's log likelihood, with `own` and `calendar` integrated out."""
        accruals = self.accruals(z)
        totals = accruals.sum(axis=-1)
        shares = accruals / totals[..., None]
        covariance = shares @ self.calendar_covariance(z) @ shares.mT + self.other_covariance(z)
        misses = self.logs - np.log(totals)
        squares = (misses * np.linalg.solve(covariance, misses[..., None])[..., 0]).sum(axis=1)
        return -(squares + np.linalg.slogdet(covariance)[1]) / 2

    def calendar_draws(self, rng: np.random.Generator, z: NDArray) -> NDArray:
        """Draw from the prior, and move the draw to meet the variances by Gauss-Newton steps."""
        prior = self.calendar_covariance(z)
        other = self.other_covariance(z)
        guess, rest = (
            np.linalg.cholesky(x) @ rng.standard_normal((*x.shape[:2], 1)) for x in (prior, other)
        )
        logs = guess
        plain = self.accruals(z)
        for _ in range(_CORRECTIONS):
            accruals = plain * np.exp(logs.mT)
            totals = accruals.sum(axis=-1, keepdims=True)
            shares = accruals / totals
            misses = self.logs[:, None] - np.log(totals) - rest + shares @ (logs - guess)
            weights = np.linalg.solve(shares @ prior @ shares.mT + other, misses)
            logs = np.clip(guess + prior @ shares.mT @ weights, -_LARGEST_LOG, _LARGEST_LOG)
        return logs[..., 0]


def _parameter(z: NDArray, name: str) -> NDArray:
    """Return one parameter of `_PRIORS` from draws of the standard normal z."""
    centre, sd = _PRIORS[name]
    return centre + sd * z[:, list(_PRIORS).index(name)]


def _variance(z: NDArray, name: str) -> Float[NDArray, "bank 1 1"]:
    return np.exp(2 * _parameter(z, name))[:, None, None]


def _front_and_decay(z: NDArray) -> tuple[NDArray, NDArray]:
    y = _parameter(z, "front")
    return np.exp(y * np.abs(y)), np.exp(_parameter(z, "log decay"))


def _posterior_draws(rng: np.random.Generator, problem: _Problem) -> NDArray:
    """Temper from the prior to the posterior, which keeps each explanation at its own weight."""
    z = rng.standard_normal((BANK, len(_PRIORS)))
    fit = problem.log_likelihood(z)
    power = 0.0
    for stage in range(_MOST_STAGES):
        step = 1 - power
        while stage < _MOST_STAGES - 1 and (softmax(step * fit) ** 2).sum() > 2 / BANK:
            step *= 0.8
        marks = (np.arange(BANK) + rng.uniform()) / BANK
        chosen = rng.permutation(np.searchsorted(np.cumsum(softmax(step * fit)[:-1]), marks))
        z = z[chosen]
        fit = fit[chosen]
        power = power + step
        for _ in range(_MOVES):
            first, second = (z[rng.permutation(BANK)] for _ in range(2))
            trial = z + rng.uniform(0.1, 0.7, (BANK, 1)) * (first - second)
            found = problem.log_likelihood(trial)
            odds = power * (found - fit) + (z**2 - trial**2).sum(axis=1) / 2
            taken = np.log(rng.uniform(size=BANK)) < odds
            z[taken] = trial[taken]
            fit[taken] = found[taken]
        if power > 1 - 1e-9:
            break
    return z


def learn_maturity_effect(
    rng: np.random.Generator,
    at_the_money: tuple[NDArray, NDArray, NDArray],
    deliveries: NDArray,
    elapsed: Callable[[NDArray], NDArray],
) -> MaturityEffect:
    """Draw the effect, given the expiries' total variances and errors, and the clock."""
    expiries, variance, error = at_the_money
    even = expiries[-1] * np.linspace(0, 1, _EVEN_CELLS + 1) ** 2
    is_apart = np.abs(even[:, None] - expiries).min(axis=1) > 1e-6
    edges = np.union1d(np.r_[0.0, expiries], even[is_apart])
    lives = np.diff(elapsed(edges)) * (edges[1:] <= expiries[:, None])
    vols = np.sqrt(variance / elapsed(expiries))
    logs = np.log(variance / np.median(vols) ** 2)
    problem = _Problem(edges, lives, deliveries, logs, error / variance)
    z = _posterior_draws(rng, problem)
    unlisted = np.sqrt(2 * _variance(z, "log own")).ravel() * rng.standard_normal(BANK)
    calendar = problem.calendar_draws(rng, z)
    return MaturityEffect(
        expiries, deliveries, vols, edges[1:], calendar, *_front_and_decay(z), unlisted
    )
