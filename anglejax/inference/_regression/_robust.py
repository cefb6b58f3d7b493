"""Robust standard errors of a regression, by the sandwich H^-1 J H^-1 of `inference._sandwich`.

A unit's influence on the coefficients is H^-1 times its gradient, and the sandwich is the sum of the influences' outer
products. Where few units inform a coefficient, their gradients are fitted to nearly 0, and the sandwich would vanish.
So each coefficient's variance moves towards the model's as its own number of units falls. That is done for the
average judge's intercepts, since those of a judge whose covariates are all 0 depend on the covariates' origins.
"""

from typing import Any

import numpy as np

from anglejax.inference._engine._judges import Transform, UnitTerms, sum_over_units
from anglejax.inference._engine._terms import Normalized
from anglejax.inference._regression._information import Information
from anglejax.inference._sandwich import GAUSSIAN_KURTOSIS, GradientSums, matrix_root, variance_ratios

# The rows' squared influences add up to about the model's variance. If they come to less than this share of it, the
# rest is taken to belong to one row that is fitted exactly.
_LEAST_EXPLAINED = 0.25


def _informing_units(spreads: np.ndarray) -> np.ndarray:
    """About how many units inform each coefficient: Kish's (1965) count of their shares of its variance.

    A unit's share is the sum of its cells' squared influences, which do not cancel as the influences themselves do.
    `spreads` holds the shares' sums under the three `Weights`, the last of them squared.
    """
    explained = np.minimum(spreads[0] / _LEAST_EXPLAINED, 1)
    concentration = spreads[2] / np.maximum(spreads[1] ** 2, np.finfo(float).tiny)
    return 1 + GAUSSIAN_KURTOSIS * np.maximum(1 / (explained**2 * concentration + (1 - explained) ** 2) - 1, 0)


def robust_root(information: Information) -> tuple[np.ndarray, np.ndarray]:
    """`Information.covariance_root` for the robust covariance, and how many units inform each of its columns."""
    target, root = information.target, information.covariance_root(is_centred=True)
    model: Any = target.model
    units, normalizer = target.units, target.normalizer
    # Influences are measured in the model's standard errors. An intercept that is not fitted has none.
    errors = np.linalg.norm(root, axis=0)
    scaled = root / np.where(errors > 0, errors, 1)
    to_influences = information.standard_steps() @ scaled

    def of_cells(gradients: np.ndarray, in_first: np.ndarray | None, patterns: np.ndarray) -> np.ndarray:
        by_cell = model.select(patterns).pull_back_each(gradients[0], None if in_first is None else in_first.T)
        influences = by_cell @ to_influences
        return np.hstack([influences, influences**2])[None]

    def sums_of(terms: UnitTerms) -> tuple[np.ndarray, ...]:
        (influences, shares), (first, second, fourth) = np.hsplit(terms.gradients[0], 2), terms.weights
        spreads = np.stack([first @ shares, second @ shares, fourth @ shares**2])
        return spreads, *GradientSums.of(influences, second, fourth)

    at = Normalized.of(model.components(information.point), normalizer, units.blocks)
    spreads, *sums = sum_over_units(sums_of, units, normalizer, at, Transform(of_cells, 2 * len(errors)))
    counts = np.where(errors > 0, np.minimum(_informing_units(spreads), units.effective_count), units.effective_count)
    expected = scaled.T @ information.from_data @ scaled
    ratios = variance_ratios(np.linalg.pinv(scaled), expected, GradientSums(*sums), counts)
    return matrix_root(ratios) @ information.covariance_root(), counts
