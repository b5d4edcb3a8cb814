"""The transport: a fixed map from coordinates u, in which the posterior is nearly standard normal.

u has a part c for the hyperparameters and a part eta for the surface:

    z = centre + root @ c
    f = warp(shear(mean + (shift(z) + mix(z, scale(z) * eta)) @ basis))

The basis whitens the linearised model's posterior of the surface. The shift, the scales and the
mixing follow that posterior as z moves, so z carries the surface with it. The warp and the shear
flatten the curved sheet on which tight quotes hold the surface. The map's Jacobian is exact, so its
errors only slow the chains.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Float32

from lvgp.arrays import AnyArray, NDArray
from lvgp.gp.products import combine
from lvgp.inference.laplace.warp import Warp
from lvgp.inference.mcmc.transport.mixing import NEIGHBOURS, mix, unmix
from lvgp.inference.mcmc.transport.shear import Shear
from lvgp.inference.target import LatentModel, Position

_REFINEMENTS = 3
"""Passes through the rounded inverse of the basis. Each gains about four digits."""


class Terms(NamedTuple):
    """The functions of z in which the shift, the log scales and the mixing are linear.

    A hyperparameter is a sigmoid of its entry of z, and acts through products and powers. So these
    are the logarithm of that sigmoid, in spans from the centre, and its square.
    """

    centre: Float[AnyArray, " z"]
    span: Float[AnyArray, " z"]

    @classmethod
    def around(cls, z: NDArray, span: NDArray) -> "Terms":
        """Return the terms that are zero at `z`, and about one at a `span` from it."""
        below, centre, above = (_log_sigmoid(z + side * span, np) for side in (-1, 0, 1))
        return cls(centre, (above - below) / 2)

    def at(self, z: AnyArray, xp: ModuleType) -> AnyArray:
        """Evaluate all terms at `z`."""
        spans = (_log_sigmoid(z, xp) - self.centre) / self.span
        # The square is one at one span, and levels off so that far tails keep a sane scale.
        return xp.concatenate([spans, 5 * spans**2 / (4 + spans**2)], axis=-1)


def _log_sigmoid(z: AnyArray, xp: ModuleType) -> AnyArray:
    return -xp.logaddexp(0.0, -z)


class Transport(NamedTuple):
    """The map's arrays. They are fitted in NumPy, and then moved to the devices.

    They are zero for the knots that are padding, which stay where they are.
    """

    warp: Warp
    shear: Shear
    centre: Float[AnyArray, " z"]
    root: Float[AnyArray, "z z"]
    inverse_root: Float[AnyArray, "z z"]
    terms: Terms
    mean: Float[AnyArray, " knots"]
    shifts: Float[AnyArray, "terms knots"]  # The weights of the terms in each coordinate's shift,
    log_scales: Float[AnyArray, "terms knots"]  # in the log of its scale,
    mixing: Float32[AnyArray, "terms neighbours rows columns"]  # and in its neighbours' shares.
    basis: Float32[AnyArray, "knots knots"]  # One direction in each row.
    inverse_basis: Float32[AnyArray, "knots knots"]  # Up to rounding.
    is_free: Float[AnyArray, " coordinates"]  # Zero for the entries of u that are padding.

    @classmethod
    def blank(cls, model: LatentModel) -> "Transport":
        """Return zeros of the right shapes, for which a sampler can be compiled ahead."""
        z = np.zeros(model.num_hyperparameters)
        f = np.zeros(model.initial.size)
        small = np.outer(z, z)
        large = np.zeros((f.size, f.size), np.float32)
        weights = np.zeros((2 * z.size, f.size))
        grid = (f.size // model.columns, model.columns)
        return cls(
            warp=Warp(f, f),
            shear=Shear.none(f.size),
            centre=z,
            root=small,
            inverse_root=small,
            terms=Terms(z, z),
            mean=f,
            shifts=weights,
            log_scales=weights,
            mixing=np.zeros((len(weights), len(NEIGHBOURS), *grid), np.float32),
            basis=large,
            inverse_basis=large,
            is_free=np.r_[z, f],
        )

    def widened(self) -> "Transport":
        """Return the same map with its bases in float64, for plain matrix products."""
        bases = self.basis.astype(float), self.inverse_basis.astype(float)
        return self._replace(basis=bases[0], inverse_basis=bases[1])

    def _given(self, z: AnyArray, xp: ModuleType) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return the shift, the log scales and the weights of the mixing."""
        terms = self.terms.at(z, xp)
        # Any weights give a Jacobian of one, so their rounding costs no accuracy.
        mixing = terms.astype(self.mixing.dtype) @ self.mixing.reshape(len(terms), -1)
        return terms @ self.shifts, terms @ self.log_scales, mixing.reshape(self.mixing.shape[1:])

    def unfold(self, u: AnyArray) -> tuple[Position, AnyArray]:
        """Return the position at u, and the map's log Jacobian up to a constant."""
        c, eta = jnp.split(u, [self.centre.size])
        z = self.centre + self.root @ c
        shift, log_scales, mixing = self._given(z, jnp)
        along = shift + mix(mixing, jnp.exp(log_scales) * eta, jnp)
        x = self.shear.forward(self.mean + combine(along, self.basis))
        return Position(self.warp.forward(x), z), jnp.sum(log_scales + jnp.log(self.warp.slope(x)))

    def fold(self, position: Position) -> AnyArray:
        """Return the coordinates of a position."""
        offset = self.shear.inverse(self.warp.inverse(position.f)) - self.mean

        def refine(_: int, along: AnyArray) -> AnyArray:
            return along + combine(offset - combine(along, self.basis), self.inverse_basis)

        along = jax.lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(offset))
        shift, log_scales, mixing = self._given(position.z, jnp)
        eta = unmix(mixing, along - shift) * jnp.exp(-log_scales)
        return jnp.concatenate([self.inverse_root @ (position.z - self.centre), eta])

    def excess(self, model: LatentModel, u: AnyArray) -> AnyArray:
        """Return the posterior's log density of u, less the standard normal's. It may be NaN."""
        (f, z), log_jacobian = self.unfold(u)
        log_prior = model.prior(z).log_density(f) - z @ z / 2
        log_likelihood = model.log_density(model.residuals(f), model.noise(z))
        return log_likelihood + log_prior + log_jacobian + (self.is_free * u) @ u / 2

    def dispersed(self, rng: np.random.Generator, count: int, width: float) -> Position:
        """Draw starting positions in NumPy, from coordinates whose sd is `width`."""
        own: Transport = jax.device_get(self)
        u = width * rng.standard_normal((count, len(own.is_free)))
        c, eta = np.split(u, [own.centre.size], axis=1)
        z = own.centre + c @ own.root.T
        along = np.empty_like(eta)
        for chain in range(count):
            shift, log_scales, mixing = own._given(z[chain], np)
            along[chain] = shift + mix(mixing, np.exp(log_scales) * eta[chain], np)
        return Position(own.warp.forward(own.shear.forward(own.mean + along @ own.basis)), z)
