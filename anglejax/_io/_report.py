"""The report of a reading, with its first rankings in words."""

from typing import Any

import numpy as np

from anglejax._data import Rankings, ReadReport, row_chunks
from anglejax._io._options import Log

_SHOWN_ROWS = 3
# A long ranking shows this many items from each end, as a reversal shows at both.
_SHOWN_ITEMS = 5
# Up to this many items, a sum of squared ranks is exact in float64.
_MOST_SQUARED = 50_000


def make_report(source: str, layout: str, data: Rankings, log: Log) -> ReadReport:
    rows = np.arange(min(len(data), _SHOWN_ROWS))
    orderings = data._replace(weights=None)[rows].to_orderings()
    position = {name: column for column, name in enumerate(data.items)}
    n_partial, n_tied = _count_partial_and_tied(data)
    return ReadReport(
        source=source,
        layout=layout,
        n_rows=len(data),
        n_judges=data.n_judges,
        n_items=data.n_items,
        rows_with_blanks=n_partial,
        rows_with_ties=n_tied,
        unranked=data.unranked,
        skipped_rows=tuple(sorted(log.skipped)),
        notes=tuple(dict.fromkeys((*log.cautions, *log.notes))),
        first_rows=tuple(f"row {row + 1}: {_in_words(orderings[row], position)}" for row in rows),
        n_labeled_judges=data._n_labels,
        weight_kind=data.weight_kind,
        changed_ballots=dict(log.changed_ballots),
    )


def _count_partial_and_tied(data: Rankings) -> tuple[int, int]:
    if data._is_sparse or data._above_last is not None or data.unranked == "gaps" or data.n_items > _MOST_SQUARED:
        return int((data._row_lengths() < data.n_items).sum()), data._count_tied_rows()
    # Any tie lowers the sum of the squared ranks below that of 1, ..., k, which spares a sort.
    n_partial = n_tied = 0
    for chunk in row_chunks(len(data), data.n_items):
        ranks = np.fmax(data.ranks[chunk], 0)
        k = np.sign(ranks) @ np.ones(data.n_items)
        n_partial += int((k < data.n_items).sum())
        n_tied += int((6 * np.einsum("ij,ij->i", ranks, ranks) < k * (k + 1) * (2 * k + 1)).sum())
    return n_partial, n_tied


def _in_words(ordering: list[Any], position: dict[Any, int]) -> str:
    """Such as "Taste > Price = Size". A question mark is a true position that no item was given."""
    parts = []
    for entry in ordering:
        tied = sorted(entry, key=position.__getitem__) if isinstance(entry, set) else ["?" if entry is None else entry]
        parts += [f"{'=' if i else '>'} {name}" for i, name in enumerate(tied)]
    if len(parts) > 2 * _SHOWN_ITEMS + 1:
        parts[_SHOWN_ITEMS:-_SHOWN_ITEMS] = [f"... ({len(parts) - 2 * _SHOWN_ITEMS:,} more)"]
    return " ".join(parts).removeprefix("> ") or "(nothing ranked)"
