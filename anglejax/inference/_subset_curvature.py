"""The curvature of the approximate likelihood of subset rankings."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from anglejax.core import _subsets
from anglejax.core._batching import sum_chunks
from anglejax.core._likelihood import row_cost
from anglejax.core._observations import Observations
from anglejax.core._scale import matmul, slopes_of
from anglejax.core._scheme import Scheme
from anglejax.inference._evidence import Evidence, subset_terms

_FIELD_MODES = 8


def expand_subsets(eta: Array, evidence: Evidence, scheme: Scheme) -> tuple[Array, Array, Float[Array, "t t"]]:
    """The log-likelihood, its gradient, and the Hessian in the slopes of the subset rows' log-probabilities.

    With many rows for each item the Hessian is minus the outer product of their scores. Otherwise it is
    differentiated, which is cheap because a row sees only its own items and a few smooth modes of the field.
    """
    slopes = slopes_of(eta)
    field = _subsets.field_of(slopes, scheme.nodes)
    jacobian = _field_response(slopes, field)

    def outer_product(by_slope: Array, by_potential: Array, weights: Array) -> Array:
        scores = by_slope + matmul(by_potential, jacobian)
        return -matmul(scores.T * weights, scores)

    rows: Any = (evidence.rows, evidence.weights)
    if scheme.is_well_sampled:
        return subset_terms(eta, evidence, scheme, outer_product)
    return *subset_terms(eta, evidence, scheme)[:2], _differentiated(slopes, field, jacobian, rows, scheme)


def _field_response(slopes: Array, field: _subsets.Field) -> Float[Array, "t t"]:
    n_items = len(slopes)
    # Balance gives the field's response to the slopes: (diag(column sums) - P'P) dg = -(P * offsets)' da.
    positions = jnp.arange(n_items, dtype=slopes.dtype)
    chances = jax.nn.softmax(slopes[:, None] * positions + field.potentials, axis=1)
    coupling = chances * (positions - matmul(chances, positions)[:, None])
    stiffness = jnp.diag(chances.sum(0) + 1e-6) - matmul(chances.T, chances) + 1 / n_items
    return -jnp.linalg.solve(stiffness, coupling.T)


def _differentiated(slopes: Array, field: _subsets.Field, jacobian: Array, rows: tuple, scheme: Scheme) -> Array:
    n_items = len(slopes)
    modes = jnp.linalg.eigh(matmul(jacobian, jacobian.T))[1][:, -_FIELD_MODES:]

    def row_hessian(row: Observations) -> Array:
        def log_prob(point: Array) -> Array:
            moved = field._replace(potentials=field.potentials + matmul(modes, point[-_FIELD_MODES:]))
            return _subsets.chain_log_prob(point[:-_FIELD_MODES], moved, row)

        return jax.hessian(log_prob)(jnp.append(slopes[row.order], jnp.zeros(_FIELD_MODES, slopes.dtype)))

    def one_chunk(chunk: tuple[Observations, Array]) -> Array:
        mode_slots = jnp.broadcast_to(n_items + jnp.arange(_FIELD_MODES), (len(chunk[1]), _FIELD_MODES))
        slots = jnp.concatenate([chunk[0].order, mode_slots], axis=1)
        joint = jnp.zeros((n_items + _FIELD_MODES,) * 2, slopes.dtype)
        hessians = jax.vmap(row_hessian)(chunk[0])
        return joint.at[slots[:, :, None], slots[:, None]].add(hessians * chunk[1][:, None, None])

    joint = sum_chunks(one_chunk, rows, 16 * row_cost(n_items, scheme))
    lift = jnp.concatenate([jnp.eye(n_items, dtype=slopes.dtype), matmul(modes.T, jacobian)])
    # The field's own second derivative multiplies a score whose expectation is zero, and is left out.
    return matmul(lift.T, matmul(joint, lift))
