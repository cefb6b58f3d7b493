"""The exact normaliser, by a recursion over the set of items that fill the first places.

A ranking is a chain of growing sets A_1, ..., A_t, and with centred slopes a its weight is the product of
exp(-a(A_j)). Summing over chains takes t 2^(t-1) additions of positive terms.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from anglejax.core._scale import matmul

# Finite, so that sums and gradients over refused sets stay free of NaN.
_REFUSED = -1e30


class _Lattice(NamedTuple):
    """The subsets of t items as bit masks, sorted by size. Reversing the order complements every set."""

    masks: np.ndarray
    sizes: np.ndarray
    place_of_mask: np.ndarray
    parents: tuple[np.ndarray, ...]


@cache
def _lattice(n_items: int) -> _Lattice:
    sizes = np.bitwise_count(np.arange(2**n_items)).astype(np.int32)
    masks = np.argsort(sizes, kind="stable").astype(np.int32)
    place = np.argsort(masks).astype(np.int32)
    starts = np.searchsorted(sizes[masks], np.arange(n_items + 2))
    parents = []
    for size in range(1, n_items + 1):
        layer = masks[starts[size] : starts[size + 1]]
        members = np.nonzero(layer[:, None] >> np.arange(n_items, dtype=np.int32) & 1)[1].reshape(-1, size)
        parents.append((place[layer[:, None] ^ (1 << members)] - starts[size - 1]).astype(np.int32))
    return _Lattice(masks, sizes[masks], place, tuple(parents))


def _bits(n_items: int, dtype: jnp.dtype) -> np.ndarray:
    return (np.arange(2**n_items)[:, None] >> np.arange(n_items) & 1).astype(dtype)


def _take(values: Array, places: np.ndarray) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _set_sums(slopes: Float[Array, "t ..."]) -> Float[Array, "sets ..."]:
    """a(A) for every set, by bit mask."""
    low, high = (
        jnp.tensordot(_bits(len(half), slopes.dtype), half, 1, precision="highest")
        for half in jnp.split(slopes, [len(slopes) // 2])
    )
    return (high[:, None] + low[None]).reshape(-1, *slopes.shape[1:])


def _member_sums(values: Float[Array, "sets ..."], n_items: int) -> Float[Array, "t ..."]:
    """For each item, the sum of `values` over the sets that hold it."""
    n_low = n_items // 2
    table = values.reshape(-1, 2**n_low, *values.shape[1:])
    return jnp.concatenate(
        [
            jnp.tensordot(_bits(count, values.dtype).T, table.sum(axis), 1, precision="highest")
            for axis, count in enumerate((n_low, n_items - n_low))
        ]
    )


def _sweep(weights: Float[Array, "sets ..."], n_items: int, logs: bool) -> Float[Array, "sets ..."]:
    """For every set, the total weight of the chains that lead up to it, its own weight apart."""
    times: Callable[[Array, Array], Array] = jnp.add if logs else jnp.multiply
    layers, start = [jnp.full_like(weights[:1], 0 if logs else 1)], 0
    for parents in _lattice(n_items).parents:
        stop = start + len(layers[-1])
        gathered = _take(times(layers[-1], weights[start:stop]), parents)
        layers.append(_log_sum(gathered) if logs else gathered.sum(1))
        start = stop
    return jnp.concatenate(layers)


def _log_sum(values: Array) -> Array:
    peak = jax.lax.stop_gradient(values.max(1))
    return peak + jnp.log(jnp.exp(values - peak[:, None]).sum(1))


def _expected_ranks(occupancy: Float[Array, "sets ..."], n_items: int) -> Float[Array, "t ..."]:
    """Centred expected ranks, from the chance that the chain passes through each set."""
    return (n_items + 1) / 2 - _member_sums(_take(occupancy, _lattice(n_items).place_of_mask), n_items)


@jax.jit
def _moments(slopes: Float[Array, "... t"]) -> tuple[Float[Array, "..."], Float[Array, "... t"]]:
    """log Z and the centred expected ranks. The batch goes last, so that each gather moves whole rows."""
    n_items = slopes.shape[-1]
    lattice = _lattice(n_items)
    columns = slopes.reshape(-1, n_items).T
    # The likeliest sets are nested. With their weights scaled to 1, sums lie in [1, t!] and need no logs.
    least = jnp.cumsum(jnp.sort(jax.lax.stop_gradient(columns), axis=0), axis=0)
    least = jnp.concatenate([jnp.zeros_like(least[:1]), least])
    weights = jnp.exp(_take(least, lattice.sizes) - _take(_set_sums(columns), lattice.masks))
    both = _sweep(jnp.stack([weights, weights[::-1]], axis=1), n_items, logs=False)
    through = both[:, 0] * weights * both[::-1, 1]
    log_z = jnp.log(through[0]) - least.sum(0)
    ranks = _expected_ranks(through / through[0], n_items)
    return log_z.reshape(slopes.shape[:-1]), ranks.T.reshape(slopes.shape)


@jax.custom_jvp
def log_partition(slopes: Float[Array, "... t"]) -> Float[Array, "..."]:
    """log of the sum over rankings R of exp(slopes . R), for centred slopes."""
    return _moments(slopes)[0]


@log_partition.defjvp
def _log_partition_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, ranks = _moments(*primals)
    return value, (ranks * tangents[0]).sum(-1)


@jax.jit
def block_table(slopes: Float[Array, " t"]) -> Float[Array, " sets"]:
    """For every set of items, by bit mask, the log-normaliser of its orders on centred consecutive places."""
    n_items = len(slopes)
    lattice = _lattice(n_items)
    sums = _take(_set_sums(slopes), lattice.masks)
    table = _sweep(-sums, n_items, logs=True) + sums * ((lattice.sizes - 1) / 2).astype(slopes.dtype)
    return _take(table, lattice.place_of_mask)


def allowed_sets(
    first: Int[Array, "rows t"], last: Int[Array, "rows t"], counted: Bool[Array, "rows t"]
) -> Bool[Array, "rows sets"]:
    """The sets that may lead a ranking in which each item's place, among the counted items, is in a range."""
    n_items = first.shape[-1]
    masks = jnp.asarray(_lattice(n_items).masks)
    places = jnp.arange(n_items + 1)[:, None]

    def as_mask(flags: Array) -> Array:
        return (flags * (1 << jnp.arange(n_items, dtype=jnp.int32))).sum(-1, dtype=jnp.int32)

    filled = jax.lax.population_count(masks & as_mask(counted)[:, None])
    due = jnp.take_along_axis(as_mask(last[:, None] <= places), filled, axis=1)
    early = jnp.take_along_axis(as_mask(first[:, None] > places), filled, axis=1)
    return masks & (due | early) == due


@partial(jax.jit, static_argnames="with_ranks")
def _restricted(slopes: Array, allowed: Array, with_ranks: bool) -> tuple[Array, Array | None]:
    n_items = len(slopes)
    sums = _take(_set_sums(slopes), _lattice(n_items).masks)
    weights = jnp.where(allowed.T, -sums[:, None], _REFUSED)
    if not with_ranks:
        return _sweep(weights, n_items, logs=True)[-1] + weights[-1], None
    both = _sweep(jnp.stack([weights, weights[::-1]], axis=1), n_items, logs=True)
    through = both[:, 0] + weights + both[::-1, 1]
    return through[0], _expected_ranks(jnp.exp(through - through[0]), n_items).T


@jax.custom_jvp
def restricted_log_partition(slopes: Float[Array, " t"], allowed: Bool[Array, "rows sets"]) -> Float[Array, " rows"]:
    """`log_partition` over only the rankings whose leading sets are all allowed."""
    return _restricted(slopes, allowed, with_ranks=False)[0]


@restricted_log_partition.defjvp
def _restricted_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, ranks = _restricted(*primals, with_ranks=True)
    return value, matmul(ranks, tangents[0])
