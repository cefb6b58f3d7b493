"""The log-likelihood to second order around a point, by the cheapest route that suits the data."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from anglejax.core import _sinkhorn
from anglejax.core._batching import sum_chunks
from anglejax.core._likelihood import large_block, rank_covariance, row_cost
from anglejax.core._observations import Blocks
from anglejax.core._scale import matmul, rank_scale, slopes_of
from anglejax.core._scheme import Scheme
from anglejax.inference._curvature import Curvature, from_item_matrix, from_low_rank, from_matrix, helmert
from anglejax.inference._evidence import Evidence, gradient_work, has_approximate_subsets, value_and_gradient
from anglejax.inference._subset_curvature import expand_subsets

_PROBE_WORK = 3e8
_ALWAYS_PROBE = 12
_PROBE_ITEMS = 64
_DENSE_ITEMS = 512


class Expansion(NamedTuple):
    """The log-likelihood, its gradient and curvature, and by how much its skew moves the mean gradient."""

    value: Float[Array, ""]
    gradient: Float[Array, " t"]
    curvature: Curvature
    skew: Float[Array, " t"] | None


def uses_probes(evidence: Evidence, scheme: Scheme) -> bool:
    """Whether to difference the gradient along every direction, which suits any likelihood."""
    n_items, n_rows = len(evidence.total), 0 if evidence.weights is None else len(evidence.weights)
    if scheme.normalizer != "sinkhorn":
        return True
    work = 2 * n_items * gradient_work(n_items, n_rows, scheme)
    return n_items <= _ALWAYS_PROBE or (n_items <= _PROBE_ITEMS and work <= _PROBE_WORK)


def initial_curvature(evidence: Evidence, scheme: Scheme) -> Curvature:
    """The curvature of complete rankings at eta = 0, in the form that `expand` will return."""
    n_items, dtype = len(evidence.total), evidence.total.dtype
    values = jnp.full(n_items - 1, evidence.count / (n_items - 1))
    if not is_low_rank(evidence, scheme):
        return Curvature(values, jnp.asarray(helmert(n_items), dtype))
    shapes = jax.eval_shape(partial(_analytic_curvature, scheme=scheme), evidence.total, evidence, values[0])
    return jax.tree.map(lambda shape: jnp.full(shape.shape, values[0]), shapes)


def is_low_rank(evidence: Evidence, scheme: Scheme) -> bool:
    return not (uses_probes(evidence, scheme) or _is_dense(evidence, scheme))


def _is_dense(evidence: Evidence, scheme: Scheme) -> bool:
    n_items = len(evidence.total)
    if evidence.rows is None:
        return n_items <= max(2 * _PROBE_ITEMS, scheme.nodes)
    return n_items <= _DENSE_ITEMS or scheme.unranked == "unknown"


def expand(eta: Array, evidence: Evidence, scheme: Scheme, previous: Curvature, ridge: Array) -> Expansion:
    """Expand at `eta`. The `previous` curvature and the prior's `ridge` say how wide the posterior is."""
    if not uses_probes(evidence, scheme) and has_approximate_subsets(evidence, scheme):
        return _subset_expansion(eta, evidence, scheme)
    if not uses_probes(evidence, scheme):
        value, gradient = value_and_gradient(eta[None], evidence, scheme)
        return Expansion(value[0], gradient[0], _analytic_curvature(eta, evidence, ridge, scheme), None)
    variances = 1 / (previous.values + ridge)
    lengths = _probe_lengths(eta, variances, evidence.count)
    probes = previous.vectors(jnp.diag(lengths))
    points = eta + jnp.concatenate([jnp.zeros_like(eta)[None], probes, -probes])
    values, gradients = value_and_gradient(points, evidence, scheme)
    ahead, behind = jnp.split(gradients[1:] - gradients[0], 2)
    matrix = previous.coordinates(behind - ahead) / (2 * lengths[:, None])
    # Of an entry's two estimates, the one from the longer probe has less rounding error.
    trust = lengths[:, None] ** 2 / (lengths[:, None] ** 2 + lengths**2)
    curvature = from_matrix(2 * trust * matrix, previous.vectors(jnp.eye(len(lengths), dtype=eta.dtype)).T)
    return Expansion(values[0], gradients[0], curvature, matmul(variances / (2 * lengths**2), ahead + behind))


def _probe_lengths(eta: Array, variances: Array, count: Array) -> Array:
    natural = jnp.minimum(jnp.sqrt(variances * jnp.maximum(count, 1)), len(eta) + jnp.abs(eta).max())
    return jax.lax.stop_gradient(float(jnp.finfo(eta.dtype).eps) ** 0.22 * natural)


def alternating_skew(eta: Array, gradient: Array, evidence: Evidence, scheme: Scheme, variances: Array) -> Array:
    """`Expansion.skew` from one probe. Signs that alternate along the ranking cancel the smooth couplings."""
    lengths = _probe_lengths(eta, variances, evidence.count)
    probe = lengths * (1 - 2 * (jnp.argsort(jnp.argsort(eta)) % 2))
    gradients = value_and_gradient(eta + jnp.stack([probe, -probe]), evidence, scheme)[1]
    return (gradients.sum(0) - 2 * gradient) * variances / (2 * lengths**2)


def _subset_expansion(eta: Array, evidence: Evidence, scheme: Scheme) -> Expansion:
    value, gradient, hessian = expand_subsets(eta, evidence, scheme)
    diagonal, factor = rank_covariance(slopes_of(eta), scheme.nodes)
    n_complete = evidence.count - jnp.asarray(evidence.weights).sum()
    matrix = n_complete * (jnp.diag(diagonal) - matmul(factor, factor.T)) - hessian
    return Expansion(value, gradient, from_item_matrix(matrix / rank_scale(len(eta)) ** 2), None)


def _analytic_curvature(eta: Array, evidence: Evidence, ridge: Array, scheme: Scheme) -> Curvature:
    """Complete rankings' covariance of ranks, less the covariance that each row leaves unobserved."""
    slopes, scale = slopes_of(eta), rank_scale(len(eta))
    diagonal, factor = rank_covariance(slopes, scheme.nodes)
    diagonal, factor = evidence.count * diagonal / scale**2, jnp.sqrt(evidence.count) * factor / scale
    is_dense = _is_dense(evidence, scheme)
    hidden = jnp.zeros((), eta.dtype)
    if evidence.rows is not None and evidence.weights is not None:
        chunk = partial(_block_covariance, slopes, scheme, is_dense)
        hidden = sum_chunks(chunk, (evidence.rows.blocks, evidence.weights), row_cost(len(eta), scheme)) / scale**2
    if is_dense:
        return from_item_matrix(jnp.diag(diagonal) - matmul(factor, factor.T) - hidden)
    kept = jnp.clip(1 - hidden / jnp.maximum(diagonal, jnp.finfo(eta.dtype).tiny), 1e-4, 1)
    return from_low_rank(diagonal * kept, factor * jnp.sqrt(kept)[:, None], ridge)


def _block_covariance(slopes: Array, scheme: Scheme, is_dense: bool, chunk: tuple[Blocks, Array]) -> Array:
    """The weighted covariance of ranks within blocks: the matrix, or its diagonal."""
    blocks, weights = chunk
    n_large = 0 if blocks.rules is None else scheme.n_large
    is_solved = (jnp.arange(scheme.n_blocks) < n_large) & blocks.is_wide()
    # Small blocks are taken as uniformly ordered.
    rates = jnp.where(is_solved, 0, weights[:, None] * blocks.spread / jnp.maximum(blocks.size - 1, 1))
    rates, sizes = (
        jnp.take_along_axis(part, blocks.label, axis=1, mode="fill", fill_value=fill)
        for part, fill in ((rates, 0), (blocks.size, 1))
    )
    total = (rates * (1 - 1 / sizes)).sum(0)
    if is_dense:
        together = blocks.label[:, :, None] == blocks.label[:, None, :]
        total = jnp.diag(rates.sum(0)) - jnp.where(together, (rates / sizes)[:, None], 0).sum(0)
    for number in range(n_large):
        solve = jax.vmap(lambda row, number=number: _sinkhorn.covariance(large_block(slopes, row, number)))
        diagonals, factors = solve(blocks)
        if blocks.members is not None:
            slots = (jnp.arange(len(weights))[:, None], blocks.members[:, number])
            diagonals, factors = (
                jnp.zeros((*blocks.label.shape, *part.shape[2:]), part.dtype).at[slots].set(part)
                for part in (diagonals, factors)
            )
        shares = weights * is_solved[:, number]
        if is_dense:
            columns = (factors * jnp.sqrt(shares)[:, None, None]).swapaxes(0, 1).reshape(len(slopes), -1)
            total += jnp.diag(matmul(shares, diagonals)) - matmul(columns, columns.T)
        else:
            total += matmul(shares, diagonals - (factors**2).sum(-1))
    return total
