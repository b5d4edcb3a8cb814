"""The default sampler: elliptical slices and trajectories along the ellipses, under a transport."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro.infer.hmc_util import dual_averaging

from lvgp.arrays import Operand
from lvgp.inference.laplace.fit import Laplace, fit_laplace
from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.adaptation import next_kicks, next_length, next_step_size
from lvgp.inference.mcmc.kernel import Info, LatentKernel, Scheme
from lvgp.inference.mcmc.moves import Offers, SliceState, choose, search_ellipses, trajectory
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.mcmc.transport.fit import fit_transport
from lvgp.inference.mcmc.transport.map import Transport
from lvgp.inference.target import LatentModel, Position
from lvgp.options.sampling import SamplingSettings
from lvgp.untyped import PyTree

_begin_averaging, _average = dual_averaging()


class Adaptation(NamedTuple):
    """One chain's step size, and what NumPyro's warm-up needs to tune it."""

    step_size: Float[Array, ""]  # In radians.
    remaining: Int[Array, ""]  # Iterations of warm-up still to come.
    averaging: tuple  # The state of dual averaging.


class TransportSlice(LatentKernel):
    """The sampler of `calibrate`, as a NumPyro kernel.

    It works in coordinates in which the posterior is nearly standard normal, and moves the surface
    and the hyperparameters together. An iteration is a Hamiltonian trajectory along that normal's
    ellipses, and then elliptical slice sampling. During `num_warmup`, each chain adapts its step
    size. `lvgp.to_posterior` turns the samples into a `Posterior`.

    Args:
        model: From `lvgp.build_model`.
        approximation: The model's `fit_laplace`, which is found here if left out. The kernel
            then samples `kernel.model`, the model with its mesh error removed at the mode.
        moves: Elliptical slices after each trajectory. Each costs one or two solves. `calibrate`
            makes one.
        sites: Whether samples hold all of the model's sites, or only `f` and `z`.

    Raises:
        InputError: If JAX is not in float64.
    """

    _starts_with_lapack = False
    _kicks: int | None = None

    def __init__(
        self,
        model: LatentModel,
        approximation: Laplace | None = None,
        *,
        moves: int = 16,
        sites: bool = True,
    ) -> None:
        self.approximation = fit_laplace(model) if approximation is None else approximation
        super().__init__(self.approximation.model, sites=sites)
        self.transport = jax.device_put(fit_transport(self.approximation))
        self.moves = moves
        self.step_size: Operand = thresholds.FIRST_STEP
        self.length: Operand = thresholds.TRAJECTORY_LENGTH

    @classmethod
    def tuned(
        cls,
        model: LatentModel,
        transport: Transport,
        step_size: Operand,
        length: Operand,
        kicks: int | None = None,
    ) -> Self:
        """Make the kernel of `calibrate` from parts that are already fitted, and may be traced.

        With a number of `kicks`, every loop has a fixed length, so chains run in lockstep.
        """
        kernel = cls.__new__(cls)
        LatentKernel.__init__(kernel, model, sites=False)
        kernel.transport = transport
        kernel.moves = thresholds.SLICES
        kernel.step_size = step_size
        kernel.length = length
        kernel._kicks = kicks
        return kernel

    def disperse(self, key: Array) -> Position:
        u = thresholds.DISPERSION * jax.random.normal(key, self.transport.is_free.shape)
        return self.transport.unfold(u)[0]

    def start(self, position: Position) -> tuple[SliceState, Adaptation]:
        u = self.transport.fold(position)
        step_size = jnp.asarray(self.step_size, float)
        remaining = jnp.asarray(self.num_warmup, int)
        adaptation = Adaptation(step_size, remaining, _begin_averaging(jnp.log(step_size)))
        return SliceState(u, jnp.asarray(-jnp.inf, float)), adaptation

    def step(self, key: Array, position: Position, cache: PyTree) -> tuple[Position, PyTree, Info]:
        old, adaptation = cache
        trajectory_key, direction_key, slice_key = jax.random.split(key, 3)
        excess = partial(self.transport.excess, self.model)
        # Without a warm-up all chains share the step size, and so stay in step with each other.
        step_size = adaptation.step_size if self.num_warmup else self.step_size
        path = trajectory(
            trajectory_key, old.position, jax.grad(excess), step_size, self.length, self._kicks
        )
        # A chain that has just started is first offered its own position, to learn its density.
        offers = Offers(
            jnp.stack([old.position, path.end]),
            jnp.stack([0.0, path.bar]),
            jnp.isfinite(old.log_likelihood).astype(int),
        )
        search = search_ellipses(
            slice_key,
            old,
            jax.random.normal(direction_key, (self.moves, old.position.size)),
            excess,
            arc=thresholds.ARC_PER_STEP * step_size,
            attempts=thresholds.SLICE_ATTEMPTS,
            offers=offers,
            evaluations=None if self._kicks is None else thresholds.LOCKSTEP_EVALUATIONS,
        )
        state = search.state
        probability = path.probability(search.offered_gain)
        if self.num_warmup:
            adaptation = _adapted(adaptation, probability)
        info = Info(path.kicks + search.evaluations, search.offered_gain > path.bar, probability)
        return self.transport.unfold(state.position)[0], (state, adaptation), info


def _adapted(old: Adaptation, acceptance_rate: Array) -> Adaptation:
    """Take one step of dual averaging towards the target acceptance, while warm-up lasts."""
    averaging = _average(thresholds.TARGET_ACCEPTANCE - acceptance_rate, old.averaging)
    latest, averaged = averaging[:2]
    step_size = jnp.exp(jnp.where(old.remaining > 1, latest, averaged))
    step_size = jnp.clip(step_size, thresholds.SMALLEST_STEP, thresholds.LARGEST_STEP)
    new = Adaptation(step_size, old.remaining - 1, averaging)
    return choose(old.remaining > 0, new, old)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Transported:
    """`TransportSlice`, with one step size that all chains tune together."""

    transport: Transport
    step_size: np.float64  # In radians.
    length: np.float64  # Of a trajectory, in radians.
    kicks: int | None = field(metadata={"static": True})
    """Of each trajectory, where chains run in lockstep. Another number compiles anew."""
    name = "transport"
    warmup = thresholds.WARMUP

    @classmethod
    def on(cls, transport: Transport, settings: SamplingSettings) -> "Transported":
        """Return the tuning with which warm-up begins."""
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
