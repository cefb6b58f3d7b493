"""Each judge's own gradient, for the missing information of a mixture and for the sandwich. NumPy only."""

from collections.abc import Callable, Iterator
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


def _cell_terms(
    block: Block, normalizer: Normalizer, at: Normalized, number: int, transform: Transform | None
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For pieces of a chunk: which cells they are, their log-probabilities and their transformed gradients."""
    rows, span, (own, log_z, means) = block.chunks[number], block.spans()[number], at.of_chunk(block, number)
    values, gradients = log_probs_with_gradients(normalizer, own, rows, log_z, means)
    values, gradients = values.reshape(len(own), -1), gradients.reshape(len(own), -1, own.shape[-1])
    if transform is None:
        yield span, values, gradients
        return
    assert block.owners is not None
    in_advantage, owners = None, block.owners[number].repeat(rows.numbers.shape[-1])
    if at.advantage is not None and block.signs is not None:
        values, damping, in_shifts = with_advantage(values, block.signs[span] * at.advantage[:, None])
        gradients, in_advantage = gradients * damping[..., None], block.signs[span] * in_shifts
    for part in chunks(len(owners), 4 * PIECE_CELLS / transform.width):
        found = transform.function(
            gradients[:, part], None if in_advantage is None else in_advantage[:, part], owners[part]
        )
        yield slice(span.start + part.start, span.start + part.stop), values[:, part], found


def sum_over_units(
    function: Callable[[UnitTerms], Any],
    units: Units,
    normalizer: Normalizer,
    at: Normalized,
    transform: Transform | None = None,
) -> Any:
    """The sum over pieces of units of `function`, which gives a tuple of arrays. `at` is one point."""
    n_components, width = len(at.coefficients), at.coefficients.shape[-1] if transform is None else transform.width

    def of_block(block: Block) -> Any:
        def applied(own: slice, values: np.ndarray, gradients: np.ndarray) -> Any:
            patterns = None if block.patterns is None else block.patterns[own]
            return function(UnitTerms(values, gradients, block.weights.at(own), unit_sizes(block, own), patterns))

        def of_chunk(number: int) -> Any:
            return added(applied(*piece) for piece in _cell_terms(block, normalizer, at, number, transform))

        def of_pairs(own: slice) -> Any:
            found = [terms(own) for terms in each]
            return applied(own, np.array([one.log_probs for one in found]), np.array([one.dense() for one in found]))

        def of_judges(judges: slice) -> Any:
            values, sums = _gathered(
                block,
                judges,
                lambda number: _cell_terms(block, normalizer, at, number, transform),
                (n_components, width),
            )

            def of_part(own: slice) -> Any:
                shifted = slice(judges.start + own.start, judges.start + own.stop)
                return applied(shifted, values[own].T, sums[own].swapaxes(0, 1))

            return added(parallel_map(of_part, chunks(len(values), PIECE_CELLS / width)))

        if block.pairs is not None:
            each = [pair_gradients(block, normalizer, eta) for eta in at.coefficients[:, 0]]
            return added(parallel_map(of_pairs, chunks(len(block), PIECE_CELLS / width)))
        if block.incidence is None:
            return added(parallel_map(of_chunk, range(len(block.chunks))))
        return added(map(of_judges, chunks(len(block), _GATHERED_VALUES / (n_components * width))))

    return Units.sum(units, of_block)


def _gathered(
    block: Block, judges: slice, cell_terms: Callable[[int], Iterator], shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Some units' sums of their cells' terms. Each chunk is added at once, so no array has a row for each answer."""
    assert block.incidence is not None
    by_cell = block.incidence.matrix[judges].T.tocsr()
    values, sums = np.zeros((by_cell.shape[1], shape[0])), np.zeros((by_cell.shape[1], *shape))

    def of_chunk(number: int) -> list[tuple]:
        found = []
        for cells, own, gradients in cell_terms(number):
            part = by_cell[cells]
            holders, columns = np.unique(part.indices, return_inverse=True)
            counts = csr_array((part.data, columns, part.indptr), (part.shape[0], len(holders))).T
            found.append((holders, counts @ own.T, counts @ gradients.swapaxes(0, 1).reshape(part.shape[0], -1)))
        return found

    needed = [
        number for number, span in enumerate(block.spans()) if by_cell.indptr[span.stop] > by_cell.indptr[span.start]
    ]
    for found in parallel_map(of_chunk, needed):
        for holders, own, gradients in found:
            values[holders] += own
            sums[holders] += gradients.reshape(-1, *shape)
        tick()
    return values, sums
