"""The three normalisers. Each gives log Z, its gradient, and the same for the rankings that agree with a row.

`parameters` is eta, followed by xi if the model has polarisation, on the last axis. Leading axes are a batch.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from anglejax._errors import InputError
from anglejax._runtime import Array, chunks, dot, is_jax, namespace, select, take
from anglejax.core._blocks import SphereBlocks, are_scattered, block_features, distinct_blocks, fixed_blocks
from anglejax.core._exact import Chains
from anglejax.core._exact_rows import RestrictedChains, SplitChains, TabulatedBlocks
from anglejax.core._interpolation import interpolated_moments, suits_interpolation
from anglejax.core._nodes import Rule, consecutive_rule
from anglejax.core._on_demand import ForSomeRows, LinearTerms
from anglejax.core._pairs import PairTable
from anglejax.core._patterns import Pattern, distinct_codes, pattern_of
from anglejax.core._resolution import end_slopes, most_nodes, nodes_needed, rule_for
from anglejax.core._rows import Rows, Table
from anglejax.core._scale import as_coefficients, features_at, flattened, place_features, rank_scale
from anglejax.core._subsets import SubsetChains, tie_orders
from anglejax.core._wide_gaps import approximation
from anglejax.special import log_mean_exp_on_sphere

NORMALIZERS = ("auto", "exact", "sinkhorn", "sphere")
# The exact recursion doubles in time and memory with each item. At this many it takes about a gigabyte.
EXACT_LIMIT = 20
# Subset rankings need P over all t places, and a t x t information matrix.
SUBSET_LIMIT = 2000
# Up to here the exact normaliser costs no more than a few Sinkhorn solves.
CHEAP_EXACT = 12
# Subsets and gaps repeat the recursion for every row, so for them it stops being cheap sooner.
CHEAP_EXACT_BY_ROW = 10
# Pairs and triples can share two tables instead. That pays once their own recursions would work through this many
# floats, and up to this many items, beyond which a chunk holds too few rows to share anything.
SPLIT_CELLS, _SPLIT_ITEMS = 2**16, 14
# Up to here one exact log Z takes a few hundredths of a second, so the error of Sinkhorn's can simply be measured.
_MEASURED_ERROR_ITEMS = 16
# Compiled code has a fixed number of nodes. This many are enough for Gaussian etas up to a kappa of about 80 t.
_TRACED_NODES = 64
# The public functions also compile rules of these sizes, and choose one as they run. A solve's time grows as the square
# of the size, and the time to compile with the number of rules.
_FINER_NODES = (256,)
# A sampler can add nodes as it goes, so it starts with this many. A solve's time grows as their square.
_SAMPLER_NODES = 32
# The sphere's formula is exact for a block of two, and as good as Sinkhorn's for three.
_SMALLEST_WIDE_BLOCK = 4
# Over less than this share of the places the weights are nearly flat, and the sphere's formula is as good.
_NARROW_SHARE = 1 / 50
# The floats in the largest array of one chunk of rows, chosen to stay near the cache.
_CHUNK_CELLS = 2**17
# Subset rankings split a chunk into pieces themselves, which share one field. This many cells make a few pieces.
_SUBSET_CELLS = 4 * _CHUNK_CELLS
# Compiled rows come in chunks of this size. Past this many kinds of block they take solves of one fixed shape,
# which give the same values.
_COMPILED_CELLS, _COMPILED_REMAINDERS = 2**24, 2


@dataclass(frozen=True)
class Normalizer(ABC):
    """A way to compute Z, the sum of exp(sum_i W[i, R_i]) over rankings R, for `n_items` items."""

    name: ClassVar[str]
    # Whether `covariance` and the remainders' Hessians have formulas. If not, finite differences are cheap.
    has_hessian: ClassVar[bool] = False
    n_items: int
    n_nodes: int = _TRACED_NODES

    @abstractmethod
    def cells(self) -> int:
        """Roughly the size of the arrays that one evaluation of log Z works through."""

    @abstractmethod
    def _moments(self, coefficients: Array, with_mean: bool) -> tuple[Array, Array | None]: ...

    @abstractmethod
    def _block_rows(self, pattern: Pattern, unranked: str | None, n_terms: int, dtype: np.dtype, shared: bool) -> Rows:
        """Rows that are not approximated as subsets. If `shared`, they are NumPy rows that may share work."""

    @abstractmethod
    def _approximates_subsets(self) -> bool: ...

    def _row_cells(self, unranked: str | None) -> int:
        return self.n_items

    def at(self, parameters: Array) -> "Normalizer":
        """The same normaliser, set to be accurate at these parameters."""
        return self

    def covering(self, parameters: np.ndarray) -> "Normalizer":
        """`at` for compiled code: the nodes never fall and are a power of two, so that few programs compile."""
        return replace(self, n_nodes=max(self.n_nodes, 1 << (self.at(parameters).n_nodes - 1).bit_length()))

    def refinements(self) -> tuple["Normalizer", ...]:
        """This normaliser and ever finer ones, among which compiled code can choose by `nodes_wanted`."""
        return (self,)

    def nodes_wanted(self, parameters: Array) -> Array:
        """The nodes that these parameters call for, whatever they would cost."""
        return nodes_needed(end_slopes(as_coefficients(parameters, self.n_items), self.n_items))

    def for_sampler(self) -> "Normalizer":
        """The same normaliser at its cheapest, for a compiled sampler that then calls `covering` on its draws."""
        return self

    def log_partition(self, parameters: Array) -> Array:
        """log Z."""
        return self._moments(as_coefficients(parameters, self.n_items), False)[0]

    def moments(self, parameters: Array) -> tuple[Array, Array]:
        """log Z and its gradient, which is the expected standardised ranking, followed by the expected q."""
        log_z, mean = self._moments(as_coefficients(parameters, self.n_items), True)
        return log_z, flattened(as_coefficients(flattened(mean), self.n_items))

    def covariance(self, parameters: Array) -> tuple[Array, Array]:
        """The Hessian of log Z to leading order, as V - U U'. See `Saddlepoint.covariance`."""
        raise NotImplementedError

    def fixed_rows(self, ranks: Array, unranked: str | None, n_terms: int = 1, has_ties: bool = True) -> Rows:
        """Rows of shape (..., rows, t), in arrays whose shapes do not depend on the ranks, so they may be traced."""
        if unranked != "unknown" or self.name == "exact":
            return self._block_rows(pattern_of(ranks, unranked), unranked, n_terms, ranks.dtype, shared=False)
        xp = namespace(ranks)
        has_blanks = xp.isnan(ranks).any(-1)
        subsets = self._fixed_subsets(ranks, n_terms, has_ties)
        if not is_jax(ranks) and has_blanks.all():
            return subsets
        # As in `rows`, a row without blanks is the same whatever a blank would mean.
        filled = xp.where(has_blanks[..., None], xp.arange(1, self.n_items + 1, dtype=ranks.dtype), ranks)
        whole: Any = self._block_rows(pattern_of(filled, None), None, n_terms, ranks.dtype, shared=False)

        def moments(coefficients: Array, n_nodes: int, with_mean: bool) -> tuple[Array, Array | None]:
            return replace(self, n_nodes=n_nodes)._moments(coefficients, with_mean)

        linear = LinearTerms(as_coefficients(whole.scores, self.n_items), moments if subsets.scores is None else None)
        parts = (linear, *whole.remainders) if has_ties else (linear,)
        return replace(
            subsets, remainders=(ForSomeRows(has_blanks, subsets.remainders), ForSomeRows(~has_blanks, parts))
        )

    def _fixed_subsets(self, ranks: Array, n_terms: int, has_ties: bool) -> Rows:
        if not self._approximates_subsets():
            return self._block_rows(pattern_of(ranks, "unknown"), "unknown", n_terms, ranks.dtype, shared=False)
        xp = namespace(ranks)
        order = xp.argsort(ranks, axis=-1, stable=True)
        if not is_jax(ranks):
            order = order[..., : max(1, (~np.isnan(ranks)).sum(-1).max())]
        ordered = take(ranks, order)
        items = xp.where(xp.isnan(ordered), -1, order)
        strict = SubsetChains(items[..., None, :], xp.zeros_like(ranks[..., 0]), self.n_items, self.name != "sinkhorn")
        rows = self._subset_rows(slice(None), strict, n_terms)
        if not has_ties:
            return rows
        # A row with ties costs many times as much.
        is_tied = (ordered[..., 1:] == ordered[..., :-1]).any(-1) & xp.isnan(ranks).any(-1)
        tied = strict.with_ties(ordered)
        return replace(rows, remainders=(ForSomeRows(~is_tied, (strict,)), ForSomeRows(is_tied, (tied,))))

    def rows(self, table: Table, n_terms: int = 1, to_compile: bool = False) -> list[Rows]:
        """Known rows, in chunks of bounded size whose rows share as much work as they can.

        Each chunk and each remainder is a piece of program of its own, so `to_compile` makes few of them.
        """
        n_ranked = table.n_ranked()
        are_pairs = table.unranked == "unknown" and len(table) > 0 and self.n_items > 2 and (n_ranked == 2).all()
        if are_pairs and self.name == "sinkhorn":
            listed: Any = table.listed()
            if (listed.ranks[:, 0] < listed.ranks[:, 1]).all():  # Strict pairs all share one table.
                return [
                    Rows(
                        np.arange(len(table)), None, (PairTable(listed.items[:, 0], listed.items[:, 1], self.n_items),)
                    )
                ]
        is_subset = (n_ranked < self.n_items) & (table.unranked == "unknown" and self._approximates_subsets())
        found = list(self._listed_rows(table, np.flatnonzero(is_subset), n_terms)) if is_subset.any() else []
        numbers = np.flatnonzero(~is_subset)
        ranks = table[numbers].dense()
        has_blanks = n_ranked[numbers] < self.n_items
        # A row without blanks is the same whatever a blank would mean. Rows with the same blanks go together.
        for unranked, chosen in ((None, ~has_blanks), (table.unranked, has_blanks)):
            if not (own := np.flatnonzero(chosen)).size:
                continue
            blanks = distinct_codes(np.packbits(np.isnan(ranks[own]), axis=1))[1]
            own = own[np.lexsort((blanks, n_ranked[numbers[own]]))]
            for part in chunks(len(own), (_COMPILED_CELLS if to_compile else _CHUNK_CELLS) / self._row_cells(unranked)):
                pattern = pattern_of(ranks[own[part]], unranked)
                rows = self._block_rows(pattern, unranked, n_terms, ranks.dtype, shared=True)
                if to_compile and len(rows.remainders) > _COMPILED_REMAINDERS:
                    rows = self._block_rows(pattern, unranked, n_terms, ranks.dtype, shared=False)
                found.append(replace(rows, numbers=numbers[own[part]]))
        return found

    def rows_apart(self, table: Table) -> list[Rows]:
        """`rows` for rows that each have parameters of their own. Each row is a batch, so `numbers` is (rows, 1)."""
        has_blanks, found = table.n_ranked() < self.n_items, []
        # Blanks on scattered places take another kind of solve than those on consecutive ones, so they go apart.
        is_scattered = are_scattered(pattern_of(table.dense(), "gaps")) if table.unranked == "gaps" else np.False_
        kinds = (None, ~has_blanks), (table.unranked, has_blanks & ~is_scattered), ("gaps", is_scattered)
        for unranked, chosen in kinds:
            numbers = np.flatnonzero(chosen)
            is_listed = unranked == "unknown" and self._approximates_subsets()
            for part in chunks(len(numbers), _CHUNK_CELLS / (self.n_items**2 if is_listed else self.cells())):
                own = numbers[part]
                if not is_listed:
                    rows = self.fixed_rows(table[own].dense()[:, None], unranked)
                    found.append(replace(rows, numbers=own[:, None]))
                    continue
                for rows in self._listed_rows(table, own, 1):
                    shared: Any = rows.remainders[0]
                    chains = replace(shared, items=shared.items[:, None], log_counts=shared.log_counts[:, None])
                    found.append(self._subset_rows(rows.numbers[:, None], chains, 1))
        return found

    def _listed_rows(self, table: Table, numbers: np.ndarray, n_terms: int) -> Iterator[Rows]:
        """Subset rankings, with those that have equally many strict orders side by side."""
        listed = table[numbers].listed()
        first, kinds = distinct_codes(np.fmax(2 * listed.ranks, 0).astype(np.uint16))
        by_count: dict[int, list] = {}
        for kind, own in enumerate(np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])):
            ranks = listed.ranks[first[kind]]
            orders, log_count = tie_orders(tuple(np.unique(ranks[~np.isnan(ranks)], return_counts=True)[1].tolist()))
            items = np.full((len(own), len(orders), len(ranks)), -1, np.int32)
            items[..., : orders.shape[1]] = listed.items[own][:, orders.astype(int)]  # type: ignore[index]
            by_count.setdefault(len(orders), []).append((own, items, np.full(len(own), log_count)))
        for parts in by_count.values():
            own, items, log_counts = map(np.concatenate, zip(*parts, strict=True))
            # Each chunk balances P anew, so it takes enough rows to be worth that.
            most = max(_SUBSET_CELLS / (items.shape[1] * self.n_items), self.n_items)
            for part in chunks(len(own), most):
                n_slots = max(1, (items[part, 0] >= 0).sum(1).max())
                chains = SubsetChains(items[part, :, :n_slots], log_counts[part], self.n_items, self.name != "sinkhorn")
                yield self._subset_rows(numbers[own[part]], chains, n_terms)

    def _subset_rows(self, numbers: object, chains: SubsetChains, n_terms: int) -> Rows:
        counts = chains.log_counts
        scores = namespace(counts).zeros((*counts.shape, n_terms * self.n_items), counts.dtype)
        return Rows(numbers, scores if chains.adds_log_z else None, (chains,))


def _restricted_rows(pattern: Pattern, unranked: str, n_terms: int, dtype: np.dtype) -> Rows:
    shape = (*pattern.rank.shape[:-1], n_terms * pattern.rank.shape[-1])
    return Rows(slice(None), namespace(pattern.rank).zeros(shape, dtype), (RestrictedChains.of(pattern, unranked),))


@dataclass(frozen=True)
class Exact(Normalizer):
    """The sum itself, by the recursion of `_exact`."""

    name = "exact"

    def cells(self) -> int:
        return 2**self.n_items

    def _moments(self, coefficients: Array, with_mean: bool) -> tuple[Array, Array | None]:
        chains = Chains(coefficients, place_features(coefficients))
        return chains.log_partition(), chains.gradient() if with_mean else None

    def rows(self, table: Table, n_terms: int = 1, to_compile: bool = False) -> list[Rows]:
        """As for any normaliser, but many strict rankings of two or three items are `SplitChains`."""
        if table.unranked != "unknown" or to_compile or self.n_items > _SPLIT_ITEMS:
            return super().rows(table, n_terms, to_compile)
        listed: Any = table.listed()
        lengths = np.where((listed.ranks[:, 1:] == listed.ranks[:, :-1]).any(1), 0, listed.n_ranked())
        found, is_left, dtype = [], np.ones(len(table), bool), table.ranks.dtype
        for length in (2, 3):
            numbers = np.flatnonzero(lengths == length)
            if len(numbers) * self.cells() < SPLIT_CELLS:
                continue
            is_left[numbers] = False
            for part in chunks(len(numbers), _CHUNK_CELLS / 2 ** (self.n_items - length)):
                own = numbers[part]
                chains = SplitChains.of(listed.items[own, :length], self.n_items, n_terms, dtype)
                found.append(Rows(own, np.zeros((len(own), n_terms * self.n_items), dtype), (chains,)))
        rest = np.flatnonzero(is_left)
        return found + [replace(rows, numbers=rest[rows.numbers]) for rows in super().rows(table[rest], n_terms)]

    def _approximates_subsets(self) -> bool:
        return False

    def _row_cells(self, unranked: str | None) -> int:
        # Each chunk of ties or top-k lists fills the table anew, so those chunks are long.
        return 2 ** (self.n_items - 1) if unranked in ("unknown", "gaps") else 1

    def _block_rows(self, pattern: Pattern, unranked: str | None, n_terms: int, dtype: np.dtype, shared: bool) -> Rows:
        if unranked in ("unknown", "gaps"):
            return _restricted_rows(pattern, str(unranked), n_terms, dtype)
        scores, blocks = TabulatedBlocks.of(pattern, n_terms, dtype)
        return Rows(slice(None), flattened(scores), (blocks,))


@dataclass(frozen=True)
class Sinkhorn(Normalizer):
    """The saddlepoint approximation of `_sinkhorn`, with Gauss nodes in place of the places.

    In NumPy each solve over consecutive places chooses its own rule. `n_nodes` serves the others, and sizes the work.
    """

    name = "sinkhorn"
    has_hessian = True

    def cells(self) -> int:
        return 4 * self.n_items * min(self.n_items, self.n_nodes)

    def refinements(self) -> tuple["Sinkhorn", ...]:
        finest = min(self.n_items, most_nodes(self.n_items))
        counts = [count for count in (*_FINER_NODES, finest) if self.n_nodes < count <= finest]
        return (self, *(replace(self, n_nodes=count) for count in sorted(set(counts))))

    def rule_error(self, parameters: np.ndarray) -> float:
        """How far log Z moves when the nodes are doubled past their limit."""
        coefficients = as_coefficients(parameters, self.n_items)
        finer = self._saddlepoint(coefficients, consecutive_rule(self.n_items, 2 * most_nodes(self.n_items)))
        return float(np.abs(finer.log_partition()[..., 0] - self.log_partition(parameters)).max())

    def at(self, parameters: Array) -> "Sinkhorn":
        if is_jax(parameters):
            return self
        return replace(self, n_nodes=min(self.nodes_wanted(parameters), most_nodes(self.n_items)))

    def for_sampler(self) -> "Sinkhorn":
        return replace(self, n_nodes=_SAMPLER_NODES)

    def _saddlepoint(self, coefficients: Array, rule: Rule | None = None) -> Any:
        xp, dtype = namespace(coefficients), coefficients.dtype
        rule = rule or rule_for(end_slopes(coefficients, self.n_items), self.n_items, self.n_nodes)
        nodes, masses = (xp.asarray(part, dtype) for part in rule)
        features = features_at(nodes, self.n_items, coefficients.shape[-2])
        everyone = xp.ones((1, self.n_items), dtype)
        return approximation(coefficients, features, masses, everyone, 1 / rank_scale(self.n_items))

    def _moments(self, coefficients: Array, with_mean: bool) -> tuple[Array, Array | None]:
        if not is_jax(coefficients) and suits_interpolation(coefficients):
            return interpolated_moments(coefficients, with_mean)
        xp, solved = namespace(coefficients), self._saddlepoint(coefficients)
        found = solved.log_partition()[..., 0], solved.gradient()[..., 0, :, :] if with_mean else None
        if self.n_items <= (self.n_nodes if is_jax(coefficients) else most_nodes(self.n_items)):
            return found
        # Nodes too coarse for the parameters understate Z. It is never less than the term of one ranking.
        ranks = xp.argsort(xp.argsort(coefficients[..., 0, :], axis=-1), axis=-1) + 1
        best = features_at(ranks.astype(coefficients.dtype), self.n_items, coefficients.shape[-2])
        least = dot(flattened(best), flattened(coefficients))
        return select(found[0] < least, (least, best if with_mean else None), found)

    def covariance(self, parameters: Array) -> tuple[Array, Array]:
        own, factor = self._saddlepoint(as_coefficients(parameters, self.n_items)).covariance()
        return own[..., 0, :, :, :], factor[..., 0, :, :, :]

    def spreads(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Under P: the chance that two judges give each item the same place, and the variances of its features."""
        solved = self._saddlepoint(as_coefficients(parameters, self.n_items))
        solved = getattr(solved, "solved", solved)
        chances = solved.assignment.chances()[..., 0, :, :]
        means, squares = (chances @ own.mT for own in (solved.features, solved.features**2))
        return (chances**2 / solved.masses).sum(-1), (squares - means**2).clip(0).mT

    def polarized_error(self, parameters: np.ndarray) -> float:
        """About how far log Z may be off at one (eta, xi): measured if the items are few, and otherwise foreseen.

        The corrections for small flows look only at cuts between neighbouring places, whereas a divisive item that is
        held to a few places at each end makes small flows between distant ones. tests/core/test_polarization.py
        compares this figure with the true error.
        """
        if self.n_items <= _MEASURED_ERROR_ITEMS:
            return float(
                abs(self.at(parameters).log_partition(parameters) - Exact(self.n_items).log_partition(parameters))
            )
        return self.foreseen_error(parameters)

    def foreseen_error(self, parameters: np.ndarray) -> float:
        """`polarized_error` from the chance that two judges give an item the same place, cubed and summed."""
        held = float((self.at(parameters).spreads(parameters)[0] ** 3).sum())
        return min(held, held**0.5)

    def _approximates_subsets(self) -> bool:
        return True

    def _block_rows(self, pattern: Pattern, unranked: str | None, n_terms: int, dtype: np.dtype, shared: bool) -> Rows:
        means, deviations = block_features(pattern, n_terms, dtype)
        smallest = max(_SMALLEST_WIDE_BLOCK, math.ceil(_NARROW_SHARE * self.n_items))
        is_wide = pattern.size >= smallest
        if unranked == "gaps":  # A few blanks may lie far apart.
            is_wide |= pattern.blank & (pattern.size > 2)
        if shared:
            solved: list = distinct_blocks(pattern, is_wide)
        else:
            solved = fixed_blocks(pattern, is_wide, self.n_items // smallest + 1, dtype, unranked == "gaps")
        is_narrow = (pattern.size > 1) & ~is_wide
        narrow = [SphereBlocks.of(pattern, deviations, is_narrow, shared)] if not shared or is_narrow.any() else []
        return Rows(slice(None), flattened(means), (*solved, *narrow))


@dataclass(frozen=True)
class Sphere(Normalizer):
    """The paper's: log t! + log 0F1(; (t - 1) / 2; kappa^2 / 4), as if rankings were spread evenly over a sphere."""

    name = "sphere"

    def cells(self) -> int:
        return self.n_items

    def _moments(self, coefficients: Array, with_mean: bool) -> tuple[Array, Array | None]:
        log_mean, slope = log_mean_exp_on_sphere(self.n_items - 1, (coefficients**2).sum((-2, -1)))
        return math.lgamma(self.n_items + 1) + log_mean, 2 * slope[..., None, None] * coefficients

    def covariance(self, parameters: Array) -> tuple[Array, Array]:
        """With A the Bessel ratio: A / kappa across eta, and A' = 1 - A^2 - (t - 2) A / kappa along it.

        `inference` multiplies by t / (t - 1), which this formula does not need, so that is taken off.
        """
        xp, eta, n_items = namespace(parameters), as_coefficients(parameters, self.n_items), self.n_items
        squares = (eta**2).sum(-1, keepdims=True)
        across = 2 * log_mean_exp_on_sphere(n_items - 1, squares)[1]
        along, share = 1 - across**2 * squares - (n_items - 2) * across, 1 - 1 / n_items
        radial = eta * xp.sqrt(xp.maximum(across - along, 0) / xp.maximum(squares, 1e-30))
        factor = xp.stack([radial, xp.sqrt(across / n_items) + 0 * eta], axis=-1)
        return (share * across + 0 * eta)[..., None, :], share**0.5 * factor

    def _approximates_subsets(self) -> bool:
        # The sphere has no formula for a subset, so the compatible rankings are summed as "auto" would sum them.
        return self.n_items > CHEAP_EXACT_BY_ROW

    def _row_cells(self, unranked: str | None) -> int:
        return 2 ** (self.n_items - 1) if unranked == "unknown" else self.n_items

    def _block_rows(self, pattern: Pattern, unranked: str | None, n_terms: int, dtype: np.dtype, shared: bool) -> Rows:
        if unranked == "unknown":
            return _restricted_rows(pattern, "unknown", n_terms, dtype)
        means, deviations = block_features(pattern, n_terms, dtype)
        is_tied = pattern.size > 1
        blocks = [SphereBlocks.of(pattern, deviations, is_tied, shared)] if not shared or is_tied.any() else []
        return Rows(slice(None), flattened(means), tuple(blocks))


def check_polarizable(n_items: int, name: str) -> None:
    """Refuse polarisation where it has no meaning."""
    if n_items < 3:
        raise InputError(
            "Polarisation needs at least 3 items: with 2 there is no middle place to set against the ends. "
            "Leave out polarization."
        )
    if name == "sphere":
        raise InputError(
            "The sphere normaliser has no term for polarisation. Use normalizer='auto', 'exact' or 'sinkhorn'."
        )


def normalizer_named(name: str, n_items: int, unranked: str | None = None) -> Normalizer:
    """The normaliser that `name` stands for. Refuses unknown names, and sizes out of reach."""
    if not isinstance(name, str) or name not in NORMALIZERS:
        raise InputError(f"normalizer={name!r} is not known. Choose one of {', '.join(NORMALIZERS)}.")
    if unranked not in (None, "last", "unknown", "gaps"):
        raise InputError(f"unranked={unranked!r} is not known. Choose 'last', 'unknown' or 'gaps'.")
    if n_items < 2:
        raise InputError(f"A ranking needs at least 2 items, not {n_items}.")
    if name == "exact" and n_items > EXACT_LIMIT:
        raise InputError(
            f"normalizer='exact' takes time and memory that double with each item, and is limited to "
            f"{EXACT_LIMIT} items; there are {n_items}. Use normalizer='sinkhorn' or 'auto'."
        )
    if unranked == "unknown" and n_items > SUBSET_LIMIT:
        raise InputError(
            f"Subset rankings (unranked='unknown') are limited to {SUBSET_LIMIT:,} items; there are "
            f"{n_items:,}. Leave out the items that matter least."
        )
    if name == "auto":
        limit = CHEAP_EXACT_BY_ROW if unranked in ("unknown", "gaps") else CHEAP_EXACT
        name = "exact" if n_items <= limit else "sinkhorn"
    return {"exact": Exact, "sinkhorn": Sinkhorn, "sphere": Sphere}[name](n_items)  # type: ignore[abstract]
