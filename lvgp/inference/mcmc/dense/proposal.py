"""A heavy-tailed mixture from which the hyperparameters are proposed."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import softmax

from lvgp.inference.laplace.optimise import Peak
from lvgp.inference.mcmc.dense import thresholds

_COMPONENTS = 4


class Proposal(NamedTuple):
    """Student-t components: one on each peak of the marginal, and a wide one on the first."""

    log_weights: Any
    centres: Any
    roots: Any
    inverse_roots: Any

    @classmethod
    def from_peaks(cls, peaks: Sequence[Peak]) -> "Proposal":
        # Repeating peaks gives every mixture one shape, and so one compiled kernel.
        index = [i % len(peaks) for i in range(_COMPONENTS - 1)]
        # Minor peaks get more than their share, or a chain that reached one would stay there.
        weights = softmax(
            [0.5 * peaks[i].log_mass for i in index] - np.log(np.bincount(index)[index])
        )
        weights = np.r_[thresholds.WIDE_SHARE, (1 - thresholds.WIDE_SHARE) * weights]
        centres, roots = (np.array(x) for x in ([p.z for p in peaks], [p.root for p in peaks]))
        return cls.on(np.log(weights), centres[index], roots[index], np)

    @classmethod
    def on(cls, log_weights: Any, centres: Any, roots: Any, xp: ModuleType) -> "Proposal":
        """With the wide component put before those given."""
        roots = xp.concatenate([thresholds.WIDE_SCALE * roots[:1], roots])
        return cls(log_weights, xp.concatenate([centres[:1], centres]), roots, xp.linalg.inv(roots))

    @property
    def degrees(self) -> int:
        """In many dimensions a heavy tail wastes most draws, at the wrong radius."""
        return max(10, 2 * (self.centres.shape[1] - 1))

    def sample(self, key: Array) -> Array:
        component_key, normal_key = jax.random.split(key)
        component = jax.random.categorical(component_key, self.log_weights)
        normals = jax.random.normal(normal_key, (self.centres.shape[1] + self.degrees,))
        student = normals[self.degrees :] / jnp.sqrt(jnp.mean(normals[: self.degrees] ** 2))
        return jnp.asarray(self.centres)[component] + jnp.asarray(self.roots)[component] @ student

    def propose(self, key: Array, z: Array, local_share: float) -> tuple[Array, Array]:
        """A fresh draw or a short step from z, and the log odds of proposing the way back."""
        jump_key, walk_key, choice_key = jax.random.split(key, 3)
        local = jax.random.uniform(choice_key) < local_share
        walk = thresholds.LOCAL_STEP * self.roots[1] @ jax.random.normal(walk_key, z.shape)
        new = jnp.where(local, z + walk, self.sample(jump_key))
        return new, jnp.where(local, 0, self.log_density(z) - self.log_density(new))

    def log_density(self, z: Array) -> Array:
        """Up to a constant."""
        whitened = jnp.einsum("cij,cj->ci", self.inverse_roots, z[None] - self.centres)
        log_scale = jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        shape = -(self.degrees + z.size) / 2 * jnp.log1p((whitened**2).sum(axis=1) / self.degrees)
        return jax.nn.logsumexp(self.log_weights - log_scale + shape)
