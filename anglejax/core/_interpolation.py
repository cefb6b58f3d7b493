"""The Sinkhorn normaliser of very many items, solved for a few slopes that stand in for them. NumPy only.

Items differ only in their slopes, and all that the normaliser sums over them is a smooth function f of the slope. With
l_k the Lagrange polynomials of the Chebyshev points a_k,

    the sum over items of f(slope_i) ~ the sum over k of f(a_k) (the sum over items of l_k(slope_i)),

so point k stands for that many items. The same polynomials carry the gradient back to the items (Trefethen 2013,
"Approximation Theory and Approximation Practice", chapter 8).
"""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from anglejax.core._nodes import consecutive_rule
from anglejax.core._resolution import nodes_needed
from anglejax.core._scale import features_at, slopes_of
from anglejax.core._sinkhorn import Saddlepoint

# The *range* is the most that two items' log-weights move apart from the first place to the last. There is a point for
# each unit of it, and so many to spare. tests/core/test_sinkhorn.py holds the result within 1e-6 nats of the solve for
# all the items.
_SPARE = 16
# The speed more than doubles once each point stands for this many items.
ITEMS_PER_POINT = 70
# The Gauss nodes for the places are chosen from this many quantiles of the slopes.
_N_QUANTILES = 512


def _range(coefficients: np.ndarray) -> float:
    return float(np.ptp(slopes_of(coefficients), axis=-1).max()) * coefficients.shape[-1]


def suits_interpolation(coefficients: np.ndarray) -> bool:
    """Whether there is one term, and the items are many beside the points that their slopes need."""
    if coefficients.shape[-2] > 1 or coefficients.shape[-1] < ITEMS_PER_POINT * _SPARE or not coefficients.size:
        return False
    return ITEMS_PER_POINT * (_SPARE + _range(coefficients)) <= coefficients.shape[-1]


def interpolated_moments(coefficients: np.ndarray, with_mean: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """log Z and, if asked, its gradient, for `coefficients` of shape (..., 1, t)."""
    n_items, extent = coefficients.shape[-1], _range(coefficients)
    low, high = coefficients.min(-1, keepdims=True), coefficients.max(-1, keepdims=True)
    middle, radius = (low + high) / 2, np.maximum((high - low) / 2, np.finfo(float).tiny)
    points = chebpts1(_SPARE + math.ceil(extent))
    to_series = np.linalg.inv(chebvander(points, len(points) - 1))
    polynomials = chebvander(((coefficients - middle) / radius)[..., 0, :], len(points) - 1)
    members = (polynomials.sum(-2) @ to_series)[..., None, :]

    quantiles = np.sort(slopes_of(coefficients))[..., np.linspace(0, n_items - 1, _N_QUANTILES).astype(int)]
    nodes, masses = consecutive_rule(n_items, nodes_needed(quantiles * n_items / _N_QUANTILES))
    solved = Saddlepoint(middle + radius * points, features_at(nodes, n_items, 1), masses, members)
    if not with_mean:
        return solved.log_partition()[..., 0], None
    by_point = solved.gradient()[..., 0, :, :] / members
    return solved.log_partition()[..., 0], by_point @ to_series.T @ polynomials.mT
