"""How the mode of a run moves with its quotes, by implicit differentiation.

The surface f is where the log density's gradient in f is zero, so
df/dq = H^-1 d2(log density)/df dq, with H its exact Hessian. The hyperparameters z are where the
gradient of their Laplace marginal is zero, and they move in the same way. One adjoint solve of each
kind serves every quote.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import block_diag, cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from lvgp import lapack
from lvgp.arrays import NDArray
from lvgp.inference.laplace.linearised import CAUTION, conditional_at, noise_at
from lvgp.inference.laplace.marginal import marginal_at
from lvgp.inference.laplace.optimise import fit_surface, root_of_inverse
from lvgp.inference.target import log_likelihood
from lvgp.model.assembly import assemble
from lvgp.model.program import LocalVolModel
from lvgp.model.sizes import pad
from lvgp.runs.design import design_of
from lvgp.runs.run import Run
from lvgp.runtime import map_in_threads

_Z_STEP = 0.02  # The step in z over which the mode is differenced.
_EXACT = 1e-9
"""In nats. The surfaces that are differenced must be at their modes to far less than a step."""
_MOST_STEPS = 8  # Of Gauss-Newton, to reach the mode.
_STEPS_BESIDE = 2  # And to follow it to a nearby z.
_FLATTEST = 0.25
"""A marginal that bends less than this, where its prior bends by one, has no clear peak."""
_MOST_ITERATIONS = 200  # Of conjugate gradients.


class ModeResponse:
    """The linear response of a run's mode to its quotes.

    Attributes:
        noise: The quotes' noise at the mode.
        doubts: Any reasons not to rely on the answers so far.
    """

    def __init__(self, posterior: Run) -> None:
        design = design_of(posterior)
        self._count = len(posterior.fitted)
        model = jax.device_put(assemble(design))
        self._z = z = model.hyperprior.standardised(posterior.mode_surface.hyperparameters)
        self._model = model = model.refined(model.initial)
        start = np.asarray(model.initial)
        self._line = line = fit_surface(model, start, z, tolerance=_EXACT, max_steps=_MOST_STEPS)
        self._f = np.asarray(line.point)
        self.noise = noise_at(model, z)
        factor = conditional_at(model, line, z).factor
        self._factor = block_diag(factor, np.eye(len(self._f) - len(factor)))
        self.doubts: list[str] = []

        points = z + _Z_STEP * np.eye(len(z) + 1, len(z), -1)
        surfaces, gradients = map(np.array, zip(*map_in_threads(self._at, points), strict=True))
        self._drift = (surfaces[1:] - surfaces[0]) / _Z_STEP
        self._bend = (gradients[0] - gradients[1:]) / _Z_STEP
        if np.linalg.eigvalsh(self._bend + self._bend.T).min(initial=np.inf) < 2 * _FLATTEST:
            root = root_of_inverse(self._bend)
            self._bend = np.linalg.inv(root @ root.T)

    def _at(self, z: NDArray) -> tuple[NDArray, NDArray]:
        """Return the mode of f at a nearby z, and the marginal's gradient as linearised there."""
        start = conditional_at(self._model, self._line, z).mean
        line = fit_surface(self._model, start, z, tolerance=_EXACT, max_steps=_STEPS_BESIDE)
        return np.asarray(line.point), marginal_at(self._model, line, z).gradient

    def of_quotes(self, gradient: NDArray) -> tuple[NDArray, NDArray]:
        """Return each quote's sensitivity, and its price's covariance with the value.

        `gradient` is the value's, in the knots as they are held within their limits.
        """
        model = self._model
        f = self._f
        z = self._z
        gradient = np.asarray(jax.vjp(model.pricer.held, f)[1](pad(gradient, len(f)))[0])
        turn = np.linalg.solve(self._bend, self._drift @ gradient)
        by_surface, by_quote = _through_the_curvature(model, f, z, self._determinant_weights(turn))
        move = self._solve(gradient + np.asarray(by_surface)) + turn @ self._drift
        sensitivity, covariance = _responses(model, f, z, move, turn)
        return np.asarray(sensitivity + by_quote)[: self._count], np.asarray(covariance)[
            : self._count
        ]

    def _determinant_weights(self, turn: NDArray) -> NDArray:
        """Return how the marginal's slope along `turn` depends on the likelihood's curvature.

        The marginal holds minus half the log determinant of the posterior's precision.
        """
        step = _Z_STEP / max(float(np.linalg.norm(turn)), 1e-300)
        sides = []
        for z in (self._z + step * turn, self._z - step * turn):
            given = conditional_at(self._model, self._line, z)
            half = lapack.lower_half_of_inverse(given.factor)
            sides.append((half + half.T) / given.quadratic.noise**2)
        return np.pad((sides[1] - sides[0]) / (4 * step), (0, len(self._f) - len(sides[0])))

    def _solve(self, gradient: NDArray) -> NDArray:
        """Solve with the exact Hessian, or with Gauss-Newton's if conjugate gradients fail."""
        shape = len(gradient), len(gradient)

        def bend(direction: NDArray) -> NDArray:
            return np.array(_curvature(self._model, self._f, self._z, direction))

        hessian = LinearOperator(shape, bend, dtype=float)
        inverse = LinearOperator(shape, lambda v: cho_solve((self._factor, True), v), dtype=float)
        move, failed = cg(hessian, gradient, M=inverse, rtol=1e-6, maxiter=_MOST_ITERATIONS)
        if not failed and move @ gradient >= 0:
            return move
        self.doubts = [
            "The posterior is too far from quadratic at its mode for exact hedges, so they are "
            "those of the Gauss-Newton approximation. Check the large ones by a refit."
        ]
        return inverse @ gradient


def _with_prices(model: LocalVolModel, price: Array) -> LocalVolModel:
    return replace(model, observations=model.observations._replace(price=price))


@jax.jit
def _curvature(model: LocalVolModel, f: Array, z: Array, direction: Array) -> Array:
    """Multiply `direction` by minus the exact Hessian of the log posterior in the knots."""
    bend = jax.jvp(jax.grad(lambda f: log_likelihood(model, f, z)), (f,), (direction,))[1]
    return model.prior(z).precision().times(direction) - bend


@jax.jit
def _through_the_curvature(model: LocalVolModel, f: Array, z: Array, weights: Array) -> tuple:
    """Return the gradients, in the surface and the quotes, of the weighted entries of J'WJ.

    Only the Student-t weights W are differentiated. J would add little, and is slow to compile.
    """

    def weighted(moved: Array, price: Array) -> Array:
        own = _with_prices(model, price)
        curvature = own.normal_equations(f, own.residuals(moved), own.noise(z), jnp.array(CAUTION))[
            0
        ]
        return jnp.vdot(weights, curvature)

    return jax.grad(weighted, (0, 1))(f, model.observations.price)


@jax.jit
def _responses(model: LocalVolModel, f: Array, z: Array, move: Array, turn: Array) -> tuple:
    """Return the changes, along a move of f and z, in the quotes' scores and the prices."""

    def likelihood(price: Array, f: Array, z: Array) -> Array:
        return log_likelihood(_with_prices(model, price), f, z)

    def scores_and_prices(f: Array, z: Array) -> tuple:
        return jax.grad(likelihood)(model.observations.price, f, z), model.prices(f)

    return jax.jvp(scores_and_prices, (f, z), (move, turn))[1]
