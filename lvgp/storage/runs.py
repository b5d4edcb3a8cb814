"""The schema of a run: which group holds what."""

import os
from dataclasses import asdict
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr

from lvgp.market.curves import Curves, Dividends
from lvgp.market.timeline import Timeline
from lvgp.model.knots import Knots
from lvgp.model.layouts import LAYOUTS
from lvgp.model.layouts.box import BoxKnots
from lvgp.model.layouts.futures import FuturesKnots
from lvgp.model.layouts.rows import RowKnots
from lvgp.model.layouts.stationary import StationaryKnots
from lvgp.model.layouts.winged import WingedKnots
from lvgp.model.maturity_effect import MaturityEffect
from lvgp.settings import ModelSettings
from lvgp.storage.netcdf import damaged, read_groups, write_groups
from lvgp.storage.record import Record
from lvgp.venues.record import EUROPEAN

_TABLES = ("fitted", "dropped", "listed")
_EFFECT_DIMENSIONS = (*["expiry"] * 3, "cell", ("clock_draw", "cell"), *["clock_draw"] * 3)


class StoredRun(NamedTuple):
    """The fields of a `Posterior`."""

    knots: Knots
    settings: ModelSettings
    draws: xr.Dataset
    mode: xr.Dataset
    fitted: pd.DataFrame
    dropped: pd.DataFrame
    listed: pd.DataFrame
    record: Record
    other_groups: dict[str, xr.Dataset]


def write_run(path: str | os.PathLike, run: StoredRun) -> None:
    # ArviZ opens the file without the record, and must still tell Laplace draws from chains.
    draws = run.draws.assign_attrs(inference_method=run.record["sampling"]["method"])
    groups = {"posterior": draws, "mode": run.mode, **_knot_groups(run.knots)}
    groups |= {name: _to_dataset(getattr(run, name)) for name in _TABLES}
    write_groups(path, groups | run.other_groups, {**run.record, "model": asdict(run.settings)})


def read_run(path: str | os.PathLike) -> StoredRun:
    groups, record, version = read_groups(path)
    try:
        settings = ModelSettings(**record["model"])
        draws = groups.pop("posterior").drop_attrs(deep=False)
        mode = groups.pop("mode")
        if version == 1:
            _from_version_1(groups, settings)
        if version == 2:
            _from_version_2(groups, draws)
        knots = _knots(groups, draws)
        fitted, dropped, listed = (
            groups.pop(name).to_pandas().reset_index(drop=True) for name in _TABLES
        )
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
    tables = fitted, dropped, listed
    return StoredRun(knots, settings, draws, mode, *tables, cast(Record, record), groups)


def _knot_groups(knots: Knots) -> dict[str, xr.Dataset]:
    curves = knots.curves
    constants = xr.Dataset(
        {
            "expiry_maturity": ("expiry", curves.maturities),
            "forward": ("expiry", curves.forwards),
            "discount": ("expiry", curves.discounts),
        }
        | {name: ("row", values) for name, values in knots.stored_arrays().items()},
        attrs={
            n: getattr(knots, n)
            for n in ("layout", "vol", "input_vol", "span", "box", "exercise_share")
        }
        | {
            "spot": curves.spot,
            "dividends": str(curves.dividends),
            "futures": int(curves.futures),
            "proportional": int(curves.proportional),
            "cash_until": curves.cash_until,
        },
    )
    groups = {"constant_data": constants, "timeline": _timeline_group(knots.timeline)}
    if isinstance(knots, FuturesKnots) and knots.effect:
        arrays = zip(_EFFECT_DIMENSIONS, knots.effect, strict=True)
        groups["maturity_effect"] = xr.Dataset(dict(zip(knots.effect._fields, arrays, strict=True)))
    return groups


def _knots(groups: dict[str, xr.Dataset], draws: xr.Dataset) -> Knots:
    """Takes its groups out of `groups`."""
    constants = groups.pop("constant_data")
    timeline = groups.pop("timeline")
    maturities, forwards, discounts = (
        constants[name].to_numpy() for name in ("expiry_maturity", "forward", "discount")
    )
    dividends = Dividends.from_text(constants.attrs["dividends"])
    futures, proportional = (bool(constants.attrs[name]) for name in ("futures", "proportional"))
    own: dict[str, Any] = {str(n): x.to_numpy() for n, x in constants.items() if x.dims == ("row",)}
    if "highest_call_vol" in own:  # The first runs of version 3 had one floor for all rows.
        own.setdefault("settled_vol", 0 * own["highest_call_vol"] + constants.attrs["vol"])
    if constants.attrs["layout"] == FuturesKnots.layout:
        effect = groups.pop("maturity_effect")
        own["effect"] = MaturityEffect(*(effect[n].to_numpy() for n in MaturityEffect._fields))
    return LAYOUTS[constants.attrs["layout"]](
        draws["maturity"].to_numpy(),
        draws["column"].to_numpy(),
        Curves(
            float(constants.attrs["spot"]),
            maturities,
            forwards,
            discounts,
            dividends,
            futures,
            proportional,
            float(constants.attrs.get("cash_until", np.inf)),
        ),
        Timeline(**{str(name): x.to_numpy() for name, x in timeline.items()}),
        float(constants.attrs["vol"]),
        float(constants.attrs["input_vol"]),
        tuple(constants.attrs["span"].tolist()),
        tuple(constants.attrs["box"].tolist()),
        exercise_share=float(constants.attrs["exercise_share"]),
        **own,
    )


def _from_version_1(groups: dict[str, xr.Dataset], settings: ModelSettings) -> None:
    """Its variance accrued evenly, its forwards were known, and its smiles were fixed in a row."""
    x = np.log((groups["fitted"]["strike"] / groups["fitted"]["forward"]).to_numpy())
    layout = BoxKnots.layout if settings.preset == "paper" else RowKnots.layout
    groups["constant_data"].attrs |= {"layout": layout, "span": np.array([x.min(), x.max()])}
    groups["constant_data"].attrs |= {
        "dividends": "",
        "futures": 0,
        "proportional": 0,
        "exercise_share": 1.0,
    }
    groups["timeline"] = _timeline_group(Timeline.even())
    groups["fitted"]["exercise"] = "entry", np.full(len(x), EUROPEAN)
    groups["fitted"]["exercise_premium"] = "entry", np.zeros(len(x))


def _from_version_2(groups: dict[str, xr.Dataset], draws: xr.Dataset) -> None:
    """It stored a date of a series under the name of the single date's layout."""
    attributes = groups["constant_data"].attrs
    if attributes["layout"] == WingedKnots.layout and "wing_slope" not in draws:
        attributes["layout"] = StationaryKnots.layout


def _timeline_group(timeline: Timeline) -> xr.Dataset:
    dims = ("node",), ("node",), ("clock_draw", "node"), ("forward_draw", "node"), ("rate_draw",)
    return xr.Dataset(
        {n: (dim, x) for dim, (n, x) in zip(dims, vars(timeline).items(), strict=True)}
    )


def _to_dataset(table: pd.DataFrame) -> xr.Dataset:
    numeric = table.select_dtypes("number").columns
    return xr.Dataset(
        {name: ("entry", table[name].to_numpy(None if name in numeric else str)) for name in table}
    )
