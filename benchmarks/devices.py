"""Effective draws a second against the number of chains, on every kind of device that JAX finds."""

import os
import time

import numpy as np

import lvgp
from benchmarks.common import begin, data, fit, show

SPLIT = "spx-2019-05-17-train.csv"
CHAINS = {"cpu": (4, 16, 64, 256), "gpu": (4, 64, 256, 1024)}


def _quotes():
    """Return the split if the data is at hand, or else a synthetic chain of about its size."""
    if "LVGP_DATA" in os.environ:
        return data(SPLIT)
    print("LVGP_DATA is not set, so the chain is synthetic.\n")
    days = np.unique(np.geomspace(10, 900, 26).astype(int))
    return lvgp.SyntheticMarket().quotes(days=tuple(days), strikes=66)


def _rate(approximation, chains):
    from lvgp.inference.mcmc.driver import sample
    from lvgp.inference.mcmc.thresholds import CHUNK
    from lvgp.options.sampling import SamplingSettings

    settings, starts = SamplingSettings(chains=chains, draws=max(1600 // chains, 100)), []

    def note(stage, share):
        if stage == "sampling":
            starts.append(time.perf_counter())

    run = sample(approximation, settings, report=note)
    # The median chunk leaves out compiling.
    iteration, least = np.median(np.diff(starts)) / CHUNK, run.diagnostics.ess.min()
    return {
        "chains": chains,
        "in lockstep": settings.in_lockstep,
        "ms an iteration": 1000 * iteration,
        "least bulk ESS": round(least),
        "a second": round(least / (iteration * settings.draws)),
        "with warm-up": round(least / (iteration * (settings.draws + run.warmup))),
    }


def rates(scratch):
    import jax

    from lvgp.runtime import computing

    quotes = _quotes()

    def rows():
        for device in dict.fromkeys(["cpu", jax.default_backend()]):
            with computing(device):
                approximation = lvgp.fit_laplace(lvgp.build_model(quotes))
                for chains in CHAINS.get(device, CHAINS["gpu"]):
                    yield {"device": device, **_rate(approximation, chains)}

    show(rows())


def agreement(scratch):
    """Fit from the shell until convergence, and compare each run's knots with four long chains'.

    Run it alone: a child's peak memory counts that of this process.
    """
    lvgp.read_quotes(_quotes()).to_csv(file := scratch / "quotes.csv", index=False)
    fit(file, scratch / "four.nc", "--draws=2000")
    four = lvgp.load(scratch / "four.nc").surfaces.latent

    def rows():
        for chains in (64, 128, 256):
            figures, seconds, gigabytes = fit(file, scratch / "many.nc", f"--chains={chains}")
            many = lvgp.load(scratch / "many.nc").surfaces.latent
            gaps = (many.mean(axis=0) - four.mean(axis=0)) / four.std(axis=0)
            ratios = many.std(axis=0) / four.std(axis=0)
            yield {
                "chains": chains,
                **{name: figures[name] for name in ("converged", "warmup", "draws", "max_rhat")},
                "largest gap in a mean, in sds": np.abs(gaps).max(),
                "ratios of sds": f"{ratios.min():.2f} to {ratios.max():.2f}",
                "seconds": round(seconds),
                "GB": round(gigabytes, 2),
            }

    show(rows())


if __name__ == "__main__":
    begin({"rates": rates, "agreement": agreement}, default=["rates"])
