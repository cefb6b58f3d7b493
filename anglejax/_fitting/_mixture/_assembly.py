"""From the best restart to a `Mixture`, with the warnings that it needs."""

from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from anglejax._data import Rankings
from anglejax._errors import NoEstimateError, warn
from anglejax._fitting import _accuracy, _cautions, _plan, _sparse
from anglejax._fitting._fit import build_fit
from anglejax._fitting._outcome import NormalizerError, Outcome, laplace_outcome, wald_outcome
from anglejax._fitting._prepare import Prepared
from anglejax._results import Fit, Membership, Mixture, Settings
from anglejax._runtime import parallel_map, precision, tree_map
from anglejax.core import Sinkhorn, slopes_of
from anglejax.inference import (
    MOST_LOST,
    Centre,
    Clusters,
    Found,
    JointRoots,
    Member,
    Normalized,
    PolarizedPosterior,
    Posterior,
    Shares,
    Solution,
    Status,
    Target,
    Units,
    cluster_shares,
    expand,
    fitting_weights,
    informative,
    joint_roots,
    marginal_posterior,
    polar,
    robust_marginal,
    robust_posterior,
    solve_laplace,
    triangular_root,
)
from anglejax.inference._regression import Design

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


class Setup(NamedTuple):
    """A mixture's data and model, with the items in the prepared order. `design` is that of any covariates."""

    prepared: Prepared
    model: Clusters
    units: Units
    design: Design | None

    @property
    def patterns(self) -> np.ndarray | None:
        """Each row's pattern of covariates."""
        return None if self.design is None else self.design.groups


def _membership(design: Design, logits: np.ndarray, root: np.ndarray) -> Membership:
    """The logits' coefficients, (G, columns), and a root of their covariance, in the covariates' own units."""
    scales = np.append(1, design.spreads[0])
    covariates = (design.judge_design() * scales)[design.groups, 1:]
    return Membership(design.terms.judge, design.mean, covariates, logits / scales, root / scales[:, None])


def as_mixture(fit: Fit, design: Design | None) -> Mixture:
    """One cluster, whose membership leaves any covariates nothing to explain."""
    factors, membership = None, None
    if fit.variational is not None:
        count = fit.n_judges if fit._data is None else fitting_weights(fit._data).sum()
        parts = (*fit.variational, count + fit._settings.prior.d0)
        factors = import_module("anglejax.inference.sphere").MixtureVariational(*(np.array([part]) for part in parts))
    if design is not None:
        logits = np.zeros((1, 1 + len(design.mean)))
        membership = _membership(design, logits, logits[..., None])
    value, cluster = fit.log_likelihood, replace(fit, _data=None)
    shared = fit.converged, np.array([value]), factors, np.ones((1, 1)), fit._data
    return Mixture([cluster], np.ones(1), value, *shared, _membership=membership)


def _best_point(setup: Setup, found: Found, is_variational: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The point with its clusters largest first, their weights averaged over the judges, and their earlier numbers."""
    model, of_patterns = setup.model, np.ones(1) if setup.design is None else setup.design.shares
    if is_variational:
        logits = np.log(np.maximum(found.state.factors.d[0], 1e-300))[:, None]
        point = model.joined(found.algorithm.coefficients(found.state)[0, :, 0], logits)
    else:
        point = found.state.point[0]
    weights = softmax(model.components(point).logits, axis=0) @ of_patterns
    order = np.argsort(-weights, kind="stable")
    return model.joined(*(part[order] for part in model.split(point))), weights[order], order


def _cluster(prepared: Prepared, settings: Settings, outcome: Outcome, weight: float) -> Fit:
    if not np.isfinite(outcome.kappa):
        raise NoEstimateError("A cluster has no finite posterior. Ask for fewer clusters.")
    cluster = build_fit(prepared.data, settings, prepared, outcome)
    return replace(cluster, n_judges=float(weight * cluster.n_judges), _data=None, _total=None)


def cluster_errors(setup: Setup, found: Found, seed: int) -> list[NormalizerError]:
    """Sinkhorn's error for each cluster, largest cluster first. The list is empty under another normaliser."""
    if not isinstance(setup.prepared.normalizer, Sinkhorn):
        return []
    point, weights, _ = _best_point(setup, found, is_variational=False)
    return _accuracy.component_errors(setup.prepared, setup.model.split(point)[0], weights, seed)


def assemble(setup: Setup, found: Found, settings: Settings, errors: list[NormalizerError]) -> Mixture:
    (prepared, model, units, design), data = setup, setup.prepared.data
    generator, back = np.random.default_rng(settings.seed), np.argsort(prepared.order)
    is_variational, target = settings.method.startswith("vi"), Target(model, units, found.algorithm.normalizer)
    point, weights, order = _best_point(setup, found, is_variational)
    (coefficients, logits), factors, membership, root, log_probs = model.split(point), None, None, None, None
    at = Normalized.of(model.components(point), target.normalizer, units.blocks)
    if prepared.is_sparse:
        outcomes, log_probs = _sparse.outcomes_at(prepared, target, point, settings)
    shares = cluster_shares(target, at, len(prepared.table), log_probs)

    if is_variational:
        factors = tree_map(lambda part: part[0, order], found.state.factors)
        outcomes = _variational_outcomes(factors, found, settings)
        weight_draws, factors = generator.dirichlet(factors.d, _WEIGHT_DRAWS), factors._replace(m=factors.m[:, back])
    else:
        if prepared.is_sparse:
            roots = _joint_roots(target, point, at, shares, [], settings)
        else:
            outcomes = _given_memberships(setup, coefficients, shares, settings.method)
            outcomes, roots = _with_uncertainty(target, point, at, shares, outcomes, weights, settings)
        if roots is not None and roots.robust is None:  # Clusters that overlap too much keep the model's intervals.
            settings = replace(settings, uncertainty="model")
        if roots is not None and roots.chosen.shape[1] == model.width:  # The coefficients, and the logit's intercept.
            size = coefficients.shape[1]
            root = roots.chosen[:, np.append(np.arange(size).reshape(model.n_terms, -1)[:, back], size)]
        if design is not None and roots is not None and isinstance(data, Rankings):
            membership = _membership(design, logits, roots.chosen[:, -logits.shape[1] :])
            row_weights = informative(data, fitting_weights(data))
            weight_draws = membership.share_draws(row_weights, _WEIGHT_DRAWS, settings.seed)
        else:
            weight_draws = _weight_draws(weights, root, units, settings.prior.d0, generator)

    for number, error in enumerate(errors):
        outcomes[number] = replace(outcomes[number], error=error)
        _accuracy.report_error(error, data.n_items, f"the estimates of cluster {number}")
    clusters = [
        _cluster(prepared, settings, replace(outcome, eta=own, converged=found.converged and outcome.converged), weight)
        for own, weight, outcome in zip(coefficients, weights, outcomes, strict=True)
    ]
    mixture = Mixture(
        clusters=clusters,
        weights=weights,
        log_likelihood=shares.log_likelihood,
        converged=all(cluster.converged for cluster in clusters),
        trace=found.trace,
        variational=factors,
        _weight_draws=weight_draws,
        _data=data if isinstance(data, Rankings) else None,
        _root=root,
        _membership=membership,
    )
    if log_probs is not None and prepared.distinct is not None:  # This spares the first prediction a pass.
        vars(mixture)["_fitted_log_probs"] = prepared.distinct.incidence @ log_probs.T
    _caution(mixture, found.converged, prepared, coefficients)
    return mixture


def _variational_outcomes(factors: Any, found: Found, settings: Settings) -> list[Outcome]:
    conjugate, sphere = (import_module(f"anglejax.{name}") for name in ("_fitting._conjugate", "inference.sphere"))
    with precision(settings.dtype) as dtype:
        each = (
            sphere.Variational(*(np.asarray(part, dtype) for part in own)) for own in zip(*factors[:4], strict=True)
        )
        return [conjugate.sphere_outcome(Solution(q, Status.CONVERGED, len(found.trace)), "variational") for q in each]


def _given_memberships(setup: Setup, coefficients: np.ndarray, shares: Shares, method: str) -> list[Outcome]:
    """Each cluster as one population, fitted to its share of the data."""

    def outcome(cluster: tuple) -> Outcome:
        own, total, count, of_rows = cluster
        evidence = setup.prepared.evidence_with(total, np.asarray(max(count, _LEAST_COUNT)), of_rows)
        curvature = _plan.curvature_for(evidence)
        if method == "mle":
            return wald_outcome(expand(evidence, own, curvature), curvature, evidence.n_terms)
        return laplace_outcome(solve_laplace(evidence, setup.model.prior, curvature, own), curvature)

    # Small arrays gain nothing from threads, and tied or incomplete rows already share them.
    is_shared = setup.model.n_items > _plan.DENSE_ITEMS and not len(setup.prepared.table)
    return list((parallel_map if is_shared else map)(outcome, zip(coefficients, *shares[:3], strict=True)))


def _with_uncertainty(
    target: Target,
    point: np.ndarray,
    at: Normalized,
    shares: Shares,
    outcomes: list[Outcome],
    weights: np.ndarray,
    settings: Settings,
) -> tuple[list[Outcome], JointRoots | None]:
    """The outcomes with their final posteriors, and the joint roots if the plan allows for unknown memberships.

    If it does not, but there are covariates, the roots are those of the logits alone.
    """
    normalizer, is_robust = target.normalizer, settings.uncertainty == "robust"
    centres = [outcome.centre._replace(eta=own) for outcome, own in zip(outcomes, at.coefficients[:, 0], strict=True)]  # type: ignore[union-attr]
    known = []
    if _plan.has_joint_covariance(normalizer.n_items, point.size):
        for outcome, centre in zip(outcomes, centres, strict=True):
            root = centre.curvature.covariance(centre.ridge).factor if outcome.root is None else outcome.root
            known.append((centre.curvature.matrix(), root))  # type: ignore[union-attr]
    if (roots := _joint_roots(target, point, at, shares, known, settings)) is not None:
        is_robust = roots.robust is not None

    found = []
    for number, (outcome, centre) in enumerate(zip(outcomes, centres, strict=True)):
        if known and roots is not None:
            posterior = _marginal(outcome, centre, roots, number)
        elif is_robust:
            posterior = _robust_alone(outcome, centre, target, Member(at, number, weights[number]), shares)
        else:
            posterior = outcome.posterior
        found.append(replace(outcome, posterior=posterior, for_predictions=outcome.posterior))
    return found, roots


def _joint_roots(
    target: Target, point: np.ndarray, at: Normalized, shares: Shares, known: list, settings: Settings
) -> JointRoots | None:
    """`joint_roots` with their warnings, or None if neither the coefficients nor any covariates need them."""
    if not known and shares.doubt > _DOUBTFUL_SHARE * target.units.total_weight:
        warn("With this many items the intervals take the memberships as known, so they are too narrow.")
    if not known and len(shares.of_patterns) == 1:
        return None
    roots, method = joint_roots(target, point, at, shares, known, settings.uncertainty == "robust"), settings.method
    if roots.lost > MOST_LOST:
        warn(
            "The clusters overlap so much that the data barely tell this mixture from others, so its intervals "
            "are the model's own, and rough. Ask for fewer clusters."
        )
    if roots.is_separated:
        size = "has no maximum, and means little" if method == "mle" else "rests on a weak prior"
        warn(
            "The covariates all but decide who belongs to some cluster (separation), or it has too few judges for "
            f"them. The size of such a membership coefficient {size}. Merge rare categories, or use fewer covariates."
        )
    return roots


def _marginal(outcome: Outcome, centre: Centre, roots: JointRoots, number: int) -> Posterior:
    """A cluster's posterior, from its rows of the joint roots."""
    posterior, size = getattr(outcome.posterior, "scores", outcome.posterior), len(centre.eta)
    n_items = posterior.n_items
    mean, eta, root = outcome.eta[:n_items], centre.eta[:n_items], roots.model[number, :n_items]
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
            posterior, mean, outcome.kappa, root, roots.robust[number, :n_items], centre.kappa_bias
        )
    if size == n_items:
        return posterior
    both = roots.chosen[number, :size]
    return PolarizedPosterior(posterior, np.append(mean, centre.eta[n_items:]), triangular_root(both @ both.T))


def _robust_alone(outcome: Outcome, centre: Centre, target: Target, member: Member, shares: Shares) -> Posterior:
    """A cluster's robust posterior, with the memberships taken as known."""
    # At the maximum the members' gradients add up to the prior's pull.
    n_rows = max(shares.counts[member.number] + shares.of_rows[member.number].sum(), _LEAST_COUNT)
    centre = centre._replace(mean_gradient=centre.ridge * centre.eta / n_rows)
    units, normalizer = target.units, target.normalizer
    return robust_posterior(outcome.posterior, outcome.kappa, centre, units, normalizer, member, outcome.root)


def _weight_draws(
    weights: np.ndarray, root: np.ndarray | None, units: Units, d0: float, generator: np.random.Generator
) -> np.ndarray:
    if root is None:
        return generator.dirichlet(weights * units.effective_count + d0, _WEIGHT_DRAWS)
    values, vectors = np.linalg.eigh(root[:, -1] @ root[:, -1].T)
    symmetric_root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
    return softmax(np.log(weights) + generator.standard_normal((_WEIGHT_DRAWS, len(weights))) @ symmetric_root, axis=1)


def _caution(mixture: Mixture, has_converged: bool, prepared: Prepared, coefficients: np.ndarray) -> None:
    if not has_converged:
        warn(
            f"The mixture did not converge in {len(mixture.trace)} steps. This is its last estimate: go on from it "
            "with init=, raise max_steps, or ask for fewer clusters."
        )
    is_gaussian, count = mixture.method in ("auto", "mle") and len(mixture.clusters) > 1, prepared.count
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
    if prepared.is_sparse:
        _sparse.report(mixture.clusters)
    else:
        _cautions.check_normalizer(coefficients, prepared.normalizer, mixture.weights)
