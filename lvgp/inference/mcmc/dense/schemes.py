"""The schemes for a dense prior: elliptical slices, with trajectories added if those are narrow."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.mcmc.adaptation import next_step_size
from lvgp.inference.mcmc.dense import thresholds
from lvgp.inference.mcmc.dense.adaptation import averaged_line, next_length, settled
from lvgp.inference.mcmc.dense.ellipses import (
    AnyTransport,
    EllipticalKernel,
    HamiltonianKernel,
    hyperparameter_moves,
)
from lvgp.inference.mcmc.dense.projection import project
from lvgp.inference.mcmc.dense.transport import DenseTransport
from lvgp.inference.mcmc.kernel import LatentKernel, Scheme
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.target import LatentModel


def dense_scheme(fit: Laplace) -> "Elliptical":
    """Start with slices alone, projected if the quotes inform few directions."""
    dense = DenseTransport.from_laplace(fit)
    projected = project(fit.model, dense, fit.mode.z, thresholds.FIRST_WALK)
    return Elliptical.on(projected or dense)


class Elliptical(NamedTuple):
    """Elliptical slices alone. It becomes `Hamiltonian` if warm-up finds them narrow."""

    transport: AnyTransport
    moves: np.int64

    @classmethod
    def on(cls, transport: AnyTransport) -> "Elliptical":
        return cls(transport, np.int64(thresholds.MOST_MOVES))

    @property
    def name(self) -> str:
        return self.transport.prefix + "elliptical"

    @property
    def patience(self) -> float:
        return thresholds.ELLIPTICAL_PATIENCE

    def kernel(self, model: LatentModel) -> LatentKernel:
        return EllipticalKernel(model, self.transport, thresholds.MOST_MOVES, self.moves)

    def warmup(self, chains: int) -> int:
        return max(thresholds.POOLED_WARMUP // chains, thresholds.SHORTEST_WARMUP)

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> Scheme:
        solves = (
            windows[-1].solves[:, -15:].mean() - hyperparameter_moves(fit.mode.f.size)
        ) / self.moves
        if solves > thresholds.NARROW_ELLIPSES:
            return self.fallback(fit).refitted(fit, windows)
        moves = np.round(self.transport.moves_per_arc * 2**solves)
        return Elliptical(
            self.transport.adapt(fit, windows) if len(windows) > 1 else self.transport,
            np.int64(np.clip(moves, thresholds.FEWEST_MOVES, thresholds.MOST_MOVES)),
        )

    def fallback(self, fit: Laplace) -> "Hamiltonian":
        return Hamiltonian.on(self.transport)


class Hamiltonian(NamedTuple):
    """A Hamiltonian move along the ellipses, and a few slices: the surest form."""

    transport: AnyTransport
    step_size: np.float64
    length: np.float64

    @classmethod
    def on(cls, transport: AnyTransport) -> "Hamiltonian":
        step, length = thresholds.FIRST_STEP, thresholds.TRAJECTORY_LENGTH
        return cls(transport, np.float64(step), np.float64(length))

    @property
    def name(self) -> str:
        return self.transport.prefix + "hamiltonian"

    @property
    def patience(self) -> float:
        return np.inf

    def kernel(self, model: LatentModel) -> LatentKernel:
        moves = thresholds.MOVES_BESIDE_HAMILTONIAN
        return HamiltonianKernel(model, self.transport, moves, self.step_size, self.length)

    def warmup(self, chains: int) -> int:
        return thresholds.LONG_WARMUP

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> Scheme:
        step_size = next_step_size(self.step_size, windows[-1])
        return self._replace(step_size=step_size).refitted(fit, windows)

    def refitted(self, fit: Laplace, windows: Sequence[Trace]) -> "Hamiltonian":
        """With the map and the trajectory's length fitted to the draws."""
        if len(windows) == 1:
            return self
        transport, length = (
            self.transport.adapt(fit, windows),
            next_length(self.length, windows[-1]),
        )
        if len(windows) % 2 == 0:
            line = averaged_line(fit, transport.warp, settled(windows))
            transport = transport.relinearised(fit, line)
        return self._replace(transport=transport, length=length)

    def fallback(self, fit: Laplace) -> Scheme:
        return self
