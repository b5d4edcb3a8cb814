"""Fit a stochastic-vol factor to the shape of a surface's smiles.

Given the factor's path the spot is lognormal, so a price is a mean of Black's over a few thousand
paths (the mixing formula). That is smooth in the parameters, and serves any law. Only the shape of
each smile is fitted, since the leverage will set its level.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from lvgp.arrays import AnyArray, NDArray
from lvgp.market import black
from lvgp.pricing.factors import FactorSteps, StochasticVol
from lvgp.pricing.random_numbers import normal_blocks
from lvgp.surfaces.draws import Surfaces

_STRIKES = np.array([-2.0, -1.25, -0.6, 0.0, 0.6, 1.25])
"""In at-the-money deviations."""
_MONEY = int(np.flatnonzero(_STRIKES == 0)[0])
_MOST_EXPIRIES = 4  # Whose smiles are fitted.
_STEPS_TO_EACH = 24  # Of the factor's paths, from one of those expiries to the next.
_PAIRS = 1024  # Of antithetic paths.
_SHORTEST = 1 / 13  # In years. Shorter smiles are shaped by jumps, which no factor here has.
_LONGEST = 3.0  # In years.
_LEVEL_ROUNDS = 2  # The passes that match a model's at-the-money vol to the market's.
FASTEST = 12.0  # The fastest mean reversion, for a year. A faster factor would need shorter steps.
_USUAL_SPEED = 2.0  # That to which a fit leans.
_BOUNDS = {"vol_of_vol": (0.0, 12.0), "correlation": (-0.9, 0.9), "mean_reversion": (0.1, FASTEST)}
_PENALTY = 0.003
"""The error in a smile's shape that weighs as much as a mean reversion e times the usual one.

It decides only what the smiles leave open, as one expiry does the mean reversion.
"""


def spread_in_log_time(expiries: NDArray, count: int) -> NDArray:
    """Return up to `count` of the expiries, with the first and the last."""
    wanted = np.geomspace(expiries[0], expiries[-1], count)
    return np.unique(expiries[np.abs(np.log(expiries / wanted[:, None])).argmin(axis=1)])


def risky_deviations(surface: Surfaces, maturity: NDArray, log_moneyness: NDArray) -> NDArray:
    """Return one draw's implied deviations of the spot less its cash dividends to come."""
    curves = surface.knots.curves
    moneyness = np.exp(log_moneyness)
    share = 1 - curves.floor(maturity) / curves.forward(maturity)
    values = surface.time_values(maturity, 1 - share + share * moneyness)[0] / share
    return black.implied_deviation(moneyness, values)


class SmileFit:
    """The smiles of one surface at a few of its quoted expiries."""

    def __init__(self, surface: Surfaces, expiries: NDArray) -> None:
        usable = expiries[(expiries >= _SHORTEST) & (expiries <= _LONGEST)]
        nearest = expiries[[np.abs(np.log(expiries / _SHORTEST)).argmin()]]
        times = spread_in_log_time(usable if len(usable) else nearest, _MOST_EXPIRIES)
        self._money = risky_deviations(surface, times, 0 * times)
        x = np.outer(self._money, _STRIKES)
        deviations = risky_deviations(surface, np.repeat(times, len(_STRIKES)), x.ravel())
        self._moneyness = np.exp(x)
        self._shapes = deviations.reshape(x.shape) / self._money[:, None]
        # On futures each expiry has a clock of its own, so these need not rise.
        ends = np.maximum.accumulate(surface.knots.timeline.elapsed(times))
        self._durations = np.repeat(np.diff(ends, prepend=0) / _STEPS_TO_EACH, _STEPS_TO_EACH)
        blocks = normal_blocks(0, len(self._durations), _PAIRS)
        half = np.concatenate([block[0] for block in blocks], axis=1)
        self._normals = np.hstack([half, -half])

    def best(self, law: str) -> StochasticVol:
        """Return the factor of this law that fits best."""
        skew = np.nan_to_num(self._shapes[:, _MONEY + 1] - self._shapes[:, _MONEY - 1]).mean()
        guess = StochasticVol(2.0, 0.7 * float(np.tanh(5 * skew)), _USUAL_SPEED, law=law)
        return self.refitted(guess, *_BOUNDS)

    def refitted(self, first: StochasticVol, *free: str) -> StochasticVol:
        """Return the best factor that differs from `first` only in the `free` parameters."""

        def model_at(values: NDArray) -> StochasticVol:
            return replace(first, **dict(zip(free, values.tolist(), strict=True)))

        found = least_squares(
            lambda values: self._residuals(model_at(values)),
            [getattr(first, name) for name in free],
            bounds=np.transpose([_BOUNDS[name] for name in free]),
            diff_step=1e-2,
            ftol=1e-3,
            xtol=1e-3,
            max_nfev=20,
        )
        return model_at(found.x)

    def _residuals(self, model: StochasticVol) -> NDArray:
        """Return the misses of a model's smiles, each over its own at-the-money vol."""
        variances, moves = self._integrals(model)
        level = self._money[:, None] ** 2
        rho = model.correlation

        def deviations(moneyness: NDArray) -> Float[NDArray, "expiries strikes"]:
            forwards = np.exp(rho * np.sqrt(level) * moves - rho**2 * level * variances / 2)
            forwards = (forwards / forwards.mean(axis=1, keepdims=True))[:, None]
            k = moneyness[..., None] / forwards
            is_call = moneyness[..., None] >= 1
            rest = np.sqrt((1 - rho**2) * level * variances)[:, None]
            values = forwards * (black.time_value(k, rest) + black.intrinsic(k, is_call))
            return black.implied_deviation(moneyness, values.mean(axis=2))

        for _ in range(_LEVEL_ROUNDS):
            level = level * (self._money[:, None] / deviations(np.ones_like(level))) ** 2
        found = deviations(self._moneyness)
        errors = np.nan_to_num(found / found[:, [_MONEY]] - self._shapes)
        penalties = _PENALTY * np.array(
            [np.log(model.mean_reversion / _USUAL_SPEED), model.correlation]
        )
        return np.r_[errors.ravel(), penalties]

    def _integrals(self, model: StochasticVol) -> tuple[NDArray, NDArray]:
        """Return the integrals of V dt and of sqrt(V) dW to each expiry, at a mean V of one."""
        factor = FactorSteps.of(model, self._durations)
        state: AnyArray = np.full(self._normals.shape[1], factor.first_state)
        variances = np.empty_like(self._normals)
        for step, normal in enumerate(self._normals):
            variances[step] = factor.variance(state, np)
            state = factor.advance(state, step, normal, np)
        variances *= self._durations[:, None] / variances.mean(axis=1, keepdims=True)
        totals, moves = (
            x.reshape(-1, _STEPS_TO_EACH, x.shape[1]).sum(axis=1).cumsum(axis=0)
            for x in (variances, np.sqrt(variances) * self._normals)
        )
        scale = totals.mean(axis=1, keepdims=True)
        return totals / scale, moves / np.sqrt(scale)
