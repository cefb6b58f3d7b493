"""Safeguarded Newton iteration, shared by maximum likelihood and the default posterior.

The true curvature costs many gradients, so the engine first comes near the answer (`_population.approach`). `newton`
then usually needs only one expansion, both to confirm the answer and to give its uncertainty.
"""

from collections.abc import Callable
from typing import NamedTuple

from anglejax._runtime import Array, dot, epsilon, namespace
from anglejax.inference._information import Expansion, expand
from anglejax.inference._loop import Solution, Status, either, iterate
from anglejax.inference._population import OnePopulation
from anglejax.inference._target import Evidence

# A rejected Newton step is cut to this share of its length. Relaxation keeps a step between these multiples.
_BACKTRACK, _SHORTEST, _LONGEST = 1 / 3, 0.1, 2.0

# From an expansion and the last ridge: the step to take, and the next ridge.
Proposal = Callable[[Expansion, Array], tuple[Array, Array]]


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
    xp, eps, model = namespace(start), epsilon(start), OnePopulation.of(evidence)

    def examine(point: Array, ridge: Array) -> tuple[Iterate, Array]:
        expansion = expand(evidence, point, kind)
        step, ridge = propose(expansion, ridge)
        length_squared = dot(step, expansion.curvature.times(step, ridge))
        is_rounding = dot(step, step) <= (500 * eps) ** 2 * dot(point, point)
        size = 1 / xp.maximum(1, model.reach(point, step) / 2)
        return Iterate(expansion, step, size, ridge), (length_squared <= tolerance**2) | is_rounding

    def advance(last: Iterate) -> tuple[Iterate, Array]:
        new, is_short = examine(last.expansion.point + last.step_size[..., None] * last.step, last.ridge)
        # Aitken's relaxation damps an oscillation and hurries a crawl. It is 1 when Newton's method is on track.
        change = new.expansion.curvature.times(last.step - new.step, new.ridge)
        relaxed = last.step_size * dot(last.step, change) / (dot(last.step - new.step, change) + eps**2)
        relaxed = xp.where(relaxed > 0, xp.clip(relaxed, _SHORTEST, _LONGEST), 1)
        new = new._replace(step_size=relaxed * new.step_size)
        is_sound = _is_as_expected(model, last, new.expansion.value) & xp.isfinite(new.step).all(-1)
        return either(is_sound, new, last._replace(step_size=_BACKTRACK * last.step_size)), is_sound & is_short

    batch = start.shape[:-1]
    first, is_short = examine(start, ridge)
    run = iterate(advance, first, xp.where(is_short, 0, max_steps - 1), batch)
    status = xp.where(is_short, int(Status.CONVERGED), run.status)
    return Solution(
        run.value, xp.where(xp.isfinite(run.value.step).all(-1), status, int(Status.NOT_FINITE)), run.steps + 1
    )


def _is_as_expected(model: OnePopulation, last: Iterate, value: Array) -> Array:
    """Whether the log-likelihood fell below its tangent by less than twice what the expansion foresaw."""
    xp, (point, before, gradient, curvature) = namespace(value), last.expansion
    second_order = dot(last.step, curvature.times(last.step, xp.maximum(last.ridge, 0)))
    least = last.step_size * (dot(gradient, last.step) - xp.maximum(last.step_size, 1) * second_order)
    return value - before >= least - model.noise(point, before)
