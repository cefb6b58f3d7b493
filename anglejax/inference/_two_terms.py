"""Gaussians in (eta, xi), the parameters of the model with polarisation.

Both terms have a prior that depends on their length, and `_radial` integrates one such term at a time. Write the
information in blocks as [[A, B], [B', C]], and let eta's prior act as a ridge r. Integrating eta out of the quadratic
log-likelihood leaves a quadratic in xi, whose curvature is the Schur complement

    S = C - B' K,    K = (A + r)^-1 B,

and eta given xi is Gaussian with covariance (A + r)^-1 and a mean that moves by -K for each unit of xi.
"""

from typing import NamedTuple

import numpy as np

from anglejax._runtime import dot
from anglejax.inference._curvature import Spectrum, helmert
from anglejax.inference._information import Expansion

# Precisions and variances are kept above this share of the largest, where rounding would decide them.
_LEAST_SHARE = 1e-12


class Elimination(NamedTuple):
    """A quadratic log-likelihood with eta integrated out. All vectors and matrices sum to zero over the items.

    Attributes:
        gradient, schur: The gradient in xi at the point of expansion, and S.
        coupling: K.
        step, covariance: The step to eta's mean while xi stays at the point, and (A + r)^-1.
        ridge: r.
    """

    gradient: np.ndarray
    schur: np.ndarray
    coupling: np.ndarray
    step: np.ndarray
    covariance: np.ndarray
    ridge: float

    @classmethod
    def of(cls, expansion: Expansion, ridge: float, pull: np.ndarray | float = 0.0) -> "Elimination":
        """`pull` is the gradient of the part of eta's log prior that is linear."""
        assert isinstance(expansion.curvature, Spectrum)
        n_items, matrix = len(expansion.point) // 2, expansion.curvature.matrix()
        own, crossed, other = matrix[:n_items, :n_items], matrix[:n_items, n_items:], matrix[n_items:, n_items:]
        ridge, basis = max(float(ridge), _LEAST_SHARE * expansion.curvature.largest()), helmert(n_items)
        covariance = basis @ np.linalg.solve(basis.T @ own @ basis + ridge * np.eye(n_items - 1), basis.T)
        coupling = covariance @ crossed
        step = covariance @ (expansion.gradient[:n_items] + pull - ridge * expansion.point[:n_items])
        gradient = expansion.gradient[n_items:] - step @ crossed
        return cls(gradient, other - crossed.T @ coupling, coupling, step, covariance, ridge)

    def curvature(self) -> Spectrum:
        return Spectrum.of_centred(self.schur)

    def joint_covariance(self, of_xi: np.ndarray) -> np.ndarray:
        """The covariance of (eta, xi), given that of xi."""
        crossed = -self.coupling @ of_xi
        return np.block([[self.covariance - crossed @ self.coupling.T, crossed], [crossed.T, of_xi]])


def triangular_root(covariance: np.ndarray) -> np.ndarray:
    """A root [[E, 0], [F, G]] of a covariance of (eta, xi), with t - 1 columns for each term. E's are orthogonal.

    So eta has covariance E E', and given eta, xi has covariance G G'.
    """
    n_items = len(covariance) // 2
    axes, variances = Spectrum.of_centred(covariance[:n_items, :n_items])
    deviations = np.sqrt(np.maximum(variances, _LEAST_SHARE * variances.max()))
    shared = covariance[n_items:, :n_items] @ axes / deviations
    other_axes, left = Spectrum.of_centred(covariance[n_items:, n_items:] - shared @ shared.T)
    return np.block([[axes * deviations, 0 * axes], [shared, other_axes * np.sqrt(left)]])


def xi_errors(root: np.ndarray, eta_errors: np.ndarray) -> np.ndarray:
    """How far xi's mean moves when eta departs from its own mean, under a `triangular_root`."""
    n_items = len(root) // 2
    own, shared = root[:n_items, : n_items - 1], root[n_items:, : n_items - 1]
    return (eta_errors @ own / dot(own.T, own.T)) @ shared.T
