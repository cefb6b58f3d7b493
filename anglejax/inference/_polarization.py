"""Posteriors of (eta, xi), their robust form, and the test that no item is divisive."""

import numpy as np
from scipy.special import chdtrc, fdtrc

from anglejax.inference._curvature import Spectrum
from anglejax.inference._engine._data import Units
from anglejax.inference._information import Expansion
from anglejax.inference._posteriors import PolarizedPosterior, PolarizedSamples, Posterior
from anglejax.inference._sandwich import (
    Centre,
    GradientSums,
    matrix_root,
    stretched_to,
    variance_ratios,
)
from anglejax.inference._two_terms import Elimination, information_matrix, triangular_root

# The test weighs a direction by the inverse of its information plus this share of the mean information. Otherwise
# items that hardly anyone ranked would count as much as the rest, and their scores are far from Gaussian.
_DAMPING = 0.1
# Four units are the fewest with which the degrees of freedom can be estimated at all.
_FEWEST_UNITS = 4


def robust_polarized(
    model: Posterior, kappa: float, at: Centre, root: np.ndarray, sums: GradientSums, units: Units, weight: float = 1.0
) -> PolarizedPosterior:
    """`model`, stretched to the sandwich of both terms. eta keeps its shape, and xi given eta is Gaussian.

    `root` is the `triangular_root` of the model's Gaussian approximation. `weight` is a cluster's share of the units.
    """
    assert isinstance(at.curvature, Spectrum) and isinstance(model, PolarizedPosterior | PolarizedSamples)
    n_items, n_free = model.n_items, model.n_items - 1
    ratios = variance_ratios(
        root, information_matrix(at.curvature), sums, weight * np.resize(units.informing, 2 * n_items)
    )
    stretched = root @ matrix_root(ratios)
    if isinstance(model, PolarizedSamples):  # The draws' own covariance is stretched, not the Gaussian's.
        stretch = stretched @ np.linalg.pinv(root)
        covariance = stretch @ np.cov(model.summary_parameters().T) @ stretch.T
    else:
        covariance = stretched @ stretched.T
    scores = stretched_to(model.scores, at.eta[:n_items], kappa, root[:n_items, :n_free], ratios[:n_free, :n_free])
    return PolarizedPosterior(scores, at.eta, triangular_root(covariance))


def polarization_test(
    expansion: Expansion, ridge: float, pull: np.ndarray, n_units: float, sums: GradientSums | None
) -> dict[str, float]:
    """The score test of xi = 0, from the log-likelihood's expansion. The prior on xi plays no part.

    The efficient score z is the gradient in xi at xi = 0, with eta integrated out. Its covariance V is S under the
    model, or else comes from the units' gradients in `sums`. V cannot be inverted when judges are few beside the
    items, so the statistic is z' W z with W from the model, and its distribution is matched to a scaled chi-square by
    two moments (Rao and Scott 1984). An estimated V makes that an F, with Huynh and Feldt's (1976) degrees of freedom.
    """
    reduced, n_items = Elimination.of(expansion, ridge, pull), len(expansion.point) // 2
    score = reduced.gradient + reduced.schur @ expansion.point[n_items:]
    axes, values = reduced.curvature()
    whitening = axes / np.sqrt(values + _DAMPING * values.mean())
    variance = whitening.T @ reduced.schur @ whitening
    is_robust = sums is not None and n_units >= _FEWEST_UNITS
    if sums is not None and is_robust:
        through_eta = reduced.coupling @ whitening
        projection = np.vstack([-through_eta, whitening])
        variance = projection.T @ sums.products @ projection * n_units / (n_units - 1)
        variance += reduced.ridge * through_eta.T @ through_eta
    total = max(np.trace(variance), 1e-300)
    ratio, freedom = ((score @ whitening) ** 2).sum() / total, max(1, total**2 / max((variance**2).sum(), 1e-300))
    if is_robust:
        freedom = np.clip((n_units * freedom - 2) / max(n_units - 1 - freedom, 1e-9), 1, n_items - 1)
    p_value = fdtrc(freedom, freedom * (n_units - 1), ratio) if is_robust else chdtrc(freedom, ratio * freedom)
    found = {"statistic": ratio * freedom, "degrees_of_freedom": freedom, "p_value": p_value, "n_units": n_units}
    return {name: float(value) for name, value in found.items()}
