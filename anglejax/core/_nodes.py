"""Gauss rules that stand in for a long run of places.

The weights are smooth in the place, so a sum over t places is a sum over far fewer Gauss nodes of the discrete
uniform distribution (Golub and Welsch 1969). The first and last places are always nodes. Without them an item that
is always first would lie outside the range of the rule, and its likelihood would have no bound.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from anglejax._runtime import Array, dot, eigh, namespace, repeat, select, take, times

# Near the ends, each panel of a long rule is this many times as wide as the last, and has this many nodes.
_PANEL_GROWTH, _PANEL_NODES = 4, 3


class Rule(NamedTuple):
    """Increasing nodes, on the scale of ranks, and how many places each stands for. Padding has mass 0 and is last."""

    nodes: Array
    masses: Array


def _gauss(first: int, count: int, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss rule of `count` consecutive places, from the recurrence of the discrete Chebyshev polynomials."""
    if count <= n_nodes:
        return first + np.arange(count, dtype=float), np.ones(count)
    degree = np.arange(1.0, n_nodes)
    coupling = np.sqrt(degree**2 * (count**2 - degree**2) / (16 * degree**2 - 4))
    nodes, vectors = np.linalg.eigh(np.diag(coupling, -1))
    return first + (count - 1) / 2 + nodes, count * vectors[0] ** 2


@cache
def consecutive_rule(count: int, n_nodes: int) -> Rule:
    """A rule for the ranks 1 to `count`, with growing panels at the ends, where extreme items barely move."""
    if count <= n_nodes:
        return Rule(*_gauss(1, count, count))
    # The outermost Gauss nodes lie about 4 count / n^2 apart, and the panels fill that gap.
    widths = [1]
    while widths[-1] * _PANEL_GROWTH < 4 * count / n_nodes**2:
        widths.append(widths[-1] * _PANEL_GROWTH)
    counts = [*widths, count - 2 * sum(widths), *reversed(widths)]
    orders = [_PANEL_NODES] * len(widths) + [n_nodes - 2] + [_PANEL_NODES] * len(widths)
    pieces = [_gauss(*piece) for piece in zip(np.cumsum([1, *counts[:-1]]), counts, orders, strict=True)]
    return Rule(*map(np.concatenate, zip(*pieces, strict=True)))


def rule_with_ends(count: int, n_nodes: int, head: int, tail: int) -> Rule:
    """`consecutive_rule` for all but the first `head` and the last `tail` ranks, which are nodes of their own."""
    nodes, masses = consecutive_rule(count - head - tail, n_nodes)
    ranks = np.arange(1.0, count + 1)
    return Rule(
        np.concatenate([ranks[:head], head + nodes, ranks[count - tail :]]),
        np.pad(masses, (head, tail), constant_values=1),
    )


def scattered_rule(ranks: Array, is_used: Array, n_nodes: int) -> Rule:
    """A rule for any increasing ranks, of shape (..., size), with the unused ones last. Few are their own rule."""
    xp, count = namespace(ranks), is_used.sum(-1, keepdims=True)
    own = Rule(ranks[..., :n_nodes], is_used[..., :n_nodes].astype(ranks.dtype))
    if ranks.shape[-1] <= n_nodes:
        return own
    is_long, slots = count > n_nodes, xp.arange(ranks.shape[-1])
    inner = xp.where(is_long, (slots > 0) & (slots < count - 1), True).astype(ranks.dtype)
    nodes, shares = _lanczos_rule(xp.where(is_long, ranks, slots), inner, n_nodes - 2)
    one = xp.ones_like(ranks[..., :1])
    gauss = Rule(
        xp.concatenate([ranks[..., :1], nodes, take(ranks, count - 1)], axis=-1),
        xp.concatenate([one, shares * inner.sum(-1, keepdims=True), one], axis=-1),
    )
    return select(is_long[..., 0], gauss, own)


def _lanczos_rule(points: Array, masses: Array, n_nodes: int) -> tuple[Array, Array]:
    """The Gauss rule of any discrete distribution, from its orthonormal polynomials (Gautschi 2004, section 2.2)."""
    xp = namespace(points)
    middle = points.mean(-1, keepdims=True)
    points, degrees = points - middle, xp.arange(n_nodes)[:, None]

    def extend(degree: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, vector = state
        for _ in range(2):  # Once is not enough to stay orthogonal when few points are left over.
            vector = vector - times(basis.mT, times(basis, vector))
        vector = vector / xp.sqrt(dot(vector, vector))[..., None]
        return xp.where(degrees == degree, vector[..., None, :], basis), points * vector

    empty = xp.zeros((*points.shape[:-1], n_nodes, points.shape[-1]), points.dtype)
    basis = repeat(n_nodes, extend, (empty, xp.sqrt(masses)))[0]
    nodes, vectors = eigh((basis * points[..., None, :]) @ basis.mT)
    return middle + nodes, vectors[..., 0, :] ** 2
