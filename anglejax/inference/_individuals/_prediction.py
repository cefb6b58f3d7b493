"""The probability of rows whose judges' etas are known only as normal distributions, or as draws. NumPy only."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, eye_array

from anglejax._runtime import chunks, dot, log_sum_exp, parallel_map, tick, times
from anglejax.core import Tasks, centre, offered_scale
from anglejax.inference._individuals._panel import Answers
from anglejax.inference._individuals._quadrature import EFFORTS, MOST_RESOLVED, rotations, rule_for, spherical_radial
from anglejax.inference._individuals._sites import Normals, Sites, marginals, match, residuals

# A row's site is matched until it moves by less than this many standard deviations, but at most so many times, and with
# such damping. It only guides the last average, which is right for any site.
_SETTLED, _MOST_STEPS, _DAMPING = 0.1, 12, 0.8
# That average takes the finest rule under which all the rows work through this many cells, which is about two seconds.
_FINAL_CELLS = 6e7
# With many items it takes this many sets of axes.
_FINAL_FRAMES = 3
# Draws go through this many at a time, which is about the number of points that a chunk of tasks is sized for.
_DRAWS_AT_ONCE = 64


def _times_sites(prior: Normals, sites: Sites) -> tuple[Normals, np.ndarray]:
    """The normalised product, and the log of its integral."""
    precisions = np.linalg.inv(prior.covariances)
    pulls, covariances = times(precisions, prior.means), np.linalg.inv(precisions + sites.precisions)
    means = times(covariances, pulls + sites.shifts)
    shrinkage = np.linalg.slogdet(covariances @ precisions)[1]
    return Normals(means, covariances), (dot(means, pulls + sites.shifts) - dot(prior.means, pulls) + shrinkage) / 2


def _mean_log_probs(tasks: Tasks, prior: Normals, effort: int) -> np.ndarray:
    """Adaptive quadrature: the points go where the prior and the row together put eta."""
    size, sites = tasks.items.shape[1] - 1, Sites.flat(tasks)
    turns = np.broadcast_to(rotations(np.random.default_rng(size), 1, size), (len(tasks.items), size, size))
    is_moving = np.ones((len(turns), 1), bool)
    for step in range(_MOST_STEPS):
        found = match(tasks, sites, _times_sites(prior, sites)[0], rule_for(size, 1), turns, float(step > 1))
        # A site that bends upwards could leave no valid posterior.
        values, vectors = np.linalg.eigh(found.sites.precisions)
        bends = (vectors * values.clip(0)[:, None]) @ vectors.mT
        shifts = found.sites.shifts + times(bends - found.sites.precisions, prior.means)
        # Each row stops by itself, so that its answer does not depend on the others.
        share = _DAMPING * is_moving
        sites = Sites(
            sites.shifts + share * (shifts - sites.shifts),
            sites.precisions + share[..., None] * (bends - sites.precisions),
        )
        is_moving &= (
            np.maximum(np.abs(found.moves.shifts), np.abs(found.moves.precisions).max(2)).max(1)[:, None] > _SETTLED
        )
        if not is_moving.any():
            break
    (means, covariances), log_integrals = _times_sites(prior, sites)
    points, weights = rule_for(size, effort) if size <= MOST_RESOLVED else spherical_radial(size, 1, _FINAL_FRAMES)
    excess = residuals(tasks, sites, means, np.linalg.cholesky(covariances), points)[0]
    return log_integrals + log_sum_exp(excess + np.log(weights))


def mean_log_probs(answers: Answers, owners: np.ndarray, priors_of: Callable[[np.ndarray], Normals]) -> np.ndarray:
    """The log of each row's mean probability, where `priors_of` gives the distributions of some `owners`' etas."""
    entries, n_distinct = answers.incidence.tocoo(), max(1, len(answers.table))
    keys, cells = np.unique(owners[entries.row].astype(np.int64) * n_distinct + entries.col, return_inverse=True)
    owners, numbers = np.divmod(keys, n_distinct)
    alone = Answers(answers.table[numbers], eye_array(len(keys), format="csr"))
    chunked, values = alone.tasks(alone.incidence), np.empty(len(keys))
    costs = [
        sum(own.cells() * len(rule_for(own.items.shape[1] - 1, effort).weights) for own in chunked)
        for effort in EFFORTS
    ]
    effort = max(1, int(np.searchsorted(costs, _FINAL_CELLS)) - 1)

    def of_chunk(tasks: Tasks) -> np.ndarray:
        distinct, positions = np.unique(owners[tasks.owners], return_inverse=True)
        return _mean_log_probs(tasks, marginals(replace(tasks, owners=positions), priors_of(distinct)), effort)

    for tasks, found in zip(chunked, parallel_map(of_chunk, chunked), strict=True):
        values[tasks.owners] = found
        tick()
    return np.bincount(entries.row, entries.data * values[cells], answers.incidence.shape[0]).astype(float)


def judge_log_probs(answers: Answers, holdings: csr_array, etas: np.ndarray) -> np.ndarray:
    """Each judge's log-likelihood under `etas`, of shape (draws, judges, t). The result has shape (judges, draws)."""
    found = np.zeros(etas.shape[1::-1])
    for tasks in answers.tasks(holdings):
        scale = offered_scale(tasks.items.shape[1], etas.shape[-1])
        for draws in chunks(len(etas), _DRAWS_AT_ONCE):
            offered = scale * centre(etas[draws, tasks.owners[:, None], tasks.items])
            np.add.at(found[:, draws], tasks.owners, tasks.terms(offered.T)[0])
        tick()
    return found
