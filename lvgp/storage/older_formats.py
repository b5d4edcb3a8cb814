"""Convert what earlier releases stored, once, as it is loaded.

Past this module a run of any age has today's groups and record. What cannot be converted is the
prior that its draws were made under, so each such prior stays as a class of `lvgp.model.layouts`.
"""

import hashlib

import numpy as np
import xarray as xr

from lvgp.market.calendars import NONE
from lvgp.market.quotes import FIRST_COLUMNS, Quotes, quotes_digest
from lvgp.market.timeline import Timeline
from lvgp.model.layouts.box import BoxKnots
from lvgp.model.layouts.rows import RowKnots
from lvgp.model.layouts.stationary import StationaryKnots
from lvgp.model.layouts.winged import WingedKnots
from lvgp.options.model import ModelSettings
from lvgp.options.sampling import SamplingSettings
from lvgp.options.series import DynamicsSettings
from lvgp.runs.run import Run
from lvgp.storage.netcdf import TIMELINE_DIMENSIONS
from lvgp.untyped import JsonObject, Keywords
from lvgp.venues.record import AT_THE_CLOSE, EUROPEAN


def upgrade_groups(groups: dict[str, xr.Dataset], settings: ModelSettings, version: int) -> None:
    """Give the groups of a run, in place, all that the present format has."""
    if version == 1:
        _from_version_1(groups, settings)
    if version == 2:
        _from_version_2(groups)
    constants = groups["constant_data"]
    constants.attrs.setdefault("cash_until", np.inf)
    if "highest_call_vol" in constants and "settled_vol" not in constants:
        # The first runs of version 3 had one floor for all rows.
        constants["settled_vol"] = xr.full_like(
            constants["highest_call_vol"], constants.attrs["vol"]
        )


def _from_version_1(groups: dict[str, xr.Dataset], settings: ModelSettings) -> None:
    """State what version 1 assumed: an even clock, known forwards and European exercise."""
    fitted = groups["fitted"]
    log_moneyness = np.log((fitted["strike"] / fitted["forward"]).to_numpy())
    groups["constant_data"].attrs |= {
        "layout": BoxKnots.layout if settings.preset == "paper" else RowKnots.layout,
        "span": np.array([log_moneyness.min(), log_moneyness.max()]),
        "dividends": "",
        "futures": 0,
        "proportional": 0,
        "exercise_share": 1.0,
    }
    groups["timeline"] = xr.Dataset(
        {name: (TIMELINE_DIMENSIONS[name], x) for name, x in vars(Timeline.even()).items()}
    )
    fitted["exercise"] = "entry", np.full(len(log_moneyness), EUROPEAN)
    fitted["exercise_premium"] = "entry", np.zeros(len(log_moneyness))


def _from_version_2(groups: dict[str, xr.Dataset]) -> None:
    """Rename the layout of a series' date, which version 2 stored under a single date's name."""
    attributes = groups["constant_data"].attrs
    if attributes["layout"] == WingedKnots.layout and "wing_slope" not in groups["posterior"]:
        attributes["layout"] = StationaryKnots.layout


def upgraded_record(record: JsonObject) -> JsonObject:
    """Return a run's record with the keys that were added after it was written."""
    missing = {
        "stamp": record["date"] and f"{record['date']} 16:00",  # Version 1 stood at the close.
        "calendar": NONE,
        "zone": "",
        "settlement": AT_THE_CLOSE,
        "underlying": "",
        "exercise": EUROPEAN,
        "clock": {},
        "events": [],
        "events_unused": [],
        "forward_steps": [],
        "error_correlation": 0.0,
        "nested_rhat": False,
        "held": [],
    }
    return upgraded_figures(record | {key: x for key, x in missing.items() if key not in record})


def upgraded_figures(figures: JsonObject) -> JsonObject:
    """Return a record, or an entry of a series' index, with None for the checks that it lacks."""
    return figures | {name: figures.get(name) for name in ("pareto_k", "poor_expiries")}


def options_of_a_released_run(run: Run, given: Keywords) -> JsonObject:
    """Infer a series' options from one of its runs. Before version 3 a run did not hold them."""
    return {
        **run.record["model"],
        **run.record["sampling"],
        "dynamics": "two-speed" if "fast_amplitude" in run.draws else "separable",
        "lags": run.other_groups["carried"].sizes["lag"],
        "memory": given.get("memory", DynamicsSettings.memory),
        "seed": given.get("seed", SamplingSettings.seed),
    }


def is_digest_of(digest: str, quotes: Quotes) -> bool:
    """Return whether a stored digest is that of these quotes, as any release computed it.

    A digest cannot be converted without its quotes, so version 1's is computed here on demand.
    """
    if digest == quotes_digest(quotes):
        return True
    text = quotes[FIRST_COLUMNS].to_csv(index=False, float_format="%.10g", lineterminator="\n")
    return digest == hashlib.sha256(text.encode()).hexdigest()
