"""From `Rankings` to the arrays that the solvers read."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from anglejax._data import Rankings, RankStream
from anglejax._errors import InputError
from anglejax._fitting._plan import CONJUGATE_METHODS, is_heavily_tied, normalizer_for
from anglejax._results import Prior, Settings
from anglejax._runtime import chunks
from anglejax.core import (
    Normalizer,
    Rows,
    SparseSinkhorn,
    SparseTable,
    Table,
    check_polarizable,
    features_at,
    normalizer_named,
    rank_scale,
)
from anglejax.inference import (
    Backend,
    Clusters,
    DistinctRows,
    Evidence,
    Hyperparameters,
    SparseClusters,
    Units,
    distinct_rows_of,
    fitting_weights,
    stream_units,
    units_of,
)

# Complete rows are summed in pieces of about this many ranks, which stay in the cache.
_PIECE_CELLS = 2**16


@dataclass(frozen=True)
class Prepared:
    """A data set as a sum over its complete rows, and its distinct other rows with their weights.

    The items are in `order`, sorted by their ranks, so that listing them otherwise gives the solvers the same input.
    Rows that compare nothing are left out, since their probability is 1.

    Attributes:
        complete_total, complete_count: The complete rows' sum of standardised ranks, and their weight.
        distinct: How the data's rows map to `table`. None for a stream.
        dtype: The precision for methods that run on a JAX device.
        to_compile: Whether the rows will be part of a compiled program.
        complete_squares: With polarisation, the complete rows' sum of q. Otherwise None.
        may_change_normalizer, may_weaken_prior: Whether the user left the normaliser, and the prior, to the fit.
        backend: Where the climb to the estimate runs.
    """

    order: np.ndarray
    complete_total: np.ndarray
    complete_count: float
    table: Table
    weights: np.ndarray
    distinct: DistinctRows | None
    normalizer: Normalizer
    dtype: str | None
    data: Rankings | RankStream
    complete_squares: np.ndarray | None = None
    to_compile: bool = False
    may_change_normalizer: bool = False
    may_weaken_prior: bool = False
    backend: Backend = Backend()  # noqa: RUF009  It is a tuple.

    @property
    def n_terms(self) -> int:
        return 1 if self.complete_squares is None else 2

    @property
    def n_items(self) -> int:
        return len(self.order)

    @property
    def count(self) -> float:
        """The weight of all the rows that compare some items."""
        return self.complete_count + float(self.weights.sum())

    @property
    def is_sparse(self) -> bool:
        """Whether the rows are for the sparse likelihood."""
        return isinstance(self.table, SparseTable)

    @cached_property
    def chunks(self) -> list[Rows]:
        """`table`, as the normaliser reads it."""
        return self.normalizer.rows(self.table, self.n_terms, self.to_compile) if len(self.table) else []

    @cached_property
    def evidence(self) -> Evidence:
        squares = self.complete_squares
        total = self.complete_total if squares is None else np.append(self.complete_total, squares)
        return self.evidence_with(total, np.asarray(self.complete_count), self.weights)

    def evidence_with(self, complete_total: np.ndarray, complete_count: np.ndarray, weights: np.ndarray) -> Evidence:
        """The evidence of these rows under other weights, such as a cluster's shares of them."""
        evidence = Evidence.of_complete(self.normalizer, complete_total, np.asarray(complete_count))
        if not len(self.table):
            return evidence
        neutral_total = self.table.neutral_total(weights)
        if self.n_terms > 1:  # Only eta's part is ever read, since xi starts at 0.
            neutral_total = np.append(neutral_total, 0 * neutral_total)
        return evidence.with_rows(self.chunks, weights, neutral_total, weights @ self.table.worths())

    def units(self, merge: bool = False) -> Units:
        """The independent judges. `merge` joins like complete rankings, which pays when they are read many times."""
        if isinstance(self.data, RankStream):
            return stream_units(self.data, self.order, self.n_terms)
        assert self.distinct is not None
        return units_of(self.data, self.order, self.distinct, self.chunks, merge, self.n_terms)

    def units_for_passes(self, patterns: np.ndarray | None = None) -> Units:
        """The judges, held in memory for the engine. Compiled code takes the rows in as few pieces as it can."""
        if isinstance(self.data, RankStream) or self.distinct is None:
            return self.units()
        is_compiled = self.backend.mesh is not None or self.is_sparse
        rows = replace(self, to_compile=True).chunks if is_compiled else self.chunks
        return units_of(self.data, self.order, self.distinct, rows, True, self.n_terms, patterns).in_memory(is_compiled)

    def clusters(
        self, prior: Hyperparameters, is_penalised: bool, d0: float = 1.0, design: np.ndarray | None = None
    ) -> Clusters:
        """The engine's model for any number of clusters of these judges."""
        model = partial(SparseClusters, has_item_priors=self.may_weaken_prior) if self.is_sparse else Clusters
        return model(
            n_items=self.n_items,
            n_terms=self.n_terms,
            design=np.ones((1, 1)) if design is None else design,
            worth=np.asarray(self.complete_count + self.weights @ self.table.worths()),
            prior=prior,
            d0=np.asarray(d0),
            is_penalised=is_penalised,
            has_many_items=self.normalizer.has_hessian,
        )


def centred_total(sums: np.ndarray, count: np.ndarray | float) -> np.ndarray:
    """The sum of standardised rankings, from the sums of ranks."""
    n_items = sums.shape[-1]
    return (sums - count * (n_items + 1) / 2) / rank_scale(n_items)


def _item_order(data: Rankings) -> np.ndarray:
    """By weighted sum of ranks, with a blank as rank t + 1. Equal sums are told apart by the sums of squares."""
    beyond = data.n_items + 1
    if data._is_sparse:
        items, ranks = data._listed()
        gains = [np.nan_to_num(ranks**power - beyond**power) * data.weights[:, None] for power in (2, 1)]
        return np.lexsort([np.bincount(items.clip(0).ravel(), own.ravel(), data.n_items) for own in gains])
    if not data.has_blanks:
        return np.argsort(data.weights @ data.ranks, kind="stable")
    filled = np.fmin(data.ranks, beyond)
    return np.lexsort((data.weights @ filled**2, data.weights @ filled))


def prepare(data: Rankings | RankStream, settings: Settings, may_be_sparse: bool = False) -> Prepared:
    """Reduce the data, for the sparse likelihood if the caller can use it. Refuses data that say nothing."""
    is_default = settings.normalizer == "auto" and settings.method in ("auto", "mle") and not settings.polarization
    is_sparse = may_be_sparse and is_default and isinstance(data, Rankings) and is_heavily_tied(data)
    prepared = replace(
        _sparse(data, settings) if is_sparse else _reduced(data, settings),
        may_change_normalizer=settings.normalizer == "auto",
        may_weaken_prior=settings.prior == Prior(),
    )
    if not settings.polarization:
        return prepared
    check_polarizable(data.n_items, prepared.normalizer.name)
    return replace(prepared, complete_squares=_complete_squares(prepared))


def _complete_squares(prepared: Prepared) -> np.ndarray:
    data, n_items = prepared.data, prepared.n_items
    if isinstance(data, RankStream):
        pieces = ((np.ones(len(ranks)), ranks) for ranks in data._chunks())
    else:
        assert prepared.distinct is not None
        weights, rows = fitting_weights(data), prepared.distinct.complete
        pieces = ((weights[rows[own]], data.ranks[rows[own]]) for own in chunks(len(rows), _PIECE_CELLS / n_items))
    sums = (weights @ features_at(ranks.astype(float), n_items, 2)[:, 1] for weights, ranks in pieces)
    return sum(sums, np.zeros(n_items))[prepared.order]


def _sparse(data: Any, settings: Settings) -> Prepared:
    normalizer, listed = SparseSinkhorn(data.n_items), data._without_last_ties()
    order = np.argsort(SparseTable(listed, data.n_items, None).neutral_total(data.weights), kind="stable")
    distinct = distinct_rows_of(data._replace(ranks=listed), order, data.weights > 0, normalizer)
    weights = fitting_weights(data) @ distinct.incidence
    return Prepared(
        order, np.zeros(data.n_items), 0.0, distinct.table, weights, distinct, normalizer, settings.dtype, data
    )


def _reduced(data: Rankings | RankStream, settings: Settings) -> Prepared:
    n_items = data.n_items
    nothing = Table(np.empty((0, n_items)), n_items, None)
    if isinstance(data, RankStream):
        order, normalizer = np.argsort(data._sums, kind="stable"), normalizer_for(settings.normalizer, nothing)
        total = centred_total(data._sums[order], len(data))
        return Prepared(order, total, float(len(data)), nothing, np.empty(0), None, normalizer, settings.dtype, data)

    normalizer_named(settings.normalizer, n_items, data.unranked if data.has_blanks else None)
    order = _item_order(data)
    distinct = distinct_rows_of(data, order, data.weights > 0)
    if settings.method in CONJUGATE_METHODS and len(distinct.table):  # These methods take ties at their midranks.
        used = np.flatnonzero(~distinct.compares_nothing())
        distinct = DistinctRows(used, nothing, distinct.incidence[:, :0])
    row_weights = fitting_weights(data)
    table, weights = distinct.table, row_weights @ distinct.incidence
    count, total = float(row_weights[distinct.complete].sum()), np.zeros(n_items)
    if not count + weights.sum():
        raise InputError("No row puts two items in order, so there is nothing to fit.")
    if count:
        rows = slice(None) if len(distinct.complete) == len(data) else distinct.complete
        total = centred_total((row_weights[rows] @ data.ranks[rows])[order], count)
    normalizer = normalizer_for(settings.normalizer, table)
    return Prepared(order, total, count, table, weights, distinct, normalizer, settings.dtype, data)
