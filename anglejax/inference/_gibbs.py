"""Data augmentation (Xu, Alvo and Yu, 2018, section 4.1): complete the rankings, then move eta."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from anglejax._runtime import compiled, dot
from anglejax.core import (
    Layout,
    Normalizer,
    advance,
    batched_map,
    chunk_length,
    layout_of,
    ranks_of,
    sample_vmf,
    slopes_of,
    standardized,
    start,
)
from anglejax.inference import _hmc, sphere
from anglejax.inference._curvature import Covariance
from anglejax.inference._prior import Hyperparameters, prior_pull
from anglejax.inference._target import Evidence, log_likelihood

# Iterations in one compiled call. Between calls the sampler is tuned, and Ctrl-C can stop it.
BLOCK = 25
# Each draw of kappa by importance resampling picks among this many candidates.
_SIR_CANDIDATES = 256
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

    `covariance` is that of eta given complete rankings.
    `length` is a share of the longest trajectory. `slack` forgives that share of a trajectory's change in
    log-density, which lets a distant start come in; it must be 0 for draws that are kept.
    """

    covariance: Covariance
    length: Float[Array, ""]
    slack: Float[Array, ""]


def _each_judge(move: Callable, key: PRNGKeyArray, judges: Judges, orders: Array | None, slopes: Array) -> Completed:
    """Apply ``move(key, order, layout, row number, slopes)`` to every judge in every chain."""
    if judges.weights is None:
        return Completed(None, jnp.broadcast_to(judges.total, slopes.shape))
    n_rows = len(judges.weights)

    def one(row: tuple[Array, Array, Layout, Array]) -> tuple[Array, Array]:
        keys, orders, layout, number = row
        orders = jax.vmap(move, (0, 0, None, None, 0))(keys, orders, layout, number, slopes)
        return orders, standardized(jax.vmap(ranks_of, (0, None))(orders, layout))

    rows = jax.random.split(key, (n_rows, len(slopes))), orders, judges.layouts, jnp.arange(n_rows, dtype=jnp.int32)
    moved, scores = batched_map(one, rows, chunk_length(slopes.size))
    return Completed(moved, judges.total + jnp.tensordot(judges.weights, scores, 1))


@compiled(static_argnames=("unranked", "n_chains"))
def begin(
    key: PRNGKeyArray, judges: Judges, ranks: Float[Array, "rows t"], unranked: str | None, n_chains: int
) -> tuple[Judges, Completed]:
    """Add the layouts of `ranks` to `judges`, and complete them uniformly at random."""

    def shuffle(key: Array, order: None, layout: Layout, number: Array, slopes: Array) -> Array:
        return start(layout, jax.random.uniform(key, slopes.shape, jnp.float32), unranked == "unknown")

    if judges.weights is not None:
        judges = judges._replace(layouts=jax.vmap(partial(layout_of, unranked=unranked))(ranks))
    return judges, _each_judge(shuffle, key, judges, None, jnp.zeros((n_chains, ranks.shape[1])))


def exact_step(
    key: PRNGKeyArray, etas: Array, evidence: Evidence, prior: Hyperparameters, tuning: Tuning
) -> tuple[Array, Array]:
    """Moves that leave each chain's p(eta | complete rankings) invariant, and whether its trajectory was accepted.

    Trajectories stall near eta = 0, where the prior is singular. There the sphere model is nearly right, so
    its law of theta given kappa is a good proposal. Two proposals to rescale kappa follow it.
    """
    log_density = partial(_hmc.with_prior, partial(log_likelihood, evidence), prior)
    keys, n_steps = jax.random.split(key, 5), 3 + math.ceil(2 * etas.shape[1] ** 0.25)
    uniform = jax.random.uniform(keys[0], (3, len(etas)), etas.dtype)
    # Some steps are far shorter, because the posterior's width changes with kappa.
    sizes = tuning.length * _LONGEST_TRAJECTORY / n_steps * jnp.exp(-3 * uniform[0] ** 4)
    point = _hmc.Point(etas, *log_density(etas))
    point, accepted, _ = _hmc.trajectory(keys[1], point, log_density, tuning.covariance, sizes, n_steps, tuning.slack)

    pull, kappas = evidence.total + prior_pull(prior), jnp.linalg.norm(point.position, axis=1)
    turned = kappas[:, None] * sample_vmf(keys[2], pull, kappas * jnp.linalg.norm(pull, axis=1), sum_zero=True)
    proposal = _hmc.Point(turned, *log_density(turned))
    log_ratio = proposal.log_density - point.log_density + dot(point.position - turned, pull)
    point = _hmc.metropolis(keys[3], log_ratio, proposal, point)[0]

    def rescale(number: Array, point: _hmc.Point) -> _hmc.Point:
        widths = 2 * jnp.exp(-4 * uniform[number])
        return _hmc.rescale(jax.random.fold_in(keys[4], number), point, log_density, widths)[0]

    position = jax.lax.fori_loop(1, 3, rescale, point).position
    return position - position.mean(1, keepdims=True), accepted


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


@compiled(static_argnames=("normalizer", "step", "is_subset"))
def run_block(
    key: PRNGKeyArray,
    block: Array,
    state: tuple[Float[Array, "chains t"], Completed],
    judges: Judges,
    prior: Hyperparameters,
    tuning: Tuning | None,
    normalizer: Normalizer,
    step: str | None,
    is_subset: bool,
) -> tuple[tuple[Array, Completed], Float[Array, "block chains t"], Float[Array, ""]]:
    """`BLOCK` iterations of every chain: the new state, the draws, and the share of trajectories accepted."""

    def update(key: Array, etas: Array, totals: Array) -> tuple[Array, Array]:
        if tuning is not None:
            return exact_step(key, etas, Evidence.of_complete(normalizer, totals, judges.count), prior, tuning)
        draw = jax.vmap(lambda key, total: sphere_step(key, total, judges.count, prior, str(step)))
        return draw(jax.random.split(key, len(etas)), totals), jnp.ones(len(etas), bool)

    def iteration(state: tuple[Array, Completed], turn: Array) -> tuple[tuple[Array, Completed], tuple[Array, Array]]:
        def move(key: Array, order: Array, layout: Layout, number: Array, slopes: Array) -> Array:
            return advance(key, order, layout, turn + number, slopes, is_subset)

        (etas, completed), keys = state, jax.random.split(jax.random.fold_in(key, turn))
        etas, accepted = update(keys[1], etas, completed.totals)
        return (etas, _each_judge(move, keys[0], judges, completed.orders, slopes_of(etas))), (etas, accepted)

    run: tuple = jax.lax.scan(iteration, state, block * BLOCK + jnp.arange(BLOCK, dtype=jnp.int32))
    state, (draws, accepted) = run
    return state, draws, accepted.mean()
