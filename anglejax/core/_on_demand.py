"""Remainders for rows that are being traced, whose kinds and blocks are known only when the program runs.

The program holds the work for everything that a row might need, and skips what no row does need. So a traced row gets
the same formula as a known one, at about the same cost.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from anglejax._runtime import Array, namespace, run_if_any, scan, select, tree_map
from anglejax.core._remainder import Remainder


def _zeros(coefficients: Array, rows_shape: tuple[int, ...], with_gradients: bool) -> tuple[Array, Array | None]:
    xp, shape = namespace(coefficients), np.broadcast_shapes((*coefficients.shape[:-2], 1), rows_shape)
    gradients = xp.zeros(shape + coefficients.shape[-2:], coefficients.dtype) if with_gradients else None
    return xp.zeros(shape, coefficients.dtype), gradients


def _added(first: Any, second: Any) -> Any:
    return tree_map(lambda one, other: one + other, first, second)


@dataclass(frozen=True)
class ForSomeRows(Remainder):
    """The sum of `parts` for the rows that `is_used`, of shape (..., rows), marks, and 0 for the others."""

    is_used: Array
    parts: tuple[Remainder, ...]

    def cells(self, n_nodes: int) -> int:
        return sum(part.cells(n_nodes) for part in self.parts)

    def evaluate(self, coefficients: Array, n_nodes: int, with_gradients: bool) -> tuple[Array, Array | None]:
        zeros = _zeros(coefficients, self.is_used.shape, with_gradients)

        def total() -> tuple[Array, Array | None]:
            found = zeros
            for part in self.parts:
                found = _added(found, part.evaluate(coefficients, n_nodes, with_gradients))
            return select(namespace(self.is_used).broadcast_to(self.is_used, zeros[0].shape), found, zeros)

        return run_if_any(self.is_used, total, zeros)


@dataclass(frozen=True)
class InTurn(Remainder):
    """The sum of ``part(numbers[turn])`` over the turns, which compiles once.

    Attributes:
        numbers: Of shape (turns, ..., rows): the block that each row has solved at each turn, or -1 for none.
    """

    numbers: Array
    part: Callable[[Array], Remainder]

    def cells(self, n_nodes: int) -> int:
        return self.part(self.numbers[0]).cells(n_nodes)

    def evaluate(self, coefficients: Array, n_nodes: int, with_gradients: bool) -> tuple[Array, Array | None]:
        def add(total: Any, numbers: Array) -> tuple[Any, None]:
            def with_turn() -> Any:
                return _added(total, self.part(numbers).evaluate(coefficients, n_nodes, with_gradients))

            return run_if_any(numbers >= 0, with_turn, total), None

        return scan(add, _zeros(coefficients, self.numbers.shape[1:], with_gradients), self.numbers)[0]


@dataclass(frozen=True)
class LinearTerms(Remainder):
    """scores . coefficients, less log Z if `moments` gives it, for rows that stand among subset rankings.

    Attributes:
        scores: Of shape (..., rows, terms, t).
        moments: log Z and its gradient, given the coefficients, the nodes and whether the gradient is wanted.
    """

    scores: Array
    moments: Callable[[Array, int, bool], tuple[Array, Array | None]] | None

    def cells(self, n_nodes: int) -> int:
        return int(np.prod(self.scores.shape[-3:]))

    def evaluate(self, coefficients: Array, n_nodes: int, with_gradients: bool) -> tuple[Array, Array | None]:
        values, gradients = (self.scores * coefficients[..., None, :, :]).sum((-2, -1)), self.scores
        if self.moments is not None:
            log_z, mean = self.moments(coefficients, n_nodes, with_gradients)
            values, gradients = values - log_z[..., None], None if mean is None else gradients - mean[..., None, :, :]
        return values, gradients if with_gradients else None
