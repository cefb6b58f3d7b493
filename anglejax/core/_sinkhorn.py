"""The Sinkhorn normaliser: a saddlepoint approximation to the permanent.

Potentials g on the positions make P[i, j] ~ exp(a_i x_j + g_j) doubly stochastic. The unknowns here are the
steps of g across each cut between neighbouring nodes. Their Hessian K, the covariance of the flow of items
across the cuts, is a sum of positive terms, so it stays accurate as P nears a permutation.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from anglejax.core import _small_flows
from anglejax.core._nodes import Rule
from anglejax.core._scale import matmul
from anglejax.core._whitening import log_determinant, whitening

_MAX_STEPS = 200
_MAX_MOVE = 4.0


class Block(NamedTuple):
    """Items (`member` is 1) to be placed on the positions of a rule. Pooled slopes stand for `counts` items each."""

    slopes: Float[Array, " t"]
    member: Float[Array, " t"]
    rule: Rule
    counts: Float[Array, " t"] | None = None


class _Plan(NamedTuple):
    dual: Float[Array, ""]
    chances: Float[Array, "t m"]
    excess: Float[Array, " cuts"]
    flow: Float[Array, "cuts cuts"]


def _beyond(block: Block) -> np.ndarray:
    """Entry (j, c) is 1 where node j lies beyond cut c."""
    n_nodes = np.shape(block.rule.nodes)[-1]
    return np.tri(n_nodes, n_nodes - 1, -1, dtype=block.slopes.dtype)


def _logits(steps: Array, block: Block) -> Array:
    nodes, masses = map(jnp.asarray, block.rule)
    potentials = matmul(_beyond(block), steps)
    potentials -= (masses * potentials).sum() / masses.sum()
    base = jnp.where(masses > 0, potentials + jnp.log(masses / masses.sum()), -1e30)
    return block.slopes[:, None] * nodes + base


def _counted(values: Array, block: Block) -> Array:
    """Values with a row for each slope, weighted for a sum over the items."""
    return values if block.counts is None else (values.T * block.counts).T


def _plan(steps: Array, block: Block) -> _Plan:
    masses, beyond = jnp.asarray(block.rule.masses), _beyond(block)
    logits = _logits(steps, block)
    peak = jax.lax.stop_gradient(logits.max(1))
    kernel = jnp.exp(logits - peak[:, None])
    sums = kernel.sum(1)
    chances = kernel * (block.member / sums)[:, None]
    crossing = matmul(matmul(1 - beyond.T, matmul(_counted(chances, block).T, chances)), beyond)
    flow = jnp.triu(crossing) + jnp.triu(crossing, 1).T + jnp.diag(masses[1:] == 0)
    excess = matmul(_counted(chances, block).sum(0) - masses, beyond)
    return _Plan(_counted(block.member * (peak + jnp.log(sums)), block).sum(), chances, excess, flow)


def _flow_whitening(flow: Array) -> Array:
    """The whitening of K, kept regular at cuts that nothing crosses."""
    floor = float(jnp.finfo(flow.dtype).eps) ** 0.7
    return whitening(flow + jnp.diag(floor * (1 + jnp.diag(flow))))


def _solve_flow(flow: Array, target: Array) -> Array:
    factor = _flow_whitening(flow)
    return matmul(matmul(factor, target), factor)


def _first_guess(block: Block) -> Array:
    """The potentials of the best assignment, shrunk as they would be for Gaussian slopes and positions."""
    nodes, masses = map(jnp.asarray, block.rule)
    count = masses.sum()
    if block.counts is None:
        ordered = jnp.sort(jnp.where(block.member > 0, block.slopes, jnp.inf))
        slope_at = jnp.where(jnp.isfinite(ordered), ordered, 0).__getitem__
    else:
        slope_at = partial(jnp.interp, xp=jax.lax.cummax(jnp.cumsum(block.counts)), fp=block.slopes)
    after = jnp.clip(jnp.round(jnp.cumsum(masses)[:-1]), 1, count - 1).astype(jnp.int32)
    median = slope_at((count // 2).astype(jnp.int32))
    spread = _counted(block.member * block.slopes**2, block).sum() * (masses * nodes**2).sum() / count**2
    shrink = 2 * jnp.sqrt(spread) / (1 + jnp.sqrt(1 + 4 * spread))
    slope_at_cut = median + shrink * ((slope_at(after - 1) + slope_at(after)) / 2 - median)
    return jnp.where(masses[1:] > 0, -slope_at_cut * jnp.diff(nodes), 0)


@jax.custom_jvp
def balance(block: Block) -> Float[Array, " cuts"]:
    """The steps of the potentials, by Newton's method with halving. NaN if it does not converge."""
    eps = float(jnp.finfo(block.slopes.dtype).eps)
    rounding = (
        8 * eps * (1 + _counted(jnp.abs(block.slopes), block).sum() * jnp.abs(jnp.asarray(block.rule.nodes)).max())
    )

    def advance(state: tuple) -> tuple:
        steps, move, dual, gain, count = state
        plan = _plan(steps + move, block)
        newton = -_solve_flow(plan.flow, plan.excess)
        limited = newton * jnp.minimum(1, _MAX_MOVE * (1 + count) / jnp.abs(newton).max())
        taken = (steps + move, limited, plan.dual, -(newton * plan.excess).sum())
        halved = (steps, move / 2, dual, gain)
        is_better = plan.dual <= dual + rounding
        return *(jnp.where(is_better, *pair) for pair in zip(taken, halved, strict=True)), count + 1

    tolerance = jnp.maximum(eps**0.72, rounding * eps**0.5)
    start, infinity = _first_guess(block), jnp.full((), jnp.inf, block.slopes.dtype)
    steps, move, _, gain, _ = jax.lax.while_loop(
        lambda state: (state[3] > tolerance) & (state[4] < _MAX_STEPS),
        advance,
        (start, jnp.zeros_like(start), infinity, infinity, jnp.zeros_like(infinity)),
    )
    return jnp.where(gain <= tolerance, steps + move, jnp.where(gain < 1e-2, steps, jnp.nan))


@balance.defjvp
def _balance_jvp(primals: tuple[Block], tangents: tuple[Block]) -> tuple[Array, Array]:
    (block,) = primals
    steps = balance(block)
    plan = _plan(steps, block)
    if block.counts is None:
        push = matmul(tangents[0].slopes, _coupling(plan.chances, block)[1])
    else:  # The grid stands still.
        push = matmul(matmul(jnp.asarray(tangents[0].counts), plan.chances), _beyond(block))
    return steps, -_solve_flow(plan.flow, push)


def _coupling(chances: Array, block: Block) -> tuple[Array, Array]:
    """Each item's variance of position, and the covariance of its position with lying beyond each cut."""
    nodes = jnp.asarray(block.rule.nodes)
    offsets = nodes - matmul(chances, nodes)[:, None]
    return (chances * offsets**2).sum(1), matmul(chances * offsets, _beyond(block))


def make_block(slopes: Array, member: Array, rule: Rule) -> Block:
    """A block with its slopes centred over its members, and everything in the dtype of `slopes`."""
    member = member.astype(slopes.dtype)
    centred = member * (slopes - (member * slopes).sum() / member.sum())
    return Block(centred, member, Rule(*(jnp.asarray(part, slopes.dtype) for part in rule)))


def log_chances(steps: Array, block: Block) -> Float[Array, "t m"]:
    """log P: the chance of each item at each node."""
    return jax.nn.log_softmax(_logits(steps, block), axis=1)


def log_partition_parts(steps: Array, block: Block) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """log Z as two terms: log m! with the potentials, and the correction for items competing for places.

    The correction is -1/2 log det K, relative to its value for equal slopes, mended where flows are small.
    """
    plan, beyond = _plan(steps, block), _beyond(block)
    masses, count = jnp.asarray(block.rule.masses), _counted(block.member, block).sum()
    safe_masses, variances = jnp.where(masses > 0, masses, 1), jnp.diag(plan.flow)
    log_det = log_determinant(plan.flow + jnp.diag(_small_flows.variance_floor(variances)))
    log_det += jnp.log(count) - jnp.log(safe_masses).sum()
    crowding = (count * _counted(plan.chances**2, block).sum(0) / safe_masses**2 - 1) / (count - 1)
    mends = _small_flows.settled_places(crowding, masses)
    if len(masses) >= len(block.slopes):  # Gauss nodes stand for many places each, so their flows are large.
        later = matmul(plan.chances, beyond)
        mends += _small_flows.single_crossings(variances, ((later * (1 - later)) ** 2).sum(0))
    return gammaln(count + 1) + plan.dual, mends - log_det / 2


@jax.jit
def log_partition(block: Block) -> Float[Array, ""]:
    """log of the sum, over ways to place the block's items, of exp(slopes . centred positions)."""
    leading, correction = log_partition_parts(balance(block), block)
    return leading + correction


@jax.jit
def covariance(block: Block, pooled: Block | None = None) -> tuple[Float[Array, " t"], Float[Array, "t cuts"]]:
    """(d, U) such that the covariance of the ranks is about diag(d) - U U', with relative error 1 / t.

    The same block `pooled` spares solving for the potentials item by item.
    """
    steps = balance(block if pooled is None else pooled)
    plan = _plan(steps, block)
    variances, coupling = _coupling(plan.chances, block)
    count = block.member.sum()
    whitened = _flow_whitening((plan if pooled is None else _plan(steps, pooled)).flow)
    return variances * count / (count - 1), matmul(coupling, whitened.T * jnp.sqrt(count / (count - 1)))
