"""Every option, with its default and its one description.

The command line, the signatures of the Python functions and the manual all draw on these.
"""

from __future__ import annotations

import datetime
import json
import math
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

from lvgp.errors import InputError, require_count
from lvgp.option_groups import Settings, option

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.9
KERNELS = ("matern32", "matern52", "se")
VIX_RULES = ("cboe", "paper")
SMILE_DYNAMICS = LOCAL_VOL, STICKY_STRIKE, STICKY_MONEYNESS = (
    "local-vol",
    "sticky-strike",
    "sticky-moneyness",
)
MAX_BYTES = 256 * 2**20
MAX_ROWS = 1_000_000
MAX_QUOTES = 200_000
MAX_EXPIRIES = 256
MAX_MATURITY = 50.0
MAX_DATES = 10_000
MAX_KNOTS = 4096
MAX_DRAWS = 200_000
MAX_VALUES = 100_000_000
_MAX_SEED = 2**63 - 1
_UNITS = ("decimal", "percent")
TRADING_DAYS = "trading-days"
YEARS_IN = {
    "years": 1.0,
    "months": 1 / 12,
    "weeks": 7 / 365,
    "days": 1 / 365,
    TRADING_DAYS: 1 / 252,
}
_BUDGET = {"transport": 20_000, "gibbs": 8_000, "nuts": 4_000}
GPU_CHAINS = 256
_LOCKSTEP_CHAINS = 64
_SUPERCHAINS = 8
_LOCKSTEP_BUDGET = 200 * GPU_CHAINS
"""Even on the most knots that the market preset lays out, these draws are within `MAX_VALUES`."""


@dataclass(frozen=True)
class FormatOptions(Settings):
    """How a file is written, where it leaves that ambiguous."""

    sheet: str | int | None = option(None, "The worksheet to read.")
    column: Mapping[str, str] = option(
        None, "The file's header for each name that is not recognised, as NAME=HEADER.", dict
    )
    date_order: str | None = option(None, "For dates such as 01/02/2024.", choices=("dmy", "mdy"))
    decimal: str | None = option(
        None, "The decimal mark, for numbers such as 1,234.", choices=("point", "comma")
    )
    encoding: str | None = option(None, "The text encoding, such as cp1252.")


@dataclass(frozen=True)
class ReadOptions(FormatOptions):
    """What an option chain's file does not hold, or leaves ambiguous."""

    date: str | datetime.date | None = option(
        None, "The quote date. In a file with several, the one to read."
    )
    expiry: str | datetime.date | None = option(
        None, "The expiry of a file that names none. In other files, the one to read."
    )
    expiry_rule: str | None = option(
        None, "The day of a contract month, such as third-friday, where the market's is not known."
    )
    settlement_time: str | datetime.time | None = option(
        None,
        "When contracts settle, as HH:MM, where neither the file nor the market's record says.",
    )
    spot: float | None = option(None, "The underlying's price.", float)
    rate: float | str | os.PathLike | pd.DataFrame | None = option(
        None, "A continuous rate as a decimal, or a file or table with a curve of them."
    )
    dividend: float | None = option(None, "A continuous dividend yield as a decimal.", float)
    underlying: str | None = option(
        None, "The underlying or root to read. In a file that names none, it tells the market."
    )
    calendar: str | None = option(
        None,
        "When variance accrues: an exchange's code, weekdays, or none for evenly. By default the "
        "symbols' exchange; none for crypto, undated quotes and the paper's preset; else weekdays.",
    )
    min_days: float = option(7, "Quotes with fewer days to expiry are dropped.", float)
    american: bool = option(False, "The options are American, whatever the file says.", bool)
    european: bool = option(False, "The options are European, whatever the file says.", bool)
    dividends: str | os.PathLike | pd.DataFrame | None = option(
        None, "A file or table of cash dividends: ex_date or maturity, and amount."
    )
    futures: bool = option(False, "Each expiry has a future of its own as its underlying.", bool)
    margined: bool = option(
        False, "The options are margined like futures, so no premium is discounted.", bool
    )
    parity: bool = option(
        False, "Take forwards and discounts from put-call parity, not the file's columns.", bool
    )
    vol_unit: str | None = option(None, "The unit of implied vols.", choices=_UNITS)
    rate_unit: str | None = option(None, "The unit of the rates in a file.", choices=_UNITS)
    maturity_unit: str | None = option(
        None, "The unit of maturities that are plain numbers.", choices=tuple(YEARS_IN)
    )
    strike_unit: str | None = option(
        None,
        "The unit of strikes; percent is of the spot.",
        choices=("currency", "cents", "thousandths", "percent"),
    )
    price_unit: str | None = option(
        None,
        "The unit of prices; percent is of the spot.",
        choices=("currency", "cents", "coin", "percent"),
    )
    delta_convention: str = option(
        "spot",
        "For vols quoted by delta; `premium` marks premium-adjusted deltas.",
        choices=("spot", "forward", "spot-premium", "forward-premium"),
    )
    atm_convention: str = option(
        "straddle",
        "Their at-the-money strike; that of a straddle has no delta.",
        choices=("straddle", "forward", "spot"),
    )
    butterfly: str = option(
        "smile",
        "Whether their butterflies are the smile's, or brokers' one-vol strangles.",
        choices=("smile", "market"),
    )
    matrix_rows: str | None = option(
        None, "What the rows of an implied-vol matrix are.", choices=("maturity", "strike")
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.american and self.european:
            raise InputError("Give --american or --european, not both.")
        if self.settlement_time is not None:
            object.__setattr__(self, "settlement_time", _time_of_day(self.settlement_time))
        if self.expiry_rule is not None:
            rule = re.sub(r"[\s_]+", "-", str(self.expiry_rule).strip().lower())
            object.__setattr__(self, "expiry_rule", rule)
        if self.spot is not None and not 0 < self.spot < math.inf:
            raise InputError(f"--spot is {self.spot}; give a positive number.")
        if not 0 <= self.min_days < math.inf:
            raise InputError(f"--min-days is {self.min_days}; give zero or more days.")

    def stated(self) -> dict[str, Any]:
        """The options that differ from their defaults, fit for JSON. Paths keep only their name."""

        def plain(name: str, value: Any) -> Any:
            if hasattr(value, "columns"):
                return A_TABLE
            if name in FILE_OPTIONS and isinstance(value, str | os.PathLike):
                return os.path.basename(value)
            return value

        default = ReadOptions()
        values = {f.name: plain(f.name, getattr(self, f.name)) for f in fields(self)}
        changed = {name: x for name, x in values.items() if x != getattr(default, name)}
        return json.loads(json.dumps(changed, default=str))


def _time_of_day(value: Any) -> str:
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)(:00)?", str(value).strip())
    if not match:
        raise InputError(f"--settlement-time is {value!r}; write it as HH:MM, such as 12:00.")
    return f"{int(match[1]):02}:{match[2]}"


FILE_OPTIONS = ("rate", "dividends")
"""Reading options that may be a file or a table. A record holds `A_TABLE` for the latter."""
A_TABLE = "a table"


class PresetDefaults(NamedTuple):
    strike_knots: int
    maturity_knots: int
    noise: str


PRESET_DEFAULTS = {
    "market": PresetDefaults(24, 64, "student"),
    "paper": PresetDefaults(20, 8, "gaussian"),
}


def _by_preset(name: str) -> str:
    listed = (f"{getattr(row, name)} for {preset}" for preset, row in PRESET_DEFAULTS.items())
    return f"By default {' and '.join(listed)}."


@dataclass(frozen=True)
class ModelSettings(Settings):
    """The prior, the likelihood and the mesh. `None` leaves the choice to the preset."""

    preset: str = option(
        "market", "A model for real markets, or the paper's.", choices=tuple(PRESET_DEFAULTS)
    )
    kernel: Any = option(
        KERNELS[0],
        "The Gaussian process's correlation. In Python it can also be a function of the distance "
        "in length scales.",
        choices=KERNELS,
        otherwise=lambda function: _user_model().user_kernel(function),
    )
    link: str = option(
        "exp", "Local vol as a function of the process.", choices=("exp", "softplus")
    )
    noise: str | None = option(
        None,
        f"The law of a quote's error; heavy tails limit a bad quote's pull. {_by_preset('noise')}",
        choices=("gaussian", "student"),
    )
    noise_scale: str | None = option(
        None,
        "What the learnt noise multiplies: the half-spread, a vol point, or a currency unit.",
        choices=("spread", "vega", "constant"),
    )
    degrees_of_freedom: float = option(
        30.0,
        "Of Student-t noise. A low value takes a mid near its spread's edge for an outlier.",
        float,
    )
    strike_knots: int | None = option(
        None, f"Columns of knots. {_by_preset('strike_knots')}", int, within=(2, 128)
    )
    maturity_knots: int | None = option(
        None, f"The most rows of knots. {_by_preset('maturity_knots')}", int, within=(1, 128)
    )
    mesh_nodes: int = option(
        72, "Strike nodes of the sampler's mesh; results use a finer one.", int, within=(16, 512)
    )
    mesh_steps: int = option(
        8, "Its time steps up to the first expiry; later steps are longer.", int, within=(3, 128)
    )
    ranges: Mapping[str, tuple[float, float]] = option(
        None, "The ends of any hyperparameter's prior, as NAME=LOW,HIGH.", dict
    )
    event: Sequence[Any] = option(
        (), "A known announcement, as DATE, DATETHH:MM or years; its variance is learnt.", list
    )
    priors: Mapping[str, Any] = option(
        None,
        "A number that fixes a hyperparameter, or a NumPyro distribution for it, as NAME=0.7 or "
        "NAME=LogNormal(-2,0.5).",
        dict,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        single = isinstance(self.event, str) or not isinstance(self.event, Iterable)
        events = [self.event] if single else self.event
        object.__setattr__(self, "event", tuple(sorted({str(x) for x in events if x is not None})))
        if not 2 < self.degrees_of_freedom < math.inf:
            raise InputError("--degrees-of-freedom must be finite and above 2.")
        ranges = {str(name): _range(name, ends) for name, ends in self.ranges.items()}
        object.__setattr__(self, "ranges", dict(sorted(ranges.items())))
        priors = {str(n): _user_model().user_prior(n, x) for n, x in self.priors.items()}
        object.__setattr__(self, "priors", dict(sorted(priors.items())))
        if both := ", ".join(sorted(ranges.keys() & priors.keys())):
            raise InputError(f"Both --range and --prior are given for {both}; keep one.")

    @property
    def columns(self) -> int:
        return self.strike_knots or PRESET_DEFAULTS[self.preset].strike_knots

    @property
    def rows(self) -> int:
        return self.maturity_knots or PRESET_DEFAULTS[self.preset].maturity_knots

    @property
    def student(self) -> bool:
        return (self.noise or PRESET_DEFAULTS[self.preset].noise) == "student"

    @property
    def tail(self) -> float | None:
        """The degrees of freedom of Student-t errors, or None for Gaussian ones."""
        return self.degrees_of_freedom if self.student else None


def _user_model() -> ModuleType:
    """Import it late, since it needs NumPy, which the command line's help does without."""
    import lvgp.user_model

    return lvgp.user_model


def _range(name: str, ends: Any) -> tuple[float, float]:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low < high < math.inf:
        raise InputError(f"The range of {name} is {ends}; give 0 <= low < high.")
    return low, high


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
    seed: int = option(0, "The same seed gives the same result.", int, within=(0, _MAX_SEED))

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
            return max(1000 // self.chains, 1)
        if self.in_lockstep:
            return _LOCKSTEP_BUDGET // self.chains
        return max(_BUDGET[self.sampler] // self.chains, min(500, MAX_DRAWS // self.chains))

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


@dataclass(frozen=True)
class DynamicsSettings(Settings):
    """How the dates of a series are tied together."""

    dynamics: str = option(
        "two-speed",
        "A slow surface plus a fast, mean-reverting one; or the paper's kernel.",
        choices=("two-speed", "separable"),
    )
    lags: int = option(
        1, "Earlier dates that a date is conditioned on; two-speed needs one.", int, within=(1, 8)
    )
    memory: float = option(
        5.0, "Years over which hyperparameters may drift; with inf they are constant.", float
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.memory > 0:
            raise InputError(f"--memory is {self.memory}; give a positive number of years, or inf.")

    @property
    def fast(self) -> bool:
        return self.dynamics == "two-speed"


@dataclass(frozen=True)
class SimulationSettings(Settings):
    """The draws, and the Monte Carlo where there is one, behind an exotic's price."""

    draws: int = option(100, "Surfaces, taken evenly from the posterior.", int, within=(2, 10_000))
    paths: int = option(
        8192, "Paths for each surface, rounded up to whole batches.", int, within=(32, 10_000_000)
    )
    steps: int = option(
        200, "Time steps, before more are added at expiries and fixings.", int, within=(1, 10_000)
    )
    seed: int = option(0, "The same seed gives the same paths.", int, within=(0, _MAX_SEED))
    model_paths: int = option(
        262_144, "Paths for each model of --model-risk.", int, within=(4096, 10_000_000)
    )


@dataclass(frozen=True)
class ForecastSettings(Settings):
    """The draws of a forecast."""

    draws: int = option(400, "Surfaces in the forecast.", int, within=(2, 20_000))
    seed: int = option(0, "The same seed gives the same surfaces.", int, within=(0, _MAX_SEED))


MAX_SCENARIOS = 2000
NOTABLE_SHRINK = 0.01
"""A quote is named to the user if halving its error would shrink a book's band by this share."""
MAX_POSITIONS = 20_000
MAX_EXOTICS = 1000
BOOK_DRAWS = 200
BACKTEST_STEPS = (1, 3)
BACKTEST_DRAWS = 200


def with_dated_events(options: Mapping[str, Any]) -> dict[str, Any]:
    """Write events such as 01/02/2024 year first, so that a stored run needs no `date_order`."""
    order = options.get("date_order")
    if order not in ("dmy", "mdy") or "event" not in options:
        return dict(options)

    def year_first(date: re.Match) -> str:
        day, month = (date[1], date[2]) if order == "dmy" else (date[2], date[1])
        year = date[3] if len(date[3]) == 4 else f"20{date[3]}"
        return f"{year}-{month:0>2}-{day:0>2}"

    events = ModelSettings(event=options["event"]).event
    dated = [re.sub(r"^(\d\d?)[/.-](\d\d?)[/.-](\d{4}|\d\d)(?!\d)", year_first, x) for x in events]
    return {**options, "event": dated}


class Options(NamedTuple):
    """The options of a fit, sorted by what they govern."""

    reading: dict[str, Any]
    """Only those that were given, since quotes that are already read keep their own."""
    model: ModelSettings
    sampling: SamplingSettings

    @classmethod
    def sort(cls, options: Mapping[str, Any]) -> Options:
        options = with_dated_events(options)
        groups = (ReadOptions, ModelSettings, SamplingSettings)
        reading, model, sampling = (group.among(options) for group in groups)
        if unknown := set(options).difference(reading, model, sampling):
            raise TypeError(f"Unknown options: {', '.join(sorted(unknown))}.")
        ReadOptions(**reading)
        return cls(reading, ModelSettings(**model), SamplingSettings(**sampling))
