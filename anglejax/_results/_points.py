"""The points that ArviZ leaves out one at a time: independent judges, however the rows store them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from anglejax._data import Rankings
from anglejax._results._result import count_judges, has_whole_counts
from anglejax.inference import fitting_weights, judge_shares


class Points(NamedTuple):
    """`rows`, of shape (points, rows), says how often a point holds each row. `weights` is None if all are 1."""

    rows: csr_array
    weights: np.ndarray | None
    labels: pd.Index


def count_points(data: Rankings) -> float:
    is_by_judge = data.judges is not None or has_whole_counts(data)
    return count_judges(data) if is_by_judge else int(np.count_nonzero(data.weights))


def points_of(data: Rankings) -> Points:
    weights = fitting_weights(data)
    if data.judges is not None:
        judges, repeats, weights = judge_shares(data, weights)
        used = np.flatnonzero(weights)
        rows = csr_array((repeats, (judges, np.arange(len(data)))))[used]
        weights, labels = weights[used], pd.Index(pd.unique(data.judges), tupleize_cols=False)[used]
    else:
        is_counted = has_whole_counts(data)
        used = np.arange(len(data)).repeat(weights.astype(int)) if is_counted else np.flatnonzero(weights)
        rows = csr_array((np.ones(len(used)), (np.arange(len(used)), used)), (len(used), len(data)))
        weights, labels = np.ones(len(used)) if is_counted else weights[used], data.index[used]
    return Points(rows, None if np.allclose(weights, 1) else weights, labels)
