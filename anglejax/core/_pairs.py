"""The likelihood of pairwise comparisons among many items, from t x t tables.

Let two items draw places independently from their rows of the field P. Then A = P U P', with U strictly upper
triangular, holds the chance that i draws an earlier place than j. Given that the two do not collide,

    P(i before j) = A[i, j] / (A[i, j] + A[j, i]).

This is what `_subsets` gives for a row of two items, at a cost that does not depend on the number of rows.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from anglejax._runtime import Array, chunks, is_jax, namespace, parallel_map, run_if_any, scatter_sum, take, tick
from anglejax.core._field import Field, field_nodes, least_chance
from anglejax.core._remainder import Remainder
from anglejax.core._running_sums import sum_after, sum_before
from anglejax.core._scale import flattened
from anglejax.core._subsets import SubsetChains

# Rows' own gradients are worked out in pieces of this many floats, which stay in the cache.
_PIECE_CELLS = 2**15
# A matrix product does about this many multiplications in the time of one pass over a float.
_PRODUCT_SPEED = 32
# The floor adds up to t times itself to a chance. Above this multiple of the floor, that is t parts in a million.
_FLOOR_MARGIN = 1e6


class _Races:
    """The field, each item's chance of a place before and after each place, and A."""

    def __init__(self, coefficients: Array, n_nodes: int) -> None:
        self.field = Field(coefficients, n_nodes)
        self.chances = self.field.chances
        self.before, self.after = sum_before(self.chances.mT).mT, sum_after(self.chances.mT).mT
        if self.field.xp is np:  # Whole rows are gathered from these.
            self.before, self.after = np.ascontiguousarray(self.before), np.ascontiguousarray(self.after)
        self.ahead = self.chances @ self.after.mT
        self.apart = self.ahead + self.ahead.mT

    def in_ahead(self, wins: Array) -> Array:
        """The derivative in A of the log-likelihood of a table of wins."""
        return wins / self.ahead - (wins + wins.mT) / self.apart

    def in_log_weights(self, in_ahead: Array) -> Array:
        """The derivative in W, with the potentials fixed. Scaling a row of P changes nothing, so P needs no more."""
        return self.chances * (in_ahead @ self.after + in_ahead.mT @ self.before)


def pair_chances(coefficients: Array, n_nodes: int) -> Array:
    """P(i before j) for all items, of shape (..., t, t)."""
    races = _Races(coefficients, n_nodes)
    return races.ahead / races.apart


class FactoredGradients(NamedTuple):
    """Rows' log-probabilities, and their gradients as ``direct + loadings @ response``.

    A comparison bears directly on its two items alone. It reaches the others through the potentials, which have few
    degrees of freedom. So the factors take memory in proportion to the rows, where the gradients take rows x t.
    """

    log_probs: np.ndarray
    direct: csr_array
    loadings: np.ndarray
    response: np.ndarray

    def summed(self, incidence: csr_array) -> "FactoredGradients":
        """The same for the weighted sums of rows that `incidence` lists."""
        return FactoredGradients(*(incidence @ part for part in self[:3]), self.response)  # type: ignore[call-arg]

    def at(self, rows: slice) -> "FactoredGradients":
        return FactoredGradients(self.log_probs[rows], self.direct[rows], self.loadings[rows], self.response)

    def dense(self) -> np.ndarray:
        return self.direct.toarray() + self.loadings @ self.response


@dataclass(frozen=True)
class PairTable(Remainder):
    """log P(winner before loser) for rows of two items."""

    winners: np.ndarray
    losers: np.ndarray
    n_items: int

    def cells(self, n_nodes: int) -> int:
        size, nodes = self.n_items, field_nodes(self.n_items, n_nodes)
        return size * (4 * size + 4 * nodes + size**2 // _PRODUCT_SPEED) + len(self.winners)

    def _entries(self) -> np.ndarray:
        return self.winners * self.n_items + self.losers

    def _values(self, races: _Races) -> Array:
        return namespace(races.ahead).log(take(flattened(races.ahead / races.apart), self._entries()))

    def _wins(self, weights: Array) -> Array:
        return scatter_sum(weights, self._entries(), self.n_items**2).reshape(*weights.shape[:-1], -1, self.n_items)

    def _row_terms(self, races: _Races, rows: slice) -> tuple[Array, Array]:
        """Each row's derivative in the winner's row of W and in the loser's, of shape (..., rows, t)."""
        xp, winners, losers = namespace(races.ahead), self.winners[rows], self.losers[rows]
        in_apart = 1 / races.apart[..., winners, losers, None]
        in_ahead = in_apart * races.ahead[..., losers, winners, None] / races.ahead[..., winners, losers, None]

        def of_side(own: np.ndarray, rivals: np.ndarray, as_seen: Array, reversed_: Array) -> Array:
            slopes = in_ahead * xp.take(as_seen, rivals, axis=-2)
            slopes -= in_apart * xp.take(reversed_, rivals, axis=-2)
            slopes *= xp.take(races.chances, own, axis=-2)
            return slopes

        return of_side(winners, losers, races.after, races.before), of_side(losers, winners, races.before, races.after)

    def evaluate(self, coefficients: Array, n_nodes: int, with_gradients: bool) -> tuple[Array, Array | None]:
        races = _Races(coefficients, n_nodes)
        found = self._values(races), self._gradients(races) if with_gradients else None
        if not is_jax(coefficients):
            return found
        # Near the field's floor the table is too generous, so the rows then go through the sums in logarithms.
        is_unlikely = found[0] < math.log(_FLOOR_MARGIN * least_chance(coefficients.dtype))
        items = namespace(self.winners).stack([self.winners, self.losers], axis=-1)[:, None]
        chains = SubsetChains(items, np.zeros(len(items), coefficients.dtype), self.n_items)
        return run_if_any(is_unlikely, lambda: chains.terms(races.field, with_gradients, None), found)

    def _gradients(self, races: _Races) -> Array:
        xp, field, sides = races.field.xp, races.field, self._row_terms(races, slice(None))
        direct = xp.stack([side @ field.features.T for side in sides], axis=-1)
        direct = scatter_sum(direct, xp.stack([self.winners, self.losers], axis=-1)[:, None], self.n_items)
        return direct + field.through_potentials(sides[0] + sides[1])

    def factored_gradients(self, coefficients: np.ndarray, n_nodes: int) -> FactoredGradients:
        """`evaluate` for one set of coefficients, without an array of rows by items."""
        races, (n_terms, n_items), n_rows = _Races(coefficients, n_nodes), coefficients.shape, len(self.winners)
        field, response = races.field, races.field.response
        direct, loadings = np.empty((n_rows, 2, n_terms)), np.empty((n_rows, len(response)))

        def fill(rows: slice) -> None:
            winning, losing = self._row_terms(races, rows)
            direct[rows, 0], direct[rows, 1] = winning @ field.features.T, losing @ field.features.T
            loadings[rows] = (winning + losing) @ field.basis

        for _ in parallel_map(fill, chunks(n_rows, _PIECE_CELLS / n_items)):
            tick()
        columns = np.stack([self.winners, self.losers], axis=-1)[..., None] + n_items * np.arange(n_terms)
        entries = direct.ravel(), columns.ravel(), 2 * n_terms * np.arange(n_rows + 1)
        return FactoredGradients(
            self._values(races), csr_array(entries, (n_rows, n_terms * n_items)), loadings, response
        )

    def weighted(self, coefficients: Array, n_nodes: int, weights: Array) -> tuple[Array, Array]:
        races = _Races(coefficients, n_nodes)
        slopes = races.in_log_weights(races.in_ahead(self._wins(weights.astype(coefficients.dtype))))
        shared = races.field.through_potentials(slopes.sum(-2, keepdims=True))[..., 0, :, :]
        return self._values(races), races.field.features @ slopes.mT + shared

    def add_hessian(self, total: np.ndarray, coefficients: np.ndarray, n_nodes: int, weights: np.ndarray) -> None:
        """With the potentials held fixed: the covariance of two items' features given their order, less that without.

        The potentials respond only to a few smooth changes of the coefficients, which `inference` measures apart.
        """
        races, wins, (n_terms, n_items) = _Races(coefficients, n_nodes), self._wins(weights), coefficients.shape
        features, meetings, in_ahead = races.field.features, wins + wins.T, races.in_ahead(wins)
        slopes, tilted = races.in_log_weights(in_ahead), races.chances * features[:, None, :]
        # Entry [i, j] is the mean feature of i given that it comes first, that it comes second, and either.
        first, second = tilted @ races.after.T, tilted @ races.before.T
        first, second, either = first / races.ahead, second / races.ahead.T, (first + second) / races.apart
        by_term, items = total.reshape(n_terms, n_items, n_terms, n_items), np.arange(n_items)
        # The caller multiplies by t / (t - 1) to allow for collisions, which are already allowed for here.
        scale = (n_items - 1) / n_items
        for one, other in np.ndindex(n_terms, n_terms):
            crossed = in_ahead * (tilted[one] @ sum_after(tilted[other].T)) - wins * first[one] * second[other].T
            crossed += meetings * either[one] * either[other].T / 2
            by_term[one, :, other] += scale * crossed
            by_term[other, :, one] += scale * crossed.T
            own = meetings * either[one] * either[other] - wins * first[one] * first[other]
            own -= wins.T * second[one] * second[other]
            by_term[one, items, other, items] += scale * (slopes @ (features[one] * features[other]) + own.sum(1))
