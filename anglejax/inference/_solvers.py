"""The public solvers under accurate normalisers, with implicit gradients."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from anglejax._errors import InputError
from anglejax._runtime import compiled
from anglejax.core import (
    normalizer_named,
)
from anglejax.inference import _laplace
from anglejax.inference._engine._maximize import ascend
from anglejax.inference._implicit import implicit
from anglejax.inference._information import ANALYTIC, FINITE_DIFFERENCES, LOW_RANK, expand
from anglejax.inference._loop import Solution, Status
from anglejax.inference._mixture._model import Clusters
from anglejax.inference._mle import lacks_maximum, solve_mle
from anglejax.inference._optimize import at_maximum
from anglejax.inference._prior import Hyperparameters
from anglejax.inference._problem import as_table, problem, traced_evidence
from anglejax.inference._target import Evidence, log_likelihood, null_log_likelihood

_MIXTURE_STEPS = 2000
# Traced rows cannot be inspected, so the curvature follows from the shapes alone. Ties and blanks, and up to the first
# number of items, get finite differences. Beyond the second it is low rank.
_MEASURED_ITEMS, _DENSE_ITEMS = 64, 256


class Estimate(NamedTuple):
    """The parameters that `mle` or `laplace` found.

    Attributes:
        theta: The direction of the consensus, a vector of length 1 that sums to zero. Lower is better.
        kappa: The concentration: 0 if all rankings are equally likely, and larger the more the judges agree.
        eta: The estimate of kappa * theta.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.inference import mle
        >>> estimate = mle(jnp.array([[1, 2], [2, 1]]), jnp.array([3.0, 1.0])).value
        >>> estimate.theta.argsort().tolist()  # The items, best first.
        [0, 1]
    """

    theta: Float[Array, "... t"]
    kappa: Float[Array, "..."]
    eta: Float[Array, "... t"]


class MixtureEstimate(NamedTuple):
    """The parameters that `mixture` found, largest cluster first.

    Attributes:
        weights: The clusters' shares of the judges.
        eta: Each cluster's kappa * theta, of shape (clusters, items). Lower is better.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.inference import MixtureEstimate
        >>> estimate = MixtureEstimate(jnp.array([0.7, 0.3]), jnp.array([[-1.0, 1.0], [2.0, -2.0]]))
        >>> estimate.eta.argmin(axis=1).tolist()  # Each cluster's favourite item.
        [0, 1]
    """

    weights: Float[Array, " G"]
    eta: Float[Array, "G t"]


def _curvature(evidence: Evidence) -> str:
    if evidence.partial or evidence.n_items <= _MEASURED_ITEMS:
        return FINITE_DIFFERENCES
    return ANALYTIC if evidence.n_items <= _DENSE_ITEMS else LOW_RANK


def _estimate(run: Solution, eta: Array, kappa: Array, total: Array) -> Solution:
    length = jnp.linalg.norm(eta)
    estimate = Estimate(eta / jnp.where(length > 0, length, 1), kappa, eta)
    is_valid = jnp.isfinite(total).all()
    status = jnp.where(is_valid, run.status, jnp.int32(Status.NOT_FINITE))
    return Solution(jax.tree.map(lambda part: jnp.where(is_valid, part, jnp.nan), estimate), status, run.steps)


@compiled(static_argnames=("normalizer", "unranked", "ties"))
def mle(
    ranks: Float[ArrayLike, "n t"],
    weights: Float[ArrayLike, " n"] | None = None,
    *,
    normalizer: str = "auto",
    unranked: str | None = None,
    ties: bool = False,
) -> Solution:
    """Find the maximum likelihood estimate by Newton's method. The result can be differentiated in `weights`.

    Args:
        ranks: A row for each judge and a column for each item; 1 is best.
        weights: The number of judges that each row stands for. The default is 1.
        normalizer: How to compute Z, the constant that makes probabilities sum to 1: "exact" (up to 20 items),
            "sinkhorn" (an approximation for many items), "sphere" (the paper's approximation, without polarisation) or
            "auto", which is exact up to 12 items, or 10 with "unknown" or "gaps", and "sinkhorn" above.
        unranked: What a NaN means: "last" (below all the ranked items), "unknown" (the item was not considered) or
            "gaps" (it is in one of the places left free).
        ties: Whether rows may have ties. Unless this or `unranked` is given, every row must hold each rank once.

    Returns:
        A `Solution` whose value is an `Estimate`. Problems with the data are reported by its status: `NOT_FINITE` for
        an invalid row, and `NO_MAXIMUM` if no finite estimate exists.

    Raises:
        InputError: If the shapes do not match, or the normaliser cannot be used.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.inference import Status, mle
        >>> run = mle(jnp.array([[1, 2], [2, 1]]), jnp.array([3.0, 1.0]))
        >>> round(float(run.value.kappa), 3), Status(int(run.status)).name
        (0.549, 'CONVERGED')
    """
    given = as_table(ranks, weights)
    chosen = normalizer_named(normalizer, given[0].shape[1], unranked)

    def gradient(eta: Array, given: tuple) -> Array:
        return log_likelihood(traced_evidence(given[0], given[1], chosen, unranked, ties), eta)[1] - eta.mean()

    evidence = traced_evidence(*jax.lax.stop_gradient(given), chosen, unranked, ties)
    run = solve_mle(evidence, _curvature(evidence))
    if evidence.partial and (chosen.name != "sphere" or unranked is not None):
        is_unbounded = lacks_maximum(*jax.lax.stop_gradient(given), unranked, run.value.point)
        run = run._replace(status=jnp.where(is_unbounded, int(Status.NO_MAXIMUM), run.status))
    eta = implicit(gradient, run.value.point, given)
    return _estimate(run, eta, jnp.linalg.norm(eta), evidence.total)


@compiled(static_argnames=("normalizer", "unranked", "ties"))
def laplace(
    ranks: Float[ArrayLike, "n t"],
    weights: Float[ArrayLike, " n"] | None = None,
    prior: Hyperparameters | None = None,
    *,
    normalizer: str = "auto",
    unranked: str | None = None,
    ties: bool = False,
) -> Solution:
    """Approximate the posterior means, as `anglejax.fit` does by default.

    Unlike `anglejax.fit`, it never turns to sampling where the approximation is poor, so it needs about ten judges or
    more who are not unanimous. The result can be differentiated in `weights` and `prior`.

    Args:
        ranks: A row for each judge and a column for each item; 1 is best.
        weights: The number of judges that each row stands for. The default is 1.
        prior: The prior. The default is `Hyperparameters.default`.
        normalizer: How to compute Z, the constant that makes probabilities sum to 1: "exact" (up to 20 items),
            "sinkhorn" (an approximation for many items), "sphere" (the paper's approximation, without polarisation) or
            "auto", which is exact up to 12 items, or 10 with "unknown" or "gaps", and "sinkhorn" above.
        unranked: What a NaN means: "last" (below all the ranked items), "unknown" (the item was not considered) or
            "gaps" (it is in one of the places left free).
        ties: Whether rows may have ties. Unless this or `unranked` is given, every row must hold each rank once.

    Returns:
        A `Solution` whose value is an `Estimate`. Problems with the data are reported by its status, which is
        `NOT_FINITE` for an invalid row.

    Raises:
        InputError: If the shapes do not match, or the normaliser cannot be used.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.inference import laplace
        >>> run = laplace(jnp.array([[1, 2], [2, 1]]), jnp.array([300.0, 100.0]))
        >>> round(float(run.value.kappa), 2)
        0.55
    """
    ranks, weights = as_table(ranks, weights)
    chosen = normalizer_named(normalizer, ranks.shape[1], unranked)
    prior = Hyperparameters.default(ranks.shape[1], ranks.dtype) if prior is None else prior
    given = ranks, weights, jax.tree.map(lambda part: jnp.asarray(part, ranks.dtype), prior)

    def posed(given: tuple) -> tuple[Evidence, Hyperparameters, str, Array]:
        evidence = traced_evidence(given[0], given[1], chosen, unranked, ties)
        return evidence, given[2], _curvature(evidence), null_log_likelihood(evidence)

    def distance_from_centre(root: tuple[Array, Array], given: tuple) -> tuple[Array, Array]:
        evidence, prior, kind, null_value = posed(given)
        step, ridge = _laplace.step_to_mean(expand(evidence, root[0], kind), root[1], prior, null_value)
        return step - root[0].mean(), ridge - root[1]

    # Derivatives hold at the exact fixed point, so the tolerance is far tighter than `fit` needs.
    tolerance = float(jnp.finfo(ranks.dtype).eps) ** 0.25
    fixed = posed(jax.lax.stop_gradient(given))
    run = _laplace.find_centre(*fixed, tolerance, _laplace.approach_mean(*fixed[:3]))
    eta, ridge = implicit(distance_from_centre, (run.value.expansion.point + run.value.step, run.value.ridge), given)
    evidence, prior, kind, null_value = posed(given)
    posterior = _laplace.with_skew(evidence, expand(evidence, eta, kind), ridge, prior, null_value, kind)
    return _estimate(run, posterior.eta, posterior.kappa, evidence.total)


@compiled(static_argnames=("n_clusters", "method", "normalizer", "restarts"))
def mixture(
    key: PRNGKeyArray,
    ranks: Float[ArrayLike, "n t"],
    n_clusters: int,
    weights: Float[ArrayLike, " n"] | None = None,
    prior: Hyperparameters | None = None,
    *,
    method: str = "auto",
    normalizer: str = "auto",
    restarts: int = 8,
) -> Solution:
    """Find clusters among complete rankings without ties. The result can be differentiated in `weights`.

    Args:
        key: A JAX random key, such as ``jax.random.key(0)``.
        ranks: A row for each judge and a column for each item; 1 is best.
        n_clusters: The number of clusters.
        weights: The number of judges that each row stands for. The default is 1.
        prior: Every cluster's prior. The default is `Hyperparameters.default`.
        method: "auto" for the most probable parameters under the prior, or "mle" for maximum likelihood, without a
            prior.
        normalizer: How to compute the constant that makes probabilities sum to 1: "auto", "exact", "sinkhorn" or
            "sphere", as in `anglejax.core.log_partition`.
        restarts: How many random starting points to try. The best result is kept.

    Returns:
        A `Solution` whose value is a `MixtureEstimate`. A failure to converge is reported by its status.

    Raises:
        InputError: If `method` is unknown, "mle" is given a prior, the shapes do not match, or the normaliser cannot be
            used.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> from anglejax.inference import mixture
        >>> ranks = jnp.array([[1, 2, 3], [1, 3, 2], [2, 1, 3], [3, 2, 1], [2, 3, 1], [3, 1, 2]])
        >>> weights = jnp.array([400.0, 100, 100, 200, 50, 50])
        >>> run = mixture(jax.random.key(0), ranks, 2, weights)
        >>> run.value.eta.argsort().tolist()
        [[0, 1, 2], [2, 1, 0]]
    """
    if method not in ("auto", "mle") or (method == "mle" and prior is not None):
        raise InputError(f"method={method!r} cannot be used here. Choose 'auto', or 'mle' without a prior.")
    given = problem(ranks, n_clusters, prior=prior, normalizer=normalizer, weights=weights)
    target = replace(given._target, model=replace(given._target.model, is_penalised=method == "auto"))  # type: ignore[type-var]
    (fixed, sample), model = jax.lax.stop_gradient((target, given._sample)), target.model
    assert isinstance(model, Clusters)
    runs = ascend(fixed, model.starting_points(*sample.statistics(key, n_clusters, restarts)[:2]), _MIXTURE_STEPS)
    best = jax.tree.map(lambda part: part[runs.value.value.argmax()], runs)
    etas, logits = model.split(at_maximum(best.value.point, target, lambda own: own))
    largest_first = jnp.argsort(-logits[:, 0])
    return best._replace(value=MixtureEstimate(jax.nn.softmax(logits[largest_first, 0]), etas[largest_first]))
