"""What users must be told about their data and their fit."""

import numpy as np
from scipy.special import logsumexp, ndtri

from anglejax._data import Rankings, RankStream, listing
from anglejax._errors import NoEstimateError, warn
from anglejax._fitting import _plan
from anglejax._fitting._prepare import Prepared
from anglejax._results import Fit, Settings
from anglejax.core import Normalizer, Sinkhorn, SparseTable, Sphere, Table, log_partitions, normalizer_named, slopes_of
from anglejax.inference import (
    Centre,
    Covariance,
    Units,
    comparison_groups,
    lacks_maximum,
    log_likelihood,
    separated_items,
)

# The sphere model's probabilities may sum to this far from 1 before a fit warns.
_SPHERE_TOLERANCE = 0.02
# Sinkhorn's largest error in benchmarks/accuracy.py for each item that moves by about one place or less, which is
# one whose slope differs from its neighbours' by more than this on average.
_ERROR_PER_SETTLED_ITEM, _SETTLED_GAP = 0.008, 0.3
# A fit warns if its log-probabilities may be off by more than so many nats. With polarisation that is less sure.
_SINKHORN_TOLERANCE, _POLARIZED_TOLERANCE = 1.0, 0.5
# The running sums of a subset ranking span about 2^k, so they underflow beyond this many ranked items.
_LONGEST_SUBSET = 900
# The prior's pull on an item is reported past this many posterior standard deviations, or further if chance alone would
# take one of many items that far in this share of fits.
_LEAST_PULL, _FALSE_ALARMS = 2.0, 0.01
# Mean standardised ranks below this are zero but for rounding.
_ROUNDING = 1e-14


def _names(items: tuple, prepared: Prepared, numbers: np.ndarray, limit: int = 8) -> str:
    return listing((items[number] for number in np.sort(prepared.order[numbers])), limit)


def _unseen_items(prepared: Prepared) -> np.ndarray:
    if isinstance(prepared.table, SparseTable):
        return prepared.table.times_listed(prepared.weights) == 0
    if prepared.complete_count or prepared.table.unranked is None:
        return np.zeros(prepared.n_items, bool)
    return prepared.table.item_sums(~np.isnan(prepared.table.ranks), prepared.weights) == 0


def report_data(data: Rankings, prepared: Prepared) -> None:
    """Warn of rows that say nothing, items that nobody ranked, and groups that were never compared."""
    assert prepared.distinct is not None
    if (empty := prepared.distinct.compares_nothing() & (data.weights > 0)).any():
        warn(
            f"{empty.sum():,} of {len(data):,} rows put no two items in order (rows {listing(data.index[empty])}). "
            "They do not affect the fit."
        )
    if (is_unseen := _unseen_items(prepared)).any():
        names = _names(data.items, prepared, np.flatnonzero(is_unseen))
        what = f"{names} are zero, or tie for last, in every row" if prepared.is_sparse else f"No judge ranked {names}"
        warn(f"{what}. The size of such a score rests mostly on the prior.")
    if prepared.table.unranked != "unknown":
        return
    labels = comparison_groups(prepared.table)
    if len(seen := np.unique(labels[~is_unseen])) > 1:
        groups = "; ".join(_names(data.items, prepared, np.flatnonzero(labels == label), 4) for label in seen[:5])
        warn(
            f"The items fall into {len(seen)} groups that were never compared with each other "
            f"({groups}). Differences between the groups rest mostly on the prior."
        )
    n_ranked = prepared.table.n_ranked()
    if ((n_ranked > _LONGEST_SUBSET) & (n_ranked < prepared.n_items)).any():
        warn(f"Subset rankings of over {_LONGEST_SUBSET} items lose precision, so kappa may be off. Rank fewer items.")


def report_few_units(units: Units, settings: Settings) -> None:
    if settings.uncertainty == "robust" and units.effective_count < _plan.FEW_UNITS:
        warn(
            f"The data amount to only {units.effective_count:.3g} independent judges, too few to show how judges vary. "
            "The robust intervals therefore lean on the model, and may be too narrow. Add judges, or pass "
            "uncertainty='model' to accept the model's intervals. Sampling weights need weight_kind='survey'."
        )


def _separated(prepared: Prepared) -> np.ndarray:
    """The items, in the prepared order, that never both beat and lost to the main body of those that they met."""
    table = prepared.table
    if isinstance(table, SparseTable):  # The last ties link all the items, but for any set that always leads or trails.
        mean = table.neutral_total(prepared.weights) / prepared.count
        apart = separated_items(Table(np.empty((0, table.n_items)), table.n_items, None), mean)
        return np.union1d(apart, np.flatnonzero(_unseen_items(prepared)))
    if prepared.complete_count:
        return separated_items(table, prepared.complete_total / prepared.complete_count)
    return separated_items(table, None, comparison_groups(table) if table.unranked == "unknown" else None)


def _never_compared(prepared: Prepared) -> np.ndarray:
    """The items that never met the largest group of items, even through others."""
    if prepared.complete_count or prepared.table.unranked != "unknown":
        return np.zeros(0, int)
    labels = comparison_groups(prepared.table)
    return np.flatnonzero(labels != np.bincount(labels).argmax())


def require_maximum(data: Rankings | RankStream, prepared: Prepared) -> None:
    """Refuse maximum likelihood where the likelihood has no maximum."""
    if prepared.normalizer.name == "sphere" and prepared.table.unranked is None:
        evidence = prepared.evidence
        is_unanimous = np.linalg.norm(evidence.neutral_total) ** 2 >= (1 - 1e-12) * evidence.worth * prepared.count
        reason = "all the judges agree" if is_unanimous else ""
    elif len(apart := _never_compared(prepared)):
        reason = f"{_names(data.items, prepared, apart)} never met the other items"
    else:
        names = _names(data.items, prepared, _separated(prepared))
        reason = names and f"{names} always came before, or always after, the items compared"
    if reason:
        raise _no_maximum(reason)


def require_maximum_under_gaps(prepared: Prepared, eta: np.ndarray) -> None:
    """With gaps, only the solver's running off shows that a set of items can always come first."""
    if prepared.table.unranked != "gaps" or prepared.complete_count:
        return
    if lacks_maximum(prepared.table.ranks, prepared.weights, "gaps", eta):
        raise _no_maximum("every row allows the same items to come first")


def _no_maximum(reason: str) -> NoEstimateError:
    return NoEstimateError(
        f"No maximum likelihood estimate exists, because {reason}: the likelihood grows without a maximum. "
        "Use method='auto', whose prior keeps the estimate finite."
    )


def report_convergence(fit: Fit) -> None:
    if not fit.converged:
        found = ", ".join(
            f"{name} {fit.diagnostics[name]:.4g}" for name in ("steps", "r_hat") if name in fit.diagnostics
        )
        other = "auto" if fit.method != "auto" else "nuts"
        warn(f"method={fit.method!r} did not converge ({found}). This is its last estimate; try method={other!r}.")


def report_fit(fit: Fit, prepared: Prepared) -> None:
    """Warn of whatever makes the estimate or its intervals doubtful."""
    report_convergence(fit)
    is_level = np.abs(prepared.evidence.neutral_total[: prepared.n_items]).max() <= _ROUNDING * prepared.count
    if is_level and not fit._settings.prior.beta0:
        warn("The judges' preferences cancel exactly, so there is no consensus: the order shown is arbitrary.")
    if fit.method != "mle" and fit.normalizer != "sphere":
        report_unbounded(fit.items, prepared)
    if is_left_rough(fit, prepared.count):
        warn(
            "The data leave the posterior far from Gaussian (few judges, or items that are rarely ranked or "
            "always take the same places), so kappa and the intervals are rough. method='nuts' samples it, but is very "
            "slow with many items and many distinct incomplete rows."
        )
    point = fit.kappa * fit.theta if fit.polarization is None else np.append(fit.eta, fit.polarization)
    check_normalizer(point, prepared.normalizer)


def is_left_rough(fit: Fit, n_judges: float) -> bool:
    """Whether the fit kept a Gaussian likelihood that the plan calls too rough."""
    return fit.diagnostics["posterior"] == "laplace" and bool(_plan.is_rough(fit.diagnostics["skewness"], n_judges))


def pulled_items(eta: np.ndarray, covariance: Covariance, ridge: np.ndarray) -> np.ndarray:
    """Which items the prior pulls further than it can be expected to (Box 1980). Leading axes are a batch.

    A uniform direction expects the scores to spread as a Gaussian sample does, and acts as a `ridge`. That moves the
    estimate by ridge S eta, where S is the covariance. If the expectation holds, the move of an item varies by at most
    half of its posterior standard deviation. One item far from many others is instead pulled most of the way to them.
    """
    return _is_long(ridge[..., None] * eta, covariance)


def _is_long(pull: np.ndarray, covariance: Covariance) -> np.ndarray:
    moves = np.abs(covariance.times(pull)) / np.sqrt(covariance.diagonal())
    return moves > max(_LEAST_PULL, -ndtri(_FALSE_ALARMS / 2 / pull.shape[-1]) / 2)


def report_pulled(items: tuple, prepared: Prepared, centre: Centre) -> None:
    eta, covariance = centre.eta, centre.curvature.covariance(centre.ridge)
    if (is_pulled := pulled_items(eta, covariance, centre.ridge)).any():
        # Where kappa may be 0 one ridge overstates the pull, so the likelihood must be seen to pull back as hard.
        is_pulled &= _is_long(log_likelihood(prepared.evidence.at(eta), eta)[1], covariance)
    if is_pulled.any():
        warn(
            f"The data put {_names(items, prepared, np.flatnonzero(is_pulled))} much further from the other items than "
            "the default prior expects, and there are too few judges to overcome it. Treat kappa and the size of such "
            "a score as too small, perhaps many times over. method='mle' uses no prior."
        )


def report_unbounded(items: tuple, prepared: Prepared) -> None:
    """Name the items whose lead or lag the data do not bound. `report_data` covers those that nobody ranked."""
    apart = _separated(prepared)
    apart = apart[~_unseen_items(prepared)[apart]]
    if len(apart):
        warn(
            f"{_names(items, prepared, apart)} always came before, or always after, the items compared, so the data "
            "set no upper bound on the gap. Its size rests on the prior, and with it kappa and the sizes of all the "
            "scores. So does the place of such an item among any that it was never compared with."
        )


def sphere_log_totals(etas: np.ndarray) -> np.ndarray:
    """The log of what the sphere model's probabilities sum to, for each eta."""
    accurate = normalizer_named("auto", etas.shape[-1]).at(etas)
    return log_partitions(accurate, etas) - Sphere(etas.shape[-1]).log_partition(etas)


def is_poor(log_totals: np.ndarray) -> np.ndarray:
    return np.abs(log_totals) > _SPHERE_TOLERANCE


def report_poor_sphere(log_total: float) -> None:
    total = f"{np.exp(log_total):.3g}" if abs(log_total) < 20 else f"exp({log_total:.0f})"
    warn(
        f"The sphere normaliser is a poor approximation at this estimate: the fitted probabilities sum "
        f"to {total}, not 1, and kappa is biased. Use method='auto' with normalizer='auto'."
    )


def check_normalizer(points: np.ndarray, normalizer: Normalizer, weights: np.ndarray | None = None) -> None:
    """Warn if log Z may be poor at these coefficients, one for each component. `_accuracy` sees to the estimates."""
    points = np.atleast_2d(points)
    if isinstance(normalizer, Sphere):
        log_total = logsumexp(sphere_log_totals(points), b=weights)
        if is_poor(log_total):
            report_poor_sphere(log_total)
    elif isinstance(normalizer, Sinkhorn):
        is_polarized = points.shape[1] > normalizer.n_items
        error = max(map(normalizer.polarized_error, points)) if is_polarized else sinkhorn_error(points, normalizer)
        if not error <= (_POLARIZED_TOLERANCE if is_polarized else _SINKHORN_TOLERANCE):
            warn(
                f"Some items are held to so few places that the sinkhorn normaliser may be off by about {error:.2g} "
                "nats here, so treat log-probabilities, and the BIC, as approximate."
            )


def sinkhorn_error(etas: np.ndarray, normalizer: Sinkhorn) -> float:
    """An estimate of the largest error of log Z: from items that barely move, and from too few nodes."""
    slopes, used = np.sort(slopes_of(etas), axis=-1), normalizer.at(etas)
    local_gaps = (slopes[:, 4:] - slopes[:, :-4]) / 4
    error = _ERROR_PER_SETTLED_ITEM * float((local_gaps > _SETTLED_GAP).sum(-1).max(initial=0))
    if normalizer.nodes_wanted(etas) > used.n_nodes:
        error += used.rule_error(etas)
    return error
