"""Ties, top-k lists and gaps under the approximate normalisers.

The rankings that agree with such a row differ only in the order within each block. So their sum factors: each item
contributes its coefficients times the mean features of its block's places, and each block a normaliser of its own,
on fewer items and with centred features.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from anglejax._runtime import Array, chunks, dot, is_jax, log_gamma, namespace, scatter_sum, take
from anglejax.core._nodes import Rule, scattered_rule
from anglejax.core._on_demand import ForSomeRows, InTurn
from anglejax.core._patterns import Pattern, distinct_codes
from anglejax.core._remainder import Remainder
from anglejax.core._resolution import end_slopes, rule_for
from anglejax.core._scale import features_at, rank_scale
from anglejax.core._wide_gaps import approximation
from anglejax.special import log_mean_exp_on_sphere

# The floats in one step of a Hessian's sum, chosen to stay in the cache.
_HESSIAN_CELLS = 2**19


def block_features(pattern: Pattern, n_terms: int, dtype: np.dtype) -> tuple[Array, Array]:
    """For each item, the mean features of its block's places, and those of its own place less that mean."""
    n_items, block = pattern.rank.shape[-1], pattern.block[..., None, :]
    features = features_at(pattern.rank.astype(dtype), n_items, n_terms)
    means = take(scatter_sum(features, block, n_items + 1), block) / pattern.size[..., None, :].astype(dtype)
    return means, features - means


def _flat(values: Array, n_axes: int = 2) -> Array:
    return values.reshape(*values.shape[:-n_axes], -1)


def _by_row(values: Array, cells: Array, n_rows: int, n_items: int) -> Array:
    """Entries of shape (..., terms, k), added into cells ``row * t + item`` of an array (..., rows, terms, t)."""
    sums = scatter_sum(values, cells[..., None, :], n_rows * n_items)
    return sums.reshape(*sums.shape[:-1], n_rows, n_items).swapaxes(-2, -3)


@dataclass(frozen=True)
class SphereBlocks(Remainder):
    """Blocks under the paper's formula, log m! + log 0F1(; (m - 1) / 2; kappa^2 / 4), which is exact for pairs.

    Here kappa^2 is the sum of squares of the block's W, centred by row and by column. The formula matches the first
    two moments of the sum over the block's orders, so it is accurate where the order matters little.

    Attributes:
        items, rows, blocks: For each member of a block: its item, its row, and the number of its block.
        sizes, owners: For each block: how many items it has, and its row.
        spreads: The sums of products of each block's centred features, of shape (..., terms, terms, blocks).
    """

    items: Array
    rows: Array
    blocks: Array
    sizes: Array
    owners: Array
    spreads: Array
    n_rows: int

    @classmethod
    def of(cls, pattern: Pattern, deviations: Array, is_included: Array, compact: bool) -> "SphereBlocks":
        """The blocks of the included items. `compact` drops the others, which needs plain rows of NumPy."""
        xp, (n_rows, n_items) = namespace(pattern.rank), pattern.rank.shape[-2:]
        rows, items = np.divmod(np.arange(n_rows * n_items), n_items)
        blocks, included = rows * (n_items + 1) + _flat(pattern.block), _flat(is_included)
        owners, deviations = np.arange(n_rows * (n_items + 1)) // (n_items + 1), _flat(deviations.swapaxes(-2, -3))
        if compact:
            rows, items, deviations, included = (part[..., included] for part in (rows, items, deviations, included))
            kept, blocks = np.unique(blocks[is_included.ravel()], return_inverse=True)
            owners = owners[kept]
        deviations = deviations * included[..., None, :]
        products = deviations[..., :, None, :] * deviations[..., None, :, :]
        sizes = scatter_sum(included.astype(deviations.dtype), blocks, len(owners))
        spreads = scatter_sum(products, blocks[..., None, None, :], len(owners))
        return cls(items, rows, blocks, xp.maximum(sizes, 1), owners, spreads, n_rows)

    def cells(self, n_nodes: int) -> int:
        return 8 * len(self.items)

    def evaluate(self, coefficients: Array, n_nodes: int, with_gradients: bool) -> tuple[Array, Array | None]:
        xp, n_blocks, blocks = namespace(coefficients), len(self.owners), self.blocks[..., None, :]
        own = take(coefficients, self.items)
        own = own - take(scatter_sum(own, blocks, n_blocks) / self.sizes[..., None, :], blocks)
        pulls = (take(self.spreads, blocks[..., None, :]) * own[..., None, :, :]).sum(-2)
        squares = scatter_sum((pulls * own).sum(-2), self.blocks, n_blocks)
        log_means, slopes = log_mean_exp_on_sphere(xp.maximum(self.sizes - 1, 1), squares)
        values = scatter_sum(log_gamma(self.sizes + 1) + log_means, self.owners, self.n_rows)
        if not with_gradients:
            return values, None
        n_items, gradients = coefficients.shape[-1], 2 * take(slopes, self.blocks)[..., None, :] * pulls
        return values, _by_row(gradients, self.rows * n_items + self.items, self.n_rows, n_items)

    def add_hessian(self, total: np.ndarray, coefficients: np.ndarray, n_nodes: int, weights: np.ndarray) -> None:
        """The blocks' orders are taken as equally likely."""
        from scipy.sparse import csr_array

        n_terms, n_items = coefficients.shape
        members = csr_array((np.ones(len(self.items)), (self.items, self.blocks)), (n_items, len(self.owners)))
        rates = self.spreads * weights[self.owners] / np.maximum(self.sizes - 1, 1)
        if total.ndim == 1:
            total += members @ (rates[0, 0] * (1 - 1 / self.sizes))
            return
        by_term = total.reshape(n_terms, n_items, n_terms, n_items)
        for first, second in product(range(n_terms), repeat=2):
            own = rates[first, second]
            by_term[first, :, second] += np.diag(members @ own) - ((members * (own / self.sizes)) @ members.T).toarray()


@dataclass(frozen=True)
class SinkhornBlocks(Remainder):
    """Blocks with a Sinkhorn solve each. Those that fill the same places may share a kernel.

    Attributes:
        items: The items of each kernel, of shape (..., kernels, size).
        members: The sets of those items to solve for, of shape (..., kernels, sets, size).
        ranks: Each kernel's places in increasing order, of shape (..., kernels, places).
        is_used: Which of `ranks` are not padding. None if all are used and are consecutive.
        rows, solves: For each block: its row, and the number of its set among all kernels' sets.
        is_present: For each block, 0 if it only stands in for a block that the row lacks.
    """

    items: Array
    members: Array
    ranks: Array
    is_used: Array | None
    rows: Array
    solves: Array
    is_present: Array
    n_rows: int
    is_consecutive: bool

    def cells(self, n_nodes: int) -> int:
        n_kernels, n_sets, size = self.members.shape[-3:]
        n_nodes = min(n_nodes, self.ranks.shape[-1])
        return n_kernels * (size * n_nodes + n_sets * (2 * size + 4 * n_nodes**2))

    def _rule(self, slopes: Array, n_nodes: int) -> Rule:
        ranks, dtype = self.ranks.astype(slopes.dtype), slopes.dtype
        if self.is_used is not None:
            return scattered_rule(ranks, self.is_used, n_nodes)
        nodes, masses = (part.astype(dtype) for part in rule_for(slopes, ranks.shape[-1], n_nodes))
        return Rule(ranks[..., :1] - 1 + nodes, np.broadcast_to(masses, (*ranks.shape[:-1], len(masses))))

    def _saddlepoint(self, coefficients: Array, n_nodes: int, sets: slice = slice(None)) -> Any:
        n_terms, n_items = coefficients.shape[-2:]
        own = take(coefficients, _flat(self.items)[..., None, :])
        own = own.reshape(*own.shape[:-1], *self.items.shape[-2:]).swapaxes(-2, -3)
        nodes, masses = self._rule(end_slopes(own, n_items), n_nodes)
        features = features_at(nodes, n_items, n_terms)
        features = features - (dot(features, masses[..., None, :]) / masses.sum(-1, keepdims=True))[..., None]
        spacing = 1 / rank_scale(n_items) if self.is_consecutive else None
        masses, members = (namespace(own).asarray(part, own.dtype) for part in (masses, self.members[..., sets, :]))
        return approximation(own, features, masses, members, spacing)

    def evaluate(self, coefficients: Array, n_nodes: int, with_gradients: bool) -> tuple[Array, Array | None]:
        xp, solved = namespace(coefficients), self._saddlepoint(coefficients, n_nodes)
        by_block = take(_flat(solved.log_partition()), self.solves) * self.is_present
        values = scatter_sum(by_block, self.rows, self.n_rows)
        if not with_gradients:
            return values, None
        gradients, n_items = solved.gradient(), coefficients.shape[-1]
        gradients = gradients.reshape(*gradients.shape[:-4], -1, *gradients.shape[-2:])[..., self.solves, :, :]
        gradients = _flat((gradients * self.is_present[..., None, None]).swapaxes(-2, -3))
        items = xp.take(self.items, self.solves // self.members.shape[-2], axis=-2)
        return values, _by_row(gradients, _flat(self.rows[:, None] * n_items + items), self.n_rows, n_items)

    def add_hessian(self, total: np.ndarray, coefficients: np.ndarray, n_nodes: int, weights: np.ndarray) -> None:
        (n_terms, n_items), (n_kernels, n_sets, size) = coefficients.shape, self.members.shape
        counts = np.bincount(self.solves, weights[self.rows], n_kernels * n_sets).reshape(n_kernels, n_sets)
        cells = (np.arange(n_terms)[:, None] * n_items + self.items[:, None]).reshape(n_kernels, -1)
        for sets in chunks(n_sets, _HESSIAN_CELLS / (n_kernels * size * n_nodes)):
            own, factors = self._saddlepoint(coefficients, n_nodes, sets).covariance()
            own = np.einsum("ks,ksfgi->kfgi", counts[:, sets], own)
            factors *= np.sqrt(counts[:, sets, None, None, None])
            factors = np.moveaxis(factors, 1, -2).reshape(n_kernels, n_terms * size, -1)
            if total.ndim == 1:
                np.add.at(total, cells, own[:, 0, 0] - dot(factors, factors))
                continue
            matrices = np.einsum("kfgi,ij->kfigj", own, np.eye(size)).reshape(n_kernels, n_terms * size, -1)
            np.add.at(total, (cells[:, :, None], cells[:, None, :]), matrices - factors @ factors.mT)


def are_scattered(pattern: Pattern) -> Array:
    """Whether each row's blanks lie on places that are not consecutive."""
    xp, rank, blank = namespace(pattern.rank), pattern.rank, pattern.blank
    return xp.where(blank, rank, 0).max(-1) - xp.where(blank, rank, rank.shape[-1]).min(-1) >= blank.sum(-1)


def fixed_blocks(pattern: Pattern, is_wide: Array, most: int, dtype: np.dtype, has_gaps: bool) -> list[Remainder]:
    """The wide blocks, of which a row has at most `most`, in arrays whose shapes do not depend on traced ranks."""
    xp, n_items = namespace(pattern.rank), pattern.rank.shape[-1]
    found: list[Remainder] = []
    if has_gaps:
        is_scattered = is_wide & pattern.blank & are_scattered(pattern)[..., None]
        is_wide, has_one = is_wide & ~is_scattered, is_scattered.any(-1)
        if is_jax(has_one) or has_one.any():
            blanks = _numbered_blocks(pattern, xp.where(has_one, 0, -1)[..., None], dtype, is_consecutive=False)
            found.append(ForSomeRows(has_one, (blanks,)) if is_jax(has_one) else blanks)
    is_block = scatter_sum(is_wide.astype(np.int32), pattern.block, n_items + 1) > 0
    numbers = -xp.sort(-xp.where(is_block, np.arange(n_items + 1), -1), axis=-1)

    def solved(numbers: Array) -> SinkhornBlocks:
        return _numbered_blocks(pattern, numbers, dtype, is_consecutive=True)

    if is_jax(numbers):
        found.append(InTurn(xp.moveaxis(numbers[..., :most], -1, 0), lambda own: solved(own[..., None])))
    elif is_block.any() or not found:
        found.append(solved(numbers[..., : max(1, is_block.sum(-1).max())]))
    return found


def _numbered_blocks(pattern: Pattern, numbers: Array, dtype: np.dtype, is_consecutive: bool) -> SinkhornBlocks:
    """The blocks that `numbers`, of shape (..., rows, count), lists for each row. -1 stands for none."""
    xp, (n_rows, n_items), count = namespace(pattern.rank), pattern.rank.shape[-2:], numbers.shape[-1]
    is_present, is_member = numbers >= 0, pattern.block[..., None, :] == numbers[..., None]
    # Where a row has too few, its first two items on their own places stand in.
    members = xp.where(is_present[..., None], is_member, xp.arange(n_items) < 2)
    ranks = xp.sort(xp.where(members, pattern.rank[..., None, :], n_items + 1), axis=-1)
    members, ranks = (part.reshape(*part.shape[:-3], n_rows * count, n_items) for part in (members, ranks))
    # As in `distinct_blocks`, a block of up to half the items sees only its own gaps. The other items repeat one.
    is_seen = members | (2 * members.sum(-1, keepdims=True) > n_items)
    return SinkhornBlocks(
        items=xp.where(is_seen, np.arange(n_items), xp.argmax(members, axis=-1, keepdims=True)),
        members=members[..., None, :].astype(dtype),
        ranks=ranks.astype(dtype),
        is_used=ranks <= n_items,
        rows=np.arange(n_rows).repeat(count),
        solves=np.arange(n_rows * count),
        is_present=_flat(is_present).astype(dtype),
        n_rows=n_rows,
        is_consecutive=is_consecutive,
    )


def distinct_blocks(pattern: Pattern, is_wide: np.ndarray) -> list[SinkhornBlocks]:
    """The wide blocks of known rows, by size, with each distinct block solved once.

    Blocks of over half the items that fill the same places, as those of top-k lists do, share one kernel.
    """
    (n_rows, n_items), found = pattern.rank.shape, []
    for size in np.unique(pattern.size[is_wide]).tolist():
        rows, members = np.nonzero(is_wide & (pattern.size == size))
        together = np.lexsort((members, pattern.block[rows, members], rows))
        rows, items = rows[together][::size], members[together].reshape(-1, size)
        ranks = np.sort(pattern.rank[rows[:, None], items], axis=1)
        is_consecutive = ranks[:, -1] - ranks[:, 0] < size
        # Scattered blocks form one group, and consecutive ones another, or one for each run of places if they share.
        groups = np.where(is_consecutive, ranks[:, 0] if 2 * size > n_items else 1, 0)
        for group in np.unique(groups):
            own = groups == group
            found.append(_solved_once(items[own], ranks[own], rows[own], n_rows, n_items, bool(group)))
    return found


def _solved_once(
    items: np.ndarray, ranks: np.ndarray, rows: np.ndarray, n_rows: int, n_items: int, is_consecutive: bool
) -> SinkhornBlocks:
    first, solves = distinct_codes(np.hstack([items, ranks]).astype(np.min_scalar_type(n_items)))
    items, ranks, members = items[first], ranks[first], np.ones((len(first), 1, items.shape[1]), bool)
    if is_consecutive and 2 * items.shape[1] > n_items:
        members = np.zeros((1, len(first), n_items), bool)
        members[0, np.arange(len(first))[:, None], items] = True
        items, ranks = np.arange(n_items)[None], ranks[:1]
    is_used = None if is_consecutive else np.ones(ranks.shape, bool)
    return SinkhornBlocks(
        items, members, ranks, is_used, rows, solves, np.ones(len(rows), bool), n_rows, is_consecutive
    )
