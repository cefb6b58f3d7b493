"""Small simulated data sets that many tests share, so that they share compiled shapes too."""

import numpy as np
import reference

import anglejax as aj

ITEMS = list("ABCDE")
ETA = 3 * reference.direction([1, 2, 3, 4, 5])
CLUSTER_ETAS = 7 * np.array(
    [reference.direction(ranks) for ranks in ([1, 2, 3, 4, 5], [5, 4, 1, 3, 2], [4, 1, 5, 3, 2])]
)
CLUSTER_WEIGHTS = np.array([0.5, 0.3, 0.2])
EVERY_RANKING = aj.Rankings.from_ranks(reference.all_rankings(5), ITEMS)


def observed(rng, ranks, unranked=None, kept=3, tie_chance=0.0):
    if unranked or tie_chance:
        ranks = reference.hide(rng, ranks, unranked, kept, tie_chance)
    return aj.Rankings.from_ranks(ranks, ITEMS, unranked=unranked)


def population(n=300, seed=0, eta=ETA, **hidden):
    rng = np.random.default_rng(seed)
    return observed(rng, reference.draw(rng, eta, n), **hidden)


def clusters(n=1500, seed=0, **hidden):
    """Rankings from three clusters, and each judge's cluster."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(3, n, p=CLUSTER_WEIGHTS)
    each = np.array([reference.draw(rng, eta, n) for eta in CLUSTER_ETAS])
    return observed(rng, each[labels, np.arange(n)], **hidden), labels


def as_counts(data):
    """The same data with each distinct row once, and its count as its weight."""
    rows, counts = np.unique(np.nan_to_num(data.ranks), axis=0, return_counts=True)
    return aj.Rankings.from_ranks(np.where(rows > 0, rows, np.nan), data.items, counts, data.unranked)
