"""One population as a model of the engine, and the climb to a point near its estimate. It may be traced."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from anglejax._runtime import Array, dot, epsilon, is_jax, namespace, select
from anglejax.core import as_coefficients, flattened
from anglejax.inference._curvature import Covariance
from anglejax.inference._engine._maximize import step
from anglejax.inference._engine._model import Components, Model, Terms
from anglejax.inference._engine._terms import Target
from anglejax.inference._information import approximate_curvature, sphere_step
from anglejax.inference._lbfgs import Ascent
from anglejax.inference._loop import Solution, Status, iterate
from anglejax.inference._prior import XI_SHARE, Hyperparameters, log_prior
from anglejax.inference._target import Evidence, moment_estimate

# The climb takes up to this many steps with one preconditioner, for up to this many rounds.
_STEPS_IN_A_ROUND, _MOST_ROUNDS = 4, 40
# With polarisation, the likelihood is flat along an item's eta and xi together until the item flips to the other end.
# As in Levenberg's method, each rejected step multiplies the next round's ridge, and a round without one lowers it.
_MORE_DAMPING, _LESS_DAMPING = 5.0, 0.3
# Without a prior, this share of the default prior's precision keeps a step finite along a flat direction.
_RIDGE_WITHOUT_PRIOR = 1e-3
# A change of Gauss rule moves a row's log-probability by up to about this much.
_RULE_ERROR = 1e-7


@dataclass(frozen=True)
class OnePopulation(Model):
    """A point is eta, followed by any xi. The arrays may lead with the axes of a batch of data sets.

    Attributes:
        count, worth: As in `Evidence`.
        has_gauss_rule: Whether the normaliser's nodes change as the point moves.
        prior, blur: As in `log_prior`. There is no prior for maximum likelihood.
        tolerance: The climb stops within about this many standard deviations of the top.
        covariance: The preconditioner. Without it the sphere model's information serves, plus `ridge`.
    """

    n_terms: int
    count: Array
    worth: Array
    has_gauss_rule: bool
    prior: Hyperparameters | None = None
    blur: Array = 0.0
    tolerance: Array = 0.0
    ridge: Array = 0.0
    covariance: Covariance | None = None

    @classmethod
    def of(cls, evidence: Evidence) -> "OnePopulation":
        return cls(evidence.n_terms, evidence.count, evidence.worth, evidence.normalizer.has_hessian)

    def components(self, point: Array) -> Components:
        return Components(point[..., None, None, :], 0 * point[..., :1, None])

    def pull_back(self, point: Array, gradient: Components) -> Array:
        return gradient.coefficients[..., 0, 0, :]

    def log_prior(self, point: Array) -> tuple[Array, Array]:
        return (0.0, 0.0) if self.prior is None else log_prior(point, self.prior, self.blur)

    def preconditioner(self, point: Array, terms: Terms) -> Callable[[Array], Array]:
        if self.covariance is not None:
            return self.covariance.times
        return lambda vector: sphere_step(point, vector / self.worth[..., None], (self.ridge / self.worth)[..., None])

    def reach(self, point: Array, step: Array) -> Array:
        """A step may be as long as the point itself plus t, which is a kappa of moderate agreement."""
        xp = namespace(point)
        return xp.sqrt(dot(step, step)) / (xp.sqrt(dot(point, point)) + point.shape[-1])

    def noise(self, point: Array, value: Array) -> Array:
        """A generous bound: from rounding, and from changes of Gauss rule."""
        size = namespace(point).sqrt(dot(point, point)) + 10 * point.shape[-1]
        return (64 * epsilon(point) * size + _RULE_ERROR * self.has_gauss_rule) * (self.count + self.worth)

    def is_finished(self, state: Ascent, promise: Array) -> Array:
        return promise <= self.tolerance**2


def typical_ridge(evidence: Evidence, point: Array) -> Array:
    """Roughly the precision that the default prior adds near `point`: d over the expected kappa^2."""
    dimension = evidence.n_items - 1
    return dimension / (dot(point, point) + dimension**2 / evidence.worth)


def _posed(
    evidence: Evidence, prior: Hyperparameters | None, tolerance: float, start: Array | None
) -> tuple[Target, Array]:
    """The target, and `start` or else a first estimate."""
    if start is None:
        start = moment_estimate(evidence.neutral_total[..., : evidence.n_items], evidence.worth, bool(evidence.partial))
        start = namespace(start).concatenate([start, 0 * start][: evidence.n_terms], axis=-1)
    blur = (evidence.n_items - 1) ** 2 / evidence.worth
    if evidence.n_terms > 1:
        blur = blur + XI_SHARE**2 * dot(start, start)
    model = replace(OnePopulation.of(evidence), prior=prior, blur=blur, tolerance=tolerance)
    return Target.of_evidence(model, evidence), start


def approach(
    evidence: Evidence, prior: Hyperparameters | None, kind: str, tolerance: float, start: Array | None = None
) -> Solution:
    """A point within about `tolerance` standard deviations of the maximum, under the blurred prior if one is given.

    Where the information has a formula, each round of steps is preconditioned by that `kind` of curvature.
    """
    target, start = _posed(evidence, prior, tolerance, start)
    batch = start.shape[:-1]
    has_formula = evidence.normalizer.has_hessian and not (evidence.partial and (is_jax(start) or batch))

    def one_round(state: tuple[Ascent, Array, Array]) -> tuple[tuple[Ascent, Array, Array], Array]:
        (ascent, n_steps, damping), rejections = state, []
        ridge = typical_ridge(evidence, ascent.trial) * (_RIDGE_WITHOUT_PRIOR if prior is None else 1) * damping
        covariance = approximate_curvature(evidence, ascent.trial, kind).covariance(ridge) if has_formula else None
        model = replace(target.model, ridge=ridge, covariance=covariance)  # type: ignore[type-var]

        def one_step(last: Ascent) -> tuple[Ascent, Array]:
            moved, is_finished = step(replace(target, model=model, normalizer=target.normalizer.at(last.trial)), last)
            if evidence.n_terms > 1:
                rejections.append(bool(moved.value == last.value))
            return moved, is_finished

        run = iterate(one_step, ascent, _STEPS_IN_A_ROUND, batch)
        if rejections:
            damping = np.maximum(damping * (_MORE_DAMPING ** sum(rejections) if any(rejections) else _LESS_DAMPING), 1)
        return (run.value, n_steps + run.steps, damping), run.status != Status.STEP_LIMIT

    first = Ascent.starting_at(start), namespace(start).zeros(batch, "int32"), 1 + 0 * start[..., 0]
    (ascent, n_steps, _), status, _ = iterate(one_round, first, _MOST_ROUNDS, batch)
    point = select(status == Status.CONVERGED, ascent.trial, ascent.point)
    return Solution(flattened(as_coefficients(point, evidence.n_items)), status, n_steps)
