"""From a data set's distinct rows to its `Units`. NumPy only.

Without labels for the judges, each row is a unit, or as many units as its count. With labels, a unit is all the rows
of one label.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from anglejax._data import Rankings, RankStream
from anglejax._errors import InputError
from anglejax._runtime import chunks
from anglejax.core import Normalizer, Rows, SparseTable, Table, distinct_rows, features_at, flattened
from anglejax.inference._engine._data import Block, Incidence, Units
from anglejax.inference._observed import DistinctRows, distinct_numbers, distinct_rows_of, sparse_by_item
from anglejax.inference._weights import Weights, fitting_weights, judge_shares

# Complete rankings are worked through in pieces of about this many floats for each component.
PIECE_CELLS = 2**17
# A pattern's tied or incomplete rows share their work once they would take this many floats one by one. Below that,
# the Python calls for the pattern cost more than the sharing saves, and its rows join a batch with other patterns'.
SHARED_CELLS = 2**15
# Each pattern that shares work is a piece of program of its own, so compiled code has at most this many.
_COMPILED_PATTERNS = 4
# A judge whose chance of a cluster is less than this adds under a millionth of a judge to its sandwich.
NEGLIGIBLE_CHANCE = 1e-3


class Cells(NamedTuple):
    """A data set's cells. The chunks' `numbers` say which column of `incidence`, (rows, cells), each cell is.

    `owners` and `signs` are as in `Block`, with an entry for each column.
    """

    chunks: Sequence[Rows]
    incidence: csr_array
    owners: np.ndarray | None = None
    signs: np.ndarray | None = None

    def block(self, units: csr_array | None, weights: Weights, patterns: np.ndarray | None = None) -> Block:
        """The block whose units hold the columns as `units` says, or are the columns themselves."""
        order = np.concatenate([rows.numbers.ravel() for rows in self.chunks])
        owners = None
        if self.owners is not None:
            owners = tuple(np.atleast_1d(self.owners[rows.numbers[..., 0]]) for rows in self.chunks)
        block = Block(
            tuple(self.chunks), weights, None, patterns, owners, None if self.signs is None else self.signs[order]
        )
        if units is None:
            return replace(block, weights=weights.at(order), patterns=None if patterns is None else patterns[order])
        positions = np.empty(units.shape[1], int)
        positions[order] = np.arange(len(order))
        numbers = np.arange(units.shape[0]).repeat(np.diff(units.indptr))
        incidence = Incidence(numbers, positions[units.indices], units.data, units.shape[0], len(order))
        return replace(block, incidence=incidence)


def _scores(ranks: np.ndarray, order: np.ndarray, n_terms: int) -> np.ndarray:
    return flattened(features_at(np.take(ranks, order, axis=1).astype(float, copy=False), len(order), n_terms))


def stream_units(stream: RankStream, order: np.ndarray, n_terms: int = 1) -> Units:
    def piece(ranks: np.ndarray) -> Callable[[], Block]:
        return lambda: Block.of_complete(_scores(ranks, order, n_terms), Weights.of(np.ones(len(ranks)), False))

    return Units((), len(stream), len(stream), len(stream), len(stream), lambda: map(piece, stream._chunks()))


def _complete_ranks(data: Rankings, numbers: np.ndarray) -> np.ndarray:
    if not len(numbers):  # The table of ranks of many pairs is too large to build.
        return np.empty((0, data.n_items))
    return data.ranks if len(numbers) == len(data) else data.ranks[numbers]


def _with_complete(incidence: csr_array, rows: np.ndarray, cells: np.ndarray) -> csr_array:
    """`incidence` with more columns, for the `cells` that the complete `rows` are."""
    if not len(rows):
        return incidence
    return hstack(
        [incidence, csr_array((np.ones(len(rows)), (rows, cells)), (incidence.shape[0], cells.max() + 1))], "csr"
    )


def _grouped(
    data: Rankings, weights: np.ndarray, incidence: csr_array, patterns: np.ndarray | None = None
) -> tuple[csr_array | None, Weights, np.ndarray | None]:
    """From the rows' incidence on cells: that of the units or None if each is a cell, their weights and patterns."""
    if data.judges is not None:
        judges, repeats, own = judge_shares(data, weights)
        by_judge = csr_array((repeats, (judges, np.arange(len(data)))), (len(own), len(data))) @ incidence
        used, a_row = np.flatnonzero(by_judge.sum(1) > 0), np.zeros(len(own), int)
        a_row[judges] = np.arange(len(data))
        return by_judge[used], Weights.of(own[used], True), None if patterns is None else patterns[a_row[used]]
    by_row = Weights.of(weights, data.weight_kind == "survey")
    if patterns is None and not (data._is_pairs and data.has_ties):
        return None, Weights(*(part @ incidence for part in by_row)), None

    # A row is one cell, or for a tied pair half of each of two. Its first entry and its length say which it is.
    used = np.flatnonzero(lengths := np.diff(incidence.indptr))
    keys, limit = (
        2 * incidence.indices[incidence.indptr[used]].astype(np.int64) + (lengths[used] > 1),
        2 * incidence.shape[1],
    )
    if patterns is not None:
        keys, limit = keys + limit * patterns[used].astype(np.int64), limit * (int(patterns.max()) + 1)
    keys, inverse = distinct_numbers(keys, limit)
    a_row = np.empty(len(keys), int)
    a_row[inverse] = used
    merged = Weights(*(np.bincount(inverse, part[used]) for part in by_row))
    return incidence[a_row], merged, None if patterns is None else patterns[a_row]


def _mentions(table: Table, units: csr_array | None, weights: Weights) -> np.ndarray:
    """The effective number of units that ranked each item. Their cells beyond `table` are complete rankings."""
    is_ranked, has_all = sparse_by_item(table, table.is_listed()).astype(float), np.zeros(len(weights.first))
    if units is not None:
        is_ranked, has_all = (units[:, : len(table)] @ is_ranked > 0).astype(float), units[:, len(table) :].sum(1) > 0
    first, second = (part @ has_all + (part * (1 - has_all)) @ is_ranked for part in weights[:2])
    return first**2 / np.maximum(second, 1e-300)


def _units(blocks: Sequence[Block], weights: Sequence[Weights], mentions: np.ndarray | float) -> Units:
    total, squares = (float(sum(own[power].sum() for own in weights)) for power in range(2))
    n_units, effective_count = sum(len(own.first) for own in weights), total**2 / squares
    return Units(tuple(blocks), n_units, total, effective_count, np.minimum(mentions, effective_count))


def units_of(
    data: Rankings,
    order: np.ndarray,
    distinct: DistinctRows,
    table_chunks: Sequence[Rows],
    merge: bool,
    n_terms: int = 1,
    patterns: np.ndarray | None = None,
) -> Units:
    """The units of `data` for a model whose coefficients are the same for all. The items are in `order`.

    `table_chunks` hold the `distinct` rows, and `merge` joins like complete rankings. `patterns` are those of the rows,
    if the components' weights depend on covariates.
    """
    weights, table, numbers = fitting_weights(data), distinct.table, distinct.complete
    ranks, inverse = _complete_ranks(data, numbers), np.arange(len(numbers))
    is_one_block = data.judges is not None or patterns is not None
    if len(numbers) and (merge or is_one_block):
        (ranks, inverse), order = distinct_rows(np.take(ranks, order, axis=1)), np.arange(data.n_items)
    if is_one_block:
        complete = [Rows(len(table) + np.arange(len(ranks)), _scores(ranks, order, n_terms))] if len(ranks) else []
        cells = Cells([*table_chunks, *complete], _with_complete(distinct.incidence, numbers, inverse))
        holds, own, patterns = _grouped(data, weights, cells.incidence, patterns)
        return _units([cells.block(holds, own, patterns)], [own], _mentions(table, holds, own))

    by_row = Weights.of(weights[numbers], data.weight_kind == "survey")
    of_complete = Weights(*(np.bincount(inverse, part, len(ranks)) for part in by_row))

    def piece(units: slice) -> Callable[[], Block]:
        return lambda: Block.of_complete(_scores(ranks[units], order, n_terms), of_complete.at(units))

    if len(table):
        holds, own, _ = _grouped(data, weights, distinct.incidence)
        parts = [[rows] for rows in table_chunks] if holds is None else [table_chunks]
        blocks = [Cells(part, distinct.incidence).block(holds, own) for part in parts]
        units = _units(blocks, [of_complete, own], _mentions(table, holds, own) + len(ranks))
    else:
        units = _units([], [of_complete], np.inf)
    # Long rows come in longer pieces, so that the products with them stay efficient.
    pieces = chunks(len(ranks), max(PIECE_CELLS / data.n_items, 32))
    return replace(units, pieces=lambda: map(piece, pieces))


def units_for(data: Rankings, normalizer: Normalizer, n_terms: int = 1) -> Units:
    """`units_of` for many passes, with the items in the data's own order."""
    distinct = distinct_rows_of(data, None, data.weights > 0, normalizer)
    table_chunks = normalizer.rows(distinct.table, n_terms) if len(distinct.table) else []
    return units_of(data, np.arange(data.n_items), distinct, table_chunks, True, n_terms).in_memory()


def members_of(block: Block, chances: np.ndarray, table: SparseTable, normalizer: Normalizer) -> Units | None:
    """The units of a `sparse` block that may belong to a cluster, weighted by their `chances` of that, if any may."""
    if not len(kept := np.flatnonzero(chances > NEGLIGIBLE_CHANCE)):
        return None
    weights = Weights(
        *(part * chances[kept] ** power for part, power in zip(block.weights.at(kept), (1, 2, 4), strict=True))
    )
    holds = None if block.incidence is None else block.incidence.matrix[kept]
    rows = kept if holds is None else np.unique(holds.indices)
    table, holds = table[rows], None if holds is None else holds[:, rows]
    mentions = _mentions(table, holds, weights)
    if holds is not None:
        return _units([Cells(normalizer.rows(table), holds).block(holds, weights)], [weights], mentions)

    def piece(own: slice) -> Callable[[], Block]:
        return lambda: Block(tuple(normalizer.rows(table[own])), weights.at(own))

    # A large cluster's rows are laid out as they are needed, so as not to hold them all twice.
    first, *others = map(piece, table.chunks())
    return replace(_units([first()], [weights], mentions), pieces=lambda: others)


def cells_by_pattern(
    data: Rankings,
    patterns: np.ndarray,
    normalizer: Normalizer,
    n_terms: int = 1,
    has_first_effect: bool = False,
    to_compile: bool = False,
) -> tuple[Cells, Table]:
    """The cells for a model whose coefficients depend on the rows' `patterns`, and the tied and incomplete ones' ranks.

    Those come first, in order of their patterns. Each complete row is a cell of its own.
    """
    distinct = distinct_rows_of(data)
    table, complete, entries = distinct.table, distinct.complete, distinct.incidence.tocoo()
    was_first = False
    if has_first_effect:
        if data._shown_first is None or table.items is None:
            raise InputError(
                "first_effect=True needs pairs that say which item was shown first or played at home. "
                "Build them with Rankings.from_pairs(winners, losers, first=...)."
            )
        was_first = table.items[entries.col, 0] == data._shown_first[entries.row]
    keys = 2 * (patterns[entries.row].astype(np.int64) * len(table) + entries.col) + was_first
    keys, columns = np.unique(keys, return_inverse=True)
    owners, numbers = np.divmod(keys // 2, max(1, len(table)))
    table, incidence = table[numbers], csr_array((entries.data, (entries.row, columns)), (len(data), len(keys)))

    found = list(_chunks_by_pattern(table, owners, normalizer, n_terms, to_compile)) if len(keys) else []
    scores = _scores(_complete_ranks(data, complete), np.arange(data.n_items), n_terms)[:, None]
    for part in chunks(len(complete), len(complete) if to_compile else PIECE_CELLS / data.n_items):
        found.append(Rows(len(keys) + np.arange(part.start, part.stop)[:, None], scores[part]))
    incidence = _with_complete(incidence, complete, np.arange(len(complete)))
    signs = 2.0 * (keys % 2) - 1 if has_first_effect else None
    return Cells(found, incidence, np.append(owners, patterns[complete]), signs), table


def _chunks_by_pattern(
    table: Table, owners: np.ndarray, normalizer: Normalizer, n_terms: int, to_compile: bool
) -> Iterator[Rows]:
    """The rows of `table`, which are in order of their `owners`, in chunks that share coefficients or are a batch."""
    counts = np.bincount(owners)
    is_shared = (counts > 1) & ((counts * normalizer.cells() >= SHARED_CELLS) | (len(counts) == 1))
    if to_compile and is_shared.sum() > _COMPILED_PATTERNS:
        is_shared[:] = False
    for end, count in zip(np.cumsum(counts)[is_shared], counts[is_shared], strict=True):
        for rows in normalizer.rows(table[end - count : end], n_terms, to_compile):
            yield replace(rows, numbers=end - count + rows.numbers)
    apart = np.flatnonzero(~is_shared[owners])
    for rows in _rows_apart(normalizer, table[apart], n_terms, to_compile):
        yield replace(rows, numbers=apart[rows.numbers])


def _rows_apart(normalizer: Normalizer, table: Table, n_terms: int, to_compile: bool) -> Iterator[Rows]:
    if n_terms == 1 and not to_compile:
        yield from normalizer.rows_apart(table)
        return
    for own in chunks(len(table), (2**24 if to_compile else PIECE_CELLS) / normalizer.cells()):
        rows = normalizer.fixed_rows(table[own].dense()[:, None], table.unranked, n_terms)
        yield replace(rows, numbers=np.arange(own.start, own.stop)[:, None])


def units_by_pattern(data: Rankings, weights: np.ndarray, cells: Cells) -> Units:
    """The units of the `cells_by_pattern` of `data`, whose rows have these `weights`."""
    holds, own, _ = _grouped(data, weights, cells.incidence)
    return _units([cells.block(holds, own)], [own], np.inf)
