"""For those who run NumPyro themselves: the model going in, and the samples coming out."""

from dataclasses import replace
from typing import Unpack

import jax
import numpy as np
from numpyro.infer import MCMC

from lvgp.calibration.preparation import prepare
from lvgp.calibration.results import Drawn, build_posterior, reported
from lvgp.errors import InputError
from lvgp.files.sources import Source
from lvgp.inference.laplace.fit import fit_laplace
from lvgp.inference.mcmc.diagnostics import Sampled, diagnose
from lvgp.inference.mcmc.gibbs import BlockedGibbs
from lvgp.inference.mcmc.sampler import TransportSlice
from lvgp.inference.mcmc.trace import Trace
from lvgp.inference.mcmc.transport.preconditioned import Preconditioned
from lvgp.inference.target import Position
from lvgp.market.reader import read_quotes
from lvgp.model.program import LocalVolModel, Origin
from lvgp.options.fit import Options
from lvgp.options.keywords import FitKeywords, warn_of_unused, with_keywords
from lvgp.options.model import ModelSettings
from lvgp.options.reading import ReadOptions
from lvgp.options.sampling import SamplingSettings
from lvgp.posterior import Posterior
from lvgp.runtime import computing
from lvgp.untyped import Foreign


@with_keywords(ModelSettings, ReadOptions, SamplingSettings)
def build_model(quotes: Source, **options: Unpack[FitKeywords]) -> LocalVolModel:
    """Build the NumPyro model of an option chain.

    It prices on the sampler's coarse mesh, with no correction: that is found at the mode. For the
    model that `calibrate` samples, take `fit_laplace(model).model`. Sampling options have no
    effect here, and give a warning.

    Args:
        quotes: From `read_quotes`, or anything that it takes.

    Returns:
        A model on which NUTS, SVI, `Predictive` and lvgp's kernels work.

    Raises:
        InputError: If the quotes or an option cannot be used.
    """
    chosen = Options.sort(options)
    warn_of_unused("build_model", SamplingSettings.among(options), "Give them to `calibrate`.")
    quotes = read_quotes(quotes, **chosen.reading)
    # A user sees the shapes of this model's sites, so it has no padding.
    _, design, model = prepare(quotes, chosen.model, padding=lambda needed: needed)
    return replace(model, origin=Origin(quotes, design))


def to_posterior(mcmc: MCMC, *, seed: int = SamplingSettings.seed) -> Posterior:
    """Turn a finished NumPyro run into a `Posterior` that prices, reports and saves.

    Args:
        mcmc: Its kernel (`TransportSlice`, `BlockedGibbs`, NUTS) holds a model from `build_model`
            or `precondition`.
        seed: Fixes each draw away from the knots.

    Returns:
        The posterior, judged for convergence as that of `calibrate` is.

    Raises:
        InputError: If the model is not from `build_model`.
    """
    kernel = mcmc.sampler
    model = getattr(mcmc.sampler, "model", None)
    known: Foreign = kernel if isinstance(kernel, TransportSlice) else None
    if isinstance(model, Preconditioned):
        known = model
        model = model.model
    if not isinstance(model, LocalVolModel) or model.origin.design is None:
        raise InputError("The kernel's model is not from lvgp.build_model.")
    samples = jax.device_get(mcmc.get_samples(group_by_chain=True))
    design = model.origin.design
    position = Position(samples["f"], samples["z"])
    extra = mcmc.get_extra_fields(True)
    chains, draws = position.z.shape[:2]
    names = {TransportSlice: ("transport", "transport"), BlockedGibbs: ("gibbs", "gibbs")}
    sampler, scheme = names.get(type(kernel), ("nuts", type(kernel).__name__))
    sampling = SamplingSettings(
        sampler=sampler, chains=chains, draws=draws, warmup=mcmc.num_warmup, seed=seed
    )
    unknown = np.full((chains, draws), np.nan)
    accepted = extra.get("accepted", ~extra.get("diverging", np.zeros((chains, draws), bool)))
    statistics = extra.get("solves", unknown), accepted, extra.get("acceptance_rate", unknown)
    trace = Trace(samples["f"], samples["z"], *jax.device_get(statistics))
    with computing():
        fit = known.approximation if known else fit_laplace(model)
        variables = reported(design, jax.device_get(model.hyperprior), position)
        diagnostics = diagnose(np.concatenate(variables, -1))
        run = Sampled(trace, diagnostics, mcmc.num_warmup, "draws", scheme)
        assert model.origin.quotes is not None
        return build_posterior(model.origin.quotes, design, fit, Drawn(position, run), sampling, "")
