"""The sparse likelihood: heavily tied rows of many items, at a cost that follows the items above each row's last tie.

A row's ties B fill known places. With P the balanced assignment of `_balancing`, the items' places are nearly
independent, so one solve serves every tie of every row:

    log P(row) ~ eta . (standardised midranks) + sum over ties of (log |B|! + sum over i in B of R[i, B]) + C - log Z,

    R[i, B] = log(the mean of P[i, place] over the places of B) - (the mean of log P[i, place] over them).

That is the likelihood of `_blocks` with the potentials of all the items in place of each tie's own. R is 0 for an item
that is not tied. It is tabulated for runs of the bins of `_panels`, and interpolated. An item with a run is a *cell*.
The last tie, which holds the zeros of a count matrix, is the sum over all the items less that over the others. Only in
that tie do the same items compete in row after row, and C is `Saddlepoint.correction` for them: see `_competition`.
docs/mathematics.md derives the gradient. Everything but `SparseTies.evaluate`'s gradients may be traced.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import vstack

from anglejax._runtime import (
    Array,
    cholesky,
    diagonal_matrix,
    dot,
    epsilon,
    inverse,
    is_jax,
    log_determinant,
    namespace,
)
from anglejax.core._panels import panels_of
from anglejax.core._remainder import Remainder
from anglejax.core._scale import centre, rank_scale, standardized
from anglejax.core._sinkhorn import Saddlepoint
from anglejax.core._sparse_map import SparseMap
from anglejax.core._wide_gaps import WidenedSaddlepoint

# The Gaussian density of a count at its mean passes 1 below this variance, so each cut is given at least this much.
_LEAST_VARIANCE = 1 / (2 * math.pi)


@dataclass(frozen=True)
class SparseTies(Remainder):
    """log P(row), for coefficients of one term. `_sparse_table` builds it.

    Attributes:
        from_bins: Of shape (items x bins, cells). Its transpose averages each item's bins over each of its runs.
        from_logs: Of shape (2 items + runs, cells). Its transpose gives each cell's mean of log P from the three parts
            of that: eta times the run's mean place, the item's constant, and the run's mean potential.
        runs: Of shape (runs, nodes): the nodes' shares of each run.
        to_items: Of shape (items, cells). It adds up each item's cells.
        to_rows: For one piece of the rows after another, of shape (rows, cells): the weights of the interpolation.
        last_nodes, last_cells, last_weights: For the runs that last ties use: 1 for their nodes, (runs, nodes), every
            item's cell, (runs, items), and their weights in each row's last tie, (runs, rows).
        scores: Of shape (rows, items): the standardised midranks, less that of the row's last tie.
        log_counts: For each row, the log of the number of rankings that agree with it.
        n_seen: How many nodes lie above a typical row's last tie.
    """

    from_bins: SparseMap
    from_logs: SparseMap
    runs: Array
    to_items: SparseMap
    to_rows: tuple[SparseMap, ...]
    last_nodes: Array
    last_cells: Array
    last_weights: Array
    scores: SparseMap
    log_counts: Array
    n_seen: int
    fineness: int

    def counts(self, weights: Array) -> Array:
        """Each cell's weight in the sum of the rows with these `weights`, of shape (components, rows)."""
        pieces = zip(self.to_rows, np.cumsum([piece.n_rows for piece in self.to_rows]), strict=True)
        counts: Array = sum(piece.transposed_times(weights[:, end - piece.n_rows : end]) for piece, end in pieces)
        of_last = (weights @ self.last_weights.T)[..., None]
        if is_jax(counts):
            return counts.at[:, self.last_cells].add(of_last)
        counts[:, self.last_cells] += of_last
        return counts

    def gradients(self, etas: Array, weights: Array) -> Array:
        """Those of the rows' weighted sums, without the cost of their values."""
        return SummedTies(SolvedTies(self, etas), weights, self.counts(weights)).gradient()

    def cells(self, n_nodes: int) -> int:
        return len(self.scores.rows) + 4 * self.from_bins.n_rows

    def evaluate(self, coefficients: Array, n_nodes: int, with_gradients: bool) -> tuple[Array, Array | None]:
        batch, etas = coefficients.shape[:-2], coefficients.reshape(-1, coefficients.shape[-1])
        solved = SolvedTies(self, etas)
        values = solved.log_probs().reshape(*batch, -1)
        return values, solved.row_gradients().reshape(*values.shape, 1, -1) if with_gradients else None

    def weighted(self, coefficients: Array, n_nodes: int, weights: Array) -> tuple[Array, Array]:
        xp, n_items = namespace(coefficients), coefficients.shape[-1]
        batch = np.broadcast_shapes(coefficients.shape[:-2], weights.shape[:-1])
        solved = SolvedTies(self, xp.broadcast_to(coefficients, (*batch, 1, n_items)).reshape(-1, n_items))
        weights = xp.broadcast_to(weights, (*batch, weights.shape[-1])).reshape(-1, weights.shape[-1])
        sums = SummedTies(solved, weights, self.counts(weights))
        return solved.log_probs().reshape(*batch, -1), sums.gradient().reshape(*batch, 1, n_items)


def _competition(overlaps: Array, masses: Array, is_inside: Array) -> tuple[Array, Array]:
    """For runs of nodes: -1/2 log(det L / the sum of L's entries), and its derivative in the `overlaps`, P'P.

    L = diag(masses) - P'P, cut down to a run, is the covariance of the numbers of items that draw its nodes. The ratio
    is the determinant of their covariance given their sum, which is what a tie tells.
    """
    xp, count = namespace(overlaps), len(masses)
    steps = np.diff(np.eye(count), axis=0)
    whole = xp.diag(masses) - overlaps[..., None, :, :] + xp.asarray(_LEAST_VARIANCE * steps.T @ steps, masses.dtype)
    is_kept = is_inside[:, :, None] * is_inside[:, None, :]
    # The ridge serves a run of all the nodes, whose sum does not vary.
    laplacian = (whole + xp.diag(epsilon(masses) ** 0.5 * masses)) * is_kept
    regular, total = laplacian + diagonal_matrix(1 - is_inside), laplacian.sum((-2, -1))
    return (xp.log(total) - log_determinant(regular)) / 2, (inverse(regular) - 1 / total[..., None, None]) * is_kept / 2


class SolvedTies:
    """`SparseTies` at some `etas`, of shape (components, items).

    Attributes:
        chances, densities: P for each item and node, and P for one of the node's places.
        means, variances: Those of each item's standardised place under P.
        in_cells: Each cell's mean density.
    """

    def __init__(self, ties: SparseTies, etas: Array) -> None:
        xp, n_items, dtype = namespace(etas), etas.shape[-1], etas.dtype
        self.xp, self.ties, self.etas = xp, ties, centre(etas)
        nodes, self.masses, _, self.to_bins = (xp.asarray(part, dtype) for part in panels_of(n_items, ties.fineness))
        self.places = standardized(nodes, n_items)
        problem = self.etas[:, None], self.places[None], self.masses, xp.ones((1, n_items), dtype)
        self.partition = WidenedSaddlepoint(*problem, 1 / rank_scale(n_items))
        # log Z widens any wide gaps, and P is then solved again without that.
        self.plan = (Saddlepoint(*problem) if self.partition.gaps.size else self.partition.solved).assignment
        self.chances = self.plan.chances()[:, 0]
        self.densities, self.means = self.chances / self.masses, self.chances @ self.places
        # The floor's root is still a normal float, so a count over it cannot overflow.
        self.in_cells = self.cell_means(self.densities) + float(np.finfo(dtype).tiny) ** 0.75

    @cached_property
    def competition(self) -> tuple[Array, Array]:
        """C for each of the last ties' runs, which is 0 for equal chances, and its derivative in P'P."""
        masses, is_inside = self.masses, self.xp.asarray(self.ties.last_nodes, self.masses.dtype)
        values, in_overlaps = _competition(self.plan.overlaps[:, 0], masses, is_inside)
        return values - _competition(masses[:, None] * masses / masses.sum(), masses, is_inside)[0], in_overlaps

    def through_overlaps(self, in_overlaps: Array) -> Array:
        """Derivatives in P'P, (components, k, nodes, nodes), as derivatives in each item's log-weight for each node."""
        chances = self.chances[:, None]
        in_chances = chances @ (2 * in_overlaps)
        in_chances -= dot(in_chances, chances)[..., None]
        in_chances *= chances
        return in_chances

    @cached_property
    def variances(self) -> Array:
        return dot(self.chances, (self.places - self.means[..., None]) ** 2)

    def cell_means(self, by_node: Array) -> Array:
        """From (components, items, nodes) to (components, cells)."""
        return self.ties.from_bins.transposed_times((by_node @ self.to_bins).reshape(len(by_node), -1))

    def to_nodes(self, by_cell: Array) -> Array:
        """The transpose of `cell_means`."""
        by_bin = self.ties.from_bins.times(by_cell).reshape(-1, self.to_bins.shape[1])
        return (by_bin @ self.to_bins.T).reshape(*self.etas.shape, -1)

    def log_probs(self) -> Array:
        """Of shape (components, rows)."""
        xp, ties, plan = self.xp, self.ties, self.plan
        # P may underflow, so its log comes from the potentials.
        by_item = plan.kernel.log_sums + xp.log(plan.row_sums[:, 0] * self.etas.shape[-1])
        by_run = (plan.kernel.potentials + plan.shifts)[:, 0] @ ties.runs.T
        table = xp.log(self.in_cells)
        table -= ties.from_logs.transposed_times(xp.concatenate([self.etas, -by_item, by_run], axis=-1))
        values = xp.concatenate([piece.times(table) for piece in ties.to_rows], axis=-1)
        values += (table[:, ties.last_cells].sum(-1) + self.competition[0]) @ ties.last_weights
        values += ties.scores.times(self.etas)
        return values + (ties.log_counts - self.partition.log_partition())

    def through_potentials(self, gradients: Array) -> Array:
        """Gradients in the potentials, (components, rows, nodes), as gradients in eta, (components, rows, items).

        The potentials keep P balanced, so L dg = -sum_i Cov_i(taking each node, y) d eta_i, with L the Laplacian.
        """
        couplings = self.chances * (self.places - self.means[..., None])
        return -gradients @ inverse(self.plan.laplacian()[:, 0]) @ couplings.mT

    def row_gradients(self) -> np.ndarray:
        """Of shape (components, rows, items). NumPy only."""
        ties, items = self.ties, self.ties.to_items.rows
        runs = ties.from_logs.rows[2::3] - 2 * self.etas.shape[-1]
        to_rows = vstack([piece.matrix for piece in ties.to_rows], "csc")
        direct, in_potentials = [], []
        of_competition = self.through_overlaps(self.competition[1])
        for densities, in_cells, more in zip(self.densities, self.in_cells, of_competition, strict=True):
            # The derivative of R in W[i, node] is the chance of the node given the run, less its share of the run.
            in_nodes = densities[items]
            in_nodes *= 1 / in_cells[:, None]
            in_nodes -= 1
            in_nodes *= ties.runs[runs]
            in_own = in_nodes @ self.places
            by_item = (to_rows @ (ties.to_items.matrix * in_own).T).toarray()
            of_last = in_nodes[ties.last_cells] + more
            by_item += ties.last_weights.T @ (of_last @ self.places)
            direct.append(by_item)
            in_potentials.append(to_rows @ in_nodes + ties.last_weights.T @ of_last.sum(1))
        gradients = self.through_potentials(np.array(in_potentials))
        for part in (-self.partition.gradient()[:, 0], ties.scores.matrix.toarray(), direct):
            gradients += part
        return centre(gradients)


class SummedTies:
    """The derivatives of the weighted sum of `SolvedTies.log_probs`. `counts` are `SparseTies.counts`."""

    def __init__(self, solved: SolvedTies, weights: Array, counts: Array) -> None:
        self.solved, self.weights, self.counts, self.sizes = solved, weights, counts, weights.sum(-1, keepdims=True)
        # How often each item is expected at each node, given the ties.
        self.occupancy = solved.to_nodes(counts / solved.in_cells) * solved.densities

    def gradient(self) -> Array:
        """Of shape (components, items)."""
        solved, ties, n_items = self.solved, self.solved.ties, self.solved.etas.shape[-1]
        of_logs = ties.from_logs.times(self.counts)
        in_overlaps = solved.xp.einsum("gr,grjk->gjk", self.weights @ ties.last_weights.T, solved.competition[1])
        in_nodes = self.occupancy + solved.through_overlaps(in_overlaps[:, None])[:, 0]
        direct = in_nodes @ solved.places - of_logs[:, :n_items] + ties.scores.transposed_times(self.weights)
        in_potentials = in_nodes.sum(1) - of_logs[:, 2 * n_items :] @ ties.runs
        indirect = solved.through_potentials(in_potentials[:, None])[:, 0]
        return centre(direct + indirect - self.sizes * solved.partition.gradient()[:, 0, 0])

    def information(self) -> tuple[Array, Array, Array]:
        """The information, diag(d) - U U', as d and U, and the standard deviation of each item's standardised place.

        d is the variance of each item's place, less what the ties hide of it (Louis 1982). U takes away what the items'
        competition rules out. It is that of `Saddlepoint.covariance` for a typical row, whose last tie is one node.
        """
        solved, xp, n_seen = self.solved, self.solved.xp, self.solved.ties.n_seen
        deviations = solved.places - solved.means[..., None]
        given_run = solved.cell_means(solved.densities * deviations) / solved.in_cells
        hidden = dot(self.occupancy, deviations**2) - solved.ties.to_items.times(self.counts * given_run**2)
        diagonal = xp.maximum(self.sizes * solved.variances - hidden, 0)

        tiny, seen = float(np.finfo(diagonal.dtype).tiny), solved.chances[..., :n_seen]
        couplings = seen * deviations[..., :n_seen]
        typical = dot(couplings, deviations[..., :n_seen])
        typical += couplings.sum(-1) ** 2 / (solved.chances[..., n_seen:].sum(-1) + tiny)
        # The last tie's potential is pinned. The ridge keeps the Laplacian regular at cuts that nothing crosses.
        laplacian = diagonal_matrix(seen.sum(1) * (1 + epsilon(seen) ** 0.5)) - seen.mT @ seen
        scales = xp.sqrt(xp.minimum(diagonal / (typical + tiny), self.sizes))
        factor = scales[..., None] * (couplings @ inverse(cholesky(laplacian)).mT)
        return diagonal, factor, xp.sqrt(solved.variances)
