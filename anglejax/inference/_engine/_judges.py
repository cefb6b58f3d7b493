"""Each judge's own gradient, for the missing information of a mixture and for the sandwich. NumPy only."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from anglejax._runtime import chunks, parallel_map, tick
from anglejax.core import FactoredGradients, Normalizer, as_coefficients, log_probs_with_gradients
from anglejax.inference._engine._data import Block, Units, added
from anglejax.inference._engine._grouping import PIECE_CELLS
from anglejax.inference._engine._terms import Normalized, with_advantage
from anglejax.inference._weights import Weights

# The sums of units with several cells are gathered in arrays of at most about this many floats.
_GATHERED_VALUES = 2**25
# Cells are transformed in pieces of about this many floats, which stay near the cache.
_TRANSFORMED_VALUES = 2**19


class UnitTerms(NamedTuple):
    """For some units under each of G components: log P, of shape (G, units), and its gradient, (G, units, k).

    `sizes` counts each unit's rows, and `patterns` is as in `Block`.
    """

    log_probs: np.ndarray
    gradients: np.ndarray
    weights: Weights
    sizes: np.ndarray
    patterns: np.ndarray | None


class Transform(NamedTuple):
    """Turns cells' gradients into `width` values each, which are summed over a unit in place of the gradients.

    `function` takes the gradients, (G, cells, k), those in any advantage, (G, cells), and the cells' patterns.
    """

    function: Callable[[np.ndarray, np.ndarray | None, np.ndarray], np.ndarray]
    width: int


def unit_sizes(block: Block, units: slice) -> np.ndarray:
    """How many rows each of some units has."""
    return np.ones(units.stop - units.start) if block.incidence is None else block.incidence.matrix[units].sum(1)


def pair_gradients(block: Block, normalizer: Normalizer, eta: np.ndarray) -> Callable[[slice], FactoredGradients]:
    """For a block of `pairs`: a function that gives the terms of some of its units."""
    assert block.pairs is not None
    by_cell = block.pairs.factored_gradients(as_coefficients(eta, normalizer.n_items), normalizer.n_nodes)
    incidence = block.incidence
    return by_cell.at if incidence is None else lambda units: by_cell.summed(incidence.matrix[units])


@dataclass(frozen=True)
class _Pass:
    """The work of `sum_over_units` on one block."""

    block: Block
    function: Callable[[UnitTerms], Any]
    normalizer: Normalizer
    at: Normalized
    transform: Transform | None

    @property
    def shape(self) -> tuple[int, int]:
        """That of one unit's gradients."""
        return len(self.at.log_z), self.at.coefficients.shape[-1] if self.transform is None else self.transform.width

    def total(self) -> Any:
        block = self.block
        if block.pairs is not None:
            each = [pair_gradients(block, self.normalizer, eta) for eta in self.at.coefficients[:, 0]]
            return added(parallel_map(partial(self._of_pairs, each), chunks(len(block), PIECE_CELLS / self.shape[1])))
        if block.incidence is None:
            return added(parallel_map(self._of_chunk, range(len(block.chunks))))
        return added(map(self._of_judges, chunks(len(block), _GATHERED_VALUES / math.prod(self.shape))))

    def _applied(self, units: slice, values: np.ndarray, gradients: np.ndarray) -> Any:
        block, patterns = self.block, None if self.block.patterns is None else self.block.patterns[units]
        return self.function(UnitTerms(values, gradients, block.weights.at(units), unit_sizes(block, units), patterns))

    def _cell_terms(self, number: int) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """For pieces of a chunk: which cells they are, their log-probabilities and their transformed gradients."""
        block, at = self.block, self.at
        rows, span, (own, log_z, means) = block.chunks[number], block.spans[number], at.of_chunk(block, number)
        values, gradients = log_probs_with_gradients(self.normalizer, own, rows, log_z, means)
        values, gradients = values.reshape(len(own), -1), gradients.reshape(len(own), -1, own.shape[-1])
        if self.transform is None or block.owners is None:
            yield span, values, gradients
            return
        in_advantage, owners = None, block.owners[number].repeat(rows.numbers.shape[-1])
        if at.advantage is not None and block.signs is not None:
            values, damping, in_shifts = with_advantage(values, block.signs[span] * at.advantage[:, None])
            gradients, in_advantage = gradients * damping[..., None], block.signs[span] * in_shifts
        for part in chunks(len(owners), _TRANSFORMED_VALUES / self.transform.width):
            in_first = None if in_advantage is None else in_advantage[:, part]
            cells = slice(span.start + part.start, span.start + part.stop)
            yield cells, values[:, part], self.transform.function(gradients[:, part], in_first, owners[part])

    def _of_chunk(self, number: int) -> Any:
        return added(self._applied(*piece) for piece in self._cell_terms(number))

    def _of_pairs(self, each: list[Callable[[slice], FactoredGradients]], units: slice) -> Any:
        found = [terms(units) for terms in each]
        return self._applied(
            units, np.array([own.log_probs for own in found]), np.array([own.dense() for own in found])
        )

    def _of_judges(self, units: slice) -> Any:
        """Each chunk of cells is added to its units at once, so no array has a row for each answer."""
        assert self.block.incidence is not None
        by_cell, count = self.block.incidence.matrix[units].T.tocsr(), units.stop - units.start
        values, sums = np.zeros((count, self.shape[0])), np.zeros((count, *self.shape))

        def summed(cells: slice, own: np.ndarray, gradients: np.ndarray) -> tuple[np.ndarray, ...]:
            part = by_cell[cells]
            holders, columns = np.unique(part.indices, return_inverse=True)
            counts = csr_array((part.data, columns, part.indptr), (part.shape[0], len(holders))).T
            return holders, counts @ own.T, counts @ gradients.swapaxes(0, 1).reshape(part.shape[0], -1)

        starts = by_cell.indptr
        needed = [number for number, span in enumerate(self.block.spans) if starts[span.stop] > starts[span.start]]
        for found in parallel_map(lambda number: list(starmap(summed, self._cell_terms(number))), needed):
            for holders, own, gradients in found:
                values[holders] += own
                sums[holders] += gradients.reshape(-1, *self.shape)
            tick()

        def of_part(own: slice) -> Any:
            among_all = slice(units.start + own.start, units.start + own.stop)
            return self._applied(among_all, values[own].T, sums[own].swapaxes(0, 1))

        return added(parallel_map(of_part, chunks(count, PIECE_CELLS / self.shape[1])))


def sum_over_units(
    function: Callable[[UnitTerms], Any],
    units: Units,
    normalizer: Normalizer,
    at: Normalized,
    transform: Transform | None = None,
) -> Any:
    """The sum over pieces of units of `function`, which gives a tuple of arrays. `at` is one point."""
    return units.sum(lambda block: _Pass(block, function, normalizer, at, transform).total())
