"""What a user can choose about the model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from lvgp.errors import InputError, require_choice, require_count
from lvgp.gp.kernels import KERNELS

MAX_KNOTS = 4096


@dataclass(frozen=True)
class ModelSettings:
    """The model's options. `None` leaves the choice to the preset.

    Attributes:
        preset: `market`, or the `paper`'s own choices.
        kernel: `matern32`, `matern52` or `se`.
        link: Local vol is `exp` or `softplus` of the Gaussian process.
        noise: `student`, whose heavy tails keep one bad quote from bending the surface, or
            `gaussian`.
        noise_scale: What the learnt noise multiplies: each quote's half-`spread`, its `vega` (one
            vol point), or a `constant` (one currency unit).
        degrees_of_freedom: Of the Student-t noise. Mids scatter by a fraction of the spread, so a
            low value would treat quotes that are merely near its edge as outliers.
        strike_knots: Columns of knots. For `paper`, the number of strikes selected.
        maturity_knots: The most rows of knots. For `paper`, the number of maturities selected.
        mesh_nodes: Strike nodes of the sampler's mesh. Results use one three times as fine.
        mesh_steps: Its time steps up to the first expiry; later steps lengthen in proportion.
        ranges: (low, high) of any hyperparameter's prior, by name.
    """

    preset: str = "market"
    kernel: str = "matern32"
    link: str = "exp"
    noise: str | None = None
    noise_scale: str | None = None
    degrees_of_freedom: float = 30.0
    strike_knots: int | None = None
    maturity_knots: int | None = None
    mesh_nodes: int = 72
    mesh_steps: int = 8
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_choice("preset", self.preset, ("market", "paper"))
        require_choice("kernel", self.kernel, KERNELS)
        require_choice("link", self.link, ("exp", "softplus"))
        if self.noise is not None:
            require_choice("noise", self.noise, ("gaussian", "student"))
        if self.noise_scale is not None:
            require_choice("noise_scale", self.noise_scale, ("spread", "vega", "constant"))
        if not 2 < self.degrees_of_freedom < math.inf:
            raise InputError("degrees_of_freedom must be finite and above 2.")
        require_count("strike_knots", self.columns, 2, 128)
        require_count("maturity_knots", self.rows, 1, 128)
        require_count("mesh_nodes", self.mesh_nodes, 16, 512)
        require_count("mesh_steps", self.mesh_steps, 3, 128)
        for name, ends in self.ranges.items():
            if len(ends) != 2 or not 0 <= ends[0] < ends[1] < math.inf:
                raise InputError(f"The range of {name} is {ends}; give 0 <= low < high.")

    @property
    def columns(self) -> int:
        default = 20 if self.preset == "paper" else 24
        return default if self.strike_knots is None else self.strike_knots

    @property
    def rows(self) -> int:
        default = 8 if self.preset == "paper" else 64
        return default if self.maturity_knots is None else self.maturity_knots

    @property
    def student(self) -> bool:
        return self.noise == "student" or (self.noise is None and self.preset == "market")
