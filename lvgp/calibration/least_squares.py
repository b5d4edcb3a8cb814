"""The least-squares surface of a run's quotes, which shows what a fit without a prior gives."""

from dataclasses import replace

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from lvgp.arrays import NDArray
from lvgp.inference.laplace.linearised import linearise
from lvgp.inference.laplace.probes import probe_at
from lvgp.model.assembly import assemble
from lvgp.model.knots import inverse_link
from lvgp.model.program import LocalVolModel
from lvgp.posterior import Posterior
from lvgp.runs.design import design_of
from lvgp.runtime import computing
from lvgp.surfaces.draws import Surfaces

_MOST_TRIALS = 80
_LARGEST_STEP = 1.0
_SETTLED = 1e-4
"""The share of the sum of squares that a step must gain."""


def least_squares_surface(posterior: Posterior) -> Surfaces:
    """Minimise the squared scaled errors of a run's quotes over all its knots, with no prior.

    Many surfaces do so equally well. Levenberg-Marquardt finds this one from a flat vol.
    """
    design = design_of(posterior)
    knots = posterior.knots
    flat = np.full(knots.shape, inverse_link(design.settings.link, knots.vol))
    design = replace(design, settings=replace(design.settings, noise="gaussian"), correlation=0.0)
    design = replace(design, start=flat)
    with computing(), threadpool_limits(1, "blas"):
        model = assemble(design)
        f = _levenberg_marquardt(jax.device_put(model))
    latent = model.pricer.held(f, np)[: flat.size].reshape(1, *knots.shape)
    return replace(posterior.mode_surface, latent=latent)


def _levenberg_marquardt(model: LocalVolModel) -> NDArray:
    """Return the knot values that minimise the model's squared residuals."""
    f = np.asarray(model.initial)
    size = model.free_knots
    one = np.float64(1)
    residuals = probe_at(model, f, one).residuals
    damping = 1e-2
    for _ in range(_MOST_TRIALS):
        line = jax.device_get(linearise(model.without_priors(), f, residuals, one, one))
        curvature = line.curvature[:size, :size]
        ridge = damping * np.diagonal(curvature).mean() * np.eye(size)
        step = np.linalg.solve(curvature + ridge, line.gradient[:size])
        trial = f + np.pad(step.clip(-_LARGEST_STEP, _LARGEST_STEP), (0, len(f) - size))
        found = probe_at(model, trial, one).residuals
        gain = 1 - found @ found / (residuals @ residuals)
        if not gain > 0:
            damping *= 10
            continue
        f = trial
        residuals = found
        damping = damping / 4
        if gain < _SETTLED:
            break
    return f
