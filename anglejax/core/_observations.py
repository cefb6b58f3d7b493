"""Rows of ranks, with their blanks and ties, in the form that the likelihoods read."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from anglejax.core._batching import batched_map
from anglejax.core._nodes import Rule, partial_rule
from anglejax.core._scale import standardize
from anglejax.core._scheme import Scheme

WIDE_BLOCK = 4


class Places(NamedTuple):
    """The first and last place of each item's tie, from 1, and whether the item is blank."""

    first: Int[Array, "... t"]
    last: Int[Array, "... t"]
    blank: Bool[Array, "... t"]


class Blocks(NamedTuple):
    """A row's blocks of two or more items whose order is not known, widest first.

    `label` is each item's block, or `n_blocks` if it has none. `spread` is the sum of squares of a block's
    centred positions. The widest have `rules`, and where blocks are much smaller than the row, `members`
    lists their items first.
    """

    label: Int[Array, "... t"]
    size: Float[Array, "... blocks"]
    spread: Float[Array, "... blocks"]
    rules: Rule | None
    members: Int[Array, "... large most"] | None = None

    def is_wide(self) -> Bool[Array, "... blocks"]:
        """Whether a Sinkhorn solve is more accurate than the sphere's formula, which is exact for pairs."""
        return (self.size > 2) & (self.spread >= WIDE_BLOCK * (WIDE_BLOCK**2 - 1) / 12)


class Observations(NamedTuple):
    """Rows of observations. log Z(compatible rankings) is ``eta . scores`` plus a remainder."""

    scores: Float[Array, "... t"]
    places: Places
    blocks: Blocks
    order: Int[Array, "... ranked"]


def places_of(ranks: Float[Array, " t"], unranked: str | None) -> tuple[Places, Int[Array, " t"]]:
    """One row's places, with the blanks as a last tie, and its items from best to worst."""
    n_items, blank = len(ranks), jnp.isnan(ranks)
    slots = jnp.arange(n_items, dtype=jnp.int32)
    keys, order = jax.lax.sort_key_val(jnp.where(blank, jnp.inf, ranks), slots)
    changes = keys[1:] != keys[:-1]
    first = jax.lax.cummax(jnp.where(jnp.append(True, changes), slots, 0)) + 1
    last = jax.lax.cummin(jnp.where(jnp.append(changes, True), slots, n_items), reverse=True) + 1
    if unranked == "gaps":
        moved = jnp.where(jnp.isinf(keys), 0, jnp.round(keys - (first + last) / 2)).astype(jnp.int32)
        first, last = first + moved, last + moved
    first, last = (jnp.zeros_like(slots).at[order].set(part, unique_indices=True) for part in (first, last))
    return Places(first, last, blank), order


def _subset_places(ranks: Float[Array, " t"], n_ranked: int) -> tuple[Places, Int[Array, " ranked"]]:
    """`places_of` for a row with at most `n_ranked` items, without sorting its blanks."""
    blank = jnp.isnan(ranks)
    chosen = jax.lax.top_k((~blank).astype(jnp.float32), n_ranked)[1]
    own, order = places_of(ranks[chosen], "unknown")
    blanks: tuple = ((~blank).sum(dtype=jnp.int32) + 1, len(ranks))
    first, last = (
        jnp.where(blank, of_blanks, jnp.zeros_like(chosen, shape=len(ranks)).at[chosen].set(part))
        for part, of_blanks in zip(own[:2], blanks, strict=True)
    )
    return Places(first, last, blank), chosen[order]


def free_places(places: Places) -> Bool[Array, " t"]:
    """The places that no ranked item holds."""
    marks = jnp.zeros(len(places.blank) + 1, jnp.int32)
    ranked = (~places.blank).astype(jnp.int32)
    return jnp.cumsum(marks.at[places.first - 1].add(ranked).at[places.last].add(-ranked))[:-1] == 0


def _observe_row(ranks: Float[Array, " t"], scheme: Scheme) -> Observations:
    n_items, dtype = len(ranks), ranks.dtype
    is_sparse = scheme.unranked == "unknown" and 0 < 4 * scheme.n_ranked <= n_items
    places, order = _subset_places(ranks, scheme.n_ranked) if is_sparse else places_of(ranks, scheme.unranked)
    positions = jnp.arange(1, n_items + 1, dtype=jnp.int32)
    size = (places.last - places.first + 1).astype(dtype)
    middle, spread = (places.first + places.last).astype(dtype) / 2, size * (size**2 - 1) / 12
    free = free_places(places)
    if scheme.unranked == "gaps":
        free_middle = (free * positions.astype(dtype)).sum() / jnp.maximum(free.sum(), 1)
        middle = jnp.where(places.blank, free_middle, middle)
        spread = jnp.where(places.blank, (free * (positions - free_middle) ** 2).sum(), spread)
    if scheme.unranked == "unknown":
        middle = jnp.full_like(middle, (n_items + 1) / 2)
        size = jnp.where(places.blank, 1, size)

    # A tie is named by its first place, and the blanks by 0, which no tie has.
    name = jnp.where(places.blank, 0, places.first)
    spreads = jnp.zeros(n_items + 1, dtype).at[name].set(jnp.where(size > 1, spread, 0))
    spreads, names = jax.lax.top_k(spreads, scheme.n_blocks)
    sizes = jnp.ones(n_items + 1, dtype).at[name].set(size)[names]
    numbers = jnp.where(sizes > 1, jnp.arange(scheme.n_blocks), scheme.n_blocks).astype(jnp.int32)
    index = jnp.full(n_items + 1, scheme.n_blocks, jnp.int32).at[names].set(numbers)[name]

    rules, members, most = None, None, scheme.largest or n_items
    if scheme.normalizer == "sinkhorn" and scheme.unranked != "unknown" and scheme.n_large:
        starts, counts = names[: scheme.n_large, None], sizes[: scheme.n_large, None]
        taken = jnp.where(starts == 0, free, (positions >= starts) & (positions < starts + counts))
        # A row with no such block solves a dummy one, whose value is discarded.
        taken = jnp.where(counts > 1, taken, positions <= 2)
        rules = jax.vmap(partial(partial_rule, most=most, n_nodes=scheme.nodes, dtype=dtype))(taken)
        if scheme.largest:
            members = jnp.argsort(index != jnp.arange(scheme.n_large)[:, None], stable=True)[:, :most]
    blocks = Blocks(index, sizes, spreads, rules, members)
    return Observations(standardize(middle), places, blocks, order[: scheme.n_ranked])


@partial(jax.jit, static_argnames="scheme")
def observe(ranks: Float[Array, "rows t"], scheme: Scheme) -> Observations:
    """Prepare rows of ranks once, so that the likelihood can be evaluated at many values of eta."""
    return batched_map(partial(_observe_row, scheme=scheme), jax.lax.stop_gradient(ranks), 256)
