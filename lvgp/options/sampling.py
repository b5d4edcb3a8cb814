"""The options that say how to draw from the posterior."""

from __future__ import annotations

from dataclasses import dataclass

from lvgp.errors import require_count
from lvgp.options.declaration import Settings, option
from lvgp.options.limits import MAX_DRAWS, MAX_SEED

_BUDGET = {"transport": 20_000, "gibbs": 8_000, "nuts": 4_000}
"""The most draws of each sampler, over all chains."""
GPU_CHAINS = 256  # Fewer chains would leave most of a GPU idle.
_LOCKSTEP_CHAINS = 64  # From this many chains on, they run in lockstep.
_SUPERCHAINS = 8  # The distinct starts of chains in lockstep, which nested R-hat compares.
_LOCKSTEP_BUDGET = 200 * GPU_CHAINS
"""Even on the most knots that the market preset lays out, these draws are within `MAX_VALUES`."""
_LAPLACE_DRAWS = 1000  # The draws of a Laplace fit, over all of its chains.
_LEAST_BUDGET = 500  # A chain may keep this many draws, however many others share the budget.


@dataclass(frozen=True)
class SamplingSettings(Settings):
    """How to draw from the posterior."""

    method: str = option(
        "mcmc",
        "Markov chains, or the Gaussian approximation at the mode.",
        choices=("mcmc", "laplace"),
    )
    sampler: str = option("transport", "The MCMC sampler.", choices=tuple(_BUDGET))
    chains: int = option(
        4,
        f"Markov chains, spread over the devices. From {_LOCKSTEP_CHAINS} on they run in lockstep, "
        f"and a GPU takes {GPU_CHAINS} unless chains or draws are given.",
        int,
        within=(1, 1024),
    )
    draws: int | None = option(
        None, "Draws per chain. By default, until convergence.", int, within=(1, MAX_DRAWS)
    )
    max_draws: int | None = option(
        None,
        "The most draws per chain while waiting for convergence. By default the chains share "
        + ", ".join(f"{count:,} for {name}" for name, count in _BUDGET.items())
        + f", or {_LOCKSTEP_BUDGET:,} in lockstep.",
        int,
        within=(1, MAX_DRAWS),
    )
    warmup: int | None = option(
        None,
        "Warm-up iterations per chain, rounded up to whole chunks. By default the sampler chooses.",
        int,
        within=(0, 100_000),
    )
    thin: int = option(1, "Iterations for each draw kept.", int, within=(1, 1000))
    seed: int = option(0, "The same seed gives the same result.", int, within=(0, MAX_SEED))

    def __post_init__(self) -> None:
        super().__post_init__()
        name = f"{'--max-draws' if self.draws is None else '--draws'}, with {self.chains} chains,"
        require_count(name, self.budget, 1, MAX_DRAWS // self.chains)

    def idle(self) -> list[str]:
        """Return a sentence for each option that was given, but that the others leave no use."""
        found = []
        if self.draws is not None and self.max_draws is not None:
            found.append("--max-draws has no effect beside --draws, which fixes their number.")
        of_chains = "sampler", "warmup", "thin"
        for name in of_chains if self.method == "laplace" else ():
            if getattr(self, name) != getattr(SamplingSettings, name):
                found.append(f"--{name} has no effect with --method laplace, which runs no chains.")
        if self.method == "laplace" and self.draws is None and self.max_draws is not None:
            found.append("--method laplace waits for nothing, so it takes --max-draws for --draws.")
        return found

    @property
    def budget(self) -> int:
        """The most draws that a chain will keep."""
        if chosen := self.draws or self.max_draws:
            return chosen
        if self.method == "laplace":
            return max(_LAPLACE_DRAWS // self.chains, 1)
        if self.in_lockstep:
            return _LOCKSTEP_BUDGET // self.chains
        return max(
            _BUDGET[self.sampler] // self.chains, min(_LEAST_BUDGET, MAX_DRAWS // self.chains)
        )

    @property
    def in_lockstep(self) -> bool:
        """Whether many short chains run through loops of fixed length."""
        is_default = self.method == "mcmc" and self.sampler == "transport"
        return is_default and self.chains >= _LOCKSTEP_CHAINS

    @property
    def superchains(self) -> list[int] | None:
        """In lockstep, the number of the start that each chain shares with others."""
        if not self.in_lockstep:
            return None
        return [chain * _SUPERCHAINS // self.chains for chain in range(self.chains)]
