"""Each sampler as the driver runs it: a kernel, its tuning, and how warm-up adapts that."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.adaptation import next_kicks, next_length, next_step_size
from lvgp.inference.mcmc.gibbs import BlockedGibbs
from lvgp.inference.mcmc.kernel import LatentKernel, Scheme
from lvgp.inference.mcmc.nuts import PreconditionedNUTS, Preconditioner
from lvgp.inference.mcmc.sampler import TransportSlice
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.mcmc.transport import Transport
from lvgp.inference.mcmc.transport_fit import fit_transport
from lvgp.inference.target import LatentModel, Position
from lvgp.settings import SamplingSettings


def first_scheme(settings: SamplingSettings, fit: Laplace) -> Scheme:
    """Return the scheme of the `--sampler` option."""
    if settings.sampler == "gibbs":
        return Gibbs()
    if settings.sampler == "nuts":
        return Nuts(Preconditioner.from_laplace(fit), np.float64(thresholds.FIRST_STEP))
    return Transported.on(fit_transport(fit), settings)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transported:
    """`TransportSlice`, with one step size that all chains tune together."""

    transport: Transport
    step_size: Any
    length: Any
    kicks: int | None = field(metadata={"static": True})
    """Of each trajectory, where chains run in lockstep. Another number compiles anew."""
    name = "transport"
    warmup = thresholds.WARMUP

    @classmethod
    def on(cls, transport: Transport, settings: SamplingSettings) -> "Transported":
        tuning = np.float64(thresholds.FIRST_STEP), np.float64(thresholds.FIRST_LENGTH)
        if settings.in_lockstep:
            return cls(transport.widened(), *tuning, thresholds.FIRST_KICKS)
        return cls(transport, *tuning, None)

    @property
    def patience(self) -> float:
        if self.is_last_try:
            return np.inf
        return thresholds.PATIENCE if self.kicks is None else thresholds.LOCKSTEP_PATIENCE

    @property
    def is_last_try(self) -> bool:
        return float(self.length) >= thresholds.LONGEST_TRAJECTORY

    def kernel(self, model: LatentModel) -> LatentKernel:
        return TransportSlice.tuned(model, self.transport, self.step_size, self.length, self.kicks)

    def starts(self, fit: Laplace, rng: np.random.Generator, count: int) -> Position:
        return self.transport.dispersed(rng, count, thresholds.DISPERSION)

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> Scheme:
        length = float(self.length)
        longest_step = float(self.step_size)
        taken = min(length / (self.kicks or np.ceil(length / longest_step)), longest_step)
        has_stalled = length > thresholds.SLOW_LENGTH
        target = thresholds.STALLED_ACCEPTANCE if has_stalled else thresholds.TARGET_ACCEPTANCE
        step_size = next_step_size(taken, windows[-1], target)
        length = next_length(length, windows, fit.model.free_knots)
        kicks = self.kicks and next_kicks(self.kicks, length / step_size)
        return Transported(self.transport, step_size, length, kicks)

    def fallback(self) -> Scheme:
        """Lengthen the trajectories, since a knot on a curved ridge mixes as their square."""
        length = min(thresholds.LENGTHENING * float(self.length), thresholds.LONGEST_TRAJECTORY)
        kicks = self.kicks and next_kicks(self.kicks, length / float(self.step_size))
        return replace(self, length=np.float64(length), kicks=kicks)


class _Untiring:
    """What the samplers share that have no remedy for a stall, and run out their budget."""

    patience = np.inf
    is_last_try = False

    def starts(self, fit: Laplace, rng: np.random.Generator, count: int) -> Position:
        return fit.sample(rng, count, inflation=thresholds.DISPERSION)

    def fallback(self) -> Any:
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gibbs(_Untiring):
    """The paper's sampler, which has nothing to tune."""

    name = "gibbs"
    warmup = thresholds.GIBBS_WARMUP

    def kernel(self, model: LatentModel) -> LatentKernel:
        return BlockedGibbs(model, sites=False)

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> Scheme:
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nuts(_Untiring):
    """NumPyro's NUTS, as a check on the others."""

    coordinates: Preconditioner
    step_size: np.float64
    name = "nuts"
    warmup = thresholds.NUTS_WARMUP

    def kernel(self, model: LatentModel) -> LatentKernel:
        return PreconditionedNUTS(model, self.coordinates, self.step_size)

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> Scheme:
        return Nuts(self.coordinates, next_step_size(float(self.step_size), windows[-1]))
