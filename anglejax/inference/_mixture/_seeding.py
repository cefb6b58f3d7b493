"""Starting partitions. The paper's equal responsibilities tend to empty a cluster."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from anglejax._runtime import Array, dot, namespace, select, substream, uniform
from anglejax.core import Table
from anglejax.inference._engine._data import Units
from anglejax.inference._loop import iterate
from anglejax.inference._observed import sparse_by_item

# Even restarts take up to this many of Lloyd's steps. Odd ones take one, since those steps lead to few partitions.
_LLOYD_STEPS = 8
# Each judge gives this share to the clusters evenly, so that none starts empty.
_SPILL = 1e-3
# The partitions are of a sample of at most this many judges, and this many ranks.
_MOST_JUDGES, _MOST_RANKS = 4096, 2**23


def partitions(source: Any, points: Array, weights: Array, n_clusters: int, restarts: int) -> Array:
    """Each restart's weights on (cluster, judge), from k-means++ (Arthur and Vassilvitskii 2007)."""
    xp, squares = namespace(points), dot(points, points)

    def distances(centres: Array) -> Array:
        products = (centres.reshape(-1, points.shape[1]) @ points.T).reshape(*centres.shape[:-1], -1)
        return xp.maximum(squares - 2 * products + dot(centres, centres)[..., None], 0)

    nearest, centres = xp.ones((restarts, len(points)), points.dtype), []
    for number in range(n_clusters):
        running = xp.cumsum(weights * (nearest + 1e-9), axis=1)
        chance = uniform(substream(source, number), (restarts, 1), points.dtype)
        centres.append(points[xp.argmax(running > chance * running[:, -1:], axis=1)])
        nearest = xp.minimum(nearest, distances(centres[-1])) if number else distances(centres[-1])

    def assigned(centres: Array) -> Array:
        members = xp.arange(n_clusters)[:, None] == distances(centres).argmin(1)[:, None]
        return weights * (members + _SPILL / n_clusters).astype(points.dtype) / (1 + _SPILL)

    def lloyd(shares: Array) -> tuple[Array, Array]:
        sums = (shares.reshape(-1, len(points)) @ points).reshape(restarts, n_clusters, -1)
        moved = select(xp.arange(restarts) % 2 == 0, assigned(sums / shares.sum(-1, keepdims=True)), shares)
        return moved, (moved == shares).all((1, 2))

    return iterate(lloyd, assigned(xp.stack(centres, axis=1)), _LLOYD_STEPS - 1, (restarts,)).value


class Sample(NamedTuple):
    """Judges as `points`, with their weights, the sums of their rows and their worths in complete rankings.

    A partial row stands at its expected ranking for eta = 0.
    """

    points: Array
    weights: Array
    sums: Array
    worths: Array

    def statistics(self, source: Any, n_clusters: int, restarts: int) -> tuple[Array, Array, Array]:
        """For each restart and cluster: its sum of standardised ranks, its size, and its worth. It may be traced."""
        shares = partitions(source, self.points, self.weights, n_clusters, restarts)
        totals = (shares.reshape(-1, len(self.sums)) @ self.sums).reshape(restarts, n_clusters, -1)
        return totals, shares.sum(-1), shares @ self.worths


def sample_of_judges(units: Units, table: Table, generator: np.random.Generator) -> Sample:
    """`table` holds the units' tied and incomplete rows."""
    n_items, neutral = table.n_items, sparse_by_item(table, table.neutral_scores())
    most = min(_MOST_JUDGES, max(256, _MOST_RANKS // n_items))

    def thinned(weights: np.ndarray, scores: Any, holds: csr_array | None = None) -> tuple[np.ndarray, ...]:
        """Some of the units, which are the rows of `scores` or else sums of them."""
        chances = np.minimum(1, most * weights / units.total_weight) if len(units) > most else np.ones(len(weights))
        kept = np.flatnonzero(generator.random(len(weights)) < chances)
        if isinstance(scores, np.ndarray):
            return weights[kept] / chances[kept], scores[kept, :n_items], np.ones(len(kept))
        holds = (eye_array(len(weights), format="csr") if holds is None else holds)[kept]
        return weights[kept] / chances[kept], (holds @ scores).toarray(), holds @ scores.multiply(scores).sum(1)

    parts, of_table, has_many_rows = [], np.zeros(len(table)), False
    for block in units:
        if block.incidence is not None:
            each = (
                neutral[rows.numbers] if rows.remainders else csr_array(rows.scores)[:, :n_items]
                for rows in block.chunks
            )
            parts.append(thinned(block.weights.first, vstack(list(each), "csr"), block.incidence.matrix))
            has_many_rows = True
        elif block.is_complete:
            parts.append(thinned(block.weights.first, block.chunks[0].scores))
        else:  # These are taken in the table's order, so that the starts do not depend on how it was cut into chunks.
            of_table[block.chunks[0].numbers] = block.weights.first
    if of_table.any():
        parts.append(thinned(of_table[of_table > 0], neutral[of_table > 0]))
    weights, sums, worths = map(np.concatenate, zip(*parts, strict=True))
    # A judge with many rows has a long sum, but only its direction says which cluster the judge is in.
    points = sums / np.maximum(np.sqrt(dot(sums, sums))[:, None], 1e-12) if has_many_rows else sums
    return Sample(points, weights, sums, worths)
