"""Safeguarded Newton iteration, shared by maximum likelihood and the default posterior.

The true curvature costs many gradients, so `approach` first comes near the answer by L-BFGS. `newton` then usually
needs only one expansion, both to confirm the answer and to give its uncertainty.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from anglejax._runtime import Array, dot, epsilon, is_jax, namespace, select
from anglejax.core import as_coefficients, flattened
from anglejax.inference import _lbfgs
from anglejax.inference._information import Expansion, approximate_curvature, expand, sphere_step
from anglejax.inference._loop import Solution, Status, either, iterate
from anglejax.inference._prior import XI_SHARE, Hyperparameters, log_prior
from anglejax.inference._target import Evidence, log_likelihood, moment_estimate

# L-BFGS takes up to this many steps with one preconditioner, for up to this many rounds.
_STEPS_IN_A_ROUND, _MOST_ROUNDS = 4, 40
# With polarisation, the likelihood is flat along an item's eta and xi together until the item flips to the other end.
# As in Levenberg's method, each rejected step multiplies the next round's ridge, and a round without one lowers it.
_MORE_DAMPING, _LESS_DAMPING = 5.0, 0.3
# A rejected Newton step is cut to this share of its length. Relaxation keeps a step between these multiples.
_BACKTRACK, _SHORTEST, _LONGEST = 1 / 3, 0.1, 2.0
# A change of Gauss rule moves a row's log-probability by up to about this much.
_RULE_ERROR = 1e-7

# From an expansion and the last ridge: the step to take, and the next ridge.
Proposal = Callable[[Expansion, Array], tuple[Array, Array]]


def _reach(point: Array, step: Array) -> Array:
    """A step may be as long as the point itself plus t, which is a kappa of moderate agreement."""
    xp = namespace(point)
    return xp.sqrt(dot(step, step)) / (xp.sqrt(dot(point, point)) + point.shape[-1])


def _noise(evidence: Evidence, point: Array) -> Array:
    """A generous bound on the noise in the log-likelihood: from rounding, and from changes of Gauss rule."""
    size = namespace(point).sqrt(dot(point, point)) + 10 * point.shape[-1]
    by_judge = 64 * epsilon(point) * size + _RULE_ERROR * evidence.normalizer.has_hessian
    return by_judge * (evidence.count + evidence.worth)


def typical_ridge(evidence: Evidence, point: Array) -> Array:
    """Roughly the precision that the default prior adds near `point`: d over the expected kappa^2."""
    dimension = evidence.n_items - 1
    return dimension / (dot(point, point) + dimension**2 / evidence.worth)


def approach(
    evidence: Evidence, prior: Hyperparameters | None, kind: str, tolerance: float, start: Array | None = None
) -> Solution:
    """A point within about `tolerance` standard deviations of the maximum, under the blurred prior if one is given."""
    if start is None:
        start = moment_estimate(evidence.neutral_total[..., : evidence.n_items], evidence.worth, bool(evidence.partial))
        start = namespace(start).concatenate([start, 0 * start][: evidence.n_terms], axis=-1)
    batch, blur = start.shape[:-1], (evidence.n_items - 1) ** 2 / evidence.worth
    if evidence.n_terms > 1:
        blur = blur + XI_SHARE**2 * dot(start, start)
    has_formula = evidence.normalizer.has_hessian and not (evidence.partial and (is_jax(start) or batch))

    def one_round(state: tuple[_lbfgs.Ascent, Array, Array]) -> tuple[tuple[_lbfgs.Ascent, Array, Array], Array]:
        ascent, point, damping = state[0], state[0].trial, state[2]
        ridge = typical_ridge(evidence, point) * (1e-3 if prior is None else 1) * damping
        covariance = approximate_curvature(evidence, point, kind).covariance(ridge) if has_formula else None

        def step(last: _lbfgs.Ascent) -> tuple[_lbfgs.Ascent, Array]:
            def precondition(vector: Array) -> Array:
                if covariance is not None:
                    return covariance.times(vector)
                return sphere_step(last.trial, vector / evidence.worth[..., None], (ridge / evidence.worth)[..., None])

            terms = objective(last.trial)
            moved, promise = _lbfgs.advance(last, *terms, precondition, _reach, _noise(evidence, last.point))
            if evidence.n_terms > 1:
                rejections.append(bool(moved.value == last.value))
            return moved, promise <= tolerance**2

        rejections: list[bool] = []
        run = iterate(step, ascent, _STEPS_IN_A_ROUND, batch)
        if rejections:
            damping = np.maximum(damping * (_MORE_DAMPING ** sum(rejections) if any(rejections) else _LESS_DAMPING), 1)
        return (run.value, state[1] + run.steps, damping), run.status != Status.STEP_LIMIT

    def objective(point: Array) -> tuple[Array, Array]:
        value, gradient = log_likelihood(evidence.at(point), point)
        more, pull = (0, 0) if prior is None else log_prior(point, prior, blur)
        return value + more, gradient + pull

    first = _lbfgs.Ascent.starting_at(start), namespace(start).zeros(batch, "int32"), 1 + 0 * start[..., 0]
    (ascent, n_steps, _), status, _ = iterate(one_round, first, _MOST_ROUNDS, batch)
    point = select(status == Status.CONVERGED, ascent.trial, ascent.point)
    return Solution(flattened(as_coefficients(point, evidence.n_items)), status, n_steps)


class Iterate(NamedTuple):
    """The last accepted expansion, the step proposed from it, the multiple of that to try, and the ridges."""

    expansion: Expansion
    step: Array
    step_size: Array
    ridge: Array


def newton(
    evidence: Evidence, kind: str, propose: Proposal, start: Array, ridge: Array, tolerance: float, max_steps: int
) -> Solution:
    """Step until the proposal is shorter than `tolerance` standard deviations. The value is an `Iterate`."""
    xp, eps = namespace(start), epsilon(start)

    def examine(point: Array, ridge: Array) -> tuple[Iterate, Array]:
        expansion = expand(evidence, point, kind)
        step, ridge = propose(expansion, ridge)
        length_squared = dot(step, expansion.curvature.times(step, ridge))
        is_rounding = dot(step, step) <= (500 * eps) ** 2 * dot(point, point)
        size = 1 / xp.maximum(1, _reach(point, step) / 2)
        return Iterate(expansion, step, size, ridge), (length_squared <= tolerance**2) | is_rounding

    def advance(last: Iterate) -> tuple[Iterate, Array]:
        new, is_short = examine(last.expansion.point + last.step_size[..., None] * last.step, last.ridge)
        # Aitken's relaxation damps an oscillation and hurries a crawl. It is 1 when Newton's method is on track.
        change = new.expansion.curvature.times(last.step - new.step, new.ridge)
        relaxed = last.step_size * dot(last.step, change) / (dot(last.step - new.step, change) + eps**2)
        relaxed = xp.where(relaxed > 0, xp.clip(relaxed, _SHORTEST, _LONGEST), 1)
        new = new._replace(step_size=relaxed * new.step_size)
        is_sound = _is_as_expected(evidence, last, new.expansion.value) & xp.isfinite(new.step).all(-1)
        return either(is_sound, new, last._replace(step_size=_BACKTRACK * last.step_size)), is_sound & is_short

    batch = start.shape[:-1]
    first, is_short = examine(start, ridge)
    run = iterate(advance, first, xp.where(is_short, 0, max_steps - 1), batch)
    status = xp.where(is_short, int(Status.CONVERGED), run.status)
    return Solution(
        run.value, xp.where(xp.isfinite(run.value.step).all(-1), status, int(Status.NOT_FINITE)), run.steps + 1
    )


def _is_as_expected(evidence: Evidence, last: Iterate, value: Array) -> Array:
    """Whether the log-likelihood fell below its tangent by less than twice what the expansion foresaw."""
    xp, (point, before, gradient, curvature) = namespace(value), last.expansion
    second_order = dot(last.step, curvature.times(last.step, xp.maximum(last.ridge, 0)))
    least = last.step_size * (dot(gradient, last.step) - xp.maximum(last.step_size, 1) * second_order)
    return value - before >= least - _noise(evidence, point)
