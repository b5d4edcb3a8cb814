"""How closely a posterior fits its quotes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lvgp.errors import ApproximationWarning, ConvergenceWarning
from lvgp.inference.laplace.importance import POOR_PARETO_K
from lvgp.inference.mcmc.thresholds import MAX_NESTED_RHAT, MAX_RHAT, MIN_ESS
from lvgp.market import black
from lvgp.market.exercise import AMERICAN
from lvgp.market.synthetic import SyntheticMarket
from lvgp.model.noise import noise_scales
from lvgp.model.sizes import RESULT_REFINEMENT
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.american import premiums
from lvgp.valuation.tables import model_prices

_DRAWS = 128
_LARGE_MESH_ERROR = 0.005


def fitted_table(surfaces: Surfaces, mode: Surfaces, quotes: pd.DataFrame) -> pd.DataFrame:
    """The quotes, with the posterior's mean price and how far it misses.

    `miss` is in half-spreads; where there is no spread, in vol points. An American price
    takes its premium from the `mode`, not from the rougher surface that the fit took it from.
    """
    prices = model_prices(surfaces.thinned(_DRAWS, centred=True), quotes)
    european = prices.mean(axis=0) - quotes["exercise_premium"]
    if quotes["exercise"].iloc[0] == AMERICAN:
        prices = prices - quotes["exercise_premium"].to_numpy() + premiums(mode, quotes)[0]
    mean, half = prices.mean(axis=0), (quotes["ask"] - quotes["bid"]) / 2
    locked = quotes["noise_scale"] if surfaces.settings.noise_scale == "spread" else np.nan
    unit = half.where(half > 0, locked).fillna(pd.Series(noise_scales(quotes, "vega")))
    return quotes.drop(
        columns=["date", "stamp", "settlement_time", "calendar", "dividends", "futures"]
    ).assign(
        model_price=mean,
        model_price_sd=prices.std(axis=0),
        model_implied_vol=black.table_implied_vol(quotes, european),
        miss=(mean - quotes["price"]) / unit,
    )


def fit_figures(fitted: pd.DataFrame, mode: Surfaces) -> dict[str, Any]:
    spreads = fitted[fitted["bid"].notna()]
    inside = spreads["model_price"].between(spreads["bid"], spreads["ask"])
    t, k = fitted["maturity"].to_numpy(), (fitted["strike"] / fitted["forward"]).to_numpy()
    usual, finer = mode.smile(t, k), mode.smile(t, k, 2 * RESULT_REFINEMENT)
    return {
        "inside_spread": float(inside.mean()) if len(spreads) else None,
        "price_rmse": rms(fitted["model_price"] - fitted["price"]),
        "implied_vol_rmse": rms(fitted["model_implied_vol"] - fitted["implied_vol"]),
        "mesh_error": float(np.nanmax(np.abs(usual - finer))),
    }


def rms(errors: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def convergence_warning(record: Mapping[str, Any]) -> str | None:
    if record["converged"] is not False:
        return None
    rhat, ess = (record[name] or float("nan") for name in ("max_rhat", "min_ess_bulk"))
    fix = "Raise --max-draws." if record["stopped"] == "budget" else "Raise or leave out --draws."
    if record["stopped"] == "stalled":
        fix = (
            "They were stopped, as they would need far more than --max-draws. Stale far quotes and "
            "unquoted wings are the usual causes."
        )
    if record["sampling"]["sampler"] == "gibbs":
        fix = "The gibbs sampler mixes slowly on tight quotes; use --sampler transport."
    name, most = (
        ("nested R-hat", MAX_NESTED_RHAT) if record.get("nested_rhat") else ("R-hat", MAX_RHAT)
    )
    return (
        f"The chains have not converged: {name} is {rhat:.3f} (at most {most}) and bulk ESS "
        f"{ess:.0f} (at least {MIN_ESS}), so do not rely on the bands. {fix}"
    )


def approximation_warning(record: Mapping[str, Any]) -> str | None:
    if (pareto_k := record.get("pareto_k")) is None or pareto_k <= POOR_PARETO_K:
        return None
    return (
        f"The Laplace approximation is poor here: Pareto k of its importance weights is "
        f"{pareto_k:.2f} (at most {POOR_PARETO_K}), so the posterior reaches where its draws "
        "seldom do. Check the bands with --method mcmc, above all in the wings."
    )


def cautions(record: Mapping[str, Any]) -> list[str]:
    """Reasons not to rely on a result."""
    found = list(filter(None, [convergence_warning(record), approximation_warning(record)]))
    notes = (note.partition("Warning: ") for note in record["assumed"])
    found += [text for before, mark, text in notes if mark and not before]
    if unused := record.get("events_unused"):
        found.append(
            f"The events {', '.join(unused)} have passed or follow the last expiry, so no quote "
            "gives their size, and they are left out."
        )
    if record["mesh_error"] > _LARGE_MESH_ERROR:
        found.append(
            f"A mesh twice as fine moves an implied vol by {record['mesh_error']:.2%}; raise "
            "--mesh-nodes and --mesh-steps."
        )
    return found


def series_cautions(fits: Sequence[Mapping[str, Any]]) -> dict[type[Warning], str]:
    """Name the dates whose headline figures put their bands in doubt."""
    found: dict[type[Warning], str] = {}
    if late := [fit["date"] for fit in fits if fit["converged"] is False]:
        found[ConvergenceWarning] = f"The chains have not converged on {', '.join(late)}."
    if poor := [fit["date"] for fit in fits if (fit["pareto_k"] or 0) > POOR_PARETO_K]:
        found[ApproximationWarning] = (
            f"The Laplace approximation is poor on {', '.join(poor)}: Pareto k is above "
            f"{POOR_PARETO_K}. Check those bands with --method mcmc."
        )
    return found


def recovery(surfaces: Surfaces, fitted: pd.DataFrame, market: SyntheticMarket) -> dict[str, float]:
    """How well a synthetic market's true prices and local vols were found, with 90% bands.

    Local vol is judged at each quote's strike, at a time drawn evenly from the interval that its
    expiry ends.
    """
    some, t, strike = (
        surfaces.thinned(512),
        fitted["maturity"].to_numpy(),
        fitted["strike"].to_numpy(),
    )
    start = np.r_[0.0, np.unique(t)][np.searchsorted(np.unique(t), t)]
    during = start + np.random.default_rng(0).uniform(size=len(t)) * (t - start)
    figures = {}
    for name, draws, truth in (
        (
            "true_price",
            model_prices(some, fitted),
            market.price(t, strike, fitted["type"] == "call"),
        ),
        ("true_local_vol", some.local_vol(during, strike), market.local_vol(during, strike)),
    ):
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        figures[f"{name}_rmse"] = rms(draws.mean(axis=0) - truth)
        figures[f"{name.removeprefix('true_')}_sd"] = rms(draws.std(axis=0))
        figures[f"{name}_coverage_90"] = float(np.mean((low <= truth) & (truth <= high)))
    return figures


def query_cautions(
    record: Mapping[str, Any], fitted: pd.DataFrame, dropped: pd.DataFrame, points: pd.DataFrame
) -> list[str]:
    """Reasons not to rely on the answers at these maturities and strikes."""
    found, t = [], points["maturity"].to_numpy()
    short = dropped["maturity"][dropped["reason"].str.fullmatch("under .* days to expiry")]
    if len(short) and (
        count := ((t < short.max() + 0.5 / 365) & (t < fitted["maturity"].min())).sum()
    ):
        found.append(
            f"{count:,} maturities lie where the file's quotes were dropped as too short, so "
            "the answers are extrapolated. Fit with --min-days 0 to use those quotes."
        )
    if record["sampling"]["method"] == "laplace" and len(t):
        strikes = fitted.groupby("maturity")["strike"].agg(["min", "max"])
        low, high = (np.interp(t, strikes.index, strikes[end]) for end in ("min", "max"))
        if count := (~points["strike"].between(low * (1 - 1e-9), high * (1 + 1e-9))).sum():
            found.append(
                f"{count:,} strikes lie beyond the quotes, where Laplace bands can differ much "
                "from the posterior's. Check them with --method mcmc."
            )
    return found
