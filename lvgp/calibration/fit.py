"""Fit a posterior to one chain."""

import hashlib
import json
import os
import time
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import asdict, replace
from functools import partial
from typing import Unpack

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from lvgp.calibration.preparation import Prepared, prepare
from lvgp.calibration.results import Drawn, build_posterior, reported
from lvgp.errors import InputError, worded
from lvgp.files.sources import Source
from lvgp.inference.laplace.fit import Laplace, fit_laplace
from lvgp.inference.laplace.importance import pareto_k
from lvgp.inference.mcmc.diagnostics import Sampled
from lvgp.inference.mcmc.trace import Journal
from lvgp.inference.target import Position
from lvgp.market.quotes import Quotes, quotes_digest
from lvgp.market.reader import read_quotes
from lvgp.model.design import Design
from lvgp.model.knots import inverse_link, link
from lvgp.model.program import LocalVolModel
from lvgp.options.fit import Options
from lvgp.options.keywords import FitKeywords, with_keywords
from lvgp.options.limits import MAX_VALUES
from lvgp.options.model import ModelSettings
from lvgp.options.reading import ReadOptions
from lvgp.options.sampling import GPU_CHAINS, SamplingSettings
from lvgp.posterior import Posterior, load
from lvgp.runs.cautions import fit_cautions
from lvgp.runtime import Report, computing, default_device, in_background, progress_bar, release
from lvgp.storage.checkpoints import Checkpoint, claimed
from lvgp.surfaces.draws import Surfaces
from lvgp.untyped import JsonObject, Keywords


def fingerprint(quotes: Quotes, options: Options) -> str:
    """Return a digest that is equal for two fits which would give the same result."""
    parts = [release(), quotes_digest(quotes), asdict(options.model), asdict(options.sampling)]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


def warn_of_options(messages: Iterable[str]) -> None:
    """Warn of options that have no effect."""
    for message in messages:
        warnings.warn(worded(message), UserWarning, stacklevel=3)


def with_default_chains(options: Keywords, device: str | None) -> JsonObject:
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
    earlier = start if start is None or isinstance(start, Posterior) else load(start)

    def revise(design: Design) -> Design:
        require_storable(design, chosen.sampling)
        return design if earlier is None else _started(design, earlier.mode_surface)

    claim = claimed(checkpoint) if checkpoint else nullcontext()
    with claim, computing(device), progress_bar(progress) as report:
        report("learning the clock", 0.0)
        prepared = prepare(quotes, chosen.model, revise=revise)
        journal = (
            Checkpoint(checkpoint, fingerprint(quotes, chosen), resume) if checkpoint else None
        )
        posterior = infer(prepared, chosen, report, journal)[0]
    posterior.record["seconds"] = time.perf_counter() - started
    for kind, text in fit_cautions(posterior.record, posterior.fitted, posterior.dating.stamp):
        warnings.warn(worded(text), kind, stacklevel=2)
    return posterior


def _started(design: Design, earlier: Surfaces) -> Design:
    """Begin from an earlier mode, at the same time and moneyness and scaled to today's vol."""
    vols = (
        link(earlier.settings.link, earlier.on(design.knots)[0])
        * design.knots.vol
        / earlier.knots.vol
    )
    return replace(
        design, start=inverse_link(design.settings.link, vols), guess=earlier.hyperparameters
    )


def require_storable(design: Design, sampling: SamplingSettings) -> None:
    """Refuse a fit whose draws would be too many to hold."""
    draws = sampling.chains * sampling.budget
    knots = int(np.prod(design.knots.shape))
    if draws * knots > MAX_VALUES:
        raise InputError(
            f"{draws:,} draws of {knots:,} knots are past the limit of {MAX_VALUES:,} "
            "values; lower --draws and raise --thin."
        )


class Inference:
    """How one date's mode is found, and what its Markov chains sample.

    A later date of a series has a dense prior, and replaces these steps by cheaper ones.
    """

    def find_mode(self, prepared: Prepared) -> Laplace:
        """Return the mode, with the Laplace approximation around it."""
        return fit_laplace(prepared.model, z=prepared.first_z)

    def to_compile(self, model: LocalVolModel) -> LocalVolModel:
        """Return a model of the shapes that the chains will sample, before the mode is known."""
        return model

    def to_sample(self, fit: Laplace) -> Laplace:
        """Return the approximation of the model that the chains sample."""
        return fit

    def completed(
        self, fit: Laplace, narrowed: Laplace, sampled: Sampled, rng: np.random.Generator
    ) -> Drawn:
        """Return the draws of the whole model, given the chains of the `narrowed` one."""
        return Drawn(Position(sampled.trace.f, sampled.trace.z), sampled)


def infer(
    prepared: Prepared,
    options: Options,
    report: Report,
    journal: Journal | None = None,
    inference: Inference | None = None,
) -> tuple[Posterior, Laplace, Position]:
    """Fit a prepared model. Also return its mode, and the draws in the model's own terms."""
    quotes, design, model = prepared
    sampling = options.sampling
    inference = inference or Inference()
    if sampling.method == "mcmc":
        # Only Markov chains need NumPyro, which is slow to import.
        from lvgp.inference.mcmc.driver import prepare_sampler, sample

        if sampling.sampler == "transport":
            in_background(prepare_sampler, inference.to_compile(model), sampling)
    # At these sizes BLAS threads only compete with the chains for cores.
    with threadpool_limits(1, "blas"):
        report("finding the mode", 0.0)
        fit = inference.find_mode(prepared)
        rng = np.random.default_rng(sampling.seed)
        if sampling.method == "laplace":
            flat, log_weights = fit.weighted_sample(rng, sampling.chains * sampling.budget)
            position = Position(*(x.reshape(sampling.chains, sampling.budget, -1) for x in flat))
            drawn = Drawn(position, pareto_k=pareto_k(log_weights))
        else:
            narrowed = inference.to_sample(fit)
            as_reported = partial(reported, design, jax.device_get(narrowed.model.hyperprior))
            sampled = sample(narrowed, sampling, as_reported, report, journal)
            drawn = inference.completed(fit, narrowed, sampled, rng)
        report("pricing the quotes", 0.99)
        posterior = build_posterior(
            quotes, design, fit, drawn, sampling, fingerprint(quotes, options)
        )
    return posterior, fit, drawn.position
