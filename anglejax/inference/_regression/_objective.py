"""A regression's data and design, as the engine's target."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from anglejax._data import Rankings
from anglejax._runtime import tree_map
from anglejax.core import Normalizer, Table
from anglejax.inference._engine._backend import Backend
from anglejax.inference._engine._data import Block
from anglejax.inference._engine._grouping import cells_by_pattern, units_by_pattern
from anglejax.inference._engine._model import Components
from anglejax.inference._engine._terms import Normalized, Target, unit_log_probs
from anglejax.inference._loop import Solution, Status
from anglejax.inference._observed import worth_of
from anglejax.inference._prior import Hyperparameters
from anglejax.inference._regression._design import Design, Penalty
from anglejax.inference._regression._model import TOLERANCE, Linear
from anglejax.inference._weights import Weights

# Sinkhorn starts with this many Gauss nodes, which serve up to a kappa of about 16 t.
FIRST_NODES = 16


@dataclass(frozen=True)
class Objective:
    """The rows of a design's `data` that have a positive weight in `weights`, with any `prior`."""

    design: Design
    data: Rankings
    weights: np.ndarray
    normalizer: Normalizer
    prior: Hyperparameters | None = None
    backend: Backend = Backend()  # noqa: RUF009  It is a tuple.

    @cached_property
    def count(self) -> float:
        return float(self.weights.sum())

    def built(self, to_compile: bool) -> tuple[Target, Table]:
        """The target, which has only the patterns of these rows, and the ranks of its tied and incomplete cells."""
        design, rows = self.design, np.flatnonzero(self.weights > 0)
        data, (patterns, owners) = self.data[rows], np.unique(design.groups[rows], return_inverse=True)
        model, weights = replace(design.model.select(patterns), count=self.count), self.weights[rows]
        cells, table = cells_by_pattern(
            data, owners, self.normalizer, model.n_terms, model.has_first_effect, to_compile
        )
        if self.prior is not None:
            by_cell = weights @ cells.incidence
            worth = worth_of(table, by_cell[: len(table)]) + by_cell[len(table) :].sum()
            model = replace(model, prior=self.prior, blur=(model.n_items - 1) ** 2 / worth)
        return Target(model, units_by_pattern(data, weights, cells), self.normalizer).pooled(design.size), table

    @cached_property
    def target(self) -> Target:
        """The target for NumPy."""
        return self.built(to_compile=False)[0]

    @cached_property
    def _for_solver(self) -> Target:
        return self.target if self.backend.mesh is None else self.built(to_compile=True)[0]

    def penalty(self, strength: float, l1_ratio: float) -> Penalty:
        return self.design.penalty(strength, l1_ratio, self.count, self.prior is not None)

    def accurate_at(self, point: np.ndarray, penalty: Penalty | None = None) -> Target:
        """`target` under this penalty, with enough Gauss nodes for `point`."""
        model, normalizer = self.target.model, self.normalizer
        if normalizer.has_hessian:
            normalizer = normalizer.covering(model.components(point).coefficients)
        return replace(
            self.target, model=model if penalty is None else penalised(model, penalty), normalizer=normalizer
        )

    def maximize(self, penalty: Penalty, start: np.ndarray, max_steps: int, tolerance: float = TOLERANCE) -> Solution:
        """The `Ascent` at the maximum of the objective less the penalty. `NOT_FINITE` means that it got stuck."""
        model = replace(penalised(self._for_solver.model, penalty), tolerance=tolerance)
        found = self.backend.climb(replace(self._for_solver, model=model)).maximize(start[None], max_steps)
        state, status = tree_map(lambda part: part[0], found.state), Status.STEP_LIMIT
        if found.converged or not np.isfinite(state.value):
            status = Status.CONVERGED if model.is_top(state, self.backend.epsilon) else Status.NOT_FINITE
        return Solution(state, status, len(found.trace))


def penalised(model: Any, penalty: Penalty) -> Linear:
    return replace(model, ridge=penalty.ridge, lasso=penalty.lasso if penalty.lasso.any() else None)


def own_log_probs(
    data: Rankings, normalizer: Normalizer, patterns: np.ndarray, has_first_effect: bool
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """A function from each pattern's coefficients and `Effects.first` to the log P of rows with these `patterns`."""

    @cache
    def block_for(n_terms: int) -> Block | None:
        cells = cells_by_pattern(data, patterns, normalizer, n_terms, has_first_effect)[0]
        return cells.block(cells.incidence, Weights.of(data.weights, False)) if cells.chunks else None

    def at(coefficients: np.ndarray, first: np.ndarray) -> np.ndarray:
        if (block := block_for(coefficients.shape[1] // data.n_items)) is None:
            return np.zeros(len(data))
        components = Components(coefficients[None], np.zeros((1, 1)), first if has_first_effect else None)
        is_scored = any(rows.scores is not None for rows in block.chunks)
        return unit_log_probs(block, normalizer, Normalized.for_values(components, normalizer, is_scored))[0]

    return at
