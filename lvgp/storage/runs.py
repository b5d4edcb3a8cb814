"""The schema of a run: which group holds what."""

import os
from dataclasses import asdict
from typing import TypeVar, cast

import pandas as pd
import xarray as xr

from lvgp.market.curves import Curves, Dividends
from lvgp.market.timeline import Timeline
from lvgp.model.knots import Knots
from lvgp.model.layouts import LAYOUTS
from lvgp.model.layouts.futures import FuturesKnots
from lvgp.model.maturity_effect import MaturityEffect
from lvgp.options.model import ModelSettings
from lvgp.runs.record import Record
from lvgp.runs.run import Run
from lvgp.storage.netcdf import TIMELINE_DIMENSIONS, damaged, read_groups, write_groups
from lvgp.storage.older_formats import upgrade_groups, upgraded_record
from lvgp.untyped import JsonObject

_TABLES = ("fitted", "dropped", "listed")
_EFFECT_DIMENSIONS = (*["expiry"] * 3, "cell", ("clock_draw", "cell"), *["clock_draw"] * 3)
_Run = TypeVar("_Run", bound=Run)


def write_run(path: str | os.PathLike, run: Run) -> None:
    """Write a run in the present format, atomically."""
    # ArviZ opens the file without the record, and must still tell Laplace draws from chains.
    draws = run.draws.assign_attrs(inference_method=run.record["sampling"]["method"])
    groups = {"posterior": draws, "mode": run.mode, **_knot_groups(run.knots)}
    groups |= {name: _to_dataset(getattr(run, name)) for name in _TABLES}
    write_groups(path, groups | run.other_groups, {**run.record, "model": asdict(run.settings)})


def read_run(path: str | os.PathLike, kind: type[_Run]) -> _Run:
    """Open a run of any format version, as an instance of `kind`."""
    groups, record, version = read_groups(path)
    try:
        settings = ModelSettings(**record["model"])
        upgrade_groups(groups, settings, version)
        upgraded = cast(Record, upgraded_record(record))
        draws = groups.pop("posterior").drop_attrs(deep=False)
        mode = groups.pop("mode")
        knots = _knots(groups, draws)
        fitted, dropped, listed = (
            groups.pop(name).to_pandas().reset_index(drop=True) for name in _TABLES
        )
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
    return kind(knots, settings, draws, mode, fitted, dropped, listed, upgraded, groups)


def _knot_groups(knots: Knots) -> dict[str, xr.Dataset]:
    """Return the groups that hold the knots, the curves and the clock."""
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
    timeline = {name: (TIMELINE_DIMENSIONS[name], x) for name, x in vars(knots.timeline).items()}
    groups = {"constant_data": constants, "timeline": xr.Dataset(timeline)}
    if isinstance(knots, FuturesKnots) and knots.effect:
        arrays = zip(_EFFECT_DIMENSIONS, knots.effect, strict=True)
        groups["maturity_effect"] = xr.Dataset(dict(zip(knots.effect._fields, arrays, strict=True)))
    return groups


def _knots(groups: dict[str, xr.Dataset], draws: xr.Dataset) -> Knots:
    """Rebuild the knots, and take the groups that held them out of `groups`."""
    constants = groups.pop("constant_data")
    timeline = groups.pop("timeline")
    maturities, forwards, discounts = (
        constants[name].to_numpy() for name in ("expiry_maturity", "forward", "discount")
    )
    dividends = Dividends.from_text(constants.attrs["dividends"])
    futures, proportional = (bool(constants.attrs[name]) for name in ("futures", "proportional"))
    own: JsonObject = {str(n): x.to_numpy() for n, x in constants.items() if x.dims == ("row",)}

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
            float(constants.attrs["cash_until"]),
        ),
        Timeline(**{str(name): x.to_numpy() for name, x in timeline.items()}),
        float(constants.attrs["vol"]),
        float(constants.attrs["input_vol"]),
        tuple(constants.attrs["span"].tolist()),
        tuple(constants.attrs["box"].tolist()),
        exercise_share=float(constants.attrs["exercise_share"]),
        **own,
    )


def _to_dataset(table: pd.DataFrame) -> xr.Dataset:
    """Return a table as a group, with every column that is not numeric as text."""
    numeric = table.select_dtypes("number").columns
    return xr.Dataset(
        {name: ("entry", table[name].to_numpy(None if name in numeric else str)) for name in table}
    )
