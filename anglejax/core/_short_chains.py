"""The running sums of `_subsets`, several times faster, for short strict subsets in float64.

It sweeps over positions with all rows side by side, and reads P from one table. It cannot rescale as it goes,
so it relies on a floor under P whose powers up to `MOST_RANKED` stay in range.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from anglejax.core._scale import matmul

MOST_RANKED = 16
_FLOOR = 1e-18


def _sweep(slopes: Array, potentials: Array, order: Array, is_ranked: Array) -> tuple[Array, Array, Array, Array]:
    """The sums of all increasing draws, those before each position, and what the way back needs."""
    n_items = len(slopes)
    chances = jax.nn.softmax(slopes * jnp.arange(n_items, dtype=slopes.dtype)[:, None] + potentials[:, None], axis=0)
    table, items = jnp.pad(chances + _FLOOR, ((0, 0), (0, 1))), jnp.where(is_ranked, order, n_items).T

    def forward(sums: Array, column: Array) -> tuple[Array, Array]:
        entering = jnp.concatenate([jnp.ones_like(sums[:1]), sums[:-1]]) * column.at[items].get(mode="clip")
        return sums + entering, entering

    sums, entering = jax.lax.scan(forward, jnp.zeros(items.shape, slopes.dtype), table)
    is_last = jnp.arange(1, len(items) + 1)[:, None] == is_ranked.sum(1)
    return jnp.where(is_ranked[:, 0], (sums * is_last).sum(0), 1), entering, table, items


def scores(
    slopes: Float[Array, " t"], potentials: Float[Array, " t"], order: Int[Array, "n k"], is_ranked: Bool[Array, "n k"]
) -> tuple[Float[Array, " n"], Float[Array, "n t"], Float[Array, "n t"]]:
    """`log_increasing`, and each row's gradient in the slopes and in the potentials."""
    totals, entering, table, items = _sweep(slopes, potentials, order, is_ranked)
    positions = jnp.arange(len(slopes), dtype=slopes.dtype)
    is_last = jnp.arange(1, len(items) + 1)[:, None] == is_ranked.sum(1)

    def backward(state: tuple[Array, Array], given: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        (after, means), (column, entered, position) = state, given
        here, leaving = entered * after, column.at[items].get(mode="clip") * after
        after += jnp.concatenate([leaving[1:], jnp.zeros_like(leaving[:1])])
        return (after, means + position * here), sum(here[1:], here[0])

    start = (is_last / totals, jnp.zeros(items.shape, slopes.dtype))
    (_, means), occupancy = jax.lax.scan(backward, start, (table, entering, positions), reverse=True)
    slots, blank = (jnp.arange(len(order))[:, None], order), jnp.zeros(occupancy.T.shape, slopes.dtype)
    members, chances = blank.at[slots].add(is_ranked.astype(slopes.dtype)), table[:, :-1]
    by_slope = blank.at[slots].add(means.T) - members * matmul(positions, chances)
    return jnp.log(totals), by_slope, occupancy.T - matmul(members, chances.T)


@jax.custom_jvp
def log_increasing(
    slopes: Float[Array, " t"], potentials: Float[Array, " t"], order: Int[Array, "n k"], is_ranked: Bool[Array, "n k"]
) -> Float[Array, " n"]:
    """log P(independent draws of the ranked items' positions are increasing)."""
    return jnp.log(_sweep(slopes, potentials, order, is_ranked)[0])


@log_increasing.defjvp
def _log_increasing_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, by_slope, by_potential = scores(*primals)
    return value, matmul(by_slope, tangents[0]) + matmul(by_potential, tangents[1])
