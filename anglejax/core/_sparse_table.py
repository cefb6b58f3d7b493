"""Rows that list only the items above their last tie, and the normaliser that reads them. NumPy only."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.special import gammaln

from anglejax._runtime import chunks
from anglejax.core._normalizers import Sinkhorn
from anglejax.core._panels import panels_of
from anglejax.core._rows import Rows, Table
from anglejax.core._scale import rank_scale, standardized
from anglejax.core._sparse import SparseTies
from anglejax.core._sparse_map import SparseMap

# The rows are laid out in pieces of about this many listed items, which bounds the temporary arrays.
_PIECE_ENTRIES = 2**19
# A chunk's gradients, a row of floats for each of its rows, number at most about this many.
_CHUNK_VALUES = 2**21


@dataclass(frozen=True)
class SparseTable(Table):
    """Rows without blanks. `ranks` is a `csr_array` of the midranks of the items above each row's last tie."""

    ranks: Any

    def __len__(self) -> int:
        return self.ranks.shape[0]

    def __getitem__(self, rows: Any) -> "SparseTable":
        return SparseTable(self.ranks[rows], self.n_items, None)

    def n_ranked(self) -> np.ndarray:
        return np.full(len(self), self.n_items)

    def n_listed(self) -> np.ndarray:
        return np.diff(self.ranks.indptr)

    def is_listed(self) -> csr_array:
        return self.ranks > 0

    def last_midranks(self) -> np.ndarray:
        return (self.n_listed() + 1 + self.n_items) / 2

    def with_values(self, values: np.ndarray) -> csr_array:
        """A matrix that has these `values` where the rows list an item."""
        return csr_array((values, self.ranks.indices, self.ranks.indptr), self.ranks.shape)

    def leads(self) -> csr_array:
        """The standardised midranks, less that of the row's last tie."""
        last = self.last_midranks().repeat(self.n_listed())
        return self.with_values((self.ranks.data - last) / rank_scale(self.n_items))

    def chunks(self) -> list[slice]:
        """Pieces of the rows whose gradients fit in memory."""
        return chunks(len(self), _CHUNK_VALUES / self.n_items)

    def times_listed(self, weights: np.ndarray) -> np.ndarray:
        """For each item, the weight of the rows that list it."""
        return np.sum([weights[own] @ self[own].is_listed() for own in self.chunks()], axis=0)

    def worths(self) -> np.ndarray:
        leads = self.leads()
        return leads.power(2).sum(1) - leads.sum(1) ** 2 / self.n_items

    def neutral_total(self, weights: np.ndarray) -> np.ndarray:
        total = weights @ self.leads()
        return total - total.mean(-1, keepdims=True)

    def dense(self) -> np.ndarray:
        ranks = self.ranks.toarray().astype(float)
        return np.where(ranks > 0, ranks, self.last_midranks()[:, None])


@dataclass(frozen=True)
class SparseSinkhorn(Sinkhorn):
    """`Sinkhorn`, with the likelihood of `_sparse` for a `SparseTable`. `fineness` is that of the panels."""

    fineness: int = 1

    def rows(self, table: Table, n_terms: int = 1, to_compile: bool = False) -> list[Rows]:
        """`to_compile` gives one chunk, which needs one solve for all the rows."""
        if not isinstance(table, SparseTable):
            return super().rows(table, n_terms, to_compile)
        parts = [slice(0, len(table))] if to_compile else table.chunks()
        return [Rows(np.arange(own.start, own.stop), None, (_sparse_ties(table[own], self.fineness),)) for own in parts]


def _runs(starts: np.ndarray, sizes: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Three runs of bins for each tie, coded as ``first * len(edges) + end``, and their weights in the tie's R.

    The weights interpolate linearly in the tie's two ends. R grows at first as the variance of the places does, so they
    are then scaled to give the tie its own variance.
    """
    numbers = np.arange(len(edges))
    start, end = np.interp(starts, edges, numbers), np.interp(starts + sizes, edges, numbers)
    first, last = np.floor(start).astype(np.int32), np.ceil(end).astype(np.int32)
    late, early = start - first, last - end
    # The square between the outer and the inner run is cut into two triangles, along the line of equal lengths.
    is_inner = late + early > 1
    firsts = np.column_stack([first + is_inner, first + 1, first]).clip(max=len(edges) - 1)
    ends = np.column_stack([last - is_inner, last, last - 1])
    weights = np.column_stack(
        [np.abs(1 - late - early), np.where(is_inner, 1 - early, late), np.where(is_inner, 1 - late, early)]
    )
    variances = ((edges[ends] - edges[firsts]).clip(1) ** 2 - 1) * (weights > 0)
    scales = (sizes.clip(1) ** 2.0 - 1) / np.maximum((weights * variances).sum(1), 1e-300)
    return firsts * np.int32(len(edges)) + ends, weights * (variances > 0) * scales[:, None]


class _Piece(NamedTuple):
    """Some rows: their weights on the codes ``item * len(edges)^2 + run``, and the runs of their last ties."""

    weights: csr_array
    last_runs: np.ndarray
    last_weights: np.ndarray
    log_counts: np.ndarray


def _piece(table: SparseTable, edges: np.ndarray) -> _Piece:
    n_rows, n_items, listed = len(table), table.n_items, table.n_listed()
    rows = np.arange(n_rows).repeat(listed)
    # The items of a tie share a row and a midrank, which is a whole number of halves.
    span = 2 * int(listed.max()) + 1
    keys = rows * span + (2 * table.ranks.data).astype(int)
    sizes = np.bincount(keys)
    ties = np.flatnonzero(sizes)
    tie_of, sizes = (np.cumsum(sizes > 0, dtype=np.int32) - 1)[keys], sizes[ties]
    runs, weights = _runs((ties % span - sizes - 1) / 2, sizes, edges)
    last_runs, last_weights = (own[:, :2] for own in _runs(listed, n_items - listed, edges))

    # Each listed item adds R of its own tie, and takes back what the sum over all items gave it for the last tie.
    runs, weights = np.hstack([runs, last_runs[ties // span]]), np.hstack([weights, -last_weights[ties // span]])
    codes = runs[tie_of] + (table.ranks.indices * np.int64(len(edges) ** 2))[:, None]
    entries = weights[tie_of].ravel(), codes.ravel(), table.ranks.indptr.astype(np.int64) * runs.shape[1]
    matrix = csr_array(entries, (n_rows, n_items * len(edges) ** 2))
    matrix.eliminate_zeros()
    log_counts = np.bincount(ties // span, gammaln(sizes + 1), n_rows) + gammaln(n_items - listed + 1)
    return _Piece(matrix, last_runs, last_weights, log_counts)


def _sparse_ties(table: SparseTable, fineness: int) -> SparseTies:
    n_items, panels = table.n_items, panels_of(table.n_items, fineness)
    edges, n_runs, n_bins = panels.edges, len(panels.edges) ** 2, len(panels.edges) - 1
    is_cell, pieces = np.zeros(n_items * n_runs, bool), []
    for rows in chunks(len(table), len(table) * _PIECE_ENTRIES / max(table.ranks.nnz, 1)):
        piece = _piece(table[rows], edges)
        is_cell[piece.weights.indices] = True
        codes = piece.weights.indices.astype(np.min_scalar_type(len(is_cell)))
        pieces.append(piece._replace(weights=(piece.weights.data.copy(), codes, piece.weights.indptr)))

    runs, weights, log_counts = (np.concatenate(part) for part in list(zip(*pieces, strict=True))[1:])
    last_runs = np.unique(runs[weights > 0])
    last_weights = ((runs == last_runs[:, None, None]) * weights).sum(-1)
    last_codes = last_runs[:, None] + np.arange(n_items) * n_runs
    is_cell[last_codes] = True
    cells, to_rows = np.flatnonzero(is_cell), []
    numbers = np.empty(len(is_cell), np.int32)
    numbers[cells] = np.arange(len(cells))
    while pieces:  # Each piece is let go as soon as it is laid out by columns.
        values, codes, starts = pieces.pop(0).weights
        shape = len(starts) - 1, len(cells)
        to_rows.append(SparseMap.of(csr_array((values, numbers[codes], starts.astype(np.int32)), shape)))

    items, firsts, ends = np.unravel_index(cells, (n_items, len(edges), len(edges)))
    lengths = ends - firsts
    starts = np.append(0, np.cumsum(lengths)).astype(np.int32)
    bins = np.arange(starts[-1]) - (starts[:-1] - firsts).repeat(lengths)
    shares = np.diff(edges)[bins] / (edges[ends] - edges[firsts]).repeat(lengths)
    by_item = np.ones(len(cells)), items.astype(np.int32), np.arange(len(cells) + 1, dtype=np.int32)
    n_seen = np.searchsorted(np.cumsum(panels.masses), np.median(table.n_listed())).clip(1, len(panels.nodes) - 1)
    codes, run_of = np.unique(cells % n_runs, return_inverse=True)
    is_inside = (np.arange(n_bins) >= codes[:, None] // len(edges)) & (np.arange(n_bins) < codes[:, None] % len(edges))
    runs = (is_inside * np.diff(edges) / (is_inside @ np.diff(edges))[:, None]) @ panels.to_bins.T
    parts = np.column_stack([(runs @ standardized(panels.nodes, n_items))[run_of], np.ones((len(cells), 2))])
    sources = np.column_stack([items, n_items + items, 2 * n_items + run_of]).astype(np.int32)
    return SparseTies(
        from_logs=SparseMap(parts.ravel(), sources.ravel(), 3 * by_item[2], 2 * n_items + len(runs)),
        runs=runs,
        from_bins=SparseMap(shares, (items.repeat(lengths) * n_bins + bins).astype(np.int32), starts, n_items * n_bins),
        to_items=SparseMap.of(csc_array(by_item, (n_items, len(cells)))),
        to_rows=tuple(to_rows),
        last_nodes=1.0 * (np.arange(n_bins) >= last_runs[:, None] // len(edges)),
        last_cells=numbers[last_codes],
        last_weights=last_weights,
        scores=SparseMap.of(table.leads()),
        log_counts=log_counts,
        n_seen=int(n_seen),
        fineness=fineness,
    )
