"""The approximate likelihood of subset rankings of many items.

Each ranked item draws a place from its row of the balanced assignment P, independently. Running sums give the chance
that the draws increase in the order observed. Dividing by the chance that no two draws collide makes that a
probability: for two items it is (P U P')[i, j] / (1 - P_i . P_j), with U strictly upper triangular.

A row with ties is the sum over the strict orders that agree with it.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from itertools import permutations, product

import numpy as np

from anglejax._runtime import (
    Array,
    chunks,
    namespace,
    parallel_map,
    scatter_sum,
    softmax_with_log_sum,
    take,
)
from anglejax.core._chains import MOST_SLOTS, Chains, chains_in, numpy_chains
from anglejax.core._collisions import Collisions, Overlaps
from anglejax.core._field import Field
from anglejax.core._remainder import Remainder
from anglejax.core._scale import flattened

# Ties with up to this many orders, as a best-worst choice among six has, are summed in full. Beyond it a sample of
# this many orders, each with its reverse, stands for them all.
MOST_ORDERS = 24
# Rows that share a field are worked through in pieces whose arrays of chains by places hold about this many floats.
# Rows short enough for the nodes, where the arrays are far smaller, take twice as many.
_PIECE_CELLS = 2**17
# The largest tie that is summed in full, and its members' places in each of its orders. The first k! of these orders
# move only the first k members, so they serve smaller ties too.
_LARGEST_FULL_TIE = 4
_TIE_PLACES = _LARGEST_FULL_TIE - 1 - np.array(list(permutations(range(_LARGEST_FULL_TIE))), np.int32)[:, ::-1]
_FACTORIALS = np.array([math.factorial(size) for size in range(_LARGEST_FULL_TIE + 1)], np.int32)


@cache
def _sampled_keys(n_slots: int) -> np.ndarray:
    """Fixed random keys that order a tie. The same keys in every call keep the likelihood a smooth function."""
    keys = np.random.default_rng(0).random((n_slots, MOST_ORDERS // 2)).T
    return np.concatenate([keys, 1 - keys])


@cache
def tie_orders(sizes: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """For a row whose ties have these sizes: orders of its slots, and the log of how many orders each stands for."""
    log_count = sum(math.lgamma(size + 1) for size in sizes)
    if log_count > math.log(MOST_ORDERS + 0.5):
        levels = np.repeat(np.arange(len(sizes)), sizes)
        return np.argsort(levels + _sampled_keys(len(levels)), axis=1), log_count - math.log(MOST_ORDERS)
    ends = np.cumsum(sizes)
    each = (permutations(range(end - size, end)) for size, end in zip(sizes, ends, strict=True))
    return np.array([sum(parts, ()) for parts in product(*each)]), 0.0


@dataclass(frozen=True)
class SubsetChains(Remainder):
    """log P(row) for subset rankings.

    Attributes:
        items: Each row's strict orders, best first and padded with -1, of shape (..., rows, orders, slots).
        log_counts: For each row, the log of how many orders each of those stands for.
        adds_log_z: Whether to give log Z(compatible rankings), for use with another normaliser.
        log_shares: If given, -inf for the orders that are only padding and 0 for the others: (..., rows, orders).
    """

    items: Array
    log_counts: Array
    n_items: int
    adds_log_z: bool = False
    log_shares: Array | None = None

    def with_ties(self, ranks: Array) -> "SubsetChains":
        """From rows of one order each and their ranks, best first: the orders of `tie_orders`, in a fixed shape."""
        xp, n_slots, numbers = namespace(ranks), ranks.shape[-1], np.arange(MOST_ORDERS, dtype=np.int32)[:, None]
        slots, edge = np.arange(n_slots, dtype=np.int32), xp.ones_like(ranks[..., :1], bool)
        is_first = xp.concatenate([edge, ranks[..., 1:] != ranks[..., :-1]], axis=-1)
        first = xp.maximum.accumulate(xp.where(is_first, slots, 0), axis=ranks.ndim - 1)
        # The slot in place k of its tie multiplies the count of orders by k.
        log_counts = xp.cumsum(xp.log1p((slots - first).astype(ranks.dtype)), axis=-1)
        counts = xp.round(xp.exp(xp.minimum(log_counts, math.log(MOST_ORDERS + 1)))).astype(np.int32)
        is_sampled = counts[..., -1:] > MOST_ORDERS

        # The number of an order has a digit for each tie, whose base is the count of that tie's own orders.
        sizes = xp.minimum(take(scatter_sum(xp.ones_like(first), first, n_slots), first), _LARGEST_FULL_TIE)
        digits = numbers // take(counts, first)[..., None, :] % xp.asarray(_FACTORIALS)[sizes][..., None, :]
        listed = xp.asarray(_TIE_PLACES)[digits, xp.minimum(slots - first, _LARGEST_FULL_TIE - 1)[..., None, :]]
        keys = xp.where(is_sampled[..., None], _sampled_keys(n_slots).argsort(1).argsort(1).astype(np.int32), listed)
        orders = xp.argsort(first[..., None, :] * n_slots + keys, axis=-1)
        return replace(
            self,
            items=take(self.items, orders),
            log_counts=xp.where(is_sampled[..., 0], log_counts[..., -1] - math.log(MOST_ORDERS), 0),
            log_shares=xp.where(numbers[:, 0] < counts[..., -1:], 0, -np.inf).astype(ranks.dtype),
        )

    def cells(self, n_nodes: int) -> int:
        return self.n_items * (math.prod(self.items.shape[-3:]) + 4 * self.n_items)

    def _slots(self) -> Array:
        """The items slot by slot, with rows and orders on one axis: (slots, ..., chains)."""
        xp, items = namespace(self.items), self.items
        return xp.moveaxis(items.reshape(*items.shape[:-3], -1, items.shape[-1]), -1, 0)

    def _pieces(self, weights: Array | None) -> list[tuple["SubsetChains", Array | None]]:
        """Plain rows of NumPy and their weights, in pieces. Each has enough rows to be worth its t x t arrays."""
        if self.items.ndim > 3 or self.log_shares is not None or not len(self.items):
            return [(self, weights)]
        cells = _PIECE_CELLS * (2 if self.items.shape[-1] <= MOST_SLOTS else 1)
        most = max(cells / (self.items.shape[1] * self.n_items), self.n_items)
        return [
            (
                replace(self, items=self.items[rows], log_counts=self.log_counts[rows]),
                None if weights is None else weights[..., rows],
            )
            for rows in chunks(len(self.items), most)
        ]

    def _over_orders(self, chains: Chains) -> tuple[Array, Array]:
        """Each order's share of its row, and each row's log-chance of increasing draws."""
        by_order = chains.log_chances.reshape(*chains.log_chances.shape[:-1], *self.items.shape[-3:-1])
        shares, log_sums = softmax_with_log_sum(by_order if self.log_shares is None else by_order + self.log_shares)
        return shares, log_sums + self.log_counts.astype(log_sums.dtype)

    def _members(self, dtype: np.dtype) -> Array:
        items = self.items[..., 0, :]
        return scatter_sum((items >= 0).astype(dtype), namespace(items).maximum(items, 0), self.n_items)

    def _mean_features(self, means: Array, shares: Array, is_summed: bool = False) -> Array:
        """Each ranked item's mean features given its row, (..., rows, terms, t), or their sum as a single row."""
        xp = namespace(means)
        means = xp.moveaxis(means, 0, -1)
        means = means.reshape(*means.shape[:-3], *self.items.shape[-3:-1], *means.shape[-2:]) * shares[..., None, None]
        means, items = flattened(means.swapaxes(-2, -3)), xp.maximum(flattened(self.items), 0)
        if is_summed:
            means, items = flattened(means.swapaxes(-2, -3))[..., None, :, :], flattened(items)[..., None, :]
        return scatter_sum(means, items[..., None, :], self.n_items)

    def _terms(self, overlaps: Overlaps, with_gradients: bool, weights: Array | None) -> tuple[Array, Array | None]:
        field, members = overlaps.field, self._members(overlaps.field.chances.dtype)
        chains, collisions = chains_in(field, self._slots()), Collisions(overlaps, members)
        shares, log_increasing = self._over_orders(chains)
        values = log_increasing - collisions.log_chance_of_none()
        if not with_gradients:
            return values, None

        means, occupancy = chains.given_order()
        if weights is None:
            occupancy = field.xp.einsum("...o,...ot->...t", shares, occupancy.reshape(*shares.shape, self.n_items))
            in_coefficients, in_potentials = collisions.derivatives()
        else:
            shares, members = shares * weights[..., None], weights[..., None, :] @ members
            occupancy = flattened(shares)[..., None, :] @ occupancy
            in_coefficients, in_potentials = collisions.summed_derivatives(weights)
        # In W[i, p] the derivative is the chance that i takes p given the order, less its chance without it.
        given = self._mean_features(means, shares, is_summed=weights is not None)
        direct = given - members[..., None, :] * field.means[..., None, :, :] - in_coefficients
        return values, direct + field.through_potentials(occupancy - members @ field.chances - in_potentials)

    def terms(self, field: Field, with_gradients: bool, weights: Array | None) -> tuple[Array, Array | None]:
        """`evaluate`, or given `weights` the gradient of the weighted sum as that of a single row."""
        xp, overlaps = field.xp, Overlaps(field, with_gradients)
        pieces = self._pieces(weights) if xp is np else [(self, weights)]
        found = list(parallel_map(lambda piece: piece[0]._terms(overlaps, with_gradients, piece[1]), pieces))
        values = xp.concatenate([own[0] for own in found], axis=-1)
        if self.adds_log_z:
            values = values + field.solved.log_partition()
        if not with_gradients:
            return values, None
        gradients = xp.concatenate([own[1] for own in found], axis=-3)
        count = 1
        if weights is not None:
            gradients, count = gradients.sum(-3, keepdims=True), weights.sum(-1)[..., None, None, None]
        return values, gradients + count * field.solved.gradient() if self.adds_log_z else gradients

    def evaluate(self, coefficients: Array, n_nodes: int, with_gradients: bool) -> tuple[Array, Array | None]:
        return self.terms(Field(coefficients, n_nodes), with_gradients, None)

    def weighted(self, coefficients: Array, n_nodes: int, weights: Array) -> tuple[Array, Array]:
        values, gradient = self.terms(Field(coefficients, n_nodes), True, weights)
        return values, gradient[..., 0, :, :]  # type: ignore[index]

    def _covariance_given_order(self, field: Field, weights: np.ndarray) -> np.ndarray:
        """The weighted sum over the rows of the covariance of their items' features, of shape (terms t, terms t)."""
        slots, (n_terms, n_items) = self._slots(), field.features.shape
        chains, items = numpy_chains(field, slots), slots.clip(0).astype(np.int64)
        shares = self._over_orders(chains)[0]
        chain_weights, sums = (weights[:, None] * shares).ravel(), np.zeros((n_terms, n_terms, n_items**2))
        for slot, products in zip(reversed(range(len(slots))), chains.products(), strict=True):
            products *= chain_weights
            products[:, :, 0] /= 2  # The slot with itself is added twice below.
            cells = (items[slot] * n_items + items[slot:]).ravel()
            for terms in np.ndindex(n_terms, n_terms):
                np.add.at(sums[terms], cells, products[terms].ravel())
        half = sums.reshape(n_terms, n_terms, n_items, n_items).swapaxes(1, 2).reshape(n_terms * n_items, -1)
        means = flattened(self._mean_features(chains.given_order()[0], shares))
        return half + half.T - (means.T * weights) @ means

    def add_hessian(self, total: np.ndarray, coefficients: np.ndarray, n_nodes: int, weights: np.ndarray) -> None:
        """With the potentials held fixed: the covariance of the features given the order, less that without it.

        The potentials respond only to a few smooth changes of the coefficients, which `inference` measures apart.
        """
        field, (n_terms, n_items) = Field(coefficients, n_nodes), coefficients.shape
        for own in parallel_map(lambda piece: piece[0]._covariance_given_order(field, piece[1]), self._pieces(weights)):
            total += own
        by_term, items = total.reshape(n_terms, n_items, n_terms, n_items), np.arange(n_items)
        variances = (field.features[:, None] * field.features) @ field.chances.T - field.means[:, None] * field.means
        by_term[:, items, :, items] -= np.moveaxis(variances * (weights @ self._members(total.dtype)), -1, 0)
