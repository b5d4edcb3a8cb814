"""NumPyro's NUTS on the NumPyro program itself, in coordinates that the Laplace fit whitens.

The surface is whitened afresh at each z, at the cost of a factorisation a leapfrog step. With one
linear map for all z, tight quotes leave a thin curved sheet on which trajectories diverge.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpyro.infer import NUTS
from numpyro.infer.util import log_density

from lvgp.arrays import AnyArray, Operand
from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.laplace.linearised import Linearisation
from lvgp.inference.laplace.traced import condition
from lvgp.inference.laplace.warp import Warp
from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.adaptation import next_step_size
from lvgp.inference.mcmc.kernel import (
    Info,
    LatentKernel,
    Scheme,
    WithoutFallback,
    one_chain_at_a_time,
)
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.target import LatentModel, Position
from lvgp.untyped import PyTree


class Preconditioner(NamedTuple):
    """Coordinates u in which the Laplace approximation is standard normal.

    z is `centre + root @` the first entries of u. The rest whiten the surface at that z.
    """

    centre: Float[AnyArray, " z"]
    root: Float[AnyArray, "z z"]
    line: Linearisation
    warp: Warp

    @classmethod
    def from_laplace(cls, fit: Laplace) -> "Preconditioner":
        return cls(fit.peaks[0].z, fit.peaks[0].root, fit.line, fit.warp())


class PreconditionedNUTS(LatentKernel):
    """NUTS, as a check on lvgp's own samplers, with which it shares no move."""

    def __init__(self, model: LatentModel, coordinates: Preconditioner, step_size: Operand) -> None:
        super().__init__(model, sites=False)
        self.coordinates = coordinates
        self._nuts = NUTS(
            potential_fn=self._potential,
            step_size=step_size,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=7,
        )

    def _unfold(self, u: AnyArray) -> tuple[Position, AnyArray]:
        """Return the position at u, and the log Jacobian of the site `whitened` in u."""
        coordinates = self.coordinates
        split = self.model.num_hyperparameters
        z = coordinates.centre + coordinates.root @ u[:split]
        given = condition(self.model, self.coordinates.line, z)
        x = given.mean + given.colour(u[split:])
        stretch = jnp.log(coordinates.warp.slope(x) / jnp.diagonal(given.factor)).sum()
        return Position(coordinates.warp.forward(x), z), stretch + given.prior_precision.log_det / 2

    def _potential(self, u: AnyArray) -> AnyArray:
        """Return minus the NumPyro program's log density, in the coordinates u."""
        (f, z), log_jacobian = self._unfold(u)
        sites = {"z": z, "whitened": self.model.prior(z).whiten(f)}
        return -log_density(self.model, (), {}, sites)[0] - log_jacobian

    def disperse(self, key: AnyArray) -> Position:
        size = self.coordinates.centre.size + self.coordinates.line.point.size
        return self._unfold(jax.random.normal(key, (size,)))[0]

    def start(self, position: Position) -> PyTree:
        coordinates = self.coordinates
        given = condition(self.model, self.coordinates.line, position.z)
        hypers = jnp.linalg.solve(coordinates.root, position.z - coordinates.centre)
        surface = given.whiten(coordinates.warp.inverse(position.f) - given.mean)
        return self._nuts.init(jax.random.key(0), 0, jnp.concatenate([hypers, surface]), (), {})

    def step(
        self, key: AnyArray, position: Position, cache: PyTree
    ) -> tuple[Position, PyTree, Info]:
        @one_chain_at_a_time
        def transition(key: AnyArray, state: PyTree) -> tuple[Position, PyTree]:
            state = self._nuts.sample(state._replace(rng_key=key), (), {})
            return self._unfold(state.z)[0], state

        position, state = transition(key, cache)
        return (
            position,
            state,
            Info(state.num_steps.astype(int), ~state.diverging, state.accept_prob),
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nuts(WithoutFallback):
    """NumPyro's NUTS, as a check on the others."""

    coordinates: Preconditioner
    step_size: np.float64
    name = "nuts"
    warmup = thresholds.NUTS_WARMUP

    def kernel(self, model: LatentModel) -> LatentKernel:
        return PreconditionedNUTS(model, self.coordinates, self.step_size)

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> Scheme:
        return Nuts(self.coordinates, next_step_size(float(self.step_size), windows[-1]))
