"""Small synthetic problems, on which slow exact methods are affordable."""

from dataclasses import replace

import jax
import numpy as np

import lvgp

RANGES = {"amplitude": (0.1, 0.5), "mean_level": (0.12, 0.3), "noise": (0.3, 1.5)}
# Four columns cannot follow the wings that the default ranges of these allow.
SHAPES = {"shared_smile": (0.1, 0.8), "wing_slope": (0.02, 0.2), "wing_growth": (0.0, 0.5)}
SHAPES |= {"call_wing_growth": (0.0, 0.5)}
SMALL = {
    "strike_knots": 4,
    "maturity_knots": 2,
    "mesh_nodes": 32,
    "mesh_steps": 4,
    "ranges": RANGES | SHAPES,
}


def small_quotes(spread=0.04, days=(91, 365), strikes=6):
    market = lvgp.SyntheticMarket()
    quotes = market.quotes(days=days, strikes=strikes, spread=spread)
    return lvgp.read_quotes(quotes[quotes["bid"] > 0])


@jax.jit
def simulate(model, key):
    """A model whose quotes are drawn from `model` itself, and the truth behind them."""
    from numpyro.handlers import seed, trace

    sites = {name: site["value"] for name, site in trace(seed(model, key)).get_trace(False).items()}
    # The samplers correct their mesh towards the fine one, so the quotes come from that.
    price = sites["quotes"] - sites["price"] + model.refined(sites["f"]).prices(sites["f"])
    return replace(model, observations=model.observations._replace(price=price)), sites


def variables(trace):
    """(chain, draw, variable): the hyperparameters' z, then the knots."""
    return np.concatenate([trace.z, trace.f], axis=-1)
