"""Fit the transport to the Laplace approximation. This is dense algebra, done once in NumPy."""

import jax
import numpy as np
from jaxtyping import Float

from lvgp import lapack
from lvgp.arrays import NDArray
from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.laplace.linearised import (
    CAUTION,
    Conditional,
    Linearisation,
    conditional_at,
    linearise,
)
from lvgp.inference.laplace.probes import probe_at
from lvgp.inference.laplace.warp import Warp, fit_warp
from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.transport.map import Terms, Transport
from lvgp.inference.mcmc.transport.mixing import NEIGHBOURS, local_change
from lvgp.inference.mcmc.transport.shear import Shear, fit_shear
from lvgp.inference.target import LatentModel
from lvgp.runtime import map_in_threads


def fit_transport(fit: Laplace) -> Transport:
    """Expand the linearised model's posterior of the surface about the likeliest z."""
    model = fit.model
    size = fit.model.free_knots
    padding = len(fit.mode.f) - fit.model.free_knots
    centre, covariance = fit.moments_of_z()
    root = np.linalg.cholesky(covariance)
    at_mode = fit.conditional(centre)
    warp = fit_warp(model, fit.mode.f, at_mode)
    shear = fit_shear(fit, warp, at_mode)
    line = _averaged_line(fit, warp, shear, at_mode)
    given = conditional_at(model, line, centre)
    terms = Terms.around(centre, thresholds.SPAN * np.linalg.norm(root, axis=1))
    weights = _follow_z(model, line, given, terms, centre + _design(root))
    weights = np.pad(weights, [(0, 0), (0, 0), (0, padding)])
    grid = len(weights), len(NEIGHBOURS), -1, model.columns

    def stored(matrix: NDArray) -> NDArray:
        return np.pad(matrix.astype(np.float32, order="C"), (0, padding))

    return Transport(
        warp=warp,
        shear=shear,
        centre=centre,
        root=root,
        inverse_root=np.linalg.inv(root),
        terms=terms,
        mean=given.mean,
        shifts=weights[:, 0],
        log_scales=weights[:, 1],
        mixing=weights[:, 2:].reshape(grid).astype(np.float32),
        basis=stored(lapack.inverse_of_lower(given.factor)),
        inverse_basis=stored(given.factor),
        is_free=np.r_[np.ones(len(centre) + size), np.zeros(padding)],
    )


def _averaged_line(fit: Laplace, warp: Warp, shear: Shear, given: Conditional) -> Linearisation:
    """Give the mode's linearisation the mean curvature of the warped prices over a few draws.

    Quotes press harder on a wing in some draws than at the mode. The mean curvature allows for
    that, so trajectories can take longer steps.
    """
    model = fit.model
    noise = given.quadratic.noise
    likelihood = model.without_priors()
    normals = np.random.default_rng(0).standard_normal(
        (thresholds.CURVATURE_DRAWS // 2, model.free_knots)
    )
    # These draws lie a little off the sheet, so their own residuals would look like outliers.
    residuals = probe_at(model, fit.mode.f, noise).residuals

    def curvature_at(point: NDArray) -> NDArray:
        x = shear.forward(point)
        line = linearise(likelihood, warp.forward(x), residuals, noise, np.float64(CAUTION))
        scaled = np.asarray(line.curvature) * warp.slope(x)
        scaled *= warp.slope(x)[:, None] / thresholds.CURVATURE_DRAWS
        return shear.pulled_back(scaled, point)

    def summed(some: NDArray) -> NDArray:
        return sum(map(curvature_at, some))  # type: ignore[return-value]

    offsets = thresholds.CURVATURE_REACH * given.colour(normals)
    line = jax.device_get(fit.line)
    curvature = np.add(*map_in_threads(summed, (given.mean + offsets, given.mean - offsets)))
    # The Gaussian keeps its mean.
    gradient = line.gradient + (curvature - line.curvature) @ (given.mean - line.point)
    return jax.device_put(line._replace(curvature=curvature, gradient=gradient))


def _design(root: Float[NDArray, "z z"]) -> Float[NDArray, "points z"]:
    """Return offsets of z where the posterior lies: both ways along the axes of random frames."""
    rng = np.random.default_rng(0)
    frames = [np.linalg.qr(rng.standard_normal(root.shape))[0] for _ in range(thresholds.FRAMES)]
    offsets = thresholds.DESIGN_WIDTH * np.sqrt(len(root)) * np.vstack(frames) @ root.T
    return np.r_[offsets, -offsets]


def _follow_z(
    model: LatentModel, line: Linearisation, given: Conditional, terms: Terms, points: NDArray
) -> Float[NDArray, "terms parts free"]:
    """Regress the shift, the log scales and the mixing on the terms, over `points` of z.

    Those three are the result's parts, in that order.
    """
    size = len(given.factor)

    def measured(z: NDArray) -> NDArray:
        there = conditional_at(model, line, z)
        shift = (there.mean - given.mean)[:size] @ given.factor
        return np.vstack([shift, *local_change(given.factor, there.factor, model.columns)])

    found = np.array(map_in_threads(measured, points))
    is_usable = np.isfinite(found).all(axis=(1, 2))
    design = terms.at(points[is_usable], np)
    penalty = np.diag(np.repeat([1e-6, thresholds.SQUARES_PENALTY], points.shape[1]))
    return np.tensordot(np.linalg.solve(design.T @ design + penalty, design.T), found[is_usable], 1)
