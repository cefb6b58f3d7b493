"""How far the Sinkhorn normaliser's gradient can be from the true one. NumPy only.

The saddlepoint formula is the start of an expansion in 1 / v, where v is the variance of an item's place. It stops
improving once an item keeps to about one place, and it is worst beside a gap in slope so wide that items seldom cross.
A fit uses this bound only to decide whether the error has to be measured.
"""

import math

import numpy as np

from anglejax._runtime import take
from anglejax.core._likelihood import over_batch_in_parts
from anglejax.core._normalizers import Sinkhorn
from anglejax.core._scale import as_coefficients, flattened, slopes_of

# Both errors are in standard deviations of an item's place. They are about the largest seen against the exact
# normaliser: for an item with v of 1 or less, and for one beside a wide gap.
# tests/fitting/test_accuracy.py checks them.
_SETTLED_ERROR, _WIDE_GAP_ERROR = 0.013, 0.06
# The error beside a gap in slope passes that of a settled item at about this width.
_WIDE_GAP = 1.2
# The chances of a subset ranking rest on the expansion's first term, so they bias an estimate up to this many times as
# much as complete rankings do.
_SUBSET_BIAS = 4


def gradient_error_bound(
    parameters: np.ndarray, n_items: int, subset_information: np.ndarray | None = None
) -> np.ndarray:
    """For each parameter, about the largest error in the gradient of one row's log-probability.

    For subset rankings, give the information that one row holds about each parameter. The bias of an estimate is the
    gradient's error over the information, and hardly depends on the length of the rows. So short rows err less.
    """
    normalizer = Sinkhorn(n_items).at(parameters)

    def by_parameter(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # Two judges give an item the same place with chance 1 / sqrt(4 pi v) if its place is Gaussian. Unlike the
        # variance itself, this chance also sees a divisive item that keeps to a few places at each end.
        repeats, variances = normalizer.spreads(own)
        errors = _SETTLED_ERROR * np.minimum(4 * math.pi * repeats**2, 1)
        errors = np.where(is_beside_wide_gap(as_coefficients(own, n_items)[..., 0, :]), _WIDE_GAP_ERROR, errors)
        return flattened(errors[..., None, :] * np.sqrt(variances)), flattened(variances)

    # The variance of a feature is the information that a complete ranking holds about its parameter.
    errors, variances = over_batch_in_parts(by_parameter, normalizer.cells(), parameters)
    if subset_information is None:
        return errors
    return _SUBSET_BIAS * errors * subset_information / np.maximum(variances, subset_information)


def is_beside_wide_gap(eta: np.ndarray) -> np.ndarray:
    """Which items have a wide gap in slope to a neighbour. There the approximation's curvature can be off by half."""
    order, never = np.argsort(eta, axis=-1), np.zeros((*eta.shape[:-1], 1), bool)
    is_wide = np.diff(take(slopes_of(eta), order), axis=-1) > _WIDE_GAP
    return take(np.concatenate([is_wide, never], -1) | np.concatenate([never, is_wide], -1), np.argsort(order, axis=-1))
