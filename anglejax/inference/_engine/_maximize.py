"""The maximiser of every model: preconditioned L-BFGS from several starts, of which those that trail are dropped.

For a mixture the preconditioner is EM's M step. So the first step is EM's, the memory then learns what EM misses, and
the objective never falls (Jamshidian and Jennrich 1997). `step` and `ascend` may be traced; the race is in NumPy.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from anglejax._runtime import Array, namespace, padded_length, tick, tree_map
from anglejax.core import Normalizer, SparseSinkhorn, slopes_of
from anglejax.inference._engine._terms import Target
from anglejax.inference._lbfgs import Ascent, advance
from anglejax.inference._loop import Solution, iterate

# The starts are compared, and the normaliser's accuracy is checked, after each stretch of this many steps. Once the
# race has used its budget, the worse half of the starts that are still running are dropped each time.
STRETCH = 10
# Once the leader has converged, the others have until this step to overtake it.
_PATIENCE = 400
# A cluster whose neighbouring items differ in slope by more than this, on average, is one ranking.
_COLLAPSED_GAP = 8.0
# The Gauss nodes are chosen for coefficients this many times as large as the present ones, so that they seldom change.
HEADROOM = 1.5


def start_at(target: Target, points: Array) -> Ascent:
    lasso = target.model.lasso
    return Ascent.starting_at(points, lasso=None if lasso is None else lasso + 0 * points)


def step(target: Target, state: Ascent) -> tuple[Ascent, Array]:
    """One pass over the judges. Gives the new state, and whether it is the last."""
    model, trial = target.model, state.trial
    value, gradient, terms = target.log_posterior(trial)
    noise = model.noise(state.point, value)
    moved, promise = advance(state, value, gradient, model.preconditioner(trial, terms), model.reach, noise)
    is_finished, xp = model.is_finished(moved, promise), namespace(trial)
    # At the very top the next step is 0 / 0.
    return moved._replace(step=xp.where(is_finished[..., None] & xp.isnan(moved.step), 0, moved.step)), is_finished


def ascend(target: Target, points: Array, max_steps: Any) -> Solution:
    """Every start in `points` taken to its own maximum. The value is an `Ascent`."""
    return iterate(partial(step, target), start_at(target, points), max_steps, points.shape[:-1])


class Algorithm(ABC):
    """An iteration that `race` runs. Its states are tuples with a `value`, whose arrays have a row for each start."""

    # Whether the number of starts is part of a compiled program.
    is_compiled: bool = False

    @property
    @abstractmethod
    def normalizer(self) -> Normalizer: ...

    @abstractmethod
    def step(self, states: Any) -> tuple[Any, np.ndarray]: ...

    @abstractmethod
    def coefficients(self, states: Any) -> np.ndarray:
        """Those of each start, of shape (starts, G, patterns, terms t)."""

    def refined(self, states: Any) -> "Algorithm":
        """The algorithm with more Gauss nodes if these states need them, and otherwise itself."""
        return self

    def run(self, states: Any, is_live: np.ndarray, n_steps: int) -> tuple[Any, np.ndarray, list[list[float]]]:
        """Up to `n_steps` of each live start: the states, which starts finished, and their values after each step."""
        states, is_live, is_done = tree_map(np.array, states), is_live.copy(), np.zeros_like(is_live)
        values: list[list[float]] = [[] for _ in is_live]
        for _ in range(n_steps):
            if not len(live := np.flatnonzero(is_live)):
                break
            rows = np.resize(live, padded_length(len(live), 1)) if self.is_compiled else live
            own, done = self.step(tree_map(lambda part, rows=rows: part[rows], states))
            tree_map(lambda whole, part, rows=rows: whole.__setitem__(rows, part), states, own)
            for number in live.tolist():
                values[number].append(float(states.value[number]))
            is_done[rows], is_live[rows] = done, ~done & np.isfinite(own.value)
            tick()
        return states, is_done, values


@dataclass(frozen=True)
class Climb(Algorithm):
    """`step` in NumPy."""

    target: Target
    is_compiled: bool = False

    @property
    def normalizer(self) -> Normalizer:
        return self.target.normalizer

    def step(self, states: Ascent) -> tuple[Ascent, np.ndarray]:
        return step(self.target, states)

    def coefficients(self, states: Ascent) -> np.ndarray:
        return self.target.model.components(states.point).coefficients

    def finer(self, coefficients: np.ndarray) -> Normalizer:
        return self.normalizer.at(HEADROOM * coefficients)

    def refined(self, states: Ascent) -> "Climb":
        """The nodes never fall, so that values stay comparable."""
        if not self.normalizer.has_hessian or isinstance(self.normalizer, SparseSinkhorn):
            return self
        coefficients = np.nan_to_num(self.coefficients(states))
        if self.normalizer.at(coefficients).n_nodes <= self.normalizer.n_nodes:
            return self
        return replace(self, target=replace(self.target, normalizer=self.finer(coefficients)))

    def maximize(self, points: np.ndarray, max_steps: int, budget: float = np.inf) -> "Found":
        """The best maximum from `points`, of shape (starts, parameters). `budget` is as in `race`."""
        states = start_at(self.target, points)
        return race(self.refined(states), states, max_steps, budget)


class Found(NamedTuple):
    """The best start's state, with a leading axis of one, its objective after each step, and the algorithm."""

    state: Any
    trace: np.ndarray
    converged: bool
    algorithm: Any


def _standing(algorithm: Algorithm, states: Any) -> np.ndarray:
    """The starts from worst to best. The sphere's error rewards a collapsed cluster, so those come first."""
    values = np.nan_to_num(states.value, nan=-np.inf, neginf=-np.inf)
    if algorithm.normalizer.name != "sphere" or len(values) == 1:
        return np.argsort(values, kind="stable")
    slopes = slopes_of(algorithm.coefficients(states))
    is_sound = (np.ptp(slopes, axis=-1) < _COLLAPSED_GAP * (slopes.shape[-1] - 1)).all((1, 2))
    return np.lexsort((values, is_sound & np.isfinite(values)))


def race(algorithm: Algorithm, states: Any, max_steps: int, budget: float) -> Found:
    """The best of the starts in `states`. `budget` is how many steps they may take in all before any is dropped."""
    traces: list[list[float]] = [[] for _ in states.value]
    is_live, is_done = np.ones(len(traces), bool), np.zeros(len(traces), bool)
    for taken in range(0, max_steps, STRETCH):
        states, has_finished, values = algorithm.run(states, is_live, min(STRETCH, max_steps - taken))
        for trace, more in zip(traces, values, strict=True):
            trace += more
        budget, standing = budget - sum(map(len, values)), _standing(algorithm, states)
        is_live &= np.isfinite(states.value)
        if is_live.any() and (finer := algorithm.refined(tree_map(itemgetter(is_live), states))) is not algorithm:
            # The starts that ran must be evaluated again, and those that finished may not be at the top after all.
            algorithm, has_finished = finer, np.zeros_like(is_live)
            if taken + STRETCH < max_steps:
                states = states._replace(value=np.where(is_live, -np.inf, states.value))
        is_done, is_live = is_done | has_finished, is_live & ~has_finished
        if budget < 0:
            running = standing[is_live[standing]]
            dropped = running[: (len(running) + is_done[standing[-1]]) // 2]
            is_live[dropped] = False
        if not is_live.any() or (is_done[standing[-1]] and taken + STRETCH >= _PATIENCE):
            break
    best = _standing(algorithm, states)[-1]
    return Found(tree_map(lambda part: part[[best]], states), np.array(traces[best]), bool(is_done[best]), algorithm)
