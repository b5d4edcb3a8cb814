"""Run NumPyro's MCMC in chunks, over all local devices, until the chains converge.

A chunk starts from positions alone and takes its keys from its number. Progress, tuning and
checkpoints all happen in Python between chunks, so the compiled loop has no host callback.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array
from numpyro.infer import MCMC

from lvgp.errors import require_choice, require_count
from lvgp.inference.diagnostics import MIN_ESS, Diagnostics, diagnose, suspects
from lvgp.inference.kernel import default_device
from lvgp.inference.laplace import Laplace
from lvgp.inference.pooling import Trace
from lvgp.inference.target import LatentModel, Position
from lvgp.inference.transport import DISPERSION
from lvgp.inference.tuning import (
    SAMPLERS,
    first_tuning,
    make_kernel,
    patience,
    retune,
    stronger,
    warmup_length,
)

CHUNK = 25
MAX_DRAWS = 200_000
_BUDGET = {"transport": 20_000, "gibbs": 8_000, "nuts": 4_000}


@dataclass(frozen=True)
class SamplingSettings:
    """How to draw from the posterior.

    Attributes:
        method: `mcmc`, or `laplace` for draws from the Gaussian approximation at the mode.
        sampler: `transport`, the paper's `gibbs`, or `nuts`.
        chains: Spread over the local devices, and vectorised on each.
        draws: A chain. Left out, sampling goes on until convergence or `max_draws`.
        max_draws: A chain. Left out, the chains share 20,000 (gibbs 8,000; nuts 4,000).
        warmup: Iterations a chain, rounded up to a multiple of 25. Left out, 50 to 200.
        thin: Iterations for each draw kept.
        seed: The same seed gives the same result.
    """

    method: str = "mcmc"
    sampler: str = "transport"
    chains: int = 4
    draws: int | None = None
    max_draws: int | None = None
    warmup: int | None = None
    thin: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        require_choice("method", self.method, ("mcmc", "laplace"))
        require_choice("sampler", self.sampler, SAMPLERS)
        require_count("chains", self.chains, 1, 1024)
        require_count("seed", self.seed, 0, 2**63 - 1)
        require_count("thin", self.thin, 1, 1000)
        name = "max_draws" if self.draws is None else "draws"
        require_count(
            f"{name}, with {self.chains} chains,", self.budget, 1, MAX_DRAWS // self.chains
        )
        if self.warmup is not None:
            require_count("warmup", self.warmup, 0, 100_000)

    @property
    def budget(self) -> int:
        """The most draws that a chain will keep."""
        chosen = self.max_draws if self.draws is None else self.draws
        if chosen is not None:
            return chosen
        if self.method == "laplace":
            return max(1000 // self.chains, 1)
        return max(_BUDGET[self.sampler] // self.chains, min(500, MAX_DRAWS // self.chains))


class Journal(Protocol):
    """Remembers chunks. A run is deterministic, so replaying them resumes it."""

    def __call__(self, index: int, compute: Callable[[], Trace]) -> Trace: ...


class Run(NamedTuple):
    trace: Trace
    diagnostics: Diagnostics
    warmup: int
    stopped: str
    """`converged`, `budget` or `draws`."""


@partial(jax.jit, static_argnames=("devices", "thin"))
def run_chunk(
    model: LatentModel,
    tuning: Any,
    start: Position,
    seed: Any,
    index: Any,
    devices: tuple,
    thin: int,
) -> Trace:
    def on_one_device(model: LatentModel, tuning: Any, start: Position, keys: Array) -> Trace:
        chains = len(keys)
        mcmc = MCMC(
            make_kernel(model, tuning),
            num_warmup=0,
            num_samples=CHUNK * thin,
            thinning=thin,
            num_chains=chains,
            chain_method="vectorized",
            progress_bar=False,
        )
        if chains == 1:
            keys, start = keys[0], Position(start.f[0], start.z[0])
        mcmc.run(keys, init_params=start._asdict())
        return Trace(**mcmc.get_samples(True), **mcmc.get_extra_fields(True))

    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), index), len(start.f))
    if len(devices) == 1:
        return on_one_device(model, tuning, start, keys)
    shared, split = PartitionSpec(), PartitionSpec("chain")
    return jax.shard_map(
        on_one_device,
        mesh=Mesh(np.array(devices), ("chain",)),
        in_specs=(shared, shared, split, split),
        out_specs=split,
        check_vma=False,
    )(model, tuning, start, keys)


def chain_devices(chains: int) -> tuple:
    """As many local devices, of the default device's kind, as divide the chains evenly."""
    default = default_device()
    devices = jax.local_devices(backend=default.platform)
    devices.sort(key=lambda device: device != default)
    return tuple(devices[: max(n for n in range(1, len(devices) + 1) if chains % n == 0)])


def sample(
    fit: Laplace,
    settings: SamplingSettings,
    reported: Callable[[Position], Position] = lambda position: position,
    report: Callable[[str, float], None] = lambda stage, share: None,
    journal: Journal | None = None,
) -> Run:
    """Warm up and sample. Convergence is judged on the variables as they are `reported`."""
    rng, devices = np.random.default_rng(settings.seed), chain_devices(settings.chains)
    position = fit.sample(rng, settings.chains, inflation=DISPERSION)
    model, tuning, count = jax.device_get(fit.model), first_tuning(settings.sampler, fit), 0

    def advance() -> Trace:
        nonlocal position, count
        arguments = model, jax.device_get(tuning), position, settings.seed, count

        def compute() -> Trace:
            return jax.device_get(run_chunk(*arguments, devices, settings.thin))

        trace = compute() if journal is None else journal(count, compute)
        position, count = Position(trace.f[:, -1], trace.z[:, -1]), count + 1
        return trace

    def planned() -> int:
        return (
            warmup_length(tuning, settings.chains) if settings.warmup is None else settings.warmup
        )

    while True:
        windows: list[Trace] = []
        start = count
        while (warmup := (count - start) * CHUNK) < planned():
            report("warming up", warmup / planned())
            windows = [*windows[-11:], advance()]
            tuning = retune(tuning, fit, windows)

        parts: list[Trace] = []
        judge, warmup = _Judge(settings, reported), count * CHUNK
        while not (judge.far and len(parts) * CHUNK >= patience(tuning)):
            report("sampling", min(len(parts) * CHUNK / judge.expected, 0.99))
            parts.append(advance())
            if stopped := judge(parts):
                trace = Trace(*(array[:, : settings.budget] for array in Trace.join(parts)))
                return Run(trace, judge.diagnostics, warmup, stopped)
        # A chain is held in a curved tail. All so far becomes warm-up.
        tuning = stronger(tuning, fit)


class _Judge:
    """Decides when to stop. ArviZ is slow, so it sees every variable only once a few pass."""

    diagnostics: Diagnostics
    far = False
    """Whether, just now, the chains were found to need over twice their length."""

    def __init__(self, settings: SamplingSettings, reported: Callable) -> None:
        self._settings, self._reported = settings, reported
        self._watched = np.zeros(0, int)
        self._next = max(2 * MIN_ESS / settings.chains, 2 * CHUNK)
        self.expected = float(settings.draws or min(3 * self._next, settings.budget))

    def __call__(self, parts: list[Trace]) -> str | None:
        length, settings = len(parts) * CHUNK, self._settings
        last, self.far = length >= settings.budget, False
        if not last and (settings.draws is not None or length < self._next):
            return None
        positions = (self._reported(Position(part.f, part.z)) for part in parts)
        pieces = [np.concatenate([z, f], axis=-1) for f, z in positions]
        draws = np.concatenate(pieces, axis=1)[:, : settings.budget]
        if not last:
            hypers = np.arange(parts[0].z.shape[-1])
            watched = np.unique(np.r_[hypers, suspects(draws, 24), self._watched])
            self.diagnostics = diagnose(draws[..., watched])
        if last or self.diagnostics.converged:
            self.diagnostics = diagnose(draws)
            self._watched = np.argsort(-self.diagnostics.shortfall)[:24]
            if settings.draws is not None:
                return "draws"
            if last or self.diagnostics.converged:
                return "converged" if self.diagnostics.converged else "budget"
        shortfall = float(self.diagnostics.shortfall.max())
        self._next = length * float(np.clip(shortfall**0.6, 1.05, 1.5))
        self.expected = min(length * shortfall, settings.budget)
        self.far = shortfall > 2
        return None
