"""The Gamma closest in KL divergence to the marginal posterior of kappa."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from anglejax.inference._loop import Solution, Status, implicit, iterate
from anglejax.inference.sphere._gamma import exp_remainder, gamma_rule, log_peak
from anglejax.inference.sphere._marginal import Marginal, log_density_around, mode

N_NODES = 24


class _Local(NamedTuple):
    """The bound at one Gamma, up to a constant, and how to raise it."""

    value: Array
    gradient: Float[Array, " 2"]  # In coordinates where the Fisher information is the identity.
    move: Float[Array, " 2"]  # Newton's step, as changes of log shape and log mean.


def _examine(marginal: Marginal, centre: Array, point: Array) -> _Local:
    """`point` holds log shape and log(mean / centre)."""
    a = jnp.exp(point[0])
    offsets, weights = gamma_rule(a, N_NODES)
    remainder = exp_remainder(offsets)
    excess = log_density_around(marginal, centre, point[1] + offsets) + a * remainder

    # The scores of log shape and log mean are uncorrelated.
    mean_remainder = jnp.sum(weights * remainder)
    shape_score, mean_score = a * (mean_remainder - remainder), a * (remainder + offsets)
    value = jnp.sum(weights * excess)
    tilt = weights * (excess - value)
    moments = jnp.stack([shape_score, mean_score, shape_score**2, shape_score * mean_score, mean_score**2])
    moments = jnp.sum(moments * tilt, axis=-1)
    spread = jnp.sqrt(jnp.stack([jnp.sum(weights * shape_score**2), a]))
    gradient = moments[:2] / spread

    # Minus the Hessian in natural parameters. Where it is far from definite, take a natural gradient step.
    p, q, r = 1 - moments[2] / spread[0] ** 2, -moments[3] / spread.prod(), 1 - moments[4] / a
    determinant = p * r - q**2
    newton = jnp.stack([r * gradient[0] - q * gradient[1], p * gradient[1] - q * gradient[0]]) / determinant
    move = jnp.where((p > 0) & (determinant > 0.05 * (p + r)), newton, gradient) / spread
    return _Local(value - log_peak(a), gradient, move / jnp.maximum(jnp.abs(move).max(), 1))


class _Search(NamedTuple):
    best: Array  # The best point that has been examined,
    local: _Local  # what was found there,
    fraction: Array  # and how much of its move to try next.
    trial: Array


def ascend(
    marginal: Marginal, a: Array, mean: Array, max_steps: int, max_moves: int | None = None
) -> Solution:
    """Raise the bound from Gamma(a, a / mean), halving any step that lowers it. Gives (a, mean)."""
    eps = float(jnp.finfo(a.dtype).eps)
    # The gradient is in standard deviations, and rounding blurs a peak in proportion to its sharpness.
    tolerance = 3e-3 + 20 * eps * jnp.sqrt(
        a + marginal.count * (marginal.n_items + mean) * eps
    )

    def step(state: tuple[_Search, Array]) -> tuple[tuple[_Search, Array], Array]:
        search, moves = state
        local = _examine(marginal, mean, search.trial)
        size = jnp.abs(local.gradient).max()
        # Next to the maximum the gain is lost in rounding, so the gradient judges the step.
        settling = (size < 0.1) & (size < jnp.abs(search.local.gradient).max() / 2)
        better = (local.value > search.local.value) | settling
        best, local = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), (search.trial, local), (search.best, search.local)
        )
        fraction = jnp.where(better, 1, search.fraction / 2)
        converged = jnp.abs(local.gradient).max() * fraction < tolerance
        moves += better
        done = converged if max_moves is None else converged | (moves > max_moves)
        trial = best + fraction * local.move
        return (_Search(jnp.where(converged & better, trial, best), local, fraction, trial), moves), done

    start = jnp.stack([jnp.log(a), jnp.zeros_like(a)])
    unknown = _Local(jnp.full_like(a, -jnp.inf), jnp.full_like(start, jnp.inf), jnp.zeros_like(start))
    found = iterate(step, (_Search(start, unknown, jnp.ones_like(a), start), jnp.int32(0)), max_steps)
    best = found.value[0].best
    return found._replace(value=(jnp.exp(best[0]), mean * jnp.exp(best[1])))


def _stationary(root: Array, marginal: Marginal) -> Array:
    centre = jax.lax.stop_gradient(root[1])
    return _examine(marginal, centre, jnp.stack([jnp.log(root[0]), jnp.log(root[1] / centre)])).gradient


def best_gamma(marginal: Marginal, max_steps: int, rival: tuple[Array, Array] | None = None) -> Solution:
    """The maximising (a, b), from the mode's curvature or from the `rival` (a, b) if that is better."""
    fixed, rival = jax.lax.stop_gradient((marginal, rival))
    peak = mode(fixed)
    mean, a = peak.value
    if rival is not None:
        shapes, means = jnp.stack([a, rival[0]]), jnp.stack([mean, rival[0] / rival[1]])
        points = jnp.stack([jnp.log(shapes), jnp.log(means / mean)], axis=1)
        values = jax.vmap(_examine, (None, None, 0))(fixed, mean, points).value
        a, mean = (jnp.where(values[1] > values[0], pair[1], pair[0]) for pair in (shapes, means))
    found = ascend(fixed, a, mean, max_steps)
    a, mean = implicit(_stationary, jnp.stack(found.value), marginal)
    status = jnp.where(peak.status == Status.NOT_FINITE, peak.status, found.status)
    return Solution((a, a / mean), status, found.steps)
