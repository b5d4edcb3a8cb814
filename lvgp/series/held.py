"""The model that Markov chains sample on a later date of a series.

That date's prior is a dense matrix, so each new value of a hyperparameter would cost a
factorisation. The chains therefore move the surface and the noise, and the other hyperparameters
are held at their mean. Those are learnt from their marginal, with the surface integrated out.
"""

from dataclasses import dataclass, replace

import jax
import numpy as np
from scipy.linalg import solve_triangular

from lvgp import lapack
from lvgp.arrays import AnyArray, NDArray
from lvgp.calibration.fit import Inference
from lvgp.calibration.preparation import Prepared
from lvgp.calibration.results import Drawn
from lvgp.gp.gaussian import FixedGaussian
from lvgp.inference.laplace.fit import Laplace, nearest_mode
from lvgp.inference.laplace.moments import centred_on_means
from lvgp.inference.laplace.optimise import Peak
from lvgp.inference.mcmc.diagnostics import Sampled
from lvgp.inference.target import Position
from lvgp.model.knots import Hyperparameters
from lvgp.model.program import LocalVolModel

SAMPLED = "noise"  # The one hyperparameter that the chains move.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HeldPrior:
    """A `SurfacePrior` that no hyperparameter changes."""

    law: FixedGaussian
    free_rows: AnyArray | np.int64

    def gaussian(self, hyperparameters: Hyperparameters) -> FixedGaussian:
        return self.law


def held_at_mean(fit: Laplace) -> Laplace:
    """Return the approximation of a model whose z has one entry, which sets the noise."""
    model = fit.model
    (peak, *_) = fit.peaks
    hyperprior, prior = jax.device_get((model.hyperprior, model.surface_prior))
    law = prior.gaussian(hyperprior.values(peak.z, np), np)
    size = len(law.mean)
    root = solve_triangular(lapack.cholesky(law.covariance, size), np.eye(size), lower=True).T
    held = HeldPrior(FixedGaussian(law.mean, root.astype(np.float32, order="C")), prior.free_rows)

    is_sampled = np.array(hyperprior.names) == SAMPLED
    (own,) = hyperprior.root[is_sampled]
    prior_sd = np.linalg.norm(own)
    centre = hyperprior.centre + ~is_sampled * (hyperprior.root @ peak.z)
    narrowed = replace(hyperprior, centre=centre, root=prior_sd * is_sampled[:, None])
    z = own @ peak.z / prior_sd
    sd = np.linalg.norm(own @ peak.root) / prior_sd
    return Laplace(
        jax.device_put(replace(model, hyperprior=narrowed, surface_prior=held)),
        fit.line,
        (Peak(np.array([z]), peak.log_marginal, np.array([[sd]])),),
    )


def blank_held(model: LocalVolModel) -> LocalVolModel:
    """Return a model of the shapes that `held_at_mean` will give, to compile the sampler ahead."""
    size = model.initial.size
    hyperprior = model.hyperprior
    law = FixedGaussian(np.zeros(size), np.zeros((size, size), np.float32))
    return replace(
        model,
        hyperprior=replace(hyperprior, root=hyperprior.root[:, :1]),
        surface_prior=HeldPrior(law, model.surface_prior.free_rows),
    )


def with_held_drawn(
    fit: Laplace, held: Laplace, sampled: NDArray, rng: np.random.Generator
) -> NDArray:
    """Return z of the whole model: the chains' noise, and the rest from the Laplace marginal."""
    whole, narrowed = jax.device_get((fit.model.hyperprior, held.model.hyperprior))
    mean, covariance = fit.moments_of_z()
    z = rng.multivariate_normal(mean, covariance, sampled.shape[:-1], method="cholesky")
    logits = np.where(
        np.array(whole.names) == SAMPLED,
        narrowed.centre + sampled @ narrowed.root.T,
        whole.centre + z @ whole.root.T,
    )
    return (logits - whole.centre) @ np.linalg.inv(whole.root).T


class GivenThePast(Inference):
    """The inference of a later date, whose prior was carried from the date before."""

    def find_mode(self, prepared: Prepared) -> Laplace:
        """Search from the carried prior's centre alone, since that prior leaves one peak."""
        return centred_on_means(nearest_mode(prepared.model))

    def to_compile(self, model: LocalVolModel) -> LocalVolModel:
        return blank_held(model)

    def to_sample(self, fit: Laplace) -> Laplace:
        return held_at_mean(fit)

    def completed(
        self, fit: Laplace, narrowed: Laplace, sampled: Sampled, rng: np.random.Generator
    ) -> Drawn:
        z = with_held_drawn(fit, narrowed, sampled.trace.z, rng)
        held = [name for name in jax.device_get(fit.model.hyperprior).varying if name != SAMPLED]
        return Drawn(Position(sampled.trace.f, z), sampled, held=held)
