"""EM for any normaliser, accelerated by limited-memory quasi-Newton steps (Jamshidian and Jennrich 1997).

Without memory a step is EM's, with one Newton step for each cluster under the sphere's curvature. The memory
learns what EM misses. A trial that would lower the objective is shortened, so the objective never falls.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from anglejax.core._likelihood import log_normalizer
from anglejax.core._scale import centre, rank_scale
from anglejax.core._scheme import Scheme
from anglejax.inference._evidence import Evidence
from anglejax.inference._mixture.statistics import Statistics
from anglejax.inference._newton import moment_start
from anglejax.inference._prior import Hyperparameters
from anglejax.special import log_hyp0f1

_MEMORY = 10
# With this many parameters, keeping up a long memory costs more than a pass over the rows.
_MANY_PARAMETERS, _SHORT_MEMORY = 20_000, 2


class MixturePrior(NamedTuple):
    """The clusters' prior, the weights' Dirichlet parameter, and the number of judges."""

    cluster: Hyperparameters
    d0: Float[Array, ""]
    count: Float[Array, ""]  # type: ignore[assignment]  # It hides tuple.count.


class AscentState(NamedTuple):
    """A point is each cluster's eta, with the logit of its weight in a last column."""

    point: Float[Array, "G t+1"]
    objective: Float[Array, ""]
    gradient: Float[Array, "G t+1"]
    step: Float[Array, "G t+1"]
    moves: Float[Array, "memory G t+1"]
    bends: Float[Array, "memory G t+1"]


def smooth_log_prior(point: Array, prior: MixturePrior) -> Array:
    """The log-prior, with its spike at kappa = 0 blurred to a typical cluster's resolution."""
    etas, cluster = point[:, :-1], prior.cluster
    dimension, squares = etas.shape[1] - 1, (etas**2).sum(1)
    blurred = squares + dimension**2 * len(etas) / prior.count
    value = (cluster.a0 - dimension) / 2 * jnp.log(blurred) - cluster.b0 * jnp.sqrt(blurred)
    if cluster.beta0 is not None:
        value += cluster.beta0 * (etas * cluster.m0).sum(1)
        value -= log_hyp0f1(dimension / 2, cluster.beta0**2 * squares / 4)
    return (value + prior.d0 * jax.nn.log_softmax(point[:, -1])).sum()


@dataclass(frozen=True)
class Ascent:
    """Maximise the log-likelihood, plus `smooth_log_prior` if `penalised`."""

    scheme: Scheme
    penalised: bool

    def start(self, totals: Array, counts: Array, prior: MixturePrior) -> AscentState:
        etas = jax.vmap(moment_start)(Evidence(totals, counts))
        return self.resume(jnp.column_stack([centre(etas), jnp.log(counts / counts.sum())]), prior)

    def resume(self, point: Array, prior: MixturePrior) -> AscentState:
        length = _MEMORY if point.size < _MANY_PARAMETERS else _SHORT_MEMORY
        zeros, memory = jnp.zeros_like(point), jnp.zeros((length, *point.shape), point.dtype)
        return AscentState(point, jnp.full((), -jnp.inf, point.dtype), zeros, zeros, memory, memory)

    def scores(self, state: AscentState, prior: MixturePrior) -> tuple:
        """The trial's etas and offsets, and its expected standardised rankings."""
        trial = state.point + state.step
        log_z, pull_back = jax.vjp(partial(log_normalizer, scheme=self.scheme), trial[:, :-1])
        return trial[:, :-1], jax.nn.log_softmax(trial[:, -1]) - log_z, pull_back(jnp.ones_like(log_z))[0]

    def slope(self, point: Array, means: Array, found: Statistics, prior: MixturePrior) -> tuple[Array, Array]:
        """The objective and its gradient."""
        surplus = found.counts - found.counts.sum() * jax.nn.softmax(point[:, -1])
        gradient = jnp.column_stack([centre(found.totals - found.counts[:, None] * means), surplus])
        if not self.penalised:
            return found.value, gradient
        value, pull = jax.value_and_grad(smooth_log_prior)(point, prior)
        return found.value + value, gradient + pull

    def _freedom(self, means: Array) -> Array | float:
        """The variance of each item's rank, over the average: items near either end have less room to move."""
        if self.scheme.normalizer != "sinkhorn":
            return 1.0
        n_items = means.shape[1]
        room = jnp.maximum(1 - (means * rank_scale(n_items) / (n_items / 2)) ** 2, 0.01)
        return room / room.mean(1, keepdims=True)

    def update(
        self, state: AscentState, means: Array, found: Statistics, prior: MixturePrior
    ) -> tuple[AscentState, Array]:
        trial, eps = state.point + state.step, float(jnp.finfo(means.dtype).eps)
        objective, gradient = self.slope(trial, means, found, prior)
        bend = state.gradient - gradient
        is_concave = _dot(state.step, bend) > 0
        moves, bends = (
            jnp.where(is_concave, jnp.concatenate([new[None], old[:-1]]), old)
            for new, old in ((state.step, state.moves), (bend, state.bends))
        )
        step = _quasi_newton(gradient, moves, bends, partial(_em_step, trial, found.counts, self._freedom(means)))
        # Along a convex stretch the memory learns nothing, so lengthen the stride instead.
        stride = 2 * _dot(state.step, gradient) / _dot(step, gradient)
        gain = _dot(step, gradient)
        step *= jnp.where(is_concave | ~(stride > 1), 1, stride)
        reach = jnp.linalg.norm(step[:, :-1], axis=1) / (jnp.linalg.norm(trial[:, :-1], axis=1) + means.shape[1])
        step /= jnp.maximum(1, jnp.maximum(2 * reach.max(), jnp.abs(step[:, -1]).max()))

        is_better = objective >= state.objective - 4 * eps * jnp.abs(objective)
        is_better = (is_better & jnp.isfinite(gain)) | jnp.isinf(state.objective)
        moved = AscentState(trial, objective, gradient, step, moves, bends)
        new = jax.tree.map(partial(jnp.where, is_better), moved, state._replace(step=state.step / 4))
        tolerance = max(1e-8 * means.size, 1e3 * eps) + 1e3 * eps**2 * prior.count * means.size
        return new, jnp.where(is_better, gain, 1e3 * _dot(new.step, new.gradient)) < tolerance


def _dot(first: Array, second: Array) -> Array:
    return (first * second).sum((-2, -1))


def _em_step(point: Array, counts: Array, freedom: Array | float, gradient: Array) -> Array:
    """The gradient over the complete-data curvature, which the sphere model puts in closed form."""
    etas, pulls, counts = point[:, :-1], gradient[:, :-1] / freedom**0.5, counts + 1
    dimension, kappas = etas.shape[1] - 1, jnp.sqrt((etas**2).sum(1, keepdims=True) + 1e-12)
    ratio = 2 * kappas / (dimension + jnp.hypot(dimension, 2 * kappas))
    across = ratio / kappas
    along = across * dimension / jnp.hypot(dimension, 2 * kappas)
    radial = etas * (etas * pulls).sum(1, keepdims=True) / kappas**2
    steps = centre(((pulls - radial) / across + radial / along) / freedom**0.5)
    return jnp.column_stack([steps, gradient[:, -1]]) / counts[:, None]


def _quasi_newton(gradient: Array, moves: Array, bends: Array, precondition: partial) -> Array:
    """The two-loop recursion of L-BFGS. The memory is newest first, and empty entries are zero."""
    products = _dot(moves, bends)
    inverses = jnp.where(products > 0, 1 / jnp.where(products > 0, products, 1), 0)

    def remove(vector: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        share = entry[2] * _dot(entry[0], vector)
        return vector - share * entry[1], share

    def restore(vector: Array, entry: tuple[Array, ...]) -> tuple[Array, None]:
        return vector + entry[0] * (entry[3] - entry[2] * _dot(entry[1], vector)), None

    rest, shares = jax.lax.scan(remove, gradient, (moves, bends, inverses))
    scale = jnp.where(products[0] > 0, products[0] / _dot(bends[0], precondition(bends[0])), 1)
    return jax.lax.scan(restore, scale * precondition(rest), (moves, bends, inverses, shares), reverse=True)[0]
