"""Fit the transport to the Laplace approximation. This is dense algebra, done once in NumPy."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.laplace.linearised import (
    CAUTION,
    Conditional,
    Linearisation,
    conditional_at,
    linearise,
    probe_at,
    quadratic,
)
from lvgp.inference.laplace.warp import Warp, fit_warp
from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.shear import Shear, fit_shear
from lvgp.inference.mcmc.transport import Transport
from lvgp.runtime import side_by_side

Square = Float[np.ndarray, "free free"]


class _Neighbour(NamedTuple):
    """The linearised model where one entry of z has moved by one span."""

    prior_precision: Any
    noise: float
    gradient: Float[np.ndarray, " free"]  # Of its log density, at the centre's mean surface.


def fit_transport(fit: Laplace) -> Transport:
    """Expand the linearised model's posterior of the surface about the likeliest z."""
    model, size, padding = fit.model, fit.model.free_knots, len(fit.mode.f) - fit.model.free_knots
    centre, covariance = fit.moments_of_z()
    root = np.linalg.cholesky(covariance)
    at_mode = conditional_at(model, fit.line, centre)
    warp = fit_warp(model, fit.mode.f, at_mode)
    shear = fit_shear(fit, warp, at_mode)
    line = _averaged_line(fit, warp, shear, at_mode)
    given = conditional_at(model, line, centre)
    span = thresholds.SPAN * np.linalg.norm(root, axis=1)

    def neighbour(z: np.ndarray) -> _Neighbour:
        found = jax.device_get(quadratic(model, line, z, np.float64(0)))
        gradient = found.gradient - found.precision @ (given.mean - np.asarray(line.point))
        return _Neighbour(found.prior_precision.leading(size), found.noise, gradient[:size])

    neighbours = side_by_side(neighbour, centre + np.vstack([np.diag(span), -np.diag(span)]))
    whiten = lapack.dtrtri(given.factor, lower=True)[0]
    direction = root @ _strongest_direction(given, whiten, neighbours, root / span[:, None]) / 2
    above, below = (
        np.asarray(quadratic(model, line, z, np.float64(0)).precision)[:size, :size]
        for z in (centre + direction, centre - direction)
    )
    half = blas.dtrmm(1.0, whiten, (above - below).T, lower=True)
    rotation = np.linalg.eigh(blas.dtrmm(1.0, whiten, half, side=1, lower=True, trans_a=True))[1]
    basis = blas.dtrmm(1.0, whiten, rotation, lower=True, trans_a=True).T
    shifts, log_scales = _shifts_and_scales(given, basis, neighbours)

    inverse_basis = blas.dtrmm(1.0, given.factor, rotation, lower=True)
    return Transport(
        warp=warp,
        shear=shear,
        centre=centre,
        root=root,
        inverse_root=np.linalg.inv(root),
        span=span,
        mean=given.mean,
        shifts=np.pad(shifts, [(0, 0), (0, padding)]),
        log_scales=np.pad(log_scales, [(0, 0), (0, padding)]),
        basis=np.pad(basis.astype(np.float32, order="C"), (0, padding)),
        inverse_basis=np.pad(inverse_basis.astype(np.float32, order="C"), (0, padding)),
        is_free=np.r_[np.ones(len(centre) + size), np.zeros(padding)],
    )


def _averaged_line(fit: Laplace, warp: Warp, shear: Shear, given: Conditional) -> Linearisation:
    """Give the mode's linearisation the mean curvature of the warped prices over a few draws.

    Quotes press harder on a wing in some draws than at the mode. The mean curvature allows for
    that, so trajectories can take longer steps.
    """
    model, noise = fit.model, given.quadratic.noise
    normals = np.random.default_rng(0).standard_normal(
        (thresholds.CURVATURE_DRAWS // 2, model.free_knots)
    )
    # These draws lie a little off the sheet, so their own residuals would look like outliers.
    residuals = probe_at(model, fit.mode.f, noise).residuals

    def curvature_at(point: np.ndarray) -> np.ndarray:
        x = shear.forward(point)
        line = linearise(model, warp.forward(x), residuals, noise, np.float64(CAUTION))
        scaled = np.asarray(line.curvature) * warp.slope(x)
        scaled *= warp.slope(x)[:, None] / thresholds.CURVATURE_DRAWS
        return shear.pulled_back(scaled, point)

    def summed(points: np.ndarray) -> np.ndarray:
        return sum(map(curvature_at, points))  # type: ignore[return-value]

    offsets, line = thresholds.CURVATURE_REACH * given.colour(normals), jax.device_get(fit.line)
    curvature = np.add(*side_by_side(summed, (given.mean + offsets, given.mean - offsets)))
    # The Gaussian keeps its mean.
    gradient = line.gradient + (curvature - line.curvature) @ (given.mean - line.point)
    return jax.device_put(line._replace(curvature=curvature, gradient=gradient))


def _strongest_direction(
    given: Conditional, whiten: Square, neighbours: list[_Neighbour], spans_per_unit: np.ndarray
) -> np.ndarray:
    """Return the unit direction of c along which the basis must follow the posterior's precision.

    Only scalings along the basis can follow z. A change that scales the whole prior, or the whole
    likelihood, is nearly such a scaling in any basis. So this is the direction in which the
    precision changes most in other ways, as random vectors measure it.
    """
    size, count = len(whiten), len(neighbours) // 2
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (thresholds.PROBES, size))
    offsets = probes @ whiten

    def whitened(precision: Any) -> np.ndarray:
        return (precision.times(offsets) @ whiten.T).ravel()

    priors = np.array([whitened(x.prior_precision) for x in neighbours])
    changes = (priors[:count] - priors[count:]).T @ spans_per_unit
    scalings = np.c_[probes.ravel(), whitened(given.quadratic.prior_precision.leading(size))]
    changes -= scalings @ np.linalg.lstsq(scalings, changes)[0]
    return np.linalg.eigh(changes.T @ changes)[1][:, -1]


def _shifts_and_scales(
    given: Conditional, basis: Square, neighbours: list[_Neighbour]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of `Transport.terms` that reproduce each neighbour, axis by axis."""
    basis = np.ascontiguousarray(basis)

    def prior_share(precision: Any) -> np.ndarray:
        return np.einsum("ij,ij->i", precision.times(basis), basis)

    # At the centre, the prior's precision and the likelihood's add up to one along each direction.
    central = given.quadratic
    likelihood_share = (1 - prior_share(central.prior_precision.leading(len(basis)))).clip(0, 1)

    def measured(at: _Neighbour) -> np.ndarray:
        precision = prior_share(at.prior_precision)
        precision += likelihood_share * (central.noise / at.noise) ** 2
        return np.array([basis @ at.gradient / precision, -np.log(precision) / 2])

    above, below = np.split(np.array(side_by_side(measured, neighbours)), 2)
    weights = np.concatenate([above - below, above + below]) / 2
    return weights[:, 0], weights[:, 1]
