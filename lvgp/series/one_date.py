"""Fit one date of a series, given the date before."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lvgp import lapack
from lvgp.arrays import NDArray
from lvgp.calibration.fit import Inference, infer, require_storable
from lvgp.calibration.preparation import Prepared, prepare
from lvgp.errors import InputError
from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.laplace.moments import centred_on_means
from lvgp.market.quotes import Quotes
from lvgp.model.assembly import Capacity, capacity_of
from lvgp.model.design import Design
from lvgp.model.knots import Ranges
from lvgp.model.prior import Hyperprior
from lvgp.options.fit import Options
from lvgp.options.limits import MAX_KNOTS
from lvgp.options.series import DynamicsSettings
from lvgp.posterior import Posterior
from lvgp.series.fast import RANGES as TWO_SPEED_RANGES
from lvgp.series.folder import carried_prior
from lvgp.series.held import GivenThePast
from lvgp.series.state import first_state

_SEPARABLE_RANGES = {"time_scale": (0.0, 1.0)}  # The paper's range of the time scale, in years.
_NOISE_FORGETS_FASTER = 100
"""By this factor, since each day's quotes are as clean as they happen to be."""
_ROOM_TO_GROW = 1.25  # New array sizes are this many times the need, so that later dates fit too.


def fit_date(
    quotes: Quotes,
    previous: Posterior | None,
    options: Options,
    dynamics: DynamicsSettings,
) -> Posterior:
    """Fit one date given the `previous` one. The result carries all that the next date needs."""
    started = time.perf_counter()
    date = quotes["date"].iloc[0]
    seed = np.random.SeedSequence([options.sampling.seed, date.toordinal()]).generate_state(1)[0]
    options = options._replace(sampling=replace(options.sampling, seed=int(seed)))

    def revise(design: Design) -> Design:
        require_storable(design, options.sampling)
        _require_few_lags(design, dynamics)
        return replace(design, ranges=_ranges(design, previous, dynamics))

    padding = partial(_capacity, previous=previous)
    like = previous.knots if previous else None
    _, design, model = prepare(quotes, options.model, like=like, revise=revise, padding=padding)
    capacity = padding(capacity_of(design))
    size = math.prod(design.knots.shape)
    if previous is not None:
        gap = (date - pd.Timestamp(previous.record["date"])).days / 365
        years = float(previous.knots.timeline.elapsed(gap))
        stretch = previous.knots.input_vol / design.knots.input_vol
        prior = carried_prior(previous).moved(
            design.knots, design.settings, _means(previous), stretch
        )
        prior = prior.after(years)
        hyperprior = _carried_hyperprior(model.hyperprior, previous, years, dynamics.memory)
        model = replace(model, hyperprior=hyperprior, surface_prior=prior.padded(capacity.rows))

    inference = GivenThePast() if previous else Inference()
    prepared = Prepared(quotes, design, model)
    posterior, fit, draws = infer(prepared, options, lambda stage, share: None, inference=inference)
    # The draws fix the mean well, but are too few to fix a covariance of this size.
    half = lapack.lower_half_of_inverse(fit.conditional(fit.mode.z).factor)
    moments = (np.asarray(draws.f)[..., :size].mean(axis=(0, 1)), half + half.T)
    hyper = _means(posterior)
    if previous is None:
        state = first_state(design.knots, design.settings, dynamics, hyper, moments)
        fit = centred_on_means(fit)  # As a later date's already is.
    else:
        state = prior.update(hyper, *moments)
    logit_mean, logit_covariance = _logit_moments(fit)
    posterior.other_groups["carried"] = state.to_dataset().assign(
        capacity=("size", list(capacity)),
        logit_mean=("logit", logit_mean),
        logit_covariance=(("logit", "other_logit"), logit_covariance),
    )
    posterior.record["seconds"] = time.perf_counter() - started
    return posterior


def _require_few_lags(design: Design, dynamics: DynamicsSettings) -> None:
    """Refuse a state that would be too large to factorise."""
    size = math.prod(design.knots.shape)
    if dynamics.lags * size > MAX_KNOTS:
        raise InputError(
            f"{dynamics.lags} lags of {size:,} knots are past the limit of {MAX_KNOTS:,}; lower "
            "--lags or --strike-knots."
        )


def _ranges(design: Design, previous: Posterior | None, dynamics: DynamicsSettings) -> Ranges:
    """Return the first date's ranges, which give the carried logits their meaning."""
    if previous is not None:
        kept = {name: (low, high) for name, (low, high) in previous.record["ranges"].items()}
        return kept | {"noise": design.ranges["noise"]}
    return {**design.ranges, **(TWO_SPEED_RANGES if dynamics.fast else _SEPARABLE_RANGES)}


def _means(posterior: Posterior) -> dict[str, float]:
    """Return the posterior mean of each hyperparameter."""
    return {name: float(x.mean()) for name, x in posterior.surfaces.hyperparameters.items()}


def _capacity(needed: Capacity, previous: Posterior | None) -> Capacity:
    """Return the last date's array sizes if they serve, so that its code is used again."""

    if previous is not None:
        held = Capacity(*previous.other_groups["carried"]["capacity"].to_numpy().tolist())
        if all(np.greater_equal(held, needed)) and held.rows <= 2 * needed.rows + 2:
            return held
    roomy = Capacity(
        needed.rows + 1, needed.stops + 1, *(int(_ROOM_TO_GROW * n) for n in needed[2:])
    ).snug()
    grown = previous is not None and held.rows <= 2 * needed.rows + 2
    return Capacity(*map(max, roomy, held)) if grown else roomy


def _logit_moments(fit: Laplace) -> tuple[NDArray, NDArray]:
    """Return the mean and covariance of the hyperparameters' logits, by the Laplace marginal.

    Those of the draws would have a sampling error, which would build up from date to date.
    """
    prior = fit.model.hyperprior
    mean, covariance = fit.moments_of_z()
    root = np.asarray(prior.root)
    return np.asarray(prior.centre) + root @ mean, root @ covariance @ root.T


def _carried_hyperprior(
    hyperprior: Hyperprior, previous: Posterior, years: float, memory: float
) -> Hyperprior:
    """Return the last date's Gaussian in the logits, relaxed towards the prior."""
    carried = previous.other_groups["carried"]
    mean, covariance = (carried[name].to_numpy() for name in ("logit_mean", "logit_covariance"))
    speeds = np.where(np.array(hyperprior.names) == "noise", _NOISE_FORGETS_FASTER, 1)
    kept = np.exp(-speeds * years / memory)
    covariance = np.outer(kept, kept) * covariance + np.diag(1 - kept**2 + 1e-6)
    return replace(hyperprior, centre=kept * mean, root=np.linalg.cholesky(covariance))
