"""How much each row and each judge counts.

A count stands for that many judges. A survey weight says how much of the population a judge stands for, not how many
judges there are.
"""

from typing import NamedTuple

import numpy as np

from anglejax._data import Rankings, judge_numbers
from anglejax._runtime import Array
from anglejax.core import compares_nothing


def informative(data: Rankings, weights: np.ndarray) -> np.ndarray:
    """`weights`, with 0 for the rows that every ranking agrees with. A tied pair is half a win for each item."""
    if data._is_pairs:
        return weights
    if data._above_last is not None:
        return np.where(np.diff(data._above_last.indptr) > 0, weights, 0)
    ranks = data._listed().ranks if data._is_sparse else data.ranks
    return np.where(compares_nothing(ranks, "unknown" if data._is_sparse else data.unranked), 0, weights)


def fitting_weights(data: Rankings) -> np.ndarray:
    """The rows' weights in the likelihood.

    Survey weights are scaled to add up to Kish's (1965) effective count of the rows that put some items in order.
    """
    if data.weight_kind != "survey":
        return data.weights
    weights = informative(data, data.weights)
    if not weights.any():
        return weights
    weights = weights / weights.max()
    return weights * weights.sum() / (weights @ weights)


def judge_shares(data: Rankings, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For data with `judges`: each row's judge, how many times the judge gave it, and each judge's weight.

    A count repeats a row. A judge's survey weight is the mean of the rows'. Rows that say nothing are left out, and a
    judge with no other weighted row has weight 0.
    """
    judges, weights = judge_numbers(data.judges)[0], informative(data, weights)  # type: ignore[arg-type]
    n_rows = np.bincount(judges, weights > 0)
    own = np.bincount(judges, weights) / np.maximum(n_rows, 1) if data.weight_kind == "survey" else np.sign(n_rows)
    return judges, weights / np.where(own > 0, own, 1)[judges], own


def effective_judges(data: Rankings) -> float:
    """The number of independent judges who said something, or Kish's effective number of them under survey weights."""
    weights = fitting_weights(data)
    if data.judges is None:
        return float(informative(data, weights).sum())
    own = judge_shares(data, weights)[2]
    return float(own.sum() ** 2 / (own @ own))


class Weights(NamedTuple):
    """For each distinct unit, the sums of its copies' weights, of their squares and of their fourth powers."""

    first: Array
    second: Array
    fourth: Array

    @classmethod
    def of(cls, weights: Array, is_survey: bool) -> "Weights":
        return cls(weights, weights**2, weights**4) if is_survey else cls(weights, weights, weights)

    def at(self, units: slice | np.ndarray) -> "Weights":
        return Weights(*(part[units] for part in self))
