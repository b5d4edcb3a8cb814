"""The mean and covariance of the hyperparameters' marginal, allowing for its skew.

A series hands that Gaussian to the next date as its prior. The likelihood of a size or a time
scale is skewed, so a Gaussian at the mode would err the same way on every date, and the errors
would add up, until forecasts reverted too fast.
"""

import numpy as np

from lvgp.inference.laplace.fit import Laplace
from lvgp.inference.laplace.marginal import marginal_at
from lvgp.inference.laplace.optimise import Peak, root_of_inverse
from lvgp.runtime import map_in_threads

_REACH = 3**0.5
"""In sds: the outer nodes of the three-point Gauss-Hermite rule. It is also the furthest that the
mean of a law with one peak can lie from its mode."""


def centred_on_means(fit: Laplace) -> Laplace:
    """Give the Gaussian at each peak of the marginal of z that peak's mean and covariance."""
    return fit._replace(peaks=tuple(_averaged(fit, peak) for peak in fit.peaks))


def _averaged(fit: Laplace, peak: Peak) -> Peak:
    """Take a Newton step on the gradient and Hessian as averaged over the peak's Gaussian.

    That is a step of variational inference, and it leaves a Gaussian marginal as it is.
    """
    size = len(peak.z)
    axes = _REACH * peak.root.T
    points = peak.z + np.vstack([np.zeros(size), axes, -axes])
    gradients = map_in_threads(lambda z: marginal_at(fit.model, fit.line, z).gradient, points)
    if not np.isfinite(gradients).all():
        return peak
    # From here on, z is in units of the peak's spread.
    (centre,), ahead, behind = np.split(np.array(gradients) @ peak.root, [1, 1 + size])
    mean_gradient = centre + (ahead + behind - 2 * centre).sum(axis=0) / (2 * _REACH**2)
    root = root_of_inverse((behind - ahead) / (2 * _REACH))
    shift = np.clip(root @ root.T @ mean_gradient, -_REACH, _REACH)
    return peak._replace(z=peak.z + peak.root @ shift, root=peak.root @ root)
