"""Quotes in, a posterior out."""

import hashlib
import json
import os
import platform
import time
import warnings
from dataclasses import asdict, fields
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from lvgp.errors import ConvergenceWarning, InputError
from lvgp.inference.driver import Journal, Run, SamplingSettings, sample
from lvgp.inference.laplace import Laplace, fit_laplace
from lvgp.inference.target import Position
from lvgp.market.quotes import COLUMNS, Quotes, ReadOptions, Source
from lvgp.market.reader import as_quotes
from lvgp.model.assembly import assemble, capacity_of
from lvgp.model.knots import link
from lvgp.model.presets import Design, design
from lvgp.model.program import LocalVolModel
from lvgp.model.settings import ModelSettings
from lvgp.posterior.assessment import convergence_warning, fit_figures, fitted_table
from lvgp.posterior.checkpoint import Checkpoint
from lvgp.posterior.result import Posterior, surfaces_of
from lvgp.runtime import Report, computing, progress_bar

MAX_STORED_VALUES = 100_000_000
HEADLINE_FIGURES = (
    *("date", "quotes_used", "inside_spread", "price_rmse", "implied_vol_rmse"),
    *("max_rhat", "min_ess_bulk", "converged", "seconds"),
)


class Options(NamedTuple):
    """Keyword options, sorted by what they govern."""

    reading: dict[str, Any]
    model: ModelSettings
    sampling: SamplingSettings

    @classmethod
    def sort(cls, options: dict[str, Any]) -> "Options":
        names = [
            [f.name for f in fields(kind)]
            for kind in (ReadOptions, ModelSettings, SamplingSettings)
        ]
        if unknown := set(options).difference(*names):
            raise TypeError(f"Unknown options: {', '.join(sorted(unknown))}.")
        reading, model, sampling = ({n: options[n] for n in own if n in options} for own in names)
        return cls(reading, ModelSettings(**model), SamplingSettings(**sampling))

    def fingerprint(self, quotes: Quotes) -> str:
        """Equal for two fits that would give the same result."""
        options = json.dumps([asdict(self.model), asdict(self.sampling)], default=float)
        return hashlib.sha256((quotes_digest(quotes) + options).encode()).hexdigest()


def quotes_digest(quotes: Quotes) -> str:
    text = quotes[COLUMNS].to_csv(index=False, float_format="%.10g", lineterminator="\n")
    return hashlib.sha256(text.encode()).hexdigest()


def build_model(quotes: Source, **options: Any) -> LocalVolModel:
    """The NumPyro model of a chain. The options are those of `ModelSettings` and `ReadOptions`."""
    chosen = Options.sort(options)
    return assemble(design(as_quotes(quotes, **chosen.reading), chosen.model))


def calibrate(
    quotes: Source,
    *,
    device: str | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    resume: bool = False,
    **options: Any,
) -> Posterior:
    """Fit a posterior over local-volatility surfaces.

    By default it samples until the chains converge or the budget of draws is spent, and warns in
    the second case.

    Args:
        quotes: From `read_quotes`, or anything that it takes.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.
        checkpoint: A folder that keeps the finished part of the run.
        resume: Whether a checkpoint of other quotes or options is an error, and not replaced.
        **options: The fields of `SamplingSettings`, `ModelSettings` and `ReadOptions`.
    """
    started, chosen = time.perf_counter(), Options.sort(options)
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint folder of the interrupted run.")
    quotes = as_quotes(quotes, **chosen.reading)
    plan = design(quotes, chosen.model)
    require_storable(plan, chosen.sampling)
    with computing(device), progress_bar(progress) as report:
        model = assemble(plan, capacity_of(plan).rounded())
        journal = Checkpoint(checkpoint, chosen.fingerprint(quotes), resume) if checkpoint else None
        posterior = infer(quotes, plan, model, chosen, report, journal)[0]
    posterior.record["seconds"] = time.perf_counter() - started
    if message := convergence_warning(posterior.record):
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return posterior


def require_storable(plan: Design, sampling: SamplingSettings) -> None:
    draws, knots = sampling.chains * sampling.budget, int(np.prod(plan.knots.shape))
    if draws * knots > MAX_STORED_VALUES:
        raise InputError(
            f"{draws:,} draws of {knots:,} knots are past the limit of {MAX_STORED_VALUES:,} "
            "values; lower --draws and raise --thin."
        )


def infer(
    quotes: Quotes,
    plan: Design,
    model: LocalVolModel,
    options: Options,
    report: Report,
    journal: Journal | None = None,
    starts: int | None = None,
) -> tuple[Posterior, Laplace]:
    """Fit an assembled model."""
    sampling, run = options.sampling, None
    # At these sizes BLAS threads only compete with the chains for cores.
    with threadpool_limits(1, "blas"):
        report("finding the mode", 0.0)
        fit = fit_laplace(model, starts=starts)
        if sampling.method == "laplace":
            flat = fit.sample(
                np.random.default_rng(sampling.seed), sampling.chains * sampling.budget
            )
            position = Position(*(x.reshape(sampling.chains, sampling.budget, -1) for x in flat))
        else:
            run = sample(fit, sampling, partial(_reported, plan, model), report, journal)
            position = Position(run.trace.f, run.trace.z)
        report("pricing the quotes", 0.99)
        draws, mode = (_dataset(plan, model, x) for x in (position, fit.mode))
        fitted = fitted_table(
            surfaces_of(plan.knots, plan.settings, draws, sampling.seed), plan.quotes
        )
        figures = fit_figures(fitted, surfaces_of(plan.knots, plan.settings, mode, None))
    reading, date, hyperprior = quotes.reading, quotes["date"].dropna(), model.hyperprior
    record = {
        "source": reading.source,
        "date": f"{date.iloc[0]:%Y-%m-%d}" if len(date) else None,
        "spot": plan.knots.curves.spot,
        "quotes_read": reading.quotes_read,
        "quotes_used": len(fitted),
        "expiries": int(fitted["maturity"].nunique()),
        **figures,
        **fit.evidence()._asdict(),
        **_sampling_figures(run),
        "chains": draws.sizes["chain"],
        "draws": draws.sizes["draw"],
        "assumed": list(reading.notes),
        "dropped": reading.drop_counts,
        "left_out": plan.left_out,
        "ranges": {
            n: [hyperprior.low[i], hyperprior.high[i]] for i, n in enumerate(hyperprior.names)
        },
        "reading": reading.options,
        "model": asdict(plan.settings),
        "sampling": asdict(sampling),
        "quotes_digest": quotes_digest(quotes),
        "fingerprint": options.fingerprint(quotes),
        "versions": {"python": platform.python_version()}
        | {name: version(name) for name in ("lvgp", "jax", "numpyro", "arviz", "numpy")},
    }
    record = json.loads(json.dumps(record, default=lambda number: number.item()))
    stats = {} if run is None else {"sample_stats": _statistics(run, draws, sampling)}
    posterior = Posterior(
        plan.knots,
        plan.settings,
        draws,
        mode,
        fitted,
        reading.dropped,
        reading.listed,
        record,
        stats,
    )
    return posterior, fit


def _reported(plan: Design, model: LocalVolModel, position: Position) -> Position:
    """Local vols without the padding, and hyperparameters: what ArviZ will see."""
    vols = link(plan.settings.link, position.f[..., : int(np.prod(plan.knots.shape))])
    return Position(vols, np.stack(list(model.hyperprior.values(position.z, np).values()), -1))


def _dataset(plan: Design, model: LocalVolModel, position: Position) -> xr.Dataset:
    knots, leading = plan.knots, position.z.shape[:-1]
    dims = ("chain", "draw")[: len(leading)]
    latent = position.f.reshape(*leading, -1, knots.shape[1])[..., : knots.shape[0], :]
    scalars = {name: (dims, x) for name, x in model.hyperprior.values(position.z, np).items()}
    return xr.Dataset(
        scalars | {"local_vol": ((*dims, "maturity", "column"), link(plan.settings.link, latent))},
        {name: np.arange(size) for name, size in zip(dims, leading, strict=True)}
        | {"maturity": knots.maturities, "column": knots.columns},
    )


def _sampling_figures(run: Run | None) -> dict[str, Any]:
    if run is None:
        return dict.fromkeys(("max_rhat", "min_ess_bulk", "converged", "stopped", "warmup"))
    rhat, ess = run.diagnostics.rhat.max(), run.diagnostics.ess.min()
    return {
        "max_rhat": float(rhat) if np.isfinite(rhat) else None,
        "min_ess_bulk": float(ess) if np.isfinite(ess) else None,
        "converged": run.diagnostics.converged,
        "stopped": run.stopped,
        "warmup": run.warmup,
    }


def _statistics(run: Run, draws: xr.Dataset, sampling: SamplingSettings) -> xr.Dataset:
    trace = run.trace
    flag = (
        {"diverging": ~trace.accepted}
        if sampling.sampler == "nuts"
        else {"accepted": trace.accepted}
    )
    arrays = {"solves": trace.solves, "acceptance_rate": trace.acceptance_rate, **flag}
    coords = {"chain": draws["chain"], "draw": draws["draw"]}
    return xr.Dataset({name: (("chain", "draw"), x) for name, x in arrays.items()}, coords)
