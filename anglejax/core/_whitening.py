"""The inverse Cholesky factor of a small matrix, which gives both solves and the determinant."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from anglejax.core._scale import matmul

_ELIMINATION_LIMIT = 80


@jax.custom_jvp
def whitening(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The lower triangular W with W'W = inverse(matrix).

    Small matrices come in batches of thousands, where a LAPACK call for each costs more in thread hand-offs
    than in arithmetic. Plain elimination vectorises over the batch instead.
    """
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size > _ELIMINATION_LIMIT:
        return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)
    slots = jnp.arange(size)

    def eliminate(pivot: Array, work: Array) -> Array:
        # Columns before the pivot hold the inverse factor so far, and the rest the Schur complement.
        row = work[pivot]
        multiples = jnp.where(slots > pivot, row / row[pivot], 0)
        cleared = jnp.where((slots[:, None] > pivot) & (slots == pivot), 0, work)
        return cleared - multiples[:, None] * jnp.where(slots == pivot, 1, row)

    work = jax.lax.fori_loop(0, size - 1, eliminate, matrix)
    return (jnp.tril(work, -1) + identity) / jnp.sqrt(jnp.diag(work))[:, None]


@whitening.defjvp
def _whitening_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = whitening(*primals)
    size = len(factor)
    lower_half = jnp.tri(size, dtype=factor.dtype) - jnp.eye(size, dtype=factor.dtype) / 2
    return factor, -matmul(lower_half * matmul(matmul(factor, tangents[0]), factor.T), factor)


@jax.custom_jvp
def log_determinant(matrix: Float[Array, "m m"]) -> Float[Array, ""]:
    """log det of a positive definite matrix."""
    return -2 * jnp.log(jnp.diag(whitening(matrix))).sum()


@log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = whitening(*primals)
    return -2 * jnp.log(jnp.diag(factor)).sum(), (matmul(factor.T, factor) * tangents[0]).sum()
