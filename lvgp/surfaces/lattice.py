"""The backward solver's meshes for one maturity, under every draw of a set."""

import itertools
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lvgp.gp.interpolation import Stencil
from lvgp.model.knots import VOL_LIMITS, link
from lvgp.model.sizes import bucket, pad
from lvgp.pricing.backward import Carry, Leg, SpotMesh, Steps, reading, roll_back, spot_levels
from lvgp.runtime import computing
from lvgp.surfaces.draws import Surfaces

_BELOW, _ABOVE = 11.0, 6.0
"""The mesh's reach in deviations. A skew puts more variance below the money."""
_FEWEST_STEPS, _IMPLICIT_STEPS = 8, 2


class Lattice:
    """Steps land on `dates`, expiries and ex-dates, and nodes on `barriers`."""

    def __init__(
        self,
        surfaces: Surfaces,
        maturity: float,
        nodes: int,
        steps: int,
        *,
        dates: Sequence[float] | np.ndarray = (),
        barriers: Sequence[float] = (),
    ) -> None:
        self.surfaces, curves = surfaces, surfaces.knots.curves
        clock = surfaces.knots.timeline.elapsed
        self._knots = surfaces.knots.extended(float(clock(maturity)))
        ex_dates, amounts = (
            x[curves.dividends.times <= maturity * (1 + 1e-9)] for x in curves.dividends
        )
        self.times, implicitness = self._times(maturity, np.r_[dates, ex_dates], steps)
        times, middles = self.times, (self.times[1:] + self.times[:-1]) / 2
        floors = curves.floor(times)
        risky = curves.path(times, maturity) - floors
        self.spot, trading = float(risky[0] + floors[0]), (clock(times[1:]) + clock(times[:-1])) / 2

        deviation = surfaces.knots.vol * np.sqrt(clock(maturity))
        drift = np.log((risky[-1] + floors[-1]) / self.spot)
        reach = min(drift, 0) - _BELOW * deviation, max(drift, 0) + _ABOVE * deviation
        self.levels = spot_levels(
            self.spot, deviation, (max(reach[0], -14), min(reach[1], 14)), np.array(barriers), nodes
        )
        dividend = np.bincount(self.step_ending(ex_dates), amounts, len(middles)).astype(float)
        proportion = curves.proportional * dividend / (risky[1:] + dividend)
        dividend *= not curves.proportional
        floor, growth = curves.floor(middles), np.diff(np.log(risky)) - np.log1p(-proportion)
        moneyness = (self.levels - floor[:, None]) / (risky[:-1] * np.exp(growth / 2))[:, None]
        stencil = self._knots.stencil(trading[:, None], np.log(np.maximum(moneyness, 1e-9)))
        income = -floor * (np.diff(np.log(curves.discount(times))) + growth)

        self._size = size = bucket(len(middles), 128, 1)
        stencil = Stencil(*(pad(np.moveaxis(x, 0, 1), size, axis=0) for x in stencil))
        columns = (
            pad(x, size)
            for x in (np.diff(times), implicitness, floor, income, dividend, proportion)
        )
        with computing():
            self._meshes = jax.device_put(
                (SpotMesh.on(self.levels), Steps(len(middles), *columns), stencil)
            )
        latent = surfaces.continued(self._knots)
        self._latent = pad(latent, bucket(latent.shape[1], 256, 1))
        ratios = surfaces.path_ratio(times, maturity)
        self._durations = pad(np.maximum(np.diff(surfaces.elapsed(times)), 0), size)
        self._carry = Carry(
            pad(growth + np.diff(np.log(ratios)), size),
            pad(curves.discount(times) * surfaces.discount_ratio(times), size + 1),
        )

    def _times(self, maturity: float, breaks: np.ndarray, steps: int) -> tuple:
        """Going back from a kink, steps start short and implicit, so that it does not ring."""
        timeline = self._knots.timeline
        breaks = np.r_[0.0, breaks[breaks < maturity * (1 - 1e-9)], maturity]
        breaks = np.unique(breaks)
        ends, parts = timeline.elapsed(breaks), [breaks]
        for start, end in itertools.pairwise(ends):
            count = max(int(steps * ((end - start) / ends[-1]) ** 0.5), _FEWEST_STEPS)
            shares = (np.arange(1, count) / count) ** 1.7
            parts.append(timeline.calendar_time(end - (end - start) * shares))
        times = np.unique(np.concatenate(parts))
        rows = self._knots.maturities[self._knots.maturities < maturity]
        times = np.union1d(times, rows[np.abs(rows[:, None] - times).min(axis=1) > 1e-9])
        # The last steps are implicit too, since gamma would show any ringing that is left.
        times = np.union1d(times, times[1] * np.array([0.1, 0.2, 0.3]))
        place = np.searchsorted(times, breaks)
        back = place[np.searchsorted(place, np.arange(1, len(times)))] - np.arange(1, len(times))
        return times, np.where((back < _IMPLICIT_STEPS) | (np.arange(len(back)) < 3), 1.0, 0.5)

    def step_ending(self, dates: np.ndarray) -> np.ndarray:
        return (
            np.searchsorted(self.times, np.asarray(dates) * (1 - 1e-9)).clip(1, len(self.times) - 1)
            - 1
        )

    def solve(
        self, leg: Leg, bump: float = 0.0, batch: int = 1
    ) -> Float[np.ndarray, "3 draws columns"]:
        """The value, delta and gamma, with `bump` added to local vol.

        A leg of one column can be solved under a `batch` of draws at once.
        """
        if leg.keep is not None:
            leg = leg._replace(keep=pad(leg.keep, self._size, 0), pay=pad(leg.pay, self._size, 0))
        clock, maturity = self._knots.timeline.elapsed, self.times[-1]
        shared = (
            *self._meshes,
            leg,
            reading(self.levels, self.spot, leg.dead),
            np.float64(bump * np.sqrt(maturity / clock(maturity))),
        )
        with computing():
            parts = [
                _solve(self.surfaces.settings.link, *shared, *self._of_draws(start, batch))
                for start in range(0, len(self.surfaces), batch)
            ]
            found = np.concatenate(jax.device_get(parts), axis=1)
        return found.reshape(3, -1, leg.payoff.shape[1])[:, : len(self.surfaces)]

    def _of_draws(self, start: int, count: int) -> tuple:
        """With the draws last, and the final one repeated to fill the batch."""
        draws = np.minimum(np.arange(start, start + count), len(self.surfaces) - 1)
        return jax.tree.map(
            lambda x: x[draws].T.copy(), (self._latent, self._durations, self._carry)
        )


@partial(jax.jit, static_argnums=0)
def _solve(
    link_name: str,
    mesh: SpotMesh,
    steps: Steps,
    stencil: Stencil,
    leg: Leg,
    weights: Array,
    bump: Array,
    latent: Float[Array, "knots draws"],
    durations: Float[Array, "steps draws"],
    carry: Carry,
) -> Array:
    def variance_at(i: Array) -> Array:
        terms = zip(stencil.index[i], stencil.weights[i], strict=True)
        on_mesh = sum(jnp.take(latent, index, 0, mode="clip") * w[:, None] for index, w in terms)
        vol = jnp.clip(link(link_name, on_mesh, jnp), *VOL_LIMITS)
        return (vol + bump) ** 2 * durations[i]

    return jnp.dot(weights, roll_back(mesh, steps, carry, variance_at, leg))
