"""One local vol that reprices options on several futures, for a tool that knows only one asset."""

import warnings

import numpy as np
from jaxtyping import Float

from lvgp.arrays import NDArray
from lvgp.market import black
from lvgp.surfaces.draws import Surfaces

_POINTS = 241  # In log moneyness, at which Dupire's formula is differenced.
_DEVIATIONS = 8.0  # They reach this many of the last expiry's deviations.
_QUOTED_DEVIATIONS = 2.0  # A fall in total variance gets a warning within this many of the money.
_LEAST_DENSITY = 0.01
"""Over a lognormal's. It keeps local vol finite in the far wings."""


def rolling_variances(
    surface: Surfaces, edges: NDArray, strikes: NDArray
) -> Float[NDArray, "strikes cells"]:
    """Return the variance in each cell of time, for a position that rolls at every expiry.

    It is Dupire's formula on total implied variance, which is linear in trading time between the
    expiries. The `edges` include those expiries.
    """
    knots = surface.knots
    clock = surface.knots.timeline.elapsed
    ends = np.union1d(knots.maturities[knots.maturities < edges[-1]], edges[-1])
    near, far = knots.vol * np.sqrt(clock(ends[[0, -1]]))
    x = near * np.sinh(np.arcsinh(_DEVIATIONS * far / near) * np.linspace(-1, 1, _POINTS))
    vols = surface.smile(np.repeat(ends, _POINTS), np.tile(np.exp(x), len(ends)))[0]
    totals = np.vstack([0 * x, vols.reshape(len(ends), -1) ** 2 * ends[:, None]])
    is_near = np.abs(x) < _QUOTED_DEVIATIONS * np.sqrt(totals[1:, [_POINTS // 2]])
    if (is_near & (np.diff(totals, axis=0) < 0)).any():
        warnings.warn(
            "Total variance falls from one future to the next, so no one asset reprices them all, "
            "and the export overprices the later ones. Pass `future` to export one of them.",
            UserWarning,
            stacklevel=4,
        )
    pins = clock(np.r_[0.0, ends])
    at_edges = np.array([np.interp(clock(edges), pins, column) for column in totals.T]).T
    gain = np.maximum(np.diff(at_edges, axis=0), 1e-12)
    w = (at_edges[1:] + at_edges[:-1]) / 2
    slope = np.gradient(w, x, axis=1)
    density = black.density_ratio(x, w, slope, np.gradient(slope, x, axis=1))
    variances = gain / np.maximum(density, _LEAST_DENSITY)
    forwards = knots.curves.forward(edges[1:])
    cells = zip(forwards, variances, strict=True)
    return np.array([np.interp(np.log(strikes / forward), x, row) for forward, row in cells]).T
