"""The Laplace evidence against annealed importance sampling, and as a judge of kernels."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

import lvgp
from benchmarks.common import begin, show
from tests.references.small import SMALL, simulate, small_quotes


def annealed_evidence(model, particles, temperatures):
    """The log evidence and its standard error, from the NumPyro program's own likelihood."""
    import jax
    import jax.numpy as jnp
    from numpyro.infer.util import log_likelihood

    from lvgp.inference.mcmc.moves import SliceState, elliptical_slice

    split, betas = model.num_hyperparameters, np.linspace(0, 1, temperatures + 1) ** 4

    def likelihood(u):
        sites = {"z": u[:split], "whitened": u[split:]}
        return log_likelihood(model, sites, batch_ndims=0)["quotes"].sum()

    def anneal(state, step):
        (u, value), (beta, key) = state, step
        direction_key, slice_key = jax.random.split(key)
        directions = jax.random.normal(direction_key, (2, u.size))
        start = SliceState(u, beta * value)
        moved = elliptical_slice(slice_key, start, directions, lambda x: beta * likelihood(x))[0]
        return (moved.position, moved.log_likelihood / beta), value

    def particle(key):
        keys = jax.random.split(key, temperatures + 1)
        u = jax.random.normal(keys[0], (split + model.initial.size,))
        return jax.lax.scan(anneal, (u, likelihood(u)), (betas[1:], keys[1:]))[1] @ jnp.diff(betas)

    logs = np.asarray(jax.lax.map(particle, jax.random.split(jax.random.key(0), particles)))
    weights = np.exp(logs - logs.max())
    return logsumexp(logs) - np.log(particles), weights.std() / weights.mean() / particles**0.5


def against_annealing(kernel, particles=200, temperatures=2000):
    import jax

    with jax.enable_x64(True):
        fit = lvgp.fit_laplace(lvgp.build_model(small_quotes(), kernel=kernel, **SMALL))
        value, error = annealed_evidence(fit.model, particles, temperatures)
        return {
            "kernel": kernel,
            "Laplace": fit.evidence().log_evidence,
            "annealed": value,
            "its error": error,
        }


def preferences(replications, kernels=("se", "matern32")):
    """How often the evidence prefers the kernel that made the quotes."""
    import jax

    quotes = small_quotes(spread=0.001, days=(60, 120, 240, 365), strikes=16)
    ranges = SMALL["ranges"] | {
        "length_scale_strike": (0.5, 2.0),
        "length_scale_maturity": (0.5, 3.0),
    }
    options = SMALL | {"strike_knots": 10, "maturity_knots": 4, "ranges": ranges}
    models = {kernel: lvgp.build_model(quotes, kernel=kernel, **options) for kernel in kernels}
    with jax.enable_x64(True):
        for made, model in models.items():
            wins = 0
            for number in range(replications):
                observations = simulate(model, jax.random.key(number))[0].observations
                fits = {
                    k: lvgp.fit_laplace(replace(m, observations=observations))
                    for k, m in models.items()
                }
                wins += made == max(fits, key=lambda k: fits[k].evidence().log_evidence)
            yield {"made by": made, "replications": replications, "preferred": wins}


if __name__ == "__main__":
    begin(
        {
            "annealing": lambda _: show(map(against_annealing, ("se", "matern32", "matern52"))),
            "kernels": lambda _: show(preferences(20)),
        }
    )
