"""The transport: a fixed map from coordinates u, in which the posterior is nearly standard normal.

u has a part c for the hyperparameters and a part eta for the surface:

    z = centre + root @ c
    f = warp(shear(mean + (shift(z) + scale(z) * eta) @ basis))

The basis whitens the linearised model's posterior of the surface. The shifts and scales follow that
posterior as z moves, so z carries the surface with it. The warp and the shear flatten the curved
sheet on which tight quotes hold the surface. The map's Jacobian is exact, so its errors only slow
the chains.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Float32

from lvgp.inference.laplace.warp import Warp
from lvgp.inference.mcmc.basis import combine
from lvgp.inference.mcmc.shear import Shear
from lvgp.inference.target import LatentModel, Position

Values = Array | np.ndarray
"""A transport is fitted in NumPy, and then moved to the devices."""
_REFINEMENTS = 3
"""Passes through the rounded inverse of the basis. Each gains at least four digits."""


class Transport(NamedTuple):
    """Its arrays are zero for the knots that are padding, which stay where they are."""

    warp: Warp
    shear: Shear
    centre: Float[Values, " z"]
    root: Float[Values, "z z"]
    inverse_root: Float[Values, "z z"]
    span: Float[Values, " z"]  # How far from the centre the shifts and scales were measured.
    mean: Float[Values, " knots"]
    shifts: Float[Values, "terms knots"]  # The weights of `terms` in each coordinate's shift,
    log_scales: Float[Values, "terms knots"]  # and in the log of its scale.
    basis: Float32[Values, "knots knots"]  # One direction in each row.
    inverse_basis: Float32[Values, "knots knots"]  # Up to rounding.
    is_free: Float[Values, " coordinates"]  # Zero for the entries of u that are padding.

    @classmethod
    def blank(cls, hyperparameters: int, knots: int) -> "Transport":
        """Return zeros of the right shapes, for which a sampler can be compiled ahead."""
        z, f = np.zeros(hyperparameters), np.zeros(knots)
        small, large = np.zeros((hyperparameters,) * 2), np.zeros((knots, knots), np.float32)
        terms = np.zeros((2 * hyperparameters, knots))
        return cls(
            warp=Warp(f, f),
            shear=Shear.none(knots),
            centre=z,
            root=small,
            inverse_root=small,
            span=z,
            mean=f,
            shifts=terms,
            log_scales=terms,
            basis=large,
            inverse_basis=large,
            is_free=np.r_[z, f],
        )

    def terms(self, z: Values) -> Float[Array, " terms"]:
        """Return each entry of z in spans from the centre, and then their squares."""
        return _terms((z - self.centre) / self.span, jnp)

    def unfold(self, u: Array) -> tuple[Position, Array]:
        """Return the position at u, and the map's log Jacobian up to a constant."""
        c, eta = jnp.split(u, [self.centre.size])
        z = self.centre + self.root @ c
        terms = self.terms(z)
        log_scales = terms @ self.log_scales
        along = terms @ self.shifts + jnp.exp(log_scales) * eta
        x = self.shear.forward(self.mean + combine(along, self.basis))
        return Position(self.warp.forward(x), z), jnp.sum(log_scales + jnp.log(self.warp.slope(x)))

    def fold(self, position: Position) -> Array:
        """Return the coordinates of a position."""
        terms = self.terms(position.z)
        offset = self.shear.inverse(self.warp.inverse(position.f)) - self.mean

        def refine(_: int, along: Array) -> Array:
            return along + combine(offset - combine(along, self.basis), self.inverse_basis)

        along = jax.lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(offset))
        eta = (along - terms @ self.shifts) * jnp.exp(-terms @ self.log_scales)
        return jnp.concatenate([self.inverse_root @ (position.z - self.centre), eta])

    def excess(self, model: LatentModel, u: Array) -> Array:
        """Return the posterior's log density of u, less the standard normal's. It may be NaN."""
        (f, z), log_jacobian = self.unfold(u)
        prior = model.prior(z)
        precision, offset = prior.precision(), f - prior.mean
        log_prior = (precision.log_det - offset @ precision.times(offset) - z @ z) / 2
        log_likelihood = model.log_density(model.residuals(f), model.noise(z))
        return log_likelihood + log_prior + log_jacobian + (self.is_free * u) @ u / 2

    def dispersed(self, rng: np.random.Generator, count: int, width: float) -> Position:
        """Draw starting positions in NumPy, from coordinates whose sd is `width`."""
        own = jax.device_get(self)
        c, eta = np.split(
            width * rng.standard_normal((count, len(own.is_free))), [own.span.size], 1
        )
        z = own.centre + c @ own.root.T
        terms = _terms((z - own.centre) / own.span, np)
        along = terms @ own.shifts + np.exp(terms @ own.log_scales) * eta
        return Position(own.warp.forward(own.shear.forward(own.mean + along @ own.basis)), z)


def _terms(spans: Any, xp: Any) -> Any:
    """The square is one at one span, and levels off so that far tails keep a sane scale."""
    return xp.concatenate([spans, 5 * spans**2 / (4 + spans**2)], axis=-1)
