"""Fit one date of a series, given the date before."""

import math
import time
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import cho_solve
from scipy.special import logit

from lvgp.dynamics.fast import RANGES as FAST_RANGES
from lvgp.dynamics.series import carried_prior
from lvgp.dynamics.state import CarriedPrior
from lvgp.errors import InputError
from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.mcmc.dense import thresholds
from lvgp.market.quotes import Quotes
from lvgp.model.assembly import Capacity, assemble, capacity_of
from lvgp.model.design import Design
from lvgp.model.knots import Ranges
from lvgp.model.prior import Hyperprior
from lvgp.posterior import Posterior
from lvgp.runtime import Report
from lvgp.settings import MAX_KNOTS, DynamicsSettings, Options
from lvgp.workflows.calibration import infer, require_storable
from lvgp.workflows.exercise import settled_design

_NOISE_FORGETS_FASTER = 100
"""Each day's quotes are as clean or as stale as they happen to be."""


def _ranges(dynamics: DynamicsSettings) -> Ranges:
    return (
        {"time_scale": (50.0, 500.0), **FAST_RANGES}
        if dynamics.fast
        else {"time_scale": (0.0, 1.0)}
    )


def fit_date(
    quotes: Quotes,
    previous: Posterior | None,
    options: Options,
    dynamics: DynamicsSettings,
    report: Report,
) -> Posterior:
    """The result carries all that the next date needs."""
    started, date = time.perf_counter(), quotes["date"].iloc[0]
    seed = np.random.SeedSequence([options.sampling.seed, date.toordinal()]).generate_state(1)[0]
    options = options._replace(sampling=replace(options.sampling, seed=int(seed)))
    plan = settled_design(quotes, options.model, previous.knots if previous else None, series=True)
    require_storable(plan, options.sampling)
    size = math.prod(plan.knots.shape)
    if dynamics.lags * size > MAX_KNOTS:
        raise InputError(
            f"{dynamics.lags} lags of {size:,} knots are past the limit of {MAX_KNOTS:,}; lower "
            "--lags or --strike-knots."
        )
    ranges = {**plan.ranges, **_ranges(dynamics)}
    if previous is not None:
        low, high = previous.record["ranges"]["mean_level"]
        ranges["mean_level"] = low, high
    plan = replace(plan, ranges=ranges)
    capacity = _capacity(plan, previous)
    model = assemble(plan, capacity)
    hyperprior = model.hyperprior
    if previous is None:
        prior = CarriedPrior.first(plan.knots, plan.settings, dynamics.fast, dynamics.lags)
    else:
        gap = (date - pd.Timestamp(previous.record["date"])).days / 365
        years = float(previous.knots.timeline.elapsed(gap))
        prior = (
            carried_prior(previous).moved(plan.knots, plan.settings, _means(previous)).after(years)
        )
        hyperprior = _carried_hyperprior(hyperprior, previous, years, dynamics.memory)
    # Where factorising is cheap, the first date had better share the later dates' compiled code.
    if previous is None and options.sampling.method == "mcmc" and size > thresholds.MANY_KNOTS:
        prior = replace(prior, without_past=True)
    model = replace(model, hyperprior=hyperprior, surface_prior=prior.padded(capacity.rows))

    posterior, fit = infer(quotes, plan, model, options, report, starts=1 if previous else None)
    # The draws fix the mean well, but are too few to fix a covariance of this size.
    factor = np.asarray(fit.conditional(fit.mode.z).factor)
    covariance = cho_solve((factor, True), np.eye(len(factor)))[:size, :size]
    state = prior.update(
        _means(posterior), posterior.surfaces.latent.mean(axis=0).ravel(), covariance
    )
    if previous is None:
        state = prior.with_ripples_as_norm(state, _means(posterior))
    logit_mean, logit_covariance = _logit_moments(posterior, fit)
    posterior.other_groups["carried"] = state.to_dataset().assign(
        capacity=("size", list(capacity)),
        logit_mean=("logit", logit_mean),
        logit_covariance=(("logit", "other_logit"), logit_covariance),
    )
    posterior.record["seconds"] = time.perf_counter() - started
    return posterior


def _means(posterior: Posterior) -> dict[str, float]:
    return {name: float(x.mean()) for name, x in posterior.surfaces.hyperparameters.items()}


def _capacity(plan: Design, previous: Posterior | None) -> Capacity:
    """The last date's array sizes if they serve, so that compiled code is used again."""
    needed = capacity_of(plan)
    if previous is not None:
        held = Capacity(*previous.other_groups["carried"]["capacity"].to_numpy().tolist())
        if all(np.greater_equal(held, needed)) and held.rows <= 2 * needed.rows + 2:
            return held
    roomy = Capacity(needed.rows + 1, needed.stops + 1, *(int(1.25 * n) for n in needed[2:])).snug()
    grown = previous is not None and held.rows <= 2 * needed.rows + 2
    return Capacity(*map(max, roomy, held)) if grown else roomy


def _logit_moments(posterior: Posterior, fit: Laplace) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and covariance of the hyperparameters' logits."""
    prior = fit.model.hyperprior
    if posterior.record["sampling"]["method"] == "mcmc":
        values = np.array([posterior.surfaces.hyperparameters[name] for name in prior.names]).T
        shares = (values - np.asarray(prior.low)) / np.asarray(prior.high - prior.low)
        logits = logit(np.clip(shares, 1e-12, 1 - 1e-12))
        return logits.mean(axis=0), np.cov(logits.T, bias=True)
    # Laplace draws share a few values of z, whose scatter would shrink from date to date.
    mean, covariance = fit.moments_of_z()
    root = np.asarray(prior.root)
    return np.asarray(prior.centre) + root @ mean, root @ covariance @ root.T


def _carried_hyperprior(
    hyperprior: Hyperprior, previous: Posterior, years: float, memory: float
) -> Hyperprior:
    """The last date's Gaussian in the logits, relaxed towards the standard normal."""
    carried = previous.other_groups["carried"]
    mean, covariance = (carried[name].to_numpy() for name in ("logit_mean", "logit_covariance"))
    speeds = np.where(np.array(hyperprior.names) == "noise", _NOISE_FORGETS_FASTER, 1)
    kept = np.exp(-speeds * years / memory)
    covariance = np.outer(kept, kept) * covariance + np.diag(1 - kept**2 + 1e-6)
    return replace(hyperprior, centre=kept * mean, root=np.linalg.cholesky(covariance))
