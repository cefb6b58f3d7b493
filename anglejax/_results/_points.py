"""Independent judges, however the rows store them. They are the points that ArviZ leaves out one at a time."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from anglejax._data import Rankings
from anglejax._results._result import count_judges, has_whole_counts
from anglejax.inference import fitting_weights, judge_shares


class Judges(NamedTuple):
    """The judges of some rankings. Without labels each row is one, and its weight counts its copies.

    Attributes:
        rows: Of shape (judges, rows): how often a judge gave each row.
        of_rows: Each row's judge.
        first_rows: Each judge's first row.
    """

    rows: csr_array
    weights: np.ndarray
    of_rows: np.ndarray
    first_rows: np.ndarray


def judges_of(data: Rankings, weights: np.ndarray | None = None) -> Judges:
    """`weights` are those of the rows, by default as in a fit."""
    numbers, weights = np.arange(len(data)), fitting_weights(data) if weights is None else weights
    judges, repeats, weights = (
        (numbers, np.ones(len(data)), weights) if data.judges is None else judge_shares(data, weights)
    )
    return Judges(csr_array((repeats, (judges, numbers))), weights, judges, np.unique(judges, return_index=True)[1])


class Points(NamedTuple):
    """Each point's number in `judges_of`, where a whole count repeats it. `weights` is None if all are 1."""

    judges: np.ndarray
    weights: np.ndarray | None
    labels: pd.Index


def count_points(data: Rankings) -> float:
    is_by_judge = data.judges is not None or has_whole_counts(data)
    return count_judges(data) if is_by_judge else int(np.count_nonzero(data.weights))


def points_of(data: Rankings) -> Points:
    weights, is_counted = judges_of(data).weights, data.judges is None and has_whole_counts(data)
    used = np.arange(len(data)).repeat(weights.astype(int)) if is_counted else np.flatnonzero(weights)
    labels = data.index if data.judges is None else pd.Index(pd.unique(data.judges), tupleize_cols=False)
    return Points(used, None if is_counted or np.allclose(weights[used], 1) else weights[used], labels[used])
