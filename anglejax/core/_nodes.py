"""Gauss rules that stand in for a long run of positions.

The first and last positions are always nodes. Without them an item that is always first would lie outside
the range of the rule, and its likelihood would have no bound.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from anglejax.core._scale import matmul

_PANEL_GROWTH = 4


class Rule(NamedTuple):
    """Ascending nodes, centred on their mean, and how many positions each stands for. Padding comes last."""

    nodes: Float[ArrayLike, "... m"]
    masses: Float[ArrayLike, "... m"]


def _gauss(first: int, count: int, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule of `count` consecutive positions, from the discrete Chebyshev recurrence."""
    if count <= n_nodes:
        return first + np.arange(count, dtype=float), np.ones(count)
    degree = np.arange(1.0, n_nodes)
    coupling = np.sqrt(degree**2 * (count**2 - degree**2) / (16 * degree**2 - 4))
    nodes, vectors = np.linalg.eigh(np.diag(coupling, -1))
    return first + (count - 1) / 2 + nodes, count * vectors[0] ** 2


@cache
def whole_rule(n_items: int, n_nodes: int) -> Rule:
    """A rule for all the positions, with growing panels at the ends, where extreme items barely move."""
    if n_items <= n_nodes:
        pieces = [_gauss(0, n_items, n_items)]
    else:
        widths = [1]
        while widths[-1] * _PANEL_GROWTH < 4 * n_items / n_nodes**2:
            widths.append(widths[-1] * _PANEL_GROWTH)
        counts = [*widths, n_items - 2 * sum(widths), *reversed(widths)]
        orders = [3] * len(widths) + [n_nodes - 2] + [3] * len(widths)
        firsts = np.cumsum([0, *counts[:-1]])
        pieces = [_gauss(*piece) for piece in zip(firsts, counts, orders, strict=True)]
    nodes, masses = map(np.concatenate, zip(*pieces, strict=True))
    return Rule(nodes - (n_items - 1) / 2, masses)


def partial_rule(taken: Bool[Array, " t"], most: int, n_nodes: int, dtype: jnp.dtype) -> Rule:
    """A rule for any set of at most `most` positions. A set of at most `n_nodes` is its own rule."""
    n_items, count, n_nodes = len(taken), taken.sum(), min(n_nodes, most)
    positions = jnp.arange(n_items, dtype=dtype)
    positions -= jnp.where(taken, positions, 0).sum() / jnp.maximum(count, 1)
    listed = positions[jnp.argsort(~taken, stable=True)]
    is_used = jnp.arange(n_nodes) < count
    own = Rule(jnp.where(is_used, listed[:n_nodes], 0), is_used.astype(dtype))
    if most == n_nodes:
        return own
    first, last = listed[0], listed[count - 1]
    inner = jnp.where(count > n_nodes, taken & (positions > first) & (positions < last), True).astype(dtype)
    nodes, shares = _lanczos_rule(positions, inner, n_nodes - 2)
    one = jnp.ones(1, dtype)
    gauss = Rule(jnp.concatenate([first[None], nodes, last[None]]), jnp.concatenate([one, shares * inner.sum(), one]))
    return jax.tree.map(lambda large, small: jnp.where(count > n_nodes, large, small), gauss, own)


def _lanczos_rule(points: Array, masses: Array, n_nodes: int) -> tuple[Array, Array]:
    def extend(index: Array, basis: Array) -> Array:
        vector = points * basis[index - 1]
        for _ in range(2):  # Once is not enough to stay orthogonal when few points are left over.
            vector -= matmul(matmul(basis, vector), basis)
        return basis.at[index].set(vector / jnp.linalg.norm(vector))

    basis = jnp.zeros((n_nodes, len(points)), points.dtype).at[0].set(jnp.sqrt(masses / masses.sum()))
    basis = jax.lax.fori_loop(1, n_nodes, extend, basis)
    nodes, vectors = jnp.linalg.eigh(matmul(basis * points, basis.T))
    return nodes, vectors[0] ** 2
