"""Limited-memory BFGS (Nocedal and Wright 2006, algorithm 7.4), as a step that callers put in their own loops.

It maximises. Each step costs one evaluation: a trial that lowers the objective is shortened and tried again, so the
objective never falls. Leading axes are a batch of independent problems.

Given a `lasso`, it maximises the objective less sum(lasso |point|) by the orthant-wise method of Andrew and Gao (2007):
it follows the steepest slope of that sum, and a coordinate stops at zero instead of crossing it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from anglejax._runtime import Array, dot, epsilon, namespace, scan, select

# The number of past steps that shape the next. With very many parameters their upkeep would cost more than an
# evaluation, so fewer are kept.
_MEMORY, _SHORT_MEMORY, _MANY_PARAMETERS = 10, 3, 20_000
# A rejected step is cut to this share of its length.
_BACKTRACK = 0.25


class Ascent(NamedTuple):
    """The last accepted point, and the step from it to try next. The memory is newest first, with zeros unused."""

    point: Array
    value: Array
    gradient: Array
    step: Array
    past_steps: Array
    past_changes: Array
    lasso: Array | None = None

    @classmethod
    def starting_at(cls, point: Array, memory: int | None = None, lasso: Array | None = None) -> "Ascent":
        xp, size = namespace(point), point.shape[-1]
        memory = memory or (_MEMORY if size < _MANY_PARAMETERS else _SHORT_MEMORY)
        zeros, empty = xp.zeros_like(point), xp.zeros((*point.shape[:-1], memory, size), point.dtype)
        return cls(point, zeros[..., 0] - np.inf, zeros, zeros, empty, empty, lasso)

    @property
    def trial(self) -> Array:
        trial = self.point + self.step
        if self.lasso is None:
            return trial
        return namespace(trial).where((self.lasso > 0) & (trial * self.point < 0), 0, trial)


def steepest_slope(point: Array, gradient: Array, lasso: Array | None) -> Array:
    """The shortest subgradient of the objective less the lasso, given the objective's gradient. It is 0 at the top."""
    if lasso is None:
        return gradient
    xp = namespace(gradient)
    return gradient - xp.where(point == 0, xp.clip(gradient, -lasso, lasso), lasso * xp.sign(point))


def two_loop(gradient: Array, steps: Array, changes: Array, precondition: Callable[[Array], Array]) -> Array:
    """The gradient times the estimate of the inverse curvature, which starts from `precondition`."""
    xp, products = namespace(gradient), dot(steps, changes)
    if xp is np:  # The unused end of the memory changes nothing, and in a short run it is most of the work.
        used = slice(max(1, (products > 0).sum(-1).max()))
        steps, changes, products = steps[..., used, :], changes[..., used, :], products[..., used]
    inverses = xp.where(products > 0, 1 / xp.where(products > 0, products, 1), 0)
    memory = xp.moveaxis(steps, -2, 0), xp.moveaxis(changes, -2, 0), xp.moveaxis(inverses, -1, 0)

    def remove(vector: Array, entry: tuple) -> tuple[Array, Array]:
        share = entry[2] * dot(entry[0], vector)
        return vector - share[..., None] * entry[1], share

    def restore(vector: Array, entry: tuple) -> tuple[Array, Array]:
        return vector + entry[0] * (entry[3] - entry[2] * dot(entry[1], vector))[..., None], entry[3]

    rest, shares = scan(remove, gradient, memory)
    newest, is_known = changes[..., 0, :], products[..., 0] > 0
    scale = xp.where(is_known, products[..., 0], 1) / xp.where(is_known, dot(newest, precondition(newest)), 1)
    return scan(restore, scale[..., None] * precondition(rest), (*memory, shares), reverse=True)[0]


def advance(
    last: Ascent,
    value: Array,
    gradient: Array,
    precondition: Callable[[Array], Array],
    reach: Callable[[Array, Array], Array],
    noise: Array = 0.0,
) -> tuple[Ascent, Array]:
    """Take in the objective and its gradient at ``last.trial``.

    Args:
        precondition: Multiplies a vector by a rough inverse of the curvature at the trial.
        reach: For a point and a step, the step's length as a multiple of the longest that is allowed.
        noise: A fall in the objective this small is put down to its error, and the trial is accepted.

    Returns:
        The new state, and twice the gain that its step promises, which is the squared distance to the maximum in
        standard deviations if the objective is a log-density.
    """
    xp, trial, change = namespace(gradient), last.trial, last.gradient - gradient
    taken, slope = last.step, steepest_slope(trial, gradient, last.lasso)
    if last.lasso is not None:
        taken, is_held = trial - last.point, (trial == 0) & (last.lasso > 0)
        value, change = value - dot(last.lasso, xp.abs(trial)), xp.where(is_held & (slope == 0), 0, change)
    is_concave = dot(taken, change) > 0
    steps, changes = (
        select(is_concave, xp.concatenate([new[..., None, :], old[..., :-1, :]], axis=-2), old)
        for new, old in ((taken, last.past_steps), (change, last.past_changes))
    )
    step = two_loop(slope, steps, changes, precondition)
    if last.lasso is not None:  # A coordinate leaves zero only in the direction of its own slope.
        step = xp.where(is_held & (step * slope <= 0), 0, step)
    promise = dot(step, slope)
    # Along a convex stretch the memory learns nothing, so the stride doubles instead.
    doubled = 2 * dot(taken, slope) / promise
    step = step * xp.where(is_concave | ~(doubled > 1), 1, doubled)[..., None]
    step = step / xp.maximum(1, reach(trial, step))[..., None]

    slack = noise + 4 * epsilon(gradient) * xp.abs(value)
    is_accepted = ((value >= last.value - slack) & xp.isfinite(promise)) | xp.isinf(last.value)
    moved = Ascent(trial, value, gradient, step, steps, changes, last.lasso)
    state = select(is_accepted, moved, last._replace(step=_BACKTRACK * last.step))
    # After a rejection the step understates the distance left, so it must shrink far more to count as the end.
    left = dot(state.step, steepest_slope(state.point, state.gradient, state.lasso))
    return state, xp.where(is_accepted, promise, left / _BACKTRACK**5)
