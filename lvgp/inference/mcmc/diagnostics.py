"""R-hat and bulk ESS, and the rule for when to stop sampling."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri

from lvgp.arrays import NDArray
from lvgp.inference.mcmc.thresholds import (
    CHUNK,
    HOPELESS,
    MAX_NESTED_RHAT,
    MAX_RHAT,
    MIN_ESS,
    PATIENCE,
    STALLED,
    WATCHED,
)
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.target import Position
from lvgp.options.sampling import SamplingSettings
from lvgp.runtime import arviz, map_in_threads

_BLOCK_VALUES = 200_000
"""The draws of the variables that are taken together, which bounds the memory."""
_CONFIRMED = 8  # So many of the worst variables get their statistics from ArviZ itself.


class Diagnostics(NamedTuple):
    """R-hat and bulk ESS, with one entry for each variable."""

    rhat: NDArray
    ess: NDArray
    is_nested: bool = False

    @property
    def max_rhat(self) -> float:
        """The most that R-hat may be in a converged run."""
        return MAX_NESTED_RHAT if self.is_nested else MAX_RHAT

    @property
    def converged(self) -> bool:
        return bool(np.all(self.rhat <= self.max_rhat) and np.all(self.ess >= MIN_ESS))

    @property
    def shortfall(self) -> NDArray:
        """Roughly how many times longer the chains must run for each variable to pass."""
        ratio = np.maximum((self.rhat - 1) / (self.max_rhat - 1), MIN_ESS / self.ess)
        return np.nan_to_num(ratio, nan=np.inf)


def diagnose(draws: NDArray, superchains: Sequence[int] | None = None) -> Diagnostics:
    """Judge an array (chain, draw, variable). A single chain's R-hat compares its quarters.

    `superchains` numbers the start that each chain shared with others. R-hat is then nested.

    ArviZ takes one variable at a time, which for a thousand knots is as slow as the sampler. So
    the same statistics are found for all at once, and ArviZ gives those of the worst.
    """
    if draws.shape[1] < 4:
        return Diagnostics(np.full(draws.shape[-1], np.nan), np.full(draws.shape[-1], np.nan))
    values = np.ascontiguousarray(np.moveaxis(draws, -1, 0))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        blocks = np.array_split(values, min(-(-values.size // _BLOCK_VALUES), len(values)))
        found = map_in_threads(partial(_all_at_once, superchains=superchains), blocks)
        rhat, ess = np.concatenate(found, axis=1)
        # NaN sorts last.
        worst = np.union1d(np.argsort(rhat)[-_CONFIRMED:], np.argsort(-ess)[-_CONFIRMED:])
        az = arviz()
        names = ("variable", "chain", "draw")
        ess[worst] = az.ess(xr.Dataset({"x": (names, values[worst])}), method="bulk")["x"]
        if superchains:
            return Diagnostics(rhat, ess, is_nested=True)
        rhat[worst] = az.rhat(xr.Dataset({"x": (names, _several(values[worst]))}))["x"]
    return Diagnostics(rhat, ess)


def _halves(values: NDArray) -> NDArray:
    """Split each chain in two, for an array (variable, chain, draw)."""
    half = values.shape[-1] // 2
    return np.concatenate([values[..., :half], values[..., -half:]], axis=1)


def _several(values: NDArray) -> NDArray:
    """Split a lone chain in two, so that there is something to compare."""
    return values if values.shape[1] > 1 else _halves(values)


def _scores(values: NDArray) -> NDArray:
    """Return the normal score of each draw's rank among its variable's."""
    from scipy.stats import rankdata  # Slow to import, and a Laplace fit has no need of it.

    size = values[0].size
    ranks = rankdata(values.reshape(-1, size), axis=1)
    return ndtri((ranks - 3 / 8) / (size + 1 / 4)).reshape(values.shape)


def _variances(chains: NDArray) -> tuple[NDArray, NDArray]:
    """Return each variable's variance within the chains, and in all."""
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (1 - 1 / chains.shape[2]) + chains.mean(axis=2).var(axis=1, ddof=1)


def _nested_variances(superchains: NDArray, chains: NDArray) -> tuple[NDArray, NDArray]:
    """Return the variance within superchains, and in all (Margossian and others, 2024).

    Chains that began at one point differ from other such groups only while they remember it. So
    the ratio nears one with few draws from many chains, where R-hat needs long ones.
    """
    groups = [chains[:, superchains == number] for number in np.unique(superchains)]
    spreads = [
        x.mean(axis=2).var(axis=1, ddof=1) + x.var(axis=2, ddof=1).mean(axis=1) for x in groups
    ]
    within = np.mean(spreads, axis=0)
    return within, within + np.var([x.mean(axis=(1, 2)) for x in groups], axis=0, ddof=1)


@np.errstate(all="ignore")
def _all_at_once(values: NDArray, superchains: Sequence[int] | None) -> NDArray:
    """Return R-hat and bulk ESS (Vehtari and others, 2021) of (variable, chain, draw)."""
    split = _halves(_several(values))
    bulk = _scores(_halves(values))
    tail = _scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    compare = partial(_nested_variances, np.tile(superchains, 2)) if superchains else _variances
    parts = map(compare, (bulk if split.shape == bulk.shape else _scores(split), tail))
    rhat = np.sqrt(np.maximum(*(total / within for within, total in parts)))
    (within, total) = _variances(bulk)
    length = bulk.shape[2]
    size = bulk[0].size
    spectrum = np.fft.rfft(bulk - bulk.mean(axis=2, keepdims=True), 2 * length)
    covariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=1))[:, : length // 2 * 2] / length
    correlation = 1 - (within[:, None] - covariance) / total[:, None]
    correlation[:, 0] = 1
    pairs = np.minimum.accumulate(correlation[:, ::2] + correlation[:, 1::2], axis=1).clip(0)
    # Geyer's sum ends with the first half of the first pair that is not positive.
    last = correlation[np.arange(len(pairs)), 2 * pairs.argmin(axis=1)].clip(0)
    time = 2 * pairs.sum(axis=1) - 1 + last
    return np.array([rhat, size / np.maximum(time, 1 / np.log10(size))])


def suspects(draws: NDArray, count: int) -> NDArray:
    """Return the variables whose half-chains differ most in mean or spread: a cheap screen."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, half : 2 * half]])
    means = halves.mean(axis=1)
    variances = halves.var(axis=1) + 1e-300
    between = means.var(axis=0) / variances.mean(axis=0) + np.log(variances).var(axis=0) / 2
    return np.argsort(-between)[:count]


class Monitor:
    """Decides when to stop, by checking a few suspects and then all variables.

    On the `last_try`, it ends a run that is far from converging within its budget.
    """

    diagnostics: Diagnostics
    stalled = False
    """Whether the chains were checked just now, and found far from converged."""

    def __init__(
        self,
        settings: SamplingSettings,
        reported: Callable[[Position], Position],
        *,
        last_try: bool = False,
    ) -> None:
        self._settings = settings
        self._reported = reported
        self._watched = np.zeros(0, int)
        self._last_try = last_try
        self._next_check = max(2 * MIN_ESS / settings.chains, 2 * CHUNK)
        self.expected = float(settings.draws or min(3 * self._next_check, settings.budget))

    def verdict(self, parts: list[Trace]) -> str | None:
        """Return why to stop (`converged`, `budget`, `stalled` or `draws`), or None to go on."""
        length = len(parts) * CHUNK
        settings = self._settings
        last = length >= settings.budget
        self.stalled = False
        if not last and (settings.draws is not None or length < self._next_check):
            return None
        positions = (self._reported(Position(part.f, part.z)) for part in parts)
        pieces = [np.concatenate([z, f], axis=-1) for f, z in positions]
        draws = np.concatenate(pieces, axis=1)[:, : settings.budget]
        if not last:
            hypers = np.arange(parts[0].z.shape[-1])
            watched = np.unique(np.r_[hypers, suspects(draws, WATCHED), self._watched])
            self.diagnostics = diagnose(draws[..., watched], settings.superchains)
        if last or self.diagnostics.converged:
            self.diagnostics = diagnose(draws, settings.superchains)
            self._watched = np.argsort(-self.diagnostics.shortfall)[:WATCHED]
            if settings.draws is not None:
                return "draws"
            if last or self.diagnostics.converged:
                return "converged" if self.diagnostics.converged else "budget"
        shortfall = float(self.diagnostics.shortfall.max())
        if (
            self._last_try
            and length >= PATIENCE
            and length * shortfall > HOPELESS * settings.budget
        ):
            self.diagnostics = diagnose(draws, settings.superchains)
            return "stalled"
        self._next_check = length * float(np.clip(shortfall**0.6, 1.05, 1.5))
        self.expected = min(length * shortfall, settings.budget)
        self.stalled = shortfall > STALLED
        return None


class Sampled(NamedTuple):
    """What a run of the sampler leaves: its draws, and how it ended."""

    trace: Trace
    diagnostics: Diagnostics
    warmup: int  # Iterations of each chain that were not kept.
    stopped: str
    """`converged`, `budget`, `stalled` or `draws`."""
    scheme: str  # The sampler's name.
