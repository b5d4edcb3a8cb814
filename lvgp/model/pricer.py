"""From knot values to the time values of a fixed list of contracts."""

from dataclasses import dataclass, field, replace
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lvgp.arrays import AnyArray, NDArray, SameArray
from lvgp.model.knots import Knots, link
from lvgp.model.limits import Limits, held_within
from lvgp.model.prior import STATIC
from lvgp.model.sizes import mesh_width, pad, strike_reach
from lvgp.options.model import ModelSettings
from lvgp.pricing.mesh import (
    Readout,
    StrikeMesh,
    TimeMesh,
    readout,
    sinh_mesh,
    step_times,
    time_mesh,
)
from lvgp.pricing.scheme import march_in_numpy
from lvgp.pricing.sensitivity import QuoteWeights, normal_equations
from lvgp.pricing.solver import march, read


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pricer:
    """The meshes of one chain, with the maps from the knots and to the contracts."""

    link: str = field(metadata=STATIC)
    stops: int = field(metadata=STATIC)  # Distinct maturities of contracts and rows.
    columns: int = field(metadata=STATIC)
    strikes: StrikeMesh  # The mesh in log moneyness.
    times: TimeMesh
    basis: Float[NDArray, "steps nodes columns"]  # The weights of each step's row of knots.
    contracts: Readout
    limits: Limits

    def held(self, f: SameArray, xp: ModuleType = jnp) -> SameArray:
        """Return the knot values that are interpolated: the process's, within their limits."""
        return held_within(self.limits, f, xp)

    def time_values(self, f: Float[AnyArray, " knots"]) -> Float[AnyArray, " contracts"]:
        """Return the contracts' time values, over D F, for the knot values `f`."""
        variance = self._variance(self._on_mesh(self.held(f)))
        return read(march(self.strikes, self.times, variance), self.contracts)

    def time_values_in_numpy(self, f: NDArray) -> NDArray:
        """Return `time_values` in NumPy, where a few solves would not repay compiling."""
        own = jax.device_get(self)
        values = own._values_in_numpy(own.held(np.asarray(f), np).reshape(-1, self.columns))
        return own.contracts.read(values)

    def _values_in_numpy(self, grid: NDArray) -> Float[NDArray, "steps nodes"]:
        """Solve in NumPy, for knot values by row and column."""
        variances = link(self.link, self.basis @ grid[self.times.row, :, None]) ** 2
        return march_in_numpy(self.strikes, self.times, variances, 1)[..., 0]

    def normal_equations(self, f: AnyArray, weights: QuoteWeights) -> tuple[AnyArray, AnyArray]:
        """Return J'WJ and J'Wr, where J is the Jacobian of the scaled prices in the knots."""
        held, response = jax.jvp(self.held, (f,), (jnp.ones_like(f),))
        latent = self._on_mesh(held)
        variance, slope = jax.jvp(self._variance, (latent,), (jnp.ones_like(latent),))
        by_step = response.reshape(-1, self.columns)[self.times.row]
        tangent = slope[..., None] * self.basis * by_step[:, None]
        meshes = self.strikes, self.times, self.contracts
        return normal_equations(
            *meshes, variance, tangent, weights, self.stops, f.size // self.columns
        )

    def _on_mesh(self, f: AnyArray) -> Float[AnyArray, "steps nodes"]:
        """Interpolate knot values to each step's nodes."""
        grid = f.reshape(-1, self.columns)
        rows = jax.nn.one_hot(self.times.row, len(grid), dtype=f.dtype) @ grid
        return jnp.einsum("snc,sc->sn", self.basis, rows)

    def _variance(self, latent: AnyArray) -> AnyArray:
        return link(self.link, latent, jnp) ** 2

    def padded(self, *, rows: int, stops: int, steps: int, contracts: int) -> "Pricer":
        """Return the same pricer with larger arrays, so that fits share compiled code."""
        times = TimeMesh(*(pad(part, steps, mode="edge") for part in self.times))
        return replace(
            self,
            stops=stops,
            times=times._replace(duration=pad(self.times.duration, steps)),
            limits=None if self.limits is None else pad(self.limits, rows * self.columns),
            basis=pad(self.basis, steps, axis=0),
            contracts=Readout(*(pad(part, contracts) for part in self.contracts)),
        )


def mesh_times(
    knots: Knots, time: NDArray, settings: ModelSettings, refinement: int = 1
) -> tuple[NDArray, NDArray]:
    """Return the stops for contracts at these trading times, and the times of all steps."""
    stops = np.union1d(time, knots.ends)
    return stops, step_times(stops, settings.mesh_steps * refinement, refinement)


def build_pricer(
    knots: Knots,
    time: NDArray,
    log_moneyness: NDArray,
    settings: ModelSettings,
    refinement: int = 1,
) -> Pricer:
    """Build the pricer of the fitted quotes, on a mesh `refinement` times the base."""
    stops, times = mesh_times(knots, time, settings, refinement)
    middles = (times[1:] + times[:-1]) / 2
    mesh = sinh_mesh(*strike_reach(knots), mesh_width(knots), settings.mesh_nodes * refinement)
    limits = knots.limits(settings.link)
    return Pricer(
        settings.link,
        len(stops),
        knots.shape[1],
        mesh,
        time_mesh(times, stops, knots.row_of(middles)),
        knots.stencil(middles[:, None], mesh.log_moneyness[None]).dense(knots.shape[1]),
        readout(mesh, np.searchsorted(times[1:], time), np.exp(log_moneyness)),
        None if limits is None else limits.reshape(2, -1),
    )
