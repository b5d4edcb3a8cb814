"""All dates of a series as one model, written out densely."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lvgp.dynamics.fast import FastBasis
from lvgp.gp.gaussian import SummedGaussian
from lvgp.gp.kernels import correlation
from lvgp.model.assembly import assemble
from lvgp.model.design import design
from lvgp.settings import ModelSettings
from tests.references.small import RANGES, SMALL, small_quotes
from tests.support import DATE

SETTINGS = ModelSettings(**SMALL | {"ranges": RANGES})
H = {
    "length_scale_maturity": 2.0,
    "length_scale_strike": 2.0,
    "amplitude": 0.3,
    "nugget": 0.1,
    "mean_level": 0.2,
}
FAST = {
    "fast_amplitude": 0.2,
    "fast_time_scale": 0.1,
    "fast_fade": 0.7,
    "ripple_amplitude": 0.05,
    "ripple_time_scale": 0.03,
    "ripple_length_scale": 1.0,
}


def fast_covariance(a, b, gap, h):
    if "fast_amplitude" not in h:
        return np.zeros((np.prod(a.shape), np.prod(b.shape)))
    left, right = FastBasis.on(a), FastBasis.on(b)
    variances = np.outer(*left.shocks(np.inf, h, np))
    variances[:, :4] *= np.exp(-gap / h["fast_time_scale"])
    variances[:, 4:] *= np.exp(-gap / h["ripple_time_scale"])
    return np.kron(*left) * variances.ravel() @ np.kron(*right).T


def joint_covariance(knots, times, h):
    def block(a, b, gap):
        def matern(x, y, name):
            return correlation("matern32", np.atleast_1d(x), np.atleast_1d(y), h[name], np)

        slow = (
            np.exp(-gap / h["time_scale"])
            if "fast_amplitude" in h
            else matern(0.0, gap, "time_scale")
        )
        rows = slow * matern(a.rows, b.rows, "length_scale_maturity")
        weeks = np.maximum(365 / 7 * np.diff(a.maturities, prepend=0), 1)
        rows = rows + np.diag(h["nugget"] ** 2 / weeks) if gap == 0 else rows
        fast = fast_covariance(a, b, gap, h)
        fast = fast + 1e-6 * np.eye(len(fast)) if gap == 0 else fast  # The model's jitter.
        columns = matern(a.columns, b.columns, "length_scale_strike")
        return h["amplitude"] ** 2 * np.kron(rows, columns) + fast

    dated = list(zip(knots, times, strict=True))
    return np.block([[block(a, b, abs(s - t)) for b, t in dated] for a, s in dated])


def drawn_series(count, h):
    """Weekly chains whose surfaces are one draw from the joint prior."""
    quotes, rng = small_quotes(spread=0.004, strikes=10), np.random.default_rng(0)
    joint = joint_covariance(
        [design(quotes, SETTINGS, series=True).knots] * count, 7 * np.arange(count) / 365, h
    )
    surfaces = np.log(0.2) + np.linalg.cholesky(joint) @ rng.normal(size=len(joint))
    model, tables = assemble(design(quotes, SETTINGS, series=True)), []
    prices = jax.jit(lambda f: model.refined(f).prices(f))
    for week, f in enumerate(surfaces.reshape(count, -1)):
        fair = np.asarray(prices(f))
        half = 0.02 * fair
        mid = fair + 0.5 * half * rng.normal(size=len(half))
        table = quotes.assign(
            date=DATE + np.timedelta64(7 * week, "D"), bid=mid - half, ask=mid + half
        )
        tables.append(table.drop(columns=["price", "implied_vol"]))
    return tables


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointModel:
    """Several dates' likelihoods under one prior. The hyperparameters are known, so z is idle."""

    dates: Any
    covariance: Any
    num_hyperparameters = 2

    @property
    def initial(self):
        return jnp.concatenate([model.initial for model in self.dates])

    @property
    def free_knots(self):
        return len(self.covariance)

    @property
    def num_residuals(self):
        return sum(model.num_residuals for model in self.dates)

    def _parts(self, *vectors):
        return zip(self.dates, *(jnp.split(v, len(self.dates)) for v in vectors), strict=True)

    def prior(self, z):
        mean = jnp.full(len(self.covariance), np.log(0.2))
        return SummedGaussian(mean, jnp.ones(1), self.covariance[None])

    def noise(self, z):
        return 0.5 + 0 * z[0]

    def residuals(self, f):
        return jnp.concatenate([model.residuals(part) for model, part in self._parts(f)])

    def log_density(self, residuals, noise):
        return sum(model.log_density(part, noise) for model, part in self._parts(residuals))

    def normal_equations(self, f, residuals, noise, damping):
        each = (m.normal_equations(x, r, noise, damping) for m, x, r in self._parts(f, residuals))
        matrices, vectors, squares, counts = zip(*each, strict=True)
        return (
            jax.scipy.linalg.block_diag(*matrices),
            jnp.concatenate(vectors),
            sum(squares),
            sum(counts),
        )

    def refined(self, f):
        return JointModel([model.refined(part) for model, part in self._parts(f)], self.covariance)
