"""How variance is spread between two expiries, in a run that learnt no trading time.

Quotes fix an interval's total variance and say nothing of when it accrues. Each draw therefore runs
its row on a clock of its own, whose rate averages one. Prices at the expiries do not change, and
those between them get the uncertainty that a constant row would hide.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.gp.conditional import condition
from lvgp.gp.covariance import gram
from lvgp.model.knots import Knots, link
from lvgp.surfaces.knot_draws import CLOCK, TILT, KnotDraws

NODES = 5  # The times in each row at which the clock's rate is drawn.
_EDGE_OF_BAND = 1.645  # In sds, of a 90% band.


class SmoothClock(NamedTuple):
    """Each draw's trading time, as the integral of a rate that is piecewise linear."""

    knots: Knots
    rates: Float[NDArray, "draws rows nodes"]  # Past the last expiry the rate is one.

    @classmethod
    def of(cls, draws: KnotDraws) -> "SmoothClock":
        """Draw each interval's path of at-the-money vol, given its row and the two beside it."""
        knots = draws.knots
        rows = np.arange(draws.knots.shape[0])
        hyper = draws.hyperparameter_columns()
        at_the_money = knots.stencil(knots.ends, np.zeros(len(rows)))
        centred = (draws.latent - draws.prior_level()).reshape(len(draws), -1)
        level = np.pad(at_the_money.apply(centred), [(0, 0), (1, 1)])
        around = rows[:, None] + np.arange(3)
        times = knots.time_input(np.linspace(knots.starts, knots.ends, NODES).T)
        inputs = np.c_[np.r_[-1e6, knots.rows, 1e6][around], times]
        length = hyper["length_scale_maturity"][..., None]
        nugget = hyper["nugget"][..., None] if "nugget" in hyper else 0.0
        law = condition(gram(draws.settings.kernel, inputs, length, nugget, np), 3)
        noise = hyper["amplitude"] * draws.noise(CLOCK, range(len(rows)), NODES)
        path = (law.weights @ level[:, around, None] + law.root @ noise[..., None])[..., 0]
        tilt = _smile_drift(draws)[..., None] * draws.noise(TILT, range(len(rows)), 1)
        path += tilt * (times - knots.rows[:, None])
        rates = link(draws.settings.link, draws.prior_level() + path) ** 2
        return cls(knots, rates / np.trapezoid(rates, dx=1 / (NODES - 1))[..., None])

    def _locate(self, t: NDArray) -> tuple[NDArray, ...]:
        """Return each time's row, node, share of that cell, cell width, and rate."""
        row = self.knots.row_of(t)
        start = self.knots.starts[row]
        width = (self.knots.ends[row] - start) / (NODES - 1)
        place = np.clip((t - start) / width, 0, NODES - 1)
        node = np.minimum(place.astype(int), NODES - 2)
        left = self.rates[:, row, node]
        rate = left + (place - node) * (self.rates[:, row, node + 1] - left)
        return row, node, place - node, width, rate

    def rate(self, t: NDArray) -> NDArray:
        """Return each draw's rate at the calendar times `t`."""
        return np.where(t > self.knots.ends[-1] * (1 + 1e-9), 1.0, self._locate(t)[-1])

    def elapsed(self, t: NDArray) -> NDArray:
        """Return each draw's trading time at the calendar times `t`."""
        row, node, share, width, rate = self._locate(t)
        areas = (self.rates[..., 1:] + self.rates[..., :-1]) / 2
        before = (np.cumsum(areas, axis=-1) - areas)[:, row, node]
        inside = before + share * (self.rates[:, row, node] + rate) / 2
        return self.knots.starts[row] + width * inside + np.maximum(t - self.knots.ends[-1], 0)


def _smile_drift(draws: KnotDraws) -> NDArray:
    """Return how fast the smile's shape changes at each row, from the two rows beside it.

    A constant row misses that change. The clock cannot follow it either, but a random tilt of
    the same size puts it into the band.
    """
    knots = draws.knots
    rows = np.arange(draws.knots.shape[0])
    x = knots.vol * np.sqrt(knots.ends)[:, None] * np.array([0, -3, -2, -1, 1, 2])
    sides = np.clip([rows - 1, rows + 1], 0, rows[-1])
    flat = draws.latent.reshape(len(draws), -1)
    stencils = (knots.stencil(knots.ends[side, None], x) for side in sides)
    before, after = (stencil.apply(flat) for stencil in stencils)
    change = after - before
    drift = np.abs(change - change[..., :1]).max(axis=-1)
    # The largest gap from the money is taken as the edge of a 90% band.
    return drift / _EDGE_OF_BAND / np.maximum(np.ptp(knots.rows[sides], axis=0), 1e-9)
