"""A run as the groups that ArviZ takes."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from lvgp.arrays import NDArray
from lvgp.options.sampling import SamplingSettings
from lvgp.runs.run import Run
from lvgp.runtime import arviz
from lvgp.untyped import Foreign, JsonObject
from lvgp.valuation.tables import require_size

_DRAWS_AT_ONCE = 1024


def inference_data(posterior: Run, *, log_likelihood: bool, predictive: bool) -> Foreign:
    """Return InferenceData or a DataTree, as the installed ArviZ takes."""
    contracts = _contracts(posterior)
    strikes = ("maturity", "column"), np.array(posterior.knots.strikes())
    sampled = {"posterior": posterior.draws.assign_coords(strike=strikes)}
    if "sample_stats" in posterior.other_groups:
        sampled["sample_stats"] = posterior.other_groups["sample_stats"]
    if log_likelihood or predictive:
        densities, replicas = (x.assign_coords(contracts) for x in _pointwise(posterior))
        sampled["log_likelihood"] = densities
        sampled |= {"posterior_predictive": replicas} if predictive else {}
    groups = {name: _as_drawn(group, posterior) for name, group in sampled.items()}
    groups["posterior"].attrs = _method(posterior)
    prices = posterior.fitted["price"].to_numpy()
    groups["observed_data"] = xr.Dataset({"quotes": ("quote", prices)}, contracts)
    az = arviz()
    return (
        az.InferenceData(**groups)
        if az.__version__.startswith("0.")
        else xr.DataTree.from_dict(groups)
    )


def _contracts(posterior: Run) -> dict[str, tuple[str, NDArray]]:
    """Return the quotes' coordinates. `quote` is the row of `fitted`, and `expiry` is text."""
    fitted = posterior.fitted
    if posterior.record["date"] is None:
        expiry = fitted["maturity"].map("{:.6g} years".format)
    else:
        dating = posterior.dating._replace(maturities=fitted["maturity"].to_numpy())
        expiry = dating.settlements().strftime("%Y-%m-%d")
    columns = {
        "quote": np.arange(len(fitted)),
        "expiry": expiry.to_numpy(str),
        "maturity": fitted["maturity"].to_numpy(),
        "strike": fitted["strike"].to_numpy(),
        "type": fitted["type"].to_numpy(str),
    }
    return {name: ("quote", values) for name, values in columns.items()}


def _pointwise(posterior: Run) -> tuple[xr.Dataset, xr.Dataset]:
    """Return each quote's log density given the others, and new quotes from that law."""
    from lvgp.valuation.leave_one_out import given_the_others  # It imports much of SciPy.

    draws = posterior.draws
    fitted = posterior.fitted
    record = posterior.record
    require_size(len(posterior.surfaces), len(fitted))
    rng = np.random.default_rng(record["sampling"]["seed"])
    parts = [
        given_the_others(some, fitted, record["error_correlation"], rng)
        for some in posterior.surfaces.chunks(_DRAWS_AT_ONCE)
    ]
    shape = (draws.sizes["chain"], -1, len(fitted))
    dims = ("chain", "draw", "quote")
    coords = {"chain": draws["chain"], "draw": draws["draw"]}
    densities, replicas = (
        xr.Dataset({"quotes": (dims, np.concatenate(values).reshape(shape))}, coords)
        for values in zip(*parts, strict=True)
    )
    return densities, replicas


def _as_drawn(group: xr.Dataset, posterior: Run) -> xr.Dataset:
    """Arrange the draws so that ArviZ's diagnostics mean what they say.

    Laplace draws become one chain, which has no R-hat. Those that share their hyperparameters stand
    together, so that an effective sample size counts them once.
    """
    record = posterior.record
    if record["sampling"]["method"] != "laplace":
        if record["nested_rhat"]:
            superchains = SamplingSettings(**record["sampling"]).superchains
            return group.assign_coords(superchain=("chain", superchains))
        return group.copy()
    order = np.argsort(_hyperparameter_groups(posterior), kind="stable")
    chain, draw = (
        xr.DataArray(index, dims="sample") for index in np.divmod(order, group.sizes["draw"])
    )
    flat = group.drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw).rename(sample="draw")
    return flat.assign_coords(draw=np.arange(len(order))).expand_dims(chain=[0])


def _hyperparameter_groups(posterior: Run) -> NDArray:
    """Number the draws' distinct hyperparameters, in the order in which they first appear."""
    table = pd.DataFrame(posterior.surfaces.hyperparameters)
    return table.groupby(list(table), sort=False).ngroup().to_numpy()


def _method(posterior: Run) -> JsonObject:
    """Return the attributes that say how the draws were made."""
    record = posterior.record
    method = record["sampling"]["method"]
    attributes = {"inference_library": "lvgp", "inference_method": method}
    if method == "laplace":
        attributes["distinct_hyperparameters"] = int(_hyperparameter_groups(posterior).max() + 1)
    if (pareto_k := record["pareto_k"]) is not None:
        attributes["pareto_k"] = pareto_k
    if held := record["held"]:
        attributes["drawn_from_laplace_marginal"] = ", ".join(held)
    return attributes
