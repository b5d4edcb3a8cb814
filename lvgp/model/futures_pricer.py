"""From knot values to the time values of options on futures, with one solve for each future."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from lvgp.arrays import AnyArray, NDArray
from lvgp.model.knots import Knots, link
from lvgp.model.pricer import Pricer
from lvgp.model.sizes import mesh_width, pad, strike_reach
from lvgp.options.model import ModelSettings
from lvgp.pricing.mesh import Readout, readout, sinh_mesh, step_times, time_mesh
from lvgp.pricing.scheme import march_in_numpy
from lvgp.pricing.sensitivity import QuoteWeights
from lvgp.pricing.solver import march, read


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FuturesPricer(Pricer):
    """A pricer that solves all futures side by side, each over one unit of time.

    The first axis of `basis`, and each contract's `step`, count futures and not steps.
    """

    lives: Float[NDArray, " futures"]  # In trading time.
    rows: Int[NDArray, " futures"]  # The row of knots that each future follows.

    def time_values(self, f: Float[AnyArray, " knots"]) -> Float[AnyArray, " contracts"]:
        def at_expiry(variance: AnyArray) -> AnyArray:
            each_step = jnp.tile(variance, (len(self.times.duration), 1))
            return march(self.strikes, self.times, each_step)[-1]

        grid = self.held(f).reshape(-1, self.columns)
        latent = jnp.einsum("fnc,fc->fn", self.basis, grid[self.rows])
        variances = self.lives[:, None] * self._variance(latent)
        return read(jax.vmap(at_expiry)(variances), self.contracts)

    def _values_in_numpy(self, grid: NDArray) -> NDArray:
        latent = (self.basis @ grid[self.rows, :, None])[..., 0]
        variances = [self.lives * link(self.link, latent.T) ** 2] * len(self.times.duration)
        return march_in_numpy(self.strikes, self.times, variances, len(self.lives))[-1].T

    def normal_equations(self, f: AnyArray, weights: QuoteWeights) -> tuple[AnyArray, AnyArray]:
        """Return J'WJ and J'Wr, where J is the Jacobian of the scaled prices in the knots.

        A quote depends on its own row alone, so one tangent moves a column in every row.
        """
        count = f.size // self.columns
        row = self.rows[self.contracts.step]
        tangents = jnp.tile(jnp.eye(self.columns), (1, count))
        slopes = jax.vmap(lambda move: jax.jvp(self.time_values, (f,), (move,))[1])(tangents).T
        scaled = weights.gain[:, None] * slopes
        jacobian = scaled - weights.autocorrelation[:, None] * jnp.roll(scaled, 1, axis=0)
        outer = (weights.curvature[:, None] * jacobian)[:, :, None] * jacobian[:, None]
        blocks = jax.ops.segment_sum(outer, row, count)
        gradient = jax.ops.segment_sum(weights.gradient[:, None] * jacobian, row, count)
        matrix = jnp.einsum("rs,rab->rasb", jnp.eye(count), blocks)
        return matrix.reshape(f.size, f.size), gradient.ravel()

    def padded(self, *, rows: int, stops: int, steps: int, contracts: int) -> "FuturesPricer":
        return replace(
            self,
            stops=stops,
            limits=None if self.limits is None else pad(self.limits, rows * self.columns),
            basis=pad(self.basis, stops, axis=0),
            contracts=Readout(*(pad(part, contracts) for part in self.contracts)),
            lives=pad(self.lives, stops),
            rows=pad(self.rows, stops),
        )


def build_futures_pricer(
    knots: Knots,
    time: NDArray,
    log_moneyness: NDArray,
    settings: ModelSettings,
    refinement: int = 1,
) -> FuturesPricer:
    """Build the pricer of the fitted quotes, on a mesh `refinement` times the base."""
    lives, future = np.unique(time, return_inverse=True)
    mesh = sinh_mesh(*strike_reach(knots), mesh_width(knots), settings.mesh_nodes * refinement)
    times = step_times(np.ones(1), settings.mesh_steps * refinement, refinement)
    limits = knots.limits(settings.link)
    return FuturesPricer(
        settings.link,
        len(lives),
        knots.shape[1],
        mesh,
        time_mesh(times, np.ones(1), np.zeros(len(times) - 1, int)),
        knots.stencil(lives[:, None], mesh.log_moneyness[None]).dense(knots.shape[1]),
        readout(mesh, future, np.exp(log_moneyness)),
        None if limits is None else limits.reshape(2, -1),
        lives,
        knots.row_of(lives),
    )
