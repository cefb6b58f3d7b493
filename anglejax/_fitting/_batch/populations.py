"""One population for each data set of a batch.

A stacked fit stands where `fit` would have done nothing more. A data set that needs sampling, or whose fit is in doubt,
is handed to `fit` itself, so that its answer and its warnings are the same.
"""

from functools import partial
from typing import Any

import numpy as np

from anglejax._fitting import _cautions, _plan
from anglejax._fitting._accuracy import error_bound
from anglejax._fitting._batch import device, host
from anglejax._fitting._batch.digest import Digest
from anglejax._fitting._batch.ledger import Ledger
from anglejax._fitting._batch.robust import robust_bounds
from anglejax._fitting._batch.stacks import Stack, array_stacks, single_stacks
from anglejax._fitting._fit import fit_with
from anglejax._runtime import has_accelerator, tree_map
from anglejax.core import standardized
from anglejax.inference import Status, kappa_deviation, polar

# Mean standardised ranks this close to a boundary may lie on it. It is far above rounding, since `fit` decides.
_NEAR_BOUNDARY = 1e-9


def fit_populations(
    ledger: Ledger, sums: np.ndarray | None, chances: np.ndarray, chunk_size: int | None, mesh: Any, bar: Any
) -> None:
    """Write every data set's fit into the ledger. `sums` are the sums of ranks, if the data came as an array."""
    settings = ledger.settings
    is_compiled = settings.method in _plan.CONJUGATE_METHODS or mesh is not None or has_accelerator()
    shape_of_rows = device.shape_of_rows if is_compiled else host.shape_of_rows
    can_stack = partial(device.can_stack, method=settings.method, mesh=mesh) if is_compiled else host.can_stack
    digests = partial(device.digests, mesh=mesh) if is_compiled else host.digests

    def fit_alone(numbers: np.ndarray, **options: Any) -> None:
        for number in numbers.tolist():
            ledger.fit_alone(number, partial(fit_with, ledger.sources[number], settings, **options))
            bar.update()

    if settings.polarization:  # The posterior of two terms has no stacked form, so the devices share each fit's rows.
        fit_alone(np.arange(len(ledger.sources.keys)), mesh=mesh)
        return
    stacks = [*single_stacks(ledger, shape_of_rows), *(() if sums is None else array_stacks(ledger, sums))]
    bar.update(len(ledger.sources.keys) - sum(map(len, stacks)))
    for stack in stacks:
        # Under "gaps" only a fit's own checks can tell whether the likelihood has a maximum.
        if not can_stack(stack) or (settings.method == "mle" and stack.model.table.unranked == "gaps"):
            fit_alone(stack.numbers)
            continue
        for chunk, digest in digests(stack, settings, chances, chunk_size):
            is_sound = _is_sound(chunk, digest, settings.method)
            if settings.method in ("auto", "mle") and is_sound.any():
                is_sound[is_sound] = _is_accurate(chunk, digest, np.flatnonzero(is_sound))
            _record(ledger, chunk, digest, is_sound)
            bar.update(int(is_sound.sum()))
            fit_alone(chunk.numbers[~is_sound])


def _is_sound(chunk: Stack, digest: Digest, method: str) -> np.ndarray:
    """Which fits need nothing more."""
    is_sound = (digest.status == Status.CONVERGED) & digest.eta.any(1)
    is_sound &= np.isfinite(np.column_stack([digest.eta, digest.kappa, digest.bounds])).all(1)
    if method == "auto":
        is_sound &= ~_plan.is_rough(digest.skewness, chunk.sizes)
    if chunk.has_rows:
        return is_sound
    is_sound &= chunk.totals.any(1)
    if method in _plan.CONJUGATE_METHODS:  # These ignore the labels of judges, and `fit` says so.
        return is_sound & ([getattr(member.data, "judges", None) is None for member in chunk.members] or True)
    # Some items always come first, and nothing bounds their lead, if their mean ranks add up to the first places'.
    excess = chunk.totals / chunk.counts[:, None] - standardized(np.arange(1.0, chunk.model.n_items + 1))
    return is_sound & (np.cumsum(excess, axis=1)[:, :-1].min(1) > _NEAR_BOUNDARY)


def _is_accurate(chunk: Stack, digest: Digest, places: np.ndarray) -> np.ndarray:
    """Whether `fit` would leave the default prior, and Sinkhorn's approximation, as they are at these places."""
    digest, model = tree_map(lambda part: np.asarray(part[places], float), digest), chunk.model
    covariance = digest.curvature.covariance(digest.ridge)
    pull = -digest.kappa_bias / kappa_deviation(digest.eta, covariance)
    is_free = (pull <= _plan.LONGEST_PULL) & ~_cautions.pulled_items(digest.eta, covariance, digest.ridge).any(-1)
    is_accurate = is_free | (not model.may_weaken_prior)
    if model.normalizer.name != "sinkhorn":
        return is_accurate
    return is_accurate & (error_bound(digest.eta, covariance, chunk.sizes[places], model.table) <= _plan.CLEARED_BOUND)


def _record(ledger: Ledger, chunk: Stack, digest: Digest, is_sound: np.ndarray) -> None:
    """Write the sound fits into the ledger, with the cautions that `fit` would give."""
    if not is_sound.any():
        return
    places, normalizer = np.flatnonzero(is_sound), chunk.model.normalizer
    numbers, digest = chunk.numbers[places], tree_map(lambda part: part[places], digest)
    back = np.argsort(chunk.orders[places], axis=1)
    etas = np.take_along_axis(digest.eta, back, axis=1)
    members = [chunk.members[place] for place in places] if chunk.members else []
    is_robust = ledger.settings.uncertainty == "robust"
    bounds = robust_bounds(ledger, numbers, members, digest, back) if is_robust else digest.bounds
    ledger.write(numbers, etas, digest.kappa, bounds)
    if chunk.has_rows and ledger.settings.method == "auto":
        for number, member in zip(numbers.tolist(), members, strict=True):
            with ledger.noting(number):
                _cautions.report_unbounded(member.data.items, member)
    estimates = digest.kappa[:, None] * polar(etas)[0]
    if normalizer.name == "sphere":
        log_totals = _cautions.sphere_log_totals(estimates)
        for place in np.flatnonzero(_cautions.is_poor(log_totals)):
            with ledger.noting(int(numbers[place])):
                _cautions.report_poor_sphere(log_totals[place])
    elif normalizer.name == "sinkhorn":
        for number, estimate in zip(numbers.tolist(), estimates, strict=True):
            with ledger.noting(number):
                _cautions.check_normalizer(estimate, normalizer)
