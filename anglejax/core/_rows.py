"""Rows of ranks in the form that the likelihood reads."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from anglejax._runtime import Array, namespace, scatter_sum
from anglejax.core._remainder import Remainder
from anglejax.core._scale import standardized


@dataclass(frozen=True)
class Rows:
    """Some rows, with log P(row) = scores . parameters + the sum of the remainders - log Z.

    Attributes:
        numbers: Which rows of the table these are: an array, or a slice.
        scores: Of shape (..., rows, parameters). None if the remainders alone give log P, as for subset rankings.
    """

    numbers: Any
    scores: Array | None
    remainders: tuple[Remainder, ...] = ()

    def cells(self, n_nodes: int) -> int:
        """Roughly the size of the arrays that the remainders work through."""
        return sum(remainder.cells(n_nodes) for remainder in self.remainders)


@dataclass(frozen=True)
class Table:
    """Distinct rows of ranks. `ranks` has a column for each item, or for each of `items` if the rows list them.

    Listed rows are subset rankings, best first, with -1 and NaN for padding.
    """

    ranks: np.ndarray
    n_items: int
    unranked: str | None
    items: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.ranks)

    def __getitem__(self, rows: Any) -> "Table":
        return Table(self.ranks[rows], self.n_items, self.unranked, None if self.items is None else self.items[rows])

    def n_ranked(self) -> np.ndarray:
        return (~np.isnan(self.ranks)).sum(1)

    def neutral_scores(self) -> np.ndarray:
        """Each row's expected standardised ranks if all rankings were equally likely, laid out as `ranks` is."""
        return neutral_scores(self.ranks, self.n_items, self.unranked)

    def is_listed(self) -> Any:
        """Which entries of `ranks` hold a rank."""
        return ~np.isnan(self.ranks)

    def worths(self) -> np.ndarray:
        """Each row's information at kappa = 0, as a share of a complete ranking's."""
        return np.square(self.neutral_scores()).sum(1)

    def neutral_total(self, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of the `neutral_scores`, for each item."""
        return self.item_sums(self.neutral_scores(), weights)

    def item_sums(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each item, the weighted sum of `values`, which are laid out as `ranks` is and are 0 for padding."""
        if self.items is None:
            return weights @ values
        weighted = (weights[..., None] * values).reshape(*weights.shape[:-1], -1)
        return scatter_sum(weighted, self.items.clip(0).ravel(), self.n_items)

    def dense(self) -> np.ndarray:
        """The ranks with a column for each item."""
        if self.items is None:
            return self.ranks
        ranks = np.full((len(self), self.n_items + 1), np.nan)
        np.put_along_axis(ranks, self.items, self.ranks, axis=1)
        return ranks[:, :-1]

    def listed(self) -> "Table":
        """The same subset rankings, as lists."""
        if self.items is not None:
            return self
        order = np.argsort(self.ranks, axis=1, kind="stable")[:, : max(1, self.n_ranked().max(initial=0))]
        ranks = np.take_along_axis(self.ranks, order, axis=1)
        return Table(ranks, self.n_items, self.unranked, np.where(np.isnan(ranks), -1, order))


def neutral_scores(ranks: Array, n_items: int, unranked: str | None) -> Array:
    """See `Table.neutral_scores`. `ranks` are midranks, of shape (..., rows, t)."""
    xp = namespace(ranks)
    blank = xp.isnan(ranks)
    n_ranked = (~blank).sum(-1, keepdims=True).astype(ranks.dtype)
    if unranked == "unknown":
        return xp.where(blank, 0, standardized(ranks * (n_items + 1) / (n_ranked + 1), n_items))
    free = n_items * (n_items + 1) / 2 - xp.nansum(ranks, -1, keepdims=True)
    return standardized(xp.where(blank, free / xp.maximum(n_items - n_ranked, 1), ranks))
