"""Which future a contract is on."""

import numpy as np

from lvgp.errors import InputError
from lvgp.market.contract_table import years_to
from lvgp.market.timing import Dating, expiry_names
from lvgp.model.knots import Knots
from lvgp.model.layouts.futures import FuturesKnots
from lvgp.runs.cautions import listed
from lvgp.untyped import Given

_LAG = 45 / 365
"""A future may deliver this long after its options expire, as crops do."""
_SLACK = 3 / 365  # In years. Dates this close are taken for the same expiry.


def future_maturity(knots: Knots, dating: Dating, future: Given, maturity: float) -> float:
    """Return the expiry whose options are on `future`, for a contract that ends at `maturity`."""
    if not isinstance(knots, FuturesKnots):
        raise InputError(
            "--future needs a run in which each expiry has its own. Fit the chain with --futures "
            "and the default preset."
        )
    (wanted,) = years_to("--future", [future], dating)
    expiries = knots.curves.maturities
    if wanted < maturity - _SLACK:
        raise InputError(f"--future is {future}, which delivers before the contract ends.")
    gaps = wanted - expiries
    known = expiries[(gaps > -_SLACK) & (gaps < _LAG)]
    if not len(known):
        raise InputError(
            f"--future is {future}, but the chain has options only on the futures for "
            f"{listed(expiry_names(dating.stamp, expiries))}."
        )
    nearest = float(known[np.abs(known - wanted).argmin()])
    if nearest * (1 + 1e-6) < maturity:
        raise InputError(
            f"The options on --future {future} expire at {nearest:.6g} years, before the contract "
            "does, so no quote gives its vol by then."
        )
    return nearest


def future_name(knots: Knots, maturity: float) -> str:
    """Describe the future that follows from a maturity, for a result."""
    curves = knots.curves
    expires = curves.maturities[curves.next_expiry(maturity)]
    if isinstance(knots, FuturesKnots) and maturity > expires * (1 + 1e-6):
        return f"an unlisted one, taken to stand at {curves.forward(maturity):g} as the last does"
    return f"the one at {curves.forward(maturity):g}, of the expiry at {expires:.4g} years"
