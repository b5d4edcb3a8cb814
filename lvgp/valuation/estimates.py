"""From each draw's figures, and the errors of the method behind them, to a number with a band."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from lvgp.arrays import NDArray
from lvgp.untyped import JsonObject
from lvgp.valuation.tables import band

FIGURES = ("price", "delta", "gamma", "vega")
Error = float | NDArray
"""Of one estimate, or of several side by side."""


class Valued(NamedTuple):
    """A contract's price and any Greeks. All parts are linear, so a book's are its positions' sum.

    A contract that is solved and not simulated has a single batch.
    """

    values: Float[NDArray, "figures draws batches"]
    mesh_bias: Float[NDArray, " figures"]  # An estimate of the mesh's error, with its sign.
    step_bias: Float[NDArray, "figures batches"]  # The same for the time step of the paths.
    steps: int = 0  # Of the longest path behind it.

    @classmethod
    def solved(cls, figures: NDArray, mesh_bias: NDArray | float = 0.0) -> "Valued":
        """Return the figures of a contract that has no Monte Carlo error."""
        nothing = np.zeros(len(figures))
        return cls(figures[..., None], mesh_bias + nothing, nothing[:, None])

    def times(self, quantity: float) -> "Valued":
        values, mesh_bias, step_bias, steps = self
        return Valued(quantity * values, quantity * mesh_bias, quantity * step_bias, steps)

    def plus(self, other: "Valued") -> "Valued":
        return Valued(
            self.values + other.values,
            self.mesh_bias + other.mesh_bias,
            self.step_bias + other.step_bias,
            max(self.steps, other.steps),
        )


class Estimate(NamedTuple):
    """One figure's draws, with the numerical errors of the method behind them."""

    draws: Float[NDArray, " draws"]  # Without their Monte Carlo scatter.
    mc_error: Error  # The Monte Carlo error that all draws share.
    band_noise: Error  # The Monte Carlo scatter between draws, which was taken out of them.
    mesh_error: Error
    step_error: Error  # NaN if it could not be estimated.

    @classmethod
    def of(cls, valued: Valued, figure: int) -> "Estimate":
        """Return the estimate of one figure: 0 for the price, and then delta, gamma and vega."""
        bias = valued.step_bias[figure]
        doubt = bias.std(ddof=1) / np.sqrt(len(bias)) if len(bias) > 1 else 0.0
        mesh_error = abs(valued.mesh_bias[figure])
        step_error = np.hypot(bias.mean(), doubt)
        return cls(*separate(valued.values[figure]), float(mesh_error), float(step_error))

    def band(self, name: str, level: float) -> JsonObject:
        """Return the posterior's mean and sd, and its band widened by the numerical errors.

        Several estimates may stand side by side, along a last axis of every field.
        """
        mean, sd, low, high = band(name, self.draws, level).values()
        random = ndtri((1 + level) / 2) * self.mc_error
        bias = self.mesh_error + np.nan_to_num(self.step_error)
        below = mean - low
        above = high - mean
        low -= np.hypot(below, random) - abs(below) + bias
        high += np.hypot(above, random) - abs(above) + bias
        found = {name: mean, f"{name}_sd": sd, f"{name}_low": low, f"{name}_high": high}
        return {key: x.tolist() for key, x in found.items()}

    def errors(self, name: str) -> dict[str, Error]:
        """Return the numerical errors, under the keys that a result gives them."""
        return {f"{name}_{kind}": getattr(self, kind) for kind in self._fields[1:]}


def separate(values: Float[NDArray, "draws batches"]) -> tuple[NDArray, float, float]:
    """Return the draws without their Monte Carlo scatter, their shared error, and that scatter.

    It is a two-way analysis of variance.
    """
    draws, batches = values.shape
    by_draw = values.mean(axis=1)
    by_batch = values.mean(axis=0)
    mean = values.mean()
    if batches == 1:
        return by_draw, 0.0, 0.0
    interaction = values - by_draw[:, None] - by_batch + mean
    noise = (interaction**2).sum() / max(draws - 1, 1) / (batches - 1) / batches
    total = by_draw.var() * draws / max(draws - 1, 1)
    # What the subtraction cannot resolve stays in the band.
    signal = min(max(total - noise, noise * np.sqrt(2 / (batches - 1))), total)
    shrunk = mean + (by_draw - mean) * (np.sqrt(signal / total) if total else 0.0)
    return shrunk, float(by_batch.std(ddof=1) / np.sqrt(batches)), float(np.sqrt(noise))
