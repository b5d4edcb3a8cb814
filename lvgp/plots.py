"""Matplotlib pictures. Each takes axes to draw on, or makes its own, and returns them.

Those of a surface take a `Forecast` as well as a `Posterior`, and then show strikes as K / F.

Local vol is drawn for an ordinary trading day, and events are marked apart. With `calendar_time` it
is annualised on calendar time, as `Posterior.local_vol` gives it. It is then low on weekends, and
its band also holds the doubt about which day between two expiries takes their variance.
"""

from lvgp.report.book_plots import (
    change_by_cause,
    model_range,
    scenario_profiles,
    uncertainty_shares,
    value_distribution,
    vega_map,
)
from lvgp.report.fit_plots import hyperparameters, quote_coverage, residuals
from lvgp.report.series_plots import (
    errors_through_time,
    hyperparameter_path,
    quotes_through_time,
    vix_backtest,
    vix_fan,
)
from lvgp.report.smile_plots import prices, smiles
from lvgp.report.solid_plots import envelope, least_squares_surface, quoted_surface
from lvgp.report.surface_plots import (
    densities,
    local_vol_slices,
    long_dated,
    term_structure,
    uncertainty_map,
)

__all__ = [
    "change_by_cause",
    "densities",
    "envelope",
    "errors_through_time",
    "hyperparameter_path",
    "hyperparameters",
    "least_squares_surface",
    "local_vol_slices",
    "long_dated",
    "model_range",
    "prices",
    "quote_coverage",
    "quoted_surface",
    "quotes_through_time",
    "residuals",
    "scenario_profiles",
    "smiles",
    "term_structure",
    "uncertainty_map",
    "uncertainty_shares",
    "value_distribution",
    "vega_map",
    "vix_backtest",
    "vix_fan",
]
