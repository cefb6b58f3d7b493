"""Units from ranks that may be traced, and random minibatches of judges. Needs JAX."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from anglejax._runtime import Array, scatter_sum, take
from anglejax.core import (
    Normalizer,
    Rows,
    Table,
    are_permutations,
    are_rankings,
    features_at,
    flattened,
    pattern_of,
    rank_scale,
)
from anglejax.inference._engine._data import Block, Incidence, Units
from anglejax.inference._engine._terms import Target
from anglejax.inference._weights import Weights


def fixed_block(
    ranks: Array,
    weights: Array,
    normalizer: Normalizer,
    n_terms: int,
    unranked: str | None,
    has_ties: bool,
    is_apart: bool,
) -> Block:
    """A unit for each row of `ranks`, with a weight of NaN if it is no ranking.

    If `is_apart`, each row has a pattern, and coefficients, of its own.
    """
    ranks, numbers = jax.lax.stop_gradient(ranks), np.arange(len(ranks))
    shaped = ranks[:, None] if is_apart else ranks
    if unranked is None and not has_ties:
        is_valid = are_permutations(ranks)
        rows = Rows(None, flattened(features_at(shaped, normalizer.n_items, n_terms)))
    else:
        is_valid, rows = are_rankings(ranks, unranked), normalizer.fixed_rows(shaped, unranked, n_terms, has_ties)
    if not has_ties and unranked == "unknown" and normalizer.name != "exact":  # Only these rows would misread a tie.
        is_valid &= ((pattern_of(ranks, unranked).size == 1) | jnp.isnan(ranks)).all(-1)
    rows = replace(rows, numbers=numbers[:, None] if is_apart else numbers)
    return Block(
        (rows,), Weights.of(jnp.where(is_valid, weights, jnp.nan), False), owners=(numbers,) if is_apart else None
    )


def cell_ranks(block: Block, table: Table) -> Table:
    """The ranks of a block's cells, in their order. Those beyond `table` are complete, and their scores give them."""
    n_items, beyond = table.n_items, (rows.scores for rows in block.chunks if rows.numbers.min() >= len(table))
    if scores := [own[..., :n_items].reshape(-1, n_items) for own in beyond]:  # type: ignore[index]
        complete = np.round(np.vstack(scores) * rank_scale(n_items) + (n_items + 1) / 2)
        table = replace(table, ranks=np.vstack([table.dense(), complete]), items=None)
    return table[np.concatenate([rows.numbers.ravel() for rows in block.chunks])]


def _dense(table: Table, rows: Array) -> Array:
    """``table[rows].dense()``, traced."""
    if table.items is None:
        return table.ranks[rows]
    ranks = scatter_sum(jnp.nan_to_num(table.ranks[rows]), jnp.maximum(table.items[rows], 0), table.n_items)
    return jnp.where(ranks > 0, ranks, jnp.nan)


def minibatch(key: Array, target: Target, table: Table, has_ties: bool, most_cells: int, size: int) -> Target:
    """`size` judges drawn by their weights, with replacement, who together weigh as much as all the judges do.

    The target has one block, whose cells' ranks are in `table`. No unit has more than `most_cells` cells.
    """
    (block,), model = target.units.blocks, target.model
    units = jax.random.choice(key, len(block), (size,), p=block.weights.first / target.units.total_weight)
    cells, counts = units, jnp.ones(size, table.ranks.dtype)
    if (incidence := block.incidence) is not None:
        # Each judge gets the same number of cells. Those beyond a judge's own count for nothing.
        starts, ends = (jnp.searchsorted(incidence.units, units, side)[:, None] for side in ("left", "right"))
        entries = starts + jnp.arange(most_cells)
        cells = incidence.cells[jnp.minimum(entries, ends - 1)].ravel()
        counts = jnp.where(entries < ends, take(incidence.counts, jnp.minimum(entries, ends - 1)), 0).ravel()

    is_apart = block.owners is not None
    own = fixed_block(
        _dense(table, cells), counts, target.normalizer, model.n_terms, table.unranked, has_ties, is_apart
    )
    own = replace(
        own,
        weights=Weights.of(jnp.full(size, target.units.total_weight / size, counts.dtype), False),
        incidence=Incidence(np.arange(len(cells)) // most_cells, np.arange(len(cells)), counts, size, len(cells)),
        patterns=None if block.patterns is None else np.arange(size),
    )
    if block.owners is not None:
        by_chunk = zip(block.owners, block.chunks, strict=True)
        model = model.select(
            jnp.concatenate([jnp.repeat(owners, rows.numbers.shape[-1]) for owners, rows in by_chunk])[cells]
        )
    elif block.patterns is not None:
        model = model.select(block.patterns[units])
    return replace(target, model=model, units=Units.of_block(own), evidence=None)
