"""The driver of iterations: step limits, and failures as statuses."""

import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from anglejax._runtime import Array, is_jax, namespace, select, tick, tree_map, while_loop


class Status(enum.IntEnum):
    """How a solver ended. Solvers return it as an integer array, one entry for each fit of a batch.

    Attributes:
        CONVERGED: The stopping rule was met.
        STEP_LIMIT: The solver stopped before it met the rule.
        NOT_FINITE: The input was invalid, or a value became NaN or infinite.
        NO_MAXIMUM: No finite estimate exists, as for maximum likelihood when all the judges agree.

    Examples:
        >>> from anglejax.inference import Status
        >>> Status(3).name
        'NO_MAXIMUM'
    """

    CONVERGED = 0
    STEP_LIMIT = 1
    NOT_FINITE = 2
    NO_MAXIMUM = 3


class Solution(NamedTuple):
    """What a solver returns. Check `status` before using `value`.

    Code under `jit` or `vmap` cannot raise an error that depends on the data, so solvers report a failure here.

    Attributes:
        value: The last finite estimate. Each solver says of which type.
        status: How the solver ended, as an integer array that compares with the members of `Status`.
        steps: The number of iterations.

    Examples:
        >>> import jax.numpy as jnp
        >>> from anglejax.inference import Status, sphere
        >>> run = sphere.mle(jnp.array([-4.0, 1.0, 3.0]), 10.0)
        >>> bool(run.status == Status.CONVERGED)
        True
    """

    value: Any
    status: Array
    steps: Array


def either(condition: Array, chosen: Any, other: Any) -> Any:
    """`select`, but one fit in NumPy takes a state whole. Its arrays may change shape as the Gauss rules grow."""
    if is_jax(condition, chosen, other) or np.ndim(condition):
        return select(condition, chosen, other)
    return tree_map(np.asarray, chosen if condition else other)


def iterate(step: Callable[[Any], tuple[Any, Array]], start: Any, max_steps: Any, batch: tuple = ()) -> Solution:
    """Repeat ``state, done = step(state)``. A step that gives NaN is discarded and ends the run.

    Every array of the state leads with the axes `batch`, and each member of the batch stops by itself.
    """
    xp = namespace(start)

    def has_nan(state: Any) -> Array:
        found: list[Array] = []
        tree_map(lambda part: found.append(xp.isnan(part).reshape(*batch, -1).any(-1)), state)
        return xp.stack(found).any(0)

    def is_running(run: Solution) -> Array:
        return (run.status == Status.STEP_LIMIT) & (run.steps < max_steps)

    def advance(run: Solution) -> Solution:
        state, done = step(run.value)
        failed, is_live = has_nan(state), is_running(run)
        status = xp.where(failed, int(Status.NOT_FINITE), xp.where(done, int(Status.CONVERGED), run.status))
        status = xp.where(is_live, status, run.status).astype(np.int32)
        tick()
        return Solution(either(is_live & ~failed, state, run.value), status, run.steps + is_live)

    first = Solution(start, xp.full(batch, int(Status.STEP_LIMIT), np.int32), xp.zeros(batch, np.int32))
    return while_loop(lambda run: is_running(run).any(), advance, first)
