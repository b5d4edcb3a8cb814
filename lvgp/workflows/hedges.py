"""The derivative of a book's value in each fitted quote, through the calibration.

At the mode the log density's gradient in f is zero, so df/dq = H^-1 d2(log density)/df dq, with H
its exact Hessian. One solve with the value's gradient serves every quote. The hyperparameters' mode
moves in the same way. Forwards, the clock and the quotes' spreads are held fixed.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.linalg import block_diag, cho_solve
from scipy.sparse.linalg import LinearOperator, cg
from threadpoolctl import threadpool_limits

from lvgp.inference.laplace.linearised import conditional_at, noise_at
from lvgp.inference.laplace.optimise import fit_surface, spread_at
from lvgp.inference.target import log_likelihood
from lvgp.market import black
from lvgp.model.assembly import assemble, capacity_of
from lvgp.model.program import LocalVolModel
from lvgp.model.sizes import pad
from lvgp.posterior import Posterior
from lvgp.settings import SimulationSettings
from lvgp.valuation.exotics import Contract, contract_values
from lvgp.valuation.vanillas import VOL_POINT
from lvgp.workflows.refitting import design_of

_STEP, _PATHS, _NAMED = 1e-5, 2048, 5
_BUCKETS = [0, 0.7, 0.85, 0.95, 1.05, 1.15, 1.3, np.inf]


def hedge_tables(
    posterior: Posterior,
    contracts: Sequence[Contract],
    quantity: np.ndarray,
    settings: SimulationSettings,
    value_sd: float,
) -> dict[str, pd.DataFrame]:
    if "carried" in posterior.other_groups:
        message = (
            "This date of a series is hedged under one date's prior, without the dates before."
        )
        warnings.warn(message, UserWarning, stacklevel=3)
    gradient = _knot_gradient(posterior, contracts, quantity, replace(settings, paths=_PATHS))
    with threadpool_limits(1, "blas"):
        sensitivity, covariance, error = _through_the_fit(posterior, gradient)
    q, root = posterior.fitted, np.sqrt(posterior.fitted["maturity"])
    k = q["strike"] / q["forward"]
    vega = VOL_POINT * black.vega(k, q["implied_vol"] * root) * root * q["forward"] * q["discount"]
    # Halving a quote's error is one more look at it, with three times the precision.
    removed = covariance**2 / (q["model_price_sd"] ** 2 + error**2 / 3) / max(value_sd**2, 1e-300)
    table = q[["maturity", "strike", "type", "bid", "ask", "price"]].assign(
        sensitivity=sensitivity,
        vega=sensitivity * vega,
        band_shrink=1 - np.sqrt(1 - removed.clip(0, 1)),
    )
    buckets = (
        pd.cut(k, _BUCKETS)
        .rename("moneyness")
        .cat.rename_categories(lambda x: f"{x.left:g} to {x.right:g}")
    )
    return {
        "hedges": table,
        "vega_by_expiry": table.groupby("maturity")["vega"].sum().reset_index(),
        "vega_by_strike": table.groupby(buckets, observed=True)["vega"].sum().reset_index(),
        "tighten": table.nlargest(_NAMED, "band_shrink"),
    }


def _knot_gradient(
    posterior: Posterior,
    contracts: Sequence[Contract],
    quantity: np.ndarray,
    settings: SimulationSettings,
) -> np.ndarray:
    """Each knot's bump is priced as one more draw, which serves every payoff alike."""
    mode, knots = posterior.mode_surface, posterior.knots
    last = knots.row_of(knots.timeline.elapsed(max(contract.maturity for contract in contracts)))
    count, size = (int(last) + 1) * knots.shape[1], mode.latent.size
    bumps = _STEP * np.eye(count + 1, size, -1).reshape(-1, *knots.shape)
    bumped = replace(mode.take(np.zeros(count + 1, int)), latent=mode.latent + bumps)
    values = contract_values(bumped, contracts, settings, False, all_fine=True)
    total = np.sum([n * x[0].mean(axis=1) for n, x in zip(quantity, values, strict=True)], axis=0)
    return pad((total[1:] - total[0]) / _STEP, size)


def _through_the_fit(posterior: Posterior, gradient: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each quote: the sensitivity, its price's covariance with the value, its error's sd."""
    mode, fitted, plan = posterior.mode_surface, posterior.fitted, design_of(posterior)
    model = jax.device_put(assemble(plan, capacity_of(plan).rounded()))
    z = model.hyperprior.standardised(mode.hyperparameters)
    model = model.refined(model.initial)
    line = fit_surface(model, np.asarray(model.initial), z, tolerance=1e-4, max_steps=8)
    f, noise = np.asarray(line.point), noise_at(model, z)
    gradient = pad(gradient, len(f))
    # The value was bumped in the knots as they are held within their limits.
    gradient = np.asarray(jax.vjp(model.pricer.held, f)[1](gradient)[0])
    factor, shape = conditional_at(model, line, z).factor, (len(f), len(f))
    factor = block_diag(factor, np.eye(len(f) - len(factor)))
    hessian = LinearOperator(shape, lambda v: np.array(_curvature(model, f, z, v)), dtype=float)
    inverse = LinearOperator(shape, lambda v: cho_solve((factor, True), v), dtype=float)
    move = cg(hessian, gradient, M=inverse, rtol=1e-6, maxiter=60)[0]

    def mean(z: np.ndarray) -> np.ndarray:
        return conditional_at(model, line, z).mean

    drift = np.array([(mean(z + 0.01 * e) - mean(z - 0.01 * e)) / 0.02 for e in np.eye(len(z))])
    root = spread_at(model, line, z)
    turn = root @ (root.T @ (drift @ gradient))
    sensitivity, covariance = _responses(model, f, z, move + turn @ drift, turn)
    count = len(fitted)
    return (
        np.asarray(sensitivity)[:count],
        np.asarray(covariance)[:count],
        noise * fitted["noise_scale"].to_numpy(),
    )


@jax.jit
def _curvature(model: LocalVolModel, f: Array, z: Array, direction: Array) -> Array:
    bend = jax.jvp(jax.grad(lambda f: log_likelihood(model, f, z)), (f,), (direction,))[1]
    return model.prior(z).precision().times(direction) - bend


@jax.jit
def _responses(model: LocalVolModel, f: Array, z: Array, move: Array, turn: Array) -> tuple:
    def likelihood(price: Array, f: Array, z: Array) -> Array:
        return log_likelihood(
            replace(model, observations=model.observations._replace(price=price)), f, z
        )

    def pulls(f: Array, z: Array) -> tuple:
        return jax.grad(likelihood)(model.observations.price, f, z), model.prices(f)

    return jax.jvp(pulls, (f, z), (move, turn))[1]
