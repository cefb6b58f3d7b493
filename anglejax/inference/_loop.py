"""The one driver of iterations: step limits, failure statuses and implicit gradients."""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Int

_DENSE_SOLVE_LIMIT = 256


class Status(enum.IntEnum):
    """How a solver ended. Solvers return it as an integer array, one entry for each fit of a batch."""

    CONVERGED = 0
    STEP_LIMIT = 1
    NOT_FINITE = 2
    NO_MAXIMUM = 3


class Solution(NamedTuple):
    """A solver's last finite estimate, its `Status` and the number of steps it took."""

    value: Any
    status: Int[Array, ""]
    steps: Int[Array, ""]


def iterate(step: Callable[[Any], tuple[Any, Bool[Array, ""]]], start: Any, max_steps: int) -> Solution:
    """Repeat ``state, done = step(state)``. A step that gives NaN is discarded and ends the run."""

    def running(run: Solution) -> Array:
        return (run.status == Status.STEP_LIMIT) & (run.steps < max_steps)

    def advance(run: Solution) -> Solution:
        state, done = step(run.value)
        failed = jnp.any(jnp.stack([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(state)]))
        state = jax.tree.map(partial(jnp.where, failed), run.value, state)
        status = jnp.where(done, int(Status.CONVERGED), int(Status.STEP_LIMIT))
        status = jnp.where(failed, int(Status.NOT_FINITE), status)
        return Solution(state, status.astype(jnp.int32), run.steps + 1)

    return jax.lax.while_loop(running, advance, Solution(start, jnp.int32(Status.STEP_LIMIT), jnp.int32(0)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(residual: Callable[[Any, Any], Any], root: Any, parameters: Any) -> Any:
    """Return `root`, with the derivatives that ``residual(root, parameters) = 0`` implies.

    Find the root from ``stop_gradient(parameters)``, then pass it through here. `residual` must not close
    over traced values, and its Jacobian in `root` must be regular. A call that is not differentiated
    never evaluates it.
    """
    return root


@implicit.defjvp
def _implicit_jvp(residual: Callable[[Any, Any], Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    parameters = primals[1]
    root = implicit(residual, *primals)
    flat, unravel = ravel_pytree(root)

    def flat_residual(point: Array, given: Any) -> Array:
        return ravel_pytree(residual(unravel(point), given))[0]

    push = jax.jvp(partial(flat_residual, flat), (parameters,), (tangents[1],))[1]
    if flat.size <= _DENSE_SOLVE_LIMIT:
        change = jnp.linalg.solve(jax.jacfwd(flat_residual)(flat, parameters), -push)
    else:
        jacobian = jax.linearize(lambda point: flat_residual(point, parameters), flat)[1]
        solve = partial(_gmres, tolerance=float(jnp.finfo(flat.dtype).eps) ** 0.6)
        change = jax.lax.custom_linear_solve(jacobian, -push, solve, solve)
    return root, unravel(change)


def _gmres(operator: Callable[[Array], Array], target: Array, tolerance: float) -> Array:
    return jax.scipy.sparse.linalg.gmres(operator, target, tol=tolerance, restart=50, maxiter=20)[0]
