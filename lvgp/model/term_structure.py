"""The posterior of a clock's weights, from the at-the-money variance between expiries.

For the interval i that each expiry ends,

    log(variance_i / days_i) = level(t_i) + e_i,   days_i = (1 - night) S_i + night N_i + shut H_i,

where S, N and H count its sessions, nights and shut days. The level is smooth in log t, and e_i is
Student-t with the variance scatter(t_i)^2 / days_i, plus that of the quotes' own error.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from lvgp.arrays import NDArray
from lvgp.market.days import Days

DEGREES = 4
"""Of the Student-t law of a day's weight."""
_CHAINS = 64  # Short Markov chains, which run side by side.
_BURN_IN = 64  # Their steps before any is kept.
_KEPT = 8  # The draws of each.
_APART = 4  # The steps between two of those.
BANK = _CHAINS * _KEPT
"""The draws of the clock and the carry that a run stores, and its surfaces share."""
_WAVES = 10  # The cosines in which the level departs from a line.
_MONTH = 30 / 365
# Priors. Dealers' clocks put about 70% of variance in trading hours, and little in shut days.
_NIGHT = np.log(0.3 / 0.7), 0.6  # Mean and sd of the logit.
_SHUT_MEAN = 0.15  # A shut day's weight is exponential with this mean,
_SHUT_ANY = 0.1  # except with this chance, when it is uniform
_SHUT_MOST = 1.25  # up to this.
_SCATTER = np.log(0.2), 0.8  # Of the log of a day's scatter, a month ahead.
_FADE = 0.0, 0.25  # Of the power of time by which that scatter changes.
_BEND = np.log(0.3), 1.0  # Of the log of the level's departure from a line.
_SLOPE_SD = 0.25  # Of the log level's slope in log time.
_LEAST_GAIN = 0.1  # An interval counts as gaining at least this share of its usual variance.
_UNINFORMATIVE = 1e4  # A variance of the log so large that its interval has no weight.
_LIKELIEST_HOLIDAY = 0.7  # The most chance that an interval has of an unknown holiday.


@dataclass(frozen=True)
class Intervals:
    """The intervals between expiries. Each array has one entry for the expiry that ends one."""

    ends: NDArray  # In years.
    variance: NDArray
    """What at-the-money total variance gains in the interval."""
    error: NDArray
    """The sd of that gain's measurement."""
    days: Days  # Its sessions, nights and shut days.
    has_event: NDArray  # Whether it holds a known announcement.
    holidays: NDArray
    """The chance that it holds a holiday which the calendar does not know."""

    @cached_property
    def middles(self) -> NDArray:
        return (self.ends + np.r_[0.0, self.ends[:-1]]) / 2

    @cached_property
    def span(self) -> tuple[float, float]:
        """The range of log t over which the level varies."""
        return np.log(self.ends[0] / 4), np.log(self.ends[-1])

    @cached_property
    def basis(self) -> NDArray:
        return _basis(self.middles, self.span)


def _basis(t: NDArray, span: tuple[float, float]) -> NDArray:
    """Return the level's terms at each time: a constant, a line in log t, and cosines."""
    (low, high) = span
    k = np.arange(1, _WAVES + 1)
    u = np.clip(np.log(t), low, high) - low
    # Cosines with the spectrum of a Matérn 3/2 process, of length two in log t.
    frequency = np.pi * k / (high - low + 2)
    waves = np.cos((u[:, None] + 1) * frequency) / (1 + (2 * frequency) ** 2 / 3)
    return np.c_[np.ones(len(t)), u - (high - low) / 2, waves]


class Weights(NamedTuple):
    """Draws of a clock's parameters, along the first axis."""

    parameters: Float[NDArray, "draws 5"]
    """In order: logit night, log shut, log scatter, fade and log bend."""
    coefficients: Float[NDArray, "draws terms"]  # Of the level's terms.
    span: tuple[float, float]
    """Of log t. The level is flat outside it."""

    @property
    def night(self) -> NDArray:
        """The share of a trading day's variance that accrues overnight."""
        return expit(self.parameters[:, :1])

    @property
    def shut(self) -> NDArray:
        """The variance of a day on which the market is shut, over a trading day's."""
        return np.exp(self.parameters[:, 1:2])

    def days(self, counts: Days) -> NDArray:
        """Return the ordinary days that these counts of sessions, nights and shut days make."""
        days = (
            (1 - self.night) * counts.session + self.night * counts.night + self.shut * counts.shut
        )
        return np.maximum(days, 1e-9)

    def scatter(self, t: NDArray) -> NDArray:
        """Return the sd of the log of one day's weight, `t` years ahead."""
        ahead = np.log(np.clip(t, _MONTH / 6, 24 * _MONTH) / _MONTH)
        return np.exp(self.parameters[:, 2:3] - self.parameters[:, 3:4] * ahead)

    def level(self, t: NDArray) -> NDArray:
        """Return the variance of an ordinary day, `t` years ahead."""
        return np.exp(self.coefficients @ _basis(t, self.span).T)


def _log_prior(parameters: NDArray) -> NDArray:
    centres, sds = np.array([_NIGHT, _SCATTER, _FADE, _BEND]).T
    shut = np.exp(parameters[:, 1])
    density = (1 - _SHUT_ANY) * np.exp(-shut / _SHUT_MEAN) / _SHUT_MEAN + _SHUT_ANY / _SHUT_MOST
    normal = -0.5 * (((parameters[:, [0, 2, 3, 4]] - centres) / sds) ** 2).sum(axis=1)
    return np.where(shut < _SHUT_MOST, normal + np.log(shut * density), -np.inf)


def residuals(weights: Weights, data: Intervals) -> tuple[NDArray, NDArray, NDArray]:
    """Return e, with its variance from the days' scatter and that from measurement."""
    days = weights.days(data.days)
    level = np.exp(weights.coefficients @ data.basis.T)
    expected = days * level
    measured = np.maximum(data.variance, _LEAST_GAIN * expected)
    # An interval with a known event says nothing of an ordinary day.
    blur = (data.error / np.maximum(measured, expected)) ** 2 + _UNINFORMATIVE * data.has_event
    return np.log(measured / expected), weights.scatter(data.middles) ** 2 / days, blur


def holiday_shift(weights: Weights, data: Intervals) -> NDArray:
    """Return what one holiday adds to the log of each interval's days."""
    return np.log(np.maximum(1 - (1 - weights.shut) / weights.days(data.days), 0.1))


def _log_likelihoods(weights: Weights, data: Intervals) -> list[NDArray]:
    """Return each interval's without a holiday and, if any may hold one, with it.

    Each includes the log of its prior chance.
    """
    e, scatter, blur = residuals(weights, data)
    variance = scatter + blur

    def student(e: NDArray) -> NDArray:
        return -(DEGREES + 1) / 2 * np.log1p(e**2 / variance / DEGREES) - np.log(variance) / 2

    if not data.holidays.any():
        return [student(e)]
    chance = np.clip(
        np.where(data.days.session > 1.5, data.holidays, 0.0), 1e-300, _LIKELIEST_HOLIDAY
    )
    rare = student(e - holiday_shift(weights, data)) + np.log(chance)
    return [student(e) + np.log1p(-chance), rare]


def draw_holidays(rng: np.random.Generator, weights: Weights, data: Intervals) -> NDArray:
    """Draw whether each interval holds an unknown holiday, given its variance."""
    chance = rng.uniform(size=(len(weights.parameters), len(data.ends)))
    if not data.holidays.any():
        return chance < 0
    usual, rare = _log_likelihoods(weights, data)
    return chance < expit(rare - usual)


def _log_density(weights: Weights, data: Intervals) -> NDArray:
    """Return the log posterior of each draw, up to a constant."""
    fit = reduce(np.logaddexp, _log_likelihoods(weights, data))
    bend = weights.parameters[:, 4]
    waves = (
        -0.5 * (weights.coefficients[:, 2:] ** 2).sum(axis=1) * np.exp(-2 * bend) - _WAVES * bend
    )
    return fit.sum(axis=1) + waves + _log_prior(weights.parameters)


def _draw_level(rng: np.random.Generator, weights: Weights, data: Intervals) -> Weights:
    """Draw the level by a Gibbs step, with Student's t as a scale mixture of Gaussians."""
    e, scatter, blur = residuals(weights, data)
    e = e - draw_holidays(rng, weights, data) * holiday_shift(weights, data)
    variance = scatter + blur
    basis = data.basis
    precision = rng.chisquare(DEGREES + 1, e.shape) / (DEGREES * variance + e**2)
    prior = np.c_[
        np.tile([1e-4, _SLOPE_SD**-2], (len(e), 1)),
        np.repeat(np.exp(-2 * weights.parameters[:, 4:]), _WAVES, 1),
    ]
    matrix = basis.T * precision[:, None] @ basis + prior[..., None] * np.eye(basis.shape[1])
    seen = e + weights.coefficients @ basis.T + rng.standard_normal(e.shape) / np.sqrt(precision)
    right_side = (precision * seen) @ basis + np.sqrt(prior) * rng.standard_normal(prior.shape)
    return weights._replace(coefficients=np.linalg.solve(matrix, right_side[..., None])[..., 0])


def _move(rng: np.random.Generator, old: Weights, data: Intervals) -> Weights:
    """Take a Metropolis step in each parameter, of a random size since their spreads vary."""
    value = _log_density(old, data)
    for which in range(6):
        step = rng.standard_normal(len(value)) * np.exp(rng.uniform(-2.5, 0.5, len(value)))
        parameters = old.parameters.copy()
        coefficients = old.coefficients.copy()
        jacobian = 0 * step
        parameters[:, min(which, 4)] += step
        if which == 5:  # The waves follow the bend, which frees it where the data say little.
            coefficients[:, 2:] *= np.exp(step)[:, None]
            jacobian = _WAVES * step
        new = Weights(parameters, coefficients, old.span)
        if which == 1:  # The level makes room for the shut days, so a week keeps its variance.
            coefficients[:, :1] -= np.log(new.days(data.days) / old.days(data.days))[:, -1:]
        found = _log_density(new, data)
        taken = np.log(rng.uniform(size=len(value))) < found - value + jacobian
        value = np.where(taken, found, value)
        parameters[~taken] = old.parameters[~taken]
        coefficients[~taken] = old.coefficients[~taken]
        old = new
    return old


def sample_weights(rng: np.random.Generator, data: Intervals, *, draft: bool = False) -> Weights:
    """Return `BANK` draws of the clock's parameters. A `draft` is good only for its mean."""
    burn_in, apart = (_KEPT, 1) if draft else (_BURN_IN, _APART)
    start = np.tile([_NIGHT[0], np.log(_SHUT_MEAN), _SCATTER[0], _FADE[0], _BEND[0]], (_CHAINS, 1))
    weights = Weights(start, np.zeros((_CHAINS, 2 + _WAVES)), data.span)
    daily = np.maximum(data.variance, data.error) / weights.days(data.days)[0]
    weights.coefficients[:, 0] = np.log(np.median(daily))
    kept = []
    for step in range(burn_in + _KEPT * apart):
        weights = _move(rng, _draw_level(rng, weights, data), data)
        if step >= burn_in and step % apart == 0:
            kept.append(weights)
    return Weights(np.vstack([w[0] for w in kept]), np.vstack([w[1] for w in kept]), data.span)


def stratified(rng: np.random.Generator, size: int) -> Float[NDArray, "bank size"]:
    """Return uniform draws that cover their range evenly, so each day gets its share."""
    return rng.permuted(np.tile((np.arange(BANK)[:, None] + 0.5) / BANK, size), axis=0)
