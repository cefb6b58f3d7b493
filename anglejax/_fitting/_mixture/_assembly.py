"""From the best restart to a `Mixture`, with the warnings that it needs."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
from scipy.special import softmax

from anglejax._data import Rankings, RankStream
from anglejax._errors import NoEstimateError, warn
from anglejax._fitting import _cautions, _plan
from anglejax._fitting._fit import build_fit
from anglejax._fitting._outcome import Outcome, laplace_outcome, wald_outcome
from anglejax._fitting._prepare import Prepared
from anglejax._results import Fit, Mixture, Settings
from anglejax._runtime import precision, tree_map
from anglejax.core import Normalizer, log_partitions, slopes_of
from anglejax.inference import (
    MOST_LOST,
    Found,
    RobustPosterior,
    Solution,
    Status,
    Units,
    cluster_shares,
    expand,
    fitting_weights,
    joint_roots,
    marginal_posterior,
    polar,
    robust_marginal,
    robust_posterior,
    solve_laplace,
    split,
)

# The draws behind the weights' intervals.
_WEIGHT_DRAWS = 2000
# A cluster keeps at least this weight on the data, so that an emptied one still has a finite posterior.
_LEAST_COUNT = 1e-3
# Memberships are in doubt if a second draw would move more than this share of the judges.
_DOUBTFUL_SHARE = 0.01
# A cluster has emptied below this many judges, or this share of them if that is less.
_FEWEST_MEMBERS, _SMALLEST_SHARE = 2, 0.1
# A cluster has collapsed if a member swaps fewer neighbours than this. Without a prior, it has also collapsed if
# two neighbours differ in slope by this much, which means that they never change sides.
_FEWEST_SWAPS, _UNCROSSED_GAP = 0.1, 12
# If fewer members than this are expected to cross a gap, they may all belong elsewhere, and then nothing bounds it.
# Three is the largest mean count that is compatible with seeing none, at the 5% level.
_FEWEST_CROSSINGS = 3


def as_mixture(fit: Fit) -> Mixture:
    factors = None
    if fit.variational is not None:
        count = fit.n_judges if fit._data is None else fitting_weights(fit._data).sum()
        parts = (*fit.variational, count + fit._settings.prior.d0)
        factors = import_module("anglejax.inference.sphere").MixtureVariational(*(np.array([part]) for part in parts))
    value, cluster = fit.log_likelihood, replace(fit, _data=None)
    return Mixture([cluster], np.ones(1), value, fit.converged, np.array([value]), factors, np.ones((1, 1)), fit._data)


def assemble(
    data: Rankings | RankStream, prepared: Prepared, units: Units, found: Found, settings: Settings
) -> Mixture:
    generator, back = np.random.default_rng(settings.seed), np.argsort(prepared.order)
    factors, root, normalizer = None, None, found.algorithm.normalizer
    if settings.method.startswith("vi"):
        largest_first = np.argsort(-found.state.factors.d[0], kind="stable")
        factors = tree_map(lambda part: part[0, largest_first], found.state.factors)
        etas, weights = found.algorithm.etas(found.state)[0, largest_first], factors.d / factors.d.sum()
        outcomes, weight_draws = (
            _variational_outcomes(factors, found, settings),
            generator.dirichlet(factors.d, _WEIGHT_DRAWS),
        )
        factors = factors._replace(m=factors.m[:, back])
    else:
        point = found.algorithm.unflattened(found.state.point)[0]
        etas, log_weights = split(point[np.argsort(-point[:, -1], kind="stable")])
        weights, (outcomes, root) = np.exp(log_weights), _outcomes(prepared, units, found, etas, log_weights, settings)
        weight_draws = _weight_draws(weights, root, units, settings.prior.d0, generator)

    if not isinstance(outcomes[0].posterior, RobustPosterior):  # Clusters that overlap too much keep the model's.
        settings = replace(settings, uncertainty="model")
    clusters: list[Fit] = []
    for eta, weight, outcome in zip(etas, weights, outcomes, strict=True):
        if not np.isfinite(outcome.kappa):
            raise NoEstimateError("A cluster has no finite posterior. Ask for fewer clusters.")
        own = replace(outcome, eta=eta, converged=found.converged and outcome.converged)
        cluster = build_fit(data, settings, prepared, own)
        clusters.append(replace(cluster, n_judges=float(weight * cluster.n_judges), _data=None, _total=None))
    log_weights, log_z = np.log(np.maximum(weights, 1e-300)), log_partitions(normalizer, etas)
    mixture = Mixture(
        clusters=clusters,
        weights=weights,
        log_likelihood=float(found.algorithm.e_step(normalizer, etas[None], log_weights[None], log_z[None]).value[0]),
        converged=all(cluster.converged for cluster in clusters),
        trace=found.trace,
        variational=factors,
        _weight_draws=weight_draws,
        _data=data if isinstance(data, Rankings) else None,
        _root=None if root is None else root[:, np.append(back, -1)],
    )
    _caution(mixture, found.converged, prepared.count, prepared.normalizer)
    return mixture


def _variational_outcomes(factors: Any, found: Found, settings: Settings) -> list[Outcome]:
    conjugate, sphere = (import_module(f"anglejax.{name}") for name in ("_fitting._conjugate", "inference.sphere"))
    with precision(settings.dtype) as dtype:
        each = (
            sphere.Variational(*(np.asarray(part, dtype) for part in own)) for own in zip(*factors[:4], strict=True)
        )
        return [conjugate.sphere_outcome(Solution(q, Status.CONVERGED, len(found.trace)), "variational") for q in each]


def _outcomes(
    prepared: Prepared, units: Units, found: Found, etas: np.ndarray, log_weights: np.ndarray, settings: Settings
) -> tuple[list[Outcome], np.ndarray | None]:
    """Each cluster's outcome, and a root of the joint covariance if the plan allows for unknown memberships."""
    normalizer, is_robust = found.algorithm.normalizer, settings.uncertainty == "robust"
    shares, outcomes = cluster_shares(units, normalizer, etas, log_weights), []
    for eta, total, count, of_rows in zip(etas, *shares[:3], strict=True):
        evidence = prepared.evidence_with(total, np.asarray(max(count, _LEAST_COUNT)), of_rows, units)
        curvature = _plan.curvature_for(evidence)
        if settings.method == "mle":
            outcomes.append(wald_outcome(expand(evidence, eta, curvature), curvature))
        else:
            run = solve_laplace(evidence, found.algorithm.prior.cluster, curvature, eta)
            outcomes.append(laplace_outcome(run, curvature))
    centres = [outcome.centre._replace(eta=eta) for outcome, eta in zip(outcomes, etas, strict=True)]  # type: ignore[union-attr]

    if not _plan.has_joint_covariance(*etas.shape):
        if shares.doubt > _DOUBTFUL_SHARE * units.total_weight:
            warn("With this many items the intervals take the memberships as known, so they are too narrow.")
        for number, (outcome, at) in enumerate(zip(outcomes, centres, strict=True) if is_robust else ()):
            at = at._replace(mean_gradient=at.ridge * at.eta / (prepared.count * np.exp(log_weights[number])))
            robust = robust_posterior(
                outcome.posterior, outcome.kappa, at, units, normalizer, (etas, log_weights, number)
            )
            outcomes[number] = replace(outcome, posterior=robust, for_predictions=outcome.posterior)
        return outcomes, None

    roots = joint_roots(units, normalizer, centres, log_weights, settings.prior.d0, is_robust)
    if roots.lost > MOST_LOST:
        warn(
            "The clusters overlap so much that the data barely tell this mixture from others, so its intervals "
            "are the model's own, and rough. Ask for fewer clusters."
        )
    for number, (outcome, eta) in enumerate(zip(outcomes, etas, strict=True)):
        posterior, mean, root = outcome.posterior, outcome.eta, roots.model[number, :-1]
        if roots.lost > _plan.NEGLIGIBLE_LOSS and polar(eta)[1] > _plan.CLEAR_DIRECTION * outcome.kappa:
            posterior = marginal_posterior(eta, outcome.kappa, root)
            mean = posterior.mean
        elif roots.lost > _plan.NEGLIGIBLE_LOSS:
            warn(
                f"Cluster {number} has no clear consensus: its judges are few, or rank nearly at random. Its order "
                "means little, and its intervals take the memberships as known."
            )
        if roots.robust is not None:
            posterior = robust_marginal(
                posterior, mean, outcome.kappa, root, roots.robust[number, :-1], centres[number].kappa_bias
            )
        outcomes[number] = replace(outcome, posterior=posterior, for_predictions=outcome.posterior)
    return outcomes, roots.model if roots.robust is None else roots.robust


def _weight_draws(
    weights: np.ndarray, root: np.ndarray | None, units: Units, d0: float, generator: np.random.Generator
) -> np.ndarray:
    if root is None:
        return generator.dirichlet(weights * units.effective_count + d0, _WEIGHT_DRAWS)
    values, vectors = np.linalg.eigh(root[:, -1] @ root[:, -1].T)
    symmetric_root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return softmax(np.log(weights) + generator.standard_normal((_WEIGHT_DRAWS, len(weights))) @ symmetric_root, axis=1)


def _caution(mixture: Mixture, has_converged: bool, count: float, normalizer: Normalizer) -> None:
    if not has_converged:
        warn(
            f"The mixture did not converge in {len(mixture.trace)} steps. This is its last estimate: go on from it "
            "with init=, raise max_steps, or ask for fewer clusters."
        )
    is_gaussian = mixture.method in ("auto", "mle") and len(mixture.clusters) > 1
    for number, (cluster, weight) in enumerate(zip(mixture.clusters, mixture.weights, strict=True)):
        gaps, members = np.diff(np.sort(slopes_of(cluster.eta))), weight * count
        is_barely_crossed = is_gaussian and members * np.exp(-gaps.max()) < _FEWEST_CROSSINGS
        if has_converged and not cluster.converged:
            warn(f"The posterior of cluster {number} did not converge, so its kappa and intervals are rough.")
        if members < min(_FEWEST_MEMBERS, _SMALLEST_SHARE * count):
            warn(f"Cluster {number} has emptied: it holds {cluster.n_judges:.2g} judges. Ask for fewer clusters.")
        elif np.exp(-gaps).sum() < _FEWEST_SWAPS or (mixture.method == "mle" and gaps.max() > _UNCROSSED_GAP):
            warn(
                f"Cluster {number} has collapsed on one ranking, or on some items always coming first, so its "
                f"kappa ({cluster.kappa:.3g}) means little. Ask for fewer clusters"
                + (", or use method='auto'." if mixture.method != "auto" else ".")
            )
        elif _cautions.is_left_rough(cluster, members) or is_barely_crossed:
            warn(
                f"The posterior of cluster {number} is far from Gaussian (very few judges, or items that always take "
                "the same places), so its kappa and intervals are rough."
            )
    _cautions.check_normalizer(mixture.eta, normalizer, mixture.weights)
