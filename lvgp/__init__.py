"""Turn an option chain into a posterior distribution over local-volatility surfaces.

    quotes = lvgp.read_quotes("spx_quotedata.csv")
    posterior = lvgp.calibrate(quotes, seed=0)
    posterior.price({"maturity": [0.5], "strike": [3000], "type": ["call"]})
    posterior.save("run.nc")

Only the names here are public. Each is imported on first use, so importing lvgp is quick and
changes no global setting.
"""

from importlib import import_module

import lazy_loader

from lvgp.untyped import Foreign

# The public names are listed once, in __init__.pyi.
_public, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Foreign:
    if name == "__version__":
        return import_module("importlib.metadata").version("lvgp")
    return _public(name)
