"""Run NumPyro's MCMC in chunks, over all local devices, until the chains converge.

A chunk starts from positions alone and takes its keys from its number. Progress, tuning and
checkpoints all happen in Python between chunks, so the compiled loop has no host callback.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array
from numpyro.infer import MCMC

from lvgp.compiling import program_with_constants
from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.diagnostics import Monitor, Sampled
from lvgp.inference.mcmc.gibbs import Gibbs
from lvgp.inference.mcmc.kernel import Scheme
from lvgp.inference.mcmc.nuts import Nuts, Preconditioner
from lvgp.inference.mcmc.sampler import Transported
from lvgp.inference.mcmc.thresholds import CHUNK
from lvgp.inference.mcmc.trace import Journal, Trace
from lvgp.inference.mcmc.transport.fit import fit_transport
from lvgp.inference.mcmc.transport.map import Transport
from lvgp.inference.target import LatentModel, Position
from lvgp.options.sampling import SamplingSettings
from lvgp.runtime import Report, arviz, default_device
from lvgp.untyped import PyTree


@program_with_constants(5, 6)
def run_chunk(
    model: LatentModel,
    scheme: Scheme,
    start: Position,
    seed: Array,
    index: Array,
    devices: tuple,
    thin: int,
) -> Trace:
    """Advance all chains by one chunk, from `start` and with the keys of its `index`."""

    def on_one_device(model: LatentModel, scheme: Scheme, start: Position, keys: Array) -> Trace:
        chains = len(keys)
        mcmc = MCMC(
            scheme.kernel(model),
            num_warmup=0,
            num_samples=CHUNK * thin,
            thinning=thin,
            num_chains=chains,
            chain_method="vectorized",
            progress_bar=False,
        )
        if chains == 1:
            keys = keys[0]
            start = Position(start.f[0], start.z[0])
        mcmc.run(keys, init_params=start._asdict())
        return Trace(**mcmc.get_samples(True), **mcmc.get_extra_fields(True))

    keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), index), len(start.f))
    if len(devices) == 1:
        return on_one_device(model, scheme, start, keys)
    shared = PartitionSpec()
    split = PartitionSpec("chain")
    return jax.shard_map(
        on_one_device,
        mesh=Mesh(np.array(devices), ("chain",)),
        in_specs=(shared, shared, split, split),
        out_specs=split,
        check_vma=False,
    )(model, scheme, start, keys)


def chain_devices(chains: int) -> tuple:
    """Return as many local devices, of the default's kind, as divide the chains evenly."""
    default = default_device()
    devices = jax.local_devices(backend=default.platform)
    devices.sort(key=lambda device: device != default)
    return tuple(devices[: max(n for n in range(1, len(devices) + 1) if chains % n == 0)])


class _Chains:
    """Where the Markov chains stand, and how many chunks they have run."""

    def __init__(
        self, fit: Laplace, scheme: Scheme, settings: SamplingSettings, journal: Journal | None
    ) -> None:
        self.settings = settings
        self.chunks = 0
        self._journal = journal
        self._devices = chain_devices(settings.chains)
        self._model = self.placed(fit.model)
        groups = settings.superchains or range(settings.chains)
        starts = scheme.starts(fit, np.random.default_rng(settings.seed), max(groups) + 1)
        self._position = Position(starts.f[list(groups)], starts.z[list(groups)])

    def placed(self, arrays: PyTree) -> PyTree:
        """Put arrays on every device. CPU devices then share one copy, and so its cache."""
        # They can share only memory that is aligned, as JAX's own is and NumPy's need not be.
        aligned = jax.device_get(jax.device_put(jax.device_get(arrays), may_alias=False))
        return jax.device_put(aligned, _on_each(self._devices))

    def advance(self, scheme: Scheme) -> Trace:
        """Run the next chunk, or take it from the journal if it was run before."""
        settings = self.settings

        def compute() -> Trace:
            arguments = self._model, jax.device_put(scheme, _on_each(self._devices)), self._position
            numbers = np.int64(settings.seed), np.int64(self.chunks)
            return jax.device_get(run_chunk(*arguments, *numbers, self._devices, settings.thin))

        trace = compute() if self._journal is None else self._journal(self.chunks, compute)
        self._position = Position(trace.f[:, -1], trace.z[:, -1])
        self.chunks = self.chunks + 1
        return trace


def prepare_sampler(model: LatentModel, settings: SamplingSettings) -> None:
    """Compile `TransportSlice` for this model, as `sample` will call it."""
    devices = chain_devices(settings.chains)
    scheme = Transported.on(Transport.blank(model), settings)
    sizes = model.initial.size, model.num_hyperparameters
    start = Position(*(np.zeros((settings.chains, size)) for size in sizes))
    placed = jax.device_put((model, scheme), _on_each(devices))
    run_chunk.prepare(*placed, start, np.int64(0), np.int64(0), devices, settings.thin)


def _on_each(devices: tuple) -> NamedSharding:
    """Return the sharding that puts a whole copy of an array on each device."""
    return NamedSharding(Mesh(np.array(devices), ("chain",)), PartitionSpec())


def sample(
    fit: Laplace,
    settings: SamplingSettings,
    reported: Callable[[Position], Position] = lambda position: position,
    report: Report = lambda stage, share: None,
    journal: Journal | None = None,
) -> Sampled:
    """Warm up and sample; on a stall, count all so far as warm-up and take the fallback.

    Convergence is judged on the variables as they are `reported`.
    """
    scheme = first_scheme(settings, fit)
    chains = _Chains(fit, scheme, settings, journal)
    # It is slow to import, and the sampler may still be compiling. A failure shows before any draw.
    arviz()
    scheme = chains.placed(scheme)
    while True:
        scheme = _warm_up(chains, scheme, fit, report)
        monitor = Monitor(settings, reported, last_try=scheme.is_last_try)
        if run := _draw(chains, scheme, monitor, report):
            return run
        scheme = scheme.fallback()


def _warm_up(chains: _Chains, scheme: Scheme, fit: Laplace, report: Report) -> Scheme:
    """Run the warm-up, and return the scheme as it was tuned."""
    windows: list[Trace] = []
    planned = scheme.warmup if chains.settings.warmup is None else chains.settings.warmup
    for done in range(0, planned, CHUNK):
        report("warming up", done / planned)
        windows = [*windows, chains.advance(scheme)][-thresholds.WINDOWS :]
        scheme = scheme.adapt(fit, windows)
    return scheme


def _draw(chains: _Chains, scheme: Scheme, monitor: Monitor, report: Report) -> Sampled | None:
    """Sample until the monitor gives its verdict. Return None if the chains stall."""
    warmup = chains.chunks * CHUNK
    parts = []
    while not (monitor.stalled and len(parts) * CHUNK >= scheme.patience):
        report("sampling", min(len(parts) * CHUNK / monitor.expected, 0.99))
        parts.append(chains.advance(scheme))
        if stopped := monitor.verdict(parts):
            trace = Trace(*(array[:, : chains.settings.budget] for array in Trace.join(parts)))
            return Sampled(trace, monitor.diagnostics, warmup, stopped, scheme.name)
    return None


def first_scheme(settings: SamplingSettings, fit: Laplace) -> Scheme:
    """Return the scheme of the `--sampler` option."""
    if settings.sampler == "gibbs":
        return Gibbs()
    if settings.sampler == "nuts":
        return Nuts(Preconditioner.from_laplace(fit), np.float64(thresholds.FIRST_STEP))
    return Transported.on(fit_transport(fit), settings)
