"""The data of individual scores: blocks of judges, each with the tasks of its own judges."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from anglejax._data import Rankings
from anglejax._runtime import Array
from anglejax.core import Table, Tasks, distinct_rows, tasks_of
from anglejax.inference._individuals._quadrature import EFFORTS, Rule, rotations, rule_for
from anglejax.inference._observed import distinct_rows_of

# A block's matrices, one for each judge and each task, hold about this many floats, so that they stay near the cache.
_BLOCK_CELLS = 2**18


class Answers(NamedTuple):
    """A data set's distinct rows that put some items in order.

    Attributes:
        table: Those rows. Subset rankings are listed, and any other row offers all the items.
        incidence: Of shape (rows, distinct rows), as in `DistinctRows`.
    """

    table: Table
    incidence: csr_array

    @classmethod
    def of(cls, data: Rankings) -> "Answers":
        distinct = distinct_rows_of(data)
        if not len(distinct.complete):
            return cls(distinct.table, distinct.incidence)
        ranks, numbers = distinct_rows(data.ranks[distinct.complete])
        complete = csr_array((np.ones(len(numbers)), (distinct.complete, numbers)), (len(data), len(ranks)))
        table = Table(np.vstack([distinct.table.ranks, ranks]), data.n_items, distinct.table.unranked)
        return cls(table, hstack([distinct.incidence, complete], "csr"))

    @property
    def sizes(self) -> np.ndarray:
        """How many items each distinct row offers."""
        return np.full(len(self.table), self.table.n_items) if self.table.items is None else self.table.n_ranked()

    def tasks(self, holdings: csr_array, to_compile: bool = False) -> tuple[Tasks, ...]:
        """The tasks of judges who gave each distinct row as often as `holdings` says."""
        entries = holdings.tocoo()
        found: list[Tasks] = []
        table = self.table[entries.col]
        sizes = self._replace(table=table).sizes
        for size in np.unique(sizes).tolist():
            own = table[sizes == size]
            items = np.tile(np.arange(size), (len(own), 1)) if own.items is None else own.items[:, :size]
            unranked = own.unranked if own.items is None else None
            owners, counts = entries.row[sizes == size].astype(int), entries.data[sizes == size]
            found += tasks_of(items.astype(int), own.ranks[:, :size], unranked, owners, counts, to_compile)
        return tuple(found)


@dataclass(frozen=True)
class Block:
    """Some judges. It is a pytree.

    Attributes:
        design: Of shape (judges, terms): 1, followed by any standardised covariates.
        weights: How many judges each stands for.
        turns: For each chunk of `tasks`, a random rotation for each task.
        effort: Which rules of `_quadrature` the tasks use.
    """

    design: Array
    weights: Array
    tasks: tuple[Tasks, ...]
    turns: tuple[Array, ...]
    effort: int = 0

    def cells(self) -> int:
        """Roughly the size of the arrays that one pass over the tasks works through."""
        return sum(own.cells() * len(self.rule(own).weights) for own in self.tasks)

    def rule(self, tasks: Tasks) -> Rule:
        return rule_for(tasks.items.shape[1] - 1, self.effort)


def blocks_of(
    answers: Answers, holdings: csr_array, design: np.ndarray, weights: np.ndarray, seed: int, to_compile: bool
) -> tuple[Block, ...]:
    """The judges in order, each of whom must hold some row. Compiled code has one block."""
    cells = np.cumsum(answers.table.n_items**2 + (holdings > 0) @ answers.sizes**2)
    starts = [0] if to_compile else np.unique(cells // _BLOCK_CELLS, return_index=True)[1].tolist()
    generator, blocks = np.random.default_rng([seed, 7]), []
    for own in (slice(*ends) for ends in pairwise([*starts, len(weights)])):
        tasks = answers.tasks(holdings[own], to_compile)
        turns = tuple(rotations(generator, len(part.items), part.items.shape[1] - 1) for part in tasks)
        blocks.append(Block(design[own], weights[own], tasks, turns))
    return tuple(blocks)


def with_effort(blocks: tuple[Block, ...], most_cells: float) -> tuple[Block, ...]:
    """The blocks with the finest rules under which a pass works through no more than `most_cells`, or the coarsest."""
    choices = (tuple(replace(block, effort=effort) for block in blocks) for effort in reversed(EFFORTS))
    return next(own for own in choices if not own[0].effort or sum(block.cells() for block in own) <= most_cells)
