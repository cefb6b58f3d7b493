"""From a data set's judges to the distinct units that the solver sees."""

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from anglejax._data import Rankings
from anglejax._results import Coding, covariates_by_judge, judges_of
from anglejax.inference import membership_design
from anglejax.inference._individuals import Answers


class Units(NamedTuple):
    """Distinct judges. Those who have a usable row come first, and only they have `holdings` and `weights`.

    Attributes:
        holdings: How often each unit gave each of the distinct rows of `Answers`.
        of_judges: Each judge's unit.
    """

    holdings: csr_array
    weights: np.ndarray
    design: np.ndarray
    of_judges: np.ndarray
    coding: Coding


def _coded(
    data: Rankings, judge_covariates: Any, first_rows: np.ndarray, weights: np.ndarray
) -> tuple[Coding, np.ndarray]:
    if judge_covariates is None:
        return Coding((), np.zeros(0), np.ones(0)), np.ones((len(weights), 1))
    table = covariates_by_judge(judge_covariates, data)
    one_row_each = data._replace(weights=None)[first_rows]._replace(judges=None, index=table.index)
    design = membership_design(one_row_each, table, weights)
    coding = Coding(design.terms.judge, design.mean, design.spreads[0])
    return coding, coding.design(table)


def units_of_judges(data: Rankings, answers: Answers, judge_covariates: Any) -> Units:
    """Judges who gave the same rows and have the same covariates have the same posterior, so they are solved once."""
    judges = judges_of(data)
    holdings = csr_array(judges.rows @ answers.incidence)
    holdings.eliminate_zeros()
    holdings.sort_indices()
    lengths = np.diff(holdings.indptr) * (judges.weights > 0)
    weights = judges.weights * (lengths > 0)
    if data.weight_kind == "survey":  # They add up to Kish's (1965) effective number of judges.
        weights = weights * weights.sum() / (weights @ weights)
    coding, design = _coded(data, judge_covariates, judges.first_rows, weights)

    cells, counts, starts = holdings.indices, holdings.data, holdings.indptr
    keys = [
        (not length, cells[start : start + length].tobytes(), counts[start : start + length].tobytes(), own.tobytes())
        for start, length, own in zip(starts[:-1].tolist(), lengths.tolist(), design, strict=True)
    ]
    # The order of the keys puts the units without rows last, and does not depend on the order of the judges.
    numbers = {key: number for number, key in enumerate(sorted(set(keys)))}
    of_judges = np.array([numbers[key] for key in keys])
    first = np.unique(of_judges, return_index=True)[1]
    used = first[lengths[first] > 0]
    return Units(holdings[used], np.bincount(of_judges, weights)[: len(used)], design[first], of_judges, coding)
