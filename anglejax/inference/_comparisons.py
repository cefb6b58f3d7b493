"""The graph of who was compared with whom, which decides whether the likelihood has a maximum."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from anglejax.core import Table, standardized


def _components(sources: np.ndarray, targets: np.ndarray, n_items: int, connection: str) -> np.ndarray:
    """Each item's component, numbered from 0. Nodes from `n_items` up are not items."""
    size = max(n_items, sources.max(initial=0) + 1, targets.max(initial=0) + 1)
    graph = coo_array((np.ones(len(sources), bool), (sources, targets)), shape=(size, size))
    return np.unique(connected_components(graph, connection=connection)[1][:n_items], return_inverse=True)[1]


def comparison_groups(table: Table) -> np.ndarray:
    """For subset rankings, a number for each item that it shares with all that it met, directly or through others."""
    items: np.ndarray = table.listed().items  # type: ignore[assignment]
    is_ranked = items[:, 1:] >= 0
    return _components(items[:, :-1][is_ranked], items[:, 1:][is_ranked], table.n_items, "weak")


def _leading_sets(mean_scores: np.ndarray) -> np.ndarray:
    """Ranks with a tie for each run of items that always take the same places in some complete rankings.

    A set always comes first if and only if its mean ranks add up to those of the first places.
    """
    n_items, order = len(mean_scores), np.argsort(mean_scores)
    slack = np.cumsum(mean_scores[order] - standardized(np.arange(1.0, n_items + 1)))
    is_cut = slack[:-1] <= 4 * np.finfo(float).eps * n_items**0.5
    return np.append(0.0, np.cumsum(is_cut))[np.argsort(order)]


def separated_items(table: Table, complete_mean: np.ndarray | None, groups: np.ndarray | None = None) -> np.ndarray:
    """The items that never both beat and lose to the largest group, even through others (Ford 1957).

    With any such item the likelihood has no maximum. `complete_mean` is the mean standardised ranking of the complete
    rows, if there are any besides `table`. Given the `comparison_groups`, each of them is taken on its own.
    """
    n_items = table.n_items
    levels = None if complete_mean is None else _leading_sets(complete_mean)
    if levels is not None and not levels.any():
        return np.zeros(0, int)
    if table.unranked == "gaps":
        # A blank may lie anywhere that is free, so only an item fixed at an end is certain to run off.
        is_first, is_last = (table.ranks == 1).all(0), (table.ranks == n_items).all(0)
        if levels is not None:
            is_alone = np.bincount(levels.astype(int))[levels.astype(int)] == 1
            is_first, is_last = is_first & is_alone & (levels == 0), is_last & is_alone & (levels == levels.max())
        return np.flatnonzero(is_first | is_last)

    if table.items is not None:
        items, keys = table.items, table.ranks
    else:
        keys = np.fmin(table.ranks, np.inf) if table.unranked == "last" else table.ranks
        items = np.argsort(keys, axis=1)
        keys = np.take_along_axis(keys, items, axis=1)
    # Each row is a path: the items of a level lead to a node of its own, and that to the items of the next level.
    steps = np.cumsum(np.diff(keys, axis=1, prepend=keys[:, :1]) > 0, axis=1)
    hubs = n_items + steps + (keys.shape[1] + 1) * np.arange(len(keys))[:, None]
    items, hubs = items[~np.isnan(keys)], hubs[~np.isnan(keys)]
    sources, targets = np.append(items, hubs), np.append(hubs + 1, items)
    if levels is not None:
        # Among the complete rows, the items of a level all reach each other, and each level leads to the next.
        own, everyone = n_items + (keys.shape[1] + 1) * len(keys) + levels.astype(int), np.arange(n_items)
        sources, targets = (
            np.concatenate([sources, everyone, own, own]),
            np.concatenate([targets, own, everyone, own + 1]),
        )
    labels = _components(sources, targets, n_items, "strong")
    groups = np.zeros(n_items, int) if groups is None else groups
    largest = {group: np.bincount(labels[groups == group]).argmax() for group in np.unique(groups)}
    return np.flatnonzero(labels != [largest[group] for group in groups])
