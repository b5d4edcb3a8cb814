"""The options of the prior, the likelihood and the mesh."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

from lvgp.errors import InputError
from lvgp.kernels import CORRELATIONS
from lvgp.options.declaration import Settings, option
from lvgp.untyped import Given, Keywords

KERNELS = tuple(CORRELATIONS)


class PresetDefaults(NamedTuple):
    """What a preset chooses where an option is left out."""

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
    kernel: Given = option(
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
    event: Sequence[Given] = option(
        (), "A known announcement, as DATE, DATETHH:MM or years; its variance is learnt.", list
    )
    priors: Keywords = option(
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
        """The number of columns of knots."""
        return self.strike_knots or PRESET_DEFAULTS[self.preset].strike_knots

    @property
    def rows(self) -> int:
        """The most rows of knots."""
        return self.maturity_knots or PRESET_DEFAULTS[self.preset].maturity_knots

    @property
    def student(self) -> bool:
        """Whether the quotes' errors follow Student's t, and not a Gaussian."""
        return (self.noise or PRESET_DEFAULTS[self.preset].noise) == "student"

    @property
    def tail(self) -> float | None:
        """The degrees of freedom of Student-t errors, or None for Gaussian ones."""
        return self.degrees_of_freedom if self.student else None


def _user_model() -> ModuleType:
    """Import it late, since it needs NumPy, which the command line's help does without."""
    import lvgp.user_model

    return lvgp.user_model


def _range(name: str, ends: Given) -> tuple[float, float]:
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 <= low < high < math.inf:
        raise InputError(f"The range of {name} is {ends}; give 0 <= low < high.")
    return low, high
