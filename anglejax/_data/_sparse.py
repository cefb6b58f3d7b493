"""Rankings of sparse scores, such as counts of genes, stored as the midranks of the items above each row's last tie."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, issparse, vstack

from anglejax._data._inputs import Name, as_names, check_size, listing, row_chunks, row_place
from anglejax._errors import InputError, warn


def is_anndata(x: Any) -> bool:
    """AnnData is known by its attributes, so that the package need not be installed."""
    return not isinstance(x, pd.DataFrame) and all(hasattr(x, name) for name in ("obs_names", "var_names", "X"))


def unpacked(x: Any, items: Any, weights: Any, judges: Any) -> tuple[Any, Any, pd.Index | None, Any, Any]:
    """The matrix, the items, the rows' labels, the weights and the judges, which an AnnData's `obs` may hold."""
    if not is_anndata(x):
        return x, items, None, weights, judges
    if x.X is None:
        raise InputError("The AnnData has no X. Pass one of its layers, with items=adata.var_names.")
    given = {"weights": weights, "judges": judges}
    for option, name in given.items():
        if isinstance(name, str):
            if name not in getattr(x, "obs", ()):
                raise InputError(f"The AnnData's obs has no column {name!r} for {option}=.")
            given[option] = x.obs[name]
    if items is None and len(repeated := pd.Index(x.var_names)[pd.Index(x.var_names).duplicated()]):
        raise InputError(f"The genes {listing(repeated.unique())} occur twice. Call adata.var_names_make_unique().")
    # A matrix that is backed by a file is read by slicing it.
    matrix = x.X if issparse(x.X) or isinstance(x.X, np.ndarray) else x.X[:]
    if not issparse(matrix) and (np.asarray(matrix) < 0).any():
        warn(
            "The AnnData's X has negative values, so its genes were probably scaled, which changes their order within "
            "each cell. Pass the counts, or any values that keep that order, such as adata.raw."
        )
    return matrix, x.var_names if items is None else items, pd.Index(x.obs_names), *given.values()


def from_scores(matrix: Any, items: Any, index: pd.Index | None) -> tuple[csr_array, tuple[Name, ...]]:
    """The stored form of a SciPy matrix whose highest score is best, and the items' names."""
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf":
        raise InputError("A sparse matrix of scores must hold real numbers, in a row for each judge.")
    n_rows, n_items = matrix.shape
    names = tuple(map(str, range(1, n_items + 1))) if items is None else as_names(items)
    if len(names) != n_items:
        turned = " Its rows may be the items: pass its transpose." * (len(names) == n_rows)
        raise InputError(f"There are {len(names):,} names in items= for the matrix's {n_items:,} columns.{turned}")
    check_size(n_rows, n_items, -(-matrix.nnz // max(n_rows, 1)))
    scores = csr_array(matrix, copy=True)
    scores.sum_duplicates()
    scores.eliminate_zeros()
    _check_values(scores, names, index)
    return vstack([_midranks(scores[rows]) for rows in row_chunks(n_rows, scores.nnz // n_rows)], "csr"), names


def _check_values(scores: csr_array, names: tuple[Name, ...], index: pd.Index | None) -> None:
    dense = "or pass a dense array, from .toarray()"
    faults = (
        (np.isnan, "NaN", f"A sparse matrix has no blanks. Replace them by 0, {dense}, with unranked=."),
        (np.isinf, "infinite", "Give finite numbers."),
        (np.signbit, "negative", f"The zeros must come last, so use counts that were not scaled or centred, {dense}."),
    )
    for is_faulty, kind, remedy in faults:
        if len(found := np.flatnonzero(is_faulty(scores.data))):
            row, item = np.searchsorted(scores.indptr, found[0], "right") - 1, names[scores.indices[found[0]]]
            raise InputError(
                f"In {row_place(index)(row)}, the score of item {item!r} is {kind} ({len(found):,} in all). {remedy}"
            )


def _midranks(scores: csr_array) -> csr_array:
    """Of some rows of positive scores."""
    counts = np.diff(scores.indptr)
    rows, levels = np.arange(len(counts)).repeat(counts), np.unique(scores.data, return_inverse=True)[1]
    keys = rows * (scores.nnz + 1) - levels
    order = np.argsort(keys)
    starts = np.flatnonzero(np.diff(keys[order], prepend=-scores.nnz - 1))
    sizes = np.diff(starts, append=scores.nnz)
    ends = starts + sizes - scores.indptr[rows[starts]]
    midranks = np.empty(scores.nnz, np.float32)
    # A row without zeros has its lowest scores as its last tie.
    midranks[order] = np.where(ends == scores.shape[1], 0, ends - (sizes - 1) / 2).repeat(sizes)
    ranks = csr_array((midranks, scores.indices, scores.indptr), scores.shape)
    ranks.eliminate_zeros()
    return ranks


def from_dense(ranks: np.ndarray) -> csr_array:
    """From midranks whose blanks, if any, come last."""

    def stored(own: np.ndarray) -> csr_array:
        last = np.nan_to_num(own.max(1, keepdims=True), nan=np.inf)
        rows, columns = np.nonzero(own < last)
        starts = np.searchsorted(rows, np.arange(len(own) + 1)).astype(np.int32)
        return csr_array((own[rows, columns].astype(np.float32), columns.astype(np.int32), starts), own.shape)

    return vstack([stored(ranks[rows]) for rows in row_chunks(*ranks.shape)], "csr")


def to_dense(ranks: csr_array) -> np.ndarray:
    dense = ranks.toarray().astype(float)
    return np.where(dense > 0, dense, (np.diff(ranks.indptr)[:, None] + 1 + ranks.shape[1]) / 2)


def renumbered(ranks: csr_array, new_columns: np.ndarray) -> csr_array:
    """The same rankings when item i becomes item `new_columns[i]`."""
    moved = csr_array((ranks.data.copy(), new_columns.astype(np.int32)[ranks.indices], ranks.indptr), ranks.shape)
    moved.sort_indices()
    return moved


def count_tied_rows(ranks: csr_array) -> int:
    """Only a row that lists all the items but one can be free of ties, and any tie lowers its sum of squares."""
    count = ranks.shape[1] - 1
    squares = ranks[np.flatnonzero(np.diff(ranks.indptr) == count)].astype(float).power(2).sum(1)
    return ranks.shape[0] - int((squares == count * (count + 1) * (2 * count + 1) / 6).sum())
