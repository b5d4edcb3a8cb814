"""Which form of a sampler runs, for how long it warms up, and how its steps are tuned."""

from typing import Any

import numpy as np

from lvgp.gp.gaussian import KroneckerPrecision
from lvgp.inference.frozen import FrozenSlice, FrozenTransport, freeze
from lvgp.inference.gibbs import BlockedGibbs
from lvgp.inference.hamiltonian import ANGLE
from lvgp.inference.kernel import LatentKernel
from lvgp.inference.laplace import Laplace
from lvgp.inference.linearised import Linearisation
from lvgp.inference.nuts import PreconditionedNUTS, Preconditioner
from lvgp.inference.pooling import Trace, averaged_line, refitted_proposal, stickiness
from lvgp.inference.projection import project
from lvgp.inference.target import LatentModel
from lvgp.inference.transport import Transport, TransportSlice

SAMPLERS = ("transport", "gibbs", "nuts")
_MOVES, _MOVES_BESIDE_HAMILTONIAN = 12, 2
_NARROW_ELLIPSES = 3.3
"""Solves a move above which gradients carry the chains further than more ellipses would."""
_TARGET_ACCEPTANCE = 0.85
_FIRST_STEP = np.float64(0.22)
_FIRST_WALK, _LONGEST_WALK = 8, 32
_TARGET_STICKINESS = 0.25
_MANY_KNOTS = 400
"""Above it, one factorisation costs about as much as a whole trajectory."""
_TARGET_MIXING, _LONGEST_TRAJECTORY = 0.35, 12.0
_LARGEST_STRAIN, _SMALLEST_FROZEN_STEP = 3.0, 0.1


def first_tuning(sampler: str, fit: Laplace) -> Any:
    if sampler != "transport":
        return Preconditioner.from_laplace(fit) if sampler == "nuts" else None
    f, z = fit.mode
    if not isinstance(fit.conditional(z).prior_precision, KroneckerPrecision):
        return _projected(_exact(fit), fit, fit.line, _FIRST_WALK)
    if f.size > _MANY_KNOTS and len(fit.peaks) == 1:
        frozen = freeze(fit.model, fit.line, fit.warp(), z, fit.peaks[0].root, _FIRST_STEP)
        if frozen.strain <= _LARGEST_STRAIN:
            return frozen
    return _exact(fit)


def _exact(fit: Laplace) -> Transport:
    return Transport.from_laplace(fit)._replace(moves=np.int64(_MOVES))


def _projected(tuning: Transport, fit: Laplace, line: Linearisation, steps: int) -> Transport:
    found = project(fit.model, line, fit.mode.z, steps)
    return tuning if found is None else tuning._replace(line=found[0], projection=found[1])


def make_kernel(model: LatentModel, tuning: Any) -> LatentKernel:
    if isinstance(tuning, Transport):
        moves = _MOVES if tuning.step_size is None else _MOVES_BESIDE_HAMILTONIAN
        return TransportSlice(model, tuning, moves=moves, sites=False)
    if isinstance(tuning, FrozenTransport):
        return FrozenSlice(model, tuning, sites=False)
    if isinstance(tuning, Preconditioner):
        return PreconditionedNUTS(model, tuning, sites=False)
    return BlockedGibbs(model, sites=False)


def _uses_ellipses_alone(tuning: Any) -> bool:
    return isinstance(tuning, Transport) and tuning.step_size is None


def warmup_length(tuning: Any, chains: int) -> int:
    if _uses_ellipses_alone(tuning):
        return max(300 // chains, 50)
    return 100 if isinstance(tuning, Preconditioner | FrozenTransport) else 200


def patience(tuning: Any) -> float:
    """The draws a chain after which a run that is far from converged is given a `stronger` form."""
    if isinstance(tuning, FrozenTransport):
        return 2000
    return 750 if _uses_ellipses_alone(tuning) else np.inf


def stronger(tuning: Transport | FrozenTransport, fit: Laplace) -> Transport:
    """The exact transport with Hamiltonian moves: the dearest form, and the surest."""
    exact = tuning if isinstance(tuning, Transport) else _exact(fit)
    return exact._replace(step_size=_FIRST_STEP)


def retune(tuning: Any, fit: Laplace, windows: list[Trace]) -> Any:
    """The tuning for the next window of warm-up."""
    if tuning is None:
        return None
    if tuning.step_size is not None:
        # Rejections grow as the square of the step or faster, so a cube root does not overshoot.
        room = (1 - _TARGET_ACCEPTANCE) / (1.001 - windows[-1].acceptance_rate.mean())
        step_size = tuning.step_size * np.clip(room ** (1 / 3), 0.6, 1.4)
        tuning = tuning._replace(step_size=np.float64(min(step_size, 0.8)))
    if isinstance(tuning, FrozenTransport):
        return _retune_frozen(tuning, fit, windows)
    return _retune_exact(tuning, fit, windows) if isinstance(tuning, Transport) else tuning


def _settled(windows: list[Trace]) -> Trace:
    return Trace.join(windows[(len(windows) + 1) // 3 :])


def _retune_frozen(tuning: FrozenTransport, fit: Laplace, windows: list[Trace]) -> Any:
    if tuning.step_size < _SMALLEST_FROZEN_STEP:
        return stronger(tuning, fit)
    if len(windows) % 2:
        return tuning
    draws = _settled(windows)
    line, centre = averaged_line(fit, tuning.warp, draws), draws.z.mean(axis=(0, 1))
    return freeze(fit.model, line, tuning.warp, centre, tuning.root, tuning.step_size)


def _retune_exact(tuning: Transport, fit: Laplace, windows: list[Trace]) -> Transport:
    if tuning.step_size is None:
        # Each further solve that a move needs about halves its arc.
        solves = (windows[-1].solves[:, -15:].mean() - 1) / tuning.moves
        # Where a walk makes z mix at once, the surface is what holds the chains back.
        moves = (1.6 if tuning.projection is None else 2.2) * 2**solves
        tuning = tuning._replace(moves=np.int64(np.clip(np.round(moves), 4, _MOVES)))
        tuning = stronger(tuning, fit) if solves > _NARROW_ELLIPSES else tuning
    if len(windows) == 1:
        return tuning
    draws, projection = _settled(windows), tuning.projection
    if projection is not None:
        ratio = stickiness(windows[-1].z) / _TARGET_STICKINESS
        steps = projection.steps * np.clip(ratio, 0.7, 2.0)
        projection = projection._replace(steps=np.int64(np.clip(np.round(steps), 4, _LONGEST_WALK)))
        tuning = tuning._replace(projection=projection)
    if tuning.step_size is not None and fit.mode.f.size > _MANY_KNOTS:
        tuning = tuning._replace(length=next_length(tuning.length, windows[-1]))
    if tuning.step_size is not None and len(windows) % 2 == 0:
        line = averaged_line(fit, tuning.warp, draws)
        if projection is None:
            tuning = tuning._replace(line=line)
        else:
            tuning = _projected(tuning, fit, line, projection.steps)
    # Without a walk, the more hyperparameters there are, the more alike are their draws.
    worth = 2 if projection else 1 / max(draws.z.shape[-1] / 6, 1) ** 2
    return tuning._replace(proposal=refitted_proposal(fit, draws, worth))


def next_length(length: float, window: Trace) -> np.float64:
    """A knot on a curved ridge mixes as the square of the trajectory's length."""
    growth = np.sqrt(_TARGET_MIXING / max(1 - stickiness(window.f), 1e-3))
    return np.float64(np.clip(length * np.clip(growth, 0.8, 2.0), ANGLE, _LONGEST_TRAJECTORY))
