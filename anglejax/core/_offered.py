"""The likelihood of the items offered: a subset ranking as a complete ranking of its own k items.

The r-th of k offered items is put at its expected place among all t, r (t + 1) / (k + 1), and the weights are
normalised over the k! orders. That is the angle-based model of k items with

    eta_offered = eta[offered] (t + 1) / (k + 1) sqrt(k (k^2 - 1) / (t (t^2 - 1))).

It is the full model at k = t and Bradley and Terry's (1952) at k = 2, and its cost does not depend on t.

A *task* is one set of offered items with the rows that one judge gave for it. Each task has parameters of its own, at
several points at once, so the arrays here have shape (k, tasks, points).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np

from anglejax._runtime import Array, chunks, dot, namespace
from anglejax.core._likelihood import remainder_terms
from anglejax.core._normalizers import Normalizer, normalizer_named
from anglejax.core._patterns import distinct_codes, distinct_rows, is_complete, pattern_of
from anglejax.core._rows import Rows
from anglejax.core._scale import rank_scale, standardized

# Up to this many items, one matrix product over all the orders is faster than the exact normaliser's recursion.
ENUMERATED_ITEMS = 5
# A chunk of tasks works through about this many floats at each point, so that its arrays stay near the cache.
_CHUNK_CELLS = 2**13
# The most rows of one task under the exact normaliser, whose table they share, and under Sinkhorn's.
_MOST_SHARING_ROWS, _MOST_SOLVED_ROWS = 1024, 8


def offered_scale(n_offered: int, n_items: int) -> float:
    """The factor from eta[offered] to the parameters of the model of the offered items."""
    return (n_items + 1) / (n_offered + 1) * rank_scale(n_offered) / rank_scale(n_items)


def log_odds_unit(n_items: int) -> float:
    """The gap in eta at which one item of a pair beats the other with log-odds of 1."""
    return 3 * rank_scale(n_items) / (n_items + 1)


@cache
def every_order(n_offered: int) -> np.ndarray:
    """All the rankings of a few items, of shape (k!, k)."""
    return np.array(list(permutations(range(1, n_offered + 1))), float)


@dataclass(frozen=True)
class Tasks(ABC):
    """Tasks that offer equally many items. These classes are pytrees.

    Attributes:
        items: Of shape (tasks, k).
        owners: The judge of each task.
        counts: How many rows each task has.
    """

    items: Array
    owners: Array
    counts: Array

    @abstractmethod
    def cells(self) -> int:
        """Roughly the size of the arrays that one point works through."""

    @abstractmethod
    def terms(self, etas: Array) -> tuple[Array, Array]:
        """Each task's log-likelihood at `etas`, which are eta_offered, and its gradient."""


def _log_sum_and_mean(orders: Array, etas: Array) -> tuple[Array, Array]:
    """The log of the sum of exp(eta . y) over the rows y of `orders`, and its gradient. `etas` has k rows."""
    if len(orders) == 1:
        return (orders @ etas)[0], orders.T
    xp, weights = namespace(etas), orders @ etas
    peaks = weights.max(0)
    weights -= peaks
    weights = xp.exp(weights)
    sums = xp.concatenate([xp.ones_like(orders[:, :1]), orders], axis=1).T @ weights
    return peaks + xp.log(sums[0]), sums[1:] / sums[0]


@dataclass(frozen=True)
class EnumeratedTasks(Tasks):
    """Tasks of one distinct row each. With the items listed best first, the same `compatible` orders serve them all."""

    compatible: Array

    def cells(self) -> int:
        return len(self.items) * len(every_order(self.items.shape[1])) // 4

    def terms(self, etas: Array) -> tuple[Array, Array]:
        # Single precision takes a third of the time, and errs far less than a quadrature over the points does.
        flat, every = etas.reshape(len(etas), -1).astype(np.float32), standardized(every_order(len(etas)))
        xp, counts = namespace(etas), self.counts[:, None]
        seen, total = (_log_sum_and_mean(xp.asarray(own, np.float32), flat) for own in (self.compatible, every))
        values, gradients = seen[0] - total[0], seen[1] - total[1]
        return counts * values.reshape(etas.shape[1:]), counts * gradients.reshape(etas.shape)


@dataclass(frozen=True)
class NormalizedTasks(Tasks):
    """Tasks whose rows share one normaliser of the offered items.

    Attributes:
        totals: Of shape (tasks, k): the sum of the rows' linear scores.
        rows: The tied and incomplete rows, of shape (tasks, rows), or None.
        weights: How often each of those was given.
    """

    totals: Array
    rows: Rows | None
    weights: Array | None
    normalizer: Normalizer

    def cells(self) -> int:
        by_row = 0 if self.rows is None else self.rows.cells(self.normalizer.n_nodes)
        return len(self.items) * (self.normalizer.cells() + by_row)

    def terms(self, etas: Array) -> tuple[Array, Array]:
        etas = etas.T
        log_z, means = self.normalizer.moments(etas)
        values, gradients = dot(self.totals, etas) - self.counts * log_z, self.totals - self.counts[:, None] * means
        if self.rows is not None:
            by_row, slopes = remainder_terms(self.normalizer.at(etas), etas, self.rows, self.weights)
            values, gradients = values + dot(by_row, self.weights), gradients + slopes
        return values.T, gradients.T


def tasks_of(
    items: np.ndarray,
    ranks: np.ndarray,
    unranked: str | None,
    owners: np.ndarray,
    counts: np.ndarray,
    to_compile: bool = False,
) -> Iterator[Tasks]:
    """Chunks of tasks, from rows that each give `ranks` to their k `items`. `to_compile` makes few chunks.

    `unranked` says what a blank among the offered items means.
    """
    is_small, most_cells = items.shape[1] <= ENUMERATED_ITEMS, np.inf if to_compile else _CHUNK_CELLS
    return (_enumerated if is_small else _normalized)(items, ranks, unranked, owners, counts, most_cells)


def _pieces(numbers: np.ndarray, size: float) -> list[np.ndarray]:
    return [numbers[part] for part in chunks(len(numbers), min(size, len(numbers)))]


def _enumerated(
    items: np.ndarray,
    ranks: np.ndarray,
    unranked: str | None,
    owners: np.ndarray,
    counts: np.ndarray,
    most_cells: float,
) -> Iterator[Tasks]:
    order, every = np.argsort(ranks, axis=1, kind="stable"), every_order(items.shape[1])
    items, (patterns, kinds) = np.take_along_axis(items, order, 1), distinct_rows(np.take_along_axis(ranks, order, 1))
    for kind, (first, last, blank, *_) in enumerate(zip(*pattern_of(patterns, unranked), strict=True)):
        compatible = standardized(every[(blank | (first <= every) & (every <= last)).all(1)])
        for own in _pieces(np.flatnonzero(kinds == kind), 4 * most_cells / len(every)):
            yield EnumeratedTasks(items[own], owners[own], counts[own], compatible)


def _normalized(
    items: np.ndarray,
    ranks: np.ndarray,
    unranked: str | None,
    owners: np.ndarray,
    counts: np.ndarray,
    most_cells: float,
) -> Iterator[Tasks]:
    """A judge's complete rankings of the same items become their sum, and the other rows follow in padded arrays."""
    order, normalizer = np.argsort(items, axis=1), normalizer_named("auto", items.shape[1], unranked)
    items, ranks = np.take_along_axis(items, order, 1), np.take_along_axis(ranks, order, 1)
    is_whole = is_complete(ranks)
    tasks = distinct_codes(np.column_stack([owners, is_whole, items]).astype(np.uint32))[1]
    slots = _places_within(tasks)
    is_shared = normalizer.name == "exact" and unranked != "gaps"
    turns, slots = np.divmod(slots * ~is_whole, _MOST_SHARING_ROWS if is_shared else _MOST_SOLVED_ROWS)
    first, tasks = distinct_codes(np.column_stack([tasks, turns]).astype(np.uint32))
    sizes = np.bincount(tasks, counts)
    # Widths are powers of two, so that few chunks hold all the tasks and at most half of each is padding.
    widths = np.where(is_whole[first], 0, 2 ** np.ceil(np.log2(np.bincount(tasks)))).astype(int)
    for width in np.unique(widths).tolist():
        chosen, members = np.flatnonzero(widths == width), np.flatnonzero(widths[tasks] == width)
        positions = np.searchsorted(chosen, tasks[members])
        if width:
            padded, weights = ranks[first[chosen], None].repeat(width, axis=1), np.zeros((len(chosen), width))
            padded[positions, slots[members]], weights[positions, slots[members]] = ranks[members], counts[members]
        else:
            totals = np.zeros((len(chosen), items.shape[1]))
            np.add.at(totals, positions, counts[members, None] * standardized(ranks[members]))
        cells = normalizer.cells() * (1 + (min(width, 1) if is_shared else width)) + width
        for own in _pieces(np.arange(len(chosen)), most_cells / cells):
            shared = items[first[chosen[own]]], owners[first[chosen[own]]], sizes[chosen[own]]
            if not width:
                yield NormalizedTasks(*shared, totals[own], None, None, normalizer)
                continue
            rows: Any = replace(normalizer.fixed_rows(padded[own], unranked), numbers=None)
            linear = np.einsum("nr,nrk->nk", weights[own], rows.scores)
            yield NormalizedTasks(*shared, linear, replace(rows, scores=None), weights[own], normalizer)


def _places_within(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many earlier entries are of its group."""
    order, places = np.argsort(groups, kind="stable"), np.empty(len(groups), int)
    places[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return places
