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
    scan,
    scatter_sum,
    softmax_with_log_sum,
    take,
)
from anglejax.core._collisions import Collisions
from anglejax.core._field import Field
from anglejax.core._remainder import Remainder
from anglejax.core._running_sums import sum_after, sum_before
from anglejax.core._scale import flattened

# Ties with up to this many orders, as a best-worst choice among six has, are summed in full. Beyond it a sample of
# this many orders, each with its reverse, stands for them all.
MOST_ORDERS = 24
_CACHED_CELLS = 2**16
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

    def _forward(self, field: Field) -> tuple[Array, Array, Array]:
        """Each order's share of its row, each row's log-chance of increasing draws, and the running sums.

        The last have shape (slots, ..., places, chains), and hold each slot's chances given the slots before it.
        """
        xp, slots = field.xp, self._slots()

        def place(before: Array, items: Array) -> tuple[Array, tuple[Array, Array]]:
            joint = field.columns_of(items)
            joint *= before
            total = joint.sum(-2) + float(np.finfo(joint.dtype).tiny)
            joint *= (1 / total)[..., None, :]
            return sum_before(joint), (joint, xp.where(items >= 0, xp.log(total), 0))

        joints, log_totals = scan(place, xp.ones_like(field.columns_of(slots[0])), slots)[1]
        by_order = log_totals.sum(0)
        by_order = by_order.reshape(*by_order.shape[:-1], *self.items.shape[-3:-1])
        shares, log_sums = softmax_with_log_sum(by_order if self.log_shares is None else by_order + self.log_shares)
        return shares, log_sums + self.log_counts.astype(log_sums.dtype), joints

    def _backward(self, field: Field, joints: Array) -> tuple[Array, Array]:
        """Given the order: each slot's mean features, (slots, ..., chains, terms), and each place's occupancy."""
        xp, tiny = field.xp, float(np.finfo(joints.dtype).tiny)

        def place(state: tuple[Array, Array], given: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            (after, occupancy), (items, joint) = state, given
            is_ranked, chances, own = items[..., None, :] >= 0, joint * after, field.columns_of(items)
            chances *= is_ranked / (chances.sum(-2, keepdims=True) + tiny)
            own *= after
            earlier = sum_after(own)
            earlier *= is_ranked / (earlier[..., :1, :] + tiny)
            earlier += (~is_ranked).astype(earlier.dtype)
            occupancy += chances
            return (earlier, occupancy), (field.features @ chances).mT

        start = xp.ones_like(joints[0]), xp.zeros_like(joints[0])
        (_, occupancy), means = scan(place, start, (self._slots(), joints), reverse=True)
        return means, occupancy.mT

    def _members(self, dtype: np.dtype) -> Array:
        items = self.items[..., 0, :]
        return scatter_sum((items >= 0).astype(dtype), namespace(items).maximum(items, 0), self.n_items)

    def _mean_features(self, means: Array, shares: Array) -> Array:
        """Each ranked item's mean features given its row, of shape (..., rows, terms, t)."""
        xp = namespace(means)
        means = xp.moveaxis(means, 0, -1)
        means = means.reshape(*means.shape[:-3], *self.items.shape[-3:-1], *means.shape[-2:]) * shares[..., None, None]
        items = xp.maximum(flattened(self.items), 0)[..., None, :]
        return scatter_sum(flattened(means.swapaxes(-2, -3)), items, self.n_items)

    def _terms(self, field: Field, with_gradients: bool, weights: Array | None) -> tuple[Array, Array | None]:
        """`evaluate`, or given `weights` the gradient of the weighted sum as that of a single row."""
        xp, members = field.xp, self._members(field.chances.dtype)
        shares, log_increasing, joints = self._forward(field)
        collisions = Collisions(field, members)
        values = log_increasing - collisions.log_chance_of_none()
        if self.adds_log_z:
            values = values + field.solved.log_partition()
        if not with_gradients:
            return values, None

        # In W[i, p] the derivative is the chance that i takes p given the order, less its chance without it.
        means, occupancy = self._backward(field, joints)
        occupancy = xp.einsum("...o,...ot->...t", shares, occupancy.reshape(*shares.shape, self.n_items))
        in_coefficients, in_potentials = collisions.derivatives()
        direct = self._mean_features(means, shares) - members[..., None, :] * field.means[..., None, :, :]
        direct, in_potentials = direct - in_coefficients, occupancy - collisions.expected - in_potentials
        if self.adds_log_z:
            direct = direct + field.solved.gradient()
        if weights is not None:
            direct = xp.einsum("...r,...rft->...ft", weights, direct)[..., None, :, :]
            in_potentials = weights[..., None, :] @ in_potentials
        return values, direct + field.through_potentials(in_potentials)

    def evaluate(self, coefficients: Array, n_nodes: int, with_gradients: bool) -> tuple[Array, Array | None]:
        return self._terms(Field(coefficients, n_nodes), with_gradients, None)

    def weighted(self, coefficients: Array, n_nodes: int, weights: Array) -> tuple[Array, Array]:
        values, gradient = self._terms(Field(coefficients, n_nodes), True, weights)
        return values, gradient[..., 0, :, :]  # type: ignore[index]

    def add_hessian(self, total: np.ndarray, coefficients: np.ndarray, n_nodes: int, weights: np.ndarray) -> None:
        """With the potentials held fixed: the covariance of the features given the order, less that without it.

        The potentials respond only to a few smooth changes of the coefficients, which `inference` measures apart.
        """
        field, (n_terms, n_items) = Field(coefficients, n_nodes), coefficients.shape
        (shares, _, joints), slots = self._forward(field), self._slots()
        means = flattened(self._mean_features(self._backward(field, joints)[0], shares))
        total -= (means.T * weights) @ means
        by_term, chain_weights = total.reshape(n_terms, n_items, n_terms, n_items), (weights[:, None] * shares).ravel()
        items = np.arange(n_items)
        variances = (field.features[:, None] * field.features) @ field.chances.T - field.means[:, None] * field.means
        by_term[:, items, :, items] -= np.moveaxis(variances * (weights @ self._members(total.dtype)), -1, 0)

        # `later[s]` is the backward sum with the features of slot s put in; `after` is the one without.
        after, later = np.ones_like(joints[0]), np.empty((len(slots), n_terms, *joints[0].shape))
        features, tiny = field.features[..., None], np.finfo(float).tiny
        products = np.zeros((n_items**2, n_terms, n_terms))
        for slot in reversed(range(len(slots))):
            is_ranked, own = slots[slot] >= 0, slots[slot].clip(0)
            later[slot] = features * (after * is_ranked)
            scale = chain_weights * is_ranked / (np.einsum("tc,tc->c", joints[slot], after) + tiny)
            moments = np.einsum("ftc,sgtc->fgsc", features * (joints[slot] * scale), later[slot:])
            moments[:, :, 0] /= 2  # The slot with itself is added twice below.
            cells = (own.astype(np.int64) * n_items + slots[slot:].clip(0)).ravel()
            for one, other in np.ndindex(n_terms, n_terms):
                np.add.at(products[:, one, other], cells, moments[one, other].ravel())
            chances = field.columns_of(own)
            chances *= 1 / (np.einsum("tc,tc->c", chances, after) + tiny)
            # A few slots at a time stay in the cache.
            for some in chunks(len(slots) - slot, _CACHED_CELLS / later[0].size):
                later[slot:][some] = sum_after(later[slot:][some] * chances)
            after = np.where(is_ranked, sum_after(after * chances), 1)
        half = products.reshape(n_items, n_items, n_terms, n_terms).transpose(2, 0, 3, 1).reshape(total.shape)
        total += half + half.T
