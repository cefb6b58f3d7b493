"""Robust intervals for stacked fits. They are worked out on the host, from the information that the solvers return."""

from operator import itemgetter

import numpy as np

from anglejax._errors import part_of_many
from anglejax._fitting import _cautions
from anglejax._fitting._batch.digest import Digest
from anglejax._fitting._batch.ledger import Ledger
from anglejax._fitting._methods import made_robust
from anglejax._fitting._outcome import Outcome
from anglejax._fitting._prepare import Prepared, prepare
from anglejax._runtime import chunks, parallel_map, tick, tree_map
from anglejax.core import standardized
from anglejax.inference import Centre, GaussianPosterior, Spectrum, complete_kappa_stretch

# Data sets of an array are read this many ranks at a time, so that the temporary arrays stay in the cache.
_CACHED_VALUES = 2**17


def robust_bounds(
    ledger: Ledger, numbers: np.ndarray, members: list[Prepared], digest: Digest, back: np.ndarray
) -> np.ndarray:
    """Kappa's robust intervals. `back` puts each data set's items back in their own order."""
    sources, settings = ledger.sources, ledger.settings
    if not members and isinstance(digest.curvature, Spectrum):
        return _of_array(ledger, numbers, digest, back)
    bounds = np.empty_like(digest.bounds)
    for place, number in enumerate(numbers.tolist()):
        prepared = members[place] if members else prepare(sources[number], settings)
        with ledger.noting(number):
            bounds[place] = _of_one(ledger, prepared, tree_map(itemgetter(place), digest))
        tick()
    return bounds


def _of_one(ledger: Ledger, prepared: Prepared, found: Digest) -> np.ndarray:
    """By the steps of `fit`, which allow for weights, judges and incomplete rows."""
    units, ridge = prepared.units(), np.asarray(found.ridge)
    _cautions.report_few_units(units, ledger.settings)
    # The stretch of kappa does not depend on the form of the posterior, so a Gaussian stands in for it.
    gaussian = GaussianPosterior(found.eta, found.curvature.covariance(ridge))
    centre = Centre(found.eta, 0 * found.eta, found.curvature, ridge, found.kappa_bias or 0.0)
    robust = made_robust(Outcome(gaussian, found.eta, found.kappa, True, "", centre=centre), prepared, units)
    return robust.posterior.kappa_stretch(found.bounds)  # type: ignore[attr-defined]


def _of_array(ledger: Ledger, numbers: np.ndarray, digest: Digest, back: np.ndarray) -> np.ndarray:
    """For many complete data sets at once."""
    ranks, settings = ledger.sources.ranks, ledger.settings
    assert ranks is not None
    with part_of_many(ledger.sources.name(numbers[0])) as shared:  # All have the same number of judges.
        _cautions.report_few_units(prepare(ledger.sources[numbers[0]], settings).units(), settings)
    for number in numbers.tolist() if shared else ():
        ledger.notes.setdefault(number, []).extend(shared)

    def of_part(part: slice) -> np.ndarray:
        found = tree_map(itemgetter(part), digest)
        eta = np.take_along_axis(found.eta, back[part], axis=1)
        curvature = found.curvature._replace(basis=np.take_along_axis(found.curvature.basis, back[part, :, None], 1))
        scores = standardized(ranks[numbers[part]])
        return complete_kappa_stretch(scores, eta, found.kappa, curvature, found.ridge, found.kappa_bias)(found.bounds)

    return np.concatenate(list(parallel_map(of_part, chunks(len(numbers), _CACHED_VALUES / ranks[0].size))))
