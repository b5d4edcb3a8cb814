"""The transport: a map under which the posterior is nearly a standard normal.

Write x = mean(z) + factor(z)^-T eta, from the Gaussian posterior of the linearised model, and
f = warp(x). The true posterior is then exactly N(eta; 0, I) N(z; 0, I) Z(z) exp(excess), where the
excess is the true log density of x less the linearised one. It is small, so ellipses in eta stay
wide however tight the quotes are, and z can jump across its whole marginal with eta held fixed.
"""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Array

from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.laplace.linearised import Linearisation
from lvgp.inference.laplace.warp import Warp
from lvgp.inference.mcmc.conditional import Factorised, condition
from lvgp.inference.mcmc.dense import thresholds
from lvgp.inference.mcmc.dense.adaptation import refitted_proposal, settled
from lvgp.inference.mcmc.dense.proposal import Proposal
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.target import LatentModel


class DenseTransport(NamedTuple):
    """The map with one dense factorisation for each z. Any fixed one leaves a kernel exact."""

    line: Linearisation
    warp: Warp
    proposal: Proposal

    @classmethod
    def from_laplace(cls, fit: Laplace) -> "DenseTransport":
        return cls(fit.line, fit.warp(), Proposal.from_peaks(fit.peaks))

    @property
    def prefix(self) -> str:
        """Of the name of a scheme that uses this map."""
        return ""

    @property
    def slices_call_lapack(self) -> bool:
        return False

    @property
    def moves_per_arc(self) -> float:
        return thresholds.MOVES_PER_ARC

    def condition(self, model: LatentModel, z: Array) -> Factorised:
        return condition(model, self.line, z)

    def propose(self, key: Array, model: LatentModel, z: Array) -> tuple[Array, Array]:
        """A new z, and the log odds of proposing the way back."""
        return self.proposal.propose(key, z, thresholds.LOCAL_SHARE)

    def relinearised(self, fit: Laplace, line: Linearisation) -> "DenseTransport":
        return self._replace(line=line)

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> "DenseTransport":
        # The more hyperparameters there are, the more alike are their successive draws.
        efficiency = 1 / max(fit.mode.z.size / 6, 1) ** 2
        return self._replace(proposal=refitted_proposal(fit, settled(windows), efficiency))
