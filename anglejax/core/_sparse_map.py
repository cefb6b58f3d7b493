"""A fixed sparse matrix that multiplies NumPy or JAX arrays alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from scipy.sparse import csc_array

from anglejax._runtime import Array, is_jax, namespace, scatter_sum, take


@dataclass(frozen=True)
class SparseMap:
    """A matrix stored by columns, as SciPy's `csc_array` is. A product then reads its argument in order."""

    values: Array
    rows: Array
    starts: Array
    n_rows: int

    @classmethod
    def of(cls, matrix: Any) -> "SparseMap":
        matrix = csc_array(matrix)
        return cls(matrix.data, matrix.indices, matrix.indptr, matrix.shape[0])

    @property
    def n_columns(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def matrix(self) -> csc_array:
        return csc_array((self.values, self.rows, self.starts), (self.n_rows, self.n_columns))

    def _columns(self, xp: Any) -> Array:
        return xp.repeat(xp.arange(self.n_columns), xp.diff(self.starts), total_repeat_length=len(self.rows))

    def times(self, vectors: Array) -> Array:
        """The matrix times each row of `vectors`."""
        if not is_jax(vectors):
            return (self.matrix @ vectors.T).T
        return scatter_sum(take(vectors, self._columns(namespace(vectors))) * self.values, self.rows, self.n_rows)

    def transposed_times(self, vectors: Array) -> Array:
        """The transpose times each row of `vectors`."""
        if not is_jax(vectors):
            return (self.matrix.T @ vectors.T).T
        return scatter_sum(take(vectors, self.rows) * self.values, self._columns(namespace(vectors)), self.n_columns)
