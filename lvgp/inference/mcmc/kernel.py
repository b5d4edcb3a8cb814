"""The NumPyro plumbing that lvgp's kernels share."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from lvgp.arrays import AnyArray
from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.mcmc import thresholds
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.target import LatentModel, Position, require_float64
from lvgp.runtime import on_cpu
from lvgp.untyped import PyTree


class Info(NamedTuple):
    """The statistics of one iteration."""

    solves: Array  # Of the pricing equation, with or without a gradient.
    accepted: AnyArray
    """Whether the hyperparameters moved; for NUTS, whether the trajectory did not diverge."""
    acceptance_rate: Array
    """Of the Hamiltonian move, where there is one."""


class ChainState(NamedTuple):
    """The state that NumPyro carries from one iteration to the next."""

    z: dict[str, Array]
    """NumPyro's name for the position; it holds `f` and `z`."""
    cache: PyTree
    solves: Array
    accepted: AnyArray
    acceptance_rate: Array
    rng_key: Array


class LatentKernel(MCMCKernel):
    """A NumPyro kernel for any `chain_method`, from the `start` and `step` of one chain.

    Samples hold the model's own sites, so `Predictive` and ArviZ take them as they are. With
    `sites=False` they hold only `f` and `z`. `init_params` takes those two.
    """

    _starts_with_lapack = True

    def __init__(self, model: LatentModel, *, sites: bool = True) -> None:
        require_float64()
        self.model = model
        self._sites = sites
        self.num_warmup = 0
        self._sample_fn: Callable | None = None

    @abstractmethod
    def disperse(self, key: Array) -> Position:
        """Draw a place to start from."""

    @abstractmethod
    def start(self, position: Position) -> PyTree:
        """Return what `step` keeps between iterations."""

    @abstractmethod
    def step(self, key: Array, position: Position, cache: PyTree) -> tuple[Position, PyTree, Info]:
        """Take one iteration, and return the new position, cache and statistics."""

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", *Info._fields)

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: PyTree,
        model_args: PyTree,
        model_kwargs: PyTree,
    ) -> ChainState:
        def one(key: Array, given: PyTree) -> ChainState:
            start_key, chain_key = jax.random.split(key)
            position = (
                self.disperse(start_key) if given is None else Position(given["f"], given["z"])
            )
            idle = jnp.zeros((), int), jnp.zeros((), bool), jnp.zeros(())
            return ChainState(position._asdict(), self.start(position), *idle, chain_key)

        self.num_warmup = num_warmup
        # NumPyro skips `init` on resuming only for a kernel that has this attribute set.
        self._sample_fn = self._advance
        if is_prng_key(rng_key):
            return jax.jit(one)(rng_key, init_params)
        each = one_chain_at_a_time(one) if self._starts_with_lapack else one
        return jax.jit(jax.vmap(each))(rng_key, init_params)

    def sample(self, state: ChainState, model_args: PyTree, model_kwargs: PyTree) -> ChainState:
        return (self._advance if is_prng_key(state.rng_key) else jax.vmap(self._advance))(state)

    def _advance(self, state: ChainState) -> ChainState:
        step_key, next_key = jax.random.split(state.rng_key)
        position, cache, info = self.step(step_key, Position(**state.z), state.cache)
        return ChainState(position._asdict(), cache, *info, next_key)

    def postprocess_fn(self, model_args: PyTree, model_kwargs: PyTree) -> Callable:
        def sites(sample: dict[str, Array]) -> dict[str, AnyArray]:
            f = sample["f"]
            z = sample["z"]
            if f.ndim > 1:
                return jax.vmap(sites)(sample)
            return {"z": z, "whitened": self.model.prior(z).whiten(f), **self.model.derived(f, z)}

        return sites if self._sites else lambda sample: sample


class Scheme(Protocol):
    """A kernel with its tuning. It is a pytree, so new tuning compiles nothing."""

    @property
    def name(self) -> str:
        """The sampler's name, for the record."""

    @property
    def patience(self) -> float:
        """The draws of each chain after which a stalled run takes the fallback."""

    @property
    def is_last_try(self) -> bool:
        """Whether its remedies are spent, so that hopeless chains may be stopped."""

    @property
    def warmup(self) -> int:
        """The iterations of each chain's warm-up, unless the user chose them."""

    def kernel(self, model: LatentModel) -> LatentKernel: ...

    def starts(self, fit: Laplace, rng: np.random.Generator, count: int) -> Position:
        """Draw starting positions that are spread more widely than the posterior."""

    def adapt(self, fit: Laplace, windows: Sequence[Trace]) -> "Scheme":
        """Return the scheme for the next chunk of warm-up, given the chunks so far."""

    def fallback(self) -> "Scheme":
        """Return slower and surer tuning, for chains that have stalled."""


def one_chain_at_a_time(function: Callable) -> Callable:
    """Make `vmap` loop over `function` on CPU, where batched LAPACK calls can deadlock."""
    return jax.custom_batching.sequential_vmap(function) if on_cpu() else function


class WithoutFallback:
    """The base of the schemes that have no remedy for a stall, and run out their budget."""

    patience = np.inf
    is_last_try = False

    def starts(self, fit: Laplace, rng: np.random.Generator, count: int) -> Position:
        return fit.sample(rng, count, inflation=thresholds.DISPERSION)

    def fallback(self) -> Self:
        return self
