"""The model in the transport's coordinates, for NumPyro's own samplers and guides."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from lvgp.inference.laplace.fit import Laplace, fit_laplace
from lvgp.inference.mcmc.transport.fit import fit_transport
from lvgp.model.program import LocalVolModel


class Preconditioned:
    """A NumPyro model whose one sample site, `coordinates`, is nearly standard normal.

    Attributes:
        model: The model that it samples: the given one, with its mesh error removed at the mode.
        approximation: Its `fit_laplace`.
    """

    def __init__(self, approximation: Laplace) -> None:
        self.approximation = approximation
        self.model = approximation.model
        self._transport = jax.device_put(fit_transport(approximation).widened())
        self._size = self.model.num_hyperparameters + self.model.free_knots

    def __call__(self, observed: bool = True) -> None:
        """Run the NumPyro program. With `observed=False` the quotes are drawn, for `Predictive`."""
        u = numpyro.sample("coordinates", dist.Normal().expand([self._size]).to_event(1))
        padding = len(self._transport.is_free) - self._size
        (f, z), log_jacobian = self._transport.unfold(jnp.pad(u, (0, padding)))
        prior = self.model.prior(z)
        # This replaces the site's standard normal by the true prior of the coordinates.
        numpyro.factor("prior", prior.log_density(f) + (u @ u - z @ z) / 2 + log_jacobian)
        numpyro.deterministic("z", z)
        numpyro.deterministic("whitened", prior.whiten(f))
        self.model.observe(f, z, observed)


def precondition(model: LocalVolModel, approximation: Laplace | None = None) -> Preconditioned:
    """Rewrite a model in coordinates in which NumPyro's NUTS and autoguides work.

    Tight quotes hold the surface on a thin curved sheet, where those fail on the model as it
    stands. The change of coordinates is exact, so NUTS samples what `calibrate` does.

    Args:
        model: From `build_model`.
        approximation: The model's `fit_laplace`, which is found here if left out.

    Returns:
        A NumPyro model with the sample site `coordinates`. It has the model's deterministic sites,
        with `z` and `whitened` among them, and its observed `quotes`.

    Raises:
        InputError: If JAX is not in float64, or no surface prices the quotes.
    """
    return Preconditioned(fit_laplace(model) if approximation is None else approximation)
