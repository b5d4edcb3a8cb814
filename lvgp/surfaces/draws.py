"""Draws of the local-volatility surface, as functions that can be evaluated and priced anywhere.

A draw is sigma^2(t, K) = g(tau(t), log K / F(t))^2 tau'(t), with its own surface g, its own trading
time tau and its own forward F. Cash dividends to come are taken off K and F, and have no vol.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lvgp.arrays import NDArray
from lvgp.interpolation import Stencil
from lvgp.market import black
from lvgp.model.knots import VOL_LIMITS, Knots, link
from lvgp.model.sizes import RESULT_REFINEMENT, aligned_zeros, bucket
from lvgp.runtime import cores, map_in_threads
from lvgp.surfaces import meshes
from lvgp.surfaces.knot_draws import KnotDraws
from lvgp.surfaces.moves import NO_MOVE, SpotMove
from lvgp.surfaces.smooth_clock import SmoothClock

SMALLEST_VALUE = 1e-10
"""Below this time value the mesh's error swamps the price, and an asymptotic formula takes over."""
_POINTS_AT_ONCE = 500_000
_SMALLEST_BATCH = 32
"""Fewer draws than this do not repay a thread."""
_MOST_DRAWS_AT_ONCE = 512
_WAYPOINTS = 6  # The points on the way to a far strike at which local vol is read.


@dataclass(frozen=True)
class Surfaces(KnotDraws):
    """A set of draws that can be evaluated and priced at any maturity and strike.

    Arrays of points are flat, maturities are in calendar years, and moneyness is K / F. Results
    have the draws along a new first axis.
    """

    move: SpotMove = NO_MOVE  # For the Greeks of vanillas: a move of the spot against g.
    bump: float = 0.0  # For their vega: what is added to g.

    def underlying(self, maturity: float) -> "Surfaces":
        """Return the draws of the one asset that a contract of this maturity follows."""
        return self

    def underlyings(self, maturity: NDArray) -> Iterator[tuple[NDArray, "Surfaces"]]:
        """Yield the places of the contracts that follow each asset, with its draws."""
        yield np.arange(len(maturity)), self

    def elapsed(self, maturity: NDArray) -> NDArray:
        """Return each draw's trading time at each maturity."""
        if self.knots.timeline.is_even:
            return SmoothClock.of(self).elapsed(maturity)
        return self._of_each(self.knots.timeline.elapsed, maturity)

    def clock_rate(self, maturity: NDArray) -> NDArray:
        """Return how fast each draw's trading time runs, against calendar time."""
        if self.knots.timeline.is_even:
            return SmoothClock.of(self).rate(maturity)
        return self._of_each(self.knots.timeline.rate, maturity)

    def _of_each(self, function: Callable, maturity: NDArray) -> NDArray:
        """Call a method of the timeline for every draw, or without a seed for the mean clock."""
        values = function(maturity, None if self.seed is None else self.index)
        return np.broadcast_to(values, (len(self), len(maturity)))

    def forward_ratio(self, maturity: NDArray) -> NDArray:
        """Return each draw's forward over the curve's."""
        if self.seed is None:
            return np.ones((len(self), len(maturity)))
        return self.knots.timeline.forward_ratio(maturity, self.index)

    def path_ratio(self, times: NDArray, maturity: float) -> NDArray:
        """Return `forward_ratio` along the way, for a contract that expires at `maturity`."""
        return self.forward_ratio(0 * times + maturity if self.knots.curves.futures else times)

    def discount_ratio(self, maturity: NDArray) -> NDArray:
        """Return each draw's discount over the curve's. It is one unless the rate is in doubt."""
        errors = self.knots.timeline.rate_errors * (self.seed is not None)
        return np.exp(-errors[self.index % len(errors), None] * maturity)

    def _risky(self, maturity: NDArray, moneyness: NDArray) -> tuple[NDArray, NDArray]:
        """Return the k of Dupire's equation at K / F, and the forward's share that has vol."""
        share = 1 - self.knots.curves.floor(maturity) / self.knots.curves.forward(maturity)
        return np.maximum((moneyness - (1 - share)) / share, 1e-300), share

    def with_known_forwards(self) -> "Surfaces":
        """Return these draws without the errors of their forwards, as the fit took them."""
        timeline = self.knots.timeline
        timeline = replace(timeline, forward_errors=np.zeros((1, len(timeline.times))))
        return replace(self, knots=replace(self.knots, timeline=timeline))

    def batches(self, knots: Knots) -> Callable[[tuple[int, ...]], NDArray]:
        """Return what gives some draws' values on `knots`, as the backward solver takes them.

        That is with the knots first and padded. Each batch is laid out once, for all its solves.
        """
        latent = self.continued(knots)

        @functools.cache
        def batch(draws: tuple[int, ...]) -> NDArray:
            values = aligned_zeros((bucket(latent.shape[1], 256, 1), len(draws)), np.float64)
            values[: latent.shape[1]] = latent[list(draws)].T
            return values

        return batch

    def _in_chunks(self, points: int, function: Callable[["Surfaces"], NDArray]) -> NDArray:
        """Call `function` on a few draws at a time, which bounds the memory."""
        size = int(np.clip(_POINTS_AT_ONCE / max(points, 1), 1, _MOST_DRAWS_AT_ONCE))
        return np.concatenate([function(chunk) for chunk in self.chunks(size)])

    def trading_vol(self, time: NDArray, log_moneyness: NDArray) -> NDArray:
        """Return g, the local vol in trading time. The arrays broadcast, with the draws first."""
        knots = self.knots.extended(time.max(initial=0.0))
        latent = self.continued(knots)
        nodes, weights = knots.stencil(time, log_moneyness)
        first_of_draw = (np.arange(len(self)) * latent.shape[1]).reshape(-1, *[1] * (time.ndim - 1))
        values = Stencil(nodes + first_of_draw, weights).apply(latent.ravel())
        values = np.minimum(values, VOL_LIMITS[1])
        with np.errstate(over="ignore"):
            return np.clip(link(self.settings.link, values), *VOL_LIMITS)

    def local_vol(self, maturity: NDArray, strike: NDArray) -> NDArray:
        """Return local vol on calendar time, which is low while the market is shut."""
        moneyness = strike / self.knots.curves.forward(maturity)

        def of(chunk: Surfaces) -> NDArray:
            own = moneyness / chunk.forward_ratio(maturity)
            k, share = self._risky(maturity, own)
            scale = np.sqrt(chunk.clock_rate(maturity)) * np.maximum(k * share / own, 1e-6)
            return chunk.trading_vol(chunk.elapsed(maturity), np.log(k)) * scale

        return self._in_chunks(len(maturity), of)

    def step_variances(
        self, times: NDArray, log_moneyness: NDArray
    ) -> Float[NDArray, "draws steps nodes"]:
        """Return the variance that accrues between `times`, at each draw's own moneyness."""
        clock = self.elapsed(times)[..., None]
        middles = (clock[:, 1:] + clock[:, :-1]) / 2
        return self.trading_vol(middles, log_moneyness) ** 2 * np.maximum(
            np.diff(clock, axis=1), 1e-16
        )

    def values(self, maturity: NDArray, moneyness: NDArray, is_call: ArrayLike) -> "Values":
        """Price European options at strikes that are `moneyness` times the curve's forward."""
        ratio = self.forward_ratio(maturity)
        own = moneyness / ratio
        time_value = self._time_values(maturity, moneyness, own, RESULT_REFINEMENT)
        price = ratio * self.discount_ratio(maturity) * (time_value + black.intrinsic(own, is_call))
        return Values(price, time_value, own)

    def time_values(
        self, maturity: NDArray, moneyness: NDArray, refinement: int = RESULT_REFINEMENT
    ) -> NDArray:
        """Return time values over D F, at each draw's own forward times `moneyness`."""
        own = np.broadcast_to(moneyness, (len(self), len(maturity)))
        return self._time_values(maturity, moneyness, own, refinement)

    def _time_values(
        self, maturity: NDArray, moneyness: NDArray, own: NDArray, refinement: int
    ) -> NDArray:
        """Solve for time values at each draw's `own` moneyness. `moneyness` chooses the meshes."""
        time = np.concatenate(
            [chunk.elapsed(maturity) for chunk in self.chunks(_MOST_DRAWS_AT_ONCE)]
        )
        (k, share) = self._risky(maturity, own)
        x = np.log(self._risky(maturity, moneyness)[0])
        tiers = meshes.tiers(self.knots, self.knots.timeline.elapsed(maturity), x)
        values = np.empty(time.shape)
        for tier in np.unique(tiers):
            here = tiers == tier
            values[:, here] = share[here] * self._solve(tier, time[:, here], k[:, here], refinement)
        far = np.flatnonzero((values < SMALLEST_VALUE).any(axis=0))
        if len(far):
            asymptotic = black.time_value(
                own[:, far], self._far_deviations(maturity[far], own[:, far])
            )
            small = values[:, far] <= SMALLEST_VALUE
            values[:, far] = np.where(small, np.clip(asymptotic, 0, SMALLEST_VALUE), values[:, far])
        return values

    def _solve(self, tier: int, time: NDArray, moneyness: NDArray, refinement: int) -> NDArray:
        """Solve on the mesh of one tier, for contracts at each draw's own trading time."""
        knots = self.knots.extended(time.max())
        batch = min(max(-(-len(self) // cores()), _SMALLEST_BATCH), meshes.BATCH)
        mesh = meshes.result_mesh(
            self.knots, knots, self.settings, tier, time.max(), refinement, self.move
        )

        def solve(start: int) -> NDArray:
            here = slice(start, start + batch)
            latent = self.take(here).continued(knots)
            values = meshes.solve(self.settings.link, mesh, latent, self.bump)
            return meshes.read_between(mesh, values, time[here], moneyness[here])

        return np.concatenate(map_in_threads(solve, range(0, len(self), batch)))

    def smile(
        self, maturity: NDArray, moneyness: NDArray, refinement: int = RESULT_REFINEMENT
    ) -> NDArray:
        """Return implied vols, at each draw's own forward times `moneyness`."""
        return self.implied_vols(
            maturity, moneyness, self.time_values(maturity, moneyness, refinement)
        )

    def implied_vols(self, maturity: NDArray, moneyness: NDArray, values: NDArray) -> NDArray:
        """Return the implied vols of these draws' time values, at their own moneyness."""
        moneyness = np.broadcast_to(moneyness, values.shape)
        capped = np.minimum(values, np.minimum(moneyness, 1) * (1 - 1e-12))
        parts = np.array_split(np.arange(len(values)), max(len(values) // _SMALLEST_BATCH, 1))
        deviations = np.concatenate(
            map_in_threads(
                lambda some: black.implied_deviation(moneyness[some], capped[some]), parts
            )
        )
        far = np.flatnonzero((values <= SMALLEST_VALUE).any(axis=0))
        if len(far):
            asymptotic = self._far_deviations(maturity[far], moneyness[:, far])
            small = values[:, far] <= SMALLEST_VALUE
            deviations[:, far] = np.where(small, asymptotic, deviations[:, far])
        return deviations / np.sqrt(maturity)

    def _far_deviations(self, maturity: NDArray, moneyness: NDArray) -> NDArray:
        """Return implied deviations for options too cheap for the mesh.

        They are the harmonic mean of local vol on the way to the strike (Berestycki, Busca and
        Florent).
        """
        shares = (np.arange(_WAYPOINTS) + 0.5) / _WAYPOINTS
        parts = []
        done = 0
        k, share = self._risky(maturity, moneyness)
        scale = np.divide(np.log(moneyness), np.log(k), out=share + 0 * k, where=abs(k - 1) > 1e-6)
        for chunk in self.chunks(
            int(np.clip(_POINTS_AT_ONCE / _WAYPOINTS / len(maturity), 1, _MOST_DRAWS_AT_ONCE))
        ):
            time = chunk.elapsed(maturity)
            x = np.log(k[done : done + len(chunk)])
            slowness = 1 / chunk.trading_vol(time[..., None] * shares, x[..., None] * shares)
            parts.append(np.sqrt(time) / slowness.mean(axis=-1))
            done += len(chunk)
        return scale * np.concatenate(parts)


class Values(NamedTuple):
    """The prices of European options. Each array has the shape (draws, contracts)."""

    price: NDArray
    """Over the curve's D F."""
    time_value: NDArray  # Over the draw's own D F.
    moneyness: NDArray  # On the draw's own forward.
