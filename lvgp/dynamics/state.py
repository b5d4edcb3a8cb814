"""What one date hands to the next, and the prior that it becomes.

On each date f = slow + fast + white. The slow surface has the single-date kernel times a
calendar-time factor. The fast surface reverts to zero. The white part is each expiry's own (the
nugget). The paper's separable kernel has no fast surface.

The state is a Gaussian over the last `lags` slow surfaces and the fast one's weights, so its size
does not grow with the series.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from lvgp.dynamics.fast import FastBasis
from lvgp.gp.gaussian import SummedGaussian
from lvgp.gp.kernels import correlation, gram
from lvgp.model.knots import Knots, inverse_link
from lvgp.model.prior import STATIC
from lvgp.model.sizes import pad
from lvgp.settings import ModelSettings

Hyperparameters = Mapping[str, Any]
_JITTER = 1e-6
_WEEK = 7 / 365


class State(NamedTuple):
    ages: np.ndarray
    """Years since each slow surface, the latest first."""
    mean: np.ndarray
    covariance: np.ndarray

    def to_dataset(self) -> xr.Dataset:
        dims = ("lag",), ("state",), ("state", "other_state")
        return xr.Dataset(dict(zip(self._fields, zip(dims, self, strict=True), strict=True)))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "State":
        return cls(*(dataset[name].to_numpy() for name in cls._fields))


class _Step(NamedTuple):
    """slow = level + weights @ (before - level) + sqrt(fresh) GP; fast = kept * before + shock."""

    level: Any
    weights: Any
    fresh: Any
    kept: Any
    shocks: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CarriedPrior:
    """The prior of one date's knots, given a state on those knots. A `SurfacePrior`."""

    kernel: str = field(metadata=STATIC)
    link: str = field(metadata=STATIC)
    rows: Any
    columns: Any
    own: Any
    """Each row's share of the nugget's variance."""
    basis: FastBasis
    state: State
    means: Any
    covariances: Any
    """From `_on_knots`. The hyperparameters only weigh them, which keeps each new prior cheap."""
    without_past: bool = field(default=False, metadata=STATIC)
    """Whether to use that a first date's state has no weight, to invert the prior in factors."""

    @classmethod
    def on(cls, knots: Knots, settings: ModelSettings, fast: bool, state: State) -> "CarriedPrior":
        # Weekends and events average out over a long row, and forecasts must not draw them anew.
        own = np.minimum(_WEEK / (knots.ends - knots.starts), 1.0)
        basis = FastBasis.on(knots, fast)
        layout = settings.kernel, settings.link, knots.rows, knots.columns, own
        return cls(*layout, basis, state, *_on_knots(basis, state))

    @classmethod
    def first(cls, knots: Knots, settings: ModelSettings, fast: bool, lags: int) -> "CarriedPrior":
        """Earlier dates lie so far back that they have no weight."""
        size = lags * int(np.prod(knots.shape)) + FastBasis.on(knots, fast).shape[1]
        state = State(1e6 * np.arange(1.0, lags + 1), np.zeros(size), np.zeros((size, size)))
        return cls.on(knots, settings, fast, state)

    @property
    def free_rows(self) -> int:
        """All of them, since the padding's prior depends on the hyperparameters."""
        return len(self.rows)

    def calendar(self, times: Any, h: Hyperparameters, xp: ModuleType = np) -> Any:
        """Beside a fast surface it is exponential, so that changes grow as the root of time."""
        if self.basis.shape[1]:
            return xp.exp(-xp.abs(times[:, None] - times[None]) / h["time_scale"])
        return gram(self.kernel, times, h["time_scale"], xp=xp)

    def _step(self, h: Hyperparameters, xp: ModuleType) -> _Step:
        ages = self.state.ages
        joint = self.calendar(xp.concatenate([xp.zeros(1), ages]), h, xp)
        weights = (
            joint[1:, 0] / joint[1, 1]
            if len(ages) == 1
            else xp.linalg.solve(joint[1:, 1:], joint[1:, 0])
        )
        kept, shocks = self.basis.kept(ages[0], h, xp), self.basis.shocks(ages[0], h, xp)
        level = inverse_link(self.link, h["mean_level"], xp)
        return _Step(level, weights, joint[0, 0] - weights @ joint[1:, 0], kept, shocks)

    def _kronecker(self, h: Hyperparameters, slow: Any, white: float, xp: ModuleType) -> tuple:
        rows = slow * gram(self.kernel, self.rows, h["length_scale_maturity"], xp=xp)
        rows += white * h.get("nugget", 0.0) ** 2 * xp.diag(self.own)
        columns = gram(self.kernel, self.columns, h["length_scale_strike"], xp=xp)
        return h["amplitude"] ** 2 * rows, columns

    def gaussian(self, hyperparameters: Hyperparameters, xp: ModuleType = jnp) -> SummedGaussian:
        step, basis, lags = self._step(hyperparameters, xp), self.basis, len(self.state.ages)
        shares = xp.concatenate([step.weights, step.kept])
        products, roots = [self._kronecker(hyperparameters, step.fresh, 1.0, xp)], None
        if basis.shape[1]:
            pairs = list(zip(basis, step.shocks, strict=True))
            products.append(tuple(a * shock[None] @ a.T for a, shock in pairs))
            if self.without_past:
                roots = tuple(a * xp.sqrt(shock)[None] for a, shock in pairs)
        return SummedGaussian(
            step.level * (1 - shares[:lags].sum()) + shares @ self.means,
            xp.append(xp.outer(shares, shares)[np.triu_indices(len(shares))], float(roots is None)),
            self.covariances,
            tuple(products),
            roots,
        )

    def update(self, h: Hyperparameters, mean: np.ndarray, covariance: np.ndarray) -> State:
        """The state after this date, given the posterior mean and covariance of its knots."""
        step, old, (size, factors) = self._step(h, np), self.state, self.basis.shape
        lags = len(old.ages)
        shift = np.vstack([step.weights, np.eye(lags)[:-1]])
        move = block_diag(np.kron(shift, np.eye(size)), np.diag(step.kept @ self.basis.groups))
        rest = np.r_[np.full(lags * size, step.level), np.zeros(factors)]
        centre, spread = rest + move @ (old.mean - rest), move @ old.covariance @ move.T
        spread[:size, :size] += np.kron(*self._kronecker(h, step.fresh, 0.0, np))
        spread[lags * size :, lags * size :] += np.diag(np.kron(*step.shocks))

        prior = self.gaussian(h, np)
        cross = spread[:, :size] + self.basis.surfaces(spread[:, lags * size :])
        gain = np.linalg.solve(prior.covariance, cross.T).T
        spread = spread - gain @ (prior.covariance - covariance) @ gain.T
        ages = np.r_[0.0, old.ages[:-1]]
        return State(ages, centre + gain @ (mean - prior.mean), (spread + spread.T) / 2)

    def with_ripples_as_norm(self, state: State, h: Hyperparameters) -> State:
        """A first date's state, with its ripples moved into the slow surface.

        A market's smile has sharp bends that last, and one date cannot tell them from passing ones.
        The smooth slow kernel would call them all passing, and forecasts would flatten the smile.
        So the passing ripples start from their prior, and the slow surface takes what is left.
        """
        size, factors = self.basis.shape
        if not factors:
            return state
        ripples = np.diag(self.basis.groups[1].astype(float))
        shift = np.zeros((len(state.mean), factors))
        shift[:size], shift[-factors:] = self.basis.surfaces(ripples).T, -ripples
        move = np.eye(len(state.mean))
        move[:, -factors:] += shift
        passing = shift * np.kron(*self.basis.shocks(np.inf, h, np)) @ shift.T
        return State(state.ages, move @ state.mean, move @ state.covariance @ move.T + passing)

    def moved(self, knots: Knots, settings: ModelSettings, h: Hyperparameters) -> "CarriedPrior":
        """With the state carried to other knots by the slow kernel's conditional."""
        ages, mean, covariance = self.state
        weights, explained, whole = [], [], []
        for old, new, length in (
            (self.rows, knots.rows, h["length_scale_maturity"]),
            (self.columns, knots.columns, h["length_scale_strike"]),
        ):
            cross = correlation(self.kernel, old, new, length, np)
            weights.append(np.linalg.solve(gram(self.kernel, old, length, xp=np), cross).T)
            explained.append(weights[-1] @ cross)
            whole.append(gram(self.kernel, new, length, xp=np))
        factors, level = self.basis.shape[1], inverse_link(self.link, h["mean_level"])
        move = block_diag(*[np.kron(*weights)] * len(ages), np.eye(factors))
        before, after = (
            np.r_[np.full(n - factors, level), np.zeros(factors)] for n in move.shape[::-1]
        )
        unseen = np.kron(self.calendar(ages, h), np.kron(*whole) - np.kron(*explained))
        spread = move @ covariance @ move.T + h["amplitude"] ** 2 * np.pad(unseen, (0, factors))
        return self.on(
            knots, settings, factors > 0, State(ages, after + move @ (mean - before), spread)
        )

    def after(self, years: float) -> "CarriedPrior":
        return replace(self, state=self.state._replace(ages=self.state.ages + years))

    def padded(self, rows: int) -> "CarriedPrior":
        """With further rows that are independent of the real ones, and that no quote sees."""
        ages, mean, covariance = self.state
        (size, factors), wide = self.basis.shape, rows * len(self.columns)
        real = np.r_[np.tile(np.arange(wide) < size, len(ages)), np.ones(factors, bool)]
        state = State(ages, np.zeros(len(real)), np.zeros((len(real), len(real))))
        state.mean[real], state.covariance[np.ix_(real, real)] = mean, covariance
        basis = self.basis._replace(curves=pad(self.basis.curves, rows, axis=0))
        own = np.r_[self.own, np.ones(rows - len(self.own))]
        far_away = 1e6 * np.arange(1, rows - len(self.rows) + 1)
        layout = self.kernel, self.link, np.r_[self.rows, far_away], self.columns, own
        return CarriedPrior(*layout, basis, state, *_on_knots(basis, state), self.without_past)


def _on_knots(basis: FastBasis, state: State) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each lag and fast group; the covariance of each pair of them, then a jitter."""
    size, slow = basis.shape[0], basis.shape[0] * len(state.ages)

    def parts(values: np.ndarray) -> list[np.ndarray]:
        fast = [basis.surfaces(values[..., slow:] * group) for group in basis.groups]
        return [*np.split(values[..., :slow], len(state.ages), axis=-1), *fast]

    blocks = [parts(part.T) for part in parts(state.covariance)]
    pairs = [
        blocks[i][j] + blocks[j][i] if i < j else blocks[i][i]
        for i, j in zip(*np.triu_indices(len(blocks)), strict=True)
    ]
    return np.array(parts(state.mean)), np.array([*pairs, _JITTER * np.eye(size)])
