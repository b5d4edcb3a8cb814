"""The paper's blocked Gibbs scheme, in Kronecker algebra throughout."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from lvgp.arrays import AnyArray
from lvgp.errors import InputError
from lvgp.gp.gaussian import KroneckerGaussian, Spectrum
from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.kernel import (
    Info,
    LatentKernel,
    Scheme,
    WithoutFallback,
    one_chain_at_a_time,
)
from lvgp.inference.mcmc.moves import SliceState, elliptical_slice
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.target import LatentModel, Position, log_likelihood

_SURFACE_MOVES = 3  # Elliptical slices of the surface in each iteration.


class BlockedGibbs(LatentKernel):
    """Elliptical slice updates of the surface, the covariance, and the mean and noise.

    Its ellipses come from the prior, so it mixes slowly when quotes are tight.

    Args:
        model: From `lvgp.build_model`.
        surrogate_variance: The noise S of the surrogate data (Murray and Adams, 2010).
    """

    def __init__(
        self, model: LatentModel, surrogate_variance: float = 0.05, *, sites: bool = True
    ) -> None:
        super().__init__(model, sites=sites)
        self.surrogate_variance = surrogate_variance

    def disperse(self, key: AnyArray) -> Position:
        hyper_key, surface_key = jax.random.split(key)
        z = jax.random.normal(hyper_key, (self.model.num_hyperparameters,))
        prior = self.model.prior(z)
        return Position(prior.colour(jax.random.normal(surface_key, prior.mean.shape)), z)

    def start(self, position: Position) -> AnyArray:
        return log_likelihood(self.model, *position)

    def step(
        self, key: AnyArray, position: Position, cache: AnyArray
    ) -> tuple[Position, AnyArray, Info]:
        blocks = self.update_surface, self.update_covariance, self.update_mean_and_noise
        solves = jnp.zeros((), int)
        for block, block_key in zip(blocks, jax.random.split(key, 3), strict=True):
            position, cache, used = block(block_key, position, cache)
            solves += used
        return position, cache, Info(solves, jnp.ones((), bool), jnp.ones(()))

    def update_surface(self, key: AnyArray, position: Position, value: AnyArray) -> tuple:
        """Move the knots along ellipses from the prior, with the hyperparameters fixed.

        Each update returns the position, its log likelihood, and the number of solves that it took.
        """
        direction_key, slice_key = jax.random.split(key)
        mean = self.model.prior(position.z).mean
        noise = jax.random.normal(direction_key, (_SURFACE_MOVES, mean.size))
        directions = self._coloured(position.z, noise) - mean[None]
        state, solves = elliptical_slice(
            slice_key,
            SliceState(position.f - mean, value),
            directions,
            lambda centred: log_likelihood(self.model, mean + centred, position.z),
        )
        return Position(mean + state.position, position.z), state.log_likelihood, solves

    def update_covariance(self, key: AnyArray, position: Position, value: AnyArray) -> tuple:
        """Move the covariance's hyperparameters, and the surface with them.

        It uses surrogate data g ~ N(f, S), or half of the time the whitened surface, which is the
        limit 1 / S = 0.

        Given g, f is N(R g / S, R) with R = (K^-1 + 1 / S)^-1. The move holds f's standard score
        under that law fixed, and targets the likelihood times N(g; 0, K + S).
        """
        if self._kronecker_prior(position.z).shared is not None:
            return self._update_whitened(key, position, value)
        choice_key, surrogate_key, slice_key = jax.random.split(key, 3)
        precision = jax.random.bernoulli(choice_key) / self.surrogate_variance
        mean, spectrum = self._prior(position.z)
        noise = jax.random.normal(surrogate_key, mean.shape)
        scaled_surrogate = precision * (position.f - mean) + jnp.sqrt(precision) * noise

        def given_surrogate(spectrum: Spectrum) -> tuple[AnyArray, AnyArray, AnyArray]:
            variances = spectrum.values / (1 + precision * spectrum.values)
            centre = spectrum.apply(variances, scaled_surrogate)
            log_evidence = 0.5 * (
                scaled_surrogate @ centre - jnp.log1p(precision * spectrum.values).sum()
            )
            return mean + centre, jnp.sqrt(variances), log_evidence

        centre, scales, log_evidence = given_surrogate(spectrum)
        score = spectrum.apply(1 / scales, position.f - centre)

        def follow(z: AnyArray) -> tuple[AnyArray, AnyArray]:
            spectrum = self._prior(z)[1]
            centre, scales, moved = given_surrogate(spectrum)
            return centre + spectrum.apply(scales, score), moved - log_evidence

        return self._slice_hyperparameters(slice_key, position, value, follow, covariance=True)

    def _update_whitened(self, key: AnyArray, position: Position, value: AnyArray) -> tuple:
        """Move the covariance with the whitened surface fixed, which needs no eigenvectors.

        Surrogate data do need them, and a prior with a shared smile has none in Kronecker form.
        """
        whiten = one_chain_at_a_time(KroneckerGaussian.whiten)
        whitened = whiten(self._kronecker_prior(position.z), position.f)

        def follow(z: AnyArray) -> tuple[AnyArray, AnyArray]:
            return self._coloured(z, whitened[None])[0], jnp.zeros(())

        return self._slice_hyperparameters(key, position, value, follow, covariance=True)

    def update_mean_and_noise(self, key: AnyArray, position: Position, value: AnyArray) -> tuple:
        """Move the prior's level and the noise. The surface moves with that level."""
        centred = position.f - self.model.prior(position.z).mean

        def follow(z: AnyArray) -> tuple[AnyArray, AnyArray]:
            return self.model.prior(z).mean + centred, jnp.zeros(())

        return self._slice_hyperparameters(key, position, value, follow, covariance=False)

    def _slice_hyperparameters(
        self,
        key: AnyArray,
        position: Position,
        value: AnyArray,
        follow: Callable,
        *,
        covariance: bool,
    ) -> tuple:
        """Slice part of z. `follow(z)` gives the surface there and a term of the log target."""
        direction_key, slice_key = jax.random.split(key)
        moving = np.array(self.model.covariance_coordinates) == covariance

        def target(free: AnyArray) -> AnyArray:
            z = jnp.where(moving, free, position.z)
            f, extra = follow(z)
            return log_likelihood(self.model, f, z) + extra

        direction = jax.random.normal(direction_key, (1, moving.size))
        state, solves = elliptical_slice(
            slice_key, SliceState(position.z, value), direction, target
        )
        z = jnp.where(moving, state.position, position.z)
        f, extra = follow(z)
        return Position(f, z), state.log_likelihood - extra, solves

    def _kronecker_prior(self, z: AnyArray) -> KroneckerGaussian:
        prior = self.model.prior(z)
        if not isinstance(prior, KroneckerGaussian):
            raise InputError("The gibbs sampler needs a Kronecker prior; use transport.")
        return prior

    def _coloured(self, z: AnyArray, whitened: AnyArray) -> AnyArray:
        """Return the surface that each row of `whitened` stands for."""
        colour = one_chain_at_a_time(jax.vmap(KroneckerGaussian.colour, (None, 0)))
        return colour(self._kronecker_prior(z), whitened)

    def _prior(self, z: AnyArray) -> tuple[AnyArray, Spectrum]:
        prior = self._kronecker_prior(z)
        return prior.mean, one_chain_at_a_time(KroneckerGaussian.spectrum)(prior)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gibbs(WithoutFallback):
    """The paper's sampler, which has nothing to tune."""

    name = "gibbs"
    warmup = thresholds.GIBBS_WARMUP

    def kernel(self, model: LatentModel) -> LatentKernel:
        return BlockedGibbs(model, sites=False)

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> Scheme:
        return self
