"""Simulated judges who each have scores of their own."""

import numpy as np
import reference

import anglejax as aj


def offered_scale(k, t):
    return (t + 1) / (k + 1) * np.sqrt(k * (k * k - 1) / (t * (t * t - 1)))


def best_worst(etas, n_tasks, k=4, seed=0):
    """Best-worst tasks by judges labelled from 100, drawn by enumeration. With `k` up to 3 they are plain rankings."""
    rng, (n_judges, t) = np.random.default_rng(seed), etas.shape
    judges, orders = np.arange(n_judges).repeat(n_tasks), reference.all_rankings(k)
    offered = rng.random((len(judges), t)).argsort(1)[:, :k]
    energies = etas[judges[:, None], offered] * offered_scale(k, t) @ reference.standardized(orders).T
    places = orders[(energies + rng.gumbel(size=energies.shape)).argmax(1)]
    ranks = np.full((len(judges), t), np.nan)
    np.put_along_axis(ranks, offered, np.where((places > 1) & (places < k), (k + 1) / 2, places), axis=1)
    return aj.Rankings.from_ranks(ranks, [f"item {own}" for own in range(t)], unranked="unknown", judges=judges + 100)


def population(n_judges, t, seed=0, spread=2.0):
    """Etas in which items 0 and 1 appeal to the same judges."""
    rng = np.random.default_rng(seed)
    etas = np.linspace(-2, 2, t) + spread * rng.normal(size=(n_judges, t))
    etas[:, :2] += spread * rng.normal(size=(n_judges, 1))
    return etas - etas.mean(1, keepdims=True)


def log_likelihoods(data, etas):
    """Of shape (rows, etas), by enumeration of the offered items' orders."""
    found = []
    for row in data.ranks:
        offered = np.flatnonzero(~np.isnan(row) | (data.unranked != "unknown"))
        orders = reference.standardized(reference.all_rankings(len(offered)))
        weights = np.exp(orders @ etas[:, offered].T * offered_scale(len(offered), len(row)))
        found.append(np.log(weights[reference.compatible(row[offered], data.unranked)].sum(0) / weights.sum(0)))
    return np.array(found)
