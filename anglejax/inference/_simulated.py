"""The error of an approximate likelihood, measured and removed with rows drawn from the model. NumPy only.

Under the true model, the gradient s of a row's log-probability has mean 0, its covariance is the information, and its
third moments give the likelihood's skew. So the mean of the approximate s over simulated rows is the approximation's
error, and the simulated moments replace the approximate derivatives in a Newton step (Geyer and Thompson 1992; Kuk
1995). With D independent rows for each judge, the simulation itself errs by 1 / sqrt(D) posterior standard deviations.
"""

import math
from typing import NamedTuple

import numpy as np

from anglejax._runtime import chunks, dot, parallel_map, tick
from anglejax.core import Normalizer, Table, distinct_codes, features_at, flattened, pattern_of, thinned_draws
from anglejax.inference._curvature import Covariance, Spectrum
from anglejax.inference._information import Expansion, free_directions, row_gradients
from anglejax.inference._target import Evidence, log_likelihood

# The kind of curvature that a fit reports when the information comes from simulated rows.
SIMULATED = "simulated"
# A mean of n successive draws of `thinned_draws` has at most this many times the variance of n independent ones.
# tests/core/test_sampling.py checks it.
AUTOCORRELATION = 1.5
# Chains run side by side hold about this many places, which stay in the cache. Each gives up to this many draws, so
# that its start is a small part of its work.
_CHAIN_CELLS, _DRAWS_PER_CHAIN = 2**16, 48
# The third moments come from the first this many gradient entries.
_KEPT_CELLS = 2**22


class SimulatedGradients(NamedTuple):
    """The mean and covariance of simulated rows' gradients, and some of those gradients with their shares."""

    mean: np.ndarray
    covariance: np.ndarray
    kept: np.ndarray
    shares: np.ndarray

    def skew(self, covariance: Covariance) -> np.ndarray:
        """One row's part of `skew_of`: -E[s (s' S s)] / 2, with s centred and S the posterior's covariance."""
        centred = self.kept - self.mean
        return -(self.shares * dot(centred, covariance.times(centred))) @ centred / 2


def hidden_like(table: Table, rankings: np.ndarray) -> Table:
    """Complete `rankings`, each with the ties and blanks of its row of `table`."""
    if table.unranked == "unknown":
        listed = table.listed()
        assert listed.items is not None
        places = np.where(listed.items < 0, table.n_items + 1, np.take_along_axis(rankings, listed.items, axis=1))
        items = np.take_along_axis(listed.items, np.argsort(places, axis=1), axis=1)
        return Table(listed.ranks, table.n_items, "unknown", items)
    by_place = np.empty_like(table.ranks)
    np.put_along_axis(by_place, pattern_of(table.ranks, table.unranked).rank - 1, table.ranks, axis=1)
    return Table(np.take_along_axis(by_place, rankings - 1, axis=1), table.n_items, table.unranked)


def _distinct_gradients(normalizer: Normalizer, point: np.ndarray, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of each distinct row of `table`, and how often the row occurs."""
    codes = (
        np.fmax(2 * table.ranks, 0)
        if table.items is None
        else np.hstack([table.items + 1, np.fmax(2 * table.ranks, 0)])
    )
    first, inverse = distinct_codes(codes.astype(np.min_scalar_type(2 * table.n_items)))
    gradients, n_terms = np.empty((len(first), len(point))), len(point) // table.n_items
    for rows, _, own in row_gradients(normalizer, point, normalizer.rows(table[first], n_terms)):
        gradients[rows.numbers] = own
    return gradients, np.bincount(inverse)


def simulate_gradients(
    normalizer: Normalizer,
    point: np.ndarray,
    table: Table,
    weights: np.ndarray,
    complete_count: float,
    n_rows: int,
    generator: np.random.Generator,
) -> SimulatedGradients:
    """From about `n_rows` rows drawn at `point`, tied and incomplete in the same ways as the data.

    The data are `table`, with its `weights`, and complete rankings that weigh `complete_count` in all.
    """
    n_items, n_terms = normalizer.n_items, len(point) // normalizer.n_items
    expected, ends = normalizer.at(point).moments(point)[1], np.cumsum(weights) / (weights.sum() + complete_count)

    def of_piece(task: tuple[slice, np.random.Generator]) -> tuple[np.ndarray, np.ndarray]:
        size, own = task[0].stop - task[0].start, task[1]
        n_draws = min(_DRAWS_PER_CHAIN, math.ceil(size * n_items / _CHAIN_CELLS * 4))
        rankings = thinned_draws(own, point, n_items, math.ceil(size / n_draws), n_draws)[:size]
        # Evenly spaced points give each row of the data its share of the rankings. Complete rows have the last.
        copied = np.searchsorted(ends, (own.permutation(size) + own.random()) / size)
        is_complete = copied == len(table)
        gradients = flattened(features_at(rankings[is_complete].astype(float), n_items, n_terms)) - expected
        if is_complete.all():
            return gradients, np.ones(size)
        hidden = hidden_like(table[copied[~is_complete]], rankings[~is_complete])
        others, counts = _distinct_gradients(normalizer, point, hidden)
        return np.vstack([gradients, others]), np.append(np.ones(len(gradients)), counts)

    pieces = chunks(n_rows, _DRAWS_PER_CHAIN * _CHAIN_CELLS / n_items)
    total, products = np.zeros(len(point)), np.zeros((len(point), len(point)))
    kept: list[tuple[np.ndarray, np.ndarray]] = []
    for gradients, counts in parallel_map(of_piece, zip(pieces, generator.spawn(len(pieces)), strict=True)):
        total += counts @ gradients
        products += (gradients.T * counts) @ gradients
        if sum(own.size for own, _ in kept) < _KEPT_CELLS:
            kept.append((gradients, counts))
        tick()
    mean, (gradients, counts) = total / n_rows, map(np.concatenate, zip(*kept, strict=True))
    return SimulatedGradients(mean, products / n_rows - np.outer(mean, mean), gradients, counts / counts.sum())


def simulated_expansion(evidence: Evidence, point: np.ndarray, count: float, found: SimulatedGradients) -> Expansion:
    """`expand` for `count` rows, with the gradient's error taken off and the simulated information."""
    (value, gradient), basis = log_likelihood(evidence.at(point), point), free_directions(evidence)
    curvature = Spectrum.of(count * basis.T @ found.covariance @ basis, basis)
    return Expansion(point, value, gradient - count * found.mean, curvature)
