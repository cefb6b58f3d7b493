"""Replicates for the check of a regression, in which every judge has coefficients of their own.

They are all simulated at the estimate, because each draw of the coefficients would need a normaliser for every judge.
The data lie closer to their own estimate than the replicates do, so the check errs towards passing.
"""

import numpy as np

from anglejax._data import Listed, Rankings
from anglejax._results._check import Simulator
from anglejax.core import CHEAP_EXACT, normalizer_named, simulate
from anglejax.inference._regression import own_log_probs

# Where each ranking takes a Markov chain, a replicate has about this many ranks by default. That takes a few seconds.
_CHAIN_CELLS = 10_000


def most_rows(data: Rankings) -> float:
    return np.inf if data._is_pairs or data.n_items <= CHEAP_EXACT else _CHAIN_CELLS // data.n_items


def simulator_of_rankings(coefficients: np.ndarray, n_items: int, n: int, seed: int) -> Simulator:
    """`coefficients` has a row for each row to simulate."""
    ranks = simulate(coefficients, n_items, n, [seed, 1])
    return lambda number, judges: (ranks[:, number], np.arange(len(ranks)))


def simulator_of_pairs(
    pairs: Rankings, coefficients: np.ndarray, owners: np.ndarray, first: np.ndarray, seed: int
) -> Simulator:
    """Each result is drawn from its probability, which allows for any advantage `first` of being shown first.

    Two rankings then serve all the rows: the items in order, and in reverse.
    """
    items, n_items, generator = pairs._listed().items, pairs.n_items, np.random.default_rng([seed, 1])
    wins = pairs._replace(listed=Listed(items, np.tile(np.array([1, 2], np.float32), (len(items), 1))))
    normalizer = normalizer_named("auto", n_items, "unknown").at(coefficients)
    chances = np.exp(own_log_probs(wins, normalizer, owners, bool(first.size))(coefficients, first))
    in_order = np.where(items[:, 0] < items[:, 1], chances, 1 - chances)
    both = np.array([np.arange(1, n_items + 1), np.arange(n_items, 0, -1)])
    return lambda number, judges: (both, (generator.random(len(items)) >= in_order).astype(int))
