"""The approximate likelihood of a subset ranking of many items.

Each ranked item draws its position from its row of the Sinkhorn matrix P, and running sums add up the
increasing draws. Dividing by the chance that no two items draw the same position makes it a probability.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float

from anglejax.core import _short_chains, _sinkhorn, _sphere
from anglejax.core._nodes import whole_rule
from anglejax.core._observations import Blocks, Observations
from anglejax.core._scale import matmul


class Field(NamedTuple):
    """What all rows share: the potential of each position, and how much collisions weigh in a full row."""

    potentials: Float[Array, " t"]
    crowding: Float[Array, ""]


def _positions(n_items: int, dtype: jnp.dtype) -> Array:
    return jnp.arange(n_items, dtype=dtype) - (n_items - 1) / 2


def field_of(slopes: Float[Array, " t"], n_nodes: int) -> Field:
    """Solve on the nodes, then extend the potentials to every position."""
    n_items = len(slopes)
    block = _sinkhorn.make_block(slopes, jnp.ones(n_items), whole_rule(n_items, n_nodes))
    steps = _sinkhorn.balance(block)
    # Any node gives the items' potentials up to one constant; the first is a true position.
    offsets = _sinkhorn.log_chances(steps, block)[:, 0] - slopes * jnp.asarray(block.rule.nodes)[0]
    logits = slopes[:, None] * _positions(n_items, slopes.dtype) + offsets[:, None]
    potentials = -jax.nn.logsumexp(logits, axis=0)
    overlap = ((jnp.exp(logits + potentials) - 1 / n_items) ** 2).sum() / 2
    correction = _sinkhorn.log_partition_parts(steps, block)[1]
    return Field(potentials, (correction + 1e-2) / (overlap + 1e-2))


def _chances(slopes: Float[Array, " ranked"], field: Field) -> tuple[Array, Array]:
    """The items' rows of P, and the log of what normalises each."""
    logits = slopes[:, None] * _positions(len(field.potentials), slopes.dtype) + field.potentials
    peak = jax.lax.stop_gradient(logits.max(1))
    kernel = jnp.exp(logits - peak[:, None])
    sums = kernel.sum(1)
    return kernel * (1 / sums)[:, None], peak + jnp.log(sums)


def _log_per_distinct(collisions: Array, count: Array, field: Field) -> Array:
    """Less the log-chance that `count` draws all differ, whose pairs collide this much more than uniform ones."""
    n_items = len(field.potentials)
    uniform = math.lgamma(n_items + 1) - gammaln(n_items - count + 1) - count * math.log(n_items)
    return collisions * (1 + (field.crowding - 1) * (count / n_items) ** 2) - uniform


def chain_log_prob(slopes: Float[Array, " ranked"], field: Field, row: Observations) -> Array:
    """log P(observation) of one subset ranking, from the slopes of its items in the order observed."""
    n_items, dtype = len(field.potentials), slopes.dtype
    is_ranked = ~row.places.blank[row.order]
    count = is_ranked.sum().astype(dtype)
    chances, log_sums = _chances(slopes, field)
    surplus = jnp.where(is_ranked[:, None], chances - 1 / n_items, 0)
    collisions = ((surplus.sum(0) ** 2).sum() - (surplus**2).sum()) / 2
    value = _log_per_distinct(collisions, count, field)
    if len(row.blocks.size):
        # Tied items go through the chain with their mean slope, and their orders are a block of their own.
        blocks = row.blocks._replace(label=row.blocks.label[row.order])
        chances, merged_sums = _chances(_sphere.block_means(slopes, blocks), field)
        blocks = blocks._replace(spread=_tie_spreads(chances, blocks, count))
        value += (merged_sums - log_sums).sum() + _sphere.block_log_partitions(slopes, blocks).sum()
    return value + _log_increasing(chances, is_ranked)


def _tie_spreads(chances: Array, blocks: Blocks, count: Array) -> Array:
    """The expected sum of squares of each tie's positions: that of neighbouring order statistics."""
    n_items = chances.shape[1]
    positions = _positions(n_items, chances.dtype)
    variances = matmul(chances, positions**2) - matmul(chances, positions) ** 2
    variances = jax.ops.segment_sum(variances, blocks.label, len(blocks.size) + 1)[:-1] / blocks.size
    gap = (n_items + 1) / (count + 1)
    between = gap**2 * blocks.spread + gap * (gap - 1) * (blocks.size**2 - 1) / 6
    # An item that strays less than a uniform one keeps its tie tighter.
    tightness = jnp.maximum(1 / (variances + 1e-3) - 12 / (n_items**2 - 1), 0)
    extra = between - blocks.spread
    return blocks.spread + extra / (1 + extra * tightness / jnp.maximum(blocks.size - 1, 1))


def _log_increasing(chances: Float[Array, "ranked t"], is_ranked: Bool[Array, " ranked"]) -> Array:
    # The floor keeps an all but impossible order finite instead of underflowing.
    floor = float(jnp.finfo(chances.dtype).tiny) ** 0.3

    def place(before: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        row, is_present = item
        joint = before * row
        total = joint.sum() + floor
        return _sum_before(joint) * (1 / total) + floor, jnp.where(is_present, jnp.log(total), 0)

    return jax.lax.scan(place, jnp.ones_like(chances[0]), (chances, is_ranked))[1].sum()


def _sum_before(values: Array) -> Array:
    """The exclusive running sum; as a matrix product while that is the faster form."""
    count = len(values)
    if count > 256:
        return jnp.concatenate([jnp.zeros_like(values[:1]), jnp.cumsum(values[:-1])])
    return matmul(values, jnp.tri(count, count, -1, dtype=values.dtype).T)


def is_short(rows: Observations) -> bool:
    """Whether the faster running sums can take these rows."""
    is_strict = not rows.blocks.size.shape[-1]
    return is_strict and rows.order.shape[-1] <= _short_chains.MOST_RANKED and rows.scores.dtype == jnp.float64


def _is_ranked(rows: Observations) -> Bool[Array, "rows ranked"]:
    return ~jnp.take_along_axis(rows.places.blank, rows.order, axis=1)


def _log_distinct(slopes: Float[Array, " t"], field: Field, rows: Observations) -> Float[Array, " rows"]:
    members, surplus = (~rows.places.blank).astype(slopes.dtype), _chances(slopes, field)[0] - 1 / len(slopes)
    overlaps = jnp.triu(matmul(surplus, surplus.T), 1)
    return _log_per_distinct((matmul(members, overlaps) * members).sum(1), members.sum(1), field)


def log_probs(slopes: Float[Array, " t"], field: Field, rows: Observations) -> Float[Array, " rows"]:
    """log P(observation) of each subset ranking."""
    if not is_short(rows):
        return jax.vmap(lambda row: chain_log_prob(slopes[row.order], field, row))(rows)
    increasing = _short_chains.log_increasing(slopes, field.potentials, rows.order, _is_ranked(rows))
    return increasing + _log_distinct(slopes, field, rows)


def weighted_sum(
    slopes: Float[Array, " t"], field: Field, rows: Observations, weights: Float[Array, " rows"]
) -> tuple[tuple[Array, tuple[Array, Field]], tuple[Array, Array]]:
    """The weighted sum of `log_probs` with its gradient in the slopes and the field, and the rows' scores.

    The scores are each row's gradient in the slopes and in the potentials, (rows, t) each, to leading order.
    """
    if not is_short(rows):
        each = jax.value_and_grad(lambda slopes, field, row: chain_log_prob(slopes[row.order], field, row), (0, 1))
        values, gradients = jax.vmap(each, (None, None, 0))(slopes, field, rows)
        return jax.tree.map(partial(matmul, weights), (values, gradients)), (gradients[0], gradients[1].potentials)
    found = _short_chains.scores(slopes, field.potentials, rows.order, _is_ranked(rows))
    value, by_slope, by_potential = (matmul(weights, part) for part in found)
    distinct = jax.value_and_grad(lambda at: matmul(weights, _log_distinct(at[0], at[1], rows)))((slopes, field))
    chains = (value, (by_slope, Field(by_potential, jnp.zeros_like(value))))
    return jax.tree.map(jnp.add, chains, distinct), found[1:]
