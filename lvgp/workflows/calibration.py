"""Quotes in, a posterior out."""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Unpack

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from lvgp.dynamics.held import SAMPLED, blank_held, held_at_mean, with_held_drawn
from lvgp.dynamics.state import CarriedPrior
from lvgp.errors import InputError, worded
from lvgp.files.sources import Source
from lvgp.inference.laplace.fit import Laplace, fit_laplace, nearest_mode
from lvgp.inference.laplace.importance import pareto_k
from lvgp.inference.laplace.moments import centred_on_means
from lvgp.inference.mcmc.trace import Journal
from lvgp.inference.target import Position
from lvgp.keywords import FitKeywords, with_keywords
from lvgp.market.quotes import Quotes, quotes_digest
from lvgp.market.reader import read_quotes
from lvgp.model.assembly import assemble, capacity_of
from lvgp.model.design import Design
from lvgp.model.knots import inverse_link, link
from lvgp.model.program import LocalVolModel
from lvgp.posterior import Posterior, load
from lvgp.runtime import Report, computing, default_device, in_background, progress_bar, release
from lvgp.settings import (
    GPU_CHAINS,
    MAX_VALUES,
    ModelSettings,
    Options,
    ReadOptions,
    SamplingSettings,
)
from lvgp.storage.checkpoints import Checkpoint, claimed
from lvgp.surfaces.draws import Surfaces
from lvgp.valuation.cautions import fit_cautions
from lvgp.workflows.exercise import settled_design
from lvgp.workflows.results import Drawn, build_posterior, reported


def fingerprint(quotes: Quotes, options: Options) -> str:
    """Equal for two fits that would give the same result."""
    parts = [release(), quotes_digest(quotes), asdict(options.model), asdict(options.sampling)]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def warn_of_options(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(worded(message), UserWarning, stacklevel=3)


def with_default_chains(options: Mapping[str, Any], device: str | None) -> dict[str, Any]:
    """Give a GPU many chains, unless the options say how much to draw. Four would leave it idle."""
    is_gpu = (device or default_device().platform) in ("gpu", "cuda", "rocm")
    if not is_gpu or options.keys() & {"chains", "draws", "max_draws"}:
        return dict(options)
    many = {**options, "chains": GPU_CHAINS}
    return many if SamplingSettings(**SamplingSettings.among(many)).in_lockstep else dict(options)


@with_keywords(SamplingSettings, ModelSettings, ReadOptions)
def calibrate(
    quotes: Source,
    *,
    device: str | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    resume: bool = False,
    start: Posterior | str | os.PathLike | None = None,
    **options: Unpack[FitKeywords],
) -> Posterior:
    """Fit a posterior over local-volatility surfaces.

    By default it samples until the Markov chains converge or the budget of draws is spent, and
    gives a `ConvergenceWarning` in the second case. A Laplace fit whose Pareto k is poor gives an
    `ApproximationWarning`, and quotes that are missed by more than their noise a `FitWarning`.

    Args:
        quotes: From `read_quotes`, or anything that it takes.
        device: `cpu` or `gpu`; JAX's default if left out.
        progress: Whether to show progress on stderr.
        checkpoint: A folder that keeps the finished part of the run.
        resume: Whether a checkpoint of other quotes or options is an error, and not replaced.
        start: An earlier run or its file, from whose mode the search begins. The result is that of
            a fresh fit; `track` is the one that carries a prior.

    Returns:
        The posterior, which prices contracts with bands and can be saved.

    Raises:
        InputError: If the quotes or an option cannot be used. Options are checked before the fit.
    """
    started = time.perf_counter()
    chosen = Options.sort(with_default_chains(options, device))
    if resume and checkpoint is None:
        raise InputError("resume needs the checkpoint folder of the interrupted run.")
    if resume and chosen.sampling.method == "laplace":
        warn_of_options(["--resume has no effect with --method laplace, which starts anew."])
    warn_of_options(chosen.sampling.idle())
    quotes = read_quotes(quotes, **chosen.reading)
    earlier = (
        None
        if start is None
        else (start if isinstance(start, Posterior) else load(start)).mode_surface
    )
    claim = claimed(checkpoint) if checkpoint else nullcontext()
    with claim, computing(device), progress_bar(progress) as report:
        report("learning the clock", 0.0)
        plan = settled_design(quotes, chosen.model)
        require_storable(plan, chosen.sampling)
        plan = _started(plan, earlier) if earlier else plan
        model = assemble(plan, capacity_of(plan).rounded())
        z = model.hyperprior.standardised(earlier.hyperparameters if earlier else plan.guess)
        journal = (
            Checkpoint(checkpoint, fingerprint(quotes, chosen), resume) if checkpoint else None
        )
        posterior = infer(quotes, plan, model, chosen, report, journal, z=z)[0]
    posterior.record["seconds"] = time.perf_counter() - started
    for kind, text in fit_cautions(posterior.record, posterior.fitted, posterior.dating.stamp):
        warnings.warn(worded(text), kind, stacklevel=2)
    return posterior


def _started(plan: Design, earlier: Surfaces) -> Design:
    """The earlier mode, at the same time to expiry and moneyness, scaled to the present vol."""
    vols = (
        link(earlier.settings.link, earlier.on(plan.knots)[0]) * plan.knots.vol / earlier.knots.vol
    )
    return replace(plan, start=inverse_link(plan.settings.link, vols))


def require_storable(plan: Design, sampling: SamplingSettings) -> None:
    draws = sampling.chains * sampling.budget
    knots = int(np.prod(plan.knots.shape))
    if draws * knots > MAX_VALUES:
        raise InputError(
            f"{draws:,} draws of {knots:,} knots are past the limit of {MAX_VALUES:,} "
            "values; lower --draws and raise --thin."
        )


def infer(
    quotes: Quotes,
    plan: Design,
    model: LocalVolModel,
    options: Options,
    report: Report,
    journal: Journal | None = None,
    z: np.ndarray | None = None,
) -> tuple[Posterior, Laplace, Position]:
    """Fit an assembled model. Also return its mode, and the draws in the model's own terms."""
    sampling = options.sampling
    has_past = isinstance(model.surface_prior, CarriedPrior)
    if sampling.method == "mcmc":
        # Only Markov chains need NumPyro, which is slow to import.
        from lvgp.inference.mcmc.driver import prepare_sampler, sample

        if sampling.sampler == "transport":
            in_background(prepare_sampler, blank_held(model) if has_past else model, sampling)
    # At these sizes BLAS threads only compete with the chains for cores.
    with threadpool_limits(1, "blas"):
        report("finding the mode", 0.0)
        fit = centred_on_means(nearest_mode(model, z)) if has_past else fit_laplace(model, z=z)
        rng = np.random.default_rng(sampling.seed)
        if sampling.method == "laplace":
            flat, log_weights = fit.weighted_sample(rng, sampling.chains * sampling.budget)
            position = Position(*(x.reshape(sampling.chains, sampling.budget, -1) for x in flat))
            drawn = Drawn(position, pareto_k=pareto_k(log_weights))
        else:
            sampled = held_at_mean(fit) if has_past else fit
            as_reported = partial(reported, plan, jax.device_get(sampled.model.hyperprior))
            run = sample(sampled, sampling, as_reported, report, journal)
            z = with_held_drawn(fit, sampled, run.trace.z, rng) if has_past else run.trace.z
            held = [n for n in model.hyperprior.varying if has_past and n != SAMPLED]
            drawn = Drawn(Position(run.trace.f, z), run, held=held)
        report("pricing the quotes", 0.99)
        posterior = build_posterior(
            quotes, plan, fit, drawn, sampling, fingerprint(quotes, options)
        )
    return posterior, fit, drawn.position
