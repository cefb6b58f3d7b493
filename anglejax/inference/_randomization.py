"""Score tests of agreement and of differences between groups, with p-values by randomisation.

Under the null hypothesis the judges' gradients have mean zero. The tests measure the length of their sum, and compare
it with the lengths that random signs or random group labels give. They invert no matrix, so the items may outnumber
the judges, and they assume nothing of how the judges vary.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import chdtrc

from anglejax._data import Rankings, judge_numbers
from anglejax._runtime import chunks, dot, tick
from anglejax.core import Normalizer, standardized
from anglejax.inference._information import row_gradients
from anglejax.inference._observed import DistinctRows, distinct_rows_of, sparse_by_item
from anglejax.inference._weights import fitting_weights

# Beyond this many units, they are dealt at random into this many blocks that change sign together. The test keeps its
# level, and loses about as much power as a t test with this many degrees of freedom does.
MOST_BLOCKS = 512
# Rows and randomisations are worked through in pieces of about this many floats.
_PIECE_CELLS = 2**20
# Statistics that differ by less than this share are equal but for rounding.
_ROUNDING = 1e-9


class Randomized(NamedTuple):
    """A test's statistic and p-value, and the effective number of independent units behind them."""

    statistic: float
    p_value: float
    n_units: float


class _Blocks(NamedTuple):
    """`members` has shape (blocks, rows), and holds the weight of each row in each independent block."""

    members: csr_array
    n_units: float
    are_single_units: bool


def _deal(data: Rankings, weights: np.ndarray, generator: np.random.Generator) -> _Blocks:
    """A block for each unit, or `MOST_BLOCKS` of them. Rows whose `weights` are 0 are in none."""
    rows = np.flatnonzero(weights)
    if data.judges is None and data.weight_kind == "count":
        # A count stands for that many units, or for the next whole number of slightly lighter ones.
        copies = np.ceil(weights[rows]).astype(np.int64)
        n_units, units = float(weights.sum()), np.arange(len(rows))
        shares = weights[rows] / copies
    else:
        units, count = (np.arange(len(rows)), len(rows)) if data.judges is None else judge_numbers(data.judges[rows])
        copies, shares = np.ones(count, np.int64), weights[rows]
        own = np.bincount(units, shares) / np.bincount(units) if data.weight_kind == "survey" else copies
        n_units = float(own.sum() ** 2 / (own @ own))
    if are_single := copies.sum() <= MOST_BLOCKS:
        owners = np.repeat(np.arange(len(copies)), copies)
        dealt = csr_array((np.ones(len(owners)), (np.arange(len(owners)), owners)))
    else:
        is_large = copies > MOST_BLOCKS
        owners, large = np.repeat(np.arange(len(copies)), np.where(is_large, 0, copies)), np.flatnonzero(is_large)
        counts = generator.multinomial(copies[large], np.full(MOST_BLOCKS, 1 / MOST_BLOCKS)).ravel()
        blocks = np.append(generator.integers(MOST_BLOCKS, size=len(owners)), np.arange(len(counts)) % MOST_BLOCKS)
        entries = np.append(np.ones(len(owners)), counts), (blocks, np.append(owners, large.repeat(MOST_BLOCKS)))
        dealt = csr_array(entries, (MOST_BLOCKS, len(copies)))
    return _Blocks(dealt @ csr_array((shares, (units, rows)), (len(copies), len(data))), n_units, bool(are_single))


def _complete_scores(data: Rankings, distinct: DistinctRows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for piece in chunks(len(distinct.complete), _PIECE_CELLS / data.n_items):
        yield distinct.complete[piece], standardized(data.ranks[distinct.complete[piece]])


def _worths(distinct: DistinctRows) -> np.ndarray:
    """Each row's information at eta = 0, as a share of a complete ranking's: its gradient's squared length there."""
    scores = distinct.table.neutral_scores()
    worths = distinct.incidence @ dot(scores, scores)
    worths[distinct.complete] = 1
    return worths


def _p_value(observed: float, randomized: np.ndarray) -> float:
    """The data count as one of the randomisations, which makes the test exact (Phipson and Smyth 2010)."""
    return float((1 + (randomized >= observed - _ROUNDING * abs(observed)).sum()) / (1 + len(randomized)))


def _by_signs(gram: np.ndarray, count: int, generator: np.random.Generator) -> float:
    """The p-value of |sum of vectors|^2 under random signs, from the vectors' inner products."""
    values = []
    for piece in chunks(count, _PIECE_CELLS / len(gram)):
        signs = 2.0 * generator.integers(2, size=(piece.stop - piece.start, len(gram)), dtype=np.int8) - 1
        values.append(dot(signs @ gram, signs))
        tick()
    return _p_value(gram.sum() - _ROUNDING * np.trace(gram), np.concatenate(values))


def agreement(data: Rankings, count: int, seed: int) -> Randomized:
    """Test eta = 0, where a row's gradient g is its expected standardised ranking.

    The statistic is |sum w g|^2 / (sum w . sum w |g|^2). For complete rankings that is Kendall's W, with the usual
    correction for ties. Changing the sign of g reverses a ranking, so the test is exact for complete and subset
    rankings and for pairs. For top-k lists it holds as the judges grow many.
    """
    generator, distinct = np.random.default_rng(seed), distinct_rows_of(data, None, data.weights > 0)
    weights = fitting_weights(data) * ~distinct.compares_nothing()
    blocks = _deal(data, weights, generator)
    scores = sparse_by_item(distinct.table, distinct.table.neutral_scores())
    sums, by_row = (blocks.members @ distinct.incidence @ scores).toarray(), blocks.members.tocsc()
    for rows, own in _complete_scores(data, distinct):
        sums += by_row[:, rows] @ own
    statistic = dot(sums.sum(0), sums.sum(0)) / (weights.sum() * (weights @ _worths(distinct)))
    return Randomized(float(statistic), _by_signs(sums @ sums.T, count, generator), blocks.n_units)


def agreement_of_total(total: np.ndarray, n_judges: float) -> Randomized:
    """`agreement` from complete rankings' sum alone, by Friedman's (1937) chi-square for N (t - 1) W."""
    statistic, freedom = float(total @ total / n_judges**2), len(total) - 1
    return Randomized(statistic, float(chdtrc(freedom, n_judges * freedom * statistic)), n_judges)


def group_difference(
    data: Rankings, groups: np.ndarray, normalizer: Normalizer, eta: np.ndarray, count: int, seed: int
) -> Randomized:
    """Test that the rows' `groups`, numbered from 0, share the pooled estimate `eta`.

    With S_k the sum of group k's centred gradients and m_k its information, the groups differ by sum |S_k|^2 / m_k.
    The statistic is that as a share of the gradients' whole sum of squares. Where each unit lies in one group and the
    units are few, their labels are permuted, which is exact if the groups are alike in every way. Otherwise each
    block's contribution to the contrasts changes sign (Hemerik, Goeman and Finos 2020).
    """
    generator, distinct = np.random.default_rng(seed), distinct_rows_of(data, None, data.weights > 0)
    weights = fitting_weights(data) * ~distinct.compares_nothing()
    blocks, n_groups = _deal(data, weights, generator), groups.max() + 1
    # A cell is the part of one block that lies in one group.
    entries, n_blocks = blocks.members.tocoo(), blocks.members.shape[0]
    cells, numbers = np.unique(groups[entries.col] * n_blocks + entries.row, return_inverse=True)
    members = csr_array((entries.data, (numbers, entries.col)), (len(cells), len(data)))
    cell_groups, cell_blocks = np.divmod(cells, n_blocks)
    sums, squares = _gradient_sums(data, distinct, members, weights, normalizer, eta)
    masses = members @ _worths(distinct)
    sums -= np.outer(masses, sums.sum(0) / masses.sum())  # The prior keeps the gradients' sum a little off zero.

    group_masses, gram, between = np.bincount(cell_groups, masses), np.zeros((n_blocks, n_blocks)), 0.0
    block_sums = csr_array((np.ones(len(cells)), (cell_blocks, np.arange(len(cells)))), (n_blocks, len(cells))) @ sums
    for group in range(n_groups):
        own = cell_groups == group
        contrasts = -group_masses[group] / masses.sum() * block_sums
        contrasts[cell_blocks[own]] += sums[own]
        gram += contrasts @ contrasts.T / group_masses[group]
        between += dot(sums[own].sum(0), sums[own].sum(0)) / weights[groups == group].sum()
    if np.trace(gram) * masses.sum() <= _ROUNDING**2 * squares:  # All the judges gave the same answer.
        return Randomized(0.0, 1.0, blocks.n_units)
    if blocks.are_single_units and len(cells) == n_blocks:
        p_value = _by_permutation(sums @ sums.T, masses, cell_groups, count, generator)
    else:
        p_value = _by_signs(gram, count, generator)
    return Randomized(float(between / squares), p_value, blocks.n_units)


def _gradient_sums(
    data: Rankings,
    distinct: DistinctRows,
    members: csr_array,
    weights: np.ndarray,
    normalizer: Normalizer,
    eta: np.ndarray,
) -> tuple[np.ndarray, float]:
    """`members` times the rows' gradients, and the weighted sum of their squared lengths."""
    sums, squares = np.zeros((members.shape[0], data.n_items)), 0.0
    by_row, mean = members.tocsc(), normalizer.at(eta).moments(eta)[1]
    for numbers, scores in _complete_scores(data, distinct):
        sums += by_row[:, numbers] @ (scores - mean)
        squares += weights[numbers] @ dot(scores - mean, scores - mean)
    if len(distinct.table):
        by_row, weights = (members @ distinct.incidence).tocsc(), weights @ distinct.incidence
        for rows, _, gradients in row_gradients(normalizer, eta, normalizer.rows(distinct.table)):
            sums += by_row[:, rows.numbers] @ gradients
            squares += weights[rows.numbers] @ dot(gradients, gradients)
            tick()
    return sums, float(squares)


def _by_permutation(
    gram: np.ndarray, masses: np.ndarray, groups: np.ndarray, count: int, generator: np.random.Generator
) -> float:
    """The p-value under permuted labels, from the inner products K of the units' gradients.

    The groups differ by the sum of C_uv K_uv over pairs of units, where C_uv = [both in group k] / m_k - 1 / sum(m).
    Leaving out u = v and dividing by the root of the sum of the terms' squares (Chen and Qin 2010) keeps the level when
    one group varies more than another, as a plain permutation test would not.
    """
    products = gram - np.diag(np.diag(gram))
    squares, whole = products**2, masses.sum()

    def studentized(labels: np.ndarray) -> np.ndarray:
        total, variance = -products.sum() / whole, squares.sum() / whole**2
        for group in range(groups.max() + 1):
            inside = (labels == group).astype(float)
            mass = inside @ masses
            total = total + dot(inside @ products, inside) / mass
            variance = variance + dot(inside @ squares, inside) * (1 / mass - 2 / whole) / mass
        tick()
        return total / np.sqrt(np.maximum(variance, 1e-300))

    pieces = (np.tile(groups, (own.stop - own.start, 1)) for own in chunks(count, _PIECE_CELLS / len(groups)))
    values = [studentized(generator.permuted(labels, axis=1)) for labels in pieces]
    return _p_value(studentized(groups[None])[0], np.concatenate(values))
