"""The log-likelihood of any model, with its gradient and the memberships. Everything here may be traced.

The gradient is that of the log-likelihood with each judge's memberships held at their posterior probabilities (Fisher's
identity). So a pass finds the memberships, and then sums the `Evidence` that they give each component.

In a pair, the item shown first may have an advantage d, which multiplies by exp(d) the weight of every ranking in
which it beats the other. If the winner's chance is p without that, and s is 1 if it was shown first and else -1, then

    P(the winner wins) = p exp(s d) / (1 + p (exp(s d) - 1)),

so d adds to the log-odds, as home advantage does in the Bradley-Terry model. The two orders of a pair share their eta,
so the advantage costs no further normaliser.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, NamedTuple

from anglejax._runtime import (
    Array,
    chunks,
    dot,
    is_jax,
    log_sum_exp,
    n_threads,
    namespace,
    parallel_map,
    scatter_sum,
    softmax_with_log_sum,
    take,
    tree_map,
)
from anglejax.core import (
    Normalizer,
    SinkhornBlocks,
    SolvedTies,
    SparseSinkhorn,
    SummedTies,
    flattened,
    log_partitions,
    log_probs_with_gradients,
    moments,
    over_batch_in_parts,
    remainder_terms,
)
from anglejax.inference._engine._data import Block, Units, added
from anglejax.inference._engine._model import Components, Model, Terms
from anglejax.inference._target import Evidence, log_likelihood, sum_by_pattern

# The memberships of this many (judge, component) pairs are worked out at once, so that they stay in the cache.
_CACHED_CELLS = 2**16


class Normalized(NamedTuple):
    """`Components` with the logs of the weights in place of the logits, and with the `moments` of the coefficients."""

    coefficients: Array
    log_weights: Array
    advantage: Array | None
    log_z: Array
    means: Array

    @classmethod
    def of(cls, components: Components, normalizer: Normalizer, blocks: Sequence[Block] = ()) -> "Normalized":
        """The moments take a solve for each pattern. They are left at 0 if the `blocks` show that no row needs them."""
        coefficients, logits, advantage = components
        is_scored = (rows.scores is not None for block in blocks for rows in block.chunks)
        is_shared = any(block.owners is None for block in blocks) and not isinstance(normalizer, SparseSinkhorn)
        needs_moments = not blocks or is_shared or any(is_scored)
        found = moments(normalizer, coefficients) if needs_moments else (0 * coefficients[..., 0], 0 * coefficients)
        return cls(coefficients, logits - log_sum_exp(logits, -2)[..., None, :], advantage, *found)

    @classmethod
    def for_values(cls, components: Components, normalizer: Normalizer, needs_log_z: bool = True) -> "Normalized":
        """`of` with the means left at 0. Only gradients read them, and they cost as much again as log Z."""
        coefficients, logits, advantage = components
        log_z = log_partitions(normalizer, coefficients) if needs_log_z else 0 * coefficients[..., 0]
        return cls(coefficients, logits - log_sum_exp(logits, -2)[..., None, :], advantage, log_z, 0 * coefficients)

    def of_chunk(self, block: Block, number: int) -> tuple[Array, Array, Array]:
        """The coefficients, log Z and the means of a block's chunk."""
        own = slice(None) if block.owners is None else block.owners[number]
        return self.coefficients[..., own, :], self.log_z[..., own], self.means[..., own, :]


def _product(vectors: Array, matrix: Array) -> Array:
    """``vectors @ matrix`` as one product of matrices, which is far faster than a batch of small ones."""
    return (vectors.reshape(-1, len(matrix)) @ matrix).reshape(*vectors.shape[:-1], -1)


def with_advantage(values: Array, shifts: Array) -> tuple[Array, Array, Array]:
    """Log-probabilities after `shifts`, s d, to their log-odds, and their derivatives in `values` and in `shifts`."""
    xp = namespace(values)
    # This is 1 - p + p exp(s d), in a form that keeps its digits when p is near 1.
    damping = 1 / (xp.maximum(-xp.expm1(values), 0) + xp.exp(values + shifts))
    values = values + shifts + xp.log(damping)
    return values, damping, -xp.expm1(values)


def _cell_log_probs(block: Block, normalizer: Normalizer, at: Normalized) -> Array:
    """log P of each cell without any advantage, of shape (..., G, cells)."""

    def of_chunk(number: int) -> Array:
        rows, (own, log_z, _) = block.chunks[number], at.of_chunk(block, number)
        is_shared, values = rows.numbers.ndim == 1, 0
        if rows.scores is not None:
            values = _product(own, rows.scores.T) if is_shared else dot(rows.scores, own[..., None, :])
            values -= log_z[..., None]
        if rows.remainders:
            remainder = lambda part: remainder_terms(normalizer, part, rows)[0]  # noqa: E731
            values += (
                over_batch_in_parts(remainder, rows.cells(normalizer.n_nodes), own) if is_shared else remainder(own)
            )
        return flattened(values)

    parts = list((map if is_jax(at) else parallel_map)(of_chunk, range(len(block.chunks))))
    return parts[0] if len(parts) == 1 else namespace(at).concatenate(parts, axis=-1)


def unit_log_probs(block: Block, normalizer: Normalizer, at: Normalized) -> Array:
    """log P of each unit's rows under each component, of shape (..., G, units)."""
    values = _cell_log_probs(block, normalizer, at)
    if at.advantage is not None:
        values = with_advantage(values, block.signs * at.advantage[..., None])[0]
    return block.to_units(values)


def memberships(log_probs: Array, log_weights: Array, patterns: Array | None) -> tuple[Array, Array]:
    """By Bayes' rule, each unit's chance of each component, (..., G, units), and the log-probability of its rows."""
    return softmax_with_log_sum(log_probs + (log_weights if patterns is None else take(log_weights, patterns)), axis=-2)


def evidence_of(block: Block, normalizer: Normalizer, weights: Array, shape: tuple[int, ...]) -> Evidence:
    """The cells' sufficient statistics under `weights`, (..., cells), for coefficients of `shape` (patterns, k)."""
    xp, chunk_weights = namespace(weights), block.by_chunk(weights)
    scored = [number for number, rows in enumerate(block.chunks) if rows.scores is not None]
    others = [number for number, rows in enumerate(block.chunks) if rows.remainders]

    def count_and_total(number: int) -> Array:
        rows, own = block.chunks[number], chunk_weights[number]
        total = _product(own, rows.scores) if rows.numbers.ndim == 1 else own * rows.scores[:, 0]  # type: ignore[index]
        return xp.concatenate([own.sum(-1, keepdims=True), total], axis=-1)

    if block.owners is None or not scored:
        sums = sum(map(count_and_total, scored), xp.zeros((shape[0], 1 + shape[1]), weights.dtype))
    else:
        sums = sum_by_pattern([*map(count_and_total, scored)], [block.owners[number] for number in scored], shape[0])
    partial = tuple((block.chunks[number], chunk_weights[number]) for number in others)
    owners = None if block.owners is None else tuple(block.owners[number] for number in others)
    return replace(Evidence.of_complete(normalizer, sums[..., 1:], sums[..., 0]), partial=partial, owners=owners)


def _complete_sums(scores: Array, weights: Array, at: Normalized) -> tuple[Array, Components]:
    """`block_sums` for complete rankings. It is two products of matrices, and a large mixture spends its time here."""
    offsets = at.log_weights - at.log_z

    def of_part(own: slice) -> tuple[Array, Array, Array]:
        log_odds = _product(at.coefficients[..., 0, :], scores[own].T)
        log_odds += offsets
        shares, log_sums = softmax_with_log_sum(log_odds, axis=-2)
        shares *= weights[own]
        return log_sums @ weights[own], _product(shares, scores[own]), shares.sum(-1, keepdims=True)

    value, totals, sizes = added(
        map(of_part, chunks(len(scores), len(scores) if is_jax(at) else _CACHED_CELLS / offsets.size))
    )
    return value, Components(totals[..., None, :] - sizes[..., None] * at.means, sizes)


def _sizes(block: Block, shares: Array, log_weights: Array) -> Array:
    """Each component's sum of its `shares` of the units' weights, for each pattern."""
    if block.patterns is None:
        return shares.sum(-1, keepdims=True)
    return scatter_sum(shares, block.patterns, log_weights.shape[-1])


def _in_logits(sizes: Array, log_weights: Array) -> Array:
    return sizes - sizes.sum(-2, keepdims=True) * namespace(sizes).exp(log_weights)


def sparse_terms(block: Block, components: Components) -> tuple[Terms, Array, Array]:
    """A pass under the sparse likelihood, with the cells' log-probabilities and the memberships.

    One solve for each component serves the values, the gradient and the information. The threads share the components.
    """
    xp, ties, (coefficients, logits, _) = namespace(components.logits), block.sparse, components
    assert ties is not None
    batch, etas = coefficients.shape[:-2], coefficients.reshape(-1, coefficients.shape[-1])
    parts = chunks(len(etas), len(etas) if is_jax(etas) else -(-len(etas) // n_threads()))

    def joined(function: Any) -> Any:
        found = list(parallel_map(function, range(len(parts))))
        return tree_map(lambda *each: xp.concatenate(each).reshape(*batch, *each[0].shape[1:]), *found)

    solved = list(parallel_map(lambda own: SolvedTies(ties, etas[own]), parts))
    values, log_weights = joined(lambda part: solved[part].log_probs()), logits - log_sum_exp(logits, -2)[..., None, :]
    chances, log_sums = memberships(block.to_units(values), log_weights, block.patterns)
    shares = chances * block.weights.first
    sizes, weights = _sizes(block, shares, log_weights), block.to_cells(shares).reshape(len(etas), -1)

    def derivatives(part: int) -> tuple[Array, ...]:
        sums = SummedTies(solved[part], weights[parts[part]], ties.counts(weights[parts[part]]))
        return sums.gradient()[:, None], solved[part].means[:, None], *sums.information()

    gradient, means, *information = joined(derivatives)
    gradients = Components(gradient, _in_logits(sizes, log_weights))
    return Terms(log_sums @ block.weights.first, gradients, sizes, means, (*information,)), values, chances


def _sums_from_row_gradients(block: Block, normalizer: Normalizer, at: Normalized) -> tuple[Array, Components]:
    """`block_sums` for one chunk whose rows each have a solve. Keeping their gradients spares making those twice."""
    (rows,) = block.chunks

    def terms(own: Array, log_z: Array, means: Array) -> tuple[Array, Array]:
        return log_probs_with_gradients(normalizer, own, rows, log_z[..., 0], means)

    given = at.coefficients[..., 0, :], at.log_z, at.means[..., 0, :]
    values, gradients = over_batch_in_parts(terms, rows.cells(normalizer.n_nodes), *given)
    shares, log_sums = memberships(block.to_units(values), at.log_weights, block.patterns)
    shares *= block.weights.first
    gradient = block.to_cells(shares)[..., None, :] @ gradients
    return log_sums @ block.weights.first, Components(gradient, _sizes(block, shares, at.log_weights))


def block_sums(block: Block, normalizer: Normalizer, at: Normalized) -> tuple[Array, Components]:
    """A block's log-likelihood, and its gradient with the log-weights taken as free. That part is the `Terms.sizes`."""
    if block.is_complete:
        return _complete_sums(block.chunks[0].scores, block.weights.first, at)
    is_one_chunk = len(block.chunks) == 1 and block.owners is None and not is_jax(at)
    if is_one_chunk and any(isinstance(part, SinkhornBlocks) for part in block.chunks[0].remainders):
        return _sums_from_row_gradients(block, normalizer, at)
    values, in_advantage = _cell_log_probs(block, normalizer, at), None
    if at.advantage is not None:
        values, damping, in_shifts = with_advantage(values, block.signs * at.advantage[..., None])
    shares, log_sums = memberships(block.to_units(values), at.log_weights, block.patterns)
    shares *= block.weights.first
    sizes, weights = _sizes(block, shares, at.log_weights), block.to_cells(shares)
    if at.advantage is not None:
        weights, in_advantage = weights * damping, dot(weights, block.signs * in_shifts)
    evidence = evidence_of(block, normalizer, weights, at.coefficients.shape[-2:])
    gradient = log_likelihood(evidence, at.coefficients, (at.log_z, at.means))[1]
    return log_sums @ block.weights.first, Components(gradient, sizes, in_advantage)


def log_likelihood_of(units: Units, normalizer: Normalizer, components: Components, at_once: int) -> Array:
    """The log-likelihood without its gradient, at each point on the first axis. A pass takes `at_once` of them."""
    at = Normalized.for_values(components, normalizer, not isinstance(normalizer, SparseSinkhorn))
    parts = (tree_map(itemgetter(own), at) for own in chunks(len(at.log_z), at_once))
    return namespace(at).concatenate([units.sum(_block_value, normalizer, part) for part in parts])


def _block_value(block: Block, normalizer: Normalizer, at: Normalized) -> Array:
    return memberships(unit_log_probs(block, normalizer, at), at.log_weights, block.patterns)[1] @ block.weights.first


@dataclass(frozen=True)
class Target:
    """A model with its data: all that the maximiser needs. It is a pytree.

    Attributes:
        evidence: The sufficient statistics, if no parameter can change them. A pass then reads nothing else.
    """

    model: Model
    units: Units
    normalizer: Normalizer
    evidence: Evidence | None = None

    @classmethod
    def of_evidence(cls, model: Model, evidence: Evidence) -> "Target":
        """For one component and one pattern, whose judges are already summed. The evidence may be that of a batch."""
        count, worth = evidence.count[..., None, None], evidence.worth[..., None, None]
        partial = tuple((rows, weights[..., None, None, :]) for rows, weights in evidence.partial)
        own = replace(evidence, total=evidence.total[..., None, None, :], count=count, partial=partial)
        return cls(model, Units((), 0, worth, worth, worth), evidence.normalizer, own)

    def pooled(self, n_parameters: int) -> "Target":
        """The same target with its `evidence`, if it has one component, no advantage and one block."""
        block, *others = self.units.blocks
        weights = block.to_cells(block.weights.first)
        coefficients, _, advantage = self.model.components(namespace(weights).zeros(n_parameters, weights.dtype))
        if others or len(coefficients) > 1 or advantage is not None:
            return self
        return replace(self, evidence=evidence_of(block, self.normalizer, weights, coefficients.shape[-2:]))

    def terms(self, components: Components) -> Terms:
        """One pass over the judges."""
        if self.units.blocks and self.units.blocks[0].sparse is not None:
            return sparse_terms(self.units.blocks[0], components)[0]
        at = Normalized.of(components, self.normalizer, self.units.blocks)
        if self.evidence is not None:
            evidence = replace(self.evidence, normalizer=self.normalizer)
            value, gradient = log_likelihood(evidence, at.coefficients, (at.log_z, at.means))
            zeros = 0 * at.log_weights
            return Terms(value.sum((-2, -1)), Components(gradient, zeros), zeros + self.units.total_weight, at.means)
        value, (gradient, sizes, in_advantage) = self.units.sum(block_sums, self.normalizer, at)
        return Terms(value, Components(gradient, _in_logits(sizes, at.log_weights), in_advantage), sizes, at.means)

    def log_posterior(self, point: Array) -> tuple[Array, Array, Terms]:
        """The log-likelihood plus the log prior, its gradient in the point, and the pass that gave them."""
        terms, (log_prior, pull) = self.terms(self.model.components(point)), self.model.log_prior(point)
        return terms.value + log_prior, self.model.pull_back(point, terms.gradient) + pull, terms
