"""Hamiltonian Monte Carlo from the Laplace draws, for posteriors too skewed for them.

All chains step together on one batched gradient, which compiles in a fraction of the time that NUTS takes.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from anglejax.core._scale import matmul
from anglejax.core._scheme import Scheme
from anglejax.core._whitening import whitening
from anglejax.inference._curvature import helmert
from anglejax.inference._evidence import Evidence, value_and_gradient
from anglejax.inference._prior import Hyperparameters
from anglejax.special import log_hyp0f1

WARM_UP = 96
KEPT = 128
LEAPFROGS = 7
_RESCALINGS = 2
_TARGET_ACCEPTANCE = 0.65


class _Point(NamedTuple):
    position: Float[Array, "chains d"]
    log_density: Float[Array, " chains"]
    gradient: Float[Array, "chains d"]


def log_prior(eta: Float[Array, " t"], prior: Hyperparameters) -> Float[Array, ""]:
    """The prior's log-density in eta, up to a constant."""
    dimension, kappa = len(eta) - 1, jnp.linalg.norm(eta)
    value = (prior.a0 - dimension) * jnp.log(kappa) - prior.b0 * kappa
    if prior.beta0 is None:
        return value
    return value + prior.beta0 * matmul(prior.m0, eta) - log_hyp0f1(dimension / 2, (prior.beta0 * kappa / 2) ** 2)


def _choose(flags: Array, yes: _Point, no: _Point) -> _Point:
    return jax.tree.map(lambda first, second: jnp.where(flags, first.T, second.T).T, yes, no)


def _rescue(point: _Point, is_early: Array) -> _Point:
    """Move chains that began in the prior's spike at kappa = 0, far below the rest, onto a typical one."""
    dimension = point.position.shape[1]
    heights = point.log_density + dimension * jnp.log(jnp.linalg.norm(point.position, axis=1))
    typical = jnp.argsort(heights)[3 * len(heights) // 4]
    is_lost = is_early & ~(heights > heights[typical] - 10 - 5 * dimension**0.5)
    return jax.tree.map(lambda part: part[jnp.where(is_lost, typical, jnp.arange(len(heights)))], point)


@partial(jax.jit, static_argnames="scheme")
def refine(
    key: PRNGKeyArray, starts: Float[Array, "chains t"], evidence: Evidence, prior: Hyperparameters, scheme: Scheme
) -> Float[Array, "chains draws t"]:
    """Posterior draws of eta. Each round is one trajectory and two proposals to rescale kappa."""
    (n_chains, n_items), dtype = starts.shape, starts.dtype
    dimension, basis = n_items - 1, jnp.asarray(helmert(n_items), dtype)
    identity = jnp.eye(dimension, dtype=dtype)

    def evaluate(position: Array) -> _Point:
        etas = matmul(position, basis.T)
        value, gradient = value_and_gradient(etas, evidence, scheme)
        prior_value, prior_gradient = jax.vmap(jax.value_and_grad(log_prior), (0, None))(etas, prior)
        return _Point(position, value + prior_value, matmul(gradient + prior_gradient, basis))

    def one_round(state: tuple, given: tuple[Array, Array]) -> tuple[tuple, Array]:
        point, covariance, log_sizes = state
        number, keys = given
        root = matmul(covariance, whitening(covariance).T)
        noise = jax.random.normal(keys[0], (n_chains, dimension + _RESCALINGS), dtype)
        uniform = jax.random.uniform(keys[1], (2 + _RESCALINGS, n_chains), dtype)
        # Sizes spread over a decade and more, because the posterior's width changes with kappa.
        size = jnp.exp(log_sizes[0] - 3 * uniform[-1] ** 2)[:, None]
        first_momentum = noise[:, :dimension]

        def move(inner: tuple, index: Array) -> tuple[tuple, Array]:
            current, trial, momentum = inner
            is_leap, trial_number = index < LEAPFROGS, jnp.maximum(index - LEAPFROGS + 1, 0)
            momentum += size / 2 * matmul(trial.gradient, root)
            stretch = jnp.exp(log_sizes[1]) * noise[:, dimension + trial_number - 1]
            leap = trial.position + size * matmul(momentum, root.T)
            trial = evaluate(jnp.where(is_leap, leap, current.position * jnp.exp(stretch)[:, None]))
            momentum += size / 2 * matmul(trial.gradient, root)
            other = jnp.where(is_leap, (first_momentum**2 - momentum**2).sum(-1) / 2, dimension * stretch)
            accept = jnp.log(uniform[trial_number]) < trial.log_density - current.log_density + other
            return (_choose(accept & (index >= LEAPFROGS - 1), trial, current), trial, momentum), accept.mean()

        (point, _, _), rates = jax.lax.scan(move, (point, point, first_momentum), jnp.arange(LEAPFROGS + _RESCALINGS))
        errors = jnp.stack([rates[LEAPFROGS - 1] - _TARGET_ACCEPTANCE, rates[-1] - 0.4]).astype(dtype)
        log_sizes += (number < WARM_UP) * errors
        point = _rescue(point, number < WARM_UP / 2)
        blend = (number < 0.8 * WARM_UP) * jnp.asarray(min(0.2, n_chains / (8 * dimension)), dtype)
        return (point, covariance + blend * (spread(point.position) - covariance), log_sizes), point.position

    def spread(positions: Array) -> Array:
        deviations = positions - positions.mean(0)
        matrix = matmul(deviations.T, deviations) / len(positions)
        return matrix + 1e-6 * jnp.diag(matrix) * identity

    positions = matmul(starts, basis)
    covariance = spread(positions)
    covariance += min(1, dimension / n_chains) * jnp.diag(covariance) * identity
    relative_width = jnp.log(jnp.linalg.norm(starts, axis=-1)).std()
    state = (evaluate(positions), covariance, jnp.stack([-jnp.ones((), dtype), jnp.log(relative_width)]))
    rounds = (jnp.arange(WARM_UP + KEPT), jax.random.split(key, (WARM_UP + KEPT, 2)))
    return matmul(jax.lax.scan(one_round, state, rounds)[1][WARM_UP:], basis.T).swapaxes(0, 1)
