"""Robust standard errors of a regression, by the sandwich H^-1 J H^-1 of `inference._sandwich`.

A unit's influence on the coefficients is H^-1 times its gradient, and the sandwich is the sum of the influences' outer
products. Where few units inform a coefficient, their gradients are fitted to nearly 0, and the sandwich would vanish.
So each coefficient's variance moves towards the model's as its own number of units falls. That is done for the
average judge's intercepts, since those of a judge whose covariates are all 0 depend on the covariates' origins.
"""

import numpy as np
from scipy.sparse import csr_array

from anglejax._data import judge_numbers
from anglejax._runtime import chunks, parallel_map, tick
from anglejax.inference._regression._information import Information
from anglejax.inference._regression._objective import Objective
from anglejax.inference._sandwich import GradientSums, matrix_root, variance_ratios
from anglejax.inference._units import Weights

# Influences are worked through in pieces of about this many floats.
_PIECE_VALUES = 2**18
# Kish's count of Gaussian squares is their number divided by this.
_GAUSSIAN_KURTOSIS = 3.0
# The rows' squared influences add up to about the model's variance. If they come to less than this share of it, the
# rest is taken to belong to one row that is fitted exactly.
_LEAST_EXPLAINED = 0.25


def _units(objective: Objective) -> tuple[csr_array, Weights]:
    """How much of each cell each independent unit is, and the units' weights."""
    data, weights, incidence = objective.data, objective.row_weights, objective.likelihood.incidence
    if data.judges is None:
        return incidence, Weights.of(weights, data.weight_kind == "survey")
    judges, n_judges = judge_numbers(data.judges)
    by_judge = csr_array((weights, (judges, np.arange(len(data)))), (n_judges, len(data)))
    return by_judge @ incidence, Weights.of(np.ones(n_judges), False)


def _informing_units(spreads: np.ndarray) -> np.ndarray:
    """About how many units inform each coefficient: Kish's (1965) count of their shares of its variance.

    A unit's share is the sum of its cells' squared influences, which do not cancel as the influences themselves do.
    `spreads` holds the shares' sums under the three `Weights`, the last of them squared.
    """
    explained = np.minimum(spreads[0] / _LEAST_EXPLAINED, 1)
    concentration = spreads[2] / np.maximum(spreads[1] ** 2, np.finfo(float).tiny)
    return 1 + _GAUSSIAN_KURTOSIS * np.maximum(1 / (explained**2 * concentration + (1 - explained) ** 2) - 1, 0)


def robust_root(information: Information, n_units: float) -> tuple[np.ndarray, np.ndarray]:
    """R with R'R the robust covariance of `Effects.flat`, and how many of the `n_units` inform each of its entries."""
    objective, terms, root = information.objective, information.terms, information.covariance_root(True)
    design, likelihood, errors = objective.design, objective.likelihood, np.linalg.norm(root, axis=0)
    # Influences are measured in the model's standard errors. An intercept that is not fitted has none.
    scaled = root / np.where(errors > 0, errors, 1)
    to_influences = information.standard_steps() @ scaled
    gradients = likelihood.cell_gradients(objective.etas(information.point), terms)
    (units, weights), size = _units(objective), _PIECE_VALUES / design.size

    def sums_of(piece: slice) -> tuple[np.ndarray, ...]:
        own, (first, second, fourth) = units[piece], weights.at(piece)
        cells, columns = np.unique(own.indices, return_inverse=True)
        own = csr_array((own.data, columns, own.indptr), (len(first), len(cells))).tocsc()
        influences, shares = np.zeros((2, len(first), len(errors)))
        for part in chunks(len(cells), size):
            covariates = design.select(objective.groups[likelihood.owners[cells[part]]])
            by_cell = design.pull_back_each(gradients[cells[part]], terms.in_first[cells[part]], covariates)
            by_cell, incidence = by_cell @ to_influences, own[:, part]
            influences += incidence @ by_cell
            shares += incidence @ by_cell**2
        spreads = np.stack([first @ shares, second @ shares, fourth @ shares**2])
        return spreads, *GradientSums.of(influences, second, fourth)

    totals: list = [0, 0, 0, 0]
    for found in parallel_map(sums_of, chunks(units.shape[0], size)):
        totals = [total + more for total, more in zip(totals, found, strict=True)]
        tick()
    counts = np.where(errors > 0, np.minimum(_informing_units(totals[0]), n_units), n_units)
    ratios = variance_ratios(np.linalg.pinv(scaled), scaled.T @ scaled, GradientSums(*totals[1:]), counts)
    return matrix_root(ratios) @ information.covariance_root(), counts
