"""Linear algebra on stacks of matrices, in NumPy or JAX. Code that may be traced must use these functions.

On a CPU, JAX's own routines split a stack between the threads of XLA's pool, and then wait for them while holding a
thread of that same pool. XLA runs independent operations side by side. Once every thread is waiting in this way none is
left to do the work, and the program hangs. A single matrix is factorised in the calling thread, so on a CPU these
functions hand LAPACK one matrix at a time, under `vmap` and `grad` too.
"""

import numpy as np

from anglejax._runtime._arrays import Array, is_jax


def solve(matrices: Array, columns: Array) -> Array:
    """The X with ``matrices @ X = columns``. The leading axes broadcast."""
    if not is_jax(matrices, columns):
        return np.linalg.solve(matrices, columns)
    from anglejax._runtime import _jax_linalg

    return _jax_linalg.solve(matrices, columns)


def inverse(matrices: Array) -> Array:
    """The inverse of each matrix."""
    if not is_jax(matrices):
        return np.linalg.inv(matrices)
    return solve(matrices, np.eye(matrices.shape[-1], dtype=matrices.dtype))


def log_determinant(matrices: Array) -> Array:
    """The log of the absolute value of each determinant."""
    if not is_jax(matrices):
        return np.linalg.slogdet(matrices)[1]
    from anglejax._runtime import _jax_linalg

    return _jax_linalg.log_determinant(matrices)


def cholesky(matrices: Array) -> Array:
    """The lower triangular L with L L' equal to each positive definite matrix."""
    if not is_jax(matrices):
        return np.linalg.cholesky(matrices)
    from anglejax._runtime import _jax_linalg

    return _jax_linalg.cholesky(matrices)


def eigh(matrices: Array) -> tuple[Array, Array]:
    """The eigenvalues of each symmetric matrix, in increasing order, and its eigenvectors in columns."""
    if not is_jax(matrices):
        return np.linalg.eigh(matrices)
    from anglejax._runtime import _jax_linalg

    return _jax_linalg.eigh(matrices)
