"""Gaussians over a flattened grid, whose covariance is a Kronecker product or a sum."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float, Float32

from lvgp.arrays import AnyArray, NDArray
from lvgp.compiling import returned_by_programs
from lvgp.gp.products import combine

_SMALL = 128
"""The most rows or columns that a grid of knots can have."""


@returned_by_programs
class Precision(NamedTuple):
    """The inverse of a covariance matrix, with the log determinant of that inverse."""

    matrix: Float[AnyArray, "n n"]
    log_det: Float[AnyArray, ""]

    def times(self, vectors: Float[AnyArray, "... n"]) -> Float[AnyArray, "... n"]:
        """Multiply each vector along the last axis."""
        return vectors @ self.matrix


@returned_by_programs
class KroneckerPrecision(NamedTuple):
    """A precision matrix as a sum of Kronecker products, `rows[i]` with `columns[i]`."""

    rows: tuple[Float[AnyArray, "r r"], ...]
    columns: tuple[Float[AnyArray, "c c"], ...]
    log_det: Float[AnyArray, ""]

    @property
    def matrix(self) -> Float[AnyArray, "n n"]:
        """The same precision as one dense matrix."""
        size = len(self.rows[0]) * len(self.columns[0])
        pairs = zip(self.rows, self.columns, strict=True)
        blocks = reduce(add, (a[:, None, :, None] * b[None, :, None, :] for a, b in pairs))
        return blocks.reshape(size, size)

    def times(self, vectors: Float[AnyArray, "... n"]) -> Float[AnyArray, "... n"]:
        """Multiply each vector along the last axis."""
        grids = vectors.reshape(*vectors.shape[:-1], len(self.rows[0]), -1)
        pairs = zip(self.rows, self.columns, strict=True)
        products = reduce(add, (a @ grids @ b for a, b in pairs))
        return products.reshape(vectors.shape)

    def trace_weights(self, other: NDArray) -> "KroneckerPrecision":
        """Return the derivative of the trace of `other @ self.matrix` in each factor.

        `other` covers the first rows of the grid, and is zero in the rest.
        """
        width = len(self.columns[0])
        height = len(other) // width
        pairs = other.reshape(height, width, height, width).swapaxes(1, 2).reshape(height**2, -1)
        rows = np.reshape(np.array(self.rows)[:, :height, :height], (len(self.rows), -1))
        columns = np.reshape(self.columns, (len(self.columns), -1))
        by_rows = np.zeros(np.shape(self.rows))
        by_rows[:, :height, :height] = (pairs @ columns.T).T.reshape(-1, height, height)
        by_columns = (rows @ pairs).reshape(-1, width, width)
        return KroneckerPrecision(tuple(by_rows), tuple(by_columns), 0 * self.log_det)


def cholesky(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, "n n"]:
    """Return the lower Cholesky factor of a symmetric matrix."""
    # The matrix is symmetric, and its transpose is already in LAPACK's memory order.
    return jax.lax.linalg.cholesky(jnp.transpose(matrix), symmetrize_input=False)


def inverse_from_factor(factor: Float[AnyArray, "n n"]) -> Float[AnyArray, "n n"]:
    """Return the inverse of L L', given L.

    Working by halves skips the factor's zeros, which are most of the dense route's work.
    """
    # More than three halvings cost more to compile than they save.
    leaf = max(64, len(factor) // 7)
    return _gram_of_lower(_invert_lower(factor, leaf), 2 * leaf)


def _invert_lower(lower: AnyArray, leaf: int) -> AnyArray:
    """Invert a lower triangular matrix by halves, down to blocks of size `leaf`."""
    if len(lower) <= leaf:
        return solve_triangular(lower, jnp.eye(len(lower)), lower=True)
    half = len(lower) // 2
    a = _invert_lower(lower[:half, :half], leaf)
    d = _invert_lower(lower[half:, half:], leaf)
    return jnp.block([[a, jnp.zeros((half, len(d)))], [-d @ (lower[half:, :half] @ a), d]])


def _gram_of_lower(lower: AnyArray, leaf: int) -> AnyArray:
    """Return L' L by halves, down to blocks of size `leaf`."""
    if len(lower) <= leaf:
        return lower.T @ lower
    half = len(lower) // 2
    a = lower[:half, :half]
    c = lower[half:, :half]
    d = lower[half:, half:]
    corner = d.T @ c
    first = _gram_of_lower(a, leaf) + c.T @ c
    last = _gram_of_lower(d, leaf)
    return jnp.block([[first, corner.T], [corner, last]])


@jax.custom_jvp
def invert(covariance: Float[AnyArray, "n n"]) -> Precision:
    """Return the precision of a covariance matrix, in a way that is safe under `vmap`."""
    if len(covariance) <= _SMALL:
        return _invert_by_sweeps(covariance)
    return _invert_by_lapack(covariance)


@jax.custom_batching.sequential_vmap
def _invert_by_lapack(covariance: Float[AnyArray, "n n"]) -> Precision:
    """Invert one matrix at a time under `vmap`, since batched LAPACK can deadlock."""
    factor = cholesky(covariance)
    return Precision(inverse_from_factor(factor), -2 * jnp.log(jnp.diag(factor)).sum())


def _invert_by_sweeps(covariance: Float[AnyArray, "n n"]) -> Precision:
    """Sweep out one variable after another (Goodnight, 1979), which leaves minus the inverse.

    It calls no LAPACK routine, so `vmap` can batch it over chains without the risk of a deadlock.
    """

    def sweep(matrix: AnyArray, index: AnyArray) -> tuple[AnyArray, AnyArray]:
        row = jax.lax.dynamic_index_in_dim(matrix, index, keepdims=False)
        pivot = jax.lax.dynamic_index_in_dim(row, index, keepdims=False)
        # With one taken off its pivot, the row's outer product does the whole sweep, except that
        # it leaves two too much on the diagonal.
        scaled = (row - (jnp.arange(len(row)) == index)) * jax.lax.rsqrt(pivot)
        scaled = jax.lax.optimization_barrier(scaled)
        return matrix - scaled[:, None] * scaled[None], pivot

    # That one would be lost in rounding beside a large pivot, so the diagonal is first made one.
    variances = jnp.diagonal(covariance)
    scales = jnp.outer(jax.lax.rsqrt(variances), jax.lax.rsqrt(variances))
    swept, pivots = jax.lax.scan(sweep, covariance * scales, jnp.arange(len(covariance)))
    return Precision((2 * jnp.eye(len(swept)) - swept) * scales, -jnp.log(pivots * variances).sum())


@invert.defjvp
def _invert_jvp(primals: tuple, tangents: tuple) -> tuple:
    # Two products, where differentiating through the factorisation takes several times as many.
    result = invert(*primals)
    (change,) = tangents
    inverse = result.matrix
    return result, Precision(-inverse @ change @ inverse, -jnp.sum(inverse * change))


class KroneckerGaussian(NamedTuple):
    """A Gaussian on a grid, with the covariance `rows` (x) `columns`.

    A random vector with the covariance `shared` may be added to every row of the grid. It shows
    only in the rows' generalised mean. So the covariance stays a Kronecker product, except that
    this one combination of the rows has `columns + weight * shared`.
    """

    mean: Float[AnyArray, " n"]
    rows: Float[AnyArray, "r r"]
    columns: Float[AnyArray, "c c"]
    shared: Float[AnyArray, "c c"] | None = None  # The covariance of the shared vector.
    is_free: Float[AnyArray, " r"] | None = None
    """Zero for rows of padding, which are standard normal. There `rows` must be the identity."""

    def grid(self, vector: AnyArray) -> AnyArray:
        """Reshape a flat vector to rows and columns."""
        return vector.reshape(len(self.rows), len(self.columns))

    @property
    def _free(self) -> AnyArray:
        return jnp.ones(len(self.rows)) if self.is_free is None else self.is_free

    def times(self, vector: AnyArray) -> AnyArray:
        """Multiply a vector by the covariance."""
        grid = self.grid(vector)
        product = self.rows @ grid @ self.columns
        if self.shared is not None:
            product += (self._free @ grid @ self.shared)[None]
        return jnp.where(self._free[:, None] > 0, product, grid).ravel()

    def precision(self) -> KroneckerPrecision:
        """Invert the covariance factor by factor."""
        rows = invert(self.rows)
        columns = invert(self.columns)
        free = self._free
        terms = [(rows.matrix * free[:, None], columns.matrix)]
        log_det = len(self.columns) * rows.log_det + free.sum() * columns.log_det
        if self.shared is not None:
            pooling = jnp.matmul(rows.matrix, free)
            weight = free @ pooling
            pooled = invert(self.columns + weight * self.shared)
            terms.append((jnp.outer(pooling, pooling) / weight, pooled.matrix - columns.matrix))
            log_det += pooled.log_det - columns.log_det
        if self.is_free is not None:
            terms.append((jnp.diag(1 - free), jnp.eye(len(self.columns))))
        row_factors, column_factors = zip(*terms, strict=True)
        return KroneckerPrecision(row_factors, column_factors, log_det)

    def log_density(self, point: AnyArray) -> AnyArray:
        """Return the log density at `point`, without the term in 2 pi."""
        return _log_density(self.precision(), point - self.mean)

    def colour(self, whitened: AnyArray) -> AnyArray:
        """Return the point that the standard normal vector `whitened` stands for."""
        rows = jnp.linalg.cholesky(self.rows)
        across = self._across(rows, self.grid(whitened), lambda root, x: x @ root.T)
        return self.mean + (rows @ across).ravel()

    def whiten(self, point: AnyArray) -> AnyArray:
        """Invert `colour`."""
        rows = jnp.linalg.cholesky(self.rows)
        across = solve_triangular(rows, self.grid(point - self.mean), lower=True)
        return self._across(
            rows, across, lambda root, x: solve_triangular(root, x.T, lower=True).T
        ).ravel()

    def _across(self, row_root: AnyArray, grid: AnyArray, by_root: Callable) -> AnyArray:
        """Colour or whiten each row of a grid whose rows are independent.

        `by_root` does so, given the Cholesky factor of a row's covariance. `row_root` is the factor
        over the rows, which tells which combination of them holds the shared vector.
        """
        root = jnp.linalg.cholesky(self.columns)
        found = by_root(root, grid)
        if self.shared is not None:
            direction = solve_triangular(row_root, self._free, lower=True)
            weight = direction @ direction
            pooled_root = jnp.linalg.cholesky(self.columns + weight * self.shared)
            pooled = (direction @ grid)[None] / weight
            found += direction[:, None] * (by_root(pooled_root, pooled) - by_root(root, pooled))
        return jnp.where(self._free[:, None] > 0, found, grid)

    def spectrum(self) -> "Spectrum":
        """Return the eigendecomposition, which exists in factors only if nothing is shared."""
        (a, u) = jnp.linalg.eigh(self.rows)
        (b, v) = jnp.linalg.eigh(self.columns)
        return Spectrum(jnp.maximum(jnp.outer(a, b), 1e-300), u, v)


class Spectrum(NamedTuple):
    """The eigendecomposition of a Kronecker covariance K."""

    values: Float[AnyArray, "r c"]
    row_vectors: Float[AnyArray, "r r"]
    column_vectors: Float[AnyArray, "c c"]

    def apply(self, values: AnyArray, vector: AnyArray) -> AnyArray:
        """Return g(K) @ vector, given `values` = g(self.values)."""
        u = self.row_vectors
        v = self.column_vectors
        return (u @ (values * (u.T @ vector.reshape(values.shape) @ v)) @ v.T).ravel()


class SummedGaussian(NamedTuple):
    """A Gaussian whose covariance is a weighted sum of matrices and Kronecker products."""

    mean: Float[AnyArray, " n"]
    weights: Float[AnyArray, " terms"]
    matrices: Float[AnyArray, "terms n n"]
    products: tuple[tuple[AnyArray, AnyArray], ...] = ()

    @property
    def covariance(self) -> Float[AnyArray, "n n"]:
        """The covariance as one dense matrix. It is a NumPy array if its parts are."""
        products = (a[:, None, :, None] * b[None, :, None, :] for a, b in self.products)
        weighted = self.weights @ self.matrices.reshape(len(self.matrices), -1)
        return (weighted + sum(p.ravel() for p in products)).reshape(self.matrices.shape[1:])

    def times(self, vector: AnyArray) -> AnyArray:
        """Multiply a vector by the covariance."""
        products = ((a @ vector.reshape(len(a), -1) @ b).ravel() for a, b in self.products)
        return self.weights @ (self.matrices @ vector) + sum(products)

    def precision(self) -> Precision:
        return invert(self.covariance)

    def log_density(self, point: AnyArray) -> AnyArray:
        """Return the log density at `point`, without the term in 2 pi."""
        return _log_density(self.precision(), point - self.mean)

    def colour(self, whitened: AnyArray) -> AnyArray:
        """Return the point that the standard normal vector `whitened` stands for."""
        return self.mean + jnp.linalg.cholesky(self.covariance) @ whitened

    def whiten(self, point: AnyArray) -> AnyArray:
        """Invert `colour`."""
        return solve_triangular(jnp.linalg.cholesky(self.covariance), point - self.mean, lower=True)


class FixedGaussian(NamedTuple):
    """A dense Gaussian that is already factorised, so that its density costs one product."""

    mean: Float[AnyArray | NDArray, " n"]
    root: Float32[AnyArray | NDArray, "n n"]  # The precision is `root @ root.T`. It is triangular.

    def precision(self) -> Precision:
        root = jnp.asarray(self.root, self.mean.dtype)
        return Precision(root @ root.T, self._log_det)

    @property
    def _log_det(self) -> AnyArray:
        return 2 * jnp.log(jnp.diagonal(self.root).astype(self.mean.dtype)).sum()

    def log_density(self, point: AnyArray) -> AnyArray:
        """Return the log density at `point`, without the term in 2 pi."""
        whitened = combine(point - self.mean, self.root)
        return (self._log_det - whitened @ whitened) / 2


def _log_density(precision: Precision | KroneckerPrecision, offset: AnyArray) -> AnyArray:
    return (precision.log_det - offset @ precision.times(offset)) / 2


Gaussian = KroneckerGaussian | SummedGaussian
