"""The NumPyro model: a Gaussian-process surface, the Dupire solver, and noisy quotes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from lvgp.arrays import AnyArray, NDArray
from lvgp.gp.gaussian import Gaussian
from lvgp.market.quotes import Quotes
from lvgp.model.design import Design
from lvgp.model.knots import link
from lvgp.model.pricer import Pricer
from lvgp.model.prior import STATIC, Hyperprior, SurfacePrior
from lvgp.pricing.sensitivity import QuoteWeights


class Observations(NamedTuple):
    """The quotes: price = intrinsic + numeraire * time value + noise * scale * error."""

    price: Float[AnyArray, " quotes"]  # The mid, in currency.
    intrinsic: Float[AnyArray, " quotes"]  # With an American quote's premium for early exercise.
    numeraire: Float[AnyArray, " quotes"]  # D F, with F net of the cash dividends to come.
    scale: Float[AnyArray, " quotes"]  # Of the error, in currency. It is usually the half-spread.
    present: Bool[AnyArray, " quotes"]  # False for padding.
    autocorrelation: Float[AnyArray, " quotes"]  # Of each error with the one before it.
    own_weight: Float[AnyArray, " quotes"]  # A residual is its quote's miss times this,
    previous_weight: Float[AnyArray, " quotes"]  # less the miss before it times this.
    log_scale: Float[AnyArray, ""]  # The log determinant of the map from residuals to misses.

    @property
    def inherited(self) -> Float[AnyArray, " quotes"]:
        """The name of `autocorrelation` in release 0.2.0."""
        return self.autocorrelation

    @classmethod
    def of(cls, *fields: NDArray) -> "Observations":
        """Add the weights to the first six fields, so that no gradient need work them out."""
        scale, present, autocorrelation = fields[3:]
        fresh = np.sqrt(1 - autocorrelation**2)
        weights = present / scale / fresh, autocorrelation / np.roll(scale, 1) / fresh
        return cls(*fields, *weights, np.log(scale * fresh).sum())  # type: ignore[call-arg]


@dataclass(frozen=True)
class Origin:
    """What a model was built from. All compare equal, so that models still share compiled code."""

    quotes: Quotes | None = field(default=None, compare=False)
    design: Design | None = field(default=None, compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LocalVolModel:
    """A NumPyro model (call it) and a JAX pytree (pass it to `jit`). Made by `build_model`.

    Sample sites are `z`, the standard normal behind the hyperparameters; `whitened`, that behind
    the knots; and the observed `quotes`. Deterministic sites are each hyperparameter, the latent
    knot values `f`, `local_vol` on the knots, and the model `price` of each quote.

    The methods give the same density in the pieces that lvgp's samplers work with.
    """

    degrees_of_freedom: float | None = field(metadata=STATIC)
    """Of Student-t errors; None for Gaussian ones."""
    hyperprior: Hyperprior
    surface_prior: SurfacePrior
    observations: Observations
    pricer: Pricer  # On the sampler's mesh.
    fine_pricer: Pricer
    correction: Float[AnyArray, " quotes"]
    """The fine mesh's time values less the coarse one's, at the mode. Adding it gives the fine
    mesh's accuracy at the coarse one's cost."""
    initial: Float[AnyArray, " knots"]
    """A rough surface, read from the implied vols, to start a search from."""
    origin: Origin = field(default=Origin(), metadata=STATIC, repr=False)

    def __call__(self, observed: bool = True) -> None:
        """Run the NumPyro program. With `observed=False` the quotes are drawn, for `Predictive`."""
        import numpyro  # Slow to import, and a Laplace fit does without it.
        import numpyro.distributions as dist

        z = numpyro.sample("z", dist.Normal().expand([self.num_hyperparameters]).to_event(1))
        whitened = numpyro.sample("whitened", dist.Normal().expand([self.initial.size]).to_event(1))
        self.observe(self.prior(z).colour(whitened), z, observed)

    def observe(self, f: AnyArray, z: AnyArray, observed: bool = True) -> None:
        """Run the program from the knot values on: its deterministic sites, and the quotes."""
        import numpyro
        import numpyro.distributions as dist

        for name, value in self.derived(f, z).items():
            numpyro.deterministic(name, value)
        price = numpyro.deterministic("price", self.prices(f))
        data = self.observations
        nu = self.degrees_of_freedom
        law = dist.Normal if nu is None else partial(dist.StudentT, nu)
        fresh = self.noise(z) * jnp.sqrt(1 - data.autocorrelation**2)
        with numpyro.plate("quote", len(price)):
            if observed:
                before = jnp.roll((data.price - price) / data.scale, 1)
                errors = law(price + data.scale * data.autocorrelation * before, data.scale * fresh)
                numpyro.sample("quotes", errors.mask(data.present), obs=jnp.asarray(data.price))
            else:
                new = numpyro.sample("innovations", law(0.0, fresh))
                errors = jax.lax.scan(
                    lambda e, x: (x[0] * e + x[1],) * 2, 0.0, (data.autocorrelation, new)
                )[1]
                numpyro.deterministic("quotes", price + data.scale * errors)

    def derived(self, f: AnyArray, z: AnyArray) -> dict[str, AnyArray]:
        """Return the deterministic sites that need no solve."""
        grid = self.pricer.held(f).reshape(-1, self.pricer.columns)
        return {**self.hyperprior.values(z), "f": f, "local_vol": link(self.pricer.link, grid, jnp)}

    @property
    def num_hyperparameters(self) -> int:
        """The length of z."""
        return self.hyperprior.root.shape[1]

    @property
    def num_residuals(self) -> int:
        """The number of quotes, with any padding."""
        return len(self.correction)

    @property
    def columns(self) -> int:
        """How many knots a row has."""
        return self.pricer.columns

    @property
    def free_knots(self) -> int:
        """How many of the first knots are the model's own. The rest are padding."""
        return int(self.surface_prior.free_rows) * self.pricer.columns

    @property
    def covariance_coordinates(self) -> tuple[bool, ...]:
        """Which entries of z set the prior's covariance, and not its mean or the noise."""
        return tuple(name not in ("mean_level", "noise") for name in self.hyperprior.names)

    def prior(self, z: AnyArray) -> Gaussian:
        """Return the Gaussian prior of the knots, given the standardised hyperparameters."""
        return self.surface_prior.gaussian(self.hyperprior.values(z))

    def noise(self, z: AnyArray) -> AnyArray:
        """Return the multiple of each quote's scale that is its error's size."""
        return self.hyperprior.values(z)["noise"]

    def prices(self, f: AnyArray) -> AnyArray:
        """Return the model's price of each quote, in currency, for the knot values `f`."""
        data = self.observations
        return data.intrinsic + data.numeraire * (self.pricer.time_values(f) + self.correction)

    def residuals(self, f: AnyArray) -> AnyArray:
        """Return what is new in each quote's error, given the one before. These are independent."""
        data = self.observations
        # The barrier stops XLA from reading the prices anew for each of their uses.
        misses = jax.lax.optimization_barrier(jnp.pad(data.price - self.prices(f), (1, 0)))
        return data.own_weight * misses[1:] - data.previous_weight * misses[:-1]

    def log_density(self, residuals: AnyArray, noise: AnyArray) -> AnyArray:
        """Return the log likelihood of the quotes, given their `residuals`."""
        data = self.observations
        nu = self.degrees_of_freedom
        if nu is None:
            constant = -math.log(2 * math.pi) / 2
            misfit = residuals @ residuals / (2 * noise**2)
        else:
            constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2
            misfit = (nu + 1) / 2 * _student_misfit(residuals, nu * noise**2)
        return jnp.sum(data.present) * (constant - jnp.log(noise)) - data.log_scale - misfit

    def normal_equations(
        self, f: AnyArray, residuals: AnyArray, noise: AnyArray, caution: AnyArray
    ) -> tuple[AnyArray, AnyArray, AnyArray, AnyArray]:
        """Return J'WJ, J'Wr, r'Wr and the number of residuals r, as `LatentModel` has them."""
        data = self.observations
        nu = self.degrees_of_freedom
        gain = jnp.where(data.present, data.numeraire / data.scale, 0.0)
        slope: AnyArray = jnp.ones_like(residuals)
        curvature = slope
        if nu is not None:
            squares = (residuals / noise) ** 2
            slope = (nu + 1) / (nu + squares)
            curvature = slope * jnp.maximum((nu - squares) / (nu + squares), caution)
        fresh = 1 - data.autocorrelation**2
        gradient = slope * residuals / jnp.sqrt(fresh)
        weights = QuoteWeights(gain, curvature / fresh, gradient, data.autocorrelation)
        matrix, vector = self.pricer.normal_equations(f, weights)
        return matrix, vector, slope @ residuals**2, jnp.sum(data.present, dtype=f.dtype)

    def without_priors(self) -> "LocalVolModel":
        """Return the likelihood alone, so that models of other priors share its code."""
        return replace(self, hyperprior=None, surface_prior=None)  # type: ignore[arg-type]

    def refined(self, f: AnyArray) -> "LocalVolModel":
        """Return the model whose prices at `f` are those of the fine mesh."""
        traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((self, f)))
        kind = type(self.pricer)
        solve: Callable = kind.time_values if traced else kind.time_values_in_numpy
        return replace(self, correction=solve(self.fine_pricer, f) - solve(self.pricer, f))


@jax.custom_jvp
def _student_misfit(residuals: AnyArray, spread: AnyArray) -> AnyArray:
    """Return the sum of log(1 + residuals^2 / spread)."""
    # One logarithm for every four quotes: they cost more than reading the prices does.
    terms = jnp.pad(residuals**2 / spread, (0, -residuals.size % 4)).reshape(4, -1) + 1
    return jnp.log(terms[0] * terms[1] * terms[2] * terms[3]).sum()


@_student_misfit.defjvp
def _student_misfit_jvp(primals: tuple, tangents: tuple) -> tuple[AnyArray, AnyArray]:
    """Differentiate the sum directly, which needs no logarithm at all."""
    residuals, spread = primals
    slopes = jax.lax.optimization_barrier(residuals / (spread + residuals**2))
    change = 2 * slopes @ tangents[0] - slopes @ residuals / spread * tangents[1]
    return _student_misfit(residuals, spread), change
