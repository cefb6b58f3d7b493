"""The independent units of a data set: its judges. Mixtures assign them to clusters, and the sandwich sums over them.

Without labels for the judges, each row is a unit, or as many units as its count. With labels, a unit is all the rows
of one label. A survey weight says how much of the population a unit stands for, not how many units there are.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from anglejax._data import Rankings, RankStream, judge_numbers
from anglejax._runtime import chunks, parallel_map, tick
from anglejax.core import (
    FactoredGradients,
    Normalizer,
    PairTable,
    Rows,
    Table,
    as_coefficients,
    compares_nothing,
    distinct_rows,
    features_at,
    flattened,
    log_probs_with_gradients,
    moments,
)
from anglejax.inference._observed import DistinctRows, distinct_numbers

# Units are worked through in pieces of about this many floats for each cluster.
_PIECE_CELLS = 2**17


def _informative(data: Rankings, weights: np.ndarray) -> np.ndarray:
    """`weights`, with 0 for the rows that every ranking agrees with. A tied pair is half a win for each item."""
    if data._is_pairs:
        return weights
    ranks = data._listed().ranks if data._is_sparse else data.ranks
    return np.where(compares_nothing(ranks, "unknown" if data._is_sparse else data.unranked), 0, weights)


def fitting_weights(data: Rankings) -> np.ndarray:
    """The rows' weights in the likelihood.

    Survey weights are scaled to add up to Kish's (1965) effective count of the rows that put some items in order.
    """
    if data.weight_kind != "survey":
        return data.weights
    weights = _informative(data, data.weights)
    if not weights.any():
        return weights
    weights = weights / weights.max()
    return weights * weights.sum() / (weights @ weights)


def judge_shares(data: Rankings, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For data with `judges`: each row's judge, how many times the judge gave it, and each judge's weight.

    A count repeats a row. A judge's survey weight is the mean of the rows'. Rows that say nothing are left out, and a
    judge with no other weighted row has weight 0.
    """
    judges, weights = judge_numbers(data.judges)[0], _informative(data, weights)  # type: ignore[arg-type]
    n_rows = np.bincount(judges, weights > 0)
    own = np.bincount(judges, weights) / np.maximum(n_rows, 1) if data.weight_kind == "survey" else np.sign(n_rows)
    return judges, weights / np.where(own > 0, own, 1)[judges], own


def effective_judges(data: Rankings) -> float:
    """The number of independent judges who said something, or Kish's effective number of them under survey weights."""
    weights = fitting_weights(data)
    if data.judges is None:
        return float(_informative(data, weights).sum())
    own = judge_shares(data, weights)[2]
    return float(own.sum() ** 2 / (own @ own))


class Weights(NamedTuple):
    """For each distinct unit, the sums of its copies' weights, of their squares and of their fourth powers."""

    first: np.ndarray
    second: np.ndarray
    fourth: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, is_survey: bool) -> "Weights":
        return cls(weights, weights**2, weights**4) if is_survey else cls(weights, weights, weights)

    def at(self, units: slice | np.ndarray) -> "Weights":
        return Weights(*(part[units] for part in self))


class CompleteUnits(NamedTuple):
    """Units that are one complete ranking each."""

    scores: np.ndarray
    weights: Weights


@dataclass(frozen=True)
class GeneralUnits:
    """Any other units, as sums of distinct rows.

    Attributes:
        incidence: Of shape (units, rows): how many times a unit gave each row. None if each row is a unit.
        neutral_scores: For starting a mixture: the rows' expected standardised ranks at eta = 0, on demand.
        mentions: The effective number of units that ranked each item.
    """

    chunks: Sequence[Rows]
    n_rows: int
    incidence: csr_array | None
    weights: Weights
    neutral_scores: Callable[[], csr_array]
    mentions: np.ndarray

    @property
    def pairs(self) -> PairTable | None:
        """The table that holds all the rows, if they are all pairwise comparisons of many items."""
        first = self.chunks[0].remainders
        return first[0] if len(self.chunks) == 1 and first and isinstance(first[0], PairTable) else None

    def pair_gradients(self, normalizer: Normalizer, eta: np.ndarray) -> Callable[[slice], FactoredGradients]:
        """For units of `pairs`: a function that gives the terms of some of them."""
        assert self.pairs is not None
        by_row = self.pairs.factored_gradients(as_coefficients(eta, normalizer.n_items), normalizer.n_nodes)
        incidence = self.incidence
        return by_row.at if incidence is None else lambda units: by_row.summed(incidence[units])

    def sizes(self, units: slice) -> np.ndarray:
        """How many rows each of some units has."""
        return np.ones_like(self.weights.first[units]) if self.incidence is None else self.incidence[units].sum(1)


class UnitTerms(NamedTuple):
    """For some units under each of G etas: log P, of shape (G, units), and its gradient, (G, units, parameters).

    `sizes` counts each unit's rows.
    """

    log_probs: np.ndarray
    gradients: np.ndarray
    weights: Weights
    sizes: np.ndarray


@dataclass(frozen=True)
class Units:
    """All the units. `complete` gives its pieces on demand, so that they may come from a disk.

    `effective_count` is the number of units, or Kish's effective number under survey weights.
    """

    n_items: int
    complete: Callable[[], Iterable[Callable[[], CompleteUnits]]]
    n_complete: int
    general: GeneralUnits | None
    total_weight: float
    effective_count: float

    def __len__(self) -> int:
        return self.n_complete + (0 if self.general is None else len(self.general.weights.first))

    def cells(self, normalizer: Normalizer) -> int:
        """Roughly the size of the arrays that one cluster's pass works through. Products count for little."""
        others = [] if self.general is None else self.general.chunks
        by_row = len(self) * (1 + self.n_items // 32)
        return normalizer.cells() + by_row + 2 * sum(rows.cells(normalizer.n_nodes) for rows in others)

    def in_memory(self) -> "Units":
        """The same units with their complete rankings standardised once, for many passes."""
        pieces = [piece() for piece in self.complete()]
        return replace(self, complete=lambda: (lambda own=own: own for own in pieces))  # type: ignore[misc]

    def map_terms(self, function: Callable[[UnitTerms], object], normalizer: Normalizer, etas: np.ndarray) -> Iterator:
        """`function` of the terms of each piece of units, in threads."""
        normalizer = normalizer.at(etas)
        log_z, means = moments(normalizer, etas)

        def of_complete(piece: Callable[[], CompleteUnits]) -> object:
            scores, weights = piece()
            log_probs = etas @ scores.T - log_z[:, None]
            return function(UnitTerms(log_probs, scores - means[:, None], weights, np.ones(len(scores))))

        for result in parallel_map(of_complete, self.complete()):
            tick()
            yield result
        if (general := self.general) is None:
            return

        if general.pairs is not None:
            each = [general.pair_gradients(normalizer, eta) for eta in etas]

            def of_pairs(units: slice) -> object:
                found = [terms(units) for terms in each]
                values, gradients = np.array([own.log_probs for own in found]), np.array([own.dense() for own in found])
                return function(UnitTerms(values, gradients, general.weights.at(units), general.sizes(units)))

            yield from parallel_map(of_pairs, chunks(len(general.weights.first), _PIECE_CELLS / etas.shape[1]))
            return

        def of_rows(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
            return log_probs_with_gradients(normalizer, etas, rows, log_z, means)

        if (incidence := general.incidence) is None:
            yield from parallel_map(
                lambda rows: function(
                    UnitTerms(*of_rows(rows), general.weights.at(rows.numbers), np.ones(len(rows.numbers)))
                ),
                general.chunks,
            )
            return
        # Each chunk of rows is added to its judges at once, so no array has a row for each answer.
        by_row, n_units = incidence.T.tocsr(), incidence.shape[0]
        values, gradients = np.zeros((n_units, len(etas))), np.zeros((n_units, etas.size))
        for rows, (own, slopes) in zip(general.chunks, parallel_map(of_rows, general.chunks), strict=True):
            part = by_row[rows.numbers]
            judges, columns = np.unique(part.indices, return_inverse=True)
            counts = csr_array((part.data, columns, part.indptr), (part.shape[0], len(judges))).T
            values[judges] += counts @ own.T
            gradients[judges] += counts @ slopes.swapaxes(0, 1).reshape(-1, etas.size)
            tick()

        def of_judges(units: slice) -> object:
            sums = gradients[units].reshape(-1, *etas.shape).swapaxes(0, 1)
            return function(UnitTerms(values[units].T, sums, general.weights.at(units), general.sizes(units)))

        yield from parallel_map(of_judges, chunks(incidence.shape[0], _PIECE_CELLS / etas.shape[1]))


def _scores(ranks: np.ndarray, order: np.ndarray, n_terms: int) -> np.ndarray:
    return flattened(features_at(np.take(ranks, order, axis=1).astype(float, copy=False), len(order), n_terms))


def stream_units(stream: RankStream, order: np.ndarray, n_terms: int = 1) -> Units:
    def piece(ranks: np.ndarray) -> Callable[[], CompleteUnits]:
        return lambda: CompleteUnits(_scores(ranks, order, n_terms), Weights.of(np.ones(len(ranks)), False))

    return Units(stream.n_items, lambda: map(piece, stream._chunks()), len(stream), None, len(stream), len(stream))


def sparse_by_item(table: Table, values: np.ndarray) -> csr_array:
    """`values`, laid out as the table's ranks, with a column for each item."""
    if table.items is None:
        return csr_array(values)
    starts = np.arange(len(table) + 1) * values.shape[1]
    return csr_array((values.ravel(), table.items.clip(0).ravel(), starts), (len(table), table.n_items))


def _mentions(is_ranked: csr_array, weights: Weights) -> np.ndarray:
    return (weights.first @ is_ranked) ** 2 / np.maximum(weights.second @ is_ranked, 1e-300)


def units_of(
    data: Rankings,
    order: np.ndarray,
    distinct: DistinctRows,
    table_chunks: Sequence[Rows],
    merge: bool,
    n_terms: int = 1,
) -> Units:
    """The units of `data`, whose `distinct` rows have their items in `order`. `merge` joins like complete rankings."""
    weights, is_survey, table = fitting_weights(data), data.weight_kind == "survey", distinct.table
    numbers, ranks = distinct.complete, np.empty((0, data.n_items))
    if len(numbers):
        ranks = data.ranks if len(numbers) == len(data) else data.ranks[numbers]
    inverse = np.arange(len(numbers))
    if len(numbers) and (merge or data.judges is not None):
        ranks, inverse = distinct_rows(np.take(ranks, order, axis=1))
        order = np.arange(data.n_items)
    is_ranked = sparse_by_item(table, ~np.isnan(table.ranks)).astype(float)
    if data.judges is not None:
        complete = csr_array((np.ones(len(numbers)), (numbers, inverse)), (len(data), len(ranks)))
        return _judge_units(data, weights, hstack([distinct.incidence, complete]), table, table_chunks, ranks, n_terms)

    by_row = Weights.of(weights, is_survey)
    own = Weights(*(np.bincount(inverse, part[numbers], len(ranks)) for part in by_row))
    others = Weights(*(part @ distinct.incidence for part in by_row))
    general = None
    if len(table):
        # Half a win for each side of a tied pair is one unit, whose gradient is the mean of the two.
        has_ties = data._is_pairs and data.has_ties
        incidence, others = _distinct_pairs(distinct.incidence, by_row) if has_ties else (None, others)
        mentions = _mentions(is_ranked if incidence is None else incidence @ is_ranked, others)
        neutral = lambda: sparse_by_item(table, table.neutral_scores())  # noqa: E731
        general = GeneralUnits(table_chunks, len(table), incidence, others, neutral, mentions)

    def piece(units: slice) -> Callable[[], CompleteUnits]:
        return lambda: CompleteUnits(_scores(ranks[units], order, n_terms), own.at(units))

    # Long rows come in longer pieces, so that the products with them stay efficient.
    pieces = chunks(len(ranks), max(_PIECE_CELLS / data.n_items, 32))
    total, squares = (float(own[power].sum() + others[power].sum()) for power in range(2))
    return Units(data.n_items, lambda: map(piece, pieces), len(ranks), general, total, total**2 / squares)


def _distinct_pairs(incidence: csr_array, by_row: Weights) -> tuple[csr_array, Weights]:
    """The distinct rows of the incidence of pairs, with their weights."""
    used = np.flatnonzero(np.diff(incidence.indptr))
    first, last = incidence.indices[incidence.indptr[used]], incidence.indices[incidence.indptr[used + 1] - 1]
    # A row is a win, or half of it and half of its reverse. Its first entry and its length therefore say which it is.
    keys, inverse = distinct_numbers(2 * first + (first != last), 2 * incidence.shape[1])
    kept = np.empty(len(keys), int)
    kept[inverse] = np.arange(len(used))
    return incidence[used[kept]], Weights(*(np.bincount(inverse, part[used]) for part in by_row))


def _judge_units(
    data: Rankings,
    weights: np.ndarray,
    incidence: csr_array,
    table: Table,
    table_chunks: Sequence[Rows],
    ranks: np.ndarray,
    n_terms: int,
) -> Units:
    """One unit for each judge. `incidence` maps the data's rows to those of `table` and then the complete `ranks`."""
    judges, repeats, judge_weights = judge_shares(data, weights)
    by_judge = csr_array((repeats, (judges, np.arange(len(data)))), (len(judge_weights), len(data))) @ incidence.tocsr()
    is_used = by_judge.sum(1) > 0
    by_judge = by_judge[is_used]
    own, scores = Weights.of(judge_weights[is_used], True), _scores(ranks, np.arange(data.n_items), n_terms)
    rows = [*table_chunks, *([Rows(len(table) + np.arange(len(ranks)), scores)] if len(ranks) else [])]

    def stacked(values: np.ndarray, complete: np.ndarray) -> csr_array:
        return csr_array(hstack([sparse_by_item(table, values).T, csr_array(complete).T]).T)

    is_ranked = by_judge @ stacked((~np.isnan(table.ranks)).astype(float), np.ones_like(ranks)) > 0
    neutral = lambda: stacked(table.neutral_scores(), scores[:, : data.n_items])  # noqa: E731
    general = GeneralUnits(rows, by_judge.shape[1], by_judge, own, neutral, _mentions(is_ranked.astype(float), own))
    return Units(
        data.n_items, tuple, 0, general, float(own.first.sum()), float(own.first.sum() ** 2 / own.second.sum())
    )
