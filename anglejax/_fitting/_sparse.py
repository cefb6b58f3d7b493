"""Fits under the sparse likelihood, of one population or of clusters: the search, and each population's posterior."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from anglejax._data import listing
from anglejax._errors import NoEstimateError, warn
from anglejax._fitting import _cautions, _plan
from anglejax._fitting._outcome import Outcome
from anglejax._fitting._prepare import Prepared
from anglejax._fitting._sparse_accuracy import measure_errors, report_errors
from anglejax._results import Fit, Settings
from anglejax._runtime import parallel_map, tree_map
from anglejax.core import SparseSinkhorn, SparseTable, fineness_for, slopes_of
from anglejax.inference import (
    LOW_RANK,
    Centre,
    Clusters,
    Covariance,
    Found,
    GaussianPosterior,
    Hyperparameters,
    Posterior,
    SparseClusters,
    Target,
    Units,
    first_etas,
    members_of,
    partition,
    polar,
    robust_posterior,
    settled,
    sparse_terms,
)

# One population usually needs about twenty steps.
_MAX_STEPS = 500
# An item is unseen in a cluster if fewer of its judges than this put it above their last tie.
_LEAST_COUNT = 0.5


class Start(NamedTuple):
    """Where a search begins: at `point`, or else at the best of `restarts` partitions into `n_clusters`."""

    n_clusters: int
    point: np.ndarray | None = None
    restarts: int | None = None


def search(
    prepared: Prepared, model: Clusters, units: Units, start: Start, settings: Settings, mesh: Any, max_steps: int
) -> tuple[Prepared, SparseClusters, Units, Found]:
    """The data with their back end and panels that are fine enough, the model with its prior, and the maximum."""
    (block,), table, point = units.blocks, prepared.table, start.point
    assert isinstance(table, SparseTable) and isinstance(model, SparseClusters)
    if point is None:
        labels = partition(table, block, start.n_clusters, start.restarts or _plan.SPARSE_RESTARTS, settings.seed)
        memberships = (labels == np.arange(start.n_clusters)[:, None]).astype(float)
        weights = block.to_cells(memberships * block.weights.first)
        etas = first_etas(table, weights)
    else:
        etas = model.split(point[0])[0]
    pooled = block.to_cells(block.weights.first)[None]
    model = model.scaled_to(first_etas(table, pooled)[0])
    normalizer = SparseSinkhorn(table.n_items, fineness=fineness_for(slopes_of(etas), np.median(table.n_listed())))
    if normalizer != prepared.normalizer:
        block = replace(block, chunks=tuple(normalizer.rows(table, to_compile=True)))
        units = replace(units, blocks=(block,))
    if point is None:
        assert block.sparse is not None
        sizes = memberships @ block.weights.first + 1
        point = model.joined(settled(model, block.sparse, etas, weights), np.log(sizes)[:, None])[None]
    backend = _plan.backend_for(mesh, settings.dtype, start.n_clusters * units.cells(normalizer))
    found = backend.climb(Target(model, units, normalizer)).maximize(point, max_steps)
    return replace(prepared, normalizer=normalizer, backend=backend), model, units, found


def fit_population(prepared: Prepared, prior: Hyperparameters, settings: Settings, mesh: Any) -> Outcome:
    """One population is one cluster."""
    model, units = prepared.clusters(prior, settings.method != "mle"), prepared.units_for_passes()
    _cautions.report_few_units(units, settings)
    prepared, model, units, found = search(prepared, model, units, Start(1), settings, mesh, _MAX_STEPS)
    if not np.isfinite(found.state.value).all():
        raise NoEstimateError("The search found no finite estimate for these data. Try normalizer='sinkhorn'.")
    (outcome,), _ = outcomes_at(prepared, Target(model, units, prepared.normalizer), found.state.point[0], settings)
    diagnostics = {"steps": len(found.trace)} | outcome.diagnostics
    return replace(outcome, converged=found.converged, diagnostics=diagnostics, prepared=prepared)


def _unshrunken_kappa(eta: np.ndarray, spread: Covariance, precisions: np.ndarray) -> float:
    """The length of the mode, less its bias to first order.

    With S the covariance and R the prior's `precisions`, the prior takes 2 eta' S R eta off the squared length, and
    noise adds tr(S - S R S). Both grow with the number of items, unlike kappa's standard deviation.
    """
    pull, noise = (
        eta @ spread.times(precisions * eta),
        (spread.diagonal() - spread.diagonal_of_square(precisions)).sum(),
    )
    return float(np.sqrt(max(eta @ eta + 2 * pull - noise, eta @ eta / 4)))


def outcomes_at(
    prepared: Prepared, target: Target, point: np.ndarray, settings: Settings
) -> tuple[list[Outcome], np.ndarray]:
    """Each cluster's Gaussian posterior given the memberships, and log P of each cluster and distinct row."""
    (block,), model, table = target.units.blocks, target.model, prepared.table
    normalizer = target.normalizer
    assert (
        isinstance(table, SparseTable) and isinstance(model, SparseClusters) and isinstance(normalizer, SparseSinkhorn)
    )
    etas, (terms, log_probs, memberships) = model.split(point)[0], sparse_terms(block, model.components(point))
    weights = block.to_cells(memberships * block.weights.first)
    spreads = model.spreads(etas, terms, lambda own: block.sparse.gradients(own, weights))  # type: ignore[union-attr]

    def outcome(number: int) -> Outcome:
        eta, spread = tree_map(lambda part: part[number], (etas, spreads))
        (theta, length), precisions = polar(eta), model.precisions(etas)[number]
        kappa = _unshrunken_kappa(eta, spread, precisions) if model.is_penalised else float(length)
        given = GaussianPosterior(kappa * theta, spread)
        posterior: Posterior = given
        if settings.uncertainty == "robust" and (units := members_of(block, memberships[number], table, normalizer)):
            mean_gradient = terms.gradient.coefficients[number, 0] / weights[number].sum()
            at = Centre(eta, mean_gradient, None, np.zeros(()), covariance=spread, precisions=precisions)
            posterior = replace(robust_posterior(given, kappa, at, units, normalizer), mean=given.mean)  # type: ignore[type-var]
        diagnostics = {"likelihood": "sparse", "fineness": normalizer.fineness}
        is_unseen = table.times_listed(weights[number]) < _LEAST_COUNT
        diagnostics |= {"unseen_items": int(is_unseen.sum()), "unseen_share": float(theta**2 @ is_unseen)}
        return Outcome(posterior, eta, kappa, True, "wald", LOW_RANK, diagnostics, for_predictions=given)

    outcomes = list(parallel_map(outcome, range(len(etas))))
    return measure_errors(prepared, outcomes, weights, settings.seed), log_probs


def _rests_on_prior(fit: Fit) -> bool:
    """Whether unseen items, or the error of a correction of first order, may move kappa by too much."""
    deviation = np.ptp(fit._interval_posterior.kappa_quantiles(_plan.ONE_DEVIATION)) / 2
    correction = fit.kappa / polar(fit.eta)[1] - 1
    return bool(fit.kappa * (fit.diagnostics["unseen_share"] / 2 + correction**2) > _plan.ERROR_LIMIT * deviation)


def report(fits: list[Fit]) -> None:
    """Warn of the approximation's error, and of kappas that the data do not settle."""
    report_errors(fits[0].diagnostics)
    if loose := [number for number, fit in enumerate(fits) if _rests_on_prior(fit)]:
        where = "" if len(fits) == 1 else f" of cluster{'s' * (len(loose) > 1)} {listing(loose, 20)}"
        warn(
            f"Kappa and the sizes of the scores{where} rest partly on the prior, and their intervals are too narrow. "
            "A few items lead by so much, or so many are never above zero, that the data do not settle by how much. "
            "Rely on the order, the expected ranks and the markers, which depend on that far less."
        )
