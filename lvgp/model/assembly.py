"""Put a design's quotes, knots and priors together as a model."""

from typing import NamedTuple

import numpy as np

from lvgp.arrays import NDArray
from lvgp.market import black
from lvgp.model.design import Design
from lvgp.model.futures_pricer import build_futures_pricer
from lvgp.model.knots import contract_inputs, inverse_link
from lvgp.model.layouts.futures import FuturesKnots
from lvgp.model.limits import released_from
from lvgp.model.noise import carry_over
from lvgp.model.pricer import Pricer, build_pricer, mesh_times
from lvgp.model.prior import Hyperprior, KroneckerPrior
from lvgp.model.program import LocalVolModel, Observations
from lvgp.model.sizes import RESULT_REFINEMENT, bucket, pad

_HEADROOM = 0.3
"""A search begins this far inside the limits, where prices still respond to the knots."""
_USUAL_SIZES = {8: (1024, 32), 16: (2048, 40), 32: (6144, 48), 48: (10240, 64), 64: (16384, 80)}
"""For each number of rows, the quotes and time steps that real chains of that many stay within."""
_FEW_QUOTES = 2048
"""A thin chain has a size of its own, since the usual padding would slow its sampler by a fifth."""
_SMOOTHING_IN_TIME = 0.4  # The width over which the first guess averages implied vols, in log time.
_SMOOTHING_IN_STRIKE = 0.06  # The same in strike, as a share of the columns' span.
_STEEPENING = 1.5
"""Local vol's skew is up to twice implied vol's. The first guess goes half of the way."""


class Capacity(NamedTuple):
    """The sizes of a model's arrays. Models of one capacity share their compiled code."""

    rows: int  # Of knots.
    stops: int  # Distinct maturities.
    quotes: int
    steps: int  # Time steps of the sampler's mesh.
    fine_steps: int  # Those of the mesh that measures its error.

    def rounded(self) -> "Capacity":
        """Return one of a few capacities, so that most files compile nothing."""
        rows = next((n for n in _USUAL_SIZES if n >= self.rows), bucket(self.rows, 0, 4))
        quotes, steps = _USUAL_SIZES.get(rows, (256 * rows, rows + 16))
        steps = _grown(steps, self.steps)
        return Capacity(
            rows,
            _grown(rows, self.stops),
            _FEW_QUOTES if self.quotes <= _FEW_QUOTES < quotes else _grown(quotes, self.quotes),
            steps,
            _grown(RESULT_REFINEMENT * steps, self.fine_steps),
        )

    def snug(self) -> "Capacity":
        """Return a capacity with little padding, for a series, where padding costs cubic work."""
        return Capacity(
            self.rows + self.rows % 2,
            bucket(self.stops, 8, 4),
            bucket(self.quotes, 256, 2),
            bucket(self.steps, 16, 8),
            bucket(self.fine_steps, 128, 1),
        )


def _grown(usual: int, needed: int) -> int:
    """Return the usual size if it is enough, and otherwise one of a few larger ones."""
    return usual if needed <= usual else bucket(needed, usual, 1)


def capacity_of(design: Design) -> Capacity:
    """Return the sizes that a design needs, without padding."""
    knots = design.knots
    time = contract_inputs(design.knots, design.quotes)[0]
    stops, coarse = mesh_times(knots, time, design.settings)
    fine = mesh_times(knots, time, design.settings, RESULT_REFINEMENT)[1]
    return Capacity(knots.shape[0], len(stops), len(design.quotes), len(coarse) - 1, len(fine) - 1)


def assemble(design: Design, capacity: Capacity | None = None) -> LocalVolModel:
    """Build the model of a design. Padding up to `capacity` leaves the posterior as it is.

    By default the sizes are rounded up, so that most files share compiled code.
    """
    settings = design.settings
    quotes = design.quotes
    knots = design.knots
    size = capacity or capacity_of(design).rounded()
    coarse, fine = (
        pricer.padded(rows=size.rows, stops=size.stops, steps=steps, contracts=size.quotes)
        for pricer, steps in zip(_pricers(design), (size.steps, size.fine_steps), strict=True)
    )
    risky = quotes["forward"] - knots.curves.floor(quotes["maturity"].to_numpy())
    numeraire = (quotes["discount"] * risky).to_numpy()
    intrinsic = black.intrinsic(np.exp(contract_inputs(knots, quotes)[1]), quotes["type"] == "call")
    present = pad(np.ones(len(quotes), bool), size.quotes)
    observations = Observations.of(
        pad(quotes["price"].to_numpy(), size.quotes),
        pad(numeraire * intrinsic + quotes["exercise_premium"].to_numpy(), size.quotes),
        pad(numeraire, size.quotes),
        np.where(present, pad(quotes["noise_scale"].to_numpy(), size.quotes), 1.0),
        present,
        pad(carry_over(quotes["maturity"].to_numpy(), design.correlation), size.quotes),
    )
    start = design.start
    limits = knots.limits(settings.link)
    if start is None:
        start = inverse_link(settings.link, _rough_surface(design))
        start = (
            start if limits is None else start.clip(limits[0] + _HEADROOM, limits[1] - _HEADROOM)
        )
    initial = released_from(limits, start)
    return LocalVolModel(
        settings.tail,
        Hyperprior.of(design.ranges, settings),
        KroneckerPrior(
            type(knots),
            settings.kernel,
            settings.link,
            pad(knots.rows, size.rows),
            knots.columns,
            np.int64(knots.shape[0]),
        ),
        observations,
        coarse,
        fine,
        np.zeros(size.quotes),
        pad(initial, size.rows, axis=0, mode="edge").ravel(),
    )


def _pricers(design: Design) -> tuple[Pricer, Pricer]:
    """Return the pricers on the sampler's mesh and on the fine one."""
    contracts = contract_inputs(design.knots, design.quotes)
    build = build_futures_pricer if isinstance(design.knots, FuturesKnots) else build_pricer
    return (
        build(design.knots, *contracts, design.settings),
        build(design.knots, *contracts, design.settings, RESULT_REFINEMENT),
    )


def _rough_surface(design: Design) -> NDArray:
    """Guess local vol on the knots, by smoothing the implied vols and steepening their skew.

    A flat start would price far quotes at zero, where they have no gradient.
    """
    knots = design.knots
    quotes = design.quotes[design.quotes["implied_vol"] > 0]
    time, log_moneyness = contract_inputs(knots, quotes)
    row = knots.row_of(time)
    x = knots.strike_input(time, log_moneyness)
    log_time = np.log(knots.ends)
    in_time = 1 / (1 + ((log_time[:, None] - log_time[row]) / _SMOOTHING_IN_TIME) ** 2) ** 2
    in_strike = (
        1
        / (1 + ((knots.columns[:, None] - x) / (_SMOOTHING_IN_STRIKE * np.ptp(knots.columns))) ** 2)
        ** 3
    )
    log_vol = np.log(quotes["implied_vol"] * np.sqrt(quotes["maturity"] / time)).to_numpy()
    smooth = (in_time * log_vol) @ in_strike.T / (in_time @ in_strike.T)
    level = knots.stencil(knots.ends, np.zeros(len(smooth))).apply(smooth.ravel())[:, None]
    return np.exp(level + _STEEPENING * (smooth - level))
