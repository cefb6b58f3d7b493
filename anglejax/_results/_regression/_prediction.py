"""What new judges are expected to do, given their coefficients: minus their scores, followed by any xi."""

import numpy as np
import pandas as pd
from scipy.special import softmax

from anglejax._results._predictive import each_expected_ranks
from anglejax._runtime import chunks, tick
from anglejax.core import Table, features_at, normalizer_named, table_log_probs

# The judges go through in pieces of about this many scores.
_CHUNK_VALUES = 2**14


def _scores(coefficients: np.ndarray, n_items: int) -> np.ndarray:
    return -coefficients[:, :n_items]


def _likeliest_ranks(coefficients: np.ndarray, n_items: int) -> np.ndarray:
    """The order of the scores. With polarisation it is the assignment of items to places with the most weight."""
    if coefficients.shape[1] == n_items:
        return pd.DataFrame(coefficients).rank(axis=1).to_numpy()
    from scipy.optimize import linear_sum_assignment  # It is slow to import, and nothing else needs it.

    places = features_at(np.arange(1.0, n_items + 1), n_items, 2)
    return 1.0 + np.array([linear_sum_assignment(own.reshape(2, -1).T @ places, True)[1] for own in coefficients])


def _expected_ranks(coefficients: np.ndarray, n_items: int) -> np.ndarray:
    return each_expected_ranks(coefficients, normalizer_named("auto", n_items))


def _chances_of_first(coefficients: np.ndarray, n_items: int) -> np.ndarray:
    """The probabilities of the top-1 lists, scaled to sum to exactly 1."""
    normalizer, chances = normalizer_named("auto", n_items).at(coefficients), np.empty((len(coefficients), n_items))
    table = Table(np.where(np.eye(n_items), 1, np.nan), n_items, "last")
    firsts = normalizer.rows(table, coefficients.shape[1] // n_items)
    for part in chunks(len(coefficients), _CHUNK_VALUES / n_items):
        chances[part] = softmax(table_log_probs(normalizer, coefficients[part], firsts, n_items), axis=1)
        tick()
    return chances


KINDS = {"rank": _likeliest_ranks, "score": _scores, "expected_rank": _expected_ranks, "prob_best": _chances_of_first}
