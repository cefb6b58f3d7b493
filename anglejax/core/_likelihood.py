"""Normalisers and likelihoods under a chosen `Scheme`."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from anglejax.core import _exact, _sinkhorn, _sphere, _subsets
from anglejax.core._nodes import Rule, whole_rule
from anglejax.core._observations import Blocks, Observations
from anglejax.core._pooling import pool
from anglejax.core._scale import centre, matmul, slopes_of
from anglejax.core._scheme import Scheme, resolve_normalizer
from anglejax.core._short_chains import MOST_RANKED

_POOLED_SLOPES = 1024
_POOLED_NODES = 32


def whole_block(slopes: Float[Array, " t"], n_nodes: int) -> _sinkhorn.Block:
    """All the items on all the positions."""
    return _sinkhorn.make_block(slopes, jnp.ones(len(slopes)), whole_rule(len(slopes), n_nodes))


def _pooled_block(slopes: Float[Array, " t"], n_nodes: int) -> _sinkhorn.Block | None:
    """`whole_block` on a grid of slopes, where that is far cheaper. Few nodes mean a range that the grid resolves."""
    if len(slopes) < 4 * _POOLED_SLOPES or n_nodes > _POOLED_NODES:
        return None
    block = whole_block(slopes, n_nodes)
    grid, counts = pool(block.slopes, _POOLED_SLOPES)
    return _sinkhorn.Block(grid, jnp.ones_like(grid), block.rule, counts)


def rank_covariance(slopes: Float[Array, " t"], n_nodes: int) -> tuple[Float[Array, " t"], Float[Array, "t m"]]:
    """(d, U) such that the covariance of a complete ranking's ranks is about diag(d) - U U'."""
    return _sinkhorn.covariance(whole_block(slopes, n_nodes), _pooled_block(slopes, n_nodes))


def _sinkhorn_log_partition(slopes: Float[Array, " t"], n_nodes: int) -> Array:
    n_items, pooled = len(slopes), _pooled_block(slopes, n_nodes)
    value = _sinkhorn.log_partition(pooled or whole_block(slopes, n_nodes))
    if n_items <= n_nodes:
        return value
    # Nodes too coarse for eta understate Z. It is never less than its largest term.
    if pooled is None or (counts := pooled.counts) is None:
        places = jnp.arange(n_items, dtype=slopes.dtype) - (n_items - 1) / 2
        return jnp.maximum(value, matmul(jnp.sort(slopes), places))
    return jnp.maximum(value, matmul(pooled.slopes, counts * (jnp.cumsum(counts) - (counts + n_items) / 2)))


@partial(jax.jit, static_argnames="scheme")
def log_normalizer(eta: Float[Array, "... t"], scheme: Scheme) -> Float[Array, "..."]:
    """log Z(eta)."""
    if scheme.normalizer == "sphere":
        return _sphere.log_partition(eta.shape[-1], (centre(eta) ** 2).sum(-1))
    if scheme.normalizer == "exact":
        return _exact.log_partition(slopes_of(eta))
    solve = partial(_sinkhorn_log_partition, n_nodes=scheme.nodes)
    return jnp.vectorize(solve, signature="(t)->()")(slopes_of(eta))


def large_block(slopes: Float[Array, " t"], blocks: Blocks, number: int) -> _sinkhorn.Block:
    """One of a row's largest blocks, or the dummy that stands in where the row has too few."""
    own = slice(None) if blocks.members is None else blocks.members[number]
    slopes, index = slopes[own], blocks.label[own]
    member = jnp.where(blocks.size[number] > 1, index == number, jnp.arange(len(slopes)) < 2)
    rule: Rule = jax.tree.map(lambda part: part[number], blocks.rules)
    return _sinkhorn.make_block(slopes, member, rule)


def _approximate_blocks(slopes: Float[Array, " t"], blocks: Blocks, scheme: Scheme) -> Array:
    values = _sphere.block_log_partitions(slopes, blocks)
    if blocks.rules is None:
        return values.sum()
    count = scheme.n_large
    solved = jax.vmap(lambda number: _sinkhorn.log_partition(large_block(slopes, blocks, number)))
    large = jnp.where(blocks.is_wide()[:count], solved(jnp.arange(count)), values[:count])
    return large.sum() + values[count:].sum()


def _exact_blocks(slopes: Float[Array, " t"], blocks: Blocks) -> Float[Array, " rows"]:
    is_member = blocks.label[:, None, :] == jnp.arange(blocks.size.shape[-1])[:, None]
    masks = (is_member << jnp.arange(len(slopes), dtype=jnp.int32)).sum(-1)
    return _exact.block_table(slopes)[masks].sum(-1)


def _exact_by_row(slopes: Float[Array, " t"], rows: Observations, unranked: str) -> Float[Array, " rows"]:
    first, last, blank = rows.places
    counted = ~blank if unranked == "unknown" else jnp.ones_like(blank)
    allowed = _exact.allowed_sets(jnp.where(blank, 0, first), jnp.where(blank, len(slopes) + 1, last), counted)
    return _exact.restricted_log_partition(slopes, allowed)


@partial(jax.jit, static_argnames="scheme")
def log_remainders(eta: Float[Array, " t"], rows: Observations, scheme: Scheme) -> Float[Array, " rows"]:
    """For each row, log Z(eta; compatible rankings) less ``eta . scores``. It is 0 for a complete row."""
    slopes = slopes_of(eta)
    if scheme.unranked == "unknown" and scheme.normalizer == "sphere":
        # The sphere has no form for a subset, so the compatible rankings are summed accurately.
        scheme = replace(scheme, normalizer=resolve_normalizer("auto", len(eta), "unknown"))
    if scheme.normalizer == "exact" and scheme.unranked in ("unknown", "gaps"):
        return _exact_by_row(slopes, rows, scheme.unranked) - matmul(rows.scores, eta)
    if scheme.unranked == "unknown":
        field = _subsets.field_of(slopes, scheme.nodes)
        return _subsets.log_probs(slopes, field, rows) + log_normalizer(eta, scheme)
    if not scheme.n_blocks:
        return jnp.zeros(len(rows.scores), eta.dtype)
    if scheme.normalizer == "exact":
        return _exact_blocks(slopes, rows.blocks)
    return jax.vmap(partial(_approximate_blocks, slopes, scheme=scheme))(rows.blocks)


def row_cost(n_items: int, scheme: Scheme) -> int:
    """Roughly the floats that one row's remainder holds in memory at once."""
    by_row = scheme.unranked in ("unknown", "gaps")
    if by_row and resolve_normalizer("auto", n_items, "unknown") == "exact" and scheme.normalizer == "sphere":
        return n_items << n_items
    if scheme.normalizer == "exact":
        return n_items << n_items if by_row else n_items * (1 + scheme.n_blocks)
    if scheme.unranked == "unknown":
        return n_items * (1 + scheme.n_ranked) * (4 if scheme.n_blocks or scheme.n_ranked > MOST_RANKED else 1)
    most = scheme.largest or n_items
    return 4 * (n_items + scheme.n_large * most * min(most, scheme.nodes))
