"""Derivatives of a solver's answer, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from anglejax._runtime import solve

# Up to this many unknowns the Jacobian is formed and solved directly. Beyond it GMRES needs only its products.
_DENSE_SOLVE_LIMIT = 256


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
        change = solve(jax.jacfwd(flat_residual)(flat, parameters), -push[:, None])[:, 0]
    else:
        jacobian = jax.linearize(lambda point: flat_residual(point, parameters), flat)[1]
        iterate = partial(_gmres, tolerance=float(jnp.finfo(flat.dtype).eps) ** 0.6)
        change = jax.lax.custom_linear_solve(jacobian, -push, iterate, iterate)
    return root, unravel(change)


def _gmres(operator: Callable[[Array], Array], target: Array, tolerance: float) -> Array:
    return jax.scipy.sparse.linalg.gmres(operator, target, tol=tolerance, restart=50, maxiter=20)[0]
