"""The information, which is minus the Hessian of the log-likelihood: as a spectrum, or diagonal less low rank.

Adding a constant to eta changes nothing, so everything here lives in the subspace of vectors that sum to zero. A
`ridge` is a precision that the prior adds in every direction. It has the shape of the batch.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from anglejax._runtime import Array, dot, eigh, epsilon, namespace, times
from anglejax.core import centre


class Covariance(NamedTuple):
    """The covariance of centre(sqrt(variances) z) + factor z', where z and z' are standard normal."""

    variances: Array
    factor: Array

    def times(self, vectors: Array) -> Array:
        return centre(self.variances * centre(vectors)) + times(self.factor, times(self.factor.mT, vectors))

    def diagonal(self) -> Array:
        size = self.variances.shape[-1]
        own = (1 - 2 / size) * self.variances + self.variances.sum(-1, keepdims=True) / size**2
        return own + dot(self.factor, self.factor)

    def diagonal_of_square(self, between: Array = 1.0) -> Array:
        """That of S diag(between) S. It leaves out the centring, which is a part in t of `variances`."""
        own, factor = self
        return between * own * (own + 2 * dot(factor, factor)) + dot(factor @ (factor.mT * between @ factor), factor)

    def draws(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Gaussian errors with this covariance. Fewer draws are the first of more."""
        n_shared, n_own = self.factor.shape[-1], len(self.variances) * bool(self.variances.any())
        noise = generator.standard_normal((count, n_shared + n_own), np.float32)
        errors = noise[:, :n_shared] @ self.factor.T
        return errors + centre(np.sqrt(self.variances) * noise[:, n_shared:]) if n_own else errors


@cache
def helmert(n_items: int) -> np.ndarray:
    """An orthonormal basis, t x (t - 1), of the vectors that sum to zero."""
    sizes = np.arange(1, n_items)
    return (np.tri(n_items - 1, n_items).T - np.eye(n_items, n_items - 1, -1) * sizes) / np.hypot(sizes, sizes**0.5)


def _positive(values: Array) -> Array:
    """Curvatures that rounding or a rough patch made negative count as flat."""
    xp, eps = namespace(values), epsilon(values)
    return xp.maximum(values, eps * xp.maximum(values.max(-1, keepdims=True), eps))


class Spectrum(NamedTuple):
    """basis diag(values) basis', with orthonormal columns in `basis`."""

    basis: Array
    values: Array

    @classmethod
    def of(cls, matrix: Array, basis: Array) -> "Spectrum":
        """From a matrix in the coordinates of `basis`."""
        xp = namespace(matrix)
        # NumPy's eigh raises on a matrix that is not finite, whereas a solver must be able to reject such a point.
        is_finite = xp.isfinite(matrix).all((-2, -1))
        values, vectors = eigh(xp.where(is_finite[..., None, None], (matrix + matrix.mT) / 2, 0))
        values = xp.where(is_finite[..., None], values, np.nan)
        vectors = basis @ vectors
        # Rounding can flip an eigenvector, and with it every draw. Fix the signs against an arbitrary vector.
        arbitrary = np.sqrt(np.arange(1, len(basis) + 1)).astype(matrix.dtype)
        return cls(vectors * xp.where(arbitrary @ vectors < 0, -1, 1)[..., None, :], _positive(values))

    @classmethod
    def of_centred(cls, matrix: np.ndarray) -> "Spectrum":
        """From a t x t matrix whose rows and columns sum to zero."""
        basis = helmert(len(matrix))
        return cls.of(basis.T @ matrix @ basis, basis)

    def matrix(self) -> Array:
        return (self.basis * self.values[..., None, :]) @ self.basis.mT

    def levelled(self, gradient: Array, reach: Array) -> "Spectrum":
        """With enough curvature in each direction for its slope to level off within `reach`.

        A log-likelihood is bounded above. With two terms, or with ties or blanks, it need not be concave, though. Its
        expansion can then have a slope and no curvature in some directions, along which the mean would run away.
        """
        xp, slopes = namespace(gradient), times(self.basis.mT, gradient)
        return self._replace(values=xp.maximum(self.values, xp.abs(slopes) / reach[..., None]))

    def largest(self) -> Array:
        return self.values.max(-1)

    def times(self, vectors: Array, ridge: Array) -> Array:
        return times(self.basis, (self.values + ridge[..., None]) * times(self.basis.mT, vectors))

    def covariance(self, ridge: Array) -> Covariance:
        """The inverse of the information plus the ridge."""
        factor = self.basis / namespace(self.values).sqrt(self.values + ridge[..., None])[..., None, :]
        return Covariance(0 * factor[..., 0], factor)


class LowRank(NamedTuple):
    """diag(diagonal) - factor factor', which needs no t x t array."""

    diagonal: Array
    factor: Array

    def largest(self) -> Array:
        return self.diagonal.max(-1)

    def times(self, vectors: Array, ridge: Array) -> Array:
        own = (self.diagonal + ridge[..., None]) * vectors
        return centre(own - times(self.factor, times(self.factor.mT, vectors)))

    def covariance(self, ridge: Array) -> Covariance:
        """The inverse of the information plus the ridge, by Woodbury's identity."""
        xp, eps, n_items = namespace(self.diagonal), epsilon(self.diagonal), self.diagonal.shape[-1]
        ridge = xp.maximum(ridge, eps * self.largest())[..., None]
        # The information is singular along a shift of all items. Leaving out the column of the factor that makes it
        # so, and keeping the ridge off that direction, gives a regular matrix with the same inverse once centred.
        shift = self.factor.sum(-2)
        shift = shift / xp.maximum(xp.sqrt(dot(shift, shift)), eps)[..., None]
        factor = self.factor - times(self.factor, shift)[..., None] * shift[..., None, :]
        factor = xp.concatenate([factor, (xp.sqrt(ridge / n_items) + 0 * self.diagonal)[..., None]], axis=-1)
        variances = 1 / (self.diagonal + ridge)
        scaled = factor * variances[..., None]
        values, vectors = eigh(factor.mT @ scaled)
        root = scaled @ (vectors / xp.sqrt(xp.maximum(1 - values, eps**0.75))[..., None, :])
        return Covariance(variances, root - root.mean(-2, keepdims=True))


Curvature = Spectrum | LowRank
