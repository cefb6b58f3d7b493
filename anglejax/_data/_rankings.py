"""The container that every analysis starts from."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, issparse, vstack

from anglejax._data import _combine, _listed, _meetings, _sparse, _summaries
from anglejax._data._choices import best_worst_from_names, pairs_from_names
from anglejax._data._inputs import (
    MAX_CELLS,
    Name,
    Table,
    as_names,
    as_table,
    as_weights,
    check_unranked,
    listing,
    row_place,
    split_columns,
)
from anglejax._data._judges import check_weight_kind, judge_labels, judge_numbers
from anglejax._data._listed import Listed
from anglejax._data._orderings import orderings_table, to_orderings
from anglejax._data._ranks import count_tied_rows, normalize_ranks, scores_to_ranks, tie_blanks_last
from anglejax._data._report import ReadReport, describe_size
from anglejax._data._write import write_csv
from anglejax._errors import InputError

# A notebook shows this corner of the ranks.
_SHOWN_ROWS, _SHOWN_ITEMS = 5, 20


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Rankings:
    """Judges' rankings of the same items, which every analysis starts from.

    Build one with `from_ranks`, `from_orderings`, `from_scores`, `from_pairs`, `from_best_worst` or `anglejax.read`. It
    cannot be changed afterwards. ``len(data)`` counts the rows, and ``data[rows]`` selects some by position, slice or
    mask.

    If a row leaves items out, `unranked` must say what such a blank means:

    - "last": they come after all the ranked items, in an unknown order, as on a ballot that lists a top three.
    - "unknown": they were not considered and could be anywhere, as when each judge tastes three of ten wines.
    - "gaps": the ranks given are true places among all the items, and the others fill the free places, as when a judge
      marks only the first and the last.

    Attributes:
        ranks: A float array with a row for each ranking and a column for each item. 1 is best and NaN is a blank. Tied
            items have the mean of the places that they share, which is called a midrank.
        items: The names of the columns, each a `str` or an `int`.
        weights: The weight of each row, as it was given.
        weight_kind: "count" if a weight is a number of judges, or "survey" for sampling weights.
        judges: None, or an array that says who gave each row. Rows with one label count as one judge.
        unranked: What a blank means: "last", "unknown" or "gaps". It can be None only if there are no blanks.
        index: A label for each row.
        report: How `read` understood the file, or None for other data. Print it to check.

    Examples:
        >>> import anglejax as aj
        >>> data = aj.Rankings.from_orderings([["tea", "coffee", "milk"], ["milk"]], weights=[3, 1], unranked="last")
        >>> len(data), data.n_judges, data.items
        (2, 4, ('coffee', 'milk', 'tea'))
    """

    items: tuple[Name, ...]
    weights: np.ndarray
    weight_kind: str
    judges: np.ndarray | None
    unranked: str | None
    index: pd.Index
    report: ReadReport | None
    _lists: Listed | None  # Short subsets are stored here, in place of `ranks`.
    _above_last: csr_array | None  # So are sparse scores: the midranks of the items above each row's last tie.
    _is_pairs: bool  # If so, a tied row is half a win for each item, not an unknown order.
    _shown_first: np.ndarray | None  # For pairs: the column of the item shown first, or playing at home.

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise InputError(
            "Say what the data are: Rankings.from_ranks (a column for each item), Rankings.from_orderings "
            "(items listed best first), Rankings.from_scores, Rankings.from_pairs or Rankings.from_best_worst."
        )

    @classmethod
    def from_ranks(
        cls,
        x: Any,
        items: Any = None,
        weights: Any = None,
        unranked: str | None = None,
        *,
        judges: Any = None,
        weight_kind: str = "count",
    ) -> "Rankings":
        """Make rankings from a table with a row for each judge and a column for each item; 1 is best.

        Args:
            x: An array, nested lists, dicts or a DataFrame. Ties may be written 1, 2, 2, 4 or 1, 2, 2, 3 or 1, 2.5,
                2.5, 4. NaN and None are blanks.
            items: The items' names. The default is a DataFrame's columns, or else "1", "2", ...
            weights: A number for each row, or the name of a DataFrame's column.
            unranked: What a blank means: "last", "unknown" or "gaps". Data with blanks need it.
            judges: Who gave each row: a label for each, or the name of a DataFrame's column. Robust intervals and tests
                count the rows with one label, such as those of a person or a household, as one judge.
            weight_kind: "count" if a weight of 3 stands for three judges, or "survey" for sampling weights.

        Returns:
            The rankings. Tied items get the mean of the places that they share.

        Raises:
            InputError: If a row is not a ranking, or a weight or label is missing. The message names the row.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_ranks([[2, 1, 3], [1, 2, 2]], items=["A", "B", "C"]).ranks
            array([[2. , 1. , 3. ],
                   [1. , 2.5, 2.5]])
        """
        x, weights, judges = split_columns(x, weights, judges)
        return cls._from_table(as_table(x, items), weights, unranked, None, judges, weight_kind)

    @classmethod
    def from_orderings(
        cls,
        rows: Any,
        items: Any = None,
        weights: Any = None,
        unranked: str | None = None,
        *,
        judges: Any = None,
        weight_kind: str = "count",
    ) -> "Rankings":
        """Make rankings from lists of items, best first.

        Args:
            rows: A list, array or DataFrame of orderings. A set is a tie, and None is an empty place.
            items: All the items. The default is the sorted names that occur.
            weights: A number for each row, or the name of a DataFrame's column.
            unranked: What leaving an item out means: "last", "unknown" or "gaps".
            judges: Who gave each row: a label for each, or the name of a DataFrame's column. Robust intervals and tests
                count the rows with one label, such as those of a person or a household, as one judge.
            weight_kind: "count" if a weight of 3 stands for three judges, or "survey" for sampling weights.

        Returns:
            The rankings.

        Raises:
            InputError: If a row lists an item twice or an unknown one, or a weight or label is missing.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_orderings([["B", "A", "C"], ["C"]], unranked="last").ranks
            array([[ 2.,  1.,  3.],
                   [nan, nan,  1.]])
        """
        check_unranked(unranked)
        rows, weights, judges = split_columns(rows, weights, judges)
        return cls._from_table(orderings_table(rows, items, unranked), weights, unranked, None, judges, weight_kind)

    @classmethod
    def from_scores(
        cls,
        x: Any,
        items: Any = None,
        weights: Any = None,
        unranked: str | None = None,
        higher_is_better: bool = True,
        *,
        judges: Any = None,
        weight_kind: str = "count",
    ) -> "Rankings":
        """Make rankings from ratings or measurements, with a row for each judge and a column for each item.

        Args:
            x: An array, nested lists, dicts or a DataFrame. Equal scores are ties; NaN and None are blanks. It may also
                be an AnnData, whose cells are the judges, or a SciPy sparse matrix. Sparse scores stay sparse. Their
                zeros, whether stored or not, tie for the last places, so none may be negative or NaN.
            items: The items' names. The default is a DataFrame's columns, an AnnData's genes, or else "1", "2", ...
            weights: A number for each row, or the name of a column of a DataFrame or of an AnnData's `obs`.
            unranked: What a blank means: "last" or "unknown".
            higher_is_better: False for scores such as times.
            judges: Who gave each row: a label for each, or the name of a DataFrame's column. Robust intervals and tests
                count the rows with one label, such as those of a person or a household, as one judge.
            weight_kind: "count" if a weight of 3 stands for three judges, or "survey" for sampling weights.

        Returns:
            The order of each row's scores. The scores themselves are not kept.

        Raises:
            InputError: If a score is infinite or not a number, or a weight or label is missing.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_scores([[0.3, 9.1, 0.3]]).ranks
            array([[2.5, 1. , 2.5]])
        """
        if not isinstance(higher_is_better, bool | np.bool_):
            raise InputError(f"higher_is_better must be True or False, not {higher_is_better!r}.")
        x, items, index, weights, judges = _sparse.unpacked(x, items, weights, judges)
        x, weights, judges = split_columns(
            x if index is None or issparse(x) else pd.DataFrame(x, index, items), weights, judges
        )
        if not issparse(x):
            return cls._from_table(as_table(x, items), weights, unranked, higher_is_better, judges, weight_kind)
        check_unranked(unranked)
        check_weight_kind(weight_kind)
        if not higher_is_better or unranked in ("unknown", "gaps"):
            raise InputError(
                "The zeros of a sparse matrix are scores that tie for the last places. For higher_is_better=False, or "
                "for entries that are missing, pass a dense array with NaN for each blank."
            )
        ranks, names = _sparse.from_scores(x, items, index)
        rows = x.shape[0], index, row_place(index)
        weights, judges = as_weights(weights, *rows), judge_labels(judges, *rows)
        return cls._trusted(ranks, names, weights, unranked, index, None, judges, weight_kind)

    @classmethod
    def from_pairs(
        cls,
        winners: Any,
        losers: Any,
        *,
        tied: Any = None,
        first: Any = None,
        items: Any = None,
        weights: Any = None,
        judges: Any = None,
        weight_kind: str = "count",
    ) -> "Rankings":
        """Make rankings from comparisons of two items at a time, such as matches or votes between two options.

        Args:
            winners: The preferred item of each comparison.
            losers: The other item of each.
            tied: True for each comparison that was a tie, whose two items may then come in either order. A tie counts
                as half a win for each. (In a ranking it says only that the order is not known.)
            first: The name of the item that was shown first, or played at home, in each comparison.
            items: All the items. The default is the sorted names that occur.
            weights: A number for each comparison.
            judges: Who made each comparison. Robust intervals and tests count those with one label as one judge. A
                judge's comparisons may contradict each other.
            weight_kind: "count" if a weight of 3 stands for three comparisons, or "survey" for sampling weights.

        Returns:
            A ranking of two items for each comparison, with ``unranked="unknown"``.

        Raises:
            InputError: For an item against itself, a blank, unequal lengths, or a `first` that is neither item. The
                message names the row.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_pairs(["A", "C"], ["B", "A"], tied=[False, True]).ranks
            array([[1. , 2. , nan],
                   [1.5, nan, 1.5]])
        """
        check_weight_kind(weight_kind)
        listed, names, shown_first, index = pairs_from_names(winners, losers, tied, first, items)
        rows = len(listed.items), index, row_place(index)
        weights, judges = as_weights(weights, *rows), judge_labels(judges, *rows)
        return cls._from_listed(listed, names, weights, index, judges, weight_kind, True, shown_first)

    @classmethod
    def from_best_worst(
        cls,
        best: Any,
        worst: Any,
        *,
        offered: Any = None,
        items: Any = None,
        weights: Any = None,
        judges: Any = None,
        weight_kind: str = "count",
    ) -> "Rankings":
        """Make rankings from choices of the best and the worst of a set, as in MaxDiff surveys and tricot trials.

        Args:
            best: The item chosen as best in each row.
            worst: The item chosen as worst.
            offered: The items that each row chose among: a list of lists, an array or a DataFrame, with None to pad a
                short set. Without it, every row chose among all the items.
            items: All the items. The default is the sorted names that occur, so without `offered` give it if some item
                was never chosen.
            weights: A number for each row.
            judges: Who gave each row. Robust intervals and tests count the rows with one label as one judge.
            weight_kind: "count" if a weight of 3 stands for three judges, or "survey" for sampling weights.

        Returns:
            Rankings in which the items not chosen tie between the best and the worst: subsets (``unranked="unknown"``)
            with `offered`, and complete rankings without.

        Raises:
            InputError: For a best that is also the worst, a choice that was not offered, a blank or unequal lengths.
                The message names the row.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_best_worst(["C"], ["A"], offered=[["A", "B", "C", "D"]], items=list("ABCDE")).ranks
            array([[4. , 2.5, 1. , 2.5, nan]])
        """
        table = best_worst_from_names(best, worst, offered, items)
        return cls._from_table(table, weights, None if offered is None else "unknown", None, judges, weight_kind)

    @classmethod
    def _from_table(
        cls,
        table: Table,
        weights: Any,
        unranked: str | None,
        higher_is_better: bool | None = None,
        judges: Any = None,
        weight_kind: str = "count",
    ) -> "Rankings":
        """The table holds ranks, or scores if `higher_is_better` is given."""
        check_unranked(unranked)
        check_weight_kind(weight_kind)
        if higher_is_better is not None:
            scores_to_ranks(table, unranked, higher_is_better)
        elif not table.is_checked:
            normalize_ranks(table, unranked)
        rows = len(table.values), table.index, table.place
        weights, judges = as_weights(weights, *rows), judge_labels(judges, *rows)
        if table.columns is None:
            return cls._trusted(table.values, table.items, weights, unranked, table.index, None, judges, weight_kind)
        listed = _listed.best_first(table.columns, table.values)
        return cls._from_listed(listed, table.items, weights, table.index, judges, weight_kind)

    @classmethod
    def _trusted(
        cls,
        ranks: Any,
        items: Iterable[Name],
        weights: Any,
        unranked: str | None,
        index: pd.Index | None = None,
        report: ReadReport | None = None,
        judges: Any = None,
        weight_kind: str = "count",
    ) -> "Rankings":
        """Wrap midranks, which may be those of `_above_last`, without checking or copying. `weights` may be None."""
        data = object.__new__(cls)
        stored = {"_above_last": ranks} if issparse(ranks) else {"ranks": _read_only(ranks, np.float64)}
        data._fill(np.shape(ranks)[0], items, weights, index, judges, weight_kind)
        vars(data).update(stored, unranked=unranked, report=report)
        return data

    @classmethod
    def _from_listed(
        cls,
        listed: Listed,
        items: Iterable[Name],
        weights: Any,
        index: pd.Index | None = None,
        judges: Any = None,
        weight_kind: str = "count",
        is_pairs: bool = False,
        shown_first: Any = None,
        report: ReadReport | None = None,
    ) -> "Rankings":
        """Wrap subset rankings without checking or copying them. `weights` may be None."""
        data = object.__new__(cls)
        data._fill(len(listed[0]), items, weights, index, judges, weight_kind)
        vars(data).update(
            _lists=Listed(_read_only(listed[0], np.int32), _read_only(listed[1], np.float32)),
            _is_pairs=bool(is_pairs),
            _shown_first=None if shown_first is None else _read_only(shown_first, np.int32),
            unranked="unknown",
            report=report,
        )
        return data

    def _fill(
        self, n_rows: int, items: Iterable[Name], weights: Any, index: pd.Index | None, judges: Any, weight_kind: str
    ) -> None:
        """Set what both kinds of storage share."""
        vars(self).update(
            items=tuple(items),
            weights=_read_only(np.ones(n_rows) if weights is None else weights, np.float64),
            weight_kind=weight_kind,
            judges=None if judges is None else _read_only(judges, None),
            index=pd.RangeIndex(n_rows) if index is None else index,
            _lists=None,
            _above_last=None,
            _is_pairs=False,
            _shown_first=None,
        )

    def _replace(self, **changes: Any) -> "Rankings":
        """A copy with other arguments of `_trusted` or `_from_listed`, unchecked. The report is not kept."""
        kept = {name: getattr(self, name) for name in ("items", "weights", "index", "judges", "weight_kind")}
        if self._lists is None:
            kept.update(ranks=self._stored, unranked=self.unranked)
            return self._trusted(**(kept | changes))
        kept.update(listed=self._lists, is_pairs=self._is_pairs, shown_first=self._shown_first)
        return self._from_listed(**(kept | changes))

    @classmethod
    def concat(cls, datasets: Iterable["Rankings"]) -> "Rankings":
        """The rows of several data sets, with items matched by name as in `reorder`.

        Top-k lists join subset rankings as complete rankings whose last places tie, which is exact. Rows with the same
        label in `judges` are from the same judge, whichever data set they come from.

        Args:
            datasets: One or more `Rankings`.

        Returns:
            Their rows in turn, with the items in the order of first appearance.

        Raises:
            InputError: If joining would change what a blank, a tie or a weight means, or if only some of the data sets
                have `judges`.

        Examples:
            >>> import anglejax as aj
            >>> first, second = aj.Rankings.from_orderings(["A", "B"]), aj.Rankings.from_ranks([1, 2], ["B", "A"])
            >>> aj.Rankings.concat([first, second]).to_orderings()
            [['A', 'B'], ['B', 'A']]
        """
        parts = list(datasets) if isinstance(datasets, Iterable) else []
        if not parts or not all(isinstance(part, Rankings) for part in parts):
            raise InputError("concat takes a list of one or more Rankings.")
        names: dict[str, Name] = {}
        for part in parts:
            names.update({str(name): name for name in part.items if str(name) not in names})
        items = tuple(names.values())
        parts = [part.reorder(items) for part in parts]
        unranked, is_pairs = _combine.joint_meaning(parts), _combine.join_as_pairs(parts)
        judges, weight_kind = _combine.joint_judges(parts), _combine.joint_weight_kind(parts)
        shown_first = _combine.joint_shown_first(parts)
        weights = np.concatenate([part.weights for part in parts])
        labelled = not all(isinstance(part.index, pd.RangeIndex) for part in parts)
        index = parts[0].index.append([part.index for part in parts[1:]]) if labelled else None
        if unranked == "unknown" and any(part._is_sparse for part in parts):
            listed = _combine.stacked_lists(parts)
            return cls._from_listed(listed, items, weights, index, judges, weight_kind, is_pairs, shown_first)
        if all(part._above_last is not None for part in parts):
            ranks = vstack([part._above_last for part in parts], "csr")
        else:
            ranks = _combine.stacked_ranks(parts, unranked)
        return cls._trusted(ranks, items, weights, unranked, index, None, judges, weight_kind)

    @cached_property
    def ranks(self) -> np.ndarray:
        """The ranks, rows by items. For pairs, short subsets and sparse scores it is built on first use."""
        if len(self) * self.n_items > MAX_CELLS:
            raise InputError(
                f"A table of ranks for {len(self):,} rows and {self.n_items:,} items is past the limit of "
                f"{MAX_CELLS:,} cells. Select fewer rows first, as in data[:1000].ranks, or use to_orderings()."
            )
        return _read_only(self._dense_rows(slice(None)), np.float64)

    @property
    def _stored(self) -> Any:
        """What `_trusted` was given."""
        return self.ranks if self._above_last is None else self._above_last

    def _dense_rows(self, rows: slice | np.ndarray) -> np.ndarray:
        """``ranks[rows]``, without building the other rows."""
        if self._lists is not None:
            return _listed.to_dense(_listed.take(self._lists, rows), self.n_items)
        return self.ranks[rows] if self._above_last is None else _sparse.to_dense(self._above_last[rows])

    def _without_last_ties(self) -> csr_array:
        """`_above_last`, however the rows are stored. Any blanks must come last."""
        return _sparse.from_dense(self.ranks) if self._above_last is None else self._above_last

    @property
    def _is_sparse(self) -> bool:
        """Whether the rows are stored as lists, so that `ranks` is built only on demand."""
        return self._lists is not None

    def _listed(self) -> Listed:
        """The rows as subset rankings. A top-k list becomes a complete ranking whose last places tie."""
        if self._lists is not None:
            return self._lists
        if self.unranked == "gaps" and self.has_blanks:
            raise InputError('Ranks with unranked="gaps" are true positions, and cannot be treated as subsets.')
        return _listed.from_dense(tie_blanks_last(self.ranks) if self.unranked == "last" else self.ranks)

    @property
    def n_items(self) -> int:
        """The number of items."""
        return len(self.items)

    @property
    def n_judges(self) -> float:
        """The sum of the weights; an `int` if it is whole. `len` counts rows, and `judges` plays no part."""
        total = float(self.weights.sum())
        return int(total) if total.is_integer() else total

    @cached_property
    def has_blanks(self) -> bool:
        """Whether some row leaves an item out."""
        if self._lists is None:
            return self._above_last is None and bool(np.isnan(self.ranks.sum()))
        return self._lists.items.shape[1] < self.n_items or bool(self._lists.items.min() < 0)

    @cached_property
    def has_ties(self) -> bool:
        """Whether some row gives two items the same rank."""
        return self._count_tied_rows() > 0

    def _count_tied_rows(self) -> int:
        if self._above_last is not None:
            return _sparse.count_tied_rows(self._above_last)
        return count_tied_rows(self.ranks) if self._lists is None else int(_listed.tied_rows(self._lists).sum())

    def _row_lengths(self) -> np.ndarray:
        """How many items each row ranks."""
        if self._above_last is not None:
            return np.full(len(self), self.n_items)
        return (~np.isnan(self.ranks)).sum(axis=1) if self._lists is None else _listed.row_lengths(self._lists)

    @cached_property
    def _n_labels(self) -> int | None:
        """The number of distinct labels in `judges`."""
        return None if self.judges is None else judge_numbers(self.judges)[1]

    def reorder(self, items: Any) -> "Rankings":
        """Put the columns in another order, or add items that nobody ranked.

        Args:
            items: All the items' names in the order wanted. New names become blank columns, which needs `unranked`.

        Returns:
            New `Rankings` with the same rows.

        Raises:
            InputError: If an item is left out or repeated, or one is new and `unranked` is not set.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_ranks([1, 2], ["A", "B"], unranked="last").reorder(["C", "B", "A"]).ranks
            array([[nan,  2.,  1.]])
        """
        names = as_names(items)
        columns = _combine.matched_columns(self.items, names, self.unranked)
        if self._above_last is not None and len(names) == self.n_items:
            return self._replace(ranks=_sparse.renumbered(self._above_last, columns), items=names)
        if self._lists is None:
            return self._replace(ranks=_combine.moved_columns(self.ranks, columns, len(names)), items=names)
        if np.array_equal(columns, np.arange(self.n_items)):
            return self._replace(items=names)
        shown_first = None if self._shown_first is None else columns[self._shown_first]
        return self._replace(listed=_listed.renumbered(self._lists, columns), items=names, shown_first=shown_first)

    def to_frame(self) -> pd.DataFrame:
        """Copy the ranks into a DataFrame.

        Returns:
            A row for each ranking and a column for each item, with NaN for a blank. The weights are not included.

        Raises:
            InputError: If pairs or short subsets of many items would make too large a table.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_orderings([["B", "A"], ["A", "B"]]).to_frame()
                 A    B
            0  2.0  1.0
            1  1.0  2.0
        """
        return pd.DataFrame(self.ranks, index=self.index, columns=list(self.items), copy=True)

    def to_orderings(self) -> list[list[Any]]:
        """List each row's items, best first.

        Returns:
            A list for each row, in the form that `from_orderings` takes. Tied items are in a set. Under
            ``unranked="gaps"``, None marks a free place.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_ranks([[2, 1, 3]], items=["A", "B", "C"]).to_orderings()
            [['B', 'A', 'C']]
        """
        if self._lists is not None:
            return to_orderings(self._lists.ranks, self.items, keep_gaps=False, columns=self._lists.items)
        return to_orderings(self.ranks, self.items, keep_gaps=self.unranked == "gaps")

    def to_csv(self, path: str | os.PathLike) -> None:
        """Write the ranks, with any labels, judges and weights, to a CSV file.

        `anglejax.read` reads it back, given `unranked` if there are blanks. Pairs are written as a winner and a loser
        in each line. A name that a spreadsheet would take for a formula or a number gets a leading apostrophe, which
        `read` removes.

        Args:
            path: The file's name. If writing fails, an older file of that name is left as it was.

        Raises:
            OSError: If the file cannot be written.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.datasets.load_example()
            >>> data.to_csv("fruit.csv")
            >>> aj.read("fruit.csv") == data
            True
        """
        write_csv(self, path)

    def mean_ranks(self) -> pd.Series:
        """Average each item's rank over the judges, without any model.

        Under "last" and "gaps" a blank counts as the mean of the free places. Under "unknown" the average is of the
        rank within the subsets, among the judges who ranked the item.

        Returns:
            The weighted mean rank by item. Lower is better.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_orderings([["A", "B", "C"], ["B"]], unranked="last").mean_ranks().tolist()
            [1.75, 1.5, 2.75]
        """
        return _summaries.mean_ranks(self)

    def position_table(self, *, items: Any = None) -> pd.DataFrame:
        """Count the share of judges who put each item in each place, without any model.

        Ties and blanks are spread evenly over the places open to them. Under "unknown", places are counted within the
        subsets, among the judges who ranked the item.

        Args:
            items: The items to show, up to 2,000. The default is all.

        Returns:
            A row for each item and a column for each place. The row of an item that was ranked sums to 1.

        Raises:
            InputError: If an item is unknown, or there are more than 2,000.

        Examples:
            >>> import anglejax as aj
            >>> data = aj.Rankings.from_orderings([["A", "B", "C"], ["B"]], unranked="last")
            >>> data.position_table().loc["A"].tolist()
            [0.5, 0.25, 0.25]
        """
        return _summaries.position_table(self, items)

    def pairwise(self, *, items: Any = None) -> pd.DataFrame:
        """Count the share of judges who prefer each item to each other, without any model.

        Only judges whose answer puts the two items in order count. Ties do not, except in data from `from_pairs`, where
        a tie is half a win for each.

        Args:
            items: The items to compare, up to 2,000. The default is all.

        Returns:
            The share who prefer the row's item to the column's. It is NaN for a pair that nobody put in order.

        Raises:
            InputError: If an item is unknown, or there are more than 2,000.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_orderings([["A", "B"], ["B", "A"]], weights=[3, 1]).pairwise().loc["A"].tolist()
            [nan, 0.75]
        """
        return _summaries.pairwise(self, items)

    def comparisons(self) -> _meetings.Comparisons:
        """Who was compared with whom, which groups of items never met, and which items never lost or never won.

        A ranking counts as a win for each item over each later one.

        Returns:
            A `Comparisons`, which prints as a summary.

        Raises:
            InputError: For more than 2,000 items, or blanks with ``unranked="gaps"``.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_pairs(["A", "A", "B"], ["B", "C", "C"]).comparisons().never_lost
            ['A']
        """
        return _meetings.comparisons(self)

    def first_choices(self) -> pd.Series:
        """Count the share of judges who put each item first, without any model.

        Returns:
            The share by item. A tie for first place is split evenly. Under "unknown", first means first in the judge's
            subset.

        Examples:
            >>> import anglejax as aj
            >>> aj.Rankings.from_orderings([["A", "B"], [{"A", "B"}]]).first_choices().tolist()
            [0.75, 0.25]
        """
        return _summaries.first_choices(self)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Any) -> "Rankings":
        """Rows by position: an integer, a slice, an array of integers or a mask."""
        if not isinstance(rows, slice):
            rows = _row_selection(rows, self.index)
        if not self.weights[rows].any():
            raise InputError("The selection has no rows with a positive weight. Select at least one.")
        shared = {"weights": self.weights[rows], "index": self.index[rows]}
        shared["judges"] = None if self.judges is None else self.judges[rows]
        if self._lists is None:
            return self._replace(ranks=self._stored[rows], **shared)
        shown_first = None if self._shown_first is None else self._shown_first[rows]
        return self._replace(listed=_listed.take(self._lists, rows), shown_first=shown_first, **shared)

    def __eq__(self, other: object) -> bool:
        """The same items, ranks, weights and grouping of rows by judge, with blanks and ties meaning the same.

        Labels do not count, and nor does the side on which an item of a pair was shown.
        """
        if not isinstance(other, Rankings):
            return NotImplemented
        alike = (
            list(map(str, self.items)) == list(map(str, other.items))
            and np.array_equal(self.weights, other.weights)
            and self.weight_kind == other.weight_kind
            and self._n_labels == other._n_labels
            and self.has_blanks == other.has_blanks
            and (self.unranked == other.unranked or not self.has_blanks)
            and (self._is_pairs == other._is_pairs or not self.has_ties)
        )
        if alike and self.judges is not None and other.judges is not None:
            alike = np.array_equal(judge_numbers(self.judges)[0], judge_numbers(other.judges)[0])
        if self._is_sparse or other._is_sparse:
            return alike and _listed.are_equal(self._listed(), other._listed())
        if self._above_last is not None or other._above_last is not None:
            return alike and not (self._without_last_ties() != other._without_last_ties()).nnz
        return alike and np.array_equal(self.ranks, other.ranks, equal_nan=True)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.ranks, dtype=dtype, copy=copy)

    def __reduce__(self) -> tuple:
        who = (self.judges, self.weight_kind)
        if self._lists is None:
            return self._trusted, (self._stored, self.items, self.weights, self.unranked, self.index, self.report, *who)
        pairs = (self._is_pairs, self._shown_first)
        return self._from_listed, (self._lists, self.items, self.weights, self.index, *who, *pairs, self.report)

    def __repr__(self) -> str:
        size = describe_size(len(self), self.n_judges, self._n_labels, self.weight_kind, self._is_pairs)
        blanks = f", unranked={self.unranked!r}" if self.has_blanks else ", complete"
        return (
            f"<Rankings: {size}, {self.n_items:,} items ({listing(self.items, 6)})"
            f"{'' if self._is_pairs else blanks}{', with ties' if self.has_ties else ''}>"
        )

    def _repr_html_(self) -> str:
        # One more row and column than are shown make pandas mark the cut.
        rows, columns = slice(_SHOWN_ROWS + 1), slice(_SHOWN_ITEMS + 1)
        corner = pd.DataFrame(self._dense_rows(rows)[:, columns], self.index[rows], list(self.items[columns]))
        table = corner.to_html(na_rep="", float_format="{:g}".format, max_rows=_SHOWN_ROWS, max_cols=_SHOWN_ITEMS)
        # The classes stop notebooks from typesetting what lies between two dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(repr(self)[1:-1])}</p>{table}</div>'


def _read_only(values: Any, dtype: Any) -> np.ndarray:
    view = np.asarray(values, dtype=dtype).view()
    view.flags.writeable = False
    return view


def _row_selection(rows: Any, index: pd.Index) -> np.ndarray:
    # A mask with the same labels in another order means labels, as it does in pandas.
    mask = isinstance(rows, pd.Series) and rows.dtype.kind == "b" and len(rows) == len(index)
    if mask and rows.index.is_unique and index.is_unique and index.isin(rows.index).all():
        rows = rows.reindex(index)
    chosen = np.atleast_1d(np.asarray(None if isinstance(rows, tuple) else rows))
    if chosen.ndim != 1 or (chosen.size and chosen.dtype.kind not in "iub"):
        raise InputError("Select rows with an integer, a slice, integers or a mask. For an item, use to_frame()[name].")
    if chosen.dtype.kind == "b" and len(chosen) != len(index):
        raise InputError(f"The mask has {len(chosen):,} entries for {len(index):,} rows. Give one for each.")
    return chosen if chosen.size else chosen.astype(int)
