"""When to stop sampling."""

from collections.abc import Callable

import numpy as np

from lvgp.inference.mcmc.diagnostics import Diagnostics, diagnose, suspects
from lvgp.inference.mcmc.thresholds import CHUNK, HOPELESS, MIN_ESS, PATIENCE, STALLED, WATCHED
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.target import Position
from lvgp.settings import SamplingSettings


class Monitor:
    """Checks the chains at growing intervals, first on a few suspects and then on all.

    On the `last_try`, it ends a run that is far from converging within its budget.
    """

    diagnostics: Diagnostics
    stalled = False
    """Whether the chains were checked just now, and found far from converged."""

    def __init__(
        self,
        settings: SamplingSettings,
        reported: Callable[[Position], Position],
        *,
        last_try: bool = False,
    ) -> None:
        self._settings = settings
        self._reported = reported
        self._watched = np.zeros(0, int)
        self._last_try = last_try
        self._next_check = max(2 * MIN_ESS / settings.chains, 2 * CHUNK)
        self.expected = float(settings.draws or min(3 * self._next_check, settings.budget))

    def verdict(self, parts: list[Trace]) -> str | None:
        """`converged`, `budget`, `stalled` or `draws`; None while sampling should go on."""
        length = len(parts) * CHUNK
        settings = self._settings
        last = length >= settings.budget
        self.stalled = False
        if not last and (settings.draws is not None or length < self._next_check):
            return None
        positions = (self._reported(Position(part.f, part.z)) for part in parts)
        pieces = [np.concatenate([z, f], axis=-1) for f, z in positions]
        draws = np.concatenate(pieces, axis=1)[:, : settings.budget]
        if not last:
            hypers = np.arange(parts[0].z.shape[-1])
            watched = np.unique(np.r_[hypers, suspects(draws, WATCHED), self._watched])
            self.diagnostics = diagnose(draws[..., watched], settings.superchains)
        if last or self.diagnostics.converged:
            self.diagnostics = diagnose(draws, settings.superchains)
            self._watched = np.argsort(-self.diagnostics.shortfall)[:WATCHED]
            if settings.draws is not None:
                return "draws"
            if last or self.diagnostics.converged:
                return "converged" if self.diagnostics.converged else "budget"
        shortfall = float(self.diagnostics.shortfall.max())
        if (
            self._last_try
            and length >= PATIENCE
            and length * shortfall > HOPELESS * settings.budget
        ):
            self.diagnostics = diagnose(draws, settings.superchains)
            return "stalled"
        self._next_check = length * float(np.clip(shortfall**0.6, 1.05, 1.5))
        self.expected = min(length * shortfall, settings.budget)
        self.stalled = shortfall > STALLED
        return None
