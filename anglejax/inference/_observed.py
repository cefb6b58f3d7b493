"""From `Rankings` to the distinct rows that the likelihood reads."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from anglejax._data import Rankings
from anglejax.core import (
    Normalizer,
    SparseSinkhorn,
    SparseTable,
    Table,
    compares_nothing,
    distinct_codes,
    distinct_rows,
    is_complete,
)

# Marking numbers off in a table is faster than sorting them until the table has about this many entries for each.
_MARKS_PER_NUMBER = 16


@dataclass(frozen=True)
class DistinctRows:
    """A data set's rows, split by what they need. A row that compares no two items is in neither part.

    Attributes:
        complete: The numbers of the rows that are complete and strict, and so need only their standardised ranks.
        table: The other rows, each distinct one once.
        incidence: Of shape (rows, distinct rows): how much of each distinct row a row is. A tied pairwise
            comparison is half a win for each item, and every other row is 1 of one distinct row.
    """

    complete: np.ndarray
    table: Table
    incidence: csr_array

    def compares_nothing(self) -> np.ndarray:
        is_empty = np.diff(self.incidence.indptr) == 0
        is_empty[self.complete] = False
        return is_empty


def distinct_rows_of(
    data: Rankings,
    order: np.ndarray | None = None,
    is_used: np.ndarray | None = None,
    normalizer: Normalizer | None = None,
) -> DistinctRows:
    """The rows that `is_used` marks, with the items taken in `order`, in a form that the `normalizer` reads."""
    is_used = np.ones(len(data), bool) if is_used is None else is_used
    if isinstance(normalizer, SparseSinkhorn) and (data.unranked == "last" or not data.has_blanks):
        return _sparse_rows(data, order, is_used)
    if data._is_pairs:
        return _distinct_wins(data, order, is_used)
    if data.unranked == "unknown" and data.has_blanks:
        return _distinct_subsets(data, order, is_used)
    ranks, is_whole = data.ranks, is_complete(data.ranks)
    others = np.flatnonzero(~is_whole & is_used)
    others = others[~compares_nothing(ranks[others], data.unranked)]
    rows, inverse = distinct_rows(ranks[others] if order is None else ranks[np.ix_(others, order)])
    table = Table(rows, data.n_items, data.unranked if np.isnan(rows).any() else None)
    incidence = csr_array((np.ones(len(others)), (others, inverse)), (len(data), len(rows)))
    return DistinctRows(np.flatnonzero(is_whole & is_used), table, incidence)


def _sparse_rows(data: Rankings, order: np.ndarray | None, is_used: np.ndarray) -> DistinctRows:
    """Rows of so many items seldom repeat, so each is taken as distinct."""
    ranks = data._without_last_ties()
    numbers = np.flatnonzero(is_used & (np.diff(ranks.indptr) > 0))
    ranks = ranks if len(numbers) == len(data) else ranks[numbers]
    if order is not None:
        ranks = csr_array((ranks.data.copy(), _renumbered(ranks.indices, order), ranks.indptr), ranks.shape)
        ranks.sort_indices()
    incidence = csr_array((np.ones(len(numbers)), (numbers, np.arange(len(numbers)))), (len(data), len(numbers)))
    return DistinctRows(numbers[:0], SparseTable(ranks, data.n_items, None), incidence)


def sparse_by_item(table: Table, values: np.ndarray) -> csr_array:
    """`values`, laid out as the table's ranks, with a column for each item."""
    if table.items is None:
        return csr_array(values)
    starts = np.arange(len(table) + 1) * values.shape[1]
    return csr_array((values.ravel(), table.items.clip(0).ravel(), starts), (len(table), table.n_items))


def worth_of(table: Table, weights: np.ndarray) -> float:
    """How many complete rankings hold as much information at eta = 0 as the table's rows do under these weights."""
    return float(weights @ table.worths())


def _renumbered(items: np.ndarray, order: np.ndarray | None) -> np.ndarray:
    """Each listed item's position in `order`. Padding stays -1."""
    return items if order is None else np.append(np.argsort(order), -1).astype(np.int32).take(items)


def _distinct_subsets(data: Rankings, order: np.ndarray | None, is_used: np.ndarray) -> DistinctRows:
    items, ranks = data._listed()
    numbers = np.flatnonzero(is_used & ~compares_nothing(ranks, "unknown"))
    items, ranks = _renumbered(items[numbers], order), ranks[numbers]
    first, inverse = distinct_codes(np.hstack([items + 1, np.fmax(2 * ranks, 0)], dtype=np.uint16, casting="unsafe"))
    table = Table(ranks[first].astype(float), data.n_items, "unknown", items[first])
    incidence = csr_array((np.ones(len(numbers)), (numbers, inverse)), (len(data), len(first)))
    return DistinctRows(numbers[:0], table, incidence)


def distinct_numbers(numbers: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values of whole numbers below `limit`, and which of them each is."""
    if limit > _MARKS_PER_NUMBER * len(numbers):
        return np.unique(numbers, return_inverse=True)
    is_present = np.zeros(limit, bool)
    is_present[numbers] = True
    return np.flatnonzero(is_present), (np.cumsum(is_present, dtype=np.int32) - 1).take(numbers)


def _distinct_wins(data: Rankings, order: np.ndarray | None, is_used: np.ndarray) -> DistinctRows:
    """Pairs, as the cells of the table of wins that they fall in. A tie falls half in each of two."""
    (items, ranks), n_items = data._listed(), np.int64(data.n_items)
    items, is_tied = _renumbered(items, order), ranks[:, 0] == ranks[:, 1]
    lengths = is_used * (1 + is_tied.astype(np.int8))
    starts = np.append(0, np.cumsum(lengths, dtype=np.int64))
    cells, shares = np.repeat(items[:, 0] * n_items + items[:, 1], lengths), np.ones(starts[-1])
    tied = np.flatnonzero(is_tied & is_used)
    cells[starts[tied] + 1] = items[tied, 1] * n_items + items[tied, 0]
    shares[starts[tied]] = shares[starts[tied] + 1] = 0.5
    cells, inverse = distinct_numbers(cells, data.n_items**2)
    pairs = np.column_stack(np.divmod(cells, n_items)).astype(np.int32)
    table = Table(np.tile([1.0, 2.0], (len(pairs), 1)), data.n_items, "unknown", pairs)
    incidence = csr_array((shares, inverse, starts), (len(data), len(pairs)))
    incidence.sort_indices()
    return DistinctRows(tied[:0], table, incidence)
