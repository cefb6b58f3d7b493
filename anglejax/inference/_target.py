"""A weighted data set, and its log-likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from anglejax._runtime import Array, dot, is_jax, namespace, parallel_map, scan, scatter_sum, tick, times
from anglejax.core import (
    Normalizer,
    Rows,
    as_coefficients,
    flattened,
    log_partitions,
    moments,
    over_batch_in_parts,
    remainder_terms,
)


@dataclass(frozen=True)
class Evidence:
    """The sufficient statistics of a data set, and the rows that need more than those.

    The arrays may lead with the axes of a batch of data sets that share their distinct rows.

    Attributes:
        total: The weighted sum of the rows' linear scores. For complete rankings, that of the standardised ranks.
        count: The sum of the weights of the rows that have such scores, and so subtract log Z.
        neutral_total: The weighted sum of the rows' expected standardised ranks at eta = 0.
        worth: How many complete rankings would hold as much information as the rows do at eta = 0.
        partial: The rows that have remainders, each chunk with its weights.
        owners: Given these, the last axis of the batch is patterns of covariates, which have rows of their own. For
            each chunk of `partial`, they are the patterns along the last but one axis of its weights.
    """

    normalizer: Normalizer
    total: Array
    count: Array  # type: ignore[assignment]
    neutral_total: Array
    worth: Array
    partial: tuple[tuple[Rows, Array], ...] = ()
    owners: tuple[Array, ...] | None = None

    @classmethod
    def of_complete(cls, normalizer: Normalizer, total: Array, count: Array) -> "Evidence":
        return cls(normalizer, total, count, total, count)

    def with_rows(self, chunks: Sequence[Rows], weights: Array, neutral_total: Array, worth: Array) -> "Evidence":
        """This evidence and some more rows, whose `weights` have shape (..., rows)."""
        total, count, partial = self.total, self.count, list(self.partial)
        for rows in chunks:
            own = weights[..., rows.numbers]
            if rows.scores is not None:
                total, count = total + times(rows.scores.mT, own), count + own.sum(-1)
            if rows.remainders:
                partial.append((rows, own))
        neutral_total, worth = self.neutral_total + neutral_total, self.worth + worth
        return Evidence(
            self.normalizer, total + 0 * neutral_total, count + 0 * worth, neutral_total, worth, (*partial,)
        )

    @property
    def n_items(self) -> int:
        return self.normalizer.n_items

    @property
    def n_terms(self) -> int:
        """1, or 2 if xi follows eta among the parameters."""
        return self.total.shape[-1] // self.n_items

    @property
    def has_approximate_subsets(self) -> bool:
        return any(rows.scores is None for rows, _ in self.partial)

    @property
    def needs_log_z(self) -> bool:
        """False if all the rows are subset rankings whose remainders alone give their probabilities."""
        return is_jax(self.count) or bool(np.any(self.count))

    def cells(self) -> int:
        """Roughly the size of the arrays that one evaluation works through."""
        return self.normalizer.cells() + sum(rows.cells(self.normalizer.n_nodes) for rows, _ in self.partial)

    def at(self, parameters: Array) -> "Evidence":
        """The same evidence, with its normaliser set to be accurate at these parameters."""
        return replace(self, normalizer=self.normalizer.at(parameters))


def sum_by_pattern(parts: Sequence[Array], owners: Sequence[Array], n_patterns: int) -> Array:
    """Arrays of shape (..., len(owners), k), added into one of shape (..., patterns, k)."""
    xp = namespace(*parts)
    return scatter_sum(xp.concatenate(parts, axis=-2).mT, xp.concatenate(owners), n_patterns).mT


def log_likelihood(evidence: Evidence, parameters: Array, known: tuple | None = None) -> tuple[Array, Array]:
    """The log-likelihood and its gradient. `parameters` may have further leading axes beyond the batch's.

    `known` holds their `moments`, if the caller has them.
    """
    normalizer, owners = evidence.normalizer, evidence.owners
    if known is None and not evidence.needs_log_z:
        known = 0.0, namespace(parameters).zeros_like(parameters)
    log_z, mean = known or moments(normalizer, parameters)
    parameters = flattened(as_coefficients(parameters, evidence.n_items))
    value = dot(parameters, evidence.total) - evidence.count * log_z
    gradient = evidence.total - evidence.count[..., None] * mean

    def chunk_terms(number: int) -> tuple[Array, Array]:
        def terms(own: Array, weights: Array) -> tuple[Array, Array]:
            values, slope = remainder_terms(normalizer, own, rows, weights)
            return dot(values, weights), slope

        (rows, weights), own = (
            evidence.partial[number],
            parameters if owners is None else parameters[..., owners[number], :],
        )
        if np.ndim(rows.numbers) == 2:  # Rows that are a batch themselves are already few enough.
            return terms(own, weights)
        return over_batch_in_parts(terms, rows.cells(normalizer.n_nodes), own, weights)

    by_owner = []
    for more, slope in (map if is_jax(parameters) else parallel_map)(chunk_terms, range(len(evidence.partial))):
        if owners is None:
            value, gradient = value + more, gradient + slope
        else:
            by_owner.append(namespace(slope).concatenate([more[..., None], slope], axis=-1))
        tick()
    if owners:
        sums = sum_by_pattern(by_owner, owners, value.shape[-1])
        return value + sums[..., 0], gradient + sums[..., 1:]
    return value, gradient


def log_likelihood_value(evidence: Evidence, points: np.ndarray) -> np.ndarray:
    """The log-likelihood of one data set at each of `points`, without the cost of its gradient."""
    normalizer, points = evidence.normalizer, flattened(as_coefficients(points, evidence.n_items))
    log_z = log_partitions(normalizer, points) if evidence.needs_log_z else 0.0
    value = points @ evidence.total - evidence.count * log_z
    for rows, weights in evidence.partial:
        terms = partial(remainder_terms, normalizer, rows=rows)
        value += over_batch_in_parts(terms, rows.cells(normalizer.n_nodes), points)[0] @ weights
    return value


def gradients_at(evidence: Evidence, points: Array) -> Array:
    """The log-likelihood's gradient at each of `points`, which are listed on the first axis."""
    if is_jax(points):  # One at a time bounds the memory.
        return scan(lambda _, point: (None, log_likelihood(evidence, point)[1]), None, points)[1]
    return log_likelihood(evidence, points)[1]


def null_log_likelihood(evidence: Evidence) -> Array:
    """The log-likelihood at eta = 0, where all rankings are equally likely."""
    if not evidence.partial:
        return -evidence.count * math.lgamma(evidence.n_items + 1)
    zeros = namespace(evidence.total).zeros_like(evidence.total)
    return log_likelihood(evidence.at(zeros), zeros)[0]


# A start from tied or incomplete rows is less sure, so its mean resultant length is held below this.
_LONGEST_PARTIAL_MEAN = 0.8


def moment_estimate(total: Array, worth: Array, is_partial: bool = False) -> Array:
    """The sphere model's eta (Banerjee et al. 2005), shrunk as if two more judges had no preference."""
    xp, mean = namespace(total), total / (worth[..., None] + 2)
    if is_partial:
        mean = mean / xp.maximum(1, xp.sqrt(dot(mean, mean))[..., None] / _LONGEST_PARTIAL_MEAN)
    length_squared = dot(mean, mean)[..., None]
    return mean * (mean.shape[-1] - 1 - length_squared) / (1 - length_squared)
