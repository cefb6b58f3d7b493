"""The pass over the rows. Everything else in a mixture sees only its G x t statistics."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from anglejax.core._batching import CHUNK_FLOATS, sum_chunks
from anglejax.core._likelihood import log_remainders, row_cost
from anglejax.core._observations import Observations
from anglejax.core._scale import matmul, quick_log
from anglejax.core._scheme import Scheme

_LONG_ROW = 1000
_MOST_COPIED_BYTES = 2**29


class Rows(NamedTuple):
    """Standardised complete rankings and other observations, each with weights. Either may be absent.

    `columns` is the complete rankings transposed. With long rows it halves the time of a pass.
    """

    complete: tuple[Float[Array, "n t"], Float[Array, " n"]] | None
    partial: tuple[Observations, Float[Array, " m"]] | None = None
    columns: Float[Array, "t n"] | None = None


def with_columns(rows: Rows) -> Rows:
    """`rows` with their `columns`, where those pay for the memory."""
    if rows.complete is None:
        return rows
    y = rows.complete[0]
    return rows._replace(columns=y.T) if y.shape[1] > _LONG_ROW and y.nbytes <= _MOST_COPIED_BYTES else rows


class Statistics(NamedTuple):
    """The weighted sum of log sum_g rho, and its gradients in eta and in the offsets.

    Those are each cluster's expected sum of standardised rankings and its expected number of judges.
    """

    value: Float[Array, ""]
    totals: Float[Array, "G t"]
    counts: Float[Array, " G"]


def _shares(log_rho: Float[Array, "G n"], weights: Float[Array, " n"]) -> tuple[Array, Float[Array, "G n"]]:
    peak = log_rho.max(0)
    rho = jnp.exp(log_rho - peak)
    sums = rho.sum(0)
    return (weights * (peak + quick_log(sums))).sum(), rho * (weights / sums)


def _complete(etas: Array, offsets: Array, chunk: tuple[Array, Array]) -> Statistics:
    y, weights = chunk
    value, shares = _shares(matmul(etas, y.T) + offsets[:, None], weights)
    return Statistics(value, matmul(shares, y), shares.sum(1))


def long_product(rows: Float[Array, "n t"], vectors: Float[Array, "G t"]) -> Float[Array, "G n"]:
    """``vectors @ rows.T``, with the large matrix on the left, where it is streamed and not repacked."""
    return jax.lax.optimization_barrier(matmul(rows, vectors.T)).T


def _long_rows(etas: Array, offsets: Array, y: Array, weights: Array, columns: Array) -> Statistics:
    value, shares = _shares(long_product(y, etas) + offsets[:, None], weights)
    return Statistics(value, long_product(columns, shares), shares.sum(1))


def _partial(etas: Array, offsets: Array, scheme: Scheme, chunk: tuple[Observations, Array]) -> Statistics:
    rows, weights = chunk
    remainders, pull_back = jax.vjp(jax.vmap(lambda eta: log_remainders(eta, rows, scheme)), etas)
    value, shares = _shares(matmul(etas, rows.scores.T) + remainders + offsets[:, None], weights)
    return Statistics(value, matmul(shares, rows.scores) + pull_back(shares)[0], shares.sum(1))


def _complete_chunk(n_rows: int, n_items: int) -> int:
    """Rows to take at once: enough to amortise the loop, few enough that the softmax stays in cache."""
    if n_items <= _LONG_ROW:
        return 1024 if n_items <= 32 else 4096
    # With long rows the softmax is negligible, and slicing out a chunk would only copy them.
    return n_rows if n_rows <= 2**14 else 32


@partial(jax.jit, static_argnames=("scheme", "width", "axis"))
def statistics(
    etas: Float[Array, "G t"],
    offsets: Float[Array, " G"],
    rows: Rows,
    scheme: Scheme,
    width: int = 1,
    axis: str | None = None,
) -> Statistics:
    """One pass with log rho = log Z(eta; compatible rankings) + offset.

    `width` is the number of restarts that share the pass, which sizes the chunks of partial rows. `axis` names
    the mesh axis over which the rows are split.
    """
    parts, (n_clusters, n_items) = [], etas.shape
    if rows.complete is not None and rows.columns is not None:
        parts.append(_long_rows(etas, offsets, *rows.complete, rows.columns))
    elif rows.complete is not None:
        floats = CHUNK_FLOATS // _complete_chunk(len(rows.complete[0]), n_items)
        parts.append(sum_chunks(partial(_complete, etas, offsets), rows.complete, floats))
    if rows.partial is not None:
        floats = row_cost(n_items, scheme) * n_clusters * width // 4
        parts.append(sum_chunks(partial(_partial, etas, offsets, scheme), rows.partial, floats))
    total = jax.tree.map(lambda *terms: sum(terms[1:], terms[0]), *parts)
    return total if axis is None else jax.lax.psum(total, axis)
