"""A weighted data set, and its log-likelihood."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from anglejax.core import _subsets
from anglejax.core._batching import sum_chunks
from anglejax.core._likelihood import log_normalizer, log_remainders, row_cost
from anglejax.core._observations import Observations
from anglejax.core._scale import centre, matmul, slopes_of
from anglejax.core._scheme import Scheme


class Evidence(NamedTuple):
    """The weighted sum of all rows' scores, the sum of weights, and the rows that need more than that."""

    total: Float[Array, " t"]
    count: Float[Array, ""]  # type: ignore[assignment]  # It hides tuple.count.
    rows: Observations | None = None
    weights: Float[Array, " rows"] | None = None


def has_approximate_subsets(evidence: Evidence, scheme: Scheme) -> bool:
    return evidence.rows is not None and scheme.unranked == "unknown" and scheme.normalizer == "sinkhorn"


def subset_terms(
    eta: Array, evidence: Evidence, scheme: Scheme, reduce_scores: Callable[..., Any] = lambda *scores: None
) -> tuple[Float[Array, ""], Float[Array, " t"], Any]:
    """The log-likelihood and its gradient from one pass over subset rows, which share one field.

    The same pass adds up ``reduce_scores(by_slope, by_potential, weights)`` over its chunks.
    """
    weights: Any = evidence.weights

    def shared(eta: Array) -> tuple[Array, tuple[Array, _subsets.Field]]:
        whole = matmul(eta, evidence.total) - (evidence.count - weights.sum()) * log_normalizer(eta, scheme)
        return whole, (slopes_of(eta), _subsets.field_of(slopes_of(eta), scheme.nodes))

    (whole, point), pull_back = jax.vjp(shared, eta)

    def one_chunk(chunk: tuple[Observations, Array]) -> tuple:
        sums, scores = _subsets.weighted_sum(*point, *chunk)
        return *sums, reduce_scores(*scores, chunk[1])

    value, gradient, reduced = sum_chunks(one_chunk, (evidence.rows, weights), row_cost(len(eta), scheme))
    return whole + value, centre(pull_back((jnp.ones_like(whole), gradient))[0]), reduced


@partial(jax.jit, static_argnames="scheme")
def value_and_gradient(
    etas: Float[Array, "k t"], evidence: Evidence, scheme: Scheme
) -> tuple[Float[Array, " k"], Float[Array, "k t"]]:
    """The log-likelihood and its gradient at several points."""
    if has_approximate_subsets(evidence, scheme):
        return jax.lax.map(lambda eta: subset_terms(eta, evidence, scheme)[:2], etas)
    log_z, pull_back = jax.vjp(partial(log_normalizer, scheme=scheme), etas)
    value = matmul(etas, evidence.total) - evidence.count * log_z
    gradient = evidence.total - evidence.count * pull_back(jnp.ones_like(log_z))[0]
    if evidence.rows is None:
        return value, centre(gradient)

    def remainder(eta: Array, chunk: tuple[Observations, Array]) -> Array:
        return matmul(log_remainders(eta, chunk[0], scheme), chunk[1])

    def all_rows(eta: Array) -> tuple[Array, Array]:
        each_chunk = partial(jax.value_and_grad(remainder), eta)
        return sum_chunks(each_chunk, (evidence.rows, evidence.weights), row_cost(len(eta), scheme))

    rest, rest_gradient = jax.lax.map(all_rows, etas)
    return value + rest, centre(gradient + rest_gradient)


def null_value(evidence: Evidence, scheme: Scheme) -> Float[Array, ""]:
    """The log-likelihood at eta = 0, where it only counts rankings."""
    log_all = math.lgamma(len(evidence.total) + 1)
    if evidence.rows is None or evidence.weights is None:
        return -evidence.count * log_all
    log_compatible = gammaln(evidence.rows.blocks.size + 1).sum(-1)
    if scheme.unranked == "unknown":
        log_compatible += log_all - gammaln((~evidence.rows.places.blank).sum(-1, dtype=evidence.total.dtype) + 1)
    return matmul(evidence.weights, log_compatible) - evidence.count * log_all


def gradient_work(n_items: int, n_rows: int, scheme: Scheme) -> float:
    """Roughly the nanoseconds of one gradient on one core. It only chooses between methods."""
    nodes = min(n_items, scheme.nodes)
    solve = {"sphere": 1e3, "exact": 3.0 * n_items * 2 ** min(n_items, 30), "sinkhorn": 120.0 * n_items * nodes}
    solves_rows = scheme.normalizer == "sinkhorn" and scheme.unranked != "unknown" and scheme.n_large
    return solve[scheme.normalizer] + n_rows * row_cost(n_items, scheme) * (25.0 if solves_rows else 5.0)
