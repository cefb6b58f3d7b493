"""Data of every kind from a mixture with covariates and polarisation, and any model's likelihood by enumeration."""

from functools import cache

import numpy as np
import pandas as pd
import polarized
import reference
from scipy.special import logsumexp

import anglejax as aj

N_ITEMS, N_JUDGES = 4, 300
KINDS = ("complete", "ties", "top-k", "subsets", "gaps", "pairs")
WEIGHTS = ("counts", "survey", "judges")
CLUSTERS = np.array([[-3.0, -1, 1, 3, 1, -1, -1, 1], [3, 1, -3, -1, -1, 1, 1, -1]])
_HIDDEN = {"complete": (None, 4, 0), "ties": (None, 4, 0.3), "top-k": ("last", 2, 0), "gaps": ("gaps", 2, 0)}


@cache
def survey(kind, weights="counts", n_judges=N_JUDGES):
    """Rankings, and the judges' covariates. Under "judges" each judge gives three rows."""
    rng, n_rows = np.random.default_rng(0), 3 if weights == "judges" else 1
    x = rng.integers(0, 3, n_judges)
    labels = (rng.random(n_judges) < 1 / (1 + np.exp(1.5 - x))).astype(int).repeat(n_rows)
    ranks = np.array([polarized.draw(rng, own, len(labels)) for own in CLUSTERS])[labels, np.arange(len(labels))]
    unranked, kept, tie_chance = _HIDDEN.get(kind, ("unknown", 2 if kind == "pairs" else 3, 0))
    ranks = reference.hide(rng, ranks, unranked, kept, tie_chance)
    is_used = np.nanmax(ranks, axis=1) > np.nanmin(ranks, axis=1)
    options = {
        "weights": rng.integers(1, 4, len(ranks))[is_used],
        "weight_kind": "survey" if weights == "survey" else "count",
    }
    if weights == "judges":
        options = {"judges": np.arange(n_judges).repeat(n_rows)[is_used]}
    if kind == "pairs":
        data = aj.Rankings.from_pairs(*np.argsort(ranks)[:, :2].T, items=range(N_ITEMS), **options)
    else:
        data = aj.Rankings.from_ranks(ranks[is_used], unranked=unranked, **options)
    return data, pd.DataFrame({"x": 10.0 * x.repeat(n_rows)[is_used] + 30})


@cache
def _allowed(ranks, unranked):
    rows = np.frombuffer(ranks).reshape(-1, N_ITEMS)
    return np.array([reference.compatible(row, unranked) for row in rows], float)


def unit_log_probs(data, coefficients, log_weights):
    """Each independent unit's log-probability, and its weight.

    The coefficients, eta and any xi, have shape (rows or 1, clusters, k), and the log-weights (rows or 1, clusters).
    """
    coefficients = np.asarray(coefficients, float)
    coefficients = np.pad(coefficients, ((0, 0), (0, 0), (0, 2 * N_ITEMS - coefficients.shape[-1])))
    allowed = _allowed(data.ranks.tobytes(), data.unranked)
    by_row = np.log((allowed[:, None] * np.exp(polarized.log_probs(coefficients))).sum(-1))
    log_weights, weights = np.broadcast_to(log_weights, by_row.shape), data.weights
    if data.judges is not None:
        by_judge = pd.DataFrame(by_row).groupby(data.judges).sum()
        by_judge += pd.DataFrame(log_weights).groupby(data.judges).first()
        return logsumexp(by_judge, axis=1), np.ones(len(by_judge))
    if data.weight_kind == "survey":
        weights = weights * weights.sum() / (weights @ weights)
    return np.logaddexp.reduce(by_row + log_weights, axis=1), weights


def log_likelihood(data, coefficients, log_weights):
    return np.dot(*unit_log_probs(data, coefficients, log_weights))
