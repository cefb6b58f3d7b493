"""Rankings and their validation. NumPy and pandas only."""

from anglejax._data import wording
from anglejax._data._choices import best_worst_table, pairs_listed
from anglejax._data._inputs import (
    MAX_CELLS,
    MEANINGS,
    Name,
    Place,
    Table,
    aligned,
    as_names,
    as_weights,
    check_size,
    check_unranked,
    doubt_row_numbers,
    is_unlabelled,
    listing,
    row_chunks,
)
from anglejax._data._judges import check_weight_kind, doubtful_counts, judge_labels, judge_numbers
from anglejax._data._listed import Listed
from anglejax._data._meetings import Comparisons, comparison_counts, win_counts
from anglejax._data._orderings import entries_table, lists_table, named_columns
from anglejax._data._rankings import Rankings
from anglejax._data._ranks import are_rankings, complete_and_strict, count_tied_rows, sorted_runs, tie_blanks_last
from anglejax._data._report import ReadReport, describe_size
from anglejax._data._sparse import is_anndata
from anglejax._data._stream import RankStream
from anglejax._data._summaries import MAX_TABLE_ITEMS
from anglejax._data._summaries import _places as tie_places
from anglejax._data._summaries import _spread as spread_over_places
from anglejax._data.wording import clean, fold, label, number, place_numbers, terms, unprotect, words

__all__ = [
    "MAX_CELLS",
    "MAX_TABLE_ITEMS",
    "MEANINGS",
    "Comparisons",
    "Listed",
    "Name",
    "Place",
    "RankStream",
    "Rankings",
    "ReadReport",
    "Table",
    "aligned",
    "are_rankings",
    "as_names",
    "as_weights",
    "best_worst_table",
    "check_size",
    "check_unranked",
    "check_weight_kind",
    "clean",
    "comparison_counts",
    "complete_and_strict",
    "count_tied_rows",
    "describe_size",
    "doubt_row_numbers",
    "doubtful_counts",
    "entries_table",
    "fold",
    "is_unlabelled",
    "judge_labels",
    "judge_numbers",
    "label",
    "listing",
    "lists_table",
    "named_columns",
    "number",
    "pairs_listed",
    "place_numbers",
    "row_chunks",
    "sorted_runs",
    "spread_over_places",
    "terms",
    "tie_blanks_last",
    "tie_places",
    "unprotect",
    "win_counts",
    "wording",
    "words",
]
