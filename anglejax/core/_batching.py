"""Mapping over many rows in bounded memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

CHUNK_FLOATS = 2**20


def batched_map(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """`vmap` over at most `most` rows at a time.

    Unlike `lax.map` with a batch size, it compiles `function` once and allows empty arrays in its output.
    """
    n_rows = len(jax.tree.leaves(rows)[0])
    if n_rows <= max(most, 1):
        return jax.vmap(function)(rows)
    n_batches = -(-n_rows // max(most, 1))
    size = -(-n_rows // n_batches)

    def split(part: jax.Array) -> jax.Array:
        padded = jnp.concatenate([part, part[: n_batches * size - n_rows]])
        return padded.reshape(n_batches, size, *part.shape[1:])

    results = jax.lax.map(jax.vmap(function), jax.tree.map(split, rows))
    return jax.tree.map(lambda part: part.reshape(n_batches * size, *part.shape[2:])[:n_rows], results)


def _chunk_rows(n_rows: int, floats_per_row: int) -> int:
    """The largest divisor of `n_rows` whose rows fit in the cache-sized working set."""
    most = max(1, min(n_rows, CHUNK_FLOATS // floats_per_row))
    return next(size for size in range(most, 0, -1) if n_rows % size == 0)


def map_chunks(function: Callable[[Any], Any], rows: Any, floats_per_row: int) -> Any:
    """Apply `function` to consecutive chunks of rows, and stack the results."""
    n_rows = len(jax.tree.leaves(rows)[0])
    size = _chunk_rows(n_rows, floats_per_row)
    if size == n_rows:
        return jax.tree.map(lambda part: part[None], function(rows))
    return jax.lax.map(function, _chunked(rows, n_rows // size, size))


def sum_chunks(function: Callable[[Any], Any], rows: Any, floats_per_row: int) -> Any:
    """Apply `function` to consecutive chunks of rows, and add the results."""
    n_rows = len(jax.tree.leaves(rows)[0])
    size = _chunk_rows(n_rows, floats_per_row)
    if size == n_rows:
        return function(rows)
    chunks, function = _chunked(rows, n_rows // size, size), jax.jit(function)
    shapes = jax.eval_shape(function, jax.tree.map(lambda part: part[0], chunks))
    zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return jax.lax.scan(lambda sums, chunk: (jax.tree.map(jnp.add, sums, function(chunk)), None), zeros, chunks)[0]


def _chunked(rows: Any, n_chunks: int, size: int) -> Any:
    return jax.tree.map(lambda part: part.reshape(n_chunks, size, *part.shape[1:]), rows)
