"""The start of a search under the sparse likelihood: a partition of the rows, and each part's eta. NumPy only."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2, vq
from scipy.sparse import csr_array

from anglejax._runtime import chunks, dot, n_threads, parallel_map, tick
from anglejax.core import SolvedTies, SparseTable, SparseTies, SummedTies, centre, rank_scale
from anglejax.inference._engine._data import Block
from anglejax.inference._mixture._sparse import SparseClusters

# The rows are partitioned by this many principal components, as is usual for cells. Those come from a few more random
# directions, and so many power iterations (Halko, Martinsson and Tropp 2011).
_COMPONENTS, _SPARE_DIRECTIONS, _POWER_ITERATIONS = 30, 10, 2
# The components and the centres are those of a sample of at most this many judges.
_MOST_JUDGES = 8192
_LLOYD_STEPS = 20
# So many Newton steps bring the first estimates near enough for the memberships to be let go.
_SETTLING_STEPS = 6


def _log_ranks(table: SparseTable, holds: csr_array | None) -> tuple[csr_array, np.ndarray]:
    """Each unit's logs of ranks, centred and of length 1, as a sparse matrix less a constant for each unit.

    An item's place varies in proportion to the place, so the logs vary about alike. Ranks themselves would let chance
    differences between a count of 0 and one of 1 drown the rest.
    """
    logs = table.with_values(np.log(table.last_midranks().repeat(table.n_listed()) / table.ranks.data))
    logs = logs if holds is None else csr_array(holds @ logs)
    means = logs.sum(1) / table.n_items
    scales = (logs.power(2).sum(1) - table.n_items * means**2) ** -0.5
    logs.data *= scales.repeat(np.diff(logs.indptr))
    return logs, means * scales


def _principal_axes(matrix: csr_array, offsets: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Those of the rows of ``matrix - offsets``, in columns."""
    count = min(_COMPONENTS + _SPARE_DIRECTIONS, *matrix.shape)
    axes = generator.standard_normal((matrix.shape[1], count))
    for _ in range(_POWER_ITERATIONS + 1):
        projected = centre((matrix @ axes - np.outer(offsets, axes.sum(0))).T).T
        axes = np.linalg.qr(matrix.T @ projected - offsets @ projected)[0]
    projected = centre((matrix @ axes - np.outer(offsets, axes.sum(0))).T)
    return axes @ np.linalg.eigh(projected @ projected.T)[1][:, -_COMPONENTS:]


def partition(table: SparseTable, block: Block, n_clusters: int, restarts: int, seed: int) -> np.ndarray:
    """Each unit's cluster, from the best of several runs of k-means++ on the principal components of the log ranks."""
    generator, weights = np.random.default_rng(seed), block.weights.first
    if n_clusters == 1:
        return np.zeros(len(weights), int)
    matrix, offsets = _log_ranks(table, None if block.incidence is None else block.incidence.matrix)
    sample = np.arange(len(weights))
    if len(weights) > _MOST_JUDGES or np.ptp(weights):
        sample = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(_MOST_JUDGES) + 0.5) / _MOST_JUDGES)
    axes = _principal_axes(matrix[sample], offsets[sample], generator)
    points = matrix @ axes - np.outer(offsets, axes.sum(0))

    def run() -> tuple[float, np.ndarray]:
        with warnings.catch_warnings(action="ignore"):  # A run with an empty cluster loses to the others.
            centres = kmeans2(points[sample], _spread_centres(points[sample], n_clusters, generator), _LLOYD_STEPS)[0]
        labels, distances = vq(points, centres)
        tick()
        return weights @ distances**2, labels

    return min((run() for _ in range(restarts)), key=lambda found: found[0])[1]


def _spread_centres(points: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """Greedy k-means++: each centre is the best of 2 + log(count) candidates (Arthur and Vassilvitskii 2007)."""
    squares, nearest, chosen = dot(points, points), np.full(len(points), np.inf), []
    for number in range(count):
        running = np.cumsum(nearest if number else np.ones(len(points)))
        candidates = np.searchsorted(running, running[-1] * generator.random(2 + int(np.log(count)) if number else 1))
        distances = (squares - 2 * points[candidates] @ points.T + squares[candidates, None]).clip(0)
        trials = np.minimum(nearest, distances)
        best = trials.sum(1).argmin()
        nearest = trials[best]
        chosen.append(candidates[best])
    return points[chosen]


def first_etas(table: SparseTable, weights: np.ndarray) -> np.ndarray:
    """Estimates by the method of moments, from each cluster's `weights` on the rows.

    An item's mean midrank changes with its eta at about the rate of the midrank's variance. So neighbours in the order
    of their means differ in eta by the difference of their means over that variance.
    """
    leads, sizes, n_items = table.leads(), weights.sum(1, keepdims=True) + 1, table.n_items
    means, squares, last = weights @ leads / sizes, weights @ leads.power(2) / sizes, -leads.sum(1) / n_items
    # The place of the last tie differs from row to row. That adds nothing to the variance of an item that is seldom
    # above it, but would to that of a leader, whose own midrank is therefore used.
    mean_last = (weights @ last)[:, None] / sizes
    own = squares + (2 * (weights * last) @ leads + (weights @ last**2)[:, None]) / sizes - (means + mean_last) ** 2
    is_leader = means < means.min(1, keepdims=True) / 2
    # One more row, of any order, keeps the variance of an item that was never listed above 0.
    variances = np.where(is_leader, own + rank_scale(n_items) ** -2, squares - means**2 + 1 / (n_items * sizes))
    order = np.argsort(means, axis=1, kind="stable")
    means, variances = (np.take_along_axis(part, order, 1) for part in (means, variances))
    gaps = np.diff(means) * 2 / (variances[:, 1:] + variances[:, :-1])
    return centre(np.take_along_axis(np.pad(gaps.cumsum(1), ((0, 0), (1, 0))), np.argsort(order, axis=1), 1))


def settled(model: SparseClusters, ties: SparseTies, etas: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`etas` after a few of EM's M steps under fixed `weights`. A rough eta would lose its cluster's members."""

    def of_some(clusters: slice) -> np.ndarray:
        own, counts = etas[clusters], ties.counts(weights[clusters])
        for _ in range(_SETTLING_STEPS):
            sums = SummedTies(SolvedTies(ties, own), weights[clusters], counts)
            gradient, covariance = model.newton(own, sums.gradient(), sums.information())
            step = covariance.times(gradient)
            own = own + np.where(np.isfinite(step).all(1, keepdims=True), step, 0)
        return own

    return np.concatenate(list(parallel_map(of_some, chunks(len(etas), -(-len(etas) // n_threads())))))
