"""Descriptive summaries. Each averages over the complete rankings that agree with a row."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from anglejax._data._inputs import as_names, listing, row_chunks
from anglejax._data._ranks import sorted_runs, tie_blanks_last
from anglejax._errors import InputError

if TYPE_CHECKING:
    from anglejax._data._rankings import Rankings

MAX_TABLE_ITEMS = 2_000


def mean_ranks(data: "Rankings") -> pd.Series:
    t = data.n_items
    total, weight = np.zeros(t), np.zeros(t)
    for items, ranks, weights in _listed_chunks(data):
        total += _sum_by_item(items, weights * ranks, t)
        weight += _sum_by_item(items, weights, t)
    for ranks, weights in _chunks(data):
        if data.unranked == "gaps":
            blank = np.isnan(ranks)
            free = t * (t + 1) / 2 - np.nansum(ranks, axis=1, keepdims=True)
            ranks = np.where(blank, free / np.maximum(blank.sum(axis=1, keepdims=True), 1), ranks)
        total += weights @ np.nan_to_num(ranks)
        weight += weights @ ~np.isnan(ranks)
    return pd.Series(_ratio(total, weight), index=_labels(data.items), name="mean_rank")


def position_table(data: "Rankings", items: Any) -> pd.DataFrame:
    t = data.n_items
    columns = _chosen(data, items)
    counts = np.zeros((len(columns), t))
    for listed, ranks, weights in _listed_chunks(data):
        chosen, (low, size) = _positions_among(columns, t)[listed], _places(ranks)
        for place in range(1, ranks.shape[1] + 1):
            covers = (low <= place) & (place < low + size)
            counts[:, place - 1] += _sum_by_item(chosen, covers * weights / size, len(columns))
    for ranks, weights in _chunks(data):
        low, size = _places(ranks)
        counts += _spread(low[:, columns], size[:, columns], weights, t)
        if data.unranked == "gaps":
            taken = _spread(low.T, size.T, np.ones(t), t)
            blank = np.isnan(ranks)
            share = weights / np.maximum(blank.sum(axis=1), 1)
            counts += (blank[:, columns].T * share) @ (taken < 0.5)
    shares = _ratio(counts, counts.sum(axis=1, keepdims=True))
    positions = pd.RangeIndex(1, t + 1, name="position")
    return pd.DataFrame(shares, index=_labels(data.items)[columns], columns=positions)


def first_choices(data: "Rankings") -> pd.Series:
    total = np.zeros(data.n_items)
    for items, ranks, weights in _listed_chunks(data):
        first = ranks == ranks[:, :1]
        total += _sum_by_item(items, first * weights / np.maximum(first.sum(axis=1, keepdims=True), 1), data.n_items)
    for ranks, weights in _chunks(data):
        low, _ = _places(ranks)
        first = low == 1
        if data.unranked == "gaps":
            first |= np.isnan(ranks) & ~first.any(axis=1, keepdims=True)
        total += (weights / np.maximum(first.sum(axis=1), 1)) @ first
    return pd.Series(_ratio(total, total.sum()), index=_labels(data.items), name="first_choice")


def pairwise(data: "Rankings", items: Any) -> pd.DataFrame:
    columns = _chosen(data, items)
    wins = np.zeros((len(columns), len(columns)))
    for listed, ranks, weights in _listed_chunks(data):
        _add_wins(wins, _positions_among(columns, data.n_items)[listed], ranks, weights, data._is_pairs)
    for ranks, weights in _chunks(data):
        if data.unranked == "gaps":
            best, worst = (bound[:, columns] for bound in _bounds_under_gaps(ranks))
        else:
            best = worst = ranks[:, columns]
        for i in range(len(columns)):
            rows = np.flatnonzero(~np.isnan(worst[:, i]))
            wins[i] += weights[rows] @ (worst[rows, i, None] < best[rows])
    labels = _labels(data.items)[columns]
    return pd.DataFrame(_ratio(wins, wins + wins.T), index=labels, columns=labels.rename("over"))


def _listed_chunks(data: "Rankings") -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Items, ranks and a column of weights, if the data are stored as lists; `_chunks` serves the others."""
    if data._is_sparse:
        items, ranks = data._listed()
        for chunk in row_chunks(*items.shape):
            yield items[chunk], ranks[chunk].astype(float), data.weights[chunk, None]


def _sum_by_item(items: np.ndarray, values: np.ndarray, n_items: int) -> np.ndarray:
    listed = items >= 0
    return np.bincount(items[listed], np.broadcast_to(values, items.shape)[listed], n_items)


def _positions_among(columns: np.ndarray, n_items: int) -> np.ndarray:
    """Each item's position among `columns`, or -1. A last entry of -1 keeps padding as padding."""
    positions = np.full(n_items + 1, -1)
    positions[columns] = np.arange(len(columns))
    return positions


def _add_wins(wins: np.ndarray, items: np.ndarray, ranks: np.ndarray, weights: np.ndarray, ties_count: bool) -> None:
    """Add the wins of each listed item over those after it. With `ties_count`, a tie is half a win for each."""
    for lag in range(1, items.shape[1]):
        ahead, behind = items[:, :-lag], items[:, lag:]
        both, tied = (ahead >= 0) & (behind >= 0), ranks[:, :-lag] == ranks[:, lag:]
        shares = np.broadcast_to(weights, both.shape)
        won, drawn = both & ~tied, both & tied & ties_count
        np.add.at(wins, (ahead[won], behind[won]), shares[won])
        np.add.at(wins, (ahead[drawn], behind[drawn]), shares[drawn] / 2)
        np.add.at(wins, (behind[drawn], ahead[drawn]), shares[drawn] / 2)


def _chunks(data: "Rankings") -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ranks and weights of the rows that rank something, with top-k lists made complete, if the data are dense."""
    if data._is_sparse:
        return
    for chunk in row_chunks(len(data), data.n_items):
        used = ~np.isnan(ranks := data._dense_rows(chunk)).all(axis=1)
        ranks = ranks[used]
        yield tie_blanks_last(ranks) if data.unranked == "last" else ranks, data.weights[chunk][used]


def _places(ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first place that each item's tie covers, and the number of places."""
    runs = sorted_runs(ranks)
    size = runs.unsort(runs.last - runs.first + 1)
    return ranks - (size - 1) / 2, size


def _spread(low: np.ndarray, size: np.ndarray, weights: np.ndarray, t: int) -> np.ndarray:
    """For each column, the weight at each place, when a tie shares a row's weight between its places."""
    row, column = np.nonzero(~np.isnan(low))
    start = column * (t + 1) + low[row, column].astype(int) - 1
    stop = start + size[row, column].astype(int)

    def running_sum(share: np.ndarray | None) -> np.ndarray:
        cells = low.shape[1] * (t + 1)
        steps = np.bincount(start, share, cells) - np.bincount(stop, share, cells)
        return steps.reshape(-1, t + 1).cumsum(axis=1)[:, :t]

    # Rounding in the running sum must not leave specks at places that nobody gave.
    return np.where(running_sum(None) > 0, running_sum(weights[row] / size[row, column]).clip(0), 0)


def _bounds_under_gaps(ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best and worst rank that each item can have: a blank lies among the free places."""
    t = ranks.shape[1]
    low, size = _places(ranks)
    free = _spread(low.T, size.T, np.ones(t), t) < 0.5
    first, last = free.argmax(axis=1) + 1, t - free[:, ::-1].argmax(axis=1)
    blank = np.isnan(ranks)
    return np.where(blank, first[:, None], ranks), np.where(blank, last[:, None], ranks)


def _chosen(data: "Rankings", items: Any) -> np.ndarray:
    names = data.items if items is None else as_names(items)
    if len(names) > MAX_TABLE_ITEMS:
        raise InputError(
            f"A table of {len(names):,} items is past the limit of {MAX_TABLE_ITEMS:,}. Choose some with "
            "items=, such as items=data.mean_ranks().nsmallest(20).index."
        )
    columns = pd.Index(list(map(str, data.items))).get_indexer(list(map(str, names)))
    if (columns < 0).any():
        unknown = [name for name, column in zip(names, columns, strict=True) if column < 0]
        raise InputError(f"Unknown items: {listing(unknown)}. Choose among {listing(data.items)}.")
    return columns


def _labels(items: tuple) -> pd.Index:
    return pd.Index(items, name="item")


def _ratio(top: np.ndarray, bottom: Any) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom > 0)
