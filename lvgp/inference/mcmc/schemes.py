"""Each sampler as the driver runs it: a kernel, its tuning, and how warm-up adapts that."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from lvgp.gp.gaussian import Precision
from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.laplace.linearised import quadratic
from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.adaptation import next_length, next_step_size
from lvgp.inference.mcmc.dense.schemes import dense_scheme
from lvgp.inference.mcmc.gibbs import BlockedGibbs
from lvgp.inference.mcmc.kernel import LatentKernel, Scheme
from lvgp.inference.mcmc.nuts import PreconditionedNUTS, Preconditioner
from lvgp.inference.mcmc.sampler import TransportSlice
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.mcmc.transport import Transport
from lvgp.inference.mcmc.transport_fit import fit_transport
from lvgp.inference.target import LatentModel


def first_scheme(sampler: str, fit: Laplace) -> Scheme:
    """Return the scheme of the `--sampler` option. Only the dense priors of a series differ."""
    if sampler == "gibbs":
        return Gibbs()
    if sampler == "nuts":
        return Nuts(Preconditioner.from_laplace(fit), np.float64(thresholds.FIRST_STEP))
    prior = quadratic(fit.model, fit.line, fit.mode.z, np.float64(0)).prior_precision
    return dense_scheme(fit) if isinstance(prior, Precision) else Transported.on(fit_transport(fit))


class Transported(NamedTuple):
    """`TransportSlice`, with one step size that all chains tune together."""

    transport: Transport
    step_size: np.float64
    length: np.float64

    @classmethod
    def on(cls, transport: Transport) -> "Transported":
        return cls(
            transport, np.float64(thresholds.FIRST_STEP), np.float64(thresholds.FIRST_LENGTH)
        )

    @property
    def name(self) -> str:
        return "transport"

    @property
    def patience(self) -> float:
        return thresholds.PATIENCE if self.length < thresholds.LONGEST_TRAJECTORY else np.inf

    def kernel(self, model: LatentModel) -> LatentKernel:
        return TransportSlice.tuned(model, self.transport, self.step_size, self.length)

    def warmup(self, chains: int) -> int:
        return thresholds.WARMUP

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> Scheme:
        taken = self.length / np.ceil(self.length / self.step_size)
        has_stalled = self.length > thresholds.SLOW_LENGTH
        target = thresholds.STALLED_ACCEPTANCE if has_stalled else thresholds.TARGET_ACCEPTANCE
        step_size = next_step_size(taken, windows[-1], target)
        length = next_length(self.length, windows, fit.model.free_knots)
        return Transported(self.transport, step_size, length)

    def fallback(self, fit: Laplace) -> Scheme:
        """Lengthen the trajectories, since a knot on a curved ridge mixes as their square."""
        length = min(thresholds.LENGTHENING * float(self.length), thresholds.LONGEST_TRAJECTORY)
        return self._replace(length=np.float64(length))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gibbs:
    """The paper's sampler, which has nothing to tune."""

    name = "gibbs"
    patience = np.inf

    def kernel(self, model: LatentModel) -> LatentKernel:
        return BlockedGibbs(model, sites=False)

    def warmup(self, chains: int) -> int:
        return thresholds.GIBBS_WARMUP

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> Scheme:
        return self

    def fallback(self, fit: Laplace) -> Scheme:
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nuts:
    """NumPyro's NUTS, as a check on the others."""

    coordinates: Preconditioner
    step_size: np.float64
    name = "nuts"
    patience = np.inf

    def kernel(self, model: LatentModel) -> LatentKernel:
        return PreconditionedNUTS(model, self.coordinates, self.step_size)

    def warmup(self, chains: int) -> int:
        return thresholds.NUTS_WARMUP

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> Scheme:
        return Nuts(self.coordinates, next_step_size(self.step_size, windows[-1]))

    def fallback(self, fit: Laplace) -> Scheme:
        return self
