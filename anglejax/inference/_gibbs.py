"""Data augmentation (Xu, Alvo and Yu, 2018, section 4.1): complete the rankings, then move eta."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from anglejax.core._batching import map_chunks
from anglejax.core._completion import Layout, advance, layout_of, ranks_of, start
from anglejax.core._likelihood import log_normalizer
from anglejax.core._scale import centre, matmul, slopes_of, standardize
from anglejax.core._scheme import Scheme
from anglejax.core._vmf import sample_vmf
from anglejax.inference import sphere
from anglejax.inference._laplace import Laplace
from anglejax.inference._prior import Hyperparameters
from anglejax.inference._refine import log_prior

BLOCK = 25
_SIR_CANDIDATES = 256
_FLOATS_PER_SLOT = 16
# Past a quarter turn a trajectory overshoots, which offsets the drag of the completions.
_LONGEST_TRAJECTORY = 0.85 * math.pi


class Judges(NamedTuple):
    """The sum of the complete rankings, the count of all, and a row for each other judge or for padding."""

    total: Float[Array, " t"]
    count: Float[Array, ""]  # type: ignore[assignment]  # It hides tuple.count.
    layouts: Layout | None = None
    weights: Float[Array, " rows"] | None = None


class Completed(NamedTuple):
    """Each chain's completions, and the sum of all its standardised rankings."""

    orders: Int[Array, "rows chains t"] | None
    totals: Float[Array, "chains t"]


class Tuning(NamedTuple):
    """The settings of a trajectory.

    diag(`scales`) and `factor`, side by side, are a square root of eta's covariance given complete rankings.
    `length` is a share of the longest trajectory. `slack` forgives that share of a trajectory's change in
    log-density, which lets a distant start come in; it must be 0 for draws that are kept.
    """

    scales: Float[Array, " t"]
    factor: Float[Array, "t m"]
    length: Float[Array, ""]
    slack: Float[Array, ""]


@jax.jit
def covariance_root(posterior: Laplace) -> tuple[Float[Array, " t"], Float[Array, "t m"]]:
    """The `scales` and `factor` of a `Tuning`."""
    curvature, radial = posterior.curvature, posterior.radial
    if curvature.diagonal is not None and curvature.factor is not None:
        return curvature.diagonal**-0.5, curvature.factor
    precisions = curvature.values - curvature.values.min() + jnp.exp(matmul(radial.weights, radial.levels))
    return jnp.zeros_like(posterior.eta), curvature.vectors(jnp.diag(precisions**-0.5)).T


def _each_judge(move: Callable, key: PRNGKeyArray, judges: Judges, orders: Array | None, slopes: Array) -> Completed:
    """Apply ``move(key, order, layout, row number, slopes)`` to every judge in every chain."""
    if judges.weights is None:
        return Completed(None, jnp.broadcast_to(judges.total, slopes.shape))
    n_rows = len(judges.weights)

    def one(keys: Array, orders: Array, layout: Layout, number: Array, weight: Array) -> tuple[Array, Array]:
        orders = jax.vmap(move, (0, 0, None, None, 0))(keys, orders, layout, number, slopes)
        return orders, weight * standardize(jax.vmap(ranks_of, (0, None))(orders, layout))

    def chunk(rows: tuple) -> tuple[Array, Array]:
        orders, scores = jax.vmap(one)(*rows)
        return orders, scores.sum(0)

    keys = jax.random.split(key, (n_rows, len(slopes)))
    rows = keys, orders, judges.layouts, jnp.arange(n_rows, dtype=jnp.int32), judges.weights
    moved, totals = map_chunks(chunk, rows, _FLOATS_PER_SLOT * slopes.size)
    return Completed(moved.reshape(n_rows, *slopes.shape), judges.total + totals.sum(0))


@partial(jax.jit, static_argnames=("unranked", "n_chains"))
def begin(
    key: PRNGKeyArray, judges: Judges, ranks: Float[Array, "rows t"], unranked: str | None, n_chains: int
) -> tuple[Judges, Completed]:
    """Add the layouts of `ranks` to `judges`, and complete them uniformly at random."""

    def shuffle(key: Array, order: None, layout: Layout, number: Array, slopes: Array) -> Array:
        return start(layout, jax.random.uniform(key, slopes.shape, jnp.float32), unranked == "unknown")

    if judges.weights is not None:
        judges = judges._replace(layouts=jax.vmap(partial(layout_of, unranked=unranked))(ranks))
    return judges, _each_judge(shuffle, key, judges, None, jnp.zeros((n_chains, ranks.shape[1])))


def _trajectory(key: PRNGKeyArray, eta: Array, density: Callable, tuning: Tuning) -> tuple[Array, Array, Array]:
    """One step of Hamiltonian Monte Carlo: the point, its log-density, and whether it is new."""
    keys, n_items = jax.random.split(key), len(eta)
    n_leaps = 3 + math.ceil(2 * n_items**0.25)
    momentum = jax.random.normal(keys[0], (n_items + tuning.factor.shape[1],), eta.dtype)
    uniform = jax.random.uniform(keys[1], (2,), eta.dtype)
    # Some steps are far shorter, because the posterior's width changes with kappa.
    size = tuning.length * _LONGEST_TRAJECTORY / n_leaps * jnp.exp(-3 * uniform[0] ** 4)

    def leap(state: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], Array]:
        position, momentum = state
        value, gradient = jax.value_and_grad(density)(position)
        force = jnp.append(tuning.scales * centre(gradient), matmul(centre(gradient), tuning.factor))
        momentum += jnp.where(number % n_leaps, size, size / 2) * force
        velocity = centre(tuning.scales * momentum[:n_items] + matmul(tuning.factor, momentum[n_items:]))
        return (jnp.where(number < n_leaps, position + size * velocity, position), momentum), value

    (trial, last_momentum), values = jax.lax.scan(leap, (eta, momentum), jnp.arange(n_leaps + 1))
    gain = values[-1] - values[0]
    accept = jnp.log(uniform[1]) < gain + tuning.slack * abs(gain) + (momentum**2 - last_momentum**2).sum() / 2
    return jnp.where(accept, trial, eta), jnp.where(accept, values[-1], values[0]), accept


def exact_step(
    key: PRNGKeyArray, eta: Array, total: Array, count: Array, prior: Hyperparameters, tuning: Tuning, scheme: Scheme
) -> tuple[Array, Array]:
    """Moves that leave p(eta | complete rankings) invariant, and whether the trajectory was accepted.

    Trajectories stall near eta = 0, where the prior is singular. There the sphere model is nearly right, so
    its law of theta given kappa is a good proposal. Two proposals to rescale kappa follow it.
    """

    def density(eta: Array) -> Array:
        return matmul(eta, total) - count * log_normalizer(eta, scheme) + log_prior(eta, prior)

    keys = jax.random.split(key, 4)
    eta, value, accepted = _trajectory(keys[0], eta, density, tuning)
    pull, kappa = total if prior.beta0 is None else total + prior.beta0 * prior.m0, jnp.linalg.norm(eta)
    turned = kappa * sample_vmf(keys[1], pull, kappa * jnp.linalg.norm(pull), sum_zero=True)
    uniform = jax.random.uniform(keys[2], (2, 3), eta.dtype)
    stretches = 2 * jnp.exp(-4 * uniform[0]) * jax.random.normal(keys[3], (3,), eta.dtype)

    def jump(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        eta, value = state
        trial = jnp.where(number == 0, turned, eta * jnp.exp(stretches[number]))
        correction = jnp.where(number == 0, matmul(eta - trial, pull), (len(eta) - 1) * stretches[number])
        trial_value = density(trial)
        accept = jnp.log(uniform[1, number]) < trial_value - value + correction
        return jnp.where(accept, trial, eta), jnp.where(accept, trial_value, value)

    return centre(jax.lax.fori_loop(0, 3, jump, (eta, value))[0]), accepted


def sphere_step(key: PRNGKeyArray, total: Array, count: Array, prior: Hyperparameters, step: str) -> Array:
    """The paper's draw of eta given complete rankings: from the variational posterior, or by SIR."""
    keys = jax.random.split(key)
    if step == "vi":
        m, beta, a, b = sphere.vi(total, count, prior).value
        kappa = jax.random.gamma(keys[0], a, dtype=total.dtype) / b
    else:
        drawn = sphere.sir(keys[0], total, count, prior, n_draws=1, n_candidates=_SIR_CANDIDATES).value
        m, beta, kappa = drawn.posterior.m, drawn.posterior.beta, drawn.kappa[0]
    return kappa * sample_vmf(keys[1], m, beta * kappa, sum_zero=True)


@partial(jax.jit, static_argnames=("scheme", "step", "is_subset"))
def run_block(
    key: PRNGKeyArray,
    block: Array,
    state: tuple[Float[Array, "chains t"], Completed],
    judges: Judges,
    prior: Hyperparameters,
    tuning: Tuning | None,
    scheme: Scheme,
    step: str | None,
    is_subset: bool,
) -> tuple[tuple[Array, Completed], Float[Array, "block chains t"], Float[Array, ""]]:
    """`BLOCK` iterations of every chain: the new state, the draws, and the share of trajectories accepted."""

    def update(key: Array, eta: Array, total: Array) -> tuple[Array, Array]:
        if tuning is None:
            return sphere_step(key, total, judges.count, prior, str(step)), jnp.array(True)
        return exact_step(key, eta, total, judges.count, prior, tuning, scheme)

    def iteration(state: tuple[Array, Completed], turn: Array) -> tuple[tuple[Array, Completed], tuple[Array, Array]]:
        def move(key: Array, order: Array, layout: Layout, number: Array, slopes: Array) -> Array:
            return advance(key, order, layout, turn + number, slopes, is_subset)

        (etas, completed), keys = state, jax.random.split(jax.random.fold_in(key, turn), len(state[0]) + 1)
        etas, accepted = jax.vmap(update)(keys[1:], etas, completed.totals)
        return (etas, _each_judge(move, keys[0], judges, completed.orders, slopes_of(etas))), (etas, accepted)

    run: tuple = jax.lax.scan(iteration, state, block * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32))
    state, (draws, accepted) = run
    return state, draws, accepted.mean()
