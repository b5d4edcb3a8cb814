"""From draws of a model to the `Posterior` that users hold."""

import json
import platform
from collections.abc import Sequence
from dataclasses import asdict
from importlib.metadata import version
from typing import NamedTuple, cast

import jax
import numpy as np
import xarray as xr

from lvgp.arrays import AnyArray, NDArray
from lvgp.calibration.assessment import fit_figures, fitted_table
from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.mcmc.diagnostics import Sampled
from lvgp.inference.target import Position
from lvgp.market.quotes import Quotes, listed_contracts, quotes_digest
from lvgp.model.design import Design
from lvgp.model.knots import link
from lvgp.model.limits import held_within
from lvgp.model.prior import Hyperprior
from lvgp.options.sampling import SamplingSettings
from lvgp.posterior import Posterior
from lvgp.runs.record import Record
from lvgp.surfaces.building import surfaces_of
from lvgp.untyped import JsonObject


class Drawn(NamedTuple):
    """Draws with the leading axes (chain, draw), and what is known of their quality."""

    position: Position
    run: Sampled | None = None  # None for Laplace draws.
    pareto_k: float | None = None  # Of Laplace draws' importance weights.
    held: Sequence[str] = ()  # Hyperparameters that the Markov chains held at their mean.


def build_posterior(
    quotes: Quotes,
    design: Design,
    fit: Laplace,
    drawn: Drawn,
    sampling: SamplingSettings,
    fingerprint: str,
) -> Posterior:
    """Price the quotes under the draws, and record the fit."""
    hyperprior = jax.device_get(fit.model.hyperprior)
    run = drawn.run
    draws, mode = (_dataset(design, hyperprior, x) for x in (drawn.position, fit.mode))
    best = surfaces_of(design.knots, design.settings, mode, None)
    surfaces = surfaces_of(design.knots, design.settings, draws, sampling.seed)
    fitted = fitted_table(surfaces, best, design.quotes)
    figures = fit_figures(fitted, best)
    reading = quotes.reading
    date = quotes["date"].dropna()
    record = {
        "source": reading.source,
        "date": f"{date.iloc[0]:%Y-%m-%d}" if len(date) else None,
        "stamp": str(quotes["stamp"].iloc[0]) if len(date) else None,
        "zone": reading.zone,
        "settlement": reading.settlement,
        "underlying": reading.underlying,
        "spot": design.knots.curves.spot,
        "exercise": quotes["exercise"].iloc[0],
        "quotes_read": reading.quotes_read,
        "quotes_used": len(fitted),
        "expiries": int(fitted["maturity"].nunique()),
        **figures,
        **design.findings,
        **fit.evidence()._asdict(),
        **_sampling_figures(run),
        "nested_rhat": run is not None and run.diagnostics.is_nested,
        "pareto_k": drawn.pareto_k,
        "held": list(drawn.held),
        "chains": draws.sizes["chain"],
        "draws": draws.sizes["draw"],
        "assumed": list(reading.notes),
        "dropped": reading.drop_counts,
        "left_out": design.left_out,
        "ranges": hyperprior.ranges,
        "reading": reading.options,
        "model": asdict(design.settings),
        "sampling": asdict(sampling),
        "quotes_digest": quotes_digest(quotes),
        "fingerprint": fingerprint,
        "versions": {"python": platform.python_version()}
        | {name: version(name) for name in ("lvgp", "jax", "numpyro", "arviz", "numpy")},
    }
    plain = json.loads(json.dumps(record | {"seconds": 0.0}, default=lambda x: x.item()))
    stats = {} if run is None else {"sample_stats": _statistics(run, draws, sampling)}
    return Posterior(
        design.knots,
        design.settings,
        draws,
        mode,
        fitted,
        reading.dropped,
        listed_contracts(quotes),
        cast(Record, plain),
        stats,
    )


def reported(design: Design, hyperprior: Hyperprior, position: Position) -> Position:
    """Return local vols without the padding, and the hyperparameters that are not fixed."""
    vols = link(design.settings.link, _on_knots(design, position.f)).reshape(
        *position.z.shape[:-1], -1
    )
    values = hyperprior.values(position.z, np)
    is_varying = np.isin(list(values), hyperprior.varying)
    return Position(vols, np.stack(list(values.values()), -1)[..., is_varying])


def _on_knots(design: Design, f: AnyArray) -> NDArray:
    """Return the values that are interpolated, by row and column and without the padding."""
    rows, columns = design.knots.shape
    grid = f.reshape(*f.shape[:-1], -1, columns)[..., :rows, :]
    return held_within(design.knots.limits(design.settings.link), np.asarray(grid), np)


def _dataset(design: Design, hyperprior: Hyperprior, position: Position) -> xr.Dataset:
    """Return positions as users see them: the hyperparameters by name, and local vol."""
    knots = design.knots
    leading = position.z.shape[:-1]
    dims = ("chain", "draw")[: len(leading)]
    latent = _on_knots(design, position.f)
    scalars = {name: (dims, x) for name, x in hyperprior.values(position.z, np).items()}
    return xr.Dataset(
        scalars
        | {"local_vol": ((*dims, "maturity", "column"), link(design.settings.link, latent))},
        {name: np.arange(size) for name, size in zip(dims, leading, strict=True)}
        | {"maturity": knots.maturities, "column": knots.columns},
    )


def _sampling_figures(run: Sampled | None) -> JsonObject:
    """Return the record's figures on convergence, which are None for a Laplace fit."""
    if run is None:
        return dict.fromkeys(
            ("max_rhat", "min_ess_bulk", "converged", "stopped", "warmup", "scheme")
        )
    rhat = run.diagnostics.rhat.max()
    ess = run.diagnostics.ess.min()
    return {
        "max_rhat": float(rhat) if np.isfinite(rhat) else None,
        "min_ess_bulk": float(ess) if np.isfinite(ess) else None,
        "converged": run.diagnostics.converged,
        "stopped": run.stopped,
        "warmup": run.warmup,
        "scheme": run.scheme,
    }


def _statistics(run: Sampled, draws: xr.Dataset, sampling: SamplingSettings) -> xr.Dataset:
    """Return the group `sample_stats`, for ArviZ."""
    trace = run.trace
    flag = (
        {"diverging": ~trace.accepted}
        if sampling.sampler == "nuts"
        else {"accepted": trace.accepted}
    )
    arrays = {"solves": trace.solves, "acceptance_rate": trace.acceptance_rate, **flag}
    coords = {"chain": draws["chain"], "draw": draws["draw"]}
    return xr.Dataset({name: (("chain", "draw"), x) for name, x in arrays.items()}, coords)
