"""What one date hands to the next, and the prior that it becomes.

On each date f = slow + fast + white. The slow surface has the single-date kernel times a
calendar-time factor. The fast surface reverts to zero, but part of its broad shapes' moves
lasts, and goes to the slow one. The white part is each expiry's own (the nugget). The paper's
separable kernel has no fast surface. In its place stands the shared smile, which never moves.

The state is a Gaussian over the last `lags` slow surfaces and the weights of that second part, so
its size does not grow with the series.
"""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.linalg import block_diag

from lvgp.arrays import AnyArray, NDArray
from lvgp.gp.covariance import gram
from lvgp.gp.gaussian import SummedGaussian
from lvgp.model.knots import Hyperparameters, Knots
from lvgp.model.sizes import pad
from lvgp.options.model import ModelSettings
from lvgp.options.series import DynamicsSettings
from lvgp.series.basis import Basis, SharedSmile
from lvgp.series.fast import FastBasis
from lvgp.series.slow import SlowSurface

_JITTER = 1e-6
_WEEK = 7 / 365  # In years. A row that is longer than this has less of the nugget.
_LONG_AGO = 1e6
"""In years."""


class State(NamedTuple):
    """A Gaussian over the last slow surfaces, and then the weights of the basis."""

    ages: NDArray
    """Years since each slow surface, the latest first."""
    mean: NDArray
    covariance: NDArray

    def to_dataset(self) -> xr.Dataset:
        dims = ("lag",), ("state",), ("state", "other_state")
        return xr.Dataset(dict(zip(self._fields, zip(dims, self, strict=True), strict=True)))

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> "State":
        return cls(*(dataset[name].to_numpy() for name in cls._fields))


class _Step(NamedTuple):
    """How the state moves to this date.

    slow = mean + weights @ (before - mean) + sqrt(fresh) GP, and fast = kept * before + shock.
    """

    weights: AnyArray
    fresh: AnyArray
    kept: AnyArray
    shocks: tuple[AnyArray, AnyArray]
    lasting: AnyArray  # The broad shapes' moves that are added to the slow surface.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CarriedPrior:
    """The prior of one date's knots, given a state on those knots. A `SurfacePrior`."""

    slow: SlowSurface
    own: AnyArray  # Each row's share of the nugget's variance.
    free_rows: AnyArray | np.int64  # The rows that are not padding.
    basis: Basis
    state: State
    means: Float[AnyArray, "parts knots"]  # Of each lag and each group, on the knots.
    covariances: Float[AnyArray, "pairs knots knots"]
    """Of each pair of those. The hyperparameters only weigh them, which keeps each new prior cheap.
    """

    @classmethod
    def on(cls, knots: Knots, settings: ModelSettings, fast: bool, state: State) -> "CarriedPrior":
        """Return the prior that a state on these knots gives."""
        # Weekends and events average out over a long row, and forecasts must not draw them anew.
        own = np.minimum(_WEEK / (knots.ends - knots.starts), 1.0)
        slow = SlowSurface.on(knots, settings, has_shared_smile=fast)
        basis = FastBasis.on(knots) if fast else SharedSmile.on(knots)
        return cls(slow, own, np.int64(len(own)), basis, state, *_on_knots(basis, state))

    @property
    def has_two_speeds(self) -> bool:
        return isinstance(self.basis, FastBasis)

    def calendar(self, times: AnyArray, hyper: Hyperparameters, xp: ModuleType = np) -> AnyArray:
        """Return the slow surface's correlation between dates at these `times`, in years.

        Beside a fast surface it is exponential, so that changes grow as the root of time.
        """
        if self.has_two_speeds:
            return xp.exp(-xp.abs(times[:, None] - times[None]) / hyper["time_scale"])
        return gram(self.slow.kernel, times, hyper["time_scale"], xp=xp)

    def _step(self, hyper: Hyperparameters, xp: ModuleType) -> _Step:
        ages = self.state.ages
        joint = self.calendar(xp.concatenate([xp.zeros(1), ages]), hyper, xp)
        weights = (
            joint[1:, 0] / joint[1, 1]
            if len(ages) == 1
            else xp.linalg.solve(joint[1:, 1:], joint[1:, 0])
        )
        kept = self.basis.kept(ages[0], hyper, xp)
        shocks = self.basis.shocks(ages[0], hyper, xp)
        lasting = self.basis.lasting(ages[0], hyper, xp)
        return _Step(weights, joint[0, 0] - weights @ joint[1:, 0], kept, shocks, lasting)

    def gaussian(self, hyperparameters: Hyperparameters, xp: ModuleType = jnp) -> SummedGaussian:
        hyper = hyperparameters
        step = self._step(hyperparameters, xp)
        lags = len(self.state.ages)
        shares = xp.concatenate([step.weights, step.kept])
        products = [(step.fresh * rows, columns) for rows, columns in self.slow.products(hyper, xp)]
        white = (hyper["amplitude"] * hyper.get("nugget", 0.0)) ** 2 * xp.diag(self.own)
        products[0] = products[0][0] + white, products[0][1]
        if self.has_two_speeds:
            products.append(self.basis.factors(step.shocks[0], step.shocks[1] + step.lasting))
        is_free = xp.arange(len(self.own)) < self.free_rows
        width = len(self.slow.columns)
        mean = self.slow.mean(hyper, xp) * (1 - shares[:lags].sum()) + shares @ self.means
        return SummedGaussian(
            mean * xp.repeat(is_free, width),
            xp.append(xp.outer(shares, shares)[np.triu_indices(len(shares))], 1.0),
            self.covariances,
            tuple((rows * xp.outer(is_free, is_free), columns) for rows, columns in products),
        )

    def update(self, hyper: Hyperparameters, mean: NDArray, covariance: NDArray) -> State:
        """Return the state after this date, given its knots' posterior mean and covariance."""
        step = self._step(hyper, np)
        old = self.state
        (size, factors) = self.basis.shape
        lags = len(old.ages)
        shift = np.vstack([step.weights, np.eye(lags)[:-1]])
        move = block_diag(np.kron(shift, np.eye(size)), np.diag(step.kept @ self.basis.groups))
        rest = _resting(self.slow, hyper, lags, factors)
        centre = rest + move @ (old.mean - rest)
        spread = move @ old.covariance @ move.T
        spread[:size, :size] += step.fresh * sum(
            np.kron(*pair) for pair in self.slow.products(hyper)
        )
        spread[:size, :size] += np.kron(*self.basis.factors(step.shocks[0], step.lasting))
        spread[lags * size :, lags * size :] += np.diag(np.kron(*step.shocks))

        prior = self.gaussian(hyper, np)
        cross = spread[:, :size] + self.basis.surfaces(spread[:, lags * size :])
        gain = np.linalg.solve(prior.covariance, cross.T).T
        spread = spread - gain @ (prior.covariance - covariance) @ gain.T
        ages = np.r_[0.0, old.ages[:-1]]
        return State(ages, centre + gain @ (mean - prior.mean), (spread + spread.T) / 2)

    def moved(
        self, knots: Knots, settings: ModelSettings, hyper: Hyperparameters, stretch: float = 1.0
    ) -> "CarriedPrior":
        """Carry the state to other knots, by the slow surface's conditional.

        `stretch` is the vol that scaled the old strike inputs, over that of the new ones.
        """
        ages, mean, covariance = self.state
        old = replace(self.slow, columns=np.arcsinh(stretch * np.sinh(self.slow.columns)))
        new = SlowSurface.on(knots, settings, old.has_shared_smile)
        factors = self.basis.shape[1]
        weights, unseen = old.conditional(new, hyper)
        move = block_diag(*[weights] * len(ages), np.eye(factors))
        before, after = (_resting(slow, hyper, len(ages), factors) for slow in (old, new))
        unseen = np.pad(np.kron(self.calendar(ages, hyper), unseen), (0, factors))
        state = State(ages, after + move @ (mean - before), move @ covariance @ move.T + unseen)
        return self.on(knots, settings, self.has_two_speeds, state)

    def after(self, years: float) -> "CarriedPrior":
        """Return the prior of a date that is so many trading `years` later."""
        return replace(self, state=self.state._replace(ages=self.state.ages + years))

    def padded(self, rows: int) -> "CarriedPrior":
        """Add rows of standard normals that no quote sees. The result serves only as a prior."""
        size = self.basis.shape[0]
        wide = rows * len(self.slow.columns)
        covariances = pad(pad(self.covariances, wide), wide, axis=1)
        covariances[-1, size:, size:] = np.eye(wide - size)
        return replace(
            self,
            slow=replace(self.slow, rows=pad(self.slow.rows, rows)),
            own=pad(self.own, rows),
            basis=replace(self.basis, curves=pad(self.basis.curves, rows, axis=0)),
            state=State(self.state.ages, np.zeros(0), np.zeros((0, 0))),
            means=pad(self.means, wide),
            covariances=covariances,
        )


def first_state(
    knots: Knots,
    settings: ModelSettings,
    dynamics: DynamicsSettings,
    hyper: Hyperparameters,
    moments: tuple[NDArray, NDArray],
) -> State:
    """Return the state after a first date, given the posterior mean and covariance of its knots.

    That date is fitted under a single date's prior, and cannot tell a lasting shape from a passing
    one. So the fast surface keeps its prior, and the slow surface takes what is left.
    """
    size = len(moments[0])
    lags = dynamics.lags
    slow = SlowSurface.on(knots, settings, False)
    shared = SharedSmile.on(knots)
    variances = np.full(shared.shape[1], hyper.get("shared_smile", 0.0) ** 2)
    # Earlier dates lie so far back that they have no weight.
    unseen = State(
        _LONG_AGO * np.arange(1.0, lags + 1),
        _resting(slow, hyper, lags, len(variances)),
        np.diag(np.r_[np.zeros(lags * size), variances]),
    )
    state = CarriedPrior.on(knots, settings, False, unseen).update(hyper, *moments)
    return _for_two_speeds(state, knots, hyper) if dynamics.fast else state


def _for_two_speeds(state: State, knots: Knots, hyper: Hyperparameters) -> State:
    """Put a first date's shared smile into its slow surface, and add a fast one that is unknown."""
    slow_size = len(state.ages) * int(np.prod(knots.shape))
    fast = FastBasis.on(knots)
    joining = np.hstack([np.eye(slow_size), pad(SharedSmile.on(knots).matrix, slow_size, axis=0)])
    joining = pad(joining, slow_size + fast.shape[1], axis=0)
    # The date's surface is known, so whatever the fast surface holds, the slow one lacks.
    shift = np.vstack([pad(-fast.matrix, slow_size, axis=0), np.eye(fast.shape[1])])
    passing = shift * np.kron(*fast.shocks(np.inf, hyper, np)) @ shift.T
    return State(state.ages, joining @ state.mean, joining @ state.covariance @ joining.T + passing)


def _resting(slow: SlowSurface, hyper: Hyperparameters, lags: int, factors: int) -> NDArray:
    """Return the mean to which a state reverts."""
    return np.r_[np.tile(slow.mean(hyper), lags), np.zeros(factors)]


def _on_knots(basis: Basis, state: State) -> tuple[NDArray, NDArray]:
    """Return the mean of each lag and group, and the covariance of each pair, then a jitter."""
    size = basis.shape[0]
    slow = basis.shape[0] * len(state.ages)

    def parts(values: NDArray) -> list[NDArray]:
        fast = [basis.surfaces(values[..., slow:] * group) for group in basis.groups]
        return [*np.split(values[..., :slow], len(state.ages), axis=-1), *fast]

    blocks = [parts(part.T) for part in parts(state.covariance)]
    pairs = [
        blocks[i][j] + blocks[j][i] if i < j else blocks[i][i]
        for i, j in zip(*np.triu_indices(len(blocks)), strict=True)
    ]
    return np.array(parts(state.mean)), np.array([*pairs, _JITTER * np.eye(size)])
