"""The curvature of the log-likelihood: a spectrum for few items, diagonal less low rank for many."""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from anglejax.core._scale import centre, matmul
from anglejax.core._whitening import whitening


class Curvature(NamedTuple):
    """Coordinates in which the curvature is taken as diagonal, with those diagonal `values`.

    With few items they are the eigenvectors, `basis`. With many they are the items themselves, and `values`
    reproduce the marginal variances of N(0, diag(1 / `diagonal`) + `factor` `factor`'), which is the inverse
    of the curvature plus `ridge`.
    """

    values: Float[Array, " d"]
    basis: Float[Array, "t d"] | None = None
    diagonal: Float[Array, " t"] | None = None
    factor: Float[Array, "t m"] | None = None
    ridge: Float[Array, ""] | None = None

    def coordinates(self, vectors: Float[Array, "... t"]) -> Float[Array, "... d"]:
        return vectors if self.basis is None else matmul(vectors, self.basis)

    def vectors(self, coordinates: Float[Array, "... d"]) -> Float[Array, "... t"]:
        return centre(coordinates) if self.basis is None else matmul(coordinates, self.basis.T)

    def item_variances(self, ridge: Array) -> Float[Array, " t"]:
        variances = 1 / (self.values + ridge)
        return variances if self.basis is None else matmul(self.basis**2, variances)

    def force(self, gradient: Float[Array, " t"], point: Float[Array, " t"], ridge: Array) -> Array:
        """The gradient in coordinates, bent so that the diagonal model takes the true Newton step."""
        if self.factor is None or self.diagonal is None or self.ridge is None:
            return self.coordinates(gradient)
        pull = gradient - ridge * point
        step = centre(pull / self.diagonal + matmul(self.factor, matmul(pull, self.factor)))
        return (self.values + self.ridge) * step + ridge * point

    def white_noise(self, key: Array, count: int) -> Float[Array, "count d"]:
        """Gaussian coordinates of unit variance, correlated as the posterior's are."""
        keys, dtype = jax.random.split(key), self.values.dtype
        noise = jax.random.normal(keys[0], (count, len(self.values)), jnp.float32).astype(dtype)
        if self.factor is None or self.diagonal is None or self.ridge is None:
            return noise
        shared = jax.random.normal(keys[1], (count, self.factor.shape[1]), jnp.float32).astype(dtype)
        noise = noise / jnp.sqrt(self.diagonal) + matmul(shared, self.factor.T)
        return centre(noise) * jnp.sqrt(self.values + self.ridge)


@cache
def helmert(n_items: int) -> np.ndarray:
    """An orthonormal basis, t x (t - 1), of the vectors that sum to zero."""
    sizes = np.arange(1, n_items)
    return (np.tri(n_items - 1, n_items).T - np.eye(n_items, n_items - 1, -1) * sizes) / np.hypot(sizes, sizes**0.5)


def _floor(values: Array) -> Array:
    eps = float(jnp.finfo(values.dtype).eps)
    return eps * jnp.maximum(values.max(), eps)


def from_matrix(matrix: Float[Array, "d d"], basis: Float[Array, "t d"]) -> Curvature:
    """The spectrum of a curvature given in `basis`. Directions of negative curvature count as flat."""
    values, vectors = jnp.linalg.eigh(matrix)
    vectors = matmul(basis, vectors)
    # Rounding can flip an eigenvector, and with it every draw. Fix the signs against an arbitrary vector.
    signs = jnp.where(matmul(np.sqrt(np.arange(1, len(basis) + 1, dtype=matrix.dtype)), vectors) < 0, -1, 1)
    return Curvature(jnp.maximum(values, _floor(values)), vectors * signs)


def from_item_matrix(matrix: Float[Array, "t t"]) -> Curvature:
    """The spectrum of a curvature given for each pair of items."""
    basis = jnp.asarray(helmert(len(matrix)), matrix.dtype)
    return from_matrix(matmul(basis.T, matmul(matrix, basis)), basis)


def from_low_rank(diagonal: Float[Array, " t"], factor: Float[Array, "t m"], ridge: Array) -> Curvature:
    """The inverse of diag - factor factor' + ridge by Woodbury's identity, without a t x t array."""
    n_items, eps = len(diagonal), float(jnp.finfo(diagonal.dtype).eps)
    ridge = jnp.maximum(ridge, _floor(diagonal))
    # Shifting all items together changes nothing. Pin that direction, and keep the ridge off it.
    shift = factor.sum(0) / jnp.maximum(jnp.linalg.norm(factor.sum(0)), eps)
    factor = factor - jnp.outer(matmul(factor, shift), shift)
    factor = jnp.column_stack([factor, jnp.full(n_items, jnp.sqrt(ridge / n_items))])
    diagonal = diagonal + ridge
    scaled = factor / diagonal[:, None]
    inner = (1 + eps**0.75) * jnp.eye(factor.shape[1], dtype=factor.dtype) - matmul(factor.T, scaled)
    spread = matmul(scaled, whitening(inner).T)
    variances = (1 - 2 / n_items) / diagonal + (1 / diagonal).sum() / n_items**2 + (centre(spread.T) ** 2).sum(0)
    return Curvature(jnp.maximum(1 / variances - ridge, _floor(diagonal)), None, diagonal, spread, ridge)
