"""The data of every model: judges, their weights, and the rows that they gave. These classes are pytrees.

A *unit* is an independent judge, or several who gave the same answers. A *pattern* is a distinct value of the
covariates. A *cell* is a distinct row under one set of coefficients, and is computed once however many judges gave it.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from anglejax._runtime import Array, is_jax, parallel_map, scatter_sum, take, tick, tree_map
from anglejax.core import Normalizer, PairTable, Rows, SparseTies
from anglejax.inference._weights import Weights

# A pass over this many floats takes about a tenth of a millisecond.
_SMALL_BLOCK = 2**12


@dataclass(frozen=True)
class Incidence:
    """A sparse matrix of how many times each unit gave each cell. Its entries are in order of their units."""

    units: Array
    cells: Array
    counts: Array
    n_units: int
    n_cells: int

    @cached_property
    def matrix(self) -> csr_array:
        """The same for NumPy, whose sparse products are several times as fast as its scatters."""
        starts = np.append(0, np.cumsum(np.bincount(self.units, minlength=self.n_units)))
        return csr_array((self.counts, self.cells, starts), (self.n_units, self.n_cells))

    def to_units(self, values: Array) -> Array:
        """Each unit's sum of its cells' `values`, which are on the last axis."""
        if is_jax(values):
            return scatter_sum(take(values, self.cells) * self.counts, self.units, self.n_units)
        return (self.matrix @ values.reshape(-1, self.n_cells).T).T.reshape(*values.shape[:-1], -1)

    def to_cells(self, weights: Array) -> Array:
        """Each cell's sum of its units' `weights`, which are on the last axis."""
        if is_jax(weights):
            return scatter_sum(take(weights, self.units) * self.counts, self.cells, self.n_cells)
        return (weights.reshape(-1, self.n_units) @ self.matrix).reshape(*weights.shape[:-1], -1)


@dataclass(frozen=True)
class Block:
    """Some units with all their rows. The log-likelihood is a sum over blocks.

    Attributes:
        chunks: The cells, one chunk after another. A chunk's `numbers` have shape (rows,) if its rows share their
            coefficients, and (rows, 1) if each has its own. A chunk without remainders holds complete rankings.
        weights: Those of the units.
        incidence: None if each cell is a unit.
        patterns: Each unit's pattern, if the components' weights depend on the covariates.
        owners: For each chunk, the pattern of each of its sets of coefficients, if those depend on the covariates.
        signs: For pairs with an advantage of being first: 1 for a cell whose winner was first, and otherwise -1.
    """

    chunks: tuple[Rows, ...]
    weights: Weights
    incidence: Incidence | None = None
    patterns: Array | None = None
    owners: tuple[Array, ...] | None = None
    signs: Array | None = None

    @classmethod
    def of_complete(cls, scores: Array, weights: Weights) -> "Block":
        """Units that are one complete ranking each, from the features of their ranks."""
        return cls((Rows(np.arange(len(scores)), scores),), weights)

    def __len__(self) -> int:
        return len(self.weights.first)

    @property
    def is_complete(self) -> bool:
        """Whether `of_complete` describes the block."""
        has_links = self.incidence is not None or self.patterns is not None or self.owners is not None
        return not has_links and len(self.chunks) == 1 and not self.chunks[0].remainders

    @property
    def is_small(self) -> bool:
        """Whether a pass over the block takes less time than starting a thread for it."""
        return self.is_complete and self.chunks[0].scores.size <= _SMALL_BLOCK  # type: ignore[union-attr]

    @property
    def pairs(self) -> PairTable | None:
        """The table that holds all the cells, if they are pairs of many items with shared coefficients."""
        first = self.chunks[0].remainders if len(self.chunks) == 1 and self.owners is None else ()
        return first[0] if first and isinstance(first[0], PairTable) else None

    @property
    def sparse(self) -> SparseTies | None:
        """What holds all the cells under the sparse likelihood."""
        first = self.chunks[0].remainders if len(self.chunks) == 1 else ()
        return first[0] if first and isinstance(first[0], SparseTies) else None

    @cached_property
    def spans(self) -> list[slice]:
        """Which cells each chunk holds."""
        ends = np.cumsum([0, *(rows.numbers.size for rows in self.chunks)]).tolist()
        return [slice(start, end) for start, end in pairwise(ends)]

    def by_chunk(self, values: Array) -> list[Array]:
        """The cells' `values`, cut into an array of shape (..., sets of coefficients, rows) for each chunk."""
        shapes = ((*values.shape[:-1], -1, rows.numbers.shape[-1]) for rows in self.chunks)
        return [values[..., span].reshape(shape) for span, shape in zip(self.spans, shapes, strict=True)]

    def to_units(self, values: Array) -> Array:
        return values if self.incidence is None else self.incidence.to_units(values)

    def to_cells(self, weights: Array) -> Array:
        return weights if self.incidence is None else self.incidence.to_cells(weights)


@dataclass(frozen=True)
class Units:
    """All the units of a data set.

    Attributes:
        blocks: Those held in memory.
        effective_count: The number of judges, or Kish's effective number under survey weights.
        informing: The same for the judges who ranked each item.
        pieces: Gives a function for each further block, which builds it. They hold rankings that are read once, or
            come from a disk. Only NumPy can use them.
    """

    blocks: tuple[Block, ...]
    n_units: int
    total_weight: Array
    effective_count: Array
    informing: Array
    pieces: Callable[[], Iterable[Callable[[], Block]]] = tuple

    @classmethod
    def of_block(cls, block: Block) -> "Units":
        """The units of one block whose weights are counts, and whose judges all inform every item."""
        count = block.weights.first.sum()
        return cls((block,), len(block), count, count, count)

    def __len__(self) -> int:
        return self.n_units

    def __iter__(self) -> Iterator[Block]:
        return chain((piece() for piece in self.pieces()), self.blocks)

    def cells(self, normalizer: Normalizer) -> int:
        """Roughly the size of the arrays that one component's pass works through. Products count for little."""
        remainders = sum(rows.cells(normalizer.n_nodes) for block in self.blocks for rows in block.chunks)
        return normalizer.cells() + len(self) * (1 + normalizer.n_items // 32) + 2 * remainders

    def in_memory(self, is_joined: bool = False) -> "Units":
        """The same units with their pieces built once, for many passes. If `is_joined`, those become one block."""
        built = [piece() for piece in self.pieces()]
        if is_joined and built:
            parts = ((block.chunks[0].scores, block.weights) for block in built)
            built = [Block.of_complete(*tree_map(lambda *each: np.concatenate(each), *parts))]
        return replace(self, blocks=(*built, *self.blocks), pieces=tuple)

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The sum over the blocks of ``function(block, *arguments)``, which gives a tuple of arrays."""
        n_large = sum(not block.is_small for block in self.blocks)
        if is_jax(arguments) or (self.pieces is tuple and n_large <= 1):
            return added(function(block, *arguments) for block in self)
        tasks = chain(self.pieces(), self.blocks)
        return added(parallel_map(lambda task: function(task() if callable(task) else task, *arguments), tasks))


def added(parts: Iterable[Any]) -> Any:
    """The sum of tuples of arrays."""
    total = None
    for part in parts:
        total = part if total is None else tree_map(lambda first, second: first + second, total, part)
        tick()
    return total
