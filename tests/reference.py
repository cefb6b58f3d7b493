"""The model by brute force, in NumPy, as a reference for tests."""

from functools import cache
from itertools import permutations

import numpy as np
from scipy.special import logsumexp
from scipy.stats import rankdata


@cache
def all_rankings(t):
    return np.array(list(permutations(range(1, t + 1))), float)


def standardized(ranks):
    t = np.shape(ranks)[-1]
    return (np.asarray(ranks) - (t + 1) / 2) / np.sqrt(t * (t * t - 1) / 12)


def direction(values):
    centred = np.asarray(values, float) - np.mean(values)
    return centred / np.linalg.norm(centred)


def random_eta(seed, t, kappa):
    return kappa * direction(np.random.default_rng(seed).normal(size=t))


def log_probs(eta):
    """The log-probability of each of `all_rankings`."""
    energies = standardized(all_rankings(len(eta))) @ eta
    return energies - logsumexp(energies)


def compatible(row, unranked):
    """Which of `all_rankings` agree with an observation."""
    full, row = all_rankings(len(row)), np.asarray(row, float)
    ranked = ~np.isnan(row)
    if unranked == "gaps":
        half_width = ((row[:, None] == row).sum(1) - 1) / 2
        return (np.abs(full - row) <= half_width)[:, ranked].all(1)
    keys = np.where(ranked, row, np.inf) if unranked == "last" else row
    better, worse = np.nonzero(keys[:, None] < keys)
    return (full[:, better] < full[:, worse]).all(1)


def observed_log_prob(row, eta, unranked):
    return logsumexp(log_probs(eta)[compatible(row, unranked)])


def draw(rng, eta, n):
    """Exact draws by enumeration."""
    full = all_rankings(len(eta))
    return full[rng.choice(len(full), n, p=np.exp(log_probs(eta)))]


def hide(rng, ranks, unranked, kept=None, tie_chance=0.0):
    """Observe complete rankings in part. `kept` is the number of ranked items; None draws it by row."""
    t, rows = ranks.shape[1], []
    for row in ranks:
        count = rng.integers(0, t + 1) if kept is None else kept
        shown = row <= count if unranked == "last" else rng.permutation(t) < count
        shown |= unranked is None
        order = np.flatnonzero(shown)[np.argsort(row[shown])]
        places = row[order] if unranked == "gaps" else np.arange(1.0, len(order) + 1)
        joins = (rng.random(len(order)) < tie_chance) & (np.diff(places, prepend=-1) == 1)
        seen = np.full(t, np.nan)
        seen[order] = rankdata(np.cumsum(~joins)) + places - np.arange(1, len(order) + 1)
        rows.append(seen)
    return np.array(rows)
