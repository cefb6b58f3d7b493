"""The JAX side of `_linalg`.

JAX's rules for differentiating a factorisation would call LAPACK on whole stacks again, so each function states its own
derivative (Giles 2008, "Collected matrix derivative results for forward and reverse mode algorithmic differentiation").
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap


def _one_at_a_time(function: Callable[..., Any], *stacks: jax.Array) -> Any:
    """`function` of stacks of matrices that have the same leading axes. Accelerators take the stacks whole."""
    batch = stacks[0].shape[:-2]

    def in_turn(*stacks: jax.Array) -> Any:
        flat = (stack.reshape(math.prod(batch), *stack.shape[-2:]) for stack in stacks)
        found = jax.vmap(sequential_vmap(function))(*flat)
        return jax.tree.map(lambda part: part.reshape(batch + part.shape[1:]), found)

    return jax.lax.platform_dependent(*stacks, cpu=in_turn, default=function)


def solve(matrices: jax.Array, columns: jax.Array) -> jax.Array:
    """X = A^-1 B, and dX = A^-1 (dB - dA X)."""
    batch, dtype = jnp.broadcast_shapes(matrices.shape[:-2], columns.shape[:-2]), jnp.result_type(matrices, columns)
    matrices, columns = (jnp.broadcast_to(part, batch + part.shape[-2:]).astype(dtype) for part in (matrices, columns))
    fixed = jax.lax.stop_gradient(matrices)
    return jax.lax.custom_linear_solve(
        lambda unknown: matrices @ unknown,
        columns,
        solve=lambda _, target: _one_at_a_time(jnp.linalg.solve, fixed, target),
        transpose_solve=lambda _, target: _one_at_a_time(jnp.linalg.solve, fixed.mT, target),
    )


def _inverse(matrices: jax.Array) -> jax.Array:
    return solve(matrices, jnp.eye(matrices.shape[-1], dtype=matrices.dtype))


@jax.custom_jvp
def log_determinant(matrices: jax.Array) -> jax.Array:
    """log |det A|, whose differential is trace(A^-1 dA)."""
    return _one_at_a_time(lambda matrix: jnp.linalg.slogdet(matrix)[1], matrices)


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return log_determinant(*primals), (_inverse(*primals).mT * tangents[0]).sum((-2, -1))


@jax.custom_jvp
def cholesky(matrices: jax.Array) -> jax.Array:
    """L, with dL = L times the lower triangle of L^-1 dA L^-T, whose diagonal is halved."""
    return _one_at_a_time(lambda matrix: jnp.linalg.cholesky(matrix), matrices)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    root = cholesky(*primals)
    whitening = _inverse(root)
    change = whitening @ (tangents[0] + tangents[0].mT) @ whitening.mT / 2
    return root, root @ (jnp.tril(change) + jnp.tril(change, -1)) / 2


@jax.custom_jvp
def eigh(matrices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """w and V. With C = V' dA V, dw is the diagonal of C, and dV = V F, where F[i, j] = C[i, j] / (w[j] - w[i])."""
    return _one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)), matrices)


@eigh.defjvp
def _eigh_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Any, Any]:
    values, vectors = eigh(*primals)
    change = vectors.mT @ (tangents[0] + tangents[0].mT) @ vectors / 2
    identity = jnp.eye(values.shape[-1], dtype=values.dtype)
    rates = (1 - identity) / (values[..., None, :] - values[..., :, None] + identity)
    return (values, vectors), (jnp.diagonal(change, axis1=-2, axis2=-1), vectors @ (rates * change))
