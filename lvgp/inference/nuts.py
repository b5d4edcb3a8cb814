"""NumPyro's NUTS on the NumPyro program itself, in coordinates that the Laplace fit whitens."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer import NUTS
from numpyro.infer.util import log_density

from lvgp.inference.kernel import Info, LatentKernel, one_chain_at_a_time
from lvgp.inference.laplace import Laplace
from lvgp.inference.linearised import Conditional
from lvgp.inference.target import LatentModel, Position


class Preconditioner(NamedTuple):
    """The sites (z, whitened) are `centre + root @ u`. The map is linear, so it is exact."""

    centre: Any
    root: Any
    inverse_root: Any
    step_size: Any

    @classmethod
    def from_laplace(cls, fit: Laplace) -> "Preconditioner":
        z, hyper_root = fit.peaks[0].z, fit.peaks[0].root

        def whitened(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return jax.device_get(_whitened_conditional(fit.model, fit.conditional(z), z))

        mean, surface_root = whitened(z)
        shifts = [(whitened(z + 0.1 * step)[0] - mean) / 0.1 for step in hyper_root.T]
        root = np.block(
            [[hyper_root, np.zeros((len(z), len(mean)))], [np.array(shifts).T, surface_root]]
        )
        return cls(np.r_[z, mean], root, np.linalg.inv(root), np.float64(0.05))


@jax.jit
def _whitened_conditional(model: LatentModel, given: Conditional, z: Array) -> tuple[Array, Array]:
    prior = model.prior(z)
    offsets = given.colour(jnp.eye(given.mean.size)).T
    return prior.whiten(given.mean), jax.lax.map(lambda e: prior.whiten(prior.mean + e), offsets).T


class PreconditionedNUTS(LatentKernel):
    """An independent check: it shares no step with the slice samplers."""

    def __init__(self, model: LatentModel, tuning: Preconditioner, *, sites: bool = True) -> None:
        super().__init__(model, sites=sites)
        self.tuning = tuning
        self._nuts = NUTS(
            potential_fn=lambda u: -log_density(model, (), {}, self._sites_at(u))[0],
            step_size=tuning.step_size,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=8,
        )

    def _sites_at(self, u: Array) -> dict[str, Array]:
        point, split = self.tuning.centre + self.tuning.root @ u, self.model.num_hyperparameters
        return {"z": point[:split], "whitened": point[split:]}

    def _position(self, u: Array) -> Position:
        sites = self._sites_at(u)
        return Position(self.model.prior(sites["z"]).colour(sites["whitened"]), sites["z"])

    def disperse(self, key: Array) -> Position:
        return self._position(jax.random.normal(key, self.tuning.centre.shape))

    def start(self, position: Position) -> Any:
        point = jnp.concatenate([position.z, self.model.prior(position.z).whiten(position.f)])
        u = self.tuning.inverse_root @ (point - self.tuning.centre)
        return self._nuts.init(jax.random.key(0), 0, u, (), {})

    def step(self, key: Array, position: Position, cache: Any) -> tuple[Position, Any, Info]:
        @one_chain_at_a_time
        def transition(key: Array, state: Any) -> tuple[Position, Any]:
            state = self._nuts.sample(state._replace(rng_key=key), (), {})
            return self._position(state.z), state

        position, state = transition(key, cache)
        return (
            position,
            state,
            Info(state.num_steps.astype(int), ~state.diverging, state.accept_prob),
        )
