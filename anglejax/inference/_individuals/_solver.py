"""Drive `update` to its fixed point at one scale of Sigma. It runs on either back end, and the rest in NumPy."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from anglejax._runtime import tick, tree_map
from anglejax.inference._engine._backend import Backend
from anglejax.inference._individuals._anderson import Anderson
from anglejax.inference._individuals._panel import Block
from anglejax.inference._individuals._population import Hierarchy
from anglejax.inference._individuals._update import Profile, State, update

# The weights exp(r) are of no use until the sites are roughly right, which takes this many steps.
_UNWEIGHTED_STEPS = 3
# A judge's sites all move at once, so a full step can overshoot. They take the first share of it. After each step that
# has to be given up that shrinks by the second number, down to the third.
_DAMPING, _DAMPING_FACTOR, _LEAST_DAMPING = 0.9, 0.8, 0.4
# The acceleration remembers this many updates, and adds at most this much to the log of any scale.
_DEPTH, _LONGEST_LEAP = 10, 0.5
# An accelerated point is given up if its residual is this many times that of the point before, and a plain step is
# halved if its residual is the second many times.
_MOST_GROWTH, _MOST_PLAIN_GROWTH = 2.0, 4.0
# The slope must hold still over this many steps. While it is far from 0, it need only be known to this share,
# or to four times a tighter tolerance.
_STILL_STEPS, _SLOPE_SHARE = 3, 0.2
# Above this level a judge may answer so surely that the rules cannot resolve the likelihood. Such a level is given up
# after this many steps.
_SHARP_LEVEL, _SHARP_STEPS = 1.0, 80


class Settled(NamedTuple):
    """The fixed point at one `level`, the log of Sigma's scale over the prior's. `state` is shrunk back to level 0.

    `slope` is NaN if the steps ran out first.
    """

    level: float
    state: State
    profile: Profile

    @property
    def slope(self) -> float:
        return float(self.profile.slope)


_UNKNOWN = Profile(np.nan, np.nan, np.nan)


def _leaves(tree: Any) -> list[np.ndarray]:
    found: list[np.ndarray] = []
    tree_map(found.append, tree)
    return found


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([leaf.ravel() for leaf in _leaves(tree)])


def _shaped(values: np.ndarray, like: State) -> State:
    parts = iter(np.split(values, np.cumsum([leaf.size for leaf in _leaves(like)])))
    return tree_map(lambda leaf: next(parts).reshape(leaf.shape), like)


def between(first: Any, second: Any, share: float) -> Any:
    """The point that is `share` of the way from one state to another."""
    return tree_map(lambda one, other: one + share * (other - one), first, second)


class Solver:
    """The fixed points for some blocks of judges. `trace` gains each step's largest move, in standard deviations."""

    def __init__(self, model: Hierarchy, blocks: tuple[Block, ...], backend: Backend, max_steps: int) -> None:
        self.model, self.blocks, self.max_steps = model, blocks, max_steps
        self.history, self.damping = Anderson(_DEPTH), _DAMPING
        self.trace: list[float] = []
        self._update: Callable[..., Any] = partial(update, model, blocks)
        if backend.mesh is not None:
            self._update = import_module("anglejax.inference._individuals._devices").on_devices(model, blocks, backend)

    @property
    def has_steps_left(self) -> bool:
        return len(self.trace) < self.max_steps

    def _step(self, level: float, state: State) -> tuple[State, np.ndarray, Profile]:
        """The damped update, its moves and the profile. The moves are NaN if a judge has no valid posterior."""
        try:
            power = float(len(self.trace) >= _UNWEIGHTED_STEPS)
            moved, moves, profile = self._update(state.stretched(level), power)
        except np.linalg.LinAlgError:
            moved, moves, profile = state, np.array([np.nan]), _UNKNOWN
        moved, residual = moved.stretched(-level), _flat(moves)
        self.trace.append(float(np.abs(residual).max()))
        tick()
        return moved._replace(sites=between(state.sites, moved.sites, self.damping)), residual, profile

    def settle(self, level: float, state: State, tolerance: float, slope_error: float, sought: float = 0) -> Settled:
        """Iterate from `state`.

        A short step proves little, since EM can crawl while it is still far off. So three things must hold together.
        The gradients are below `tolerance` standard errors. So is the acceleration's own step, which estimates the way
        left to go. And the slope, which adds up the errors of all the judges, has held within `slope_error`. All may be
        looser while the slope is far from both 0 and the value `sought`.
        """
        # Flat sites give every judge a valid posterior.
        valid, plain, length, slopes = state._replace(sites=tree_map(np.zeros_like, state.sites)), None, np.inf, []
        self.history.interrupt()
        last = min(self.max_steps, len(self.trace) + _SHARP_STEPS) if level > _SHARP_LEVEL else self.max_steps
        while len(self.trace) < last:
            moved, residual, profile = self._step(level, state)
            if not np.linalg.norm(residual) < (_MOST_PLAIN_GROWTH if plain is None else _MOST_GROWTH) * length:
                state, plain = plain or between(valid, state, 0.5), None
                self.damping = max(_DAMPING_FACTOR * self.damping, _LEAST_DAMPING)
                self.history.forget()
                continue
            # The update found valid posteriors for the moved population with the old sites.
            valid = state._replace(population=moved.population)
            if len(self.trace) <= _UNWEIGHTED_STEPS:
                state = moved
                continue
            length = float(np.linalg.norm(residual))
            leap = self.history.leap(point := _flat(moved), residual)
            _, log_scales, logs = _shaped(leap, state).population
            size = max(float(np.linalg.norm(logs, 2)), np.abs(log_scales).max())
            slopes.append(slope := float(profile.slope))
            looseness = max(1, min(_SLOPE_SHARE, 4 * tolerance) * min(abs(slope), abs(slope - sought)) / slope_error)
            is_still = len(slopes) >= _STILL_STEPS and np.ptp(slopes[-_STILL_STEPS:]) < looseness * slope_error
            if is_still and max(self.trace[-1], size) < looseness * tolerance:
                return Settled(level, moved, profile)
            state, plain = _shaped(point + leap * _LONGEST_LEAP / max(size, _LONGEST_LEAP), state), moved
        return Settled(level, valid, _UNKNOWN)
