"""A cheap stand-in for the log-likelihood of eta, fitted to its gradients. The default fit's chains move on it.

Let s be the items' slopes: how much each log-weight changes from one place to the next. When judges agree strongly,
log Z is that of the likeliest ranking, which is half the sum of |s_i - s_j| over all pairs. Disagreement rounds those
corners. So with h(u, w) = sqrt(u^2 + w^2), an absolute value rounded over the width w, the surrogate is

    b . eta + the sum of c h(s_i - s_j, w) over pairs and widths + the sum of c h(kappa, w) over widths.

Unlike a quadratic it can level off, as the likelihood does behind an item that nobody listed.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from anglejax._runtime import dot
from anglejax.core import slopes_of

# The widths, as multiples of the root mean square of what they round. With one width for each pair, the error on top-k
# lists is about three times as large.
_PAIR_WIDTHS, _KAPPA_WIDTHS = np.array([1, 0.25]), np.array([0.25, 0.75, 2])
# The likelihood bends where two slopes are within about 1 of each other, however far the posterior spreads.
_WIDEST = np.array([2, 0.5])
# Fitting takes time as the cube of the number of terms, so the pairs have at most this many. The first width goes
# before the second, and close pairs, which swap most, before distant ones.
_MOST_TERMS = 1024
# The terms are nearly collinear. This share is added to the diagonal of the normal equations.
_RIDGE = 1e-5


class Terms(NamedTuple):
    """The functions h. Each column of `contrasts` turns eta into one s_i - s_j."""

    contrasts: np.ndarray
    pair_widths: np.ndarray
    kappa_widths: np.ndarray

    @classmethod
    def around(cls, etas: np.ndarray) -> "Terms":
        """The terms whose widths suit these points, of shape (points, t)."""
        slopes, (first, second) = slopes_of(np.eye(etas.shape[1])), np.triu_indices(etas.shape[1], 1)
        contrasts = slopes[:, first] - slopes[:, second]
        gaps = np.sqrt(((etas @ contrasts) ** 2).mean(0))
        closest = np.argsort(gaps)
        widths = np.minimum(np.outer(_PAIR_WIDTHS, gaps[closest]), _WIDEST[:, None])
        pairs = np.tile(closest, len(widths))[:_MOST_TERMS]
        return cls(contrasts[:, pairs], widths.ravel()[:_MOST_TERMS], _KAPPA_WIDTHS * np.sqrt(dot(etas, etas).mean()))

    def of_pairs(self, etas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each pair's h, and its derivative in s_i - s_j."""
        gaps = etas @ self.contrasts
        values = np.sqrt(gaps**2 + self.pair_widths**2)
        return values, gaps / values

    def of_kappa(self, etas: np.ndarray) -> np.ndarray:
        """Kappa's h at each width. Its gradient is eta / h."""
        return np.sqrt(dot(etas, etas)[:, None] + self.kappa_widths**2)


class Surrogate(NamedTuple):
    """The terms and their coefficients."""

    terms: Terms
    linear: np.ndarray
    by_pair: np.ndarray
    by_kappa: np.ndarray

    def log_likelihood(self, etas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value, up to a constant, and the gradient."""
        (pairs, derivatives), kappas = self.terms.of_pairs(etas), self.terms.of_kappa(etas)
        value = etas @ self.linear + pairs @ self.by_pair + kappas @ self.by_kappa
        from_pairs = (derivatives * self.by_pair) @ self.terms.contrasts.T
        return value, self.linear + from_pairs + etas * (self.by_kappa / kappas).sum(1, keepdims=True)


def fit_surrogate(etas: np.ndarray, gradients: np.ndarray, covariance: np.ndarray) -> Surrogate:
    """Least squares on the log-likelihood's `gradients` at `etas`.

    An error e in a gradient counts as e' S e, with S the posterior's `covariance`. For a Gaussian posterior the mean of
    that bounds the variance of the error in the value (Chernoff 1981), which is what makes chains reject proposals.
    """
    terms = Terms.around(etas)
    in_pairs, in_kappa = terms.of_pairs(etas)[1], etas[:, None, :] / terms.of_kappa(etas)[..., None]
    # Centring over the points takes the linear term out of the equations.
    pairs, kappas, wanted = (part - part.mean(0) for part in (in_pairs, in_kappa, gradients))
    weighted_contrasts, weighted_kappas = covariance @ terms.contrasts, kappas @ covariance

    # A pair's gradient is a number times its contrast, so the products of two such gradients factorise.
    among_pairs = (pairs.T @ pairs) * (terms.contrasts.T @ weighted_contrasts)
    between = np.einsum("np,nkp->pk", pairs, kappas @ weighted_contrasts)
    among_kappas = np.einsum("nkd,nld->kl", weighted_kappas, kappas)
    matrix = np.block([[among_pairs, between], [between.T, among_kappas]])
    matrix[np.diag_indices_from(matrix)] += _RIDGE * matrix.diagonal() + np.finfo(float).eps
    right = np.append((pairs * (wanted @ weighted_contrasts)).sum(0), np.einsum("nkd,nd->k", weighted_kappas, wanted))

    # A gradient that is not finite spoils the surrogate, which the chains then give up.
    found = cho_solve(cho_factor(matrix), right, check_finite=False)
    curved = Surrogate(terms, np.zeros(etas.shape[1]), *np.split(found, [pairs.shape[1]]))
    return curved._replace(linear=(gradients - curved.log_likelihood(etas)[1]).mean(0))
