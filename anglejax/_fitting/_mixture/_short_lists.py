"""The start of a mixture of short lists in which a few of many items take nearly all the places, as write-ins leave.

Each pass over such lists is costly, and the sphere model is no guide to them. So the restarts compete on the leading
items alone, under the exact normaliser. The best one's memberships then give each cluster its estimate for all the
items, and its information, which preconditions the rest of the search.
"""

from dataclasses import replace

import numpy as np

from anglejax._data import Rankings
from anglejax._fitting import _plan
from anglejax._fitting._prepare import Prepared
from anglejax._runtime import parallel_map
from anglejax.inference import Clusters, Covariance, approach, approximate_curvature, typical_ridge

# Each cluster's estimate need only be within this many standard deviations, since the memberships will still change.
_START_TOLERANCE = 3.0


def among_leaders(prepared: Prepared, leaders: np.ndarray) -> Rankings:
    """The distinct rows, as lists of the `leaders` alone."""
    return Rankings.from_scores(-prepared.table.ranks[:, leaders], weights=prepared.weights, unranked="last")


def start_from(prepared: Prepared, model: Clusters, memberships: np.ndarray) -> tuple[Clusters, np.ndarray]:
    """The model with its preconditioner, and the starting point, from the distinct rows' `memberships`."""
    weights, kind = memberships.T * prepared.weights, _plan.curvature_for(prepared.evidence)

    def estimate(own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        evidence = prepared.evidence_with(prepared.complete_total, np.zeros(()), own)
        eta = approach(evidence, model.prior, kind, _START_TOLERANCE).value
        return eta, *approximate_curvature(evidence, eta, kind).covariance(typical_ridge(evidence, eta))

    etas, variances, factors = zip(*parallel_map(estimate, weights), strict=True)
    width = max(own.shape[1] for own in factors)
    padded = [np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in factors]
    point = model.joined(np.array(etas), np.log(weights.sum(1, keepdims=True)))
    return replace(model, covariance=Covariance(np.array(variances), np.array(padded))), point[None]
