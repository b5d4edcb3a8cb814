"""Simulation-based calibration of the transport sampler (Talts and others, 2018).

If the sampler is right, a truth drawn from the prior has a uniform rank among posterior draws.
"""

import numpy as np
from scipy import stats

import lvgp
from benchmarks.common import begin, show
from tests.references.small import SMALL, simulate, small_quotes, variables

DRAWS = 99


def ranks(replications, thin=6):
    """The variables' names, and ranks (replications, variables) from 0 to DRAWS."""
    import jax

    from lvgp.inference.mcmc.driver import sample
    from lvgp.options.sampling import SamplingSettings

    model, found = lvgp.build_model(small_quotes(spread=0.01), **SMALL), []
    with jax.enable_x64(True):
        for number in range(replications):
            simulated, truth = simulate(model, jax.random.key(number))
            settings = SamplingSettings(draws=25 * thin, warmup=100, seed=number)
            draws = variables(sample(lvgp.fit_laplace(simulated), settings).trace)[
                :, thin - 1 :: thin
            ]
            draws = draws.reshape(-1, draws.shape[-1])[:DRAWS]
            found.append((draws < np.r_[truth["z"], truth["f"]]).sum(axis=0))
    return [*model.hyperprior.names, *(f"knot {i}" for i in range(model.initial.size))], np.array(
        found
    )


def uniformity(found, bins):
    """Each variable's chi-squared p-value."""
    counts = [np.bincount(column * bins // (DRAWS + 1), minlength=bins) for column in found.T]
    return stats.chisquare(counts, axis=1).pvalue


def study(scratch):
    names, found = ranks(400)
    covered = ((found >= 5) & (found < 95)).mean(axis=0)
    show(
        {"variable": name, "p-value, 10 bins": round(p, 3), "inside the 90% band": f"{share:.1%}"}
        for name, p, share in zip(names, uniformity(found, 10), covered, strict=True)
    )


if __name__ == "__main__":
    begin({"ranks": study})
