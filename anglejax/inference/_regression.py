"""The steps of a regression: likelihood terms for a chunk of judges, and penalised descent.

The caller streams chunks of a fixed size through the likelihood and hands the sums to `advance`. So memory
does not grow with the judges, and one compilation serves every design, fold and strength of penalty.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from anglejax.core._likelihood import log_remainders
from anglejax.core._observations import Observations
from anglejax.core._scale import matmul
from anglejax.core._scheme import Scheme
from anglejax.inference._loop import Status

_LEAST_SHARE = 1e-10
# Adam's eps is as large as its first rate, so it damps large gradients and takes small ones as they are.
_RATE = 0.3


def _lbfgs() -> Any:
    import optax  # Slow to import, so it loads on first use.

    return optax.scale_by_lbfgs(memory_size=30)


def _adam() -> Any:
    import optax

    return optax.scale_by_adam(b1=0.5, b2=0.9, eps=_RATE)


@partial(jax.jit, static_argnames="scheme")
def remainder_terms(
    etas: Float[Array, "cells t"], rows: Observations, weights: Float[Array, "cells width"], scheme: Scheme
) -> tuple[Float[Array, "cells width"], Float[Array, "cells t"]]:
    """Each row's `log_remainders`, and the gradient of their weighted sum in the eta that a cell shares."""

    def one(eta: Array, cell: Observations, shares: Array) -> tuple[Array, Array]:
        values, pull_back = jax.vjp(lambda point: log_remainders(point, cell, scheme), eta)
        return values, pull_back(shares)[0]

    cells = jax.tree.map(lambda part: part.reshape(*weights.shape, *part.shape[1:]), rows)
    return jax.vmap(one)(etas, cells, weights)


class Penalty(NamedTuple):
    """The sum over coefficients b of ``lasso |b| + ridge b^2 / 2``."""

    lasso: Any
    ridge: Any


class Descent(NamedTuple):
    """The last accepted point, the direction from it, and the `trial` point to evaluate next.

    `gradient` is that of the smooth part of the objective, and `slope` the shortest subgradient of the whole.
    """

    trial: Float[Array, " size"]
    point: Float[Array, " size"]
    value: Float[Array, ""]
    gradient: Float[Array, " size"]
    slope: Float[Array, " size"]
    direction: Float[Array, " size"]
    share: Float[Array, ""]
    memory: Any
    status: Int[Array, ""]


@jax.jit
def begin(start: Float[Array, " size"]) -> Descent:
    """The state whose first trial is `start`."""
    zeros, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
    memory = _lbfgs().init(start)
    memory = memory._replace(weights_memory=memory.weights_memory.astype(start.dtype))
    return Descent(start, start, one * jnp.inf, zeros, zeros, zeros, one, memory, jnp.int32(Status.STEP_LIMIT))


def _shrink(values: Array, amounts: Array) -> Array:
    return values - jnp.clip(values, -amounts, amounts)


def _accept(last: Descent, value: Array, gradient: Array, lasso: Array) -> Descent:
    point = last.trial
    slope = jnp.where(point == 0, _shrink(gradient, lasso), gradient + lasso * jnp.sign(point))
    is_held = (point == 0) & (lasso > 0)
    change = jnp.where(is_held & (slope == 0), 0, gradient - last.gradient)
    change = jnp.where(matmul(change, point - last.point) > 0, change, 0)
    # Optax learns curvature from differences of its input, which must be those of the smooth gradient.
    ascent, memory = _lbfgs().update(slope, last.memory._replace(updates=slope - change), point)
    direction = jnp.where(is_held & (ascent * slope <= 0), 0, -ascent)
    share = jnp.minimum(1, (1 + jnp.abs(point).max()) / jnp.abs(direction).max())
    return Descent(point, point, value, gradient, slope, direction, share, memory, last.status)


@jax.jit
def advance(
    last: Descent, loss: Float[Array, ""], gradient: Float[Array, " size"], penalty: Penalty, tolerance: float
) -> Descent:
    """One step of L-BFGS, given the unpenalised loss and its gradient at ``last.trial``.

    A coefficient under the lasso stops at zero instead of crossing it, as in Andrew and Gao's (2007)
    orthant-wise method. The status stays `STEP_LIMIT` until no slope exceeds `tolerance`, and is `NOT_FINITE`
    if no step along the direction gives a lower, finite value.
    """
    trial, eps = last.trial, float(jnp.finfo(last.trial.dtype).eps)
    value = loss + matmul(penalty.lasso, jnp.abs(trial)) + matmul(penalty.ridge, trial**2) / 2
    promised = jnp.minimum(matmul(last.slope, trial - last.point), 0)
    is_lower = value <= last.value + 1e-4 * promised + 500 * eps * (1 + jnp.abs(value))
    is_lower &= jnp.isfinite(value) & jnp.isfinite(gradient).all()
    moved = _accept(last, value, gradient + penalty.ridge * trial, penalty.lasso)
    state = jax.tree.map(partial(jnp.where, is_lower), moved, last._replace(share=last.share / 3))

    trial = state.point + state.share * state.direction
    trial = jnp.where((penalty.lasso > 0) & (trial * state.point < 0), 0, trial)
    status = jnp.where(state.share < _LEAST_SHARE, int(Status.NOT_FINITE), int(Status.STEP_LIMIT))
    status = jnp.where(is_lower & (jnp.abs(state.slope).max() <= tolerance), int(Status.CONVERGED), status)
    return state._replace(trial=trial, status=status.astype(jnp.int32))


def begin_minibatches(start: Float[Array, " size"]) -> tuple[Float[Array, " size"], Any]:
    """The state for `minibatch_step`: a point, and Adam's moments."""
    return start, _adam().init(start)


@jax.jit
def minibatch_step(
    state: tuple[Array, Any], gradient: Float[Array, " size"], penalty: Penalty, progress: float
) -> tuple[Float[Array, " size"], Any]:
    """One step of Adam and the penalty's proximal map. The rate falls to 0 as `progress` goes from 0 to 1."""
    point, rate = state[0], (1 - progress) ** 2
    update, moments = _adam().update(gradient, state[1])
    moved = _shrink(point - rate * _RATE * update, rate * penalty.lasso) / (1 + rate * penalty.ridge)
    return jnp.where(jnp.isfinite(moved).all(), moved, point), moments
