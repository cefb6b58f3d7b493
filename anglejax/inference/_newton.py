"""Safeguarded Newton iteration, shared by maximum likelihood and the default posterior."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from anglejax.core._scale import centre, matmul, rank_scale
from anglejax.core._scheme import Scheme
from anglejax.inference._evidence import Evidence
from anglejax.inference._expansion import Expansion, expand, initial_curvature, uses_probes
from anglejax.inference._loop import Solution, iterate


class Climb(NamedTuple):
    """The last accepted point with its expansion, the step proposed from it, and the share to try."""

    eta: Float[Array, " t"]
    expansion: Expansion
    step: Float[Array, " t"]
    ridge: Float[Array, ""]
    share: Float[Array, ""]
    extra: Any


# From a point, its expansion and the last ridge: the next step, the next ridge, and anything to keep.
Proposal = Callable[[Array, Expansion, Array], tuple[Array, Array, Any]]


def moment_start(evidence: Evidence) -> Float[Array, " t"]:
    """The sphere model's estimate (Banerjee et al. 2005), shrunk as if two more judges had no preference."""
    mean = evidence.total / (evidence.count + 2)
    length_squared = (mean**2).sum()
    return mean * (len(mean) - 1 - length_squared) / (1 - length_squared)


@partial(jax.jit, static_argnames="scheme")
def first_estimate(evidence: Evidence, scheme: Scheme) -> Float[Array, " t"]:
    """`moment_start`. Subset rankings have no scores, so their relative places stand in."""
    if scheme.unranked != "unknown" or evidence.rows is None or evidence.weights is None:
        return moment_start(evidence)
    (first, last, blank), n_items, dtype = evidence.rows.places, len(evidence.total), evidence.total.dtype
    counts = (~blank).sum(1, keepdims=True, dtype=dtype)
    places = jnp.where(blank, 0, ((first + last).astype(dtype) / (counts + 1) - 1) * (n_items - 1) / 2)
    exposure = matmul(evidence.weights, ~blank * (counts - 1) / (counts + 1)) + evidence.count - evidence.weights.sum()
    mean = centre((evidence.total + matmul(evidence.weights, places) / rank_scale(n_items)) / (exposure + 2))
    mean *= jnp.minimum(1, 0.8 / jnp.linalg.norm(mean))
    return moment_start(Evidence(mean * (evidence.count + 2), evidence.count))


def climb(
    evidence: Evidence,
    scheme: Scheme,
    propose: Proposal,
    start: Array,
    tolerance: float,
    max_steps: int,
    ridge: Any = 0,
) -> Solution:
    """Step until the proposal is shorter than `tolerance` posterior standard deviations. Gives a `Climb`."""
    eps = float(jnp.finfo(start.dtype).eps)
    zero, zeros = jnp.zeros((), start.dtype), jnp.zeros_like(start)

    def advance(last: Climb) -> tuple[Climb, Array]:
        eta = last.eta + last.share * last.step
        expansion = expand(eta, evidence, scheme, last.expansion.curvature, last.ridge)
        step, ridge, extra = propose(eta, expansion, last.ridge)
        curvature = expansion.curvature
        precisions = curvature.values + ridge
        now, before = curvature.coordinates(step), curvature.coordinates(last.step)
        length_squared = matmul(precisions, now**2)
        # Aitken's relaxation damps oscillation and hurries a crawl; it is 1 when Newton's method is on track.
        change = before - now
        share = last.share * matmul(precisions, before * change) / (matmul(precisions, change**2) + eps**2)
        is_first = jnp.isinf(last.expansion.value)
        share = jnp.where(is_first | (share <= 0), 1, jnp.clip(share, 0.1, 2))
        reach = (2 * jnp.linalg.norm(eta) + 2 * len(eta)) / jnp.linalg.norm(step)
        moved = Climb(eta, expansion, step, ridge, jnp.minimum(share, reach), extra)

        is_sound = _gains_enough(last, expansion.value, evidence) & jnp.isfinite(length_squared)
        is_rounding = jnp.linalg.norm(step) <= 500 * eps * jnp.linalg.norm(eta)
        is_short = (length_squared <= tolerance**2) | is_rounding
        keep = is_sound | is_first
        state = jax.tree.map(lambda *pair: jnp.where(keep, *pair), moved, last._replace(share=last.share / 3))
        return state, is_sound & is_short & ~is_first

    skew = zeros if uses_probes(evidence, scheme) else None
    expansion = Expansion(zero - jnp.inf, zeros, initial_curvature(evidence, scheme), skew)
    shapes = jax.eval_shape(propose, start, expansion, zero)[2]
    extra = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
    return iterate(advance, Climb(start, expansion, zeros, zero + ridge, zero + 1, extra), max_steps)


def _gains_enough(last: Climb, value: Array, evidence: Evidence) -> Array:
    """Whether the log-likelihood bent away from its tangent by less than twice what the model expected."""
    curvature, eps = last.expansion.curvature, float(jnp.finfo(value.dtype).eps)
    bend = matmul(curvature.values + jnp.maximum(last.ridge, 0), curvature.coordinates(last.step) ** 2)
    least = last.share * (matmul(last.expansion.gradient, last.step) - jnp.maximum(last.share, 1) * bend)
    size = evidence.count * (jnp.linalg.norm(last.eta) + 10 * len(last.eta))
    return value - last.expansion.value >= least - 64 * eps * size
