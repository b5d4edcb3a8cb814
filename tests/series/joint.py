"""All dates of a series as one model, written out densely."""

from dataclasses import dataclass, fields
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lvgp.gp.covariance import correlation
from lvgp.gp.gaussian import SummedGaussian
from lvgp.model.assembly import assemble, capacity_of
from lvgp.model.design import design_fit
from lvgp.model.layouts.levelled import LevelledKnots
from lvgp.model.layouts.stationary import StationaryKnots
from lvgp.options.model import ModelSettings
from lvgp.series.fast import FastBasis
from tests.references.small import SMALL, small_quotes
from tests.support import DATE

SETTINGS = ModelSettings(**SMALL)
H = {
    "length_scale_maturity": 2.0,
    "length_scale_strike": 2.0,
    "amplitude": 0.3,
    "nugget": 0.1,
    "mean_level": 0.2,
}
WINGS = {"shared_smile": 0.3, "wing_slope": 0.1, "wing_growth": 0.3, "call_wing_growth": 0.2}
FAST = {
    "fast_amplitude": 0.2,
    "fast_time_scale": 0.1,
    "fast_fade": 0.7,
    "ripple_amplitude": 0.05,
    "ripple_time_scale": 0.03,
    "ripple_length_scale": 1.0,
}


def knots_of(quotes, settings=SETTINGS, layout=LevelledKnots):
    own = design_fit(quotes, settings).knots
    if layout is LevelledKnots:
        return own
    like = layout(**{field.name: getattr(own, field.name) for field in fields(StationaryKnots)})
    return design_fit(quotes, settings, like).knots


def fast_covariance(a, b, gap, h):
    if "fast_amplitude" not in h:
        return np.zeros((np.prod(a.shape), np.prod(b.shape)))
    left, right = FastBasis.on(a), FastBasis.on(b)
    variances = np.outer(*left.shocks(np.inf, h, np))
    variances[:, :4] *= np.exp(-gap / h["fast_time_scale"])
    variances[:, 4:] *= np.exp(-gap / h["ripple_time_scale"])
    return left.matrix * variances.ravel() @ right.matrix.T


def matern(x, y, length):
    return correlation("matern32", np.atleast_1d(x), np.atleast_1d(y), length, np)


def joint_mean(knots, h):
    smiles = [np.log(h["mean_level"]) + k.mean_shape(k.columns, h, np) for k in knots]
    return np.concatenate(
        [np.resize(x, np.prod(k.shape)) for x, k in zip(smiles, knots, strict=True)]
    )


def joint_covariance(knots, times, h, *, begun=False, columns=lambda knots: knots.columns):
    """With `begun`, the first date has no fast surface of its own, as in `track`."""

    def kept(gap):
        if "fast_amplitude" in h:
            return np.exp(-gap / h["time_scale"])
        return matern(0.0, gap, h["time_scale"]).item()

    def block(a, s, b, t):
        both, between = np.r_[columns(a), columns(b)], np.s_[: a.shape[1], a.shape[1] :]
        rows = kept(abs(s - t)) * matern(a.rows, b.rows, h["length_scale_maturity"])
        weeks = np.maximum(365 / 7 * np.diff(a.maturities, prepend=0), 1)
        rows = rows + np.diag(h["nugget"] ** 2 / weeks) if s == t else rows
        total = h["amplitude"] ** 2 * np.kron(rows, a.column_gram("matern32", both, h, np)[between])
        if (shared := a.shared_gram(both, h, np)) is not None:
            lasts = kept(abs(s - t)) if "fast_amplitude" in h else 1.0
            total += lasts * np.kron(np.ones_like(rows), shared[between])
        total += fast_covariance(a, b, abs(s - t), h)
        if begun:
            total += kept(s) * kept(t) * fast_covariance(a, b, 0, h)
            total -= kept(s) * fast_covariance(a, b, t, h) + kept(t) * fast_covariance(a, b, s, h)
        if "drift" in h:
            moves = zip(times[1:], np.diff(times), strict=True)
            years = sum(dt * kept(s - u) * kept(t - u) for u, dt in moves if u <= min(s, t))
            broad = h | {"fast_amplitude": h["drift"], "ripple_amplitude": 0.0}
            total += years * fast_covariance(a, b, 0, broad)
        return total + 1e-6 * np.eye(len(total)) if s == t else total  # The model's jitter.

    dated = list(zip(knots, times, strict=True))
    return np.block([[block(*first, *second) for second in dated] for first in dated])


def drawn_series(count, h):
    """Weekly chains whose surfaces are one draw from the joint prior."""
    quotes, rng = small_quotes(spread=0.004, strikes=10), np.random.default_rng(0)
    knots = [knots_of(quotes)] * count
    joint = joint_covariance(knots, 7 * np.arange(count) / 365, h, begun=True)
    surfaces = joint_mean(knots, h) + np.linalg.cholesky(joint) @ rng.normal(size=len(joint))
    plan = design_fit(quotes, SETTINGS)
    model, tables = assemble(plan, capacity_of(plan)), []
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
    mean: Any
    covariance: Any
    num_hyperparameters = 2
    columns = 4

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
        return SummedGaussian(self.mean, jnp.ones(1), self.covariance[None])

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

    def without_priors(self):
        return self

    def refined(self, f):
        return JointModel(
            [model.refined(part) for model, part in self._parts(f)], self.mean, self.covariance
        )
